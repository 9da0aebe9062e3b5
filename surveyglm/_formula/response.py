"""Turning a response of any dtype into numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._base import columns, grouping
from .._base.arrays import Array, divide
from .._base.errors import SurveyError, counted, listing

Reading = bool | Literal["levels"]
MAX_LEVELS = 100


@dataclass(frozen=True)
class Response:
    """A numeric response. `event` names what 1 stands for; `trials` is for counts of successes.

    If the values are the positions of `levels`, those keep the dtype of their column.
    """

    name: str
    values: Array
    event: str | None = None
    trials: Array | None = None
    levels: pd.Series | None = None


def event_of(facts: Sequence[tuple[str, Any]], name: str) -> str:
    """What a 1 stands for in the response `name`, from the facts of a summary."""
    event = str(dict(facts).get("Event", "1")).removeprefix(f"{name} = ")
    return "1" if event == "True" else event.removesuffix(".0")


def read_response(parts: list[pd.Series], name: str, binary: Reading) -> Response:
    """The response from its columns, which have no missing values.

    With `binary`, two levels of text become 0 and 1, and two columns are successes and failures. With
    ``"levels"``, any column becomes the positions of its levels.
    """
    if len(parts) == 2 and binary is True:
        successes, failures = (columns.numbers(part, "The response") for part in parts)
        return _successes(successes, failures, name)
    if len(parts) != 1:
        raise SurveyError(f"The response {name} has {len(parts)} columns, and must have one.")
    series = columns.plain(parts[0]).rename(name)
    if binary == "levels":
        return _levels(series, name)
    if series.dtype == bool:
        return Response(name, series.to_numpy(dtype=float), "True")
    if binary:
        values = columns.try_numbers(series)
        if values is None or (columns.is_categorical(series) and not _counts_as_numbers(series, values)):
            return _two_levels(series, name)
    values = columns.numbers(series, "The response")
    columns.check_finite(values, name, "The response")
    if binary and (values.min() < 0 or values.max() > 1):
        raise SurveyError(
            f"The response {name} must lie between 0 and 1, but has the values "
            f"{listing(f'{value:g}' for value in np.unique(values))}. Recode it to 0 and 1, with codes for "
            "refusals as NaN."
        )
    return Response(name, values.copy())


def _levels(series: pd.Series, name: str) -> Response:
    numbers = None if columns.is_categorical(series) or series.dtype == bool else columns.try_numbers(series)
    if numbers is not None:
        series = pd.Series(numbers if (numbers % 1).any() else numbers.astype(np.int64), name=name)
    codes, levels = grouping.read_levels(series)
    if not 2 <= len(levels) <= MAX_LEVELS:
        raise SurveyError(
            f"The response {name} must have from 2 to {MAX_LEVELS} levels in the fitted rows, and has "
            f"{len(levels):,}: {listing(levels, 4)}."
        )
    return Response(name, codes.astype(float), levels=pd.Series(levels, dtype=series.dtype))


def _counts_as_numbers(series: pd.Series, values: Array) -> bool:
    """Whether a categorical holds 0 and 1, and is not ordered so as to make 0 the event."""
    is_reversed = series.cat.ordered and series.cat.categories.tolist() == [1, 0]
    return bool(np.isin(values, (0, 1)).all()) and not is_reversed


def _two_levels(series: pd.Series, name: str) -> Response:
    codes, levels = grouping.read_levels(series)
    if len(levels) == 1 and columns.is_categorical(series) and len(series.cat.categories) == 2:
        codes, levels = series.cat.codes.to_numpy(), series.cat.categories
    if len(levels) != 2:
        raise SurveyError(
            f"The response {name} must have two levels, but has {listing(map(repr, levels))}. Recode it, "
            "with refusals as NaN."
        )
    return Response(name, codes.astype(float), str(levels[1]))


def _successes(successes: Array, failures: Array, name: str) -> Response:
    trials = successes + failures
    bad = ~((successes >= 0) & (failures >= 0) & np.isfinite(trials))
    if bad.any():
        raise SurveyError(
            f"The response {name} must be counts of successes and failures, and is "
            f"not in {counted(int(bad.sum()), 'row')}."
        )
    return Response(name, divide(successes, trials), None, trials)
