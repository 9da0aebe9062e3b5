"""Responses on the edge of their range, such as a level without events.

Under a link such as the logit the edge is infinitely far: the rows are *separated*, and some coefficients
have no finite estimate. Under one such as the identity it is a *wall*: the maximum is finite, and lies on it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.arrays import Array, divide, group_sums
from .cones import shortest_solution
from .linalg import null_space
from .problem import Problem, Sums

# A row may be separated if its mean is within this share of the typical response from its edge, or if its
# linear predictor is beyond this, which a heavy-tailed link reaches much sooner.
_NEAR_EDGE, _FAR_OUT = 1e-5, 30.0
# Groups with no row off the edge each add a dimension to the search for separation.
_MAX_LOOSE_GROUPS = 500


@dataclass(frozen=True, eq=False)
class Separation:
    """Along `direction` these `rows` are fitted ever better, and no other row moves."""

    rows: Array
    direction: Array

    def pushed(self, problem: Problem, params: Array) -> Array:
        """`params`, moved so far that the rows add nothing to any sum."""
        kernel, sign = problem.kernel, problem.kernel.outward(problem.edge[self.rows])
        with np.errstate(all="ignore"):
            far = max(50.0, 3 * np.abs(kernel.family.link(np.array([1e-7 * problem.unit])))[0])
        gap = far - sign * problem.linear(params)[self.rows]
        speed = sign * problem.change(self.direction)[self.rows]
        return params + max((gap / speed).max(), 0) * self.direction


def near_edge(problem: Problem, eta: Array) -> Array:
    """The rows that are fitted all but perfectly, at an edge that is infinitely far."""
    kernel, span = problem.kernel, np.array([eta.min(), eta.max()])

    def is_near(eta: Array, edge: Array, response: Array) -> Array:
        far_out = kernel.is_binomial & (np.sign(edge) * eta > _FAR_OUT)
        return np.isinf(edge) & (far_out | (np.abs(response - kernel.mean(eta)) < _NEAR_EDGE * problem.unit))

    if kernel.is_linear or not is_near(span[:, None], np.array(kernel.ends), np.array([0, kernel.top])).any():
        return np.zeros(len(eta), dtype=bool)
    return is_near(eta, problem.edge, np.maximum(problem.endog, 0))


def group_centers(problem: Problem, rows: Array) -> tuple[Array, Array]:
    """Each group's mean of the columns over `rows`, and its number of those."""
    assert problem.groups is not None
    counts = np.bincount(problem.groups, rows, minlength=problem.n_groups)
    totals = group_sums(problem.exog, problem.groups, problem.n_groups, rows.astype(float))
    return divide(totals, counts[:, None]), counts


def unseen_directions(problem: Problem, rows: Array) -> Array:
    """The directions of the coefficients that move none of `rows`, given that group effects follow."""
    exog = problem.exog
    if problem.groups is not None:
        exog = exog - group_centers(problem, rows)[0][problem.groups]
    return null_space(exog, problem.norms, rows)


def find_separation(problem: Problem, suspects: Array) -> Separation | None:
    """The separation of as many `suspects` as can be, if any can. It is proved, not read off the fit."""
    sign, free = problem.kernel.outward(problem.edge), ~suspects
    if (whole := _one_sided_groups(problem, sign)) is not None:
        return whole
    while (basis := _moving_only(problem, free)).shape[1]:
        rows = np.flatnonzero(~free)
        moves, scale = (_effects(problem, rows, basis, each) for each in (np.asarray, np.abs))
        moved = (np.abs(moves) > 1e-9 * scale).any(axis=1)
        if not moved.any():
            break
        rows, moves = rows[moved], moves[moved] * sign[rows[moved], None]
        found, contradicting = shortest_solution(moves, np.linalg.norm(moves, axis=1))
        if found is not None:
            separated = np.bincount(rows, minlength=len(free)) > 0
            return Separation(separated, basis @ found) if (moves @ found > 0).all() else None
        free[rows[contradicting]] = True
    return None


