"""Weighted means and shares, as estimators for any design."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._base.arrays import Array, cell_matrix, divide
from .._design import Estimator, Replicates


def weighted_means(values: Array, weights: Array) -> Estimator:
    """The means of the columns of `values`."""
    total = weights.sum()
    means = weights @ values / total

    def replicate(batch: Replicates) -> Array:
        sums = batch.totals(
            lambda rows: np.column_stack([values[rows] - means, np.ones(rows.stop - rows.start)])
        )
        return means + divide(sums[:, :-1], sums[:, -1:], fill=np.nan)

    return Estimator(means, lambda rows: values[rows] - means, lambda totals: totals / total, replicate)


def cell_means(values: Array, cells: Array, sums: Array, means: Array) -> Estimator:
    """The `means` of `values` in cells whose weights sum to `sums`."""
    n_cells, residuals = len(sums), values - means[cells]

    def scores(rows: slice) -> sparse.coo_array:
        return cell_matrix(cells[rows], n_cells, residuals[rows])

    def replicate(batch: Replicates) -> Array:
        found = batch.totals(lambda rows: sparse.hstack([scores(rows), cell_matrix(cells[rows], n_cells)]))
        return means + divide(found[:, :n_cells], found[:, n_cells:], fill=np.nan)

    return Estimator(means, scores, lambda totals: totals / sums[:, None], replicate, cells)
