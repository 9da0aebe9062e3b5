"""The cells of a report, and how its numbers are written."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import SurveyError
from .._base.records import record
from .._base.summary import format_number

BLANK = "\N{EM DASH}"


@record("report-row")
@dataclass(frozen=True)
class Row:
    """An inner row is a level of the one above, and is indented."""

    label: str
    cells: list[str]
    is_inner: bool = False


@record("report")
@dataclass(frozen=True, eq=False)
class Layout:
    """`header` has a cell for the labels too, and its cells may have several lines.

    `frame` has the numbers.
    """

    title: str | None
    header: list[str]
    rows: list[Row]
    notes: list[str]
    frame: pd.DataFrame


def read_labels(labels: Any) -> Mapping[Any, Any]:
    if labels is not None and not isinstance(labels, Mapping | pd.Series):
        raise SurveyError(
            f"labels must be a dict from names to the words for them, not {type(labels).__name__}."
        )
    return {} if labels is None else dict(labels)


def check_digits(digits: Any) -> None:
    if digits is not None:
        format_number(0.0, digits)


def decimals_for(size: float, least: int, figures: int = 2) -> int:
    """Enough decimals to show a number of this `size` to so many `figures`."""
    return least if not 0 < size < np.inf else int(np.clip(figures - 1 - np.floor(np.log10(size)), least, 10))


def number(value: float, decimals: int) -> str:
    if not np.isfinite(value):
        return BLANK
    if abs(value) >= 1e12:
        return f"{value:.2e}"
    text = f"{value:,.{decimals}f}" if abs(value) >= 1e4 else f"{value:.{decimals}f}"
    return text.lstrip("-") if not text.strip("-0.") else text


def pvalue(value: float) -> str:
    return (
        BLANK
        if np.isnan(value)
        else "<0.001"
        if value < 0.001
        else ">0.999"
        if value > 0.999
        else f"{value:.3f}"
    )
