"""Weighted means, as estimators for any design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array, divide
from .._base.matrix import Coded, Matrix
from .._base.parts import Parts, RowRecord
from .._design import ByTotals, Domain, Estimator
from .._design.estimator import P

# The covariance of more means than this is formed only when it is asked for.
FACTORED_FROM = 1000


@dataclass(frozen=True, eq=False)
class Values(RowRecord):
    """Numbers on some rows of a design, and each row's cell if there are cells."""

    values: Array
    domain: Domain
    cells: Any = None


def weighted_means(parts: Parts[P], values: Callable[[P], Array], width: int) -> Estimator[P]:
    """The means of `width` columns of `values`."""
    sums, total = parts.sum(
        lambda part: (part.domain.weights @ values(part), part.domain.weights.sum()), width
    )
    means = sums / total
    replicate = ByTotals[P](
        lambda part: Matrix(np.column_stack([values(part) - means, np.ones(len(part.domain))])),
        width + 1,
        lambda totals: means + divide(totals[:, :-1], totals[:, -1:], fill=np.nan),
    )
    return Estimator(
        means,
        parts,
        lambda part: Matrix(values(part) - means),
        width,
        lambda totals: totals / total,
        replicate,
    )


def cell_means(parts: Parts[Values], sums: Array, means: Array) -> Estimator[Values]:
    """The `means` of the values in cells whose weights sum to `sums`."""
    k = len(sums)

    def cells(part: Values) -> Array:
        return part.cells

    def scores(part: Values) -> Matrix:
        return Matrix.of_cells(cells(part), k, part.values - means[cells(part)])

    replicate = ByTotals[Values](
        lambda part: Matrix(np.zeros((len(part), 0)), (*scores(part).coded, Coded(cells(part), k))),
        2 * k,
        lambda totals: means + divide(totals[:, :k], totals[:, k:], fill=np.nan),
    )
    return Estimator(
        means,
        parts,
        scores,
        k,
        lambda totals: totals / sums[:, None],
        replicate,
        None,
        2,
        cells,
        k > FACTORED_FROM,
    )
