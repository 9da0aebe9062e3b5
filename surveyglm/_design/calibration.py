"""Adjusting weights so that they reproduce known totals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import linalg, sparse

from .._base.arrays import Array, divide
from .._base.errors import SurveyError, listing, warn
from .._base.records import record
from .distances import LEAST, TOLERANCE, Bounds, Distance, Equations
from .estimator import Rows
from .factored import scale_rows

_MAX_SWEEPS = 2000


class Adjustment(Protocol):
    """A rule that makes new weights from old ones, in the sample and again in each replicate.

    `copies` says how often a replicate counts each row. It is None in the sample, and unless `counts_copies`.
    """

    @property
    def label(self) -> str: ...

    @property
    def variables(self) -> tuple[Any, ...]: ...

    @property
    def totals(self) -> Array:
        """One for each equation whose sampling variation the errors reflect."""

    @property
    def counts_copies(self) -> bool: ...

    def apply(self, weights: Array) -> Calibration: ...

    def fit(self, weights: Array, where: str = "", copies: Array | None = None) -> Array: ...

    def adjusted(self, weights: Array, coefficients: Array, rows: Rows, copies: Array | None = None) -> Array:
        """The new weights of `rows`, for each row of `weights` and of `coefficients`."""


def conflict_error(names: str, where: str) -> SurveyError:
    return SurveyError(
        f"The totals conflict{where}: {names} are collinear in the sample, or zero throughout, and their "
        "totals do not follow the same relation. Drop a redundant control."
    )


@record("controls")
@dataclass(frozen=True, eq=False)
class Controls:
    """Control variables and their known totals.

    Attributes
    ----------
    pattern, matrix
        The controls of row i are row ``pattern[i]`` of the sparse `matrix`.
    margins : tuple of int
        For raking, how many indicator columns each margin has. Empty for a formula.
    method, bounds
        As for `Design.calibrate`. Margins are always raked.
    """

    label: str
    variables: tuple[Any, ...]
    names: tuple[str, ...]
    pattern: Array
    matrix: Any
    totals: Array
    margins: tuple[int, ...] = ()
    method: str = "linear"
    bounds: Bounds | None = None
    counts_copies = False

    def within(self, method: str, bounds: Bounds | None) -> Controls:
        label = self.label + f" by {method}" * (method != "linear" and not self.margins)
        made = replace(self, method=method, bounds=bounds)
        return replace(made, label=label if bounds is None else f"{label}, factors {made._range}")

    @property
    def _range(self) -> str:
        return f"from {round(self.distance.low, 9):g} to {self.distance.high:g}"

    @property
    def distance(self) -> Distance:
        return Distance("raking" if self.margins else self.method, *(self.bounds or ()))

    def on_rows(self, rows: Array) -> Controls:
        return replace(self, pattern=self.pattern[rows])

    def apply(self, weights: Array) -> Calibration:
        after = self.adjusted(weights, self.fit(weights)[None], slice(0, len(weights)))[0]
        if self.distance.low == LEAST and (lost := (after == weights * LEAST) & (weights != 0)).any():
            share = weights[lost].sum() / weights.sum()
            warn(f"Rows with {100 * share:.3g}% of the weight end on the bound of 0, and count for nothing.")
        return Calibration(self, weights, after)

    def adjusted(self, weights: Array, coefficients: Array, rows: Rows, copies: Array | None = None) -> Array:
        return weights * self._by_row(lambda linear: self.distance(linear)[0], coefficients, rows)

    def _by_row(self, function: Callable[[Array], Array], coefficients: Array, rows: Rows) -> Array:
        """A function of the linear predictors of `rows`, for each row of `coefficients`."""
        pattern = self.pattern[rows]
        if self.matrix.shape[0] < len(pattern):
            return function(self.matrix @ coefficients.T).T.take(pattern, axis=1)
        return function(self.matrix[pattern] @ coefficients.T).T

    def miss(self, weights: Array) -> float:
        """The largest gap between a total and what these weights give, as a share of the total."""
        mass = self.mass(weights)
        sizes = np.where(
            self.matrix.min(axis=0).toarray().ravel() < 0,
            abs(self.matrix).T @ np.abs(mass),
            np.abs(self.totals),
        )
        return float(divide(np.abs(self.matrix.T @ mass - self.totals), sizes).max())

    def fit(self, weights: Array, where: str = "", copies: Array | None = None) -> Array:
        """The coefficients with which `weights` meet the totals. `where` goes into any error."""
        mass = self.mass(weights)
        empty = (abs(self.matrix).T @ np.abs(mass) == 0) & (self.totals != 0)
        if empty.any():
            raise SurveyError(
                f"The sample is empty{where} for {self._name(empty)}, so no weights can meet the total. "
                "Merge it with a neighbouring category."
            )
        if self.bounds is None and (self.margins or self.method == "linear"):
            return self._rake(mass, where) if self.margins else self._regress(mass, where)
        equations = self._equations(self.distance, mass, self.totals)
        coefficients, gaps = equations.solution()
        if not np.abs(gaps).max() <= 1e-9:
            raise self._unmet(equations, gaps, where)
        return coefficients

    def _equations(self, distance: Distance, mass: Array, totals: Array) -> Equations:
        return Equations(distance, self.matrix, mass, totals, self.solve)

    def _unmet(self, equations: Equations, gaps: Array, where: str) -> SurveyError:
        self._regress(
            equations.mass, where
        )  # which tells totals that conflict from bounds that are too tight
        limits = "Positive weights" if self.bounds is None else f"Factors {self._range}"
        remedy = (
            "Widen the bounds, m" if self.bounds else "M"
        ) + "erge sparse categories, or drop a control."
        needed = divide(self.totals, self.matrix.T @ equations.mass)
        for j in np.argsort(-np.abs(needed - 1))[:50]:
            if any(equations.is_out_of_reach(sign * (np.arange(len(gaps)) == j)) for sign in (1.0, -1.0)):
                alone = f", which needs a mean factor of {needed[j]:.4g}" * bool(
                    self.matrix[:, [j]].min() >= 0
                )
                return SurveyError(
                    f"{limits} cannot meet the total of {self.names[j]}{where}{alone}. {remedy}"
                )
        worst = ~(np.abs(gaps) < 0.3 * np.abs(gaps).max())
        others = " with the others" * (not worst.all())
        return SurveyError(
            f"{limits} cannot meet the totals of {self._name(worst)} together{others}{where}. {remedy}"
        )

    def mass(self, weights: Array) -> Array:
        return np.bincount(self.pattern, weights, minlength=self.matrix.shape[0])

    def solve(self, mass: Array, moments: Array) -> Array:
        """Least-squares slopes on the controls. Margins overlap, so the inverse is a generalised one."""
        gram = (self.matrix.T @ (sparse.diags(mass) @ self.matrix)).toarray()
        scale = divide(1, np.sqrt(np.abs(gram.diagonal())))[:, None]
        if np.count_nonzero(gram) == np.count_nonzero(gram.diagonal()):
            return divide(moments, gram.diagonal()[:, None])
        return scale * (linalg.pinvh(gram * scale * scale.T, rtol=1e-13) @ (scale * moments))

    def _regress(self, mass: Array, where: str) -> Array:
        equations = self._equations(Distance("linear"), mass, self.totals)
        point = start = equations.at(np.zeros(len(self.totals)))
        for _ in range(6):  # later rounds refine what rounding left
            if point.miss <= TOLERANCE:
                break
            point = equations.at(point.params + self.solve(mass, point.gradient[:, None])[:, 0])
        if (unmet := np.abs(point.gradient) > 1e-9 * np.maximum(start.sizes, point.sizes)).any():
            raise conflict_error(self._name(unmet), where)
        if point.miss > 1e-6:
            raise SurveyError(
                f"The weights{where} are so much larger than the totals need that rounding spoils the "
                "factors. Scale them to the population first."
            )
        return point.params

    def _rake(self, mass: Array, where: str) -> Array:
        edges = np.cumsum([0, *self.margins])
        levels = self.matrix.indices.reshape(-1, len(self.margins)).T
        equations = self._equations(self.distance, mass, self.totals)
        coefficients, mass = np.zeros(len(self.totals)), mass.copy()
        for _ in range(_MAX_SWEEPS):
            step = np.zeros(len(self.totals))
            for level, low, high in zip(levels, edges, edges[1:], strict=False):
                current = np.bincount(level, mass, minlength=high)[low:high]
                with np.errstate(divide="ignore", invalid="ignore"):
                    step[low:high] = np.log(self.totals[low:high] / current)
                mass *= np.exp(step)[level]
            coefficients += step
            if np.abs(step).max() <= TOLERANCE:
                return coefficients
            if not np.isfinite(step).all():
                break
        coefficients, gaps = equations.solution()  # sweeps crawl where a cell must all but vanish
        logs = (self.matrix @ coefficients)[equations.mass != 0]
        if np.abs(gaps).max() <= 1e-9 and np.ptp(logs) < np.log(1e8):
            return coefficients
        raise SurveyError(
            f"Raking did not converge{where}: {self._name(~(np.abs(step) < 0.5 * np.abs(step).max()))} "
            "cannot be met together with the other margins. Merge sparse categories, or drop a margin."
        )

    def _name(self, which: Array) -> str:
        return listing(np.array(self.names)[which])


@record("calibration")
@dataclass(frozen=True, eq=False)
class Calibration:
    """One `Adjustment`, with the weights before and after it, and its part in linearised errors."""

    controls: Any
    before: Array
    after: Array

    def on_rows(self, rows: Array, shares: Array) -> Calibration:
        """The calibration of other rows, each of which has a share of the weight of one of these."""
        before, after = self.before[rows] * shares, self.after[rows] * shares
        return replace(self, controls=self.controls.on_rows(rows), before=before, after=after)

    def describe(self) -> str:
        return self.controls.label

    def weighted(self, rows: Rows) -> Any:
        """The controls times the calibrated weights."""
        return self._scaled(rows, self.after[rows])

    def regressors(self, rows: Rows) -> Any:
        """The controls, scaled to turn scores with the weights `after` into ones with those `before`."""
        return self._scaled(rows, divide(self.before[rows], self.after[rows]))

    def solve(self, moments: Array) -> Array:
        return self.controls.solve(self.controls.mass(self.before), moments)

    def _scaled(self, rows: Rows, factors: Array) -> Any:
        return scale_rows(self.controls.matrix[self.controls.pattern[rows]], factors)
