"""A solved GLM, and the information that its errors come from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array, weighted_gram
from .._base.records import record
from .conditioning import factor_of
from .linalg import inverse_root, vanishing_on
from .problem import Block, Problem
from .sums import Evaluation, cross_products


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
        With groups, what is taken from their rows to partial them out of the scores.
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
        if matrix.ndim == 2 and matrix.shape[1] > len(root):
            return ((root * signs) @ root.T) @ matrix
        return (root * signs) @ (root.T @ matrix)


def examine(problem: Problem, params: Array, diverging: Array, known: Evaluation | None = None) -> Solution:
    """The `Solution` at `params`. `known` are the sums there, with the expected information."""
    fixed, point, n_on_wall = diverging * problem.norms[:, None] ** 2, problem.point(params), 0

    def is_pinned(block: Block) -> Array:
        return problem.on_wall(block.y, block.linear(point))

    if problem.kernel.walls:
        n_on_wall = problem.sum(lambda block: int(is_pinned(block).sum()))
    free = problem.mapped(lambda b: replace(b, w=b.w * ~is_pinned(b))) if n_on_wall else problem
    sums = known or Evaluation(free, params, "expected")
    settled = sums.pearson, diverging, np.zeros(problem.width), True, 0
    if not n_on_wall:
        space = vanishing_on(fixed, 1 / problem.norms) if fixed.size else None
        return Solution(params, sums.information, sums.centers if problem.n_groups else None, *settled, space)
    pinned = problem.where(is_pinned)
    held = cross_products(pinned)
    spanned = factor_of(pinned, held, problem.norms)
    spanned = (spanned[np.abs(spanned).max(axis=1) > 1e-11] * problem.norms).T
    space = vanishing_on(np.hstack([fixed, spanned]), 1 / problem.norms)
    # Rows just off the wall expect far more information than they give, which would shrink the errors
    # manyfold.
    for each in (Evaluation(free, params, "observed"), sums):
        information, centers = each.information, None
        if problem.n_groups:  # a row on a wall has infinite information, so it alone sets its group's centre
            centers = np.where(held.group_weight[:, None] > 0, held.centers, each.centers)
            information = information + weighted_gram(centers - each.centers, each.group_weight)
        if (inverse_root(information, space)[1] > 0).sum() == space.shape[1]:
            break
    return Solution(params, information, centers, *settled, space, n_on_wall)
