"""The results of a SurveyPHReg."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ..._base import grouping
from ..._base.arrays import Array, divide
from ..._base.columns import names_of
from ..._base.errors import SurveyError, UntestableError, check_choice, warn
from ..._base.matrix import Matrix, as_array
from ..._base.parts import one_blas_thread
from ..._base.summary import format_df
from ..._design import ByTotals, Estimator
from ..._design.factored import scaled
from ..._design.variance import squares_of
from ..._estimates.domains import announce, crossed, support_notes
from ..._estimates.sums import FACTORED_FROM
from ..._estimates.survival.follow_up import gap_note, read_asked_times, with_gaps
from ..._estimates.survival.results import MAX_POINTS
from ..._inference.corrected import CorrectedTest, correct
from ..._inference.estimates import Estimates
from ..._inference.hypotheses import Contrasts, rao_scott_advice
from ..._numerics.linalg import covariance_root
from ..._numerics.problem import Block
from ..core.fitting import check_maximum
from ..core.prediction import Prediction
from ..core.refusals import refuses
from ..glm.counterfactual import Counterfactuals
from ..glm.margins import value_grid
from ..glm.subgroups import groups_of
from ..likelihood.results import LikelihoodResults
from .curves import Baseline

_MAX_PREDICTED = 20_000_000


class SurvivalCurves(Estimates):
    """Survival from a model. Its limits are formed on the scale of log(-log S)."""

    _scale = "survival"


@refuses({"get_margeff": "a hazard has no mean. Use predictive_margins(variable, times=...)"})
class PHRegResults(LikelihoodResults):
    """A fitted `SurveyPHReg`. `params` holds the log hazard ratios."""

    _title = "Survey Cox model"

    def _ratio_name(self) -> str:
        return "hazard_ratio"

    @one_blas_thread
    def test_proportional(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        transform: str = "km",
        statistic: str = "wald",
        correction: str | None = None,
    ) -> CorrectedTest:
        """Test that hazard ratios are constant: Grambsch and Therneau's score test, made design-based.

        Parameters
        ----------
        terms : str or list of str, optional
            By default all.
        transform : {"km", "identity", "log"}
            The scale of time along which a coefficient might drift. The first is the weighted Kaplan-Meier
            curve.
        statistic : {"wald", "modified"}
            The second is a Rao-Scott test, for many coefficients on few design df.
        correction : str, optional
        """
        check_choice("transform", transform, ("km", "identity", "log"))
        check_choice("statistic", statistic, ("wald", "modified"))
        spec, solution = self.model._spec, self._fit.details.solution
        tested, label = (
            (list(range(len(self.params))), "all terms") if terms is None else spec.terms.find(terms)
        )
        check_maximum(solution, "The model")
        if np.isnan(self.params[tested]).any():
            raise UntestableError(
                f"Some coefficients of {label} have no finite estimate. Test the other terms."
            )
        work, equations = self.model._prepared()
        likelihood, unit, df = equations.likelihood, work.unit, self._fit.df
        found, g = likelihood.hazards(solution.params), self.model._time_scale(likelihood, transform)
        g = g - np.average(g, weights=np.abs(found.failed))
        ways = np.linalg.inv(work.conditioned.basis)[:, tested]
        cross, squares = found.information(g)[0] @ ways, ways.T @ found.information(g * g)[0] @ ways
        taken, scale = solution.bread(cross), divide(1, np.sqrt(np.abs(squares.diagonal())))
        values, vectors = np.linalg.eigh((squares - cross.T @ taken) * np.outer(scale, scale))
        if not (kept := values > 1e-10).any():
            raise UntestableError("There are too few event times to show a change in the hazard ratios.")
        root = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        efficient, effects = (
            (found.scores(g) @ ways - found.scores() @ taken) @ root / unit,
            found.gradient(g) @ ways @ root,
        )

        def scores(b: Block) -> Matrix:
            return Matrix(efficient[b.y])

        k = len(effects)
        estimator = Estimator(
            effects, likelihood.parts, scores, k, np.asarray, ByTotals(scores, k, np.asarray)
        )
        contrasts, hypothesis = (
            Contrasts(effects, work.domain.covariance(estimator).matrix),
            f"proportional hazards of {label}",
        )
        if statistic == "modified":
            return correct(contrasts.rao_scott(hypothesis, df), correction)
        return correct(contrasts.wald(hypothesis, df, rao_scott_advice("modified")), correction)

    def _linear(self, exog: Any, transform: bool) -> tuple[Any, Array, Any]:
        found = self._fit.coefficients
        if exog is None:
            matrix, index = self.model._rows.exog, self.model._rows.index
        else:
            matrix, frame = self.model._new_matrix(exog, transform, wide=True)
            index = pd.RangeIndex(len(matrix)) if frame is None else frame.index
        eta = matrix @ (found.basis @ found.theta)
        return (
            matrix,
            np.where(found.drift_of(matrix).any(axis=1), np.nan, eta) if found.diverging.size else eta,
            index,
        )

    def predict(self, exog: Any = None, transform: bool = True, *, which: str = "mean") -> pd.Series:
        """Each row's hazard over that of a row of zeros; with ``which="linear"``, its log."""
        check_choice("which", which, ("mean", "linear"))
        _, eta, index = self._linear(exog, transform)
        return pd.Series(np.exp(eta) if which == "mean" else eta, index)

    @property
    def fittedvalues(self) -> Any:
        """`predict` for the fitted rows."""
        return self.predict()

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Prediction:
        """As `predict`, with standard errors and limits."""
        matrix, eta, index = self._linear(exog, transform)
        return Prediction(eta, self._fit.coefficients.se(matrix), self.df_resid, links.Log(), index)

    def _baseline(self, strata: Array | None, times: Any) -> tuple[Baseline, Any, Array]:
        """The baseline; what gives rows' working columns; and the times beyond each stratum's follow-up."""
        (work, equations), times = self.model._prepared(), read_asked_times(times)
        likelihood, conditioned = equations.likelihood, work.conditioned
        strata = np.arange(likelihood.strata.max() + 1) if strata is None else strata
        if len(strata) * len(times) > (limit := MAX_POINTS if len(strata) < 100 else 100 * MAX_POINTS):
            raise SurveyError(
                f"{len(times):,} times in {len(strata):,} baselines pass the limit of {limit:,} points at "
                "once."
            )

        def working(exog: Any, own: Array) -> Array:
            return (as_array(exog) - conditioned.group_means[own]) @ conditioned.basis

        ends = pd.Series(likelihood.times).groupby(likelihood.strata).max().to_numpy()
        return (
            Baseline(equations, likelihood, self._fit.details.solution, strata, times),
            working,
            times > ends[strata, None],
        )

    def _curves(
        self,
        title: str,
        values: Array,
        index: pd.Index,
        cov: Any,
        beyond: Array,
        notes: Sequence[str],
        df: Any = np.inf,
    ) -> SurvivalCurves:
        if beyond.any():
            warn("Survival is NaN at times after the last follow-up of a baseline.")
        if np.isnan(self.params).any():
            warn("Curves that rest on coefficients with no finite estimate are NaN.")
        values, spec = np.where(beyond, np.nan, values), self.model._spec
        cov = scaled(cov, np.where(np.isnan(values), np.nan, 1.0))
        facts = [("Formula", self.model.formula), ("Rows", self.nobs), ("Df", format_df(self.df_resid))]
        made = SurvivalCurves(
            title,
            pd.Series(values, index),
            cov,
            np.minimum(self.df_resid, df),
            facts,
            dict.fromkeys([*spec.notes, *self._fit.notes, *notes]),
        )
        made._over = list(index.names[:-1]) or None
        return made

    def _gap_notes(self, strata: Array) -> list[str]:
        rows, labels = self.model._rows, self.model._spec.options.groups
        gaps = np.intersect1d(with_gaps(rows.more.groups, rows.more.entry, rows.endog), strata)
        if not gaps.size:
            return []
        return announce(
            [gap_note(grouping.describe_rows(labels.iloc[gaps]) if labels.shape[1] else "the sample")]
        )

    def _is_settled(self, baseline: Baseline, x: Array, strata: Array) -> Array:
        """Which rows' curves stay as they are along the directions in which the fit diverges."""
        solution, likelihood = baseline.solution, baseline.likelihood
        places, settled = np.searchsorted(baseline.strata, strata), np.ones(len(x), dtype=bool)

        def cumulative(beta: Array) -> Array:
            return likelihood.risks(x, beta)[:, None] * baseline.under(likelihood.hazards(beta))[places]

        for way in solution.diverging.T:
            settled &= np.isclose(
                cumulative(solution.params + way / likelihood.reach(way)),
                cumulative(solution.params),
                1e-7,
                0,
            ).all(axis=1)
        return settled

    @one_blas_thread
    def predict_survival(self, data: Any, times: Any) -> SurvivalCurves:
        """The survival of each row of `data` at each of `times`, with errors that include the baseline's.

        With delayed entry, it is conditional on surviving to the first entry. ``contrasts()`` compares the
        rows.
        """
        (matrix, frame), labels = self.model._new_matrix(data, wide=True), self.model._spec.options.groups
        own, known = np.zeros(len(frame), dtype=np.intp), ~np.isnan(matrix @ np.ones(matrix.shape[1]))
        if labels.shape[1]:
            own = groups_of(labels, frame, "baseline")
            known, own = known & (own >= 0), np.maximum(own, 0)
        strata, places = np.unique(own, return_inverse=True)
        baseline, working, beyond = self._baseline(strata, times)
        x, m, p = np.nan_to_num(working(matrix, own)), len(baseline.times), len(self.params)
        if len(x) * m * (p + beyond.size) > 5 * _MAX_PREDICTED or beyond.size > MAX_POINTS:
            raise SurveyError(
                f"{len(x):,} rows at {m:,} times are too many at once. For their average, use "
                "predictive_margins()."
            )
        joint = np.eye(p + beyond.size)
        estimator = baseline.estimator(
            lambda beta, hazard, _: np.append(beta, hazard),
            joint[:, :p],
            joint[p:].reshape(len(strata), m, -1),
        )
        found, hazard = (
            baseline.equations.domain.covariance(estimator),
            estimator.estimate[p:].reshape(-1, m)[places],
        )
        risk, root = (
            baseline.likelihood.risks(x, baseline.solution.params)[:, None],
            covariance_root(np.nan_to_num(found.matrix)),
        )
        survival = np.exp(-risk * hazard)
        moves = hazard[..., None] * (x @ root[:p])[:, None] + root[p:].reshape(len(strata), m, -1)[places]
        moves *= (survival * risk)[..., None] * (np.nan if np.isnan(found.matrix).any() else 1)
        values = np.where((known & self._is_settled(baseline, x, own))[:, None], survival, np.nan).ravel()
        rows, notes = frame.index.to_flat_index(), [*found.notes, *self._gap_notes(strata)]
        df: Any = np.inf
        if labels.shape[1]:  # a baseline is estimated from its own rows, as a domain is
            likelihood = baseline.likelihood
            support = baseline.equations.domain.cell_support(
                likelihood.parts, lambda b: b.groups, len(labels)
            )
            notes += announce(support_notes(labels.iloc[strata], support.among(strata)))
            moves[support.alone[own]], df = np.nan, np.repeat(support.df[own], m)
        index = pd.MultiIndex.from_product([rows, baseline.times], names=[rows.name or "row", "time"])
        cov = squares_of(moves.reshape(len(values), -1).T, len(values) > FACTORED_FROM)
        return self._curves("Predicted survival", values, index, cov, beyond[places].ravel(), notes, df)

    @one_blas_thread
    def predictive_margins(
        self, variable: str | Sequence[str] | None = None, *, times: Any, values: Any = None
    ) -> SurvivalCurves:
        """Adjusted survival: the fitted rows' mean at `times`, if all had each value of a variable.

        `variable` and `values` are as for `SurveyGLM`. The errors cover the covariates, the coefficients and
        the baseline. ``contrasts()`` gives differences in survival at each time.
        """
        world, rows = Counterfactuals(self.model), self.model._rows
        if own := [
            name for name in names_of(variable, "variable") if name in self.model._choices["baseline"]
        ]:
            raise SurveyError(
                f"{own[0]!r} has baselines of its own, which margins cannot set. Use predict_survival()."
            )
        labels = value_grid(world, variable, values)
        (baseline, working, beyond), coding, names = (
            self._baseline(None, times),
            self.model._spec.coding,
            self.model._columns,
        )
        kept = [coding.design_info.column_name_indexes[name] for name in names]
        if (
            len(labels) * len(baseline.times) > MAX_POINTS
            or len(labels) * len(rows) * len(kept) > 15 * _MAX_PREDICTED
        ):
            raise SurveyError(
                f"{len(labels):,} curves at {len(baseline.times):,} times are too many at once. Ask for "
                "fewer."
            )
        settings = labels.to_dict("records") if labels.shape[1] else [{}]
        matrices = [
            working(as_array(world.changer.whole(rows, each))[:, kept], rows.more.groups) for each in settings
        ]
        estimator, m = baseline.averaged([each.__getitem__ for each in matrices]), len(baseline.times)
        found = baseline.equations.domain.covariance(estimator)
        settled = [self._is_settled(baseline, each, rows.more.groups).all() for each in matrices]
        index = grouping.as_index(crossed(labels, "time", baseline.times.tolist(), False))
        estimate = np.where(np.repeat(settled, m), estimator.estimate, np.nan)
        return self._curves(
            "Adjusted survival",
            estimate,
            index,
            found.matrix,
            np.tile(beyond.any(axis=0), len(labels)),
            [*found.notes, *self._gap_notes(baseline.strata)],
        )
