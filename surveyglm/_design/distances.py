"""The factors of a calibration as a function of its linear predictor, and the solution of its equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._base.arrays import Array, divide
from .._base.errors import SurveyError, check_choice, is_number
from .._numerics.newton import Summit, Surface, climb

Bounds = tuple[float, float]
TOLERANCE, _MAX_STEPS = 1e-12, 300
# A factor of exactly 0 would take a row out of the sample, and out of every replicate.
LEAST = 1e-10


def read_bounds(method: str, bounds: Any) -> Bounds | None:
    check_choice("method", method, ("linear", "raking", "logit"))
    if bounds is None and method != "logit":
        return None
    pair = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) else []
    if len(pair) == 2:
        pair = [end if each is None else each for each, end in zip(pair, (-np.inf, np.inf), strict=True)]
    if len(pair) != 2 or not all(map(is_number, pair)) or not max(pair[0], 0) < pair[1]:
        raise SurveyError(
            f"bounds must be the least and the greatest factor of a weight, as in (0.5, 2), not {bounds!r}."
        )
    if method == "logit" and not -np.inf < pair[0] < 1 < pair[1] < np.inf:
        raise SurveyError(f"method='logit' needs finite bounds on either side of 1, not {bounds!r}.")
    return float(pair[0] or LEAST), float(pair[1])


@dataclass(frozen=True)
class Distance:
    """A `method` of calibration, or ``"propensity"`` for the logistic curve itself."""

    method: str
    low: float = -np.inf
    high: float = np.inf

    def __call__(self, u: Array) -> tuple[Array, Array]:
        """The factors and their slopes."""
        low, high = self.low, self.high
        if self.method in ("logit", "propensity"):
            rate, start = (
                ((high - low) / ((1 - low) * (high - 1)), np.log((1 - low) / (high - 1)))
                if self.method == "logit"
                else (1, 0)
            )
            share = special.expit(rate * u + start)
            return low + (high - low) * share, (high - low) * rate * share * (1 - share)
        free = 1 + u if self.method == "linear" else np.exp(np.minimum(u, 300))
        return np.clip(free, low, high), ((free > low) & (free < high)) * (
            1 if self.method == "linear" else free
        )

    def most(self, values: Array) -> float:
        """The greatest sum of `values` times factors that keep to the bounds."""
        low = max(self.low, 0) if self.method == "raking" else self.low
        return float(
            sum(
                end * total
                for end, total in ((self.high, values[values > 0].sum()), (low, values[values < 0].sum()))
                if total
            )
        )


@dataclass(frozen=True, eq=False)
class _Point:
    """`gradient` is what each total still lacks, and `miss` the largest as a share of its terms' `sizes`."""

    params: Array
    gradient: Array
    factors: Array
    slopes: Array
    sizes: Array
    is_concave = True

    @property
    def miss(self) -> float:
        return float(divide(np.abs(self.gradient), self.sizes).max())

    @property
    def is_valid(self) -> bool:
        return bool(np.isfinite(self.gradient).all())


@dataclass(frozen=True, eq=False)
class Equations(Surface[_Point]):
    """That the `mass` of each row of `matrix`, times its factor, gives the `totals`.

    They are the gradient of a concave function, which has a maximum just if they can be met. `solve` gives
    least-squares slopes under any mass.
    """

    distance: Distance
    matrix: Any
    mass: Array
    totals: Array
    solve: Callable[[Array, Array], Array]
    unseen: Any = None

    @cached_property
    def _magnitudes(self) -> Any:
        return abs(self.matrix).T

    @cached_property
    def _first_sizes(self) -> Array:
        return self._sizes(self.mass)

    def _sizes(self, mass: Array) -> Array:
        return np.abs(self.totals) + self._magnitudes @ np.abs(mass)

    def solution(self) -> tuple[Array, Array]:
        """The coefficients, and what each total lacks as a share of its size."""
        end = climb(self, self.at(np.zeros(len(self.totals))), _MAX_STEPS, 0.0).point
        return end.params, divide(end.gradient, end.sizes)

    def is_out_of_reach(self, direction: Array) -> bool:
        """Whether this combination of the totals proves that no factors meet them."""
        most = self.distance.most(self.mass * (self.matrix @ direction))
        return bool(self.totals @ direction - most > 1e-9 * (self._first_sizes @ np.abs(direction)))

    def at(self, params: Array, near: _Point | None = None) -> _Point:
        factors, slopes = self.distance(self.matrix @ params)
        mass = self.mass * factors
        return _Point(params, self.totals - self.matrix.T @ mass, factors, slopes, self._sizes(mass))

    def step(self, point: _Point) -> Array:
        """Rows on a bound have no slope. A little, which vanishes with the miss, lets them leave it."""
        slopes = point.slopes + np.clip(0.01 * point.miss, 1e-11, 0.01) * (point.slopes == 0)
        return self.solve(self.mass * slopes, point.gradient[:, None])[:, 0]

    def movement(self, point: _Point, step: Array, last: float, tolerance: float) -> tuple[float, float]:
        now, change = self.matrix @ point.params, self.matrix @ step
        if not (moved := np.abs(change).max()):
            return 1.0, 0.0
        longest = 4 * (1 + np.abs(now).max()) / moved
        if self.distance.method == "raking":  # no factor may soar, unless a bound stops it
            rising = (change > 0) & (self.distance.high == np.inf)
            longest = ((4 + now.max() - now[rising]) / change[rising]).min(initial=longest)
        return min(longest, 1e30), np.inf

    def is_better(self, trial: _Point, point: _Point, step: Array) -> bool:
        slope = float(trial.gradient @ step)
        return slope >= 0 or (trial.miss < point.miss / 2 and -slope < float(point.gradient @ step) / 2)

    def is_settled(self, point: _Point) -> bool:
        return True

    def escape(self, point: _Point, stuck: bool, budget: int, tolerance: float) -> Summit | None:
        is_met = point.miss <= TOLERANCE
        return (
            Summit(point.params, point.params, self.unseen, is_met, 0, point)
            if is_met or self.is_out_of_reach(point.params)
            else None
        )
