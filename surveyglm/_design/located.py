"""An estimator's data as parts that know their place in the design, whether in memory or in partitions."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._base import columns, subsets
from .._base.arrays import Array
from .._base.errors import SurveyError, caller_namespace, in_scope
from .._base.partitions import Partitions, from_memory, is_dask, needs_memory, shape_of, with_mask
from .._base.parts import Parts, RowRecord
from .domain import AnyDomain, Domain
from .matching import is_spread, locate

_MASK = "__subset__"
# What a query may call on a partition, as it gives each row a value of its own.
_ROW_WISE = {
    *(
        "isin",
        "between",
        "isna",
        "notna",
        "isnull",
        "notnull",
        "abs",
        "round",
        "eq",
        "ne",
        "lt",
        "le",
        "gt",
        "ge",
    ),
    *(
        "startswith",
        "endswith",
        "contains",
        "lower",
        "upper",
        "strip",
        "log",
        "exp",
        "sqrt",
        "in",
        "and",
        "or",
        "not",
    ),
}


@dataclass(frozen=True, eq=False)
class Located(RowRecord):
    """Rows of the data. `keep` marks those that are in the subset and have a weight."""

    frame: pd.DataFrame
    domain: Domain
    keep: Array


def locate_parts(
    design: Any, data: Any, subset: Any, wanted: Mapping[str, Sequence[Hashable]]
) -> tuple[Parts[Located], AnyDomain]:
    """`locate` for any data.

    Of a Dask DataFrame only the design's columns and those `wanted`, by role, are read.
    """
    if not is_spread(design, data):
        located = Located(*locate(design, data, subset))
        return Parts(located), located.domain
    if not is_dask(data):
        data = from_memory(
            columns.as_frame(data).assign(**{_MASK: subsets.subset_mask(columns.as_frame(data), subset)})
        )
        subset = data[_MASK]
    layout, plan, shape = design._layout, design._plan, shape_of(data)
    for role, names in {
        "The design's columns must stay in the data": [*layout.names, *layout.replicates],
        **wanted,
    }.items():
        for name in names:
            columns.column(shape, name, role)
    if data._name != design._dask._name:
        layout.check_among_own(data)
    names = [*layout.names, *(name for each in wanted.values() for name in each)]
    if is_dask(subset):
        data = with_mask(data, [*names, *layout.replicates], _MASK, subset)
        read: list[Hashable] = [_MASK]
        chosen: Callable[[pd.DataFrame], Array] = _masked
    elif isinstance(subset, str | None):
        read, chosen = row_wise_query(subset, shape)
    else:
        raise SurveyError(
            "For a Dask DataFrame, subset must be a query string or a boolean Dask Series of its rows."
        )
    names += read

    def located_rows(frame: pd.DataFrame) -> Located:
        domain, keep = layout.domain(plan, frame), chosen(frame)
        return Located(frame, domain, keep & (domain.weights != 0))

    parts = Partitions.of(data, names, layout.replicates).map(located_rows)
    return parts, design._domain()[1].of(parts)


def _masked(frame: pd.DataFrame) -> Array:
    return subsets.subset_mask(frame, frame[_MASK])


def row_wise_query(
    query: str | None, shape: pd.DataFrame
) -> tuple[list[Hashable], Callable[[pd.DataFrame], Array]]:
    """The columns that a query may read, and what gives its mask on a partition."""
    scope = {} if query is None else _query_scope(query, shape)

    def mask(frame: pd.DataFrame) -> Array:
        with in_scope(scope):
            return subsets.subset_mask(frame, query)

    return [name for name in shape if query is not None and str(name) in query], mask


def _query_scope(query: str, shape: pd.DataFrame) -> dict[str, Any]:
    """The user's variables that a query refers to, once it is known to treat each row on its own."""
    code = re.sub(r"`[^`]*`", "quoted", re.sub(r"'[^']*'|\"[^\"]*\"", "0", query))
    known = caller_namespace()
    scope = {name: known[name] for name in re.findall(r"@(\w+)", code) if name in known}
    others = [f"{name}()" for name in re.findall(r"(\w+)\s*\(", code) if name not in _ROW_WISE]
    others += re.findall(r"\.(?:size|shape|iloc|values)\b", code)
    others += ["Membership in a column"] * bool(
        re.search(r"(\bin\b|isin\s*\()[\s(]*(?!True|False|None)[^\W\d]", code)
    )
    others += ["The index"] * ("index" not in shape and bool(re.search(r"(?<![@\w])index\b", code)))
    others += [f"@{name}" for name, value in scope.items() if is_dask(value)]
    if others:
        raise needs_memory(
            f"{others[0]} in a query",
            "Pass the subset as a boolean Dask Series, such as data.x > data.x.mean()",
        )
    return scope


def count_rows(parts: Parts[Located]) -> tuple[int, int]:
    """How many rows the data have, and how many of them are kept."""
    return parts.reduce(lambda part: (len(part), int(part.keep.sum()))) or (0, 0)
