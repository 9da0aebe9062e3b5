"""Solving a GLM under many sets of replicate weights at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.arrays import Array, divide
from .._base.replicates import Replicates
from .linalg import beyond, inverse_root
from .problem import Block, Choice, Problem
from .solution import Solution
from .solver import NoStartError, solve_reweighted

# The error left in a replicate, as a share of the replicates' typical deviation.
_TOLERANCE = 1e-8
_MAX_PASSES = 15
# With more columns, the products of all pairs no longer pay.
_MAX_WIDTH = 60
# The numbers that the informations of the replicates which step together may take.
_MAX_INFORMATION = 30_000_000


def refit(problem: Problem, full: Solution, replicates: Replicates[Block]) -> tuple[Array, int]:
    """Each replicate's coefficients, solved to convergence, or NaN; and how many were only partly estimable.

    All start from the full fit and step together, each with its own information at that fit, so a
    pass is a few matrix products. One that stalls is handed to the ordinary solver.
    """
    params = np.tile(full.coefficients, (replicates.count, 1))
    stalled, partial = np.ones(replicates.count, dtype=bool), 0
    problem = replace(problem, parts=replicates.parts)
    regular = full.converged and full.root.size and not (full.n_on_wall or full.is_saddle)
    if (
        regular
        and not problem.n_groups
        and replicates.count * len(problem.profile.squares) ** 2 <= _MAX_INFORMATION
    ):
        with np.errstate(all="ignore"):  # a replicate that overflows has stalled
            stalled = _step_together(problem, full, replicates, params)
    for r in np.flatnonzero(stalled).tolist():
        params[r], is_partial = _solve_alone(problem, full, replicates.one(r))
        partial += is_partial
    return params, partial


def _solve_alone(problem: Problem, full: Solution, weights: Choice) -> tuple[Array | float, bool]:
    try:
        found = solve_reweighted(problem, weights, full.params)
    except NoStartError:
        found = None
    return held(found, full, problem.norms)


def held(found: Solution | None, full: Solution, norms: Array) -> tuple[Array | float, bool]:
    """A replicate's coefficients, and whether some directions were held at the full fit.

    A level that is empty or separated in a replicate says nothing of its own coefficient, but the others
    stand. Holding it in the full sample's metric makes the result the same however the model is coded.
    """
    if found is None or not found.converged or found.diverging.shape[1] == len(norms):
        return np.nan, False
    change, lost = found.coefficients - full.coefficients, found.diverging
    if full.diverging.size:  # these directions have no length in the full sample's metric, so they go first
        metric = np.diag(norms**2)
        change = _less(change, full.diverging, metric)
        lost = beyond(*(each * norms[:, None] for each in (full.diverging, lost))) / norms[:, None]
    return full.coefficients + _less(change, lost, full.information), bool(lost.size)


def _less(vector: Array, directions: Array, metric: Array) -> Array:
    """`vector`, less its projection on `directions`."""
    root, signs = inverse_root(metric, directions)
    return vector - (root * signs) @ (root.T @ metric @ vector)


def _n_lost(values: Array) -> Array:
    """How many eigenvalues of a replicate's information, in the full sample's metric, are no information."""
    return (values <= 1e-9 * np.abs(values).max(axis=-1, initial=0, keepdims=True)).sum(axis=-1)


def _step_together(problem: Problem, full: Solution, replicates: Replicates[Block], params: Array) -> Array:
    """Update `params` in place, and return which replicates stalled."""
    gradient, information = _at_full_fit(problem, full, replicates)
    information = full.root.T @ information @ full.root
    stalled = _n_lost(np.linalg.eigvalsh(information)) > 0
    active = np.flatnonzero(~stalled)
    if not active.size:
        return stalled
    inverse, gradient = np.linalg.inv(information[active]), gradient[active]
    last, enough = np.zeros(len(active)), None
    for _ in range(_MAX_PASSES):
        step = np.einsum("rij,rj->ri", inverse, gradient @ full.root)
        params[active] += step @ full.root.T
        size = np.linalg.norm(step, axis=1)
        if enough is None:
            rounding = 1e-14 * np.sqrt(abs(full.coefficients @ full.information @ full.coefficients))
            enough = _TOLERANCE * np.sqrt(np.mean(size**2)) + rounding
        rate = divide(size, last, fill=0.5)
        done = (size <= enough) | ((rate < 0.5) & (size * rate <= enough * (1 - rate)))
        going = ~done & (rate < 0.6)
        stalled[active[~done & ~going]] = True
        active, inverse, last = active[going], inverse[going], size[going]
        if not active.size:
            break
        gradient = _gradients(problem, replicates, active, params[active])
    stalled[active] = True
    return stalled


def _at_full_fit(problem: Problem, full: Solution, replicates: Replicates[Block]) -> tuple[Array, Array]:
    """Every replicate's score and information at the full-sample estimate."""
    point, p = problem.point(full.params), len(problem.profile.squares)
    upper, by_pairs = np.triu_indices(p), p <= _MAX_WIDTH

    def sums(b: Block, weights: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            score, information = map(b.by_trials, problem.kernel.derivatives(b.y, b.linear(point)))
        if not by_pairs:
            return b.x.totals(weights * score), np.array([b.x.gram(each * information) for each in weights])
        x, pairs, start = b.x.toarray().T, np.empty((len(upper[0]), len(b))), 0
        for j, weighted in enumerate(x * information):
            np.multiply(weighted, x[j:], out=pairs[start : start + p - j])
            start += p - j
        return weights @ (x * score).T, weights @ pairs.T

    gradient, information = replicates.sum(sums, at_least=2048 if by_pairs else max(p * p // 4, 16_384))
    if by_pairs:
        halves, information = information, np.empty((replicates.count, p, p))
        information[:, upper[0], upper[1]] = information[:, upper[1], upper[0]] = halves
    return problem.own(gradient), np.array([problem.own(problem.own(each).T) for each in information])


def _gradients(problem: Problem, replicates: Replicates[Block], active: Array, params: Array) -> Array:
    kernel, points = problem.kernel, problem.stored(params.T)
    chosen = slice(None) if len(active) == replicates.count else active

    def totals(b: Block, weights: Array) -> Array:
        eta = (b.x @ points).T if b.x.coded else points.T @ b.x.dense.T
        if b.offset is not None:
            eta += b.offset
        with np.errstate(all="ignore"):
            score = b.by_trials(kernel.score(b.y, eta))
            score *= weights[chosen]
            total = b.x.totals(score)
            if not kernel.is_canonical:
                total[~kernel.is_inside(b.y, eta, 0.0).all(axis=1)] = np.nan
        return total

    return problem.own(replicates.sum(totals))
