"""Adjusting weights so that they reproduce known totals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._base.arrays import Array, divide
from .._base.errors import SurveyError, listing
from .._base.records import record
from .estimator import Rows
from .factored import scale_rows

_TOLERANCE = 1e-12
_MAX_SWEEPS = 2000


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
        For raking, how many indicator columns each margin has. Empty for linear calibration.
    """

    label: str
    variables: tuple[Any, ...]
    names: tuple[str, ...]
    pattern: Array
    matrix: Any
    totals: Array
    margins: tuple[int, ...] = ()

    def apply(self, weights: Array) -> Calibration:
        after = weights * self.factors(self.fit(weights)[None], slice(0, len(weights)))[0]
        return Calibration(self, weights, after)

    def factors(self, coefficients: Array, rows: Rows) -> Array:
        """What multiplies the weights of `rows`, for each row of `coefficients`."""
        linear = (self.matrix[self.pattern[rows]] @ coefficients.T).T
        return np.exp(linear) if self.margins else 1 + linear

    def fit(self, weights: Array, where: str = "") -> Array:
        """The coefficients with which `weights` meet the totals. `where` goes into any error."""
        mass = self.mass(weights)
        empty = (abs(self.matrix).T @ np.abs(mass) == 0) & (self.totals != 0)
        if empty.any():
            raise SurveyError(
                f"The sample is empty{where} for {self._name(empty)}, so no weights can meet the total. "
                "Merge it with a neighbouring category."
            )
        return self._rake(mass, where) if self.margins else self._regress(mass, where)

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
        coefficients = np.zeros(len(self.totals))
        size = np.abs(self.totals) + abs(self.matrix).T @ np.abs(mass)
        for _ in range(6):  # later rounds refine what rounding left
            gap = self.totals - self.matrix.T @ (mass * (1 + self.matrix @ coefficients))
            if (np.abs(gap) <= _TOLERANCE * size).all():
                break
            coefficients += self.solve(mass, gap[:, None])[:, 0]
        unmet = np.abs(gap) > 1e-9 * size
        if unmet.any():
            raise conflict_error(self._name(unmet), where)
        return coefficients

    def _rake(self, mass: Array, where: str) -> Array:
        edges = np.cumsum([0, *self.margins])
        levels = self.matrix.indices.reshape(-1, len(self.margins)).T
        coefficients, mass = np.zeros(len(self.totals)), mass.copy()
        for _ in range(_MAX_SWEEPS):
            step = np.zeros(len(self.totals))
            for level, low, high in zip(levels, edges, edges[1:], strict=False):
                current = np.bincount(level, mass, minlength=high)[low:high]
                with np.errstate(divide="ignore", invalid="ignore"):
                    step[low:high] = np.log(self.totals[low:high] / current)
                mass *= np.exp(step)[level]
            coefficients += step
            if np.abs(step).max() <= _TOLERANCE:
                return coefficients
            if not np.isfinite(step).all():
                break
        raise SurveyError(
            f"Raking did not converge{where}: {self._name(~(np.abs(step) < 0.5 * np.abs(step).max()))} "
            "cannot be met together with the other margins. Merge sparse categories, or drop a margin."
        )

    def _name(self, which: Array) -> str:
        return listing(np.array(self.names)[which])


@record("calibration")
@dataclass(frozen=True, eq=False)
class Calibration:
    """One calibration, with the weights before and after it."""

    controls: Controls
    before: Array
    after: Array

    def on_rows(self, rows: Array, shares: Array) -> Calibration:
        """The calibration of other rows, each of which has a share of the weight of one of these."""
        controls = replace(self.controls, pattern=self.controls.pattern[rows])
        return Calibration(controls, self.before[rows] * shares, self.after[rows] * shares)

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
