"""The variance engine: what one stage of sampling adds to the covariance of an estimator."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import Array, cell_matrix, dense, divide, group_sums, unit_of, without_rounding
from .._base.errors import SurveyError
from .._base.matrix import Matrix
from .._base.parts import add
from .calibration import Calibration
from .estimator import Estimator, Outside
from .factored import Factored, Products, Term, scale_rows
from .stages import Stage

# Sums by group of coded scores are dense if they would hold no more numbers than this.
_DENSE_LIMIT = 5_000_000
_MAX_SLOPES = 100_000_000


class Scores:
    """Weighted scores, less what calibration explains, to be summed over the design's rows.

    A calibration replaces scores by their residuals from a regression on its controls, also on rows
    outside the domain. Residuals of coded scores would be dense, so there the controls ride along as
    further columns, which `to_estimates` subtracts.
    """

    def __init__(
        self, weights: Array, calibrations: Sequence[Calibration], estimator: Estimator[Any], outside: Outside
    ) -> None:
        self.estimator = estimator
        self.unit = unit_of(weights)
        self.outside = outside() if calibrations else []
        self.is_sparse, self.n_scores = estimator.stored is not None, estimator.width
        if (count := sum(len(step.controls.totals) for step in calibrations)) * self.n_scores > _MAX_SLOPES:
            raise SurveyError(
                f"{self.n_scores:,} estimates by {count:,} calibration totals pass the limit of "
                f"{_MAX_SLOPES:,}. Estimate a part of the domains at a time, with subset=."
            )
        self.slopes: dict[int, Array] = {}
        self._responding: int | None = None
        for j in reversed(range(len(calibrations))):  # the chain rule undoes the last calibration first
            if not len(calibrations[j].controls.totals):  # its factors are taken as fixed
                continue

            def moments(at: Any, block: Any, j: int = j) -> Array:
                return dense(at.plan.calibrations[j].regressors(at.rows).T @ block)

            total = self.sum(moments, count * self.n_scores // 8)
            self.slopes[j] = calibrations[j].solve(self._reduce(total.T).T * self.unit)

    def _reduce(self, matrix: Array, through: Callable[[Array], Array] = np.negative) -> Array:
        if len(matrix) == self.n_scores:
            return matrix
        return (
            matrix[: self.n_scores]
            + through(np.vstack(list(self.slopes.values())).T) @ matrix[self.n_scores :]
        )

    def to_estimates(self, matrix: Array) -> Array:
        """Map rows for the columns that are summed to rows for the estimates."""
        return self.estimator.transform(self._reduce(matrix)) * self.unit

    def covariance(self, products: Products) -> Array | Factored:
        """The estimates' covariance from that of the columns that are summed."""
        if self.estimator.factored:
            scale = self.to_estimates(np.ones((self.n_scores, 1)))[:, 0]
            return Factored.of(
                Term(products, scale, np.vstack(list(self.slopes.values())) if self.slopes else None)
            )
        squares = products.toarray()
        rounding = 1e-14 * self._reduce(np.sqrt(np.abs(squares.diagonal())), np.abs) ** 2
        residual = without_rounding(self._reduce(self._reduce(squares).T), rounding)
        matrix = self.to_estimates(self.to_estimates(residual).T)
        return without_rounding(matrix, -matrix.diagonal())  # none may be left below zero

    def _factors(self, part: Any) -> Array:
        weights = part.domain.weights / self.unit
        return weights if self.estimator.factors is None else weights * self.estimator.factors(part)

    def of_responding(self, step: int) -> Scores:
        """By how much each row's responding, in a `step` for non-response, changes its residual."""
        made = copy.copy(self)
        made._responding = step
        return made

    def _controls(self, at: Any, j: int) -> Any:
        step = at.plan.calibrations[j]
        if self._responding is None or j > self._responding:
            return step.weighted(at.rows)
        return step.offered(at.rows) if j == self._responding else 0 * step.weighted(at.rows)

    def _residual(self, at: Any, scores: Matrix | None) -> Any:
        if scores is None:
            block = (sparse.csr_array if self.is_sparse else np.zeros)((at.n, self.n_scores))
        else:
            block = scores.tocsr() if self.is_sparse else scores.dense
        controls = [self._controls(at, j) / self.unit for j in self.slopes]
        if controls and self.is_sparse:
            return sparse.csr_array(sparse.hstack([block, *controls]))
        for weighted, slopes in zip(controls, self.slopes.values(), strict=True):
            block = block - weighted @ slopes
        return block

    def sum(self, function: Callable[[Any, Any], Any], at_least: int) -> Any:
        """The sum of `function` of each block's domain and its scores, as a dense or sparse matrix."""
        estimator, sizes = self.estimator, (self.estimator.stored or self.n_scores, max(at_least, 256))

        def own(part: Any) -> Any:
            return function(
                part.domain, self._residual(part.domain, estimator.scores(part).scaled(self._factors(part)))
            )

        total = estimator.parts.sum(own, *sizes)
        for sign, parts in self.outside if self.slopes else ():
            more = parts.sum(lambda part: function(part.domain, self._residual(part.domain, None)), *sizes)
            if more is not None:
                total = add(
                    total, tuple(sign * each for each in more) if isinstance(more, tuple) else sign * more
                )
        return total

    def by_unit(self, depth: int, n_units: int) -> Any:
        """The totals of each unit of a stage."""
        estimator, size = self.estimator, n_units * self.n_scores
        at_least = max(min(size, _DENSE_LIMIT) // 2, n_units) if self.is_sparse else 4 * n_units
        if self.slopes or (self.is_sparse and size > _DENSE_LIMIT):
            return self.sum(
                lambda at, block: _sums(block, at.plan.stages[depth].unit[at.rows], n_units), at_least
            )

        def totals(part: Any) -> Array:
            units = part.domain.plan.stages[depth].unit[part.domain.rows]
            return estimator.scores(part).by_group(units, n_units, self._factors(part))

        return estimator.parts.sum(totals, estimator.stored or self.n_scores, at_least)


def stage_covariance(stage: Stage, depth: int, multipliers: Array, scores: Scores) -> Array | Factored:
    """The sum over pools of the multiplier times the squares of unit totals about the pool's mean.

    A lonely unit is measured from the mean of all units.
    """
    if stage.unit is None:
        at_least = (
            4 * len(stage.size)
            if not scores.is_sparse
            else min(len(stage.size) * scores.n_scores, _DENSE_LIMIT)
        )

        def over_rows(function: Callable[[Array, Any], Any]) -> Any:
            return scores.sum(
                lambda at, block: function(at.plan.stages[depth].pool[at.rows], block), at_least
            )

        return scores.covariance(_scatter(stage, multipliers, over_rows, keep_units=False))
    totals = scores.by_unit(depth, len(stage.pool))
    if sparse.issparse(totals):
        return scores.covariance(
            _scatter(stage, multipliers, lambda f: f(stage.pool, totals), keep_units=True)
        )
    means = group_sums(totals, stage.pool, len(stage.size)) / stage.size[:, None]
    means[stage.size == 1] = totals.mean(axis=0)
    # Whatever cancels does so before the squares are taken, which keeps twice the digits.
    deviations = scores.to_estimates(
        scale_rows(totals - means[stage.pool], np.sqrt(multipliers)[stage.pool]).T
    )
    return squares_of(deviations.T, scores.estimator.factored)


def response_covariance(step: int, multipliers: Callable[[Any], Array], scores: Scores) -> Array | Factored:
    """The sum over rows of their `multipliers` times the squares of what their responding changes."""

    def squares(at: Any, block: Any) -> Any:
        scaled = scale_rows(block, np.sqrt(multipliers(at)))
        return scaled.T @ scaled

    gram = scores.of_responding(step).sum(squares, 4096)
    gram, none = (sparse.csr_array(gram), sparse.csr_array) if sparse.issparse(gram) else (gram, np.zeros)
    return scores.covariance(Products(none((0, gram.shape[0])), np.zeros(0), gram))


def squares_of(deviations: Array, factored: bool) -> Array | Factored:
    if not factored:
        return deviations.T @ deviations
    unknown = np.isnan(deviations).any(axis=0)
    products = Products(np.nan_to_num(deviations), np.ones(len(deviations)))
    return Factored.of(Term(products, np.where(unknown, np.nan, 1.0)))


def _scatter(
    stage: Stage,
    multipliers: Array,
    over_units: Callable[[Callable[[Array, Any], Any]], Any],
    keep_units: bool,
) -> Products:
    """The same sum, where `over_units` adds up a function of blocks of units' pools and totals.

    It takes two passes. The first finds the means of the columns that are nowhere zero in a pool, as only
    those can dwarf their spread. Taking them off fills no zero in, so sparse blocks stay sparse.
    """
    n_pools, lonely = len(stage.size), stage.size == 1
    totals, filled = over_units(
        lambda pools, block: (_sums(block, pools, n_pools), _sums((block != 0).astype(float), pools, n_pools))
    )
    share = divide(~lonely, stage.size)
    shifts = scale_rows(totals * (scale_rows(filled, 1 / (stage.size - 0.5)) > 1), share)
    sparse_shifts = sparse.csr_array(shifts)

    def squares(pools: Array, block: Any) -> tuple[Any, Any]:
        block = block - (sparse_shifts if sparse.issparse(block) else shifts)[pools]
        scaled = scale_rows(block, np.sqrt(multipliers[pools]))
        return scaled if keep_units else scaled.T @ scaled, _sums(block, pools, n_pools)

    own, rest = over_units(squares)
    rows, signs = [rest], [-multipliers * share]
    if (
        pull := multipliers @ lonely
    ):  # the lonely units' squares about their own mean, and its about the grand one
        center = (multipliers * lonely) @ totals / pull
        rows.append(np.array([center, center - np.ones(n_pools) @ totals / stage.size.sum()]))
        signs.append(np.array([-pull, pull]))
    if not sparse.issparse(own):
        return Products(np.vstack(rows), np.concatenate(signs), own)
    if keep_units:
        rows, signs = [*rows, own], [*signs, np.ones(own.shape[0])]
    stacked = sparse.csr_array(sparse.vstack([sparse.csr_array(each) for each in rows]))
    return Products(stacked, np.concatenate(signs), None if keep_units else sparse.csr_array(own))


def _sums(block: Any, codes: Array, n_groups: int) -> Any:
    if not sparse.issparse(block):
        return group_sums(block, codes, n_groups)
    sums = sparse.csr_array(cell_matrix(codes, n_groups).T) @ block
    return sums.toarray() if n_groups * block.shape[1] <= _DENSE_LIMIT else sums
