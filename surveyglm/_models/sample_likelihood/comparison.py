"""The estimators side by side, and checks of the model of selection."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._base.arrays import Array, divide, root
from ..._base.errors import warn
from ..._base.summary import format_number
from ..._design import Domain
from ..._inference.corrected import CorrectedTest, correct
from ..._inference.hypotheses import Contrasts
from ..._inference.intervals import two_sided
from ..core.two_stage import variance_df
from .covariance import as_estimator, unit_domain
from .estimation import Estimate, Sample, estimate, inverse
from .inputs import Settings

_ORDER = ("sample", "pseudo", "ml", "anova", "pairwise")
# With fewer rows for each coefficient of one level, their own errors are too rough for a joint test.
_ENOUGH_ROWS = 100
# Unequal weights within groups leave a bias in the pairs' mean. It is allowed this share of the response's
# SD.
_SLACK = 0.015


class EstimatorComparison(pd.DataFrame):
    """A frame with a row for each parameter and a column for each estimator.

    For the coefficients, further columns hold the ``difference`` of ``"sample"`` from its yardstick; the part
    of it that is ``expected`` from that one's bias in small cells, which pairs do not have; and the standard
    error and p-value of the rest.

    Attributes
    ----------
    bse : DataFrame
        Design-based standard errors of the estimators.
    test : CorrectedTest or None
        The joint test of the coefficients, or in small cells of their common shift; None if the two
        estimators coincide.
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


def size_notes(sample: Sample, found: Estimate) -> list[str]:
    """The shift takes a group's number of rows to say nothing of its mean."""
    if (
        not sample.two_level
        or sample.weights is None
        or len(sizes := sample.sums.size) < 10
        or not np.ptp(sizes)
    ):
        return []
    params = found.in_sample(sample)
    means = sample.sums.means @ sample.sums.residual(params[:-2])
    precision = sizes / (params[-1] + sizes * params[-2])
    terms = precision * means * (np.log(sizes) - np.average(np.log(sizes), weights=precision))
    if not abs(terms.sum()) > 3.5 * np.sqrt(terms @ terms):
        return []
    return [
        f"Groups with more rows have {'higher' if terms.sum() > 0 else 'lower'} means, so their size depends "
        "on the response. The shift does not allow for that, and the intercept may be biased. Compare with "
        "'pairwise'."
    ]


def _leverage(sample: Sample, weights: Array) -> tuple[Array, Array]:
    """What a unit of each row's residual adds to the least-squares coefficients, and to its own fit."""
    x = sample.values[: sample.p]
    pull = (inverse((x * weights) @ x.T) @ x * weights).T
    return pull, np.minimum(np.einsum("ij,ji->i", pull, x), 1)


def _pseudo_bias(sample: Sample, settings: Settings, found: Estimate) -> tuple[Array, Array]:
    """What each unit adds to the bias of the yardstick's coefficients, and each one's share.

    A weighted mean of few rows is a ratio, with a bias of order 1 / rows. Left in, it would reject a true
    model of selection. A jackknife estimates it.
    """
    weights, p = sample.weighted(settings)[1], sample.p
    if sample.two_level or not np.ptp(weights):
        return np.zeros((len(weights), p)), weights / weights.sum()
    pull, leverage = _leverage(sample, weights)
    residuals = sample.values[p] - found.params[:p] @ sample.values[:p]
    return -pull * (residuals * divide(leverage, np.where(leverage < 1 - 1e-9, 1 - leverage, 0)))[
        :, None
    ], weights / weights.sum()


def _slack(sample: Sample, pairs: Estimate) -> Array:
    """What the approximate weights of pairs add to the covariance of the gap."""
    weights = np.asarray(sample.weights)
    typical = (np.bincount(sample.groups, weights) / np.bincount(sample.groups))[sample.groups]
    if sample.one is None or np.allclose(weights, typical, 1e-6, 0):
        return np.zeros((sample.p, sample.p))
    return _SLACK**2 * pairs.params[-6:-4].sum() * np.outer(sample.one, sample.one)


