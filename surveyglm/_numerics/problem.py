"""A weighted GLM's arrays, and the sums over rows from which it is solved."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, blocks, divide, group_sums, weighted_gram
from .families import Kernel, kernel_of
from .linalg import column_norms, conditioning_basis, inverse_root

_ALL = slice(None)
# Shares of the scale: a row this near its wall is on it, and rounding may leave it this far beyond.
_ON_WALL, _WALL_SLACK = 1e-8, 1e-10


@dataclass(frozen=True, eq=False)
class Problem:
    """The data of a GLM, without its weights.

    Parameter vectors hold the coefficients, then one effect for each absorbed group.

    Attributes
    ----------
    trials : ndarray or None
        What divides each row's variance, as the number of trials does for a proportion.
    groups : ndarray or None
        Each row's group, if groups have intercepts of their own.
    """

    exog: Array
    endog: Array
    family: Any
    offset: Array | None = None
    trials: Array | None = None
    groups: Array | None = None
    n_groups: int = 0

    @cached_property
    def kernel(self) -> Kernel:
        return kernel_of(self.family)

    @property
    def width(self) -> int:
        return self.exog.shape[1]

    @cached_property
    def norms(self) -> Array:
        return column_norms(self.exog)

    @cached_property
    def unit(self) -> float:
        """The size of a typical response."""
        return 1.0 if self.kernel.is_binomial else float(np.abs(self.endog).mean()) or 1.0

    @cached_property
    def scale(self) -> float:
        """A large change in the linear predictor."""
        return self.kernel.curve.scale(self.unit)

    @cached_property
    def edge(self) -> Array:
        """`Kernel.edge` of each row."""
        return self.kernel.edge(self.endog)

    def on_wall(self, eta: Array, rows: slice = _ALL) -> Array:
        return np.abs(eta - self.edge[rows]) <= _ON_WALL * self.scale

    def by_wall(self, eta: Array, gap: float, rows: slice = _ALL) -> Array:
        """`eta`, with the rows that are on their wall put exactly this share of the scale inside it."""
        if not self.kernel.walls:
            return eta
        edge = self.edge[rows]
        return np.where(self.on_wall(eta, rows), edge - self.kernel.outward(edge) * gap * self.scale, eta)

    def blocks(self) -> Any:
        # A block must outweigh the sums by group that it adds to.
        return blocks(len(self.endog), self.width, max(1024, 4 * self.n_groups))

    def take(self, rows: slice | Array) -> Problem:
        parts = {name: getattr(self, name) for name in ("exog", "endog", "offset", "trials", "groups")}
        taken: dict[str, Any] = {k: np.asfortranarray(v[rows]) for k, v in parts.items() if v is not None}
        return replace(self, **taken)

    def change(self, step: Array, rows: slice = _ALL) -> Array:
        """What a step in the parameters adds to the linear predictor."""
        eta = self.exog[rows] @ step[: self.width]
        if self.groups is not None:
            eta += step[self.width :][self.groups[rows]]
        return eta

    def linear(self, params: Array, rows: slice = _ALL) -> Array:
        eta = self.change(params, rows)
        return eta if self.offset is None else eta + self.offset[rows]

    def fitted(self, params: Array) -> Array:
        return self.kernel.mean(self.linear(params))

    def weighted(self, weights: Array, rows: slice) -> Array:
        return weights if self.trials is None else weights * self.trials[rows]

    def deviance(self, params: Array, weights: Array) -> float:
        total = 0.0
        with np.errstate(all="ignore"):
            for rows in blocks(len(self.endog), 8):
                eta = self.linear(params, rows)
                if self.kernel.is_steep:  # the last rounding error would count
                    eta = self.by_wall(eta, 0.0, rows)
                deviances = self.kernel.deviances(self.endog[rows], eta)
                total += float(self.weighted(weights[rows], rows) @ deviances)
        return total

    def rounding(self, eta: Array, weights: Array) -> float:
        """How far rounding in the linear predictor `eta` can move the deviance."""
        score = self.weighted(self.kernel.score(self.endog, self.by_wall(eta, _ON_WALL)), _ALL)
        return 1e-14 * float(np.abs(weights * score) @ (np.abs(eta) + self.scale))

    def score_parts(self, params: Array, centers: Array | None, rows: slice) -> tuple[Array, Array]:
        """The columns, with any group effects partialled out, and what multiplies them in each row's
        score."""
        eta, x = self.linear(params, rows), self.exog[rows]
        if self.groups is not None and centers is not None:
            x = x - centers[self.groups[rows]]
        with np.errstate(all="ignore"):
            score = self.weighted(self.kernel.score(self.endog[rows], eta), rows)
        # The wall takes up the score of a row that is on it.
        return x, np.where(self.on_wall(eta, rows), 0.0, score) if self.kernel.walls else score

    def scores(self, params: Array, centers: Array | None, rows: slice) -> Array:
        """Each row's unweighted score for the coefficients."""
        x, factor = self.score_parts(params, centers, rows)
        return x * factor[:, None]


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A problem in working coordinates: the user's coefficients are ``basis`` times its own.

    `group_means` are the means that were taken out of the user's columns.
    """

    problem: Problem
    basis: Array
    group_means: Array | None


def condition(problem: Problem) -> Conditioned:
    """Check the rank, and orthogonalise the columns if their cross-products would lose digits."""
    exog, means, norms = problem.exog, None, None
    if problem.groups is not None:
        norms, exog = column_norms(exog), np.empty(exog.shape, order="F")
        counts = np.bincount(problem.groups, minlength=problem.n_groups)
        means = np.array([np.bincount(problem.groups, column) / counts for column in problem.exog.T]).T
        for j, column in enumerate(problem.exog.T):
            np.subtract(column, means[:, j].take(problem.groups), out=exog[:, j])
    basis = conditioning_basis(exog, norms)
    if basis is None:
        return Conditioned(replace(problem, exog=exog), np.eye(problem.width), means)
    return Conditioned(replace(problem, exog=(basis.T @ exog.T).T), basis, means)


class Sums:
    """The score and information at one point, added up over blocks of rows.

    Steps keep to the span of the columns of `space`, if it is given.
    """

    def __init__(self, problem: Problem, params: Array, space: Array | None) -> None:
        self.problem, self.params, self.space = problem, params, space
        p, g = problem.width, problem.n_groups
        self.gradient, self.cross = np.zeros(p + g), np.zeros((p, p))
        self.group_weight, self.group_cross = np.zeros(g), np.zeros((g, p))
        self.eta = np.empty(len(problem.endog))
        self.pearson = 0.0
        self.is_inside = True
        self._deviance: float | None = None

    def add(self, rows: slice, score: Array, information: Array) -> None:
        problem = self.problem
        x = problem.exog[rows]
        self.gradient[: problem.width] += score @ x
        self.cross += weighted_gram(x, information)
        if problem.groups is not None:
            groups, g = problem.groups[rows], problem.n_groups
            self.gradient[problem.width :] += np.bincount(groups, score, minlength=g)
            self.group_weight += np.bincount(groups, information, minlength=g)
            self.group_cross += group_sums(x, groups, g, information)

    @property
    def is_valid(self) -> bool:
        return bool(self.is_inside and np.isfinite(self.gradient).all() and np.isfinite(self.cross).all())

    def deviance(self, weights: Array) -> float:
        if self._deviance is None:
            self._deviance = self.problem.deviance(self.params, weights)
        return self._deviance

    @cached_property
    def centers(self) -> Array:
        """Each group's mean of the columns, weighted by information."""
        return divide(self.group_cross, self.group_weight[:, None])

    @cached_property
    def information(self) -> Array:
        """The information about the coefficients, given that the group effects are estimated too."""
        matrix = self.cross - self.centers.T @ self.group_cross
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


