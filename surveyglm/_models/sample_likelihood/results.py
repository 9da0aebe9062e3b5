"""The results of the sample-likelihood models."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from ..._base import grouping
from ..._base.arrays import Array, root
from ..._base.errors import SurveyError, check_choice, listing, reworded
from ..._base.records import record
from ..._base.summary import p_equals
from ..._inference import intervals
from ..._inference.corrected import CorrectedTest, correct
from ..._inference.estimates import level_caption
from ..._inference.hypotheses import Contrasts
from ..core.variances import WithVariances
from .comparison import EstimatorComparison, compare_estimators
from .estimation import Estimate, Sample
from .inputs import Settings

_SELECTION = ["b0", "b1", "d0", "d1"]
_LABELS = {
    "sample": "two-step sample likelihood",
    "pairwise": "weighted likelihood of pairs",
    "ml": "unweighted maximum likelihood",
    "pseudo": "pseudo-likelihood",
    "anova": "ANOVA with generalised least squares",
}


@record("selection-details")
@dataclass(frozen=True, eq=False)
class Details:
    """`n_replicates` and `seed` serve the bootstraps of the smaller models in a table of tests.

    `variance_df` may lower the df of the variances' limits. `check` keeps the summary's notes on the model of
    selection once the rows are gone.
    """

    cov_type: str
    selection: Array
    selection_cov: Array
    llf: float
    group_effects: pd.Series | None
    n_replicates: int | None = None
    seed: int = 0
    variance_df: Array | None = None
    check: list[str] | None = None

    def without_rows(self) -> Details:
        return replace(self, group_effects=None)


def group_effects(
    sample: Sample, settings: Settings, found: Estimate, labels: pd.DataFrame | None
) -> pd.Series | None:
    """Each sampled group's expected effect, given its rows and that it was selected."""
    if labels is None:
        return None
    (sums, _), params = sample.weighted(settings), found.in_sample(sample)
    shrinkage = sums.size * params[-2] / (sums.size * params[-2] + params[-1])
    effects = found.slopes[0] * params[-2] + shrinkage * (sums.means @ sums.residual(params[:-2]))
    return pd.Series(effects, index=grouping.as_index(labels), name="effect")


