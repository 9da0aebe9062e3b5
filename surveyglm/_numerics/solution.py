"""A solved GLM, and the information that its errors come from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array, weighted_gram
from .._base.records import record
from . import edges
from .linalg import inverse_root, triangle, vanishing_on
from .problem import Problem, Sums, evaluate


@record("solution")
@dataclass(frozen=True, eq=False)
class Solution:
    """A solved `Problem`.

    Attributes
    ----------
    params : ndarray
        The coefficients, then any group effects.
    information : ndarray
        The expected information about the coefficients. With rows on a wall, the others' observed
        information.
    centers : ndarray or None
        With groups, what `Problem.scores` needs to partial them out.
    diverging : ndarray
        Columns that span the directions in which no finite estimate exists, as under separation.
    step : ndarray
        The next step in the coefficients, which shows what had not settled.
    space : ndarray or None
        Columns that span the directions in which the estimate varies. None for all that do not diverge.
    n_on_wall : int
        How many rows are fitted exactly on a finite edge of the range.
    """

    params: Array
    information: Array
    centers: Array | None
    pearson: float
    diverging: Array
    step: Array
    converged: bool
    iterations: int
    space: Array | None = None
    n_on_wall: int = 0

    @property
    def coefficients(self) -> Array:
        return self.params[: len(self.information)]

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        space = self.space
        if space is None and self.diverging.size:
            space = vanishing_on(self.diverging, np.ones(len(self.information)))
        return inverse_root(self.information, space)

    @property
    def root(self) -> Array:
        """A square root of the inverse information, in the directions in which the estimate varies."""
        return self._inverse[0]

    @property
    def is_saddle(self) -> bool:
        """Whether negative weights make this a root of the equations that is no maximum."""
        return bool((self._inverse[1] < 0).any())

    def bread(self, matrix: Array) -> Array:
        """The inverse information times `matrix`."""
        root, signs = self._inverse
        return (root * signs) @ (root.T @ matrix)


def examine(
    problem: Problem, weights: Array, params: Array, diverging: Array, known: Sums | None = None
) -> Solution:
    """The `Solution` at `params`. `known` are the sums there, with the expected information."""
    fixed, pinned = diverging * problem.norms[:, None] ** 2, np.zeros(0, dtype=bool)
    if problem.kernel.walls:
        pinned = problem.on_wall(problem.linear(params)) & (weights != 0)
        weights = weights * ~pinned
    sums = known or evaluate(problem, weights, params, "expected")
    settled = sums.pearson, diverging, np.zeros(problem.width), True, 0
    if not pinned.any():
        space = vanishing_on(fixed, 1 / problem.norms) if fixed.size else None
        return Solution(
            params, sums.information, None if problem.groups is None else sums.centers, *settled, space
        )
    # Rows just off the wall expect far more information than they give, which would shrink the errors
    # manyfold.
    observed = evaluate(problem, weights, params, "observed")
    for each in (observed, sums):
        information, centers, held = _given_walls(each, pinned)
        space = vanishing_on(np.hstack([fixed, held]), 1 / problem.norms)
        if (inverse_root(information, space)[1] > 0).sum() == space.shape[1]:
            break
    return Solution(params, information, centers, *settled, space, int(pinned.sum()))


def _given_walls(sums: Sums, pinned: Array) -> tuple[Array, Array | None, Array]:
    """The information and groups' centres if the `pinned` rows cannot move, and the span of those rows."""
    problem, information, centers = sums.problem, sums.information, None
    held = problem.exog[pinned]
    if problem.groups is not None:  # a row on a wall has infinite information, so it alone sets its centre
        own, counts = edges.group_centers(problem, pinned)
        centers = np.where(counts[:, None] > 0, own, sums.centers)
        information = information + weighted_gram(centers - sums.centers, sums.group_weight)
        held = held - centers[problem.groups[pinned]]
    spanned = triangle(held, problem.norms)
    return information, centers, (spanned[np.abs(spanned).max(axis=1) > 1e-11] * problem.norms).T
