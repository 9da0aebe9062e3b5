"""The upper tail of a weighted sum of chi-square variables."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize

from .._base.arrays import Array, blocks

_RAY = np.exp(1j * np.pi / 3)
# Points along the ray, evenly spaced on the log scale, where the trapezoid rule is exact to rounding.
_SPACING = 0.05
_POINTS = np.exp(np.arange(-36, 72, _SPACING))


def weighted_chi2_sf(x: float, weights: Array, df: Any = 1.0) -> float:
    """The probability that ``sum(weights * chi2(df))`` exceeds `x`, which is not negative. Weights may be.

    Notes
    -----
    With M the moment generating function, the tail is the integral of M(s) exp(-s x) / (2 pi i s) up
    any path that crosses the real axis between the pole at 0 and the first branch point. The path taken
    crosses at the saddle point and leaves along a ray on which the integrand decays at once, so nothing
    cancels and the *relative* error stays small far into the tail. Below the mean, the path passes
    left of the pole and gives the lower tail instead.
    """
    df = np.broadcast_to(df, len(weights))
    used = (weights != 0) & (df > 1e-6)
    if not (used & (weights > 0)).any():
        return 0.0
    top = weights[used].max()
    x, weights, df = x / top, weights[used] / top, df[used]
    if x <= 1e-100 and weights.min() > -1e-100:
        return 1.0
    if x > 3000 + 4 * df @ np.maximum(weights, 0):
        return 0.0

    def slope(s: float) -> float:
        return float(df @ (weights / (1 - 2 * weights * s)) - x - 1 / s)

    upper, near = x >= df @ weights, 0.1 * min(df.min(), 1) / (x + df @ np.abs(weights))
    least = max(
        -(df.sum() + 2) / x if x else -np.inf,
        0.5 / weights.min() * (1 - 1e-12) if weights.min() < 0 else -np.inf,
    )
    ends = (near, 0.5 - 1e-13) if upper else (least, -near)
    saddle = np.exp(
        optimize.brentq(lambda u: slope(np.sign(ends[0]) * np.exp(u)), *np.log(np.abs(ends)), xtol=1e-12)
    )
    saddle *= np.sign(ends[0])
    tilted = weights / (1 - 2 * weights * saddle)
    width, area = 1 / np.sqrt(2 * df @ tilted**2 + saddle**-2), 0.0
    for some in blocks(len(_POINTS), len(weights)):
        z = _POINTS[some] * width * _RAY
        moved = -2 * np.outer(z, tilted)
        logs = np.log1p(2 * moved.real + np.abs(moved) ** 2) / 2 + 1j * np.arctan2(moved.imag, 1 + moved.real)
        area += (z * np.exp(-0.5 * logs @ df - z * x) / (1 + z / saddle)).imag.sum() * _SPACING
    height = np.exp(-0.5 * df @ np.log1p(-2 * weights * saddle) - saddle * x)
    tail = float(height * area / (np.pi * saddle))
    return tail if upper else 1 + tail
