"""Weighted covariance matrices within and between groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, blocks, divide, unit_of, weighted_gram


@dataclass(frozen=True, eq=False)
class Moments:
    """Means and covariance matrices whose divisor is the sum of the weights.

    Attributes
    ----------
    noise : float
        The share of the true within covariance that sampling moves into the group means.
    """

    mean: Array
    within: Array
    between: Array
    group_means: Array
    group_weights: Array
    noise: float


def decompose(values: Array, weights: Array, groups: Array, n_groups: int) -> Moments:
    """Split the covariance of `values`, which has a row for each variable, by `groups`."""
    unit = unit_of(weights)
    weights = weights / unit
    sums = np.bincount(groups, weights, minlength=n_groups)
    total = sums.sum()
    means = divide([np.bincount(groups, weights * row, minlength=n_groups) for row in values], sums)
    mean = means @ sums / total
    within = np.zeros((len(values),) * 2)
    for rows in blocks(len(weights), len(values)):
        deviations = values[:, rows] - means.take(groups[rows], axis=1)
        within += weighted_gram(deviations.T, weights[rows])
    spread = means - mean[:, None]
    between = (spread * sums) @ spread.T
    noise = divide(np.bincount(groups, weights * weights, minlength=n_groups), sums).sum() / total
    matrices = [(each + each.T) / (2 * total) for each in (within, between)]
    # A variable that is constant at one level keeps only rounding error there.
    scale = np.abs(sum(matrices).diagonal()) + mean**2  # type: ignore[union-attr]
    for matrix in matrices:
        constant = np.abs(matrix.diagonal()) < 1e-24 * scale
        matrix[constant], matrix[:, constant] = 0, 0
    return Moments(mean, matrices[0], matrices[1], means, sums * unit, float(noise))
