"""The results of a SurveyGLM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping
from ..._base.arrays import Array
from ..._base.errors import SurveyError, check_choice, warn
from ..._base.matrix import Exog
from ..._base.partitions import is_dask
from ..._base.parts import one_blas_thread
from ..._estimates.sums import weighted_means
from ..._inference.corrected import CorrectedTest, correct
from ..._inference.hypotheses import rao_scott_advice
from ..core.prediction import Prediction
from ..core.quasi import GLMResultsBase
from ..core.results import Fit, unwrap
from .estimation import Details
from .margins import MarginalEffects, PredictiveMargins, marginal_effects, predictive_margins
from .nested import Larger, columns_on_rows_of, in_basis
from .offsets import known_part

_STATISTICS = ("wald", "deviance", "score")


class SurveyGLMResults(GLMResultsBase):
    """A fitted `SurveyGLM`.

    Notes
    -----
    Members of statsmodels' GLMResults that would be wrong under a design, such as ``llf``, raise
    AttributeError with the reason.
    """

    _fit: Fit[Details]
    _title = "Survey GLM"
    _instead_of_wald = rao_scott_advice("deviance")

    def test_terms(
        self, terms: str | Sequence[str], *, statistic: str = "wald", correction: str | None = None
    ) -> CorrectedTest:
        """Test that all coefficients of some terms are zero.

        Parameters
        ----------
        terms : str or list of str
            Terms as in the formula, or single coefficients.
        statistic : {"wald", "deviance", "score"}
            The last two are Rao-Scott tests, which stay stable with few design df. They refit the
            smaller model on this model's rows.
        correction : str, optional
            By default ``"adjusted"`` for a Wald test, and otherwise ``"F"``.
        """
        return self._test_terms(terms, statistic=statistic, correction=correction)

    def anova_table(
        self, *, statistic: str = "wald", correction: str | None = None, sequential: bool = False
    ) -> pd.DataFrame:
        """Test each term after all terms that do not contain it, or if `sequential` after those before it."""
        return self._anova(
            sequential,
            statistic=statistic,
            correction=correction,
            larger=lru_cache(1)(SurveyGLMResults._larger),
        )

    @one_blas_thread
    def compare(
        self, reduced: Any, *, statistic: str = "wald", correction: str | None = None
    ) -> CorrectedTest:
        """Test this model against the results of a model nested in it, both on this model's rows.

        The smaller model's columns need only lie in the span of this one's, as a linear trend does in
        a factor.
        """
        check_choice("statistic", statistic, _STATISTICS)
        other = unwrap(reduced)
        if not isinstance(other, SurveyGLMResults):
            raise SurveyError(f"reduced must be the results of a SurveyGLM, not {type(other).__name__}.")
        for each in (other, self):
            if not each.model._spec.has_rows:
                each.model._need_rows()
        larger = self._larger(columns_on_rows_of(self.model._spec, other.model._spec))
        embedding = larger.spanning(in_basis(other._fit.coefficients.basis))
        if embedding is None or embedding.shape[1] == len(self.params):
            raise SurveyError(
                "The reduced model is not nested in this one. Call compare() on the larger model, whose "
                "terms must span those of the smaller."
            )
        hypothesis = f"{getattr(other.model, 'formula', 'the reduced model')} is enough"
        if statistic == "wald":
            return correct(self._wald(larger.constraints(embedding), hypothesis), correction)
        return correct(larger.evidence(statistic, embedding, hypothesis, self._fit.df), correction)

    def _larger(self, extra: Any = None) -> Larger:
        return Larger(self.model._workspace(extra), self._fit.details.solution, self._fit.coefficients)

    @one_blas_thread
    def _test(self, tested: list[int], hypothesis: str, **options: Any) -> CorrectedTest:
        statistic, correction = options["statistic"], options["correction"]
        check_choice("statistic", statistic, _STATISTICS)
        if statistic == "wald":
            return correct(self._wald_of_columns(tested, hypothesis), correction)
        larger = options.get("larger", SurveyGLMResults._larger)(self)
        return correct(
            larger.evidence(statistic, larger.without(tested), hypothesis, self._fit.df), correction
        )

    @cached_property
    @one_blas_thread
    def aic(self) -> float:
        """Lumley and Scott's design-based AIC. It compares models of one family on the same rows.

        Notes
        -----
        With weights that sum to n, this is the deviance plus twice the sum of the slopes' generalised
        design effects. In a family with a dispersion, :math:`n \\log(2 \\pi D / n) + n` takes the place of
        the deviance D, and the design effect of the dispersion's estimate joins the sum.
        """
        if not self.model._spec.has_rows:
            raise AttributeError("aic needs the rows, which remove_data() took out.")
        if self.model._spec.options.groups is not None:
            raise AttributeError("aic needs the variance of the intercepts, which within= does not estimate.")
        solution = self._fit.details.solution
        if solution.diverging.size or solution.n_on_wall or solution.is_saddle:
            warn(
                "The fit is no maximum inside the range, as some coefficients have no finite estimate or lie "
                "on a boundary, so the AIC is NaN."
            )
            return np.nan
        larger, details, coefficients = self._larger(), self._fit.details, self._fit.coefficients
        problem, constant = larger.work.problem, larger.spanning(lambda block: np.ones((len(block), 1)))
        slopes = coefficients.basis if constant is None else larger.constraints(constant)
        penalty = coefficients.contrasts(slopes).eigenvalues.sum() if len(slopes) else 0.0
        if not problem.kernel.has_dispersion:
            return float(larger.deviance + 2 * penalty)
        n, scale, point = self.nobs, larger.deviance / self.nobs, problem.point(solution.params)
        deviances = weighted_means(
            problem.parts, lambda b: problem.kernel.deviances(b.y, b.linear(point))[:, None], 1
        )
        spread = larger.work.domain.covariance(deviances)
        penalty = penalty * details.dispersion / scale + n * spread.matrix[0, 0] / (2 * scale**2)
        return float(n * np.log(2 * np.pi * scale) + n + 2 * penalty)

    def _precision(self) -> Any:
        trials = self.model._rows.more.trials
        return 1.0 if trials is None else trials

    def _own_eta(self) -> Array:
        more, eta = self.model._rows.more, super()._own_eta()
        if more.groups is not None:
            eta += self._fit.details.effects_of(more.groups)
        return eta if more.offset is None else eta + more.offset

    def _rows_to_predict(
        self, exog: Any, transform: bool, offset: Any, exposure: Any
    ) -> tuple[Exog, Array, Any]:
        """The matrix, linear predictor and index of the rows to predict."""
        options, given = self.model._spec.options, {"offset": offset, "exposure": exposure}
        if exog is None:
            if offset is not None or exposure is not None:
                raise SurveyError("offset and exposure go with new data. Pass the rows to predict as exog.")
            rows = self.model._rows
            return rows.exog, self._own_limits(), rows.index if self.model._spec.labelled else None
        matrix, frame = self.model._new_matrix(exog, transform, wide=True)
        known = pd.DataFrame(index=range(len(matrix))) if frame is None else frame
        for role in given:
            if given[role] is None:
                given[role] = getattr(options, role)
            if given[role] is True:
                raise SurveyError(f"The model has an {role}, so pass {role}= for the new rows.")
        eta, part = self._linear(matrix), known_part(known, self.family, **given)
        if options.groups is not None:
            eta += self._group_effects(known)
        return (
            matrix,
            self._in_limit(matrix, eta if part is None else eta + part),
            None if frame is None else frame.index,
        )

    def _group_effects(self, frame: pd.DataFrame) -> Array:
        labels = self.model._spec.options.groups
        asked = pd.DataFrame({name: columns.plain(columns.column(frame, name, "within")) for name in labels})
        found = grouping.as_index(labels).get_indexer(grouping.as_index(asked))
        unknown = (found < 0) & ~columns.incomplete(asked)
        if unknown.any():
            raise SurveyError(
                f"No intercept was fitted for {grouping.describe_rows(asked[unknown].drop_duplicates())}."
            )
        return np.where(found < 0, np.nan, self._fit.details.effects_of(found))

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Any:
        """Predicted means, or with ``which="linear"`` the linear predictor.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows; by default the fitted ones. A row with a missing value gives NaN. A Dask DataFrame
            gives a Dask Series.
        transform : bool
            False if `exog` is already a model matrix.
        offset, exposure : optional
            Values for the new rows. By default they are read from the columns that the model used.
        """
        if is_dask(exog):
            kind, spec, fit = type(self.model), replace(self.model._spec, rows=None, source=None), self._fit
            given = {"offset": offset, "exposure": exposure, "which": which}
            return exog.map_partitions(
                lambda frame: kind._from_spec(spec)._results(fit).predict(frame, transform, **given),
                meta=(None, float),
            )
        return self._predicted(*self._rows_to_predict(exog, transform, offset, exposure), which)

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Prediction:
        """As `predict`, with standard errors and limits. For averages see `predictive_margins`."""
        self._need_no_groups("Intervals for predictions")
        return self._prediction(*self._rows_to_predict(exog, transform, offset, exposure), which)

    @one_blas_thread
    def predictive_margins(self, variable: str | Sequence[str], *, values: Any = None) -> PredictiveMargins:
        """The mean prediction over the fitted domain if every row had each value of a variable.

        Parameters
        ----------
        variable : name or list of names
            Columns of the data, however they enter the formula. Several are crossed.
        values : sequence, or dict of sequences by name, optional
            By default the values that occur, if there are at most 20 or the variable is a factor.

        Notes
        -----
        The margin is :math:`\\sum_i w_i \\mu(x_i^*) / \\sum_i w_i`. Its variance covers the sampling of the
        covariates as well as of the coefficients, and their covariance.
        """
        self._need_no_groups("Predictive margins")
        return predictive_margins(self, variable, values)

    @one_blas_thread
    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, variables: Any = None, dummy: bool = False
    ) -> MarginalEffects:
        """Marginal effects of the data's variables, averaged with weights over the fitted domain.

        A factor's effects are changes from its first level, and a numeric variable's is a derivative.
        Interactions and transforms move with the variable.

        Parameters
        ----------
        at, method : str
            Only ``"overall"`` and ``"dydx"``.
        variables : name or list of names, optional
            By default all on the right-hand side.
        dummy : bool
            Give the change from 0 to 1 for numeric variables that take only those values.
        """
        check_choice("at", at, ("overall",))
        check_choice("method", method, ("dydx",))
        self._need_no_groups("Marginal effects")
        return marginal_effects(self, variables, dummy)

    def remove_data(self) -> None:
        """Drop every row, and the intercept of any group of one row, which would give that row away."""
        spec, details = self.model._spec, self._fit.details
        if spec.rows is not None and spec.options.groups is not None:
            shared = np.bincount(spec.rows.more.groups) > 1
            options = replace(spec.options, groups=spec.options.groups[shared].reset_index(drop=True))
            self.model = self.model._from_spec(replace(spec, options=options))
            self._fit = replace(self._fit, details=replace(details, group_effects=details.effects_of(shared)))
        super().remove_data()

    def _need_no_groups(self, what: str) -> None:
        if self.model._spec.options.groups is not None:
            raise SurveyError(f"{what} need the variance of the intercepts, which within= does not estimate.")
