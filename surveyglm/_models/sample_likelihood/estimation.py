"""The estimators under informative sampling, each with its influence values.

The units are the groups, or in the one-level model the rows. Every estimator takes a multiplicity for
each unit, which is 1 but in a replicate.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..._base.arrays import Array
from ..._numerics import selection
from ..._numerics.likelihood import maximize
from ..._numerics.linalg import conditioning_basis, span
from ..._numerics.normal_groups import InterceptPairs, NormalRows
from ..._numerics.selection import Value
from ..._numerics.two_level import DegenerateError, GroupSums, Likelihood, Profile
from ..core.fitting import naming_collinear
from ..core.two_stage import scaled_weights
from .inputs import SelectionSpec, Settings


@dataclass(frozen=True, eq=False)
class Sample:
    """The data in working coordinates: orthonormal columns, and the response less its least-squares fit.

    Attributes
    ----------
    values : ndarray
        A row for each column, then the response, then the log of the row's (conditional) weight.
    basis, offset
        The user's coefficients are ``basis @ (working + offset)``.
    one : ndarray or None
        The working coefficients that add 1 to every mean, if there are any.
    covariates : ndarray or None
        In the one-level model, vectors that give the columns that are not those of factors alone.
    """

    values: Array
    weights: Array | None
    groups: Array
    group_weights: Array | None
    two_level: bool
    basis: Array
    offset: Array
    one: Array | None
    covariates: Array | None
    _weighted: dict[str, tuple[GroupSums, Array]] = field(default_factory=dict)

    @classmethod
    def of(cls, spec: SelectionSpec) -> Sample:
        assert spec.rows is not None and spec.coding is not None
        exog, more, n = spec.rows.matrix, spec.rows.more, spec.nobs
        with naming_collinear(spec.terms.names):
            basis = conditioning_basis(exog)
        basis = (linalg.inv(linalg.cholesky(exog.T @ exog)) if basis is None else basis) * np.sqrt(n)
        two_level = more.labels is not None
        weights: Any = more.domain.weights
        if two_level:
            weights = None if more.group_weights is None else weights / more.group_weights[more.groups]
        values = np.empty((len(basis) + 2, n))
        x = np.matmul(basis.T, exog.T, out=values[:-2])
        offset = x @ spec.rows.endog / n
        values[-2], values[-1] = spec.rows.endog - offset @ x, 0 if weights is None else np.log(weights)
        one, covariates = x.mean(axis=1), None
        if not two_level:
            factors, terms = spec.coding.factors, spec.terms
            numeric = [
                term
                for term in terms.positions
                if any(factors[f].levels is None for f in terms.factors[term])
            ]
            own = np.linalg.inv(basis)[:, [j for term in numeric for j in terms.positions[term]]]
            covariates = np.vstack([span(own), np.zeros((2, own.shape[1]))])
        has_one = np.abs(one @ x - 1).max() < 1e-6
        return cls(
            values,
            weights,
            more.groups,
            more.group_weights,
            two_level,
            basis,
            offset,
            one if has_one else None,
            covariates,
        )

    @property
    def p(self) -> int:
        return len(self.basis)

    @cached_property
    def sums(self) -> GroupSums:
        if self.two_level:
            return GroupSums.of(self.values, self.groups, self.p)
        return GroupSums(np.ones(len(self.groups)), self.values.T, None, self.p)

    @cached_property
    def pairs(self) -> InterceptPairs:
        assert self.weights is not None and self.group_weights is not None
        ones = np.ones((1, len(self.groups)))
        rows = NormalRows(self.values[:-1], np.zeros(self.p), ones, np.eye(1), self.groups, self.weights)
        return InterceptPairs(rows, self.group_weights)

    def weighted(self, settings: Settings) -> tuple[GroupSums, Array]:
        """The sums and unit weights of the estimator's own likelihood."""
        if settings.estimator != "pseudo":
            return self.sums, np.ones(len(self.sums.size))
        if settings.scaling not in self._weighted:
            assert self.weights is not None
            w, groups = scaled_weights(self.weights, self.groups, settings.scaling), self.groups
            sums = GroupSums.of(self.values[:-1], groups, self.p, w) if self.two_level else self.sums
            outer = w if self.group_weights is None else self.group_weights
            self._weighted[settings.scaling] = sums, outer / outer.mean()
        return self._weighted[settings.scaling]