def _one_sided_groups(problem: Problem, sign: Array) -> Separation | None:
    """Groups that their own intercepts separate, as can happen in a replicate."""
    if problem.groups is None:
        return None
    sizes = np.bincount(problem.groups, minlength=problem.n_groups)
    side = np.trunc(divide(np.bincount(problem.groups, sign * np.isinf(problem.edge), len(sizes)), sizes))
    if not side.any():
        return None
    return Separation(side[problem.groups] != 0, np.append(np.zeros(problem.width), side))


def _moving_only(problem: Problem, free: Array) -> Array:
    """The directions of all parameters that leave the `free` rows where they are."""
    slopes = unseen_directions(problem, free)
    if problem.groups is None:
        return slopes
    centers, counts = group_centers(problem, free)
    loose = np.intersect1d(np.flatnonzero(counts == 0), problem.groups)
    if not slopes.size or len(loose) > _MAX_LOOSE_GROUPS:
        return slopes[:, :0]
    own = np.zeros((problem.width + problem.n_groups, len(loose)))
    own[problem.width + loose, np.arange(len(loose))] = 1 / np.sqrt(len(free))
    return np.hstack([np.vstack([slopes, -centers @ slopes]), own])


def _effects(problem: Problem, rows: Array, basis: Array, through: Callable[[Array], Array]) -> Array:
    effects = through(problem.exog[rows]) @ through(basis[: problem.width])
    return (
        effects if problem.groups is None else effects + through(basis[problem.width + problem.groups[rows]])
    )


def moved_inside(problem: Problem, params: Array) -> Array:
    """The nearest coefficients that keep every row clear of the walls, which an offset may have crossed."""
    walls, eta = problem.kernel.walls, problem.linear(params)
    if not walls or not np.isfinite(eta).all():
        return params
    inward = -problem.kernel.outward(np.repeat(walls, len(eta)))
    rows = np.tile(problem.exog / problem.norms, (len(walls), 1)) * inward[:, None]
    gaps = inward * (np.repeat(walls, len(eta)) - np.tile(eta, len(walls)))
    move = shortest_solution(rows, gaps + 1e-3 * problem.scale)[0]
    return params if move is None else params + np.append(move / problem.norms, np.zeros(problem.n_groups))


def step_within_walls(sums: Sums) -> Array:
    """The maximum of Newton's quadratic among the steps that take no response on an edge beyond it."""
    problem, step = sums.problem, sums.step
    rows = np.flatnonzero(np.isfinite(problem.edge))
    sign = problem.kernel.outward(problem.edge[rows])

    def excess(step: Array) -> Array:
        return sign * (sums.eta + problem.change(step) - problem.edge)[rows]

    if not (excess(step) > 0).any() or not sums.is_concave:
        return step
    # In these coordinates the quadratic is a sphere, so the answer is the nearest point within the walls.
    x, root, spread = problem.exog[rows], sums.root, np.sqrt(divide(1, sums.group_weight))
    if problem.groups is None:
        inward = -sign[:, None] * (x @ root)
    else:
        groups = problem.groups[rows]
        own = sparse.csr_array((spread[groups], (np.arange(len(rows)), groups)), (len(rows), len(spread)))
        slopes = sparse.csr_array((x - sums.centers[groups]) @ root)
        inward = sparse.csr_array(sparse.diags(-sign) @ sparse.hstack([slopes, own]))
    for _ in range(3):  # later rounds take back what rounding left
        back = shortest_solution(inward, excess(step))[0]
        if back is None:
            break
        slopes = root @ back[: root.shape[1]]
        step = step + np.concatenate([slopes, spread * back[root.shape[1] :] - sums.centers @ slopes])
        if excess(step).max() < 1e-15 * problem.scale:
            break
    return step
