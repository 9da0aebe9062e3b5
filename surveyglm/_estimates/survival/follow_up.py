"""Reading when each row entered, when it left, and whether by the event."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..._base import columns
from ..._base.arrays import Array
from ..._base.errors import SurveyError, counted, listing
from ..observing import absent


def lacking(frame: pd.DataFrame, roles: dict[str, Hashable]) -> Array:
    """The rows that miss one of the columns that have these `roles`."""
    found = (absent(columns.column(frame, name, role)) for role, name in roles.items() if name is not None)
    return np.any([np.zeros(len(frame), dtype=bool), *found], axis=0)


def read_times(series: pd.Series, role: str) -> Array:
    if series.dtype.kind in "mM":
        raise SurveyError(
            f"{role}: column {series.name!r} holds dates or durations. Convert it to numbers, as with "
            ".dt.days."
        )
    values = columns.numbers(series, role)
    columns.check_finite(values, series.name, role)
    return _as_printed(values, series.dtype)


def _as_printed(values: Array, dtype: object) -> Array:
    """Times are compared exactly, so 0.3 in single precision must be the 0.3 that is typed."""
    if getattr(dtype, "numpy_dtype", dtype) != np.float32:
        return values
    distinct, places = np.unique(values, return_inverse=True)
    return distinct.astype(np.float32).astype(str).astype(float)[places]


def with_gaps(groups: Array, entry: Array | None, time: Array) -> Array:
    """The groups in which nobody is at risk for a while, before others enter."""
    if entry is None:
        return groups[:0]
    frame = pd.DataFrame({"group": groups, "entry": entry, "time": time}).sort_values(["group", "entry"])
    return frame.group[
        frame.entry > frame.groupby("group").time.cummax().groupby(frame.group).shift()
    ].unique()


def gap_note(where: str) -> str:
    return (
        f"In {where} nobody is at risk for a while before others enter, so the curve after that is not "
        "identified, and may stick at 0. Start later, by raising entry for all."
    )


def read_status(series: pd.Series) -> Array:
    values = columns.try_numbers(series)
    if values is None or not np.isin(values, (0, 1)).all():
        raise SurveyError(
            f"status: column {series.name!r} must be 1 or True for the event and 0 or False for censoring, "
            f"and holds {listing(sorted(map(str, series.unique())))}. Recode it, as with "
            f"data[{series.name!r}] == {2 if values is not None else repr(series.iloc[0])}, if that is the "
            "event."
        )
    return values == 1


def check_order(time: Array, entry: Array | None, name: Hashable) -> None:
    if entry is None and time.min() < 0:
        raise SurveyError(
            f"The exit {name!r} is negative in {counted(int((time < 0).sum()), 'row')}. Set codes for "
            "missing values to NaN."
        )
    if entry is not None and (bad := int((time <= entry).sum())):
        raise SurveyError(
            f"The exit {name!r} is not after the entry in {counted(bad, 'row')}, which so were never at "
            "risk. Correct them, or leave them out with subset=."
        )


def read_asked_times(times: object) -> Array:
    found = np.atleast_1d(columns.as_floats(times, "times"))
    if found.ndim > 1 or not found.size or not np.isfinite(found).all() or len(np.unique(found)) < len(found):
        raise SurveyError(f"times must be distinct finite numbers, not {times!r:.80}.")
    return _as_printed(found, getattr(times, "dtype", None))
