"""Weights for multistage samples drawn with unequal probabilities (Hausman and Jain)."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._base import columns, grouping
from .._base.arrays import Array
from .._base.errors import SurveyError, check_choice, counted, is_number
from .stages import read_stages

_SIZES = ("one", "measured", "selection", "blend", "equal-rows")


def multistage_weights(
    data: Any,
    *,
    psu: Hashable,
    psu_probability: Hashable,
    unit_probability: Hashable,
    strata: Any = None,
    size: str | None = None,
    measured_size: Hashable = None,
    blend: float | None = None,
) -> pd.Series:
    """Weights for a sample of PSUs, then units, then one element of each unit.

    Parameters
    ----------
    data : DataFrame
        A row for each sampled unit.
    psu : name
        Labels each *draw* of a PSU, so a PSU that was drawn twice needs two labels.
    psu_probability, unit_probability : name
        The probability on a single draw: of the PSU in its stratum, and of the unit in its PSU.
    strata : name or list of names, optional
    size : {"one", "measured", "selection", "blend", "equal-rows"}, optional
        How many elements each unit is taken to hold. ``"one"`` describes the population of units.
        ``"measured"`` uses `measured_size`. ``"selection"`` takes sizes to be proportional to the two
        probabilities. ``"blend"`` is a geometric mean of the last two. ``"equal-rows"`` gives equal weights
        within each stratum. The default is ``"one"``, or what the next two arguments imply.
    measured_size : name, optional
        A measure that is proportional to each unit's number of elements.
    blend : float, optional
        The exponent of `measured_size` in the blend, from 0 to 1.

    Notes
    -----
    The weight is :math:`C / (m n W Z)`: C is the unit's size, m the PSUs drawn in its stratum, n the units
    drawn in its PSU, and W and Z the two probabilities.

    Examples
    --------
    >>> data = pd.DataFrame({"office": [1, 1, 2], "W": [0.1, 0.1, 0.25], "Z": [0.5, 0.1, 0.2]})
    >>> sg.multistage_weights(data, psu="office", psu_probability="W", unit_probability="Z").round(6).tolist()
    [5.0, 25.0, 10.0]
    """
    frame = columns.as_frame(data)
    size = size or ("blend" if blend is not None else "one" if measured_size is None else "measured")
    check_choice("size", size, _SIZES)
    if (measured_size is not None) != (size in ("measured", "blend")) or (blend is not None) != (
        size == "blend"
    ):
        raise SurveyError(
            "size='measured' needs measured_size, 'blend' needs blend too, and the others take neither; "
            f"got {size!r}."
        )
    if blend is not None and not (is_number(blend) and 0 <= blend <= 1):
        raise SurveyError(f"blend must be from 0 to 1, not {blend!r}.")
    if len(frame) == 0:
        raise SurveyError("The data have no rows.")
    stage = read_stages(frame, columns.names_of(strata, "strata"), [psu], [], "certainty")[0]
    unit = stage.units(slice(0, len(frame)))
    first = _positive(frame, psu_probability, "psu_probability", 1)
    if not np.allclose(first, first[grouping.one_row_each(unit, len(stage.pool))][unit], rtol=1e-9, atol=0):
        raise SurveyError(f"psu_probability: column {psu_probability!r} varies within a PSU of {psu!r}.")
    chance = first * _positive(frame, unit_probability, "unit_probability", 1)
    n_units = np.bincount(unit)[unit]
    if measured_size is None:
        held = {"one": 1.0, "selection": chance, "equal-rows": n_units * chance}[size]
    else:
        power = 1.0 if blend is None else blend
        held = _positive(frame, measured_size, "measured_size", np.inf, zero=True) ** power * chance ** (
            1 - power
        )
    return pd.Series(
        held / (stage.size[stage.pool[unit]] * n_units * chance), index=frame.index, name="weight"
    )


def _positive(frame: pd.DataFrame, name: Hashable, role: str, most: float, zero: bool = False) -> Array:
    values = columns.numbers(columns.column(frame, name, role), role)
    columns.check_finite(values, name, role)
    bad = (values < 0) | (values > most) | ((values == 0) & (not zero))
    if bad.any():
        rule = "not be negative" if zero else "be above 0 and at most 1"
        raise SurveyError(
            f"{role}: column {name!r} must {rule}, but is {values[bad][0]:g} or the like in "
            f"{counted(int(bad.sum()), 'row')}."
        )
    return values
