"""Blocks of rows, and sums by group."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .errors import SurveyError

Array = NDArray[Any]

# Numbers in one block: enough for threads to spend their time in NumPy, and few enough for the cache.
BLOCK_SIZE = 1_600_000


def blocks(n_rows: int, width: int, at_least: int = 256) -> Iterator[slice]:
    """Slices that cover `n_rows`, sized for arrays of `width` columns."""
    step = max(BLOCK_SIZE // max(width, 1), at_least)
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def group_sums(values: Array, codes: Array, n_groups: int, weights: Array | None = None) -> Array:
    """Sums of the rows of a matrix by group, optionally weighted: `n_groups` by columns."""
    n = len(codes)
    entries = np.ones(n) if weights is None else weights
    if values.ndim == 2 and not values.flags.c_contiguous and values.shape[1] <= 3:
        return (
            np.array([np.bincount(codes, column * entries, n_groups) for column in values.T])
            .reshape(-1, n_groups)
            .T
        )
    step = max(BLOCK_SIZE // 6 // max(values[:1].size, 1), 8 * n_groups)
    if (
        values.ndim == 2 and not values.flags.c_contiguous and n > step
    ):  # SciPy's copy should stay in the cache
        runs = (slice(start, start + step) for start in range(0, n, step))
        return np.asarray(sum(group_sums(values[at], codes[at], n_groups, entries[at]) for at in runs))
    return sparse.csc_array((entries, codes, np.arange(n + 1)), shape=(n_groups, n)) @ values


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """The weighted cross-products of the columns.

    NumPy lets other threads run during a stack of products, or in ``dot``, but not during one small product.
    """
    (n, width), run, depth = matrix.shape, 1000, 12
    is_square = weights.min(initial=0) >= 0  # which allows the faster symmetric product
    factors = np.sqrt(weights) if is_square else weights
    stacked = (n - n % run) * (width <= 64 and n >= 4 * run and matrix.strides[0] == matrix.itemsize)
    rest = matrix[stacked:] * factors[stacked:, None]
    out = np.dot(rest.T, rest if is_square else matrix[stacked:])
    scratch = np.empty((width, depth * bool(stacked), run))
    for start in range(0, stacked, depth * run):
        rows = slice(start, min(start + depth * run, stacked))
        own = factors[rows].reshape(-1, run)
        stack = matrix[rows].T.reshape(width, *own.shape)
        scaled = np.multiply(stack, own, out=scratch[:, : len(own)])
        out += (scaled.transpose(1, 0, 2) @ (scaled if is_square else stack).transpose(1, 2, 0)).sum(axis=0)
    return out if is_square else (out + out.T) / 2


def cell_matrix(codes: Array, n_cells: int, values: Array | None = None) -> sparse.coo_array:
    """A sparse matrix whose row i holds ``values[i]`` (or 1) in column ``codes[i]``."""
    n = len(codes)
    entries = np.ones(n) if values is None else values
    return sparse.coo_array((entries, (np.arange(n), codes)), shape=(n, n_cells))


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def divide(top: Any, bottom: Any, fill: float = 0.0) -> Array:
    """``top / bottom``, with `fill` wherever `bottom` is zero."""
    out = np.full(np.broadcast(top, bottom).shape, fill, dtype=float)
    return np.divide(top, bottom, out=out, where=np.asarray(bottom) != 0)


def unit_of(weights: Array) -> float:
    """A power of two near the largest weight. Divided by it, weights lose no digit and can be squared."""
    return float(np.ldexp(1.0, int(np.frexp(max(weights.max(), -weights.min()))[1]) - 1))


def last_digit(values: Array) -> float:
    """The power of ten to which some positive numbers seem to be rounded."""
    units = 10.0 ** np.arange(np.ceil(np.log10(values.max())), -7, -1)
    return next((unit for unit in units if np.allclose(values / unit, np.rint(values / unit), 0, 1e-6)), 0.0)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SurveyError(
            f"seed must be a whole number that is not negative, or a Generator, not {seed!r}."
        ) from None


def root(variance: Any) -> Array:
    """Square roots, with NaN and no warning for a negative number."""
    return np.sqrt(np.where(np.asarray(variance) >= 0, variance, np.nan))


def without_rounding(cov: Array, rounding: Array) -> Array:
    """A covariance matrix in which a variable whose variance is within `rounding` has none."""
    varies = ~(np.abs(cov.diagonal()) <= rounding)
    return cov if varies.all() else cov * np.outer(varies, varies)


def merged_covariance(cov: Array, codes: Array, n_groups: int) -> Array:
    """The covariance of the sums of groups of variables."""
    sizes = np.bincount(codes, np.sqrt(np.abs(cov.diagonal())), minlength=n_groups)
    return without_rounding(group_sums(group_sums(cov, codes, n_groups).T, codes, n_groups), 1e-14 * sizes**2)


def mapped_covariance(jacobian: Array, cov: Array) -> Array:
    """The covariance of linear functions. Where their parts cancel, the variance is exactly zero."""
    matrix, sizes = jacobian @ cov @ jacobian.T, np.abs(jacobian) @ np.sqrt(np.abs(cov.diagonal()))
    return without_rounding((matrix + matrix.T) / 2, 1e-14 * sizes**2)
