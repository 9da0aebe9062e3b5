"""SurveyNegativeBinomial: counts with an estimated dispersion."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from statsmodels.genmod import families

from ..._base.arrays import Array, divide
from ..._base.errors import warn
from ..._inference.coefficients import Coefficients
from ..._numerics.indices import Indices
from ..._numerics.likelihood import maximize
from ..._numerics.problem import Block, Problem
from ..core.fitting import run_solver
from ..core.keywords import REQUIRED
from ..glm import inputs
from ..glm.estimation import Workspace
from ..likelihood.estimation import Details
from ..likelihood.model import RowModel
from ..likelihood.predictions import Means, PredictingResults, Slopes

# The terms of Stirling's series for log Gamma, in 1/x, 1/x^3 and so on.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)


def _gamma_terms(y: Array, k: float) -> tuple[Array, Array, Array]:
    """log Gamma(y + k) - log Gamma(k) and its first two derivatives in k, each less its leading term.

    Near Poisson k is huge, and only the series keeps the digits that part these from zero.
    """
    ratio = np.log1p(y / k)
    if k < 40:
        value = special.gammaln(y + k) - special.gammaln(k) - y * np.log(k)
        bend = special.polygamma(1, y + k) - special.polygamma(1, k) + y / (k * (y + k))
        return value, special.digamma(y + k) - special.digamma(k) - ratio, bend

    def fall(power: int) -> Array:
        return np.expm1(-power * ratio) * (1 / k) ** power

    series = [(c, 2 * j + 1) for j, c in enumerate(_STIRLING)]
    value = (y + k - 0.5) * ratio - y + sum(c * fall(n) for c, n in series)
    slope = -fall(1) / 2 - sum(c * n * fall(n + 1) for c, n in series)
    return value, slope, fall(2) / 2 + sum(c * n * (n + 1) * fall(n + 2) for c, n in series)


class NegativeBinomial(Indices):
    """The extra parameter is log alpha. Without it, this is the Poisson likelihood."""

    def __init__(self, problem: Problem, first: Array) -> None:
        super().__init__(problem, 1, len(first) - problem.width)
        self.first, self.logs = first, slice(problem.width, None)

    def start(self) -> Array:
        return self.first

    def derivatives(self, b: Block, eta: Array, extra: Array) -> tuple[Array, Array, Any, Any]:
        (codes, distinct), y, mu = pd.factorize(b.y), b.y, np.exp(eta[0])
        values = y * eta[0] - special.gammaln(distinct + 1)[codes]
        if not self.extra:
            return values - mu, (y - mu)[None], [((0, 0), mu)], None
        k = np.exp(-extra[0])
        value, slope, bend = (each[codes] for each in _gamma_terms(distinct, k))
        z = (y - mu) / (k + mu)
        shortfall = np.where(
            np.abs(z) < 1e-4, z * z * (z * (1 / 3 - z / 4) - 0.5), np.log((k + y) / (k + mu)) - z
        )
        shortfall = np.where((np.abs(z) < 0.1) & (np.abs(z) >= 1e-4), np.log1p(z) - z, shortfall)
        score, share = -k * (slope + shortfall), mu / (k + mu)
        own = score, k * z * share, score - k * k * (bend + z * z / (k + y))
        return (
            values + value - (k + y) * np.log1p(mu / k),
            (k * z)[None],
            [((0, 0), share * k * (k + y) / (k + mu))],
            own,
        )

    def extra_terms(self, b: Block, weights: Array, own: Any) -> tuple[Array, Array, Array]:
        return weights @ own[0], b.x.totals(weights * own[1]), weights @ own[2]

    def extra_scores(self, b: Block, own: Any) -> Array:
        return own[0][:, None]


class CountMeans(Means):
    def __init__(self, n_columns: int) -> None:
        self.places = np.arange(n_columns)[:, None]

    def values(self, eta: Array, extra: Array, rate: Array | None) -> Array:
        return np.exp(eta) if rate is None else np.exp(eta) * rate

    def slopes(self, eta: Array, extra: Array, rate: Array | None) -> Slopes:
        return Slopes(self.values(eta, extra, rate)[None], None if rate is None else np.exp(eta)[None])


class NegativeBinomialResults(PredictingResults):
    """A fitted `SurveyNegativeBinomial`. `params` holds the coefficients, then ``alpha``."""

    _title, _extra_caption = "Survey negative binomial model", "Dispersion"

    def _ratio_name(self) -> str:
        return "rate_ratio"

    @property
    def _se(self) -> Array:
        return np.where(
            (np.arange(len(self.params)) == len(self.params) - 1) & (self.params == 0), np.nan, super()._se
        )

    @property
    def resid_response(self) -> Array:
        """The response less the fitted mean."""
        return self.model._rows.endog - self.fittedvalues.to_numpy()

    @property
    def resid_pearson(self) -> Array:
        """Residuals over the root of the model's variance. They take no account of the design."""
        mu = self.fittedvalues.to_numpy()
        return divide(self.resid_response, np.sqrt(mu + self.params[-1] * mu**2))


