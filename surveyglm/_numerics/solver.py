"""A GLM as a surface to climb: its starting points, its walls, and its separated rows."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import NoRowsError
from .._base.parts import Largest
from .conditioning import unseen_directions
from .linalg import vanishing_on
from .newton import LONGEST, MAX_ITERATIONS, TOLERANCE, Summit, Surface, climb
from .problem import Block, Choice, Problem, Profile
from .separation import Separation, find_separation
from .solution import Solution, examine
from .sums import MANY_ROWS, Evaluation, Sums, block_sums, likelihood_terms
from .walls import moved_inside, step_within_walls

# No step takes a row more than this share of the way to a wall that it may not touch.
_NEAREST = 0.99
# Large problems start from the fit to this many evenly spaced rows.
_PILOT_ROWS = 60_000


class NoStartError(Exception):
    """No coefficients were found whose means lie in the family's range."""


def solve(
    problem: Problem,
    start: Array | None = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    unseen: Array | None = None,
) -> Solution:
    """Maximise the weighted quasi-likelihood, over means within their range.

    No weight may be zero, and the columns must be of full rank but for the `unseen` directions.
    If weights are negative there may be no maximum, and
    then a root of the estimating equations is sought.
    """
    unseen = np.zeros((problem.width, 0)) if unseen is None else unseen
    with np.errstate(all="ignore"):  # a point outside the range is found by `is_valid`
        end = _climb(_begin(problem, start, unseen), unseen, max_iterations, tolerance)
        # With many rows, the sums from before the last step save a pass, at an error of about 1e-9.
        reuse = problem.kernel.is_canonical and problem.profile.n_rows > MANY_ROWS
        found = examine(problem, end.params, end.diverging, end.point if reuse else None)
    return replace(found, step=end.step[: problem.width], converged=end.converged, iterations=end.iterations)


class Proof:
    """The last pass of a fit, which can ride along with another. It shows whether `near` is the maximum."""

    # A step of this size leaves an error that should be negligible.
    TOLERANCE = 3e-4

    def __init__(self, problem: Problem, near: Solution) -> None:
        self.problem, self.near = problem, near
        self.load = partial(block_sums, likelihood_terms(problem, near.params, "expected", True), 0)

    @staticmethod
    def pays(problem: Problem) -> bool:
        is_plain = problem.kernel.is_canonical and not problem.kernel.is_linear and not problem.n_groups
        return is_plain and problem.parts.is_lazy and problem.profile.n_rows > MANY_ROWS

    def solution(self, carried: Any) -> Solution:
        """`near` with its exact information. It has not `converged` if another step would move a row."""
        sums = Evaluation(self.problem, self.near.params, "expected", found=carried)
        holds = sums.is_valid and np.abs(self.problem.point(sums.step)) @ sums.extent <= TOLERANCE
        return replace(self.near, information=sums.information, pearson=sums.pearson, converged=bool(holds))


def solve_reweighted(problem: Problem, weights: Choice, start: Array | None = None) -> Solution | None:
    """`solve` with other weights, which may be zero and so leave some columns empty. None if all are."""
    used = problem.mapped(lambda block: replace(block, w=weights(block))).where(lambda block: block.w != 0)
    if not used.parts.reduce(len):
        return None
    return solve(used, start, unseen=unseen_directions(used))


class _GLMSurface(Surface[Evaluation]):
    def __init__(self, problem: Problem, unseen: Array) -> None:
        self.problem, self.unseen, self._cleared = problem, unseen, 0

    def at(self, params: Array, near: Evaluation) -> Evaluation:
        return _steer(self.problem, params, near.space, near.extent)

    def step(self, point: Evaluation) -> Array:
        return step_within_walls(point) if self.problem.kernel.walls else point.step

    def movement(self, point: Evaluation, step: Array, last: float, tolerance: float) -> tuple[float, float]:
        return _movement(point, step, last, tolerance)

    def is_better(self, trial: Evaluation, point: Evaluation, step: Array) -> bool:
        return _is_better(trial, point, step)

    def is_settled(self, point: Evaluation) -> bool:
        return point.root.shape[1] == self.problem.width - self.unseen.shape[1]

    def escape(self, point: Evaluation, stuck: bool, budget: int, tolerance: float) -> Summit | None:
        if not stuck and point.n_suspects in (0, self._cleared):
            return None
        self._cleared, separation = point.n_suspects, find_separation(self.problem, _suspects(point, stuck))
        return None if separation is None else _climb_without(separation, point, budget, tolerance)


