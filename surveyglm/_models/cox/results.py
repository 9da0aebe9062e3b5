"""The results of a SurveyPHReg."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ..._base import grouping
from ..._base.arrays import Array, divide
from ..._base.errors import SurveyError, UntestableError, check_choice, warn
from ..._base.matrix import Matrix, as_array
from ..._base.parts import one_blas_thread
from ..._base.summary import format_df
from ..._design import ByTotals, Estimator, Support
from ..._design.factored import scaled
from ..._design.variance import squares_of
from ..._estimates.domains import announce, support_notes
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
from ..glm.averaging import OUTWEIGHED
from ..glm.scope import Scope, value_grid
from ..glm.subgroups import groups_of
from ..likelihood.results import LikelihoodResults
from .curves import Baseline
from .scenes import scenes_of, world_of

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
        found = likelihood.hazards(solution.params)
        g = self.model._time_scale(likelihood, transform)
        g = g - np.average(g, weights=np.abs(found.failed))
        ways = np.linalg.inv(work.conditioned.basis)[:, tested]
        cross = found.information(g)[0] @ ways
        squares = ways.T @ found.information(g * g)[0] @ ways
        taken, scale = solution.bread(cross), divide(1, np.sqrt(np.abs(squares.diagonal())))
        values, vectors = np.linalg.eigh((squares - cross.T @ taken) * np.outer(scale, scale))
        if not (kept := values > 1e-10).any():
            raise UntestableError("There are too few event times to show a change in the hazard ratios.")
        root = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        efficient = (found.scores(g) @ ways - found.scores() @ taken) @ root / unit
        effects = found.gradient(g) @ ways @ root

        def scores(b: Block) -> Matrix:
            return Matrix(efficient[b.y])

        k = len(effects)
        estimator = Estimator(
            effects, likelihood.parts, scores, k, np.asarray, ByTotals(scores, k, np.asarray)
        )
        contrasts = Contrasts(effects, work.domain.covariance(estimator).matrix)
        hypothesis = f"proportional hazards of {label}"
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

    def _blanked(self, values: Array, cov: Any, beyond: Array) -> tuple[Array, Any]:
        """Survival and its covariance, with NaN for the times `beyond` follow-up."""
        if beyond.any():
            warn("Survival is NaN at times after the last follow-up of a baseline.")
        if np.isnan(self.params).any():
            warn("Curves that rest on coefficients with no finite estimate are NaN.")
        values = np.where(beyond, np.nan, values)
        return values, scaled(cov, np.where(np.isnan(values), np.nan, 1.0))

    def _support(self, baseline: Baseline) -> Support:
        """That of each baseline, which is estimated from its own rows as a domain is."""
        count = len(self.model._spec.options.groups)
        return baseline.equations.domain.cell_support(baseline.likelihood.parts, lambda b: b.groups, count)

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
        own = np.zeros(len(frame), dtype=np.intp)
        known = ~np.isnan(matrix @ np.ones(matrix.shape[1]))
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
        found = baseline.equations.domain.covariance(estimator)
        hazard = estimator.estimate[p:].reshape(-1, m)[places]
        risk = baseline.likelihood.risks(x, baseline.solution.params)[:, None]
        root = covariance_root(np.nan_to_num(found.matrix))
        survival = np.exp(-risk * hazard)
        moves = hazard[..., None] * (x @ root[:p])[:, None] + root[p:].reshape(len(strata), m, -1)[places]
        moves *= (survival * risk)[..., None] * (np.nan if np.isnan(found.matrix).any() else 1)
        values = np.where((known & self._is_settled(baseline, x, own))[:, None], survival, np.nan).ravel()
        rows, notes = frame.index.to_flat_index(), [*found.notes, *self._gap_notes(strata)]
        df: Any = np.inf
        if labels.shape[1]:
            support = self._support(baseline)
            notes += announce(support_notes(labels.iloc[strata], support.among(strata)))
            moves[support.alone[own]], df = np.nan, np.repeat(support.df[own], m)
        index = pd.MultiIndex.from_product([rows, baseline.times], names=[rows.name or "row", "time"])
        cov = squares_of(moves.reshape(len(values), -1).T, len(values) > FACTORED_FROM)
        values, cov = self._blanked(values, cov, beyond[places].ravel())
        facts = [("Formula", self.model.formula), ("Rows", self.nobs), ("Df", format_df(self.df_resid))]
        notes = list(dict.fromkeys([*self.model._spec.notes, *self._fit.notes, *notes]))
        made = SurvivalCurves(
            "Predicted survival", pd.Series(values, index), cov, np.minimum(self.df_resid, df), facts, notes
        )
        made._over = list(index.names[:-1])
        return made

    @one_blas_thread
    def predictive_margins(
        self,
        variable: str | Sequence[str] | None = None,
        *,
        times: Any,
        values: Any = None,
        by: Any = None,
        at: Any = None,
        subset: Any = None,
    ) -> SurvivalCurves:
        """Adjusted survival: the fitted rows' mean at `times`, if all had each value of a variable.

        The other arguments are as for `SurveyGLM`, and a factor of ``baseline`` can be set too. The errors
        cover the covariates, the coefficients and the baseline. ``contrasts()`` gives differences in survival
        at each time.
        """
        world = world_of(self.model)
        labels = value_grid(world, variable, values, at)
        scope = Scope.of(self, world, by, at, subset)
        baseline, working, beyond = self._baseline(None, times)
        index = scope.index(labels, pd.DataFrame({"time": baseline.times}))
        m = len(baseline.times)
        cells = len(labels) * len(scope.settings) * self.nobs * len(self.params)
        if len(index) > MAX_POINTS or cells > 15 * _MAX_PREDICTED:
            raise SurveyError(
                f"{len(index) // m:,} curves at {m:,} times are too many at once. Ask for fewer."
            )
        scenes = scenes_of(scope, world, labels, working)
        estimator, weights = baseline.averaged(scenes), self.model._rows.more.domain.weights
        found = baseline.equations.domain.covariance(estimator)
        known = np.array([weights[each.rows].sum() > 0 for each in scenes])
        if not known.all():
            warn(OUTWEIGHED)
        known &= [self._is_settled(baseline, each.x, each.strata).all() for each in scenes]
        used = np.array([np.bincount(each.strata, minlength=len(beyond)) > 0 for each in scenes])
        estimate = np.where(np.repeat(known, m), estimator.estimate, np.nan)
        estimate, cov = self._blanked(estimate, found.matrix, (used @ beyond).ravel())
        notes, df = [*found.notes, *self._gap_notes(np.flatnonzero(used.any(axis=0)))], None
        if {*labels, *scope.settings} & set(self.model._choices["baseline"]):
            support = self._support(baseline)
            notes += announce(support_notes(self.model._spec.options.groups, support))
            cov = scaled(cov, np.repeat(np.where(used @ ~support.alone, 1.0, np.nan), m))
            df = np.repeat(support.unions(used).df, m)
        facts = [("Formula", self.model.formula)]
        made = scope.estimates(
            SurvivalCurves, "Adjusted survival", pd.Series(estimate, index), cov, facts, notes
        )
        if df is not None:
            made._df, made._support = np.minimum(made._df, df), None
        made._over = list(labels.columns) or list(index.names[:-1]) or None
        return made
