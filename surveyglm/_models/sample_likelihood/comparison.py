"""The four estimators side by side."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._base.arrays import Array, divide, root
from ..._base.errors import warn
from ..._base.summary import format_number
from ..._inference.corrected import CorrectedTest, correct
from ..._inference.hypotheses import Contrasts
from ..._inference.intervals import two_sided
from ..._numerics.two_level import Likelihood
from .covariance import as_estimator, unit_domain
from .estimation import Estimate, Sample, estimate, inverse
from .inputs import Settings

_ORDER = ("sample", "pseudo", "ml", "anova")


class EstimatorComparison(pd.DataFrame):
    """A frame with a row for each parameter and a column for each estimator.

    For the coefficients, further columns hold the ``difference`` of ``"sample"`` from ``"pseudo"``; the part
    of it that is ``expected`` from the pseudo-likelihood's bias in small groups; and the standard error and
    p-value of the rest.

    Attributes
    ----------
    bse : DataFrame
        Design-based standard errors of the four estimators.
    test : CorrectedTest or None
        The joint test of the coefficients; None if the two estimators coincide.
    """

    _metadata: ClassVar[list[str]] = ["bse", "test"]
    bse: pd.DataFrame
    test: CorrectedTest | None = None

    def __repr__(self) -> str:
        table = self.to_string(float_format=format_number, na_rep="")
        return table if self.test is None else f"{table}\n\n{self.test!r}"

    def _repr_html_(self) -> str:
        table = self.to_html(float_format=format_number, na_rep="")
        return table if self.test is None else table + self.test._repr_html_()


def _pseudo_bias(sample: Sample, settings: Settings, found: Estimate) -> tuple[Array, Array]:
    """What each group adds to the bias of the pseudo-likelihood's coefficients, and each group's share.

    A weighted mean of few rows is a ratio, with a bias of order 1 / rows that no number of groups removes.
    Left in, it would reject a true selection model. A jackknife within each group estimates it.
    """
    (sums, weights), params, p = sample.weighted(settings), found.params[:-4], sample.p
    if not sample.two_level or sample.weights is None:
        return np.zeros((len(weights), p)), weights / weights.sum()
    w, groups, rows = sample.weights, sample.groups, sample.sums.size
    residuals = (
        sample.values[p] - params[:p] @ sample.values[:p] - (sums.means @ sums.residual(params[:p]))[groups]
    )
    moves = divide(-w * residuals, np.bincount(groups, w)[groups] - w)
    likelihood = Likelihood(sums, weights, params)
    pull = weights * sums.size / likelihood.spread * np.bincount(groups, moves) * (rows - 1) / rows
    return sums.means[:, :p] * pull[:, None] @ inverse(
        likelihood.information()[:p, :p]
    ), weights / weights.sum()


def compare_estimators(
    model: Any, settings: Settings, df: float | None, correction: str | None
) -> EstimatorComparison:
    sample, kept, basis, domain = model._sample, model._kept, model._basis, unit_domain(model._rows.more)
    choices = [replace(settings, estimator=name) for name in _ORDER]
    found = [model._estimate(each) for each in choices]
    bias, shares = _pseudo_bias(sample, choices[1], found[1])
    k, p = len(kept), sample.p

    def again(multiplicity: Array) -> Array:
        parts = [estimate(sample, each, multiplicity).params[kept] for each in choices]
        return np.concatenate([*parts, multiplicity @ bias / (multiplicity @ shares)])

    params = np.concatenate([*(each.params[kept] for each in found), bias.sum(axis=0)])
    influence = np.hstack(
        [*(each.influence[:, kept] for each in found), bias - np.outer(shares, params[-p:])]
    )
    cov = domain.covariance(as_estimator(domain, params, influence, again)).matrix

    names, to_user = model.data.param_names, np.kron(np.eye(4), basis)
    out = EstimatorComparison(
        basis @ (params[:-p].reshape(4, k) + model._offset).T, index=names, columns=list(_ORDER)
    )
    se = root(np.einsum("ij,ij->i", to_user @ cov[:-p, :-p], to_user)).reshape(4, k).T
    out.bse = pd.DataFrame(np.where(se > 0, se, np.nan), index=names, columns=list(_ORDER))

    contrast, basis = np.hstack([np.kron([1, -1, 0, 0], np.eye(p, k)), np.eye(p)]), basis[:p, :p]
    gap, gap_cov = contrast @ params, contrast @ cov @ contrast.T
    gap_se = root(np.einsum("ij,ij->i", basis @ gap_cov, basis))
    gap_se = np.where(gap_se > 1e-6 * se[:p, 0], gap_se, 0)
    more = {"difference": basis @ (gap - params[-p:]), "expected": -basis @ params[-p:], "se": gap_se}
    for name, values in {**more, "pvalue": two_sided(divide(basis @ gap, gap_se, fill=np.nan), df)}.items():
        out[name] = pd.Series(values, index=names[:p])
    out.test = _joint_test(gap, gap_cov, np.trace(cov[:p, :p]), df, correction)
    return out


def _joint_test(
    gap: Array, cov: Array, scale: float, df: float | None, correction: str | None
) -> CorrectedTest | None:
    # The two estimators can agree exactly in some directions, which leave nothing to test.
    values, vectors = np.linalg.eigh(np.nan_to_num(cov))
    tested = values > 1e-10 * scale
    if not tested.any():
        warn(
            "The sample likelihood and pseudo-likelihood coincide, as with constant weights, so there is "
            "no test."
        )
        return None
    if df is not None and len(gap) > df:
        warn(f"There are more coefficients than the {df:g} design df, so there is no joint test.")
        return None
    contrasts = Contrasts.unit_free(gap @ vectors[:, tested], np.diag(values[tested]))
    hypothesis = "sample likelihood and pseudo-likelihood estimate the same coefficients"
    return correct(contrasts.wald(hypothesis, df, "", relative=False), correction)
