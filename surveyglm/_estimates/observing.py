"""Reading the responses of a descriptive estimate, on the rows that have all of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from .._base import columns
from .._base.arrays import Array
from .._base.errors import NO_ROWS, NoRowsError, SurveyError
from .._base.partitions import shape_of
from .._base.parts import Parts
from .._design import AnyDomain, Located, count_rows, locate_parts
from .._formula import Response, read_response
from .microdata import Observed, factor_frame


@dataclass(frozen=True, eq=False)
class Sample:
    """The `observed` rows, among the `whole` data. `counts` are the data's rows, and those in the subset."""

    responses: list[Response]
    observed: Parts[Observed]
    whole: AnyDomain
    counts: tuple[int, int]


def several(response: Any, role: str = "response") -> tuple[list[Hashable], bool]:
    """The names of one column or of a list of them, and whether it was a list."""
    if not isinstance(response, list | pd.Index):
        return [response], False
    if not len(response):
        raise SurveyError(f"{role} must name at least one column.")
    return columns.names_of(response, role), True


def absent(series: pd.Series) -> Array:
    """Which values of a response are missing."""
    numbers = None if is_numeric_dtype(series.dtype) else columns.try_numbers(series)
    return columns.missing(series) if numbers is None else np.isnan(numbers)


def observe(
    data: Any, names: list[Hashable], by: Any, design: Any, subset: Any, labels: str = "binary"
) -> Sample:
    """The columns `names` as numbers, beside the factors `by`. Without names, there is a column of ones.

    A column of `labels` is refused ("none"), is an indicator if it has two ("binary"), or may also stand for
    the ranks of its ordered levels ("ordered").
    """
    factors = columns.names_of(by, "by")
    located, whole = locate_parts(
        design, data, subset, {"by": factors, "response": [*filter(_is_name, names)]}
    )

    def complete(part: Located) -> Located:
        mask = part.keep & ~columns.incomplete(factor_frame(part.frame, factors))
        for name in names:
            mask &= ~absent(columns.column(part.frame, name, "response"))
        return replace(part, keep=mask)

    usable = located.map(complete)
    readers = [
        _reader(usable, name, columns.column(shape_of(data), name, "response"), labels) for name in names
    ]
    reads = [read for read, _ in readers]

    def observed(part: Located) -> Observed:
        found = [read(part) for read in reads] if part.keep.any() else []
        values = np.array(found).T if len(found) > 1 else (found or [np.ones(part.keep.sum())])[0][:, None]
        return Observed.of(part, part.keep, values, factors)

    return Sample([seen for _, seen in readers], usable.map(observed), whole, count_rows(located))


def _is_name(name: Any) -> bool:
    return isinstance(name, Hashable)


def _reader(
    usable: Parts[Located], name: Hashable, like: pd.Series, labels: str
) -> tuple[Callable[[Located], Array], Response]:
    """What gives a column's numbers on a part's usable rows. Only labels need all rows to be understood."""

    def numbers(part: Located) -> Array:
        values = columns.numbers(part.frame[name], "The response")
        values = values if part.keep.all() else values[part.keep]
        columns.check_finite(values, name, "The response")
        return values

    if is_numeric_dtype(like.dtype) or labels == "none":
        return numbers, Response(str(name), np.zeros(0), "True" if is_bool_dtype(like.dtype) else None)
    values, seen = usable.learn(
        lambda part: pd.DataFrame({"response": part.frame[name].array, "used": part.keep}, copy=False),
        partial(_read_labels, str(name), labels == "ordered"),
    )
    return lambda part: values(part)[part.keep], seen


def _read_labels(name: str, ranked: bool, frame: pd.DataFrame) -> tuple[Array, Response]:
    series, mask, out = frame["response"], frame["used"].to_numpy(), np.zeros(len(frame))
    if not mask.any():
        raise NoRowsError(NO_ROWS)
    if ranked and columns.is_categorical(series) and series.cat.ordered:
        return series.cat.codes.to_numpy(dtype=float), Response(name, out[:0])
    is_text = columns.try_numbers(series) is None
    if is_text and not columns.is_categorical(series):
        # The levels are those of the whole column, as a domain may have only one of them.
        whole = columns.plain(series.mask(columns.missing(series)))
        series = whole.astype("category") if whole.nunique() == 2 else series
    series = series if mask.all() else series[mask]
    found = read_response(
        [series], name, is_text and columns.is_categorical(series) and series.nunique() <= 2
    )
    out[mask] = found.values
    return out, replace(found, values=out[:0])
