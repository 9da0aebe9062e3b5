"""What the results of row-level and cell-level GLMs share: fitted values, residuals and predictions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLMResults, GLMResultsWrapper

from ..._base.arrays import Array, blocks, divide
from ..._base.errors import UntestableError, check_choice, listing
from ..._base.matrix import Exog, Matrix
from ..._base.parts import Parts
from ..._formula.terms import split
from ..._numerics.families import kernel_of
from ..._numerics.newton import MAX_ITERATIONS
from ..._numerics.problem import Block, Problem
from .fitting import identify_family
from .prediction import Prediction
from .refusals import GLM_RESULTS, refuses
from .results import SurveyResults
from .wrapper import Wrapper


class GLMWrapper(Wrapper, GLMResultsWrapper):
    """The wrapper of results that subclass statsmodels' GLMResults."""


@refuses(GLM_RESULTS)
class GLMResultsBase(SurveyResults, GLMResults):
    """Results whose details hold a `solution`."""

    @property
    def family(self) -> Any:
        """The model's family."""
        return self.model.family

    @property
    def converged(self) -> bool:
        """Whether the solver converged."""
        return self._fit.details.solution.converged

    @property
    def _meaning(self) -> dict[str, Any]:
        spec = self.model._spec
        within = getattr(spec.options, "groups", None)
        absorbed = None if within is None else list(within.columns)
        parts, known = split(spec.response, "+"), (self.model.offset_name, self.model.exposure_name)
        return {
            "family or link": identify_family(self.family),
            "within groups": absorbed,
            "having an offset or exposure": any(each is not None for each in known),
            f"event among {listing(sorted(parts))}": parts[0],
            **super()._meaning,
        }

    def _linear(self, matrix: Exog) -> Array:
        coefficients = self._fit.coefficients
        return matrix @ (coefficients.basis @ coefficients.theta)

    def _own_eta(self) -> Array:
        return self._linear(self.model._rows.exog)

    @property
    def fittedvalues(self) -> Array:
        """The fitted means."""
        kernel, eta = kernel_of(self.family), self._own_eta()
        return kernel.mean(np.clip(eta, min(kernel.ends), max(kernel.ends)))  # rounding may pass a wall

    mu = fittedvalues

    @property
    def resid_response(self) -> Array:
        """The response less the fitted mean."""
        return self.model._rows.endog - self.fittedvalues

    def _precision(self) -> Any:
        """What divides the variance function in each row."""
        raise NotImplementedError

    @property
    def resid_pearson(self) -> Array:
        """Residuals over the root of the model's variance. They take no account of the design."""
        return divide(
            self.resid_response, np.sqrt(self.family.variance(self.fittedvalues) / self._precision())
        )

    @property
    def resid_deviance(self) -> Array:
        """Signed roots of the deviance. They take no account of the design."""
        with np.errstate(all="ignore"):
            deviances = kernel_of(self.family).deviances(self.model._rows.endog, self._own_eta())
        return np.sign(self.resid_response) * np.sqrt(np.maximum(deviances, 0) * self._precision())

    @property
    def resid_working(self) -> Array:
        """Residuals on the scale of the link."""
        return divide(self.resid_response, kernel_of(self.family).slope(self._own_eta()), fill=np.nan)

    def _own_limits(self) -> Array:
        """The linear predictor of the fitted rows, which is infinite for those that are separated."""
        eta = self._own_eta()
        if not self._fit.coefficients.diverging.size:
            return eta
        rows, coefficients = self.model._rows, self._fit.coefficients
        block = Block(rows.endog, Matrix(np.zeros((len(eta), 0))), np.ones(len(eta)))
        problem = Problem.of(Parts(block), self.family, len(eta))
        lost = np.zeros(len(eta), dtype=bool)
        for part in blocks(len(eta), len(coefficients.theta), 20_000):
            lost[part] = coefficients.drift_of(rows.exog[part]).any(axis=1)
        return np.where(lost & problem.near_edge(rows.endog, eta), problem.kernel.edge(rows.endog), eta)

    def _in_limit(self, matrix: Exog, eta: Array) -> Array:
        """The linear predictor `eta` of new rows, without what shows only where the solver stopped."""
        coefficients = self._fit.coefficients
        return coefficients.limits(matrix, eta) if coefficients.diverging.size else eta

    def _on_scale(self, eta: Array, which: str) -> Array:
        """`eta`, but NaN where the prediction would be infinite. A mean on the edge stands."""
        check_choice("which", which, ("mean", "linear"))
        values = kernel_of(self.family).mean(eta) if which == "mean" else eta
        return np.where(np.isinf(values) & np.isinf(eta), np.nan, eta)

    def _prediction(self, matrix: Exog, eta: Array, index: Any, which: str) -> Prediction:
        eta = self._on_scale(eta, which)
        self._check_covariance()
        link = self.family.link if which == "mean" else families.links.Identity()
        ends = kernel_of(self.family).ends if which == "mean" else (-np.inf, np.inf)
        return Prediction(eta, self._fit.coefficients.se(matrix), self.df_resid, link, index, ends)

    def _predicted(self, matrix: Exog, eta: Array, index: Any, which: str) -> Any:
        eta = self._on_scale(eta, which)
        values = kernel_of(self.family).mean(eta) if which == "mean" else eta
        return values if index is None else pd.Series(values, index=index)

    def _refit(self, model: Any) -> Any:
        fit = model._fit(self._fit.df, max(MAX_ITERATIONS, 2 * self._fit.details.solution.iterations))
        if not fit.converged:
            raise UntestableError("The model without the terms that follow or contain it did not converge.")
        return fit
