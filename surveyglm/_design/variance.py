"""The variance engine: what one stage of sampling adds to the covariance of an estimator."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import Array, blocks, divide, group_sums, unit_of, without_rounding
from .calibration import Calibration
from .estimator import Estimator, Rows, length, part_of, positions
from .stages import Stage

# Sparse totals become dense when they would hold no more numbers than this.
_DENSE_LIMIT = 20_000_000


class Scores:
    """Weighted scores, less what calibration explains, as a stream of blocks.

    A calibration replaces scores by their residuals from a regression on its controls, also on rows
    outside the domain. Residuals of sparse scores would be dense, so there the controls ride along as
    further columns, which `to_estimates` subtracts.
    """

    def __init__(
        self, weights: Array, calibrations: Sequence[Calibration], rows: Rows, estimator: Estimator
    ) -> None:
        self.rows, self.estimator, self.weights, self.unit = rows, estimator, weights, unit_of(weights)
        probe = estimator.scores(slice(0, 1))
        self.is_sparse, self.n_scores = sparse.issparse(probe), probe.shape[1]
        self.steps: list[tuple[Calibration, Array]] = []
        # The chain rule undoes the calibrations from the last to the first.
        for step in reversed(calibrations):
            moments = sum(_dense(step.regressors(at).T @ block) for at, block in self.stream())
            self.steps.append((step, step.solve(self._reduce(np.transpose(moments)).T * self.unit)))

    def _reduce(self, matrix: Array, through: Callable[[Array], Array] = np.negative) -> Array:
        if len(matrix) == self.n_scores:
            return matrix
        slopes = np.vstack([slopes for _, slopes in self.steps])
        return matrix[: self.n_scores] + through(slopes.T) @ matrix[self.n_scores :]

    def to_estimates(self, matrix: Array) -> Array:
        """Map rows for the columns of the stream to rows for the estimates."""
        return self.estimator.transform(self._reduce(matrix)) * self.unit

    def covariance(self, squares: Array) -> Array:
        """The estimates' covariance from that of the columns of the stream."""
        rounding = 1e-14 * self._reduce(np.sqrt(np.abs(squares.diagonal())), np.abs) ** 2
        residual = without_rounding(self._reduce(self._reduce(squares).T), rounding)
        matrix = self.to_estimates(self.to_estimates(residual).T)
        return without_rounding(matrix, -matrix.diagonal())  # none may be left below zero

    def stream(self, at_least: int = 256) -> Iterator[tuple[Rows, Any]]:
        width = 1 if self.is_sparse else self.n_scores
        at_least = max(at_least, 1_000_000 * self.is_sparse)
        for part in blocks(length(self.rows), width, at_least):
            at = part_of(self.rows, part)
            yield (
                at,
                self._residual(at, _scale_rows(self.estimator.scores(part), self.weights[at] / self.unit)),
            )
        if self.steps:
            outside = np.setdiff1d(np.arange(len(self.weights)), positions(self.rows), assume_unique=True)
            for part in blocks(len(outside), width, at_least):
                at = outside[part]
                empty = (sparse.coo_array if self.is_sparse else np.zeros)((len(at), self.n_scores))
                yield at, self._residual(at, empty)

    def _residual(self, at: Rows, block: Any) -> Any:
        controls = [step.weighted(at) / self.unit for step, _ in self.steps]
        if controls and self.is_sparse:
            return sparse.hstack([block, *controls], format="coo")
        for weighted, (_, slopes) in zip(controls, self.steps, strict=True):
            block = block - weighted @ slopes
        return block


def stage_covariance(stage: Stage, multipliers: Array, scores: Scores) -> Array:
    """The sum over pools of the multiplier times the squares of unit totals about the pool's mean.

    A lonely unit is measured from the mean of all units.
    """
    n_units = len(stage.pool)
    if stage.unit is None:
        return scores.covariance(
            _scatter(
                stage, multipliers, lambda: ((stage.pool[at], b) for at, b in scores.stream(len(stage.size)))
            )
        )
    totals: Any = sum(_sums(block, stage.unit[at], n_units) for at, block in scores.stream(n_units))
    if sparse.issparse(totals):
        return scores.covariance(_scatter(stage, multipliers, lambda: [(stage.pool, totals)]))
    means = group_sums(totals, stage.pool, len(stage.size)) / stage.size[:, None]
    means[stage.size == 1] = totals.mean(axis=0)
    # Whatever cancels does so before the squares are taken, which keeps twice the digits.
    deviations = scores.to_estimates(
        _scale_rows(totals - means[stage.pool], np.sqrt(multipliers)[stage.pool]).T
    )
    return deviations @ deviations.T


def _scatter(stage: Stage, multipliers: Array, parts: Callable[[], Iterable[tuple[Array, Any]]]) -> Array:
    """The same sum over units that come in `parts`, each with its units' pools. Units left out are zero.

    It takes two passes. The first finds the means of the columns that are nowhere zero in a pool, as only
    those can dwarf their spread. Taking them off fills no zero in, so sparse parts stay sparse.
    """
    n_pools, lonely = len(stage.size), stage.size == 1
    totals: Any = 0
    filled: Any = 0
    for pools, block in parts():
        totals = totals + _sums(block, pools, n_pools)
        filled = filled + _sums((block != 0).astype(float), pools, n_pools)
    share = divide(~lonely, stage.size)
    shifts = _scale_rows(totals * (_scale_rows(filled, 1 / (stage.size - 0.5)) > 1), share)
    shifts = sparse.csr_array(shifts) if sparse.issparse(shifts) or sparse.issparse(block) else shifts
    squares: Any = 0
    rest: Any = 0
    for pools, block in parts():
        block = block - shifts[pools]
        squares, rest = squares + _squares(block, multipliers[pools]), rest + _sums(block, pools, n_pools)
    squares = squares - _squares(rest, multipliers * share)
    grand, pull = np.ones(n_pools) @ totals / len(stage.pool), (multipliers * lonely) @ totals
    return (
        squares
        + (multipliers @ lonely) * np.outer(grand, grand)
        - np.outer(grand, pull)
        - np.outer(pull, grand)
    )


def _sums(block: Any, codes: Array, n_groups: int) -> Any:
    if not sparse.issparse(block):
        return group_sums(block, codes, n_groups)
    block = block.tocoo()
    sums = sparse.coo_array((block.data, (codes[block.row], block.col)), shape=(n_groups, block.shape[1]))
    return sums.toarray() if n_groups * block.shape[1] <= _DENSE_LIMIT else sums.tocsr()


def _scale_rows(block: Any, factors: Array) -> Any:
    if not sparse.issparse(block):
        return block * factors[:, None]
    block = block.tocoo()
    return sparse.coo_array((block.data * factors[block.row], (block.row, block.col)), shape=block.shape)


def _squares(block: Any, multipliers: Array) -> Any:
    scaled = _scale_rows(block, np.sqrt(multipliers))
    return _dense(scaled.T @ scaled)


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
