"""Responses on an edge of their range that is infinitely far, as it is under the logit.

Rows that can be fitted ever better are *separated*, and some coefficients then have no finite estimate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.arrays import Array, divide
from .._base.parts import Largest
from .conditioning import unseen_directions
from .cones import distinct_rows, shortest_solution
from .linalg import complement
from .problem import Block, Choice, Problem
from .sums import cross_products

# Groups with no row off the edge each add a dimension to the search.
_MAX_LOOSE_GROUPS = 500
# A block of rows that are not in memory may show this many distinct ways to diverge.
_MAX_WAYS = 5000


@dataclass(frozen=True, eq=False)
class Separation:
    """Along `direction` these `rows` are fitted ever better, and no other row moves."""

    rows: Choice
    direction: Array

    def pushed(self, problem: Problem, params: Array) -> Array:
        """`params`, moved so far that the rows add nothing to any sum."""
        kernel = problem.kernel
        point = problem.point(params)
        heading = problem.point(self.direction)
        far = max(50.0, 3 * np.abs(kernel.family.link(np.array([1e-7 * problem.profile.unit])))[0])

        def needed(b: Block) -> Largest:
            sign = kernel.outward(kernel.edge(b.y))
            lengths = (far - sign * b.linear(point)) / (sign * b.change(heading))
            return Largest(lengths[self.rows(b)].max(initial=0))

        return params + problem.sum(needed, problem.width).value * self.direction


def drifts(problem: Problem, basis: Array, tolerance: float) -> Callable[[Block], Array]:
    """What gives each row's move towards its edge along each column of `basis`, as a row of length 1 or 0."""
    points = np.vstack([problem.stored(basis[: problem.width]), basis[problem.width :]])
    own = np.abs(basis[: problem.width])
    terms = np.vstack(
        [own if problem.coding is None else abs(problem.coding) @ own, np.abs(basis[problem.width :])]
    )

    def drift(b: Block) -> Array:
        moves, sizes = b.change(points), replace(b, x=abs(b.x)).change(terms)
        moves *= (np.abs(moves) > tolerance * sizes) * problem.kernel.outward(problem.kernel.edge(b.y))[
            :, None
        ]
        return divide(moves, np.linalg.norm(moves, axis=1, keepdims=True))

    return drift


def ways_to_diverge(problem: Problem, drift: Callable[[Block], Array], width: int) -> Array | None:
    """The distinct rows that `drift` gives. None if, not being in memory, they are too many to gather."""
    is_lazy = problem.parts.is_lazy

    def ways(block: Block) -> tuple[list[Array], int]:
        found = drift(block)
        found = distinct_rows(found[found.any(axis=1)])
        return ([], 1) if is_lazy and len(found) > _MAX_WAYS else ([found], 0)

    found, too_many = problem.sum(ways, width) or ([np.zeros((0, width))], 0)
    return None if too_many else distinct_rows(np.vstack(found))


def find_separation(problem: Problem, suspects: Choice) -> Separation | None:
    """The separation of as many `suspects` as can be, if any can. It is proved, not read off the fit."""
    if problem.n_groups and (whole := _one_sided_groups(problem)) is not None:
        return whole
    basis = _moving_only(problem, problem.where(lambda block: ~suspects(block)))
    if not basis.size:
        return None
    drift, open_ways = drifts(problem, basis, 1e-9), np.eye(basis.shape[1])
    ways = ways_to_diverge(problem.where(suspects), drift, basis.shape[1])

    def moves(heading: Array, least: float, block: Block) -> Array:
        return suspects(block) & (drift(block) @ heading > least / 2)

    while ways is not None and (moved := np.linalg.norm(ways, axis=1) > 1e-9).any():
        ways = ways[moved]
        found, contradicting = shortest_solution(ways, np.linalg.norm(ways, axis=1))
        if found is not None and (ways @ found > 0).all():
            heading, least = open_ways @ found, (ways @ found).min()
            return Separation(partial(moves, heading, least), basis @ heading)
        if found is not None:
            return None
        free = complement(ways[contradicting].T)  # those rows hold each other back
        ways, open_ways = ways @ free, open_ways @ free
    return None


def _one_sided_groups(problem: Problem) -> Separation | None:
    """Groups that their own intercepts separate, as can happen in a replicate."""

    def tally(b: Block) -> Array:
        assert b.groups is not None
        edge = problem.kernel.edge(b.y)
        sides = np.where(np.isinf(edge), np.sign(edge), 0)
        return np.array([np.bincount(b.groups, each, problem.n_groups) for each in (sides, None)])

    side = np.trunc(divide(*problem.sum(tally)))
    if not side.any():
        return None
    return Separation(lambda b: side[b.groups] != 0, np.append(np.zeros(problem.width), side))


def _moving_only(problem: Problem, free: Problem) -> Array:
    """The directions of all parameters that leave the rows of `free` where they are."""
    slopes = unseen_directions(free)
    if not problem.n_groups or not slopes.size:
        return slopes
    centers = np.zeros((problem.n_groups, problem.width))
    loose = cross_products(problem).group_weight > 0
    if free.parts.reduce(len):
        sums = cross_products(free)
        centers, loose = sums.centers, loose & (sums.group_weight == 0)
    if loose.sum() > _MAX_LOOSE_GROUPS:
        return slopes[:, :0]
    own = np.zeros((problem.width + problem.n_groups, loose.sum()))
    own[problem.width + np.flatnonzero(loose), np.arange(loose.sum())] = 1 / np.sqrt(problem.profile.n_rows)
    return np.hstack([np.vstack([slopes, -centers @ slopes]), own])
