"""Any smooth weighted likelihood: its maximum, the directions in which it has none, and its replicates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.matrix import Matrix
from .._base.parts import Parts
from .._base.replicates import Replicates
from .linalg import echelon, inverse_root, vanishing_on
from .newton import LONGEST, MAX_ITERATIONS, TOLERANCE, Summit, Surface, climb
from .refit import held
from .solution import Solution

Weights = Callable[[Any], Array]
# A direction diverges once its information is this small beside that of its parameters, each of which counts
# for at least the second share of what it began with.
_LOST, _FLOOR = 1e-11, 1e-6


def own_weights(block: Any) -> Array:
    return block.w


class Likelihood:
    """A model's equations. Its `parts` are blocks with a weight ``w`` and a ``domain``.

    Attributes
    ----------
    width : int
        The number of parameters.
    stored : int
        The numbers that the work on a row takes.
    slack : float
        The share by which the value may fall in a step that all but solves the equations.
    logs : slice
        The parameters that are logs of what is reported, and of what may be 0 in a replicate.
    """

    parts: Parts[Any]
    width: int
    stored: int
    slack, logs = 1e-12, slice(0)

    def start(self) -> Array:
        raise NotImplementedError

    def other_starts(self) -> list[Array]:
        """Where else to climb from, if there may be several maxima."""
        return []

    def terms(self, block: Any, weights: Array, params: Array) -> tuple[float, Array, Array, Array]:
        """A block's log-likelihood, gradient and information, and that diagonal before any of it cancels."""
        raise NotImplementedError

    def scores(self, block: Any, params: Array) -> Matrix:
        """The rows' unweighted scores, in columns of which `gathered` makes the parameters'."""
        raise NotImplementedError

    def gathered(self, totals: Array) -> Array:
        return totals

    def reach(self, step: Array) -> float:
        """A bound on how far a `step` moves any row's predictor."""
        raise NotImplementedError

    def movement(self, params: Array, step: Array) -> float:
        """The same as a share of the predictor's size, if a far row makes it worth a pass."""
        return self.reach(step)

    def embedding_under(self, parts: Parts[Any], weights: Weights) -> Array | None:
        """Columns that span the parameters, if a replicate's weights tie some of them together."""
        return None

    def sum(self, function: Callable[[Any], Any], parts: Parts[Any] | None = None) -> Any:
        def quiet(block: Any) -> Any:
            with np.errstate(all="ignore"):  # a point outside the range shows in the results
                return function(block)

        return (parts or self.parts).sum(quiet, self.stored, max(self.width**2 // 4, 256))


@dataclass(frozen=True, eq=False)
class _Point:
    params: Array
    value: float
    gradient: Array
    information: Array
    sizes: Array
    space: Array | None

    @property
    def is_valid(self) -> bool:
        return bool(
            np.isfinite(self.value)
            and np.isfinite(self.information).all()
            and np.isfinite(self.gradient).all()
        )

    @cached_property
    def inverse(self) -> tuple[Array, Array]:
        return inverse_root(self.information, self.space)

    @property
    def is_concave(self) -> bool:
        return bool((self.inverse[1] > 0).all())


@dataclass(frozen=True, eq=False)
class _Smooth(Surface[_Point]):
    """The likelihood of the parameters ``embedding @ own``. `first` holds the sizes at the start."""

    likelihood: Likelihood
    parts: Parts[Any]
    weights: Weights
    embedding: Array | None
    unseen: Array
    first: Array

    def whole(self, params: Array) -> Array:
        return params if self.embedding is None else self.embedding @ params

    def at(self, params: Array, near: _Point | None = None) -> _Point:
        terms, weights, whole, own = self.likelihood.terms, self.weights, self.whole(params), self.embedding
        value, gradient, information, sizes = self.likelihood.sum(
            lambda b: terms(b, weights(b), whole), self.parts
        )
        if own is not None:
            gradient, information, sizes = gradient @ own, own.T @ information @ own, sizes @ own**2
        return _Point(params, value, gradient, information, sizes, self.space)

    @cached_property
    def space(self) -> Array | None:
        return vanishing_on(self.unseen * self.first[:, None], self.first**-0.5) if self.unseen.size else None

    def step(self, point: _Point) -> Array:
        """Where the likelihood curves upward, the step still climbs."""
        root = point.inverse[0]
        if root.shape[1] < len(root) - self.unseen.shape[1]:  # a stranded row pulls, but has no information
            ridge = 1e-13 * np.diag(np.abs(point.sizes) + _FLOOR * self.first)
            root = inverse_root(point.information + ridge, self.space)[0]
        return root @ (point.gradient @ root)

    def movement(self, point: _Point, step: Array, last: float, tolerance: float) -> tuple[float, float]:
        moved = self.likelihood.reach(self.whole(step))
        if moved > LONGEST or moved > max(last / 4, tolerance):
            moved = self.likelihood.movement(self.whole(point.params), self.whole(step))
        return LONGEST / moved if moved else np.inf, moved

    def is_better(self, trial: _Point, point: _Point, step: Array) -> bool:
        solves = np.linalg.norm(trial.gradient @ point.inverse[0]) < 0.7 * np.linalg.norm(
            point.gradient @ point.inverse[0]
        )
        return trial.value >= point.value - (self.likelihood.slack if solves else 1e-12) * abs(point.value)

    def is_settled(self, point: _Point) -> bool:
        return point.is_concave

    def escape(self, point: _Point, stuck: bool, budget: int, tolerance: float) -> Summit | None:
        scale = np.sqrt(np.abs(point.sizes) + _FLOOR * self.first)
        values, vectors = np.linalg.eigh(point.information / np.outer(scale, scale))
        # A level that is stranded on the wrong edge has no information either, but its score stays.
        pull = np.abs(point.gradient / scale @ vectors) / np.abs(vectors / scale[:, None]).sum(axis=0)
        lost = (np.abs(values) < _LOST) & (pull < 1e-7 * (np.abs(vectors.T) @ scale) ** 2)
        if lost.sum() <= self.unseen.shape[1]:
            return None
        rest = replace(self, unseen=echelon(vectors[:, lost], 1e-6) / scale[:, None])
        return climb(rest, replace(point, space=rest.space), budget, tolerance)


def maximize(
    likelihood: Likelihood,
    start: Array | None = None,
    max_iterations: int = MAX_ITERATIONS,
    embedding: Array | None = None,
    parts: Parts[Any] | None = None,
    weights: Weights = own_weights,
) -> tuple[Solution, float] | None:
    """The maximum, within the span of any `embedding`, and its value.

    None if `start` is outside the range.
    """
    start = likelihood.start() if start is None else start
    if embedding is not None:
        start = np.linalg.lstsq(embedding, start, rcond=None)[0]
    surface = _Smooth(
        likelihood, parts or likelihood.parts, weights, embedding, np.zeros((len(start), 0)), start
    )
    if not (point := surface.at(start)).is_valid:
        return None
    surface = replace(surface, first=np.where(np.abs(point.sizes) > 0, np.abs(point.sizes), 1.0))
    end = again = climb(surface, point, max_iterations, TOLERANCE)
    # Steps in the other directions can give rows that were lost their influence back.
    while end.converged and end.diverging.size and again.iterations:
        budget = max(max_iterations, MAX_ITERATIONS) + max_iterations - end.iterations
        again = climb(surface, surface.at(end.params), budget, TOLERANCE)
        end = replace(again, iterations=end.iterations + again.iterations)
    params, diverging, step = (surface.whole(each) for each in (end.params, end.diverging, end.step))
    space = replace(surface, unseen=end.diverging).space if embedding is None else None
    last = replace(surface, embedding=None).at(params)
    return Solution(
        params, last.information, None, 0.0, diverging, step, end.converged, end.iterations, space
    ), last.value


def _slopes(likelihood: Likelihood, asked: list[tuple[Weights, Array]], block: Any) -> tuple[Any, ...]:
    return tuple(likelihood.terms(block, weights(block), at)[1:3] for weights, at in asked)


def _keeping_zeros(found: Solution, full: Solution, logs: slice) -> Solution:
    """A log that diverges alone gets the value that the delta method turns into 0."""
    others = np.abs(np.delete(found.diverging, logs, axis=0)).sum(axis=0)
    if not (alone := others <= 1e-6 * np.abs(found.diverging).sum(axis=0)).any():
        return found
    params = found.params.copy()
    params[logs] = full.params[logs] - 1
    return replace(found, params=params, diverging=found.diverging[:, ~alone])


def refit(likelihood: Likelihood, full: Solution, batch: Replicates[Any]) -> tuple[Array, int]:
    """Each replicate's parameters, solved to convergence, or NaN; and how many were only partly estimable.

    They step together, so that a pass serves them all. One whose steps do not shrink fast is solved alone.
    """
    params = np.tile(full.params, (batch.count, 1))
    stalled = np.ones(batch.count, dtype=bool)
    n_partial = 0
    last = dict.fromkeys(range(batch.count) if full.converged and not full.diverging.size else (), np.inf)
    while last:
        group = list(last)[: max(30_000_000 // likelihood.width**2, 1)]
        asked = [(batch.one(r), params[r]) for r in group]
        sums = likelihood.sum(partial(_slopes, likelihood, asked), batch.parts)
        for r, (gradient, information) in zip(group, sums, strict=True):
            before, own = last.pop(r), full.root.T @ information @ full.root
            if (
                not np.isfinite(own).all()
                or not np.isfinite(gradient).all()
                or np.linalg.eigvalsh(own)[0] < 1e-9
            ):
                continue
            step = full.root @ np.linalg.solve(own, gradient @ full.root)
            params[r], moved = params[r] + step, likelihood.reach(step)
            stalled[r] = not moved <= 100 * TOLERANCE
            if stalled[r] and moved < 0.6 * before:
                last[r] = moved
    norms = np.sqrt(np.where(full.information.diagonal() > 0, full.information.diagonal(), 1.0))
    for r in np.flatnonzero(stalled).tolist():
        weights, start = batch.one(r), None if full.diverging.size else full.params
        embedding = likelihood.embedding_under(batch.parts, weights)
        found = maximize(likelihood, start, 2 * MAX_ITERATIONS, embedding, batch.parts, weights)
        params[r], is_partial = held(found and _keeping_zeros(found[0], full, likelihood.logs), full, norms)
        n_partial += is_partial
    return params, n_partial
