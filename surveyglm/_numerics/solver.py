"""The GLM solver: Newton steps with a line search, until no row's linear predictor moves."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from . import edges
from .linalg import vanishing_on
from .problem import Problem, Sums, evaluate
from .solution import Solution, examine

MAX_ITERATIONS = 100
# A step is negligible once it moves no row by more than this share of that row's own scale. No weight and
# no residual enters, so neither a light level nor a far row can hide. The step is still taken, and squares
# the error.
TOLERANCE = 2e-8
# Below this, a step that has stopped shrinking is rounding error.
_ROUNDING = 1e-6
# No step moves a row by more than this many times its scale, which could strand a light level on an edge.
_LONGEST = 4.0
# Nor does one take a row more than this share of the way to a wall that it may not touch.
_NEAREST = 0.99
# Large problems start from the fit to this many evenly spaced rows.
_PILOT_ROWS = 80_000


class NoStartError(Exception):
    """No coefficients were found whose means lie in the family's range."""


@dataclass(frozen=True, eq=False)
class _Summit:
    """Where a climb ended. `sums` are those of all rows, a negligible step before."""

    params: Array
    step: Array
    diverging: Array
    converged: bool
    iterations: int
    sums: Sums | None = None


def solve(
    problem: Problem,
    weights: Array,
    start: Array | None = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Maximise the weighted quasi-likelihood, over means within their range.

    The columns must be of full rank. If weights are negative there may be no maximum, and then a root of
    the estimating equations is sought.
    """
    used, unseen = weights != 0, np.zeros((problem.width, 0))
    if not used.all():
        unseen, problem, weights = edges.unseen_directions(problem, used), problem.take(used), weights[used]
    with np.errstate(all="ignore"):  # a point outside the range is found by `Sums.is_valid`
        end = _climb(weights, _begin(problem, weights, start, unseen), unseen, max_iterations, tolerance)
        known = end.sums if problem.kernel.is_canonical else None
        found = examine(problem, weights, end.params, end.diverging, known)
    return replace(found, step=end.step[: problem.width], converged=end.converged, iterations=end.iterations)


def _climb(weights: Array, sums: Sums, unseen: Array, budget: int, tolerance: float) -> _Summit:
    """Newton's method from the point of `sums`, in the directions that are not `unseen`."""
    problem, last, iterations, stuck = sums.problem, np.inf, 0, False
    cleared, step = np.zeros(len(weights), dtype=bool), 0 * sums.params
    while True:
        suspects = np.isinf(problem.edge) if stuck else edges.near_edge(problem, sums.eta)
        if (suspects & ~cleared).any():
            cleared, separation = suspects, edges.find_separation(problem, suspects)
            if separation is not None:
                end = _climb_without(separation, weights, sums, budget - iterations, tolerance)
                return replace(end, iterations=iterations + end.iterations)
        if stuck:
            return _Summit(sums.params, step, unseen, False, iterations, sums)
        step = edges.step_within_walls(sums) if problem.kernel.walls else sums.step
        longest, movement = _movement(problem, sums.eta, problem.change(step))
        negligible = movement <= tolerance or 0.9 * last < movement <= _ROUNDING
        if negligible and sums.root.shape[1] == problem.width - unseen.shape[1]:
            return _Summit(sums.params + step, step, unseen, True, iterations, sums)
        moved = None if negligible or iterations >= budget else _advance(weights, sums, step, longest)
        stuck = moved is None
        if moved is not None:
            sums, last, iterations = moved, movement, iterations + 1


def _climb_without(
    separation: edges.Separation, weights: Array, sums: Sums, budget: int, tolerance: float
) -> _Summit:
    """The limit of the fit is that of the other rows alone, with the separated ones on their edge."""
    problem, rest = sums.problem, ~separation.rows
    unseen = edges.unseen_directions(problem, rest)
    end = _Summit(sums.params, 0 * sums.params, unseen, True, 0)
    if rest.any():
        others = problem.take(rest)
        begun = _steer(others, weights[rest], sums.params, _space(others, unseen))
        end = _climb(weights[rest], begun, unseen, budget, tolerance)
    return replace(end, params=separation.pushed(problem, end.params), sums=None)


def _space(problem: Problem, unseen: Array) -> Array | None:
    return vanishing_on(unseen * problem.norms[:, None] ** 2, 1 / problem.norms) if unseen.size else None


def _movement(problem: Problem, eta: Array, change: Array) -> tuple[float, float]:
    """The longest multiple of a `change` that may be taken, and the most that it moves a row.

    That is as a share of the row's size, or of its distance from a wall that it may not touch: beside one,
    a row's steps are short however far off the maximum is.
    """
    size = np.abs(eta)
    size += problem.scale
    movement = float((np.abs(change) / size).max())
    longest = np.inf if problem.kernel.is_linear or not movement else _LONGEST / movement
    for wall in problem.kernel.walls:
        approach = (change / (wall - eta))[problem.edge != wall]
        movement = max(movement, np.abs(approach).max(initial=0))
        longest = min(longest, _NEAREST / approach.max(initial=_NEAREST))
    return longest, movement


def _steer(problem: Problem, weights: Array, params: Array, space: Array | None) -> Sums:
    """The sums for a Newton step. Where the likelihood is not concave, each row's curvature is made so."""
    sums = evaluate(problem, weights, params, "observed", space)
    if not problem.kernel.is_canonical and sums.is_valid and not sums.is_concave:
        return evaluate(problem, weights, params, "absolute", space)
    return sums


def _begin(problem: Problem, weights: Array, start: Array | None, unseen: Array) -> Sums:
    """The first of several starting points that is sound."""
    space, sizes = _space(problem, unseen), np.abs(weights)
    typical = float(sizes @ problem.endog / sizes.sum())
    if start is not None and (sums := _steer(problem, weights, start, space)).is_valid:
        return sums
    # A far row that the pilot missed can make its fit absurd, and then the step from it promises too much.
    pilot = _pilot(problem, weights)
    if pilot is not None:
        sums = _steer(problem, weights, pilot, space)
        if sums.is_valid and sums.gradient @ sums.step < problem.unit * sizes.sum():
            return sums
    starts = [_regress(problem, sizes, typical, 0.5, space)]
    if not problem.kernel.is_linear:
        starts.append(_regress(problem, sizes, typical, 0.0, space))
        starts.sort(key=lambda params: np.nan_to_num(problem.deviance(params, sizes), nan=np.inf))
    for params in itertools.chain(starts, (edges.moved_inside(problem, each) for each in starts)):
        if (sums := _steer(problem, weights, params, space)).is_valid:
            return sums
    raise NoStartError


def _pilot(problem: Problem, weights: Array) -> Array | None:
    stride, kernel = len(weights) // max(_PILOT_ROWS, 200 * problem.width), problem.kernel
    if stride < 3 or problem.groups is not None or not kernel.is_canonical or kernel.is_linear:
        return None
    rows = slice(0, None, stride)
    try:
        found = solve(problem.take(rows), weights[rows], max_iterations=8, tolerance=0.05)
    except NoStartError:
        return None
    return found.params if found.converged and not found.diverging.size else None


def _regress(problem: Problem, weights: Array, typical: float, share: float, space: Array | None) -> Array:
    """One weighted least-squares step from means that lie a `share` of the way from `typical` to the data."""
    kernel = problem.kernel
    sums = Sums(problem, np.zeros(problem.width + problem.n_groups), space)
    for rows in problem.blocks():
        y, w = problem.endog[rows], problem.weighted(weights[rows], rows)
        eta = kernel.family.link(typical + share * (y - typical))
        information = w * kernel.information(eta)
        known = 0.0 if problem.offset is None else problem.offset[rows]
        pull = w * kernel.score(y, eta) if share else 0.0
        sums.add(rows, information * (eta - known) + pull, information)
    return sums.step if sums.is_valid else np.full(len(sums.params), np.nan)


def _advance(weights: Array, sums: Sums, step: Array, longest: float) -> Sums | None:
    """The sums at a better point, up to `longest` times `step` away. None if there is none."""
    problem = sums.problem
    length, slope = min(1.0, longest), sums.gradient @ step

    def at(length: float) -> Sums:
        return _steer(problem, weights, sums.params + length * step, sums.space)

    for _ in range(60):
        trial = at(length)
        if trial.is_valid and _is_better(trial, sums, step, weights):
            break
        length /= 2
    else:
        return None
    # Where a far row's exponential rules, Newton's steps stay at 1 however far there is to go.
    while sums.is_concave and 1 <= length <= longest / 2 and trial.gradient @ step > 0.2 * slope / length**2:
        further = at(2 * length)
        if not (
            further.is_valid and further.gradient @ step > 0 and _is_better(further, trial, step, weights)
        ):
            break
        trial, length = further, 2 * length
    return trial


def _is_better(trial: Sums, sums: Sums, step: Array, weights: Array) -> bool:
    if not sums.is_concave:  # a saddle, which negative weights can make: go by the equations alone
        return trial.miss(sums) < sums.miss(sums)
    if sums.problem.kernel.is_canonical and weights.min() > 0:
        # This likelihood is concave, so its slope and curvature show an ascent without another pass.
        turn, own = trial.gradient @ step / (sums.gradient @ step), step[: sums.problem.width]
        if turn >= 0 or (turn > -0.1 and own @ trial.cross @ own > 0.5 * (own @ sums.cross @ own)):
            return True
    before, after = (each.deviance(weights) for each in (sums, trial))
    return after <= before + 1e-13 * abs(before) or after <= before + sums.problem.rounding(sums.eta, weights)
