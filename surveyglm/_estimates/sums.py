"""Weighted totals, means and ratios, as estimators for any design."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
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


def _by_cell(
    parts: Parts[Values], estimates: Array, terms: Callable[[Values], Iterable[Array]], bottoms: Array
) -> Estimator[Values]:
    """Estimates, responses by cells, whose errors are totals of `terms` over `bottoms`."""
    (m, k), divisors = estimates.shape, np.broadcast_to(bottoms, estimates.shape).ravel()

    def scores(part: Values) -> Matrix:
        return Matrix(np.zeros((len(part), 0)), tuple(Coded(part.cells, k, each) for each in terms(part)))

    return Estimator(
        estimate=estimates.ravel(),
        parts=parts,
        scores=scores,
        width=m * k,
        transform=lambda totals: totals / divisors[:, None],
        replicate=ByTotals(scores, m * k, lambda totals: totals),
        stored=2 * m,
        cells=operator.attrgetter("cells"),
        factored=m * k > FACTORED_FROM,
        repeats=m,
    )


def cell_totals(parts: Parts[Values], totals: Array) -> Estimator[Values]:
    """The `totals` of each column of values in each cell."""
    return _by_cell(parts, totals, lambda part: part.values.T, np.ones(1))


def cell_ratios(parts: Parts[Values], ratios: Array, bottoms: Array, last: bool = False) -> Estimator[Values]:
    """The `ratios` of those totals to `bottoms`: of the weights, or of the `last` column.

    Zero gives no variance.
    """
    (m, k), defined = ratios.shape, bottoms != 0

    def terms(part: Values) -> Iterator[Array]:
        for column, own in zip(part.values.T, ratios, strict=False):
            yield column - (own.take(part.cells) * part.values[:, -1] if last else own.take(part.cells))

    found = _by_cell(parts, ratios, terms, np.where(defined, bottoms, np.inf))
    scores = found.scores

    def with_bottoms(part: Values) -> Matrix:
        own = scores(part)
        return Matrix(own.dense, (*own.coded, Coded(part.cells, k, part.values[:, -1] if last else None)))

    def finish(totals: Array) -> Array:
        totals = totals.reshape(len(totals), m + 1, k)
        below = np.where(np.abs(totals[:, m:]) > 1e-13 * np.abs(bottoms), totals[:, m:], 0)
        return (ratios + np.where(defined, divide(totals[:, :m], below, fill=np.nan), 0)).reshape(-1, m * k)

    return replace(found, replicate=ByTotals(with_bottoms, (m + 1) * k, finish))
