"""A GLM's score and information at one point, and the Newton step that they give."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._base.arrays import Array, divide
from .._base.errors import NO_ROWS, NoRowsError
from .._base.parts import Largest
from .linalg import inverse_root
from .problem import ON_WALL, Block, Problem

# Rounding may leave a row this share of the scale beyond its wall.
_WALL_SLACK = 1e-10
# With more rows than this, it pays to save passes.
MANY_ROWS = 180_000


Terms = Callable[[Block], tuple[Array, Array, Any]]


def block_sums(terms: Terms, n_groups: int, block: Block) -> tuple[Any, ...]:
    with np.errstate(all="ignore"):
        score, information, more = terms(block)
        by_group = None
        if block.groups is not None:
            totals = (np.bincount(block.groups, each, n_groups) for each in (score, information))
            by_group = *totals, block.x.by_group(block.groups, n_groups, information)
        return block.x.totals(score), block.x.gram(information), by_group, more


class Sums:
    """The score and information, from the factor of each that `terms` gives for a block's rows.

    `terms` also gives a tuple of anything else to add up, which becomes `more`. Steps keep to the span of the
    columns of `space`, if it is given. `found` is the total of `block_sums`, if another pass has carried
    them.
    """

    group_weight: Array

    def __init__(self, problem: Problem, terms: Terms, space: Array | None = None, found: Any = None) -> None:
        p = problem.width
        if (found := found or problem.sum(partial(block_sums, terms, problem.n_groups))) is None:
            raise NoRowsError(NO_ROWS)
        gradient, cross, by_group, self.more = found
        of_groups, self.group_weight, group_cross = by_group or (np.zeros(0), np.zeros(0), None)
        self.problem, self.space = problem, space
        self.gradient = np.concatenate([problem.own(gradient), of_groups])
        self.cross = problem.own(problem.own(cross).T)
        self.group_cross = np.zeros((0, p)) if group_cross is None else problem.own(group_cross)

    @property
    def is_valid(self) -> bool:
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.cross).all())

    @cached_property
    def centers(self) -> Array:
        """Each group's mean of the columns, weighted by information."""
        return divide(self.group_cross, self.group_weight[:, None])

    @cached_property
    def information(self) -> Array:
        """The information about the coefficients, given that the group effects are estimated too."""
        matrix = self.cross - self.centers.T @ self.group_cross if len(self.group_weight) else self.cross
        return (matrix + matrix.T) / 2

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        return inverse_root(self.information, self.space)

    @property
    def root(self) -> Array:
        return self._inverse[0]

    @property
    def is_concave(self) -> bool:
        return bool((self._inverse[1] > 0).all() and (self.group_weight >= 0).all())

    def _whitened(self, gradient: Array) -> tuple[Array, Array]:
        p = self.problem.width
        return self.root.T @ (gradient[:p] - self.centers.T @ gradient[p:]), gradient[p:]

    @cached_property
    def step(self) -> Array:
        """The Newton step."""
        own, of_groups = self._whitened(self.gradient)
        slopes = self.root @ (self._inverse[1] * own)
        return np.concatenate([slopes, divide(of_groups, self.group_weight) - self.centers @ slopes])

    def miss(self, metric: Sums) -> float:
        """The squared length of the score, in the information of `metric`."""
        own, of_groups = metric._whitened(self.gradient)
        return float(own @ own + divide(of_groups**2, np.abs(metric.group_weight)).sum())


def cross_products(problem: Problem) -> Sums:
    """The unweighted cross-products of the columns, within any groups."""
    return Sums(problem, lambda block: (np.zeros(len(block)), np.ones(len(block)), None))


class Evaluation(Sums):
    """The `Sums` of the likelihood at `params`. The `kind` of information is expected, observed or absolute.

    Attributes
    ----------
    n_suspects : int
        The rows that may be separated.
    extent : ndarray or None
        If a pass is dear, a bound on each stored column's size.
    """

    def __init__(
        self,
        problem: Problem,
        params: Array,
        kind: str,
        space: Array | None = None,
        extent: Array | None = None,
        found: Any = None,
    ) -> None:
        is_dear = problem.parts.is_lazy or problem.profile.n_rows > MANY_ROWS
        measure = extent is None and not problem.n_groups and is_dear
        super().__init__(problem, likelihood_terms(problem, params, kind, measure), space, found)
        self.params = params
        self.pearson, self._n_outside, self.n_suspects, self.has_negative_weights, measured = self.more
        self.extent = measured.value if measure else extent

    @property
    def is_valid(self) -> bool:
        return not self._n_outside and super().is_valid

    @cached_property
    def deviance(self) -> float:
        return self.problem.deviance(self.params)


def likelihood_terms(problem: Problem, params: Array, kind: str, measure: bool = False) -> Terms:
    kernel, point = problem.kernel, problem.point(params)

    def terms(b: Block) -> tuple[Array, Array, Any]:
        eta, w, outside, pearson = b.linear(point), b.by_trials(b.w), 0, 0.0
        score, information = kernel.derivatives(b.y, problem.by_wall(b.y, eta, ON_WALL))
        if not kernel.is_canonical:
            outside = int((~kernel.is_inside(b.y, eta, _WALL_SLACK * problem.scale) & (w != 0)).sum())
            information = _information(problem, kind, b.y, eta, score, information)
        if kernel.has_dispersion and (kernel.is_canonical or kind == "expected"):
            pearson = float(w @ divide(score * score, information))
        counts = outside, np.count_nonzero(problem.near_edge(b.y, eta)), int(w.min() < 0)
        return w * score, w * information, (pearson, *counts, Largest(b.x.extent()) if measure else None)

    return terms


def _information(problem: Problem, kind: str, y: Array, eta: Array, score: Array, observed: Array) -> Array:
    if kind == "expected":
        return problem.kernel.information(eta)
    observed = np.abs(observed) if kind == "absolute" else observed
    if not problem.kernel.walls:
        return observed
    # On its way to a wall a row's likelihood may be straight, and a little curvature keeps the step finite.
    # More keeps it accurate once the row is there, and changes nothing while the row stays.
    there = problem.on_wall(y, eta)
    if problem.kernel.is_steep:
        observed = np.where(there, 0.0, observed)
    share = np.where(there, 1.0, 1e-7 * np.isfinite(problem.kernel.edge(y)))
    return observed + share * np.abs(score) / (problem.scale + np.abs(eta))
