"""The results of a SurveyGLM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..._base.arrays import Array
from ..._base.errors import SurveyError, check_choice, warn
from ..._base.matrix import Exog
from ..._base.partitions import is_dask
from ..._base.parts import one_blas_thread
from ..._estimates.sums import weighted_means
from ..._inference.corrected import CorrectedTest, correct
from ..._inference.hypotheses import rao_scott_advice
from ..._numerics.families import kernel_of
from ..core.model import Source
from ..core.prediction import Prediction
from ..core.quasi import GLMResultsBase
from ..core.results import Fit, unwrap
from . import goodness
from .averaging import Predictor
from .counterfactual import GLMEvaluator
from .estimation import Details, Workspace
from .margins import HasMargins
from .nested import Larger, columns_on_rows_of, in_basis, spanning
from .offsets import known_for
from .subgroups import groups_of

_STATISTICS = ("wald", "deviance", "score")


class SurveyGLMResults(HasMargins, GLMResultsBase):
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
        embedding = spanning(larger.work.problem, in_basis(other._fit.coefficients.basis))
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
        problem = larger.work.problem
        constant = spanning(larger.work.problem, lambda block: np.ones((len(block), 1)))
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
        options = self.model._spec.options
        if exog is None:
            if offset is not None or exposure is not None:
                raise SurveyError("offset and exposure go with new data. Pass the rows to predict as exog.")
            rows = self.model._rows
            return rows.exog, self._own_limits(), rows.index if self.model._spec.labelled else None
        matrix, frame = self.model._new_matrix(exog, transform, wide=True)
        known = pd.DataFrame(index=range(len(matrix))) if frame is None else frame
        eta, part = self._linear(matrix), known_for(known, options, offset, exposure)
        if options.groups is not None:
            eta += self._group_effects(known)
        return (
            matrix,
            self._in_limit(matrix, eta if part is None else eta + part),
            None if frame is None else frame.index,
        )

    def _group_effects(self, frame: pd.DataFrame) -> Array:
        found = groups_of(self.model._spec.options.groups, frame, "within")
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
            return self._on_partitions(
                exog, (None, float), transform, offset=offset, exposure=exposure, which=which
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

    def _predictor(self, source: Source[Any], extra: Any) -> Predictor:
        self._need_no_groups("Margins and marginal effects")
        work, found = Workspace.of(self.model._spec, source, extra), self._fit.coefficients
        kernel = work.problem.kernel
        return Predictor(
            estimator=work.estimator(self._fit.details.solution),
            domain=work.domain,
            coefficients=found,
            evaluator=lambda changer, pieces: GLMEvaluator(changer, kernel, found, pieces),
            drifts=lambda rows: np.asarray(found.drift_of(rows.exog).any(axis=1)),
            size=work.problem.profile.unit,
            is_probability=kernel.is_binomial,
        )

    @cached_property
    def rsquared(self) -> float:
        """The share of the weighted variance of the response that a Gaussian model explains.

        The variance is about the mean, even if the model has no intercept.
        """
        if kernel_of(self.family).power != 0:
            raise AttributeError("rsquared is for the Gaussian family. Use pseudo_rsquared().")
        if not self.model._spec.has_rows:
            raise AttributeError("rsquared needs the rows, which remove_data() took out.")
        return self.pseudo_rsquared("deviance")

    @one_blas_thread
    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """A weighted measure of fit against the model with only an intercept and the offset (Lumley 2017).

        Parameters
        ----------
        kind : {"cs", "nagelkerke", "mcf"}
            Cox and Snell's; the same over its greatest possible value; or the share of the deviance that is
            explained, which for a binary response is McFadden's.
        """
        return goodness.pseudo_rsquared(self.model._workspace(), self._fit.details.solution, kind)

    @one_blas_thread
    def test_fit(
        self, *, groups: int = 10, statistic: str = "wald", correction: str | None = None
    ) -> CorrectedTest:
        """Test a binary model's mean residuals in groups of fitted risk (Archer and Lemeshow 2006).

        Parameters
        ----------
        groups : int
            How many groups of equal weight. Rows with one risk stay together.
        statistic : {"wald", "pearson"}
            Their Wald test; or for few design df, Hosmer and Lemeshow's statistic with a Rao-Scott
            correction.
        correction : str, optional

        Notes
        -----
        The covariance of the residuals allows for the coefficients having been estimated.
        """
        self._need_no_groups("Tests of fit")
        work, solution = self.model._workspace(), self._fit.details.solution
        return correct(goodness.evidence(work, solution, groups, statistic, self._fit.df), correction)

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
