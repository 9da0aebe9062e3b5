"""Weighted covariance matrices within and between groups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._base.arrays import Array, divide, weighted_gram
from .._base.parts import Parts

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Moments:
    """Means and covariance matrices whose divisor is the sum of the weights.

    Attributes
    ----------
    noise : float
        The share of the true within covariance that sampling moves into the group means.
    concentration : ndarray
        Each group's sum of squared shares of its weight.
    """

    mean: Array
    within: Array
    between: Array
    group_means: Array
    group_weights: Array
    noise: float
    concentration: Array | None = None


def decompose(
    parts: Parts[T], read: Callable[[T], tuple[Array, Array, Array]], n_groups: int, width: int
) -> Moments:
    """Split a covariance by groups. `read` gives a block's values, weights of a modest size, and groups."""

    def totals(block: T) -> tuple[Array, ...]:
        values, w, groups = read(block)
        sums = np.array([np.bincount(groups, w * column, n_groups) for column in values.T])
        return sums, np.bincount(groups, w, n_groups), np.bincount(groups, w * w, n_groups)

    weighted, sums, squares = parts.sum(totals, width, 4 * n_groups)
    means, total = divide(weighted, sums), sums.sum()
    mean = means @ sums / total

    def products(block: T) -> Array:
        values, w, groups = read(block)
        return weighted_gram((values.T - means.take(groups, axis=1)).T, w)

    within = parts.sum(products, 4 * width)
    spread = means - mean[:, None]
    between = (spread * sums) @ spread.T
    noise = divide(squares, sums).sum() / total
    matrices = [(each + each.T) / (2 * total) for each in (within, between)]
    # A variable that is constant at one level keeps only rounding error there.
    scale = np.abs(sum(matrices).diagonal()) + mean**2  # type: ignore[union-attr]
    for matrix in matrices:
        constant = np.abs(matrix.diagonal()) < 1e-24 * scale
        matrix[constant], matrix[:, constant] = 0, 0
    return Moments(mean, matrices[0], matrices[1], means, sums, float(noise), divide(squares, sums**2))