@dataclass(frozen=True, eq=False)
class Estimate:
    """One estimator's result.

    Attributes
    ----------
    params, influence
        The working coefficients, the two variances, and b0, b1, d0, d1; and each unit's influence on them.
    slopes : ndarray
        What multiplies the two variances in the shift that was taken off the mean.
    """

    params: Array
    influence: Array
    slopes: Array
    notes: list[str]

    def in_sample(self, sample: Sample) -> Array:
        """The parameters of the sample's own distribution, with the shift put back."""
        return shift_matrix(sample, self.slopes) @ self.params[:-4]


def shift_matrix(sample: Sample, slopes: Array) -> Array:
    """The linear map from the population's parameters to the sample's."""
    matrix = np.eye(sample.p + 2)
    if sample.one is not None:
        matrix[: sample.p, sample.p :] = np.outer(sample.one, slopes)
    return matrix


def free_parameters(params: Array) -> Array:
    """All but a group variance that is held at zero."""
    free = np.ones(len(params), dtype=bool)
    free[-2] = params[-2] > 0
    return free


def estimate(
    sample: Sample, settings: Settings, multiplicity: Array | None = None, start: float | None = None
) -> Estimate:
    """`start` is a ratio of the variances near which to look for the maximum."""
    sums, weights = sample.weighted(settings)
    multiplicity = np.ones(len(weights)) if multiplicity is None else multiplicity
    notes: list[str] = []
    # With a mean for each cell, the likelihood's variance is too small by one part in its rows, and the shift
    # too.
    if settings.estimator == "anova" or (settings.estimator == "sample" and not sample.two_level):
        params, influence = _anova(sample, multiplicity, notes)
    else:
        params, influence = (
            _pairwise(sample, multiplicity)
            if settings.estimator == "pairwise"
            else _maximize(sample, sums, weights * multiplicity, settings.estimator == "pseudo", start)
        )
        if sample.two_level and params[-2] == 0:
            notes.append("The group variance is on its boundary at zero, so it has no standard error.")
    variances = [Value(params[j], influence[:, j]) for j in (-2, -1)]
    selected, slopes = _selection(sample, settings, multiplicity, variances[0], notes)
    if settings.estimator not in ("sample", "anova") or sample.one is None:
        slopes = [selection.constant(0.0, sums)] * 2
    else:
        shift = slopes[0] * variances[0] + slopes[1] * variances[1]
        params[:-2] -= sample.one * shift.estimate
        influence[:, :-2] -= np.outer(shift.influence, sample.one)
    return Estimate(
        np.append(params, [each.estimate for each in selected]),
        np.nan_to_num(np.column_stack([influence, *(each.influence for each in selected)])),
        np.array([each.estimate for each in slopes]),
        notes,
    )


def _maximize(
    sample: Sample, sums: GroupSums, weights: Array, pseudo: bool, start: float | None
) -> tuple[Array, Array]:
    profile = Profile(sums, weights)
    params = profile.maximize(start) if sample.two_level else profile.at(0.0)
    likelihood = Likelihood(sums, weights, params)
    free = free_parameters(params)
    p = sample.p
    information = likelihood.information()
    if pseudo:  # as WeMix and Stata do; this block is zero in expectation
        information[:p, p:] = information[p:, :p] = 0
    influence = np.zeros((len(weights), p + 2))
    influence[:, free] = likelihood.scores()[:, free] @ inverse(information[np.ix_(free, free)])
    return params, influence


