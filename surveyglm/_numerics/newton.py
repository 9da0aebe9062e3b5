"""The one Newton driver: steps with a line search, until nothing moves. A `Surface` supplies the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from .._base.arrays import Array

MAX_ITERATIONS = 100
# A step is negligible once it moves no row by more than this share of that row's own scale. No weight and
# no residual enters, so neither a light level nor a far row can hide. The step is still taken, and squares
# the error.
TOLERANCE = 2e-8
# Below this, a step that has stopped shrinking is rounding error.
_ROUNDING = 1e-6
# No step moves a row by more than this many times its scale, which could strand a light level on an edge.
LONGEST = 4.0


class Point(Protocol):
    """What is known of a likelihood at `params`."""

    @property
    def params(self) -> Array: ...

    @property
    def gradient(self) -> Array: ...

    @property
    def is_valid(self) -> bool: ...

    @property
    def is_concave(self) -> bool: ...


P = TypeVar("P", bound=Point)


@dataclass(frozen=True, eq=False)
class Summit:
    """Where a climb ended. `point` is that of all rows, a negligible step before."""

    params: Array
    step: Array
    diverging: Array
    converged: bool
    iterations: int
    point: Any = None


class Surface(Generic[P]):
    """A likelihood to climb, in the directions that are not `unseen`."""

    unseen: Array

    def at(self, params: Array, near: P) -> P:
        raise NotImplementedError

    def step(self, point: P) -> Array:
        raise NotImplementedError

    def movement(self, point: P, step: Array, last: float, tolerance: float) -> tuple[float, float]:
        """The longest multiple of a `step` that may be taken, and the most that it moves a row."""
        raise NotImplementedError

    def is_better(self, trial: P, point: P, step: Array) -> bool:
        raise NotImplementedError

    def is_settled(self, point: P) -> bool:
        """Whether a negligible step from here shows a maximum."""
        raise NotImplementedError

    def escape(self, point: P, stuck: bool, budget: int, tolerance: float) -> Summit | None:
        """If the maximum is infinitely far, the end of the climb in the other directions."""
        raise NotImplementedError


def climb(surface: Surface[P], point: P, budget: int, tolerance: float) -> Summit:
    last, iterations, stuck, step = np.inf, 0, False, 0 * point.params
    while True:
        if (end := surface.escape(point, stuck, budget - iterations, tolerance)) is not None:
            return replace(end, iterations=iterations + end.iterations)
        if stuck:
            return Summit(point.params, step, surface.unseen, False, iterations, point)
        step = surface.step(point)
        longest, movement = surface.movement(point, step, last, tolerance)
        negligible = movement <= tolerance or 0.9 * last < movement <= _ROUNDING
        if negligible and surface.is_settled(point):
            return Summit(point.params + step, step, surface.unseen, True, iterations, point)
        moved = None if negligible or iterations >= budget else _advance(surface, point, step, longest)
        stuck = moved is None
        if moved is not None:
            point, last, iterations = moved, movement, iterations + 1


def _advance(surface: Surface[P], point: P, step: Array, longest: float) -> P | None:
    """A better point, up to `longest` times `step` away. None if there is none."""
    length, slope = min(1.0, longest), point.gradient @ step
    for _ in range(60):
        trial = surface.at(point.params + length * step, point)
        if trial.is_valid and surface.is_better(trial, point, step):
            break
        length /= 2
    else:
        return None
    # Where a far row's exponential rules, Newton's steps stay at 1 however far there is to go.
    while point.is_concave and 1 <= length <= longest / 2 and trial.gradient @ step > 0.2 * slope / length**2:
        further = surface.at(point.params + 2 * length * step, point)
        if not (further.is_valid and further.gradient @ step > 0 and surface.is_better(further, trial, step)):
            break
        trial, length = further, 2 * length
    return trial
