"""A model's coefficients with their covariance, and inference on linear functions of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, blocks, root
from .._base.errors import SurveyError, UntestableError
from .._base.matrix import Exog, ModelMatrix, as_array
from .._base.records import record
from .._numerics.cones import in_cone
from .._numerics.linalg import column_norms, span
from .._numerics.problem import Block, Problem
from .._numerics.separation import drifts, ways_to_diverge
from .._numerics.solution import Solution
from .._numerics.sums import Sums
from .hypotheses import Contrasts

# A logit or logarithm beyond this is a mean within a millionth of its edge.
_FAR = 13.8


@record("coefficients")
@dataclass(frozen=True, eq=False)
class Coefficients:
    """Estimates in well-conditioned working coordinates. The user's coefficients are ``basis @ theta``.

    Attributes
    ----------
    cov : ndarray or None
        The design-based covariance of `theta`; None if the input does not give it.
    root : ndarray
        A square root of the covariance that the model alone would claim.
    diverging : ndarray
        Columns that span the directions in which no finite estimate exists.
    confined : bool
        Whether some level lies within one PSU. A variance of zero then means that it cannot be estimated.
    cone : ndarray or None
        The distinct ways in which separated rows diverge: unit rows in the coordinates of `diverging`, with
        the sign of their edge. None if unknown.
    constant : ndarray or None
        For a fit on a boundary, the `theta` that adds 1 to every linear predictor.
    """

    theta: Array
    basis: Array
    cov: Array | None
    root: Array
    diverging: Array
    confined: bool = False
    cone: Array | None = None
    constant: Array | None = None

    @cached_property
    def exists(self) -> Array:
        return self.estimable(self.basis)

    @property
    def params(self) -> Array:
        return np.where(self.exists, self.basis @ self.theta, np.nan)

    def _drift(self, working: Array) -> Array:
        """How each row, as a function of `theta`, moves in the diverging directions."""
        drift = working @ self.diverging
        return np.where(np.abs(drift) <= 1e-7 * (np.abs(working) @ np.abs(self.diverging)), 0.0, drift)

    def estimable(self, working: Array) -> Array:
        """Which rows, as functions of `theta`, have a finite estimate."""
        return np.asarray(~self._drift(working).any(axis=1))

    def drift_of(self, exog: Exog) -> Array:
        """`_drift` for rows of the user's model matrix."""
        if not isinstance(exog, ModelMatrix):
            return self._drift(exog @ self.basis)
        drift = exog @ (self.basis @ self.diverging)
        return np.where(
            np.abs(drift) <= 1e-7 * exog.sizes(np.abs(self.basis) @ np.abs(self.diverging)), 0.0, drift
        )

    def at_edges(self, problem: Problem, solution: Solution) -> Coefficients:
        """Record how the rows of a GLM lie on a wall, or diverge."""
        constant, cone = _constant(problem) if solution.n_on_wall else None, None
        if self.diverging.size and not problem.n_groups:
            cone = ways_to_diverge(problem, drifts(problem, self.diverging, 1e-7), self.diverging.shape[1])
        return replace(self, constant=constant, cone=cone)

    def without_rows(self) -> Coefficients:
        """The cone of separated levels is made of their indicators. Any larger one shows values of rows."""
        if self.cone is None or len(self.cone) <= self.cone.shape[1]:
            return self
        return replace(self, cone=self.cone[:0])

    def limits(self, exog: Exog, eta: Array) -> Array:
        """The linear predictors `eta` of some rows, as the fit diverges.

        They are infinite where every way of diverging agrees, and NaN where the ways differ.
        """
        parts = blocks(
            len(eta), self.diverging.shape[1] if isinstance(exog, ModelMatrix) else len(self.theta), 20_000
        )
        return np.concatenate(
            [eta[:0], *(self._limits(self.drift_of(exog[rows]), eta[rows]) for rows in parts)]
        )

    def _limits(self, drift: Array, eta: Array) -> Array:
        rows = np.flatnonzero(drift.any(axis=1) & ~np.isnan(eta))
        if not rows.size:
            return eta
        eta, drift = eta.copy(), drift[rows]
        if self.cone is None:  # all that is known is where the solver stopped
            rises, falls = eta[rows] > _FAR, eta[rows] < -_FAR
        else:
            rises, falls = in_cone(self.cone, drift), in_cone(self.cone, -drift)
        eta[rows] = np.select([rises & ~falls, falls & ~rises], [np.inf, -np.inf], np.nan)
        return eta

    def covariance(self, rows: Array) -> Array:
        """The covariance of linear functions of the user's coefficients."""
        if self.cov is None:
            return np.full((len(rows),) * 2, np.nan)
        working, known = rows @ self.basis, np.sign(np.abs(self.variances(rows)))
        return working @ self.cov @ working.T * np.outer(known, known)

    def variances(self, rows: Array, cov: Array | None = None) -> Array:
        """The diagonal of `covariance`, or of what `cov` would give in its place."""
        working, cov = rows @ self.basis, self.cov if cov is None else cov
        if cov is None:
            return np.full(len(rows), np.nan)
        variances = np.einsum("ij,ij->i", working @ cov, working)
        variances = self.without_rounding(working, variances, self._are_differences(working))
        return np.where(self.estimable(working), variances, np.nan)

    def _are_differences(self, working: Array) -> Array | bool:
        """For a fit on a boundary, which rows compare predictions and are none themselves."""
        if self.constant is None:
            return False
        parts = np.abs(working) @ (np.abs(self.constant) + 1e-3 * np.abs(self.constant).max())
        return np.abs(working @ self.constant) <= 1e-9 * parts

    def without_rounding(
        self, working: Array, variances: Array, differences: Any, rounding: Any = 0.0
    ) -> Array:
        """A variance that is only `rounding` error is 0 if the design fixes it, and NaN if it hides it.

        A boundary hides those of `differences`, which it holds at zero in this sample and not in the next.
        """
        rounding = rounding + (1e-13 if self.confined else 1e-22) * ((working @ self.root) ** 2).sum(axis=1)
        if self.cov is not None:
            rounding = np.maximum(rounding, 1e-15 * (np.abs(working) @ root(self.cov.diagonal())) ** 2)
        hidden = self.confined | (differences & (self.constant is not None))
        return np.where(np.abs(variances) <= rounding, np.where(hidden, np.nan, 0.0), variances)

    def se(self, rows: Exog) -> Array:
        parts = (self.variances(as_array(rows[part])) for part in blocks(len(rows), len(self.theta)))
        return root(np.concatenate([np.zeros(0), *parts]))

    @cached_property
    def model_variances(self) -> Array:
        return self.variances(np.eye(len(self.theta)), self.root @ self.root.T)

    def contrasts(self, working: Array, values: Array | float = 0.0) -> Contrasts:
        """The hypothesis ``working @ theta = values``."""
        if self.cov is None:
            raise SurveyError(
                "A Wald test needs the covariance of the estimates (cov=), which was not given."
            )
        if not self.estimable(working).all():
            raise UntestableError(
                "The hypothesis involves coefficients that have no finite estimate. Use statistic='score' "
                "(on cells, 'pearson'), or merge the categories in which the response does not vary."
            )
        moves = (working @ self.root).T / column_norms((np.abs(working) @ np.abs(self.root)).T)
        if np.linalg.matrix_rank(moves, 1e-13) < span(working.T).shape[1] == len(working):
            raise UntestableError(
                "The hypothesis involves an estimate that is held fixed, as on the edge of its range, and "
                "so has no sampling variance. Merge the categories in which the response does not vary."
            )
        return Contrasts.of(working, working @ self.theta - values, self.cov, self.root)


def _constant(problem: Problem) -> Array:
    """The least-squares coefficients of a column of ones. Absorbed groups leave nothing of it."""
    found = np.zeros(problem.width)

    def terms(block: Block) -> tuple[Array, Array, None]:
        return 1 - block.change(problem.point(found)), np.ones(len(block)), None

    for _ in range(0 if problem.n_groups else 2):  # the second round takes back what rounding left
        found += Sums(problem, terms).step
    return found