def _shift_test(
    sample: Sample, found: Estimate, domain: Domain, df: float | None, correction: str | None
) -> CorrectedTest | None:
    """The weighted residuals, each from a fit without its own row, must average minus the shift."""
    x = sample.values[: sample.p]
    weights = sample.weighted(Settings("pseudo"))[1]
    shift = found.slopes @ found.params[-6:-4]
    leverage = _leverage(sample, np.ones(len(weights)))[1]
    weights = weights * (leverage < 1 - 1e-9)
    inflated = divide(weights, 1 - leverage)
    residuals = sample.values[sample.p] - found.in_sample(sample)[: sample.p] @ x
    own = (inflated - x @ inflated @ x / len(weights)) * residuals + weights * shift
    by_shift = found.influence[:, -1] * found.params[-5] + found.slopes[1] * found.influence[:, -5]
    gap = own.sum() / weights.sum()
    influence = (own - weights * gap) / weights.sum() + by_shift
    estimator = as_estimator(
        domain,
        np.array([gap]),
        influence[:, None],
        lambda multiplicity: gap + (multiplicity - 1) @ influence[:, None],
    )
    variance = domain.covariance(estimator).matrix
    by_cell = np.bincount(sample.groups, influence)
    if len(by_cell) >= 10:  # the rows of a small cell share its mean, whatever the design
        variance = np.maximum(variance, by_cell.var(ddof=1) * len(by_cell))
        df = min(df or np.inf, len(by_cell) - 1)
    return _joint_test(
        np.array([gap]), variance, found.params[-5] / len(weights), df, correction, "the same shift"
    )


def compare_estimators(
    model: Any, settings: Settings, df: float | None, correction: str | None, only_test: bool = False
) -> EstimatorComparison:
    sample, kept, basis, domain = model._sample, model._kept, model._basis, unit_domain(model._rows.more)
    yardstick = "pairwise" if sample.two_level else "pseudo"
    order = ["sample", yardstick] if only_test else list(_ORDER[: 4 + sample.two_level])
    choices = [replace(settings, estimator=name) for name in order]
    other = order.index(yardstick)
    found = [model._estimate(each) for each in choices]
    bias, shares = _pseudo_bias(sample, choices[other], found[other])
    k, p, m = len(kept), sample.p, len(order)

    def again(multiplicity: Array) -> Array:
        parts = [estimate(sample, each, multiplicity).params[kept] for each in choices]
        return np.concatenate([*parts, multiplicity @ bias / (multiplicity @ shares)])

    params = np.concatenate([*(each.params[kept] for each in found), bias.sum(axis=0)])
    influence = np.hstack(
        [*(each.influence[:, kept] for each in found), bias - np.outer(shares, params[-p:])]
    )
    cov = domain.covariance(as_estimator(domain, params, influence, again)).matrix
    names, to_user = model.data.param_names, np.kron(np.eye(m), basis)
    out = EstimatorComparison(
        basis @ (params[:-p].reshape(m, k) + model._offset).T, index=names, columns=order
    )
    se = root(np.einsum("ij,ij->i", to_user @ cov[:-p, :-p], to_user)).reshape(m, k).T
    out.bse = pd.DataFrame(np.where(se > 0, se, np.nan), index=names, columns=order)
    contrast = np.hstack([np.kron(np.eye(m)[0] - np.eye(m)[other], np.eye(p, k)), np.eye(p)])
    basis = basis[:p, :p]
    gap, gap_cov = contrast @ params, contrast @ cov @ contrast.T
    if sample.two_level:
        gap_cov = gap_cov + _slack(sample, found[other])
        # The gap is mostly the weighted fit's noise, which a few groups can rule.
        df = df and min(df, max(round(2 * float(variance_df(influence @ contrast.T).min()), 1), p))
    gap_se = root(np.einsum("ij,ij->i", basis @ gap_cov, basis))
    gap_se = np.where(gap_se > 1e-6 * se[:p, 0], gap_se, 0)
    more = {"difference": basis @ (gap - params[-p:]), "expected": 0.0 - basis @ params[-p:], "se": gap_se}
    for name, values in {**more, "pvalue": two_sided(divide(basis @ gap, gap_se, fill=np.nan), df)}.items():
        out[name] = pd.Series(values, index=names[:p])
    if not sample.two_level and domain.n < _ENOUGH_ROWS * p and gap_se.any():
        out.test = _shift_test(sample, found[0], domain, df, correction)
    else:
        out.test = _joint_test(gap, gap_cov, np.trace(cov[:p, :p]), df, correction, "the same coefficients")
    return out


def _joint_test(
    gap: Array, cov: Array, scale: float, df: float | None, correction: str | None, what: str
) -> CorrectedTest | None:
    # The two estimators can agree exactly in some directions, which leave nothing to test.
    values, vectors = np.linalg.eigh(np.nan_to_num(cov))
    tested = values > 1e-10 * scale
    if not tested.any():
        warn(
            "The sample likelihood and its yardstick coincide, as with constant weights, so there is no test."
        )
        return None
    if df is not None and len(gap) > df:
        warn(f"There are more coefficients than the {df:g} design df, so there is no joint test.")
        return None
    contrasts = Contrasts.unit_free(gap @ vectors[:, tested], np.diag(values[tested]))
    hypothesis = f"the sample likelihood and its yardstick estimate {what}"
    return correct(contrasts.wald(hypothesis, df, "", relative=False), correction)
