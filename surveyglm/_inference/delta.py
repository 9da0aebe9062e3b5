"""The Jacobian of a user's function of estimates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SurveyError, listing, warn

MAX_ESTIMATES = 5000


def linearised(function: Callable[[pd.Series], Any], params: pd.Series, se: Array) -> tuple[pd.Series, Array]:
    """The labelled values of `function`, and their derivatives. A row is NaN if it has none."""
    if not callable(function):
        raise SurveyError("transform takes a function of the estimates, such as lambda p: p['a'] / p['b'].")
    if len(params) > MAX_ESTIMATES:
        raise SurveyError(f"transform takes at most {MAX_ESTIMATES:,} estimates. Use contrast() first.")
    point = params.to_numpy(dtype=float)

    def at(values: Array) -> Any:
        with np.errstate(all="ignore"):
            return function(pd.Series(values, params.index, name=params.name, copy=True))

    try:
        found = _labelled(at(point))
    except KeyError as error:
        raise SurveyError(
            f"The function asks for {error}, and the estimates are {listing(map(repr, params.index))}."
        ) from error

    def moved(j: int, step: float) -> Array:
        values = point.copy()
        values[j] += step
        try:
            given = at(values)
        except (ValueError, ArithmeticError):  # as math.log gives beyond its range
            return np.full(len(found), np.nan)
        return _labelled(given).reindex(found.index).to_numpy()

    values, jacobian = found.to_numpy(), np.zeros((len(found), len(point)))
    for j in np.flatnonzero(np.isfinite(point) & (se != 0)).tolist():
        spread = se[j] if se[j] > 0 else abs(point[j]) or 1.0
        jacobian[:, j] = _slopes(partial(moved, j), values, max(spread / 64, abs(point[j]) / 2**30))
    unknown = np.isnan(jacobian).any(axis=1) | ~np.isfinite(values)
    if unknown.any():
        warn(
            f"{listing(found.index[unknown])} is not finite and smooth at the estimates, so its error is NaN."
        )
    jacobian[unknown] = np.nan
    return found.where(np.isfinite(values)), jacobian


def _slopes(moved: Callable[[float], Array], values: Array, step: float) -> Array:
    """Richardson's central differences, with steps that shrink until two of them agree."""
    out, step = np.full(len(values), np.nan), float(2.0 ** np.round(np.log2(step)))
    for _ in range(8):
        with np.errstate(invalid="ignore"):
            far, near = ((moved(h) - values, values - moved(-h)) for h in (step, step / 2))
            slopes = (far[0] + far[1]) / (2 * step), (near[0] + near[1]) / step
            # A smooth function's second difference falls fourfold with the step, and a kink's twofold.
            kink = np.abs(far[0] - far[1] - 4 * (near[0] - near[1])) / step
            slack = 1e-4 * (np.abs(far[0]) + np.abs(far[1])) / step + 1e-14 * np.abs(values) / step
            settled = np.isnan(out) & (np.abs(slopes[0] - slopes[1]) <= slack) & (kink <= 10 * slack)
            out[settled] = ((4 * slopes[1] - slopes[0]) / 3)[settled]
        if not (np.isnan(out) & np.isfinite(values)).any():
            break
        step /= 16
    return out


def _labelled(given: Any) -> pd.Series:
    try:
        if isinstance(given, pd.Series | Mapping):
            found = pd.Series(given, dtype=float)
        else:
            found = pd.Series(
                np.asarray(given, dtype=float) if np.ndim(given) else {"transform": float(given)}
            )
    except (TypeError, ValueError):
        found = pd.Series([], dtype=float)
    if found.empty or not found.index.is_unique:
        raise SurveyError(
            f"The function must return a number, or a dict or Series of numbers with distinct labels, and "
            f"gave {given!r:.80}."
        )
    return found