def _climb(sums: Evaluation, unseen: Array, budget: int, tolerance: float) -> Summit:
    return climb(_GLMSurface(sums.problem, unseen), sums, budget, tolerance)


def _suspects(sums: Evaluation, stuck: bool) -> Choice:
    """The rows that may be separated: those near their edge, or if the climb is stuck, all with one."""
    problem, point = sums.problem, sums.problem.point(sums.params)
    return lambda b: np.isinf(problem.kernel.edge(b.y)) if stuck else problem.near_edge(b.y, b.linear(point))


def _climb_without(separation: Separation, sums: Evaluation, budget: int, tolerance: float) -> Summit:
    """The limit of the fit is that of the other rows alone, with the separated ones on their edge."""
    others = sums.problem.where(lambda block: ~separation.rows(block))
    unseen = unseen_directions(others)
    end = Summit(sums.params, 0 * sums.params, unseen, True, 0)
    if others.parts.reduce(len):
        end = _climb(
            _steer(others, sums.params, _space(others, unseen), sums.extent), unseen, budget, tolerance
        )
    return replace(end, params=separation.pushed(sums.problem, end.params), point=None)


def _space(problem: Problem, unseen: Array) -> Array | None:
    return vanishing_on(unseen * problem.norms[:, None] ** 2, 1 / problem.norms) if unseen.size else None


def _movement(sums: Evaluation, step: Array, last: float, tolerance: float) -> tuple[float, float]:
    """The longest multiple of a `step` that may be taken, and the most that it moves a row.

    That is as a share of the row's size, or of its distance from a wall that it may not touch: beside one,
    a row's steps are short however far off the maximum is.
    """
    problem, kernel = sums.problem, sums.problem.kernel
    point, move = problem.point(sums.params), problem.point(step)
    if sums.extent is not None and not kernel.walls:  # a bound saves a pass, while steps shrink fast
        bound = float(np.abs(move) @ sums.extent) / problem.scale
        if tolerance < bound < 50 * tolerance and not problem.parts.is_lazy:  # the step may be negligible
            moves = problem.sum(lambda b: Largest(np.abs(b.change(move)).max()), problem.profile.stored)
            bound = moves.value / problem.scale
        if bound <= max(tolerance, min(last / 4, 2.0)):
            return np.inf if kernel.is_linear else 1.0, bound

    def largest(b: Block) -> Largest:
        eta, change = b.linear(point), b.change(move)
        shares = np.array([(np.abs(change) / (np.abs(eta) + problem.scale)).max(), 0, _NEAREST])
        for wall in kernel.walls:
            approach = (change / (wall - eta))[kernel.edge(b.y) != wall]
            shares[1:] = np.maximum(shares[1:], [np.abs(approach).max(initial=0), approach.max(initial=0)])
        return Largest(shares)

    moved, beside_wall, approach = problem.sum(largest, problem.profile.stored).value
    longest = np.inf if kernel.is_linear or not moved else LONGEST / moved
    return min(longest, _NEAREST / approach) if kernel.walls else longest, max(moved, beside_wall)


def _steer(problem: Problem, params: Array, space: Array | None, extent: Array | None = None) -> Evaluation:
    """The sums for a Newton step. Where the likelihood is not concave, each row's curvature is made so."""
    sums = Evaluation(problem, params, "observed", space, extent)
    if not problem.kernel.is_canonical and sums.is_valid and not sums.is_concave:
        return Evaluation(problem, params, "absolute", space, sums.extent)
    return sums


