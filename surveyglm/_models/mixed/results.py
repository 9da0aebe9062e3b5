"""The results of a SurveyMixedGLM."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._base.arrays import Array
from ..._base.errors import SurveyError, check_choice
from ..._numerics.families import kernel_of
from ..core.fitting import identify_family
from ..core.prediction import Prediction
from ..core.refusals import refuses
from ..core.variances import WithVariances
from ..glm.offsets import known_for
from ..glm.subgroups import groups_of
from ..likelihood.results import LikelihoodResults

_LABELS = {
    "pseudo": "pseudo-likelihood",
    "pairwise": "weighted likelihood of pairs",
    "ml": "unweighted maximum likelihood",
}


@refuses({"aic": "its penalty is not known for variances near zero. Use compare() or test_terms()"})
class MixedResults(WithVariances, LikelihoodResults):
    """A fitted `SurveyMixedGLM`.

    `params` holds the coefficients, the lower triangle of `cov_re`, and `resid_var`. Design effects are
    against a simple random sample of as many groups.
    """

    _title, _extra_caption = "Survey mixed model", "Variances"

    @property
    def _meaning(self) -> dict[str, Any]:
        return {"family or link": identify_family(self.model.family), **super()._meaning}

    @property
    def _scale(self) -> list[str]:
        return ["linear"] * self._p + [
            "linear" if name.startswith("cov(") else "log" for name in self._names[self._p :]
        ]

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects."""
        names = self.model._choices["effects"]
        (i, j), matrix = np.tril_indices(len(names)), np.zeros((len(names),) * 2)
        matrix[i, j] = matrix[j, i] = self.params[self._p : self._p + len(i)]
        return pd.DataFrame(matrix, names, names)

    @property
    def resid_var(self) -> float:
        """The residual variance of a normal response. Other families have none, and give NaN."""
        return float(self.params[-1]) if kernel_of(self.model.family).is_linear else np.nan

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each group's most likely effects, given its rows. Under ``"pseudo"`` those have their weights."""
        if (effects := self._fit.details.effects) is None:
            raise AttributeError("random_effects needs the rows, which remove_data() took out.")
        return effects.copy()

    def _predictors(
        self, exog: Any, offset: Any, exposure: Any
    ) -> tuple[Any, Array, pd.DataFrame | None, pd.Index]:
        found, options = self._fit.coefficients, self.model._spec.options
        if exog is None:
            rows = self.model._rows
            matrix, known, frame, index = rows.matrix, rows.more.offset, None, rows.index
        else:
            matrix, frame = self.model._new_matrix(exog)
            known, index = known_for(frame, options, offset, exposure), frame.index
        matrix = np.pad(matrix, [(0, 0), (0, len(found.theta) - self._p)])
        eta = np.where(found.drift_of(matrix).any(axis=1), np.nan, matrix @ (found.basis @ found.theta))
        return matrix, eta if known is None else eta + known, frame, index

    def predict(
        self,
        exog: Any = None,
        *,
        effects: str = "zero",
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predicted means, or with ``which="linear"`` the linear predictor.

        Parameters
        ----------
        exog, offset, exposure
            As for `SurveyGLMResults.predict`.
        effects : {"zero", "average", "group"}
            For a group whose effects are zero; averaged over groups, which differs unless the response is
            normal; or with the `random_effects` of each row's own group.
        """
        check_choice("effects", effects, ("zero", "average", "group"))
        check_choice("which", which, ("mean", "linear"))
        _, eta, frame, index = self._predictors(exog, offset, exposure)
        options = self.model._spec.options
        mean = kernel_of(self.model.family).mean
        if effects == "group":
            if self._fit.details.effects is None:
                raise SurveyError("effects='group' needs the groups, which remove_data() took out.")
            more = self.model._rows.more
            groups, z = (
                (more.members, more.random)
                if frame is None
                else (groups_of(options.members, frame, "group"), options.random.matrix(frame))
            )
            eta = np.where(groups < 0, np.nan, eta + (z * self.random_effects.to_numpy()[groups]).sum(axis=1))
        if which == "linear" or kernel_of(self.model.family).is_linear:
            return pd.Series(eta, index)
        if effects != "average":
            return pd.Series(mean(eta), index)
        nodes, masses = special.roots_hermitenorm(101)
        return pd.Series(
            sum(
                m * mean(eta + t * np.sqrt(self.params[-1]))
                for t, m in zip(nodes, masses / masses.sum(), strict=True)
            ),
            index,
        )

    def get_prediction(self, exog: Any = None, *, offset: Any = None, exposure: Any = None) -> Prediction:
        """The predictions for a group whose effects are zero, with standard errors and limits."""
        matrix, eta, _, index = self._predictors(exog, offset, exposure)
        return Prediction(
            eta, self._fit.coefficients.se(matrix), self.df_resid, self.model.family.link, index
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict` for the fitted rows."""
        return self.predict()

    def _summary_parts(
        self, alpha: float
    ) -> tuple[list[tuple[str, Any]], list[tuple[str | None, pd.DataFrame]], list[str]]:
        choices, points = self.model._choices, self._fit.details.n_points
        facts = [
            (
                "Estimator",
                _LABELS[choices["estimator"]]
                + f", scaling={choices['scaling']!r}" * (choices["estimator"] == "pseudo"),
            )
        ]
        facts += [("Quadrature", f"adaptive, {points} points")] * (points is not None)
        notes = ["These estimates ignore the weights."] * (choices["estimator"] == "ml")
        notes.append("Design effects are against a simple random sample of groups, not of rows.")
        return facts, super()._summary_parts(alpha)[1], notes
