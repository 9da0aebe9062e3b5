"""How well a GLM fits: shares of explained variation, and a test for binary responses."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.arrays import Array, divide
from ..._base.errors import SurveyError, UntestableError, check_choice, warn
from ..._base.matrix import Matrix
from ..._design import ByTotals, Estimator
from ..._estimates.quantiles.distribution import Distribution
from ..._estimates.sums import Values
from ..._inference.corrections import Evidence
from ..._inference.hypotheses import Contrasts, rao_scott_advice
from ..._numerics.problem import Block, Problem
from ..._numerics.solution import Solution
from ..core.fitting import check_maximum, solve_submodel
from .estimation import Workspace

KINDS = ("cs", "cox-snell", "nagelkerke", "mcf", "mcfadden", "deviance")
# A direction in which the fit leaves less than this share of the residuals' variance is not tested.
_LEFT = 1e-6


def explained(deviance: float, null: float, n: int, kind: str, has_dispersion: bool = False) -> float:
    """A pseudo-R-squared from two deviances whose weights sum to `n`."""
    check_choice("kind", kind, KINDS)
    if not null > 1e-20 * n * (not has_dispersion):
        warn("The response does not vary, so no share of it is explained.")
        return np.nan
    if has_dispersion or kind.startswith(("mcf", "deviance")):
        return 1 - deviance / null
    return float(np.expm1((deviance - null) / n) / (np.expm1(-null / n) if kind == "nagelkerke" else -1))


def pseudo_rsquared(work: Workspace, solution: Solution, kind: str) -> float:
    if not solution.converged:
        warn("The fit did not converge, so its R-squared is NaN.")
        return np.nan
    problem, n = work.problem, work.domain.n
    constant = problem.parts.map(lambda b: replace(b, x=Matrix(np.ones((len(b), 1))), groups=None))
    null = Problem.of(constant, problem.kernel.family, n)
    deviances = problem.deviance(solution.params), null.deviance(solve_submodel(null).params)
    return explained(*deviances, n, kind, problem.kernel.has_dispersion)


def evidence(
    work: Workspace, solution: Solution, n_groups: Any, statistic: str, df: float | None
) -> Evidence:
    check_choice("statistic", statistic, ("pearson", "wald"))
    problem, kernel, point = work.problem, work.problem.kernel, work.problem.point(solution.params)
    if not kernel.is_binomial:
        raise SurveyError("test_fit() is for a binary response. For others, add a term and use compare().")
    if not isinstance(n_groups, int | np.integer) or not 2 <= n_groups <= 1000:
        raise SurveyError(f"groups must be a whole number from 2 to 1,000, not {n_groups!r}.")
    check_maximum(solution, "The model")

    def risks(b: Block) -> Values:
        return Values(kernel.mean(b.linear(point))[:, None], b.domain, np.zeros(len(b), dtype=np.intp))

    shares = np.arange(1, n_groups)[:, None] / n_groups
    cuts = Distribution(problem.parts.map(risks), 1).quantiles(shares, "step")[:, 0] * (1 + 1e-12)

    def terms(b: Block) -> tuple[Array, Array, Array]:
        eta = b.linear(point)
        return np.searchsorted(cuts, kernel.mean(eta)), kernel.mean(eta), np.nan_to_num(kernel.slope(eta))

    def sums(b: Block) -> tuple[Array, ...]:
        (groups, mu, slope), w = terms(b), b.by_trials(b.w)
        totals = (np.bincount(groups, w * each, n_groups) for each in (b.y - mu, mu * (1 - mu)))
        return *totals, b.x.by_group(groups, int(n_groups), w * slope)

    residuals, variances, slopes = problem.sum(sums)
    scale = np.sqrt(divide(1, np.where(variances > 1e-12 * variances.sum(), variances, 0)))
    slopes = problem.own(slopes)
    # What the model alone would expect of the standardised residuals, once the fit has taken its part.
    taken = slopes @ solution.root * scale[:, None]
    left, directions = np.linalg.eigh(np.diag(1.0 * (scale > 0)) - taken @ taken.T)
    tested = directions[:, left > _LEFT].T * scale
    if not tested.size:
        raise UntestableError("The model fits each group of risk exactly, so nothing is left to test.")
    through = problem.stored(solution.bread(slopes.T)) @ tested.T

    def scores(b: Block) -> Matrix:
        groups, mu, _ = terms(b)
        own = tested.T[groups] * b.by_trials(b.y - mu)[:, None]
        return Matrix((own - (b.x @ through) * problem.score_factors(b, point)[:, None]) / unit)

    effects, unit = tested @ residuals, work.unit
    estimator = Estimator(
        effects, problem.parts, scores, len(effects), np.asarray, ByTotals(scores, len(effects), np.asarray)
    )
    found = Contrasts(effects, work.domain.covariance(estimator).matrix)
    hypothesis = f"the model fits in {np.count_nonzero(scale)} groups of risk"
    if statistic == "wald":
        return found.wald(hypothesis, df, rao_scott_advice("pearson"))
    return found.rao_scott(hypothesis, df, "pearson")
