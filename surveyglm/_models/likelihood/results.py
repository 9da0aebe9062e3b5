"""The results of a model that is its own likelihood: its tests and measures of fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from ..._base.arrays import Array
from ..._base.errors import SurveyError, UntestableError, check_choice, warn
from ..._base.parts import one_blas_thread
from ..._inference.corrected import CorrectedTest, correct
from ..._inference.corrections import Evidence
from ..._inference.estimates import level_caption
from ..._inference.hypotheses import rao_scott_advice
from ..._numerics.linalg import vanishing_on
from ..._numerics.newton import MAX_ITERATIONS
from ..core.refusals import LIKELIHOOD_RESULTS, refuses
from ..core.results import Fit, SurveyResults, unwrap
from ..glm.estimation import Workspace
from ..glm.nested import columns_on_rows_of, in_basis, spanning
from .estimation import Details, Equations

_STATISTICS = ("wald", "deviance", "score")


@refuses(LIKELIHOOD_RESULTS)
class LikelihoodResults(SurveyResults, LikelihoodModelResults):
    """What the ordered, multinomial, negative binomial and Cox models' results share."""

    _fit: Fit[Details]
    _instead_of_wald = rao_scott_advice("deviance")
    _extra_caption = "Other parameters"

    @property
    def converged(self) -> bool:
        """Whether the solver converged."""
        return self._fit.details.solution.converged

    @property
    def _meaning(self) -> dict[str, Any]:
        options = self.model._spec.options
        known = {"having an offset or exposure": options.offset is not None or options.exposure is not None}
        return {
            "levels of the response": self.model._levels,
            **self.model._choices,
            **known,
            **super()._meaning,
        }

    def test_terms(
        self, terms: str | Sequence[str], *, statistic: str = "wald", correction: str | None = None
    ) -> CorrectedTest:
        """Test that all coefficients of some terms are zero, as `SurveyGLMResults.test_terms` does."""
        return self._test_terms(terms, statistic=statistic, correction=correction)

    def anova_table(
        self, *, statistic: str = "wald", correction: str | None = None, sequential: bool = False
    ) -> pd.DataFrame:
        """Test each term after all terms that do not contain it, or if `sequential` after those before it."""
        return self._anova(sequential, statistic=statistic, correction=correction)

    def _refit(self, model: Any) -> Any:
        fit = model._fit(self._fit.df, 2 * MAX_ITERATIONS)
        if not fit.converged:
            raise UntestableError("The model without the terms that follow or contain it did not converge.")
        return fit

    @one_blas_thread
    def _test(self, tested: list[int], hypothesis: str, **options: Any) -> CorrectedTest:
        check_choice("statistic", options["statistic"], _STATISTICS)
        if options["statistic"] == "wald":
            return correct(self._wald_of_columns(tested, hypothesis), options["correction"])
        equations = self.model._prepared(self._fit.details)[1]
        constraints = self._fit.coefficients.basis[tested, : equations.likelihood.width]
        return correct(
            self._nested(equations, constraints, hypothesis, options["statistic"]), options["correction"]
        )

    def _nested(self, equations: Equations, constraints: Array, hypothesis: str, statistic: str) -> Evidence:
        """The test that `constraints` of the working parameters are zero."""
        coefficients, sizes = self._fit.coefficients, self._sizes(equations)
        padded = np.pad(constraints, [(0, 0), (0, len(coefficients.theta) - constraints.shape[1])])
        if statistic == "wald":
            return self._wald(padded, hypothesis)
        embedding = vanishing_on(constraints.T, 1 / sizes)
        if statistic == "score":
            return equations.score(embedding).rao_scott(hypothesis, self._fit.df, statistic)
        contrasts = coefficients.contrasts(padded)
        return contrasts.rao_scott(
            hypothesis, self._fit.df, statistic, equations.deviance(self._fit.details, embedding)
        )

    @staticmethod
    def _sizes(equations: Equations) -> Array:
        """The length of each working parameter's column."""
        likelihood: Any = equations.likelihood
        return np.abs(likelihood.embedding(np.diag(likelihood.norms))).sum(axis=0)

    @one_blas_thread
    def compare(
        self, reduced: Any, *, statistic: str = "wald", correction: str | None = None
    ) -> CorrectedTest:
        """Test this model against the results of a model nested in it, both on this model's rows."""
        check_choice("statistic", statistic, _STATISTICS)
        other = unwrap(reduced)
        if type(other) is not type(self):
            raise SurveyError(
                f"reduced must be the results of a {type(self.model).__name__}, not {type(other).__name__}."
            )
        source = self.model._source
        own_basis = Workspace.of(other.model._spec, other.model._source).conditioned.basis
        work, equations = self.model._prepared(
            self._fit.details, source, columns_on_rows_of(self.model._spec, other.model._spec)
        )
        columns = spanning(work.problem, in_basis(own_basis))
        if columns is None or columns.shape[1] == work.problem.width:
            raise SurveyError(
                "The reduced model is not nested in this one. Call compare() on the larger model, whose "
                "terms must span those of the smaller."
            )
        hypothesis = f"{other.model.formula} is enough"
        return correct(
            self._nested(equations, self._beyond(equations, columns), hypothesis, statistic), correction
        )

    def _beyond(self, equations: Equations, columns: Array) -> Array:
        """The constraints that keep the coefficients to the span of some `columns`."""
        likelihood: Any = equations.likelihood
        return vanishing_on(likelihood.embedding(columns), self._sizes(equations)).T

    def _constant(self) -> tuple[Equations, Array | None]:
        """The equations, and the columns that span a constant predictor if any do."""
        work, equations = self.model._prepared(self._fit.details)
        return equations, spanning(work.problem, lambda block: np.ones((len(block), 1)))

    @cached_property
    @one_blas_thread
    def aic(self) -> float:
        """Lumley and Scott's design-based AIC. It compares models of one kind on the same rows."""
        if not self.model._spec.has_rows:
            raise AttributeError("aic needs the rows, which remove_data() took out.")
        solution, coefficients = self._fit.details.solution, self._fit.coefficients
        if solution.diverging.size or not solution.converged:
            warn("The fit is no maximum, as some coefficients have no finite estimate, so the AIC is NaN.")
            return np.nan
        equations, constant = self._constant()
        slopes = self._beyond(
            equations, np.zeros((len(self.model._columns), 0)) if constant is None else constant
        )
        padded = np.pad(slopes, [(0, 0), (0, len(coefficients.theta) - slopes.shape[1])])
        penalty = coefficients.contrasts(padded).eigenvalues.sum() if len(slopes) else 0.0
        return float(2 * (penalty - self._fit.details.value))

    def _summary_parts(
        self, alpha: float
    ) -> tuple[list[tuple[str, Any]], list[tuple[str | None, pd.DataFrame]], list[str]]:
        rest = (
            self._frame(alpha, False).iloc[len(self.model._spec.terms.names) :].drop(columns=["t", "pvalue"])
        )
        return [], [(level_caption(alpha, self._extra_caption), rest)] if len(rest) else [], []
