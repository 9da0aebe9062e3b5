"""Offsets and exposures."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, subsets
from ..._base.arrays import Array
from ..._base.errors import SurveyError, counted
from ..._numerics.links import curve_of
from ..core.fitting import describe_family


def _per_row(frame: pd.DataFrame, value: Any, role: str) -> Array:
    if isinstance(value, str) or (isinstance(value, Hashable) and value in frame.columns):
        return columns.numbers(columns.column(frame, value, role), role)
    if isinstance(value, pd.Series):
        value = subsets.aligned(value, frame, role)
    if np.shape(value) not in ((), (len(frame),)):
        raise SurveyError(f"{role} must name a column, or hold a value for each of {len(frame):,} rows.")
    return columns.numbers(pd.Series(value, index=frame.index), role)


def known_part(
    frame: pd.DataFrame, family: Any, offset: Any, exposure: Any, keep: Any = True
) -> Array | None:
    """The offset plus the log of the exposure; NaN where either is missing."""
    parts = {} if offset is None else {"offset": _per_row(frame, offset, "offset")}
    if exposure is not None:
        if curve_of(family.link).name != "log":
            raise SurveyError(
                f"exposure needs the log link, and this is {describe_family(family)}. Use offset."
            )
        values = _per_row(frame, exposure, "exposure")
        with np.errstate(all="ignore"):
            parts["exposure"] = np.log(np.where(values < 0, 0, values))
    for role, values in parts.items():
        bad = int((np.isinf(values) & keep).sum())
        if bad:
            rule = "positive and finite" if role == "exposure" else "finite"
            raise SurveyError(f"{role} must be {rule}, and is not in {counted(bad, 'row')}.")
    return np.sum(list(parts.values()), axis=0) if parts else None


def known_for(frame: pd.DataFrame, options: Any, offset: Any, exposure: Any) -> Array | None:
    """`known_part` of new rows, by default from the columns that the model used."""
    given = {"offset": offset, "exposure": exposure}
    for role in given:
        if given[role] is None:
            given[role] = getattr(options, role)
        if given[role] is True:
            raise SurveyError(f"The model has an {role}, so pass {role}= for the new rows.")
    return known_part(frame, options.family, **given)
