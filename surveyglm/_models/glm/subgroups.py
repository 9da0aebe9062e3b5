"""The subgroups of a model's rows over which margins are averaged."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping, subsets
from ..._base.arrays import Array
from ..._base.errors import NoRowsError, SurveyError
from ..._base.parts import Parts
from ..._design import Support
from ..core.model import Rows, Source

_CHOSEN = "__chosen__"
MAX_SUBGROUPS = 500


def with_columns(
    rows: Rows[Any], frame: pd.DataFrame, mask: Array, names: list[Hashable], chosen: Array
) -> Rows[Any]:
    """`rows`, which are those of `frame` in `mask`, with its columns `names` and the mask `chosen`."""
    more = {
        name: columns.column(frame, name, "by")[mask] for name in names if name not in rows.more.variables
    }
    return replace(
        rows, more=replace(rows.more, variables={**more, **rows.more.variables, _CHOSEN: chosen[mask]})
    )


def in_memory(
    rows: Rows[Any], frame: pd.DataFrame, mask: Array, names: list[Hashable], subset: Any
) -> Source[Any]:
    return Source(
        Parts(with_columns(rows, frame, mask, names, subsets.subset_mask(frame, subset))), rows.domain
    )


def _from_variables(rows: Rows[Any], names: list[Hashable], subset: Any) -> Source[Any]:
    frame = pd.DataFrame(
        {name: each.array for name, each in rows.more.variables.items() if each.ndim == 1}, rows.index
    )
    try:
        return in_memory(rows, frame, np.ones(len(rows), dtype=bool), names, subset)
    except SurveyError as error:
        raise SurveyError(f"{error} Results that were saved hold only the formula's variables.") from None


@dataclass(frozen=True, eq=False)
class Subgroups:
    """`codes` gives each row of `source` its subgroup, or -1. Without any, `codes` and `support` are None."""

    source: Source[Any]
    labels: pd.DataFrame
    codes: Callable[[Rows[Any]], Array] | None = None
    support: Support | None = None

    @classmethod
    def of(cls, model: Any, by: Any, subset: Any) -> Subgroups:
        names, source, origin = columns.names_of(by, "by"), model._source, model._spec.origin
        if not names and subset is None:
            return cls(source, pd.DataFrame(index=[0]))
        source = origin(names, subset) if origin else _from_variables(model._rows, names, subset)

        def factors(rows: Rows[Any]) -> pd.DataFrame:
            given = rows.more.variables
            return pd.DataFrame({**{name: given[name].array for name in names}, _CHOSEN: given[_CHOSEN]})

        def number(frame: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
            codes = np.full(len(frame), -1)
            used = frame[_CHOSEN].to_numpy() & ~columns.incomplete(frame)
            if not used.any():
                raise NoRowsError("None of the fitted rows is in the subset and has the factors of by=.")
            codes[used], labels = grouping.read_groups(frame[names], used)
            return codes, labels

        learned, labels = source.parts.learn(factors, number)
        if (k := len(labels)) > MAX_SUBGROUPS:
            raise SurveyError(
                f"by= gives {k:,} subgroups, and the limit is {MAX_SUBGROUPS}. Cut it into bands."
            )

        def codes(rows: Rows[Any]) -> Array:
            return learned(rows) if _CHOSEN in rows.more.variables else np.full(len(rows), -1)

        support = source.domain.cell_support(source.parts, lambda rows: codes(rows) % (k + 1), k + 1)
        return cls(source, labels, codes, support.among(np.arange(k)))


def groups_of(labels: pd.DataFrame, frame: pd.DataFrame, role: str) -> Array:
    """The position among a model's groups of each new row, and -1 if it lacks a label."""
    asked = pd.DataFrame({name: columns.plain(columns.column(frame, name, role)) for name in labels})
    found = grouping.as_index(labels).get_indexer(grouping.as_index(asked))
    if (unknown := (found < 0) & ~columns.incomplete(asked)).any():
        what = role if role == "baseline" else "intercept"
        raise SurveyError(
            f"No {what} was fitted for {grouping.describe_rows(asked[unknown].drop_duplicates())}."
        )
    return found
