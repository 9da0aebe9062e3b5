"""The four kinds of covariance of the sample-likelihood estimators."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.arrays import Array, generator
from ..._base.matrix import Matrix
from ..._base.parts import Parts
from ..._design import Covariance, Domain, Estimator, Replicates
from ..._estimates.sums import Values
from ..._numerics.two_level import DegenerateError, Likelihood
from .estimation import Estimate, Sample, estimate, free_parameters, inverse, shift_matrix
from .inputs import SelectionRows, Settings

COV_TYPES = ("design", "fisher", "bootstrap", "two-stage-bootstrap")


def unit_domain(rows: SelectionRows) -> Domain:
    """The domain whose rows are the model's units.

    Calibration narrows only the errors of weighted sums, and most of these estimators are not weighted.
    """
    domain = rows.domain.uncalibrated()
    return domain if rows.labels is None else domain.of_groups(rows.groups, len(rows.labels))


def model_covariance(sample: Sample, settings: Settings, found: Estimate) -> Array:
    """The inverse information of the unweighted likelihood, with the selection slopes held fixed."""
    params = found.in_sample(sample)
    likelihood = Likelihood(sample.sums, np.ones(len(sample.sums.size)), params)
    free = free_parameters(params)
    information = likelihood.information(expected=settings.estimator in ("pseudo", "anova", "pairwise"))
    cov = np.zeros(information.shape)
    cov[np.ix_(free, free)] = inverse(information[np.ix_(free, free)])
    back = shift_matrix(sample, -found.slopes)
    return back @ cov @ back.T


def as_estimator(
    domain: Domain, params: Array, influence: Array, again: Callable[[Array], Array]
) -> Estimator[Values]:
    """`again` gives the parameters under multiplicities of the units. Those that are NaN get no variance."""
    known, weights = np.isfinite(params), domain.weights

    def one(replicate: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.where(known, again(replicate / weights), 0)
        except (DegenerateError, np.linalg.LinAlgError):
            return np.full(len(params), np.nan)

    def replicate(batch: Replicates[Values]) -> Array:
        return np.array([one(batch.one(r)(batch.parts.value)) for r in range(batch.count)])

    parts = Parts(Values(influence / weights[:, None], domain))
    return Estimator(
        np.nan_to_num(params), parts, lambda part: Matrix(part.values), len(params), np.asarray, replicate
    )


def sampling_covariance(
    sample: Sample,
    settings: Settings,
    found: Estimate,
    rows: SelectionRows,
    cov_type: str,
    n_replicates: Any,
    seed: Any,
) -> Covariance:
    """The covariance of all parameters over the design's PSUs, or over bootstrap draws of them."""
    domain = unit_domain(rows)
    rng = generator(seed)
    start = found.params[-6] / found.params[-5]
    if cov_type in ("bootstrap", "two-stage-bootstrap"):
        domain = domain.bootstrapped(n_replicates, rng)

    def again(multiplicity: Array) -> Array:
        if cov_type != "two-stage-bootstrap":
            return estimate(sample, settings, multiplicity, start).params
        drawn, multiplicity = _draw_rows(
            sample, rows.groups if sample.two_level else domain.psus(), multiplicity, rng
        )
        return estimate(drawn, settings, multiplicity, start).params

    covariance = domain.covariance(as_estimator(domain, found.params, found.influence, again))
    if (
        rows.domain.is_calibrated
        and not sample.two_level
        and (settings.estimator, cov_type) == ("pseudo", "design")
    ):
        # This one estimator is a weighted sum over rows, so its errors can reflect the calibration.
        weighted = rows.domain.covariance(as_estimator(rows.domain, found.params, found.influence, again))
        covariance.matrix[:-4, :-4] = weighted.matrix[:-4, :-4]
    return covariance


def _draw_rows(
    sample: Sample, clusters: Array, multiplicity: Array, rng: np.random.Generator
) -> tuple[Sample, Array]:
    """Draw rows with replacement, afresh for each copy of a cluster that the first stage drew."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts = np.cumsum(sizes) - sizes
    share = multiplicity if sample.two_level else multiplicity[order[starts]]
    copies = np.where(share > 1e-12, np.maximum(np.rint(share), 1), 0).astype(int)
    source = np.repeat(np.arange(len(sizes)), copies)
    copy = np.repeat(np.arange(len(source)), sizes[source])
    rows = order[starts[source][copy] + rng.integers(sizes[source][copy])]
    each = share[source] / copies[source]
    if not sample.two_level:
        return sample, np.bincount(rows, each[copy], minlength=len(clusters))
    drawn = replace(
        sample,
        values=sample.values[:, rows],
        weights=None if sample.weights is None else sample.weights[rows],
        groups=copy,
        group_weights=None if sample.group_weights is None else sample.group_weights[source],
        _weighted={},
    )
    return drawn, each