def _pairwise(sample: Sample, multiplicity: Array) -> tuple[Array, Array]:
    pairs = sample.pairs
    found = maximize(pairs, parts=pairs.under(multiplicity))
    if found is None or not found[0].converged or found[0].diverging.size:
        raise DegenerateError
    params, jacobian = pairs.natural(found[0].params)
    jacobian[-2], params[-2] = (jacobian[-2], params[-2]) if params[-2] > 1e-12 * params[-1] else (0, 0)
    return params, pairs.scores(pairs.parts.value, found[0].params).dense @ found[0].bread(jacobian.T)


def inverse(information: Array) -> Array:
    scale = np.outer(*[1 / np.sqrt(np.abs(information.diagonal()))] * 2)
    return np.linalg.inv(information * scale) * scale


def _anova(sample: Sample, weights: Array, notes: list[str]) -> tuple[Array, Array]:
    sums, p, profile = sample.sums, sample.p, Profile(sample.sums, weights)
    group_var = selection.constant(0.0, sums)
    if sample.two_level:
        resid_var = selection.within_variance(sums, weights)
        raw = selection.anova_group_variance(sums, weights, resid_var)
        if raw.estimate > 0:
            group_var = raw
        else:
            notes.append(
                f"The ANOVA estimate of the group variance is negative ({raw.estimate:.4g}), and was set to "
                "zero."
            )
    else:
        residuals = sums.means @ sums.residual(profile.at(0.0)[:p])
        resid_var = selection.ratio(residuals**2, sums.size * (1 - p / weights.sum()), weights)
    params = np.append(
        profile.at(group_var.estimate / resid_var.estimate)[:p], [group_var.estimate, resid_var.estimate]
    )
    likelihood = Likelihood(sums, weights, params)
    information = likelihood.information()
    variances = np.column_stack([group_var.influence, resid_var.influence])
    slopes = (likelihood.scores()[:, :p] - variances @ information[p:, :p]) @ inverse(information[:p, :p])
    return params, np.column_stack([slopes, variances])


def _selection(
    sample: Sample, settings: Settings, weights: Array, group_var: Value, notes: list[str]
) -> tuple[list[Value], list[Value]]:
    """b0, b1, d0 and d1; and the multipliers of the two variances in the shift."""
    sums, pooled = sample.sums, settings.selection == "pooled"
    unknown, zero = selection.constant(np.nan, sums), selection.constant(0.0, sums)
    if sample.weights is None:
        return [unknown] * 4, [zero, zero]
    response = sums.residual(-sample.offset)
    if not sample.two_level:
        d0, d1 = selection.row_selection(
            sums,
            weights,
            response,
            sample.covariates if pooled else None,
            True,
            None if pooled else sample.groups,
        )
        return [unknown, unknown, d0, d1], [zero, d1]
    assert sample.group_weights is not None
    d0, d1 = selection.row_selection(sums, weights, response, None, pooled)
    first = selection.group_selection(sums, weights, response, np.log(sample.group_weights), group_var)
    if group_var.estimate == 0:
        notes.append(
            "Without a group variance b1 is not identified. It is NaN, and the first stage shifts nothing."
        )
        return [unknown, unknown, d0, d1], [zero, d1]
    if np.isnan(first.slope.estimate):
        notes.append(
            "The group means differ no more than their sampling error, so b1 is not identified and is NaN. "
            "The first-stage shift is taken from the covariance of log weights and group means."
        )
        return [unknown, unknown, d0, d1], [first.tilt / group_var, d1]
    is_shifted = settings.estimator in ("sample", "anova")
    if is_shifted and first.slope.estimate != 0 and first.spread < group_var.estimate / 2:
        notes.append(
            "Net of covariates and sampling error the group means differ little, so b1 is poorly "
            "determined. The shift is taken from the covariance of log weights and group means. Compare with "
            "'pairwise'."
        )
    return [first.intercept, first.slope, d0, d1], [first.slope, d1]