def evaluate(problem: Problem, weights: Array, params: Array, kind: str, space: Array | None = None) -> Sums:
    """One pass over the rows. The `kind` of information is "expected", "observed" or "absolute"."""
    sums, kernel = Sums(problem, params, space), problem.kernel
    with np.errstate(all="ignore"):  # a step that leaves the range is found by `is_valid`
        for rows in problem.blocks():
            y, w = problem.endog[rows], problem.weighted(weights[rows], rows)
            sums.eta[rows] = eta = problem.linear(params, rows)
            score, information = kernel.derivatives(
                y, problem.by_wall(eta, _ON_WALL, rows) if kernel.is_steep else eta
            )
            if not kernel.is_canonical:
                sums.is_inside &= bool(kernel.is_inside(y, eta, _WALL_SLACK * problem.scale).all())
                information = _information(problem, kind, rows, eta, score, information)
            if kernel.has_dispersion and (kernel.is_canonical or kind == "expected"):
                sums.pearson += float(w @ divide(score * score, information))
            score *= w
            sums.add(rows, score, w * information)
    return sums


def _information(
    problem: Problem, kind: str, rows: slice, eta: Array, score: Array, observed: Array
) -> Array:
    if kind == "expected":
        return problem.kernel.information(eta)
    observed = np.abs(observed) if kind == "absolute" else observed
    if not problem.kernel.walls:
        return observed
    # On its way to a wall a row's likelihood may be straight, and a little curvature keeps the step finite.
    # More keeps it accurate once the row is there, and changes nothing while the row stays.
    there = problem.on_wall(eta, rows)
    if problem.kernel.is_steep:
        observed = np.where(there, 0.0, observed)
    share = np.where(there, 1.0, 1e-7 * np.isfinite(problem.edge[rows]))
    return observed + share * np.abs(score) / (problem.scale + np.abs(eta))