class SampleLikelihoodResults(WithVariances, LikelihoodModelResults):
    """A fitted `SampleLikelihoodFixedEffects`. `params` holds the coefficients, then the variances."""

    _title = "Fixed effects under informative sampling"

    @property
    def _settings(self) -> Settings:
        return self.model._spec.options

    @property
    def _meaning(self) -> dict[str, Any]:
        return {"estimator": self._settings.estimator, **super()._meaning}

    @property
    def cov_type(self) -> str:  # type: ignore[override]
        """The kind of covariance."""
        return self._fit.details.cov_type

    @property
    def llf(self) -> float:
        """The maximised log-likelihood of ``"sample"`` and ``"ml"``, which is the same for both."""
        if self._settings.estimator not in ("sample", "ml"):
            raise AttributeError(
                f"estimator={self._settings.estimator!r} maximises no likelihood, so there is no llf."
            )
        return self._fit.details.llf

    @property
    def resid_var(self) -> float:
        """The residual variance."""
        return float(self.params[-1])

    @property
    def selection(self) -> pd.Series:
        """The selection model: b0 and b1 for groups, d0 and d1 for rows; NaN where there is none.

        The slopes are net of the covariates, and the intercepts hold at the covariates' means.
        """
        return pd.Series(self._fit.details.selection.copy(), index=_SELECTION, name="selection")

    def selection_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`selection` with standard errors, tests and limits."""
        details = self._fit.details
        se = np.where(np.isnan(details.selection), np.nan, root(details.selection_cov.diagonal()))
        return intervals.estimate_frame(details.selection, se, self._fit.df, alpha, _SELECTION)

    def variance_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The variances, with limits that are formed on the log scale and so stay positive."""
        return self._frame(alpha, False).iloc[self._p :][["estimate", "se", "lower", "upper"]]

    def test_informativeness(
        self, *, statistic: str = "wald", correction: str | None = None
    ) -> CorrectedTest:
        """Test that selection does not depend on the response: that b1 and d1 are zero.

        A stage whose weights do not vary is left out, and so is a slope that is not identified.
        """
        check_choice("statistic", statistic, ("wald",))
        details = self._fit.details
        if np.isnan(details.selection).all():
            raise SurveyError(
                "Testing informativeness needs group_weights, to split the weight into its two stages."
            )
        tested = [j for j in (1, 3) if np.isfinite(details.selection[j]) and details.selection[j] != 0]
        if not tested:
            raise SurveyError(
                "The weights are constant, given the covariates, so they can show no informative selection."
            )
        cov = details.selection_cov[np.ix_(tested, tested)]
        label = " = ".join(_SELECTION[j] for j in tested)
        scaled = Contrasts.unit_free(details.selection[tested], cov)
        return correct(
            scaled.wald(f"{label} = 0", self._fit.df, "See selection_frame().", relative=False), correction
        )

    def compare_estimators(self, *, correction: str | None = None) -> EstimatorComparison:
        """All estimators in one table, with a design-based test of ``"sample"`` against a yardstick.

        That is ``"pairwise"``, or with one level ``"pseudo"``. Both estimate the population's coefficients,
        but the first only if selection is exponential, so a small p-value speaks against that model.
        """
        return compare_estimators(self.model, self._settings, self._fit.df, correction)

    @cached_property
    def _check(self) -> list[str]:
        if self._settings.estimator != "sample" or self.model._spec.rows is None:
            return self._fit.details.check or []
        with reworded(lambda message: None), contextlib.suppress(SurveyError):
            test = compare_estimators(self.model, self._settings, self._fit.df, None, only_test=True).test
            if test is not None and test.pvalue < 0.05:
                instead = "pairwise" if self.model._sample.two_level else "pseudo"
                slopes = " Or a slope differs within and between groups: add its group means first." * (
                    instead == "pairwise" and self._p > 1
                )
                return [
                    "compare_estimators() rejects the exponential model of selection "
                    f"({p_equals(test.pvalue)}), so these estimates may be biased. Use "
                    f"estimator={instead!r}.{slopes}"
                ]
        return []

    def remove_data(self) -> None:
        """Drop every row. Coefficients, Wald tests, `summary` and `predict` on new data still work."""
        self._fit = replace(self._fit, details=replace(self._fit.details, check=self._check))
        super().remove_data()

    def test_terms(
        self, terms: str | Sequence[str], *, statistic: str = "wald", correction: str | None = None
    ) -> CorrectedTest:
        """A Wald test that all coefficients of some terms are zero."""
        return self._test_terms(terms, statistic=statistic, correction=correction)

    def anova_table(
        self, *, statistic: str = "wald", correction: str | None = None, sequential: bool = False
    ) -> pd.DataFrame:
        """Test each term after all terms that do not contain it, or if `sequential` after those before it."""
        return self._anova(sequential, statistic=statistic, correction=correction)

    def _test(self, tested: list[int], hypothesis: str, **options: Any) -> CorrectedTest:
        check_choice("statistic", options["statistic"], ("wald",))
        return correct(self._wald_of_columns(tested, hypothesis), options["correction"])

    def _refit(self, model: Any) -> Any:
        details = self._fit.details
        return model._fit(self._settings, details.cov_type, self._fit.df, details.n_replicates, details.seed)

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Population means, without group effects, for new rows or by default the fitted ones."""
        if exog is None:
            return pd.Series(self.fittedvalues, index=self.model._rows.index)
        matrix, frame = self.model._new_matrix(exog, transform)
        values = self.model.predict(self.params, matrix)
        return values if frame is None else pd.Series(values, index=frame.index)

    @property
    def fittedvalues(self) -> Array:
        """The population means of the fitted rows, without group effects."""
        return self.model.predict(self.params)

    @property
    def resid(self) -> Array:
        """The response less `fittedvalues`. Under informative selection their mean is not zero."""
        return self.model._rows.endog - self.fittedvalues

    def _summary_parts(
        self, alpha: float
    ) -> tuple[list[tuple[str, Any]], list[tuple[str | None, pd.DataFrame]], list[str]]:
        settings = self._settings
        detail = {
            "pseudo": f", scaling={settings.scaling!r}",
            "sample": f", selection={settings.selection!r}",
        }
        facts = [
            ("Estimator", _LABELS[settings.estimator] + detail.get(settings.estimator, "")),
            ("Covariance", self.cov_type),
        ]
        tables: list[tuple[str | None, pd.DataFrame]] = [
            (level_caption(alpha, "Variances"), self.variance_frame(alpha))
        ]
        selection = self.selection_frame(alpha).dropna(subset="estimate")
        if selection.empty:
            return facts, tables, ["No group_weights were given, so nothing is corrected for selection."]
        tables.append(("Selection: slopes and intercepts of the log inclusion probability", selection))
        fixed = [name for name in ("b1", "d1") if self.selection[name] == 0]
        notes = (
            [f"{listing(fixed)} is exactly zero, as the weights of that stage do not vary."] if fixed else []
        )
        if settings.estimator == "ml":
            notes.append(
                "These estimates ignore selection. They describe the population only if b1 and d1 are zero."
            )
        return facts, tables, [*notes, *self._check]


class VarCompResults(SampleLikelihoodResults):
    """A fitted `SampleLikelihoodVarComp`. `params` holds the coefficients, then the two variances."""

    _title = "Variance components under informative sampling"

    @property
    def group_var(self) -> float:
        """The variance of the groups' intercepts."""
        return float(self.params[-2])

    @property
    def icc(self) -> float:
        """The intraclass correlation: the group variance over the sum of both."""
        return self.group_var / (self.group_var + self.resid_var)

    def variance_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The variances and the ICC, with limits that are formed on the log and logit scales."""
        frame, gradient = super().variance_frame(alpha), np.zeros((1, len(self.params)))
        gradient[0, -2:] = (
            np.array([self.resid_var, -self.group_var]) / (self.group_var + self.resid_var) ** 2
        )
        se = self._fit.coefficients.se(gradient)
        bounds = intervals.logit_limits(np.array([self.icc]), se, self._fit.df, alpha)
        frame.loc["icc"] = [self.icc, se[0], *bounds[0]] if self.icc > 0 else [0, np.nan, 0, np.nan]
        return frame

    @property
    def random_effects(self) -> pd.Series:
        """Each group's predicted departure from the population's mean.

        Notes
        -----
        The whole shift is taken out of the group's mean residual before it is shrunk. It is shrunk towards
        :math:`b_1 \\sigma_\\mu^2` and not zero, as that is the mean effect of the groups that get selected.
        """
        effects = self._fit.details.group_effects
        if effects is None:
            raise AttributeError("random_effects needs the rows, which remove_data() took out.")
        return effects.copy()