class SurveyNegativeBinomial(RowModel):
    """A model of counts whose variance is :math:`\\mu + \\alpha \\mu^2`. Make one with `from_formula`.

    Notes
    -----
    The coefficients and :math:`\\log \\alpha` are estimated together, so the errors allow for the dispersion.
    If the counts vary no more than Poisson's, that model is returned with ``alpha`` at 0, and a warning.

    Examples
    --------
    >>> data = sg.datasets.load("apiclus1")
    >>> design = sg.SurveyDesign(data, weights="pw", clusters="dnum", fpc="fpc")
    >>> result = sg.SurveyNegativeBinomial.from_formula("enroll ~ ell + meals", data, design=design).fit()
    >>> result.params[["alpha"]].round(3).item()
    0.293
    """

    _kind, _results_class = "negative-binomial", NegativeBinomialResults
    _cause = "separation: some level has only zeros"

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        design: Any = REQUIRED,
        subset: Any = None,
        offset: Any = None,
        exposure: Any = None,
        **keywords: Any,
    ) -> SurveyNegativeBinomial:
        """Build the model. The arguments are as for `SurveyGLM.from_formula`."""
        extras = {"offset": offset, "exposure": exposure, "within": None}
        make = partial(inputs.from_formula, formula, data, design, families.Poisson(), subset, **extras)
        return cls._made(cls._specify(make, design, keywords), [])

    @property
    def _extra_names(self) -> list[str]:
        return ["alpha"]

    def _likelihood(self, work: Workspace, details: Details | None) -> NegativeBinomial:
        problem = work.problem
        if details is not None and not details.solution.diverging.size:
            return NegativeBinomial(problem, details.solution.params)
        poisson = run_solver(problem)
        point = problem.point(poisson.params)

        def moments(b: Block) -> Array:
            mu = np.exp(b.linear(point))
            return np.array([(b.y - mu) ** 2 - b.y, mu**2]) @ b.w

        excess, size = problem.sum(moments)
        # From a separated fit there is no way back to where its information can be measured.
        first = (
            np.log(problem.profile.typical) * Indices(problem).one
            if poisson.diverging.size
            else poisson.params
        )
        if excess > 1e-10 * size:
            return NegativeBinomial(problem, np.append(first, np.log(excess / size)))
        # Poisson's is then a maximum. If it fits a large count closely, there may be a higher one.
        plain = NegativeBinomial(problem, first)
        spread = NegativeBinomial(problem, np.append(first, 0.0))
        here, there = maximize(plain), maximize(spread, max_iterations=15)
        return spread if here and there and there[1] > here[1] + 1e-9 * abs(here[1]) else plain

    def _basis(self, columns: Array) -> Array:
        return linalg.block_diag(columns, 1.0)

    def _reported(
        self, found: Coefficients, srs: Array, step: Array
    ) -> tuple[Coefficients, Array, Array, list[str]]:
        p = len(self._columns)
        alpha, notes = np.exp(found.theta[p:]).sum(), []
        jacobian = (np.eye(p + 1) * np.append(np.ones(p), alpha))[:, : len(found.theta)]
        if not alpha:
            notes.append(
                "The counts vary no more than Poisson's, so alpha is 0 and has no standard error. The "
                "coefficients and their errors are those of the Poisson model."
            )
            warn(notes[0])
        cov, srs = (jacobian @ np.asarray(each) @ jacobian.T for each in (found.cov, srs))
        own: dict[str, Any] = {"root": jacobian @ found.root, "diverging": jacobian @ found.diverging}
        return (
            replace(found, theta=np.append(found.theta[:p], alpha), cov=cov, **own),
            srs,
            jacobian @ step,
            notes,
        )

    @property
    def _means(self) -> CountMeans:
        return CountMeans(len(self._columns))
