"""The results of a model on cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base import grouping
from ..._base.arrays import Array, divide, root
from ..._base.errors import SurveyError, check_choice, warn
from ..._inference.cells import STATISTICS, CellModel, Cells
from ..._inference.corrected import CorrectedTest, correct, side_by_side
from ..._inference.corrections import Evidence, best_correction
from ..._inference.hypotheses import rao_scott_advice
from ..._numerics.linalg import column_norms, contains, vanishing_on
from ..core.fitting import identify_family
from ..core.prediction import Prediction
from ..core.quasi import GLMResultsBase
from ..core.refusals import refuses
from ..core.results import Fit, unwrap
from .estimation import Details, cell_problem, hierarchy, sensitivity, submodel, working_matrix


@refuses(
    {
        "aic": "cells have no likelihood under a design. Use test_fit() or compare()",
        "get_margeff": "it averages over rows. Fit a SurveyGLM",
    }
)
@refuses({"pseudo_rsquared": "it is for models of rows. Use test_fit(), or SurveyGLM"})
class CellResults(GLMResultsBase):
    """A fitted `SurveyLogLinear`, `SurveyDomainGLM`, `SurveyPoissonQL` or `SurveyLogitQL`.

    Notes
    -----
    The test methods share these arguments. `statistic` is ``"pearson"``, ``"deviance"``, ``"score"`` or, for
    nested models with a covariance, ``"wald"``. `correction` is by default the best that the cells allow.
    `deff_at` is ``"observed"``, or ``"fitted"`` to evaluate design effects at the null model's cells.
    """

    _fit: Fit[Details]
    _instead_of_wald = rao_scott_advice("pearson")

    @property
    def _title(self) -> str:  # type: ignore[override]
        return self.model._title

    @property
    def _cells(self) -> Cells:
        return self.model._rows.more.cells

    def _precision(self) -> Array:
        return self._cells.weights

    def _own(self) -> CellModel:
        exog = self.model._rows.exog
        matrix = exog @ self._fit.coefficients.basis
        return CellModel(matrix, self.fittedvalues, hierarchy(self.model._spec, list(range(exog.shape[1]))))

    def _fit_evidence(self, statistic: str, deff_at: str) -> Evidence:
        check_choice("statistic", statistic, STATISTICS[:3])
        if len(self._cells.observed) == len(self.params):
            raise SurveyError("The model is saturated, so it fits every cell and there is nothing to test.")
        return self._cells.evidence(
            "the model fits the cells", self._own(), None, statistic, deff_at, self._fit.df
        )

    def test_fit(
        self, *, statistic: str = "pearson", correction: str | None = None, deff_at: str = "observed"
    ) -> CorrectedTest:
        """Test the model's goodness of fit, against the saturated model."""
        return correct(self._fit_evidence(statistic, deff_at), correction)

    def test_terms(
        self,
        terms: str | Sequence[str],
        *,
        statistic: str = "pearson",
        correction: str | None = None,
        deff_at: str = "observed",
    ) -> CorrectedTest:
        """Test this model against the one without some terms."""
        return self._test_terms(terms, statistic=statistic, correction=correction, deff_at=deff_at)

    def anova_table(
        self,
        *,
        statistic: str = "pearson",
        correction: str | None = None,
        deff_at: str = "observed",
        sequential: bool = False,
    ) -> pd.DataFrame:
        """Test each term after all terms that do not contain it, or if `sequential` after those before it."""
        return self._anova(sequential, statistic=statistic, correction=correction, deff_at=deff_at)

    def _test(self, tested: list[int], hypothesis: str, **options: Any) -> CorrectedTest:
        statistic = options["statistic"]
        check_choice("statistic", statistic, STATISTICS)
        if statistic == "wald":
            return correct(self._wald_of_columns(tested, hypothesis), options["correction"])
        cells, large = self._cells, self._own()
        small = submodel(self.model._spec, [j for j in range(len(self.params)) if j not in tested])
        if self.model._sums_to_one and not contains(small.matrix, np.ones((len(small.matrix), 1))):
            raise SurveyError("The intercept only makes the proportions sum to 1, and cannot be tested.")
        evidence = cells.evidence(hypothesis, small, large, statistic, options["deff_at"], self._fit.df)
        return correct(evidence, options["correction"])

    def compare(
        self,
        reduced: Any,
        *,
        statistic: str = "pearson",
        correction: str | None = None,
        deff_at: str = "observed",
    ) -> CorrectedTest:
        """Test this model against the results of one nested in it, both on this model's cells."""
        check_choice("statistic", statistic, STATISTICS)
        other, rows = unwrap(reduced), self.model._rows
        if not isinstance(other, CellResults) or other.model._sums_to_one != self.model._sums_to_one:
            raise SurveyError(
                f"reduced must be the results of a model of the same kind, not {type(other).__name__}."
            )
        if identify_family(other.family) != identify_family(self.family):
            raise SurveyError("The two models differ in their family, so neither is nested in the other.")
        spec = other.model._spec
        self._check_same_data(other)
        matrix, large = other.model._new_matrix(rows.more.labels)[0], self._own()
        if matrix.shape[1] >= large.matrix.shape[1] or not contains(large.matrix, matrix):
            raise SurveyError(
                "The reduced model is not nested in this one. Call compare() on the larger model."
            )
        small = submodel(replace(spec, rows=replace(rows, exog=matrix)), list(range(matrix.shape[1])))
        hypothesis = f"{spec.coding.formula} is enough"
        if statistic == "wald":
            norms = column_norms(large.matrix)
            inside = np.linalg.lstsq(large.matrix / norms, small.matrix, rcond=None)[0]
            constraints = vanishing_on(inside / norms[:, None], norms).T
            return correct(self._wald(constraints, hypothesis), correction)
        return correct(
            self._cells.evidence(hypothesis, small, large, statistic, deff_at, self._fit.df), correction
        )

    def _check_same_data(self, other: CellResults) -> None:
        """The reduced model may have coarser cells, or more rows if this one's factors miss values."""
        ours, theirs = self.model._rows, other.model._rows
        differ = other.model.endog_names != self.model.endog_names or other.nobs < self.nobs
        if set(theirs.more.labels) == set(ours.more.labels):
            same = len(theirs.endog) == len(ours.endog) and np.allclose(
                np.sort(theirs.endog), np.sort(ours.endog)
            )
            differ = differ or not same
        if differ or not set(other.model._spec.coding.variables) <= set(ours.more.labels):
            raise SurveyError(
                "The reduced model is not nested in this one: it was fitted to other cells. Fit both to "
                "the same table, and call compare() on the larger."
            )

    def cell_frame(self) -> pd.DataFrame:
        """A row for each cell: its labels, observed, fitted, and the design-standardised residual.

        The residual is observed less fitted, over its design-based standard error. It is NaN without a
        covariance, and for a cell that the model fits exactly.
        """
        cells, rows, fitted = self._cells, self.model._rows, self.fittedvalues
        residual = np.full(len(fitted), np.nan)
        if cells.cov is None:
            warn("Standardised residuals need the covariance between cells (cov=), so they are NaN.")
        else:
            problem, _ = cell_problem(cells, rows.exog, self._names)
            slopes = cells.kernel.slope(self._own_eta())[:, None] * working_matrix(problem)
            away = np.eye(len(fitted)) - slopes @ sensitivity(cells, problem, self._fit.details.solution)
            variances = np.einsum("ij,ij->i", away @ cells.cov, away)
            exact = np.abs(variances) <= 1e-14 * np.abs(cells.cov).max()
            if (variances[~exact] < 0).any():
                warn("The covariance is indefinite, so some residuals have a negative variance and are NaN.")
            residual = divide(cells.observed - fitted, root(np.where(exact, 0, variances)), fill=np.nan)
        return grouping.beside(
            rows.more.labels, {"observed": cells.observed, "fitted": fitted, "residual": residual}
        )

    def _cells_to_predict(self, exog: Any, transform: bool) -> tuple[Array, Array, Any]:
        if exog is None:
            return self.model._rows.exog, self._own_limits(), self.model._rows.index
        matrix, frame = self.model._new_matrix(exog, transform)
        eta = self._in_limit(matrix, self._linear(matrix))
        impossible = self.model._spec.options.structural_zeros
        if impossible is not None and frame is not None and set(impossible) <= set(frame):
            eta[grouping.as_index(frame[list(impossible)]).isin(grouping.as_index(impossible))] = -np.inf
        return matrix, eta, None if frame is None else frame.index

    def predict(self, exog: Any = None, transform: bool = True, *, which: str = "mean") -> Any:
        """Predicted cells, for a frame of labels or by default the fitted cells."""
        return self._predicted(*self._cells_to_predict(exog, transform), which)

    def get_prediction(self, exog: Any = None, transform: bool = True, *, which: str = "mean") -> Prediction:
        """As `predict`, with standard errors and limits."""
        return self._prediction(*self._cells_to_predict(exog, transform), which)

    def _fit_tests(self) -> dict[str, Any]:
        if self.model._spec.rows is None:
            return self._fit.details.fit_tests or {}
        if len(self._cells.observed) == len(self.params) or self._fit.df == 0:
            return {}
        evidence = {
            "X2": self._fit_evidence("pearson", "observed"),
            "G2": self._fit_evidence("deviance", "observed"),
        }
        name = best_correction(evidence["X2"])
        if name == "none" and not self._cells.scaled:
            return {}
        return {label: correct(each, name) for label, each in evidence.items()}

    def _summary_parts(
        self, alpha: float
    ) -> tuple[list[tuple[str, Any]], list[tuple[str | None, pd.DataFrame]], list[str]]:
        tests = self._fit_tests()
        if not tests:
            return [], [], []
        frame, notes = side_by_side(tests)
        return [], [("Goodness of fit", frame)], notes

    def remove_data(self) -> None:
        """Drop the cells if one of them holds a single row of data. Larger cells are summaries, and stay."""
        if self.model._spec.rows is not None and self.model._rows.more.smallest == 1:
            self._fit = replace(self._fit, details=replace(self._fit.details, fit_tests=self._fit_tests()))
            super().remove_data()