def _begin(problem: Problem, start: Array | None, unseen: Array) -> Evaluation:
    """The first of several starting points that is sound."""
    space, profile = _space(problem, unseen), problem.profile
    if start is not None and (sums := _steer(problem, start, space)).is_valid:
        return sums
    if (pilot := _pilot(problem)) is not None:
        # A far row that the pilot missed can make its fit absurd, and the step from it then promises too
        # much.
        sums = _steer(problem, pilot, space)
        if sums.is_valid and sums.gradient @ sums.step < profile.unit * profile.mass:
            return sums
    sized = problem.mapped(lambda block: replace(block, w=np.abs(block.w)))
    starts = [_regress(sized, 0.5, space)]
    if not problem.kernel.is_linear:
        starts.append(_regress(sized, 0.0, space))
        starts.sort(key=lambda params: np.nan_to_num(sized.deviance(params), nan=np.inf))
    for each in itertools.chain(starts, (moved_inside(problem, each) for each in starts)):
        if (sums := _steer(problem, each, space)).is_valid:
            return sums
    raise NoStartError


def _pilot(problem: Problem) -> Array | None:
    n_rows = max(_PILOT_ROWS, 200 * problem.width)
    if (
        problem.n_groups
        or problem.kernel.is_linear
        or (problem.profile.n_rows < 3 * n_rows and not problem.parts.is_lazy)
    ):
        return None
    some = problem.parts.some()
    few = problem.parts.glance(n_rows if some is None else n_rows // 2)
    if not few.value:
        return None
    profile = Profile.of(few, problem.kernel, len(few.value))
    try:
        found = solve(replace(problem, parts=few, profile=profile), max_iterations=8, tolerance=0.05)
    except NoStartError:
        return None
    if not found.converged or found.diverging.size:
        return None
    if some is not None:
        # A step on a share of the rows saves a pass, if they differ from the sample only by its noise.
        noise = 10 * problem.width * max(found.pearson / profile.n_rows, not problem.kernel.has_dispersion)
        with contextlib.suppress(NoRowsError):
            sums = Evaluation(replace(problem, parts=some), found.params, "observed", extent=np.zeros(0))
            if sums.is_valid and sums.is_concave and sums.step @ found.information @ sums.step < noise:
                return found.params + sums.step
    return found.params


def _regress(problem: Problem, share: float, space: Array | None) -> Array:
    """One weighted least-squares step from means a `share` of the way from the average to the data."""
    kernel, typical = problem.kernel, problem.profile.typical

    def terms(b: Block) -> tuple[Array, Array, None]:
        w, eta = b.by_trials(b.w), kernel.family.link(typical + share * (b.y - typical))
        information = w * kernel.information(eta)
        pull = w * kernel.score(b.y, eta) if share else 0.0
        return information * (eta if b.offset is None else eta - b.offset) + pull, information, None

    sums = Sums(problem, terms, space)
    return sums.step if sums.is_valid else np.full(problem.width + problem.n_groups, np.nan)


def _is_better(trial: Evaluation, sums: Evaluation, step: Array) -> bool:
    if not sums.is_concave:  # a saddle, which negative weights can make: go by the equations alone
        return trial.miss(sums) < sums.miss(sums)
    if sums.problem.kernel.is_canonical and not sums.has_negative_weights:
        # This likelihood is concave, so its slope and curvature show an ascent without another pass.
        turn, own = trial.gradient @ step / (sums.gradient @ step), step[: sums.problem.width]
        if turn >= 0 or (turn > -0.1 and own @ trial.cross @ own > 0.5 * (own @ sums.cross @ own)):
            return True
    rise = trial.deviance - sums.deviance
    return rise <= 1e-13 * abs(sums.deviance) or rise <= sums.problem.rounding(sums.params)
