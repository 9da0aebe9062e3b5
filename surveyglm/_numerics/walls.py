"""Responses on an edge of their range that the link reaches, as the identity does.

The maximum may lie on it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.arrays import Array, divide
from .cones import shortest_solution
from .problem import Block, Problem
from .sums import Evaluation

_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class _Limits:
    """Rows that bound a step: ``sign * (x @ slopes + effects[groups]) <= room``."""

    x: Array
    groups: Array
    sign: Array
    room: Array

    def __add__(self, other: _Limits) -> _Limits:
        return _Limits(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def excess(self, step: Array) -> Array:
        p = self.x.shape[1]
        return self.sign * (self.x @ step[:p] + (step[p:][self.groups] if len(step) > p else 0)) - self.room


def _broken(problem: Problem, params: Array, step: Array, clearance: float, slack: float) -> _Limits | None:
    """The limits that `step` passes the most.

    Without `clearance`, only a response on a wall's edge has one.
    """
    kernel, point, move = problem.kernel, problem.point(params), problem.point(step)

    def worst(b: Block) -> _Limits | None:
        eta, change, found = b.linear(point), b.change(move), None
        for wall in kernel.walls:
            sign = float(kernel.outward(wall))
            room = sign * (wall - eta) - clearance
            excess = sign * change - room
            rows = np.flatnonzero((excess > slack) & ((kernel.edge(b.y) == wall) | (clearance > 0)))
            # Copies of a row pass it equally, and one of them is enough.
            rows = rows[np.unique(-excess[rows], return_index=True)[1][: len(step) + 20]]
            if rows.size:
                groups = np.zeros(len(rows), dtype=np.intp) if b.groups is None else b.groups[rows]
                own = _Limits(problem.columns(b[rows]), groups, np.full(len(rows), sign), room[rows])
                found = own if found is None else found + own
        return found

    return problem.sum(worst)


def _nearest_within(
    problem: Problem,
    params: Array,
    step: Array,
    clearance: float,
    back: Callable[[_Limits, Array], Array | None],
) -> Array:
    """The step that `back` finds, given ever more of the limits that an earlier answer passed."""
    limits, found = None, step
    for _ in range(_ROUNDS):
        more = _broken(problem, params, found, clearance, 0.0 if limits is None else 1e-13 * problem.scale)
        if more is None:
            break
        limits, last, found = more if limits is None else limits + more, found, step
        for _ in range(3):  # later rounds take back what rounding left
            correction = back(limits, limits.excess(found))
            if correction is None:
                return found
            found = found + correction
        if np.array_equal(found, last):
            break
    return found


def moved_inside(problem: Problem, params: Array) -> Array:
    """The nearest coefficients that keep every row clear of the walls, which an offset may have crossed."""
    if not problem.kernel.walls or not np.isfinite(params).all():
        return params

    def back(limits: _Limits, excess: Array) -> Array | None:
        move = shortest_solution(-limits.sign[:, None] * limits.x / problem.norms, excess)[0]
        return None if move is None else np.append(move / problem.norms, np.zeros(problem.n_groups))

    return params + _nearest_within(problem, params, 0 * params, 1e-3 * problem.scale, back)


def step_within_walls(sums: Evaluation) -> Array:
    """The maximum of Newton's quadratic among the steps that take no response on an edge beyond it."""
    if not sums.is_concave:
        return sums.step
    root, spread = sums.root, np.sqrt(divide(1, sums.group_weight))

    def back(limits: _Limits, excess: Array) -> Array | None:
        # In these coordinates the quadratic is a sphere, so the answer is the nearest point within the walls.
        inward = -limits.sign[:, None] * (
            (limits.x - sums.centers[limits.groups] if len(spread) else limits.x) @ root
        )
        if len(spread):
            where = np.arange(len(excess)), limits.groups
            own = sparse.csr_array((-limits.sign * spread[limits.groups], where), (len(excess), len(spread)))
            inward = sparse.csr_array(sparse.hstack([sparse.csr_array(inward), own]))
        move = shortest_solution(inward, excess)[0]
        if move is None:
            return None
        slopes = root @ move[: root.shape[1]]
        return np.concatenate([slopes, spread * move[root.shape[1] :] - sums.centers @ slopes])

    return _nearest_within(sums.problem, sums.params, sums.step, 0.0, back)
