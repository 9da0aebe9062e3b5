"""A matrix whose wide factors stay as codes."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .arrays import Array, blocks, group_sums, weighted_gram
from .records import record


@record("coded")
@dataclass(frozen=True, eq=False)
class Coded:
    """`size` columns, of which row i has only number ``codes[i]``, with ``values[i]`` or else 1 in it."""

    codes: Array
    size: int
    values: Array | None = None

    def __getitem__(self, rows: slice | Array) -> Coded:
        return Coded(self.codes[rows], self.size, None if self.values is None else self.values[rows])

    def times(self, factors: Array) -> Array:
        return factors if self.values is None else factors * self.values


@record("matrix")
@dataclass(frozen=True, eq=False)
class Matrix:
    """Dense columns, then `Coded` ones.

    Products cost as much for a factor of 5,000 levels as for one of five.
    """

    dense: Array
    coded: tuple[Coded, ...] = ()

    @classmethod
    def of_cells(cls, codes: Array, size: int, values: Array | None = None) -> Matrix:
        return cls(np.zeros((len(codes), 0)), (Coded(codes, size, values),))

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: slice | Array) -> Matrix:
        dense = (
            self.dense[rows] if isinstance(rows, slice) and rows.step is None else _rows_of(self.dense, rows)
        )
        return Matrix(dense, tuple(each[rows] for each in self.coded))

    def __abs__(self) -> Matrix:
        coded = (
            replace(each, values=None if each.values is None else np.abs(each.values)) for each in self.coded
        )
        return Matrix(np.abs(self.dense), tuple(coded))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self._edges[-1]

    @property
    def stored(self) -> int:
        """The numbers that a row takes."""
        return self.dense.shape[1] + 2 * len(self.coded)

    @property
    def _edges(self) -> list[int]:
        return list(itertools.accumulate([self.dense.shape[1], *(each.size for each in self.coded)]))

    def _placed(self) -> list[tuple[Coded, slice]]:
        edges = self._edges
        return [(each, slice(edges[j], edges[j + 1])) for j, each in enumerate(self.coded)]

    def __matmul__(self, other: Array) -> Array:
        d = self.dense.shape[1]  # NumPy's product is slow with one column, or none
        out = (
            self.dense @ other[:d]
            if d > 1
            else np.multiply.outer(self.dense[:, 0], other[0])
            if d
            else np.zeros((len(self), *other.shape[1:]))
        )
        for each, place in self._placed():
            out += each.times(other[place].take(each.codes, axis=0).T).T
        return out

    def totals(self, weights: Array) -> Array:
        """``weights @ self``, for one vector of weights or several."""
        if (
            weights.ndim == 1
        ):  # einsum lets other threads run, where a product with so small a result does not
            coded = (np.bincount(each.codes, each.times(weights), each.size) for each in self.coded)
            return np.concatenate([np.einsum("i,ij->j", weights, self.dense), *coded])
        coded = (group_sums(weights.T, each.codes, each.size, each.values).T for each in self.coded)
        return np.concatenate([weights @ self.dense, *coded], axis=-1)

    def squares(self) -> Array:
        """Each column's sum of squares."""
        coded = (np.bincount(c.codes, None if c.values is None else c.values**2, c.size) for c in self.coded)
        return np.concatenate([np.einsum("ij,ij->j", self.dense, self.dense), *coded])

    def extent(self) -> Array:
        """A bound on the size of each column's entries."""
        coded = (np.full(c.size, 1.0 if c.values is None else np.abs(c.values).max()) for c in self.coded)
        return np.concatenate([np.maximum(self.dense.max(axis=0), -self.dense.min(axis=0)), *coded])

    def gram(self, weights: Array) -> Array:
        """The weighted cross-products of the columns."""
        d, out = self.dense.shape[1], np.zeros((self.shape[1],) * 2)
        for rows in blocks(len(self), d // 2, 4 * d):
            out[:d, :d] += weighted_gram(self.dense[rows], weights[rows])
        for j, (each, place) in enumerate(placed := self._placed()):
            own = each.times(weights)
            out[place, :d] = Matrix(self.dense).by_group(each.codes, each.size, own)
            for other, there in placed[:j]:
                out[place, there] = Matrix(self.dense[:, :0], (other,)).by_group(each.codes, each.size, own)
            out[: place.start, place] = out[place, : place.start].T
            np.fill_diagonal(out[place, place], np.bincount(each.codes, each.times(own), each.size))
        return out

    def by_group(self, groups: Array, n_groups: int, weights: Array) -> Array:
        """The weighted sums of the rows of each group."""
        out = np.empty((n_groups, self.shape[1]))
        if self.dense.shape[1]:
            out[:, : self.dense.shape[1]] = group_sums(self.dense, groups, n_groups, weights)
        for each, place in self._placed():
            cells = np.multiply(groups, each.size, dtype=np.intp)
            cells += each.codes
            out[:, place] = np.bincount(cells, each.times(weights), n_groups * each.size).reshape(
                n_groups, -1
            )
        return out

    def less(self, other: Matrix) -> Matrix:
        """The difference from a matrix with the same codes."""
        ones, pairs = np.ones(len(self)), zip(self.coded, other.coded, strict=True)
        return Matrix(
            self.dense - other.dense,
            tuple(replace(a, values=a.times(ones) - b.times(ones)) for a, b in pairs),
        )

    def scaled(self, factors: Array) -> Matrix:
        """Each row times its factor."""
        return Matrix(
            self.dense * factors[:, None], tuple(replace(c, values=c.times(factors)) for c in self.coded)
        )

    def toarray(self) -> Array:
        return self.tocsr().toarray() if self.coded else self.dense

    def tocsr(self) -> Any:
        n, d = self.dense.shape
        values = np.column_stack([self.dense, *(each.times(np.ones(n)) for each in self.coded)])
        places = [
            np.broadcast_to(np.arange(d), (n, d)),
            *(c.codes + place.start for c, place in self._placed()),
        ]
        pointers = np.arange(n + 1) * values.shape[1]
        return sparse.csr_array((values.ravel(), np.column_stack(places).ravel(), pointers), shape=self.shape)


@record("model-matrix")
@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A model's columns: those of `raw`, which has one for each level, times the sparse `coding`.

    The first rows of `coding` each put one dense column in its place.
    """

    raw: Matrix
    coding: Any

    @classmethod
    def of(cls, exog: Array | ModelMatrix) -> ModelMatrix:
        if isinstance(exog, ModelMatrix):
            return exog
        return cls(Matrix(exog), _identity(exog.shape[1]))

    def __len__(self) -> int:
        return len(self.raw)

    def __getitem__(self, rows: slice | Array) -> ModelMatrix:
        return ModelMatrix(self.raw[rows], self.coding)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.coding.shape[1]

    def __matmul__(self, other: Array) -> Array:
        return self.raw @ (self.coding @ other)

    def sizes(self, other: Array) -> Array:
        """The sum of the sizes of the terms in ``self @ other``."""
        return abs(self.raw) @ (abs(self.coding) @ np.abs(other))

    def totals(self, weights: Array) -> Array:
        return (self.coding.T @ self.raw.totals(weights).T).T

    def toarray(self) -> Array:
        out = np.empty(self.shape, order="F")
        for rows in blocks(len(self), self.shape[1]):
            out[rows] = (self.raw[rows].tocsr() @ self.coding).toarray()
        out[np.isnan(self.raw @ np.ones(self.raw.shape[1]))] = (
            np.nan
        )  # a reference level has no column to show it
        return out

    def select(self, columns: list[int]) -> Array | ModelMatrix:
        """Some of the columns; as an array if no coded one is among them."""
        coding, d = sparse.csr_array(self.coding[:, columns]), self.raw.dense.shape[1]
        used = np.diff(coding.indptr) > 0
        coded = [(each, place) for each, place in self.raw._placed() if used[place].any()]
        kept = np.flatnonzero(used[:d])
        kept = kept[np.argsort(coding.indices[coding.indptr[kept]])]
        dense = select(self.raw.dense, kept.tolist())
        if not coded:
            return dense
        rows = np.concatenate([kept, *(np.arange(place.start, place.stop) for _, place in coded)])
        return ModelMatrix(Matrix(dense, tuple(each for each, _ in coded)), coding[rows])


def _rows_of(dense: Array, rows: slice | Array) -> Array:
    """A copy of some rows, with each column in one piece."""
    positions = np.arange(len(dense))[rows] if isinstance(rows, slice) or rows.dtype == bool else rows
    return dense.T.take(positions, axis=1).T if dense.flags.f_contiguous else dense.T[:, positions].copy().T


@functools.cache
def _identity(size: int) -> Any:
    return sparse.csr_array(sparse.identity(size))


# A model matrix is a plain array unless it has a wide factor.
Exog = Array | ModelMatrix


def as_array(exog: Exog) -> Array:
    return exog.toarray() if isinstance(exog, ModelMatrix) else exog


def with_gaps(exog: Exog, gaps: Array) -> Exog:
    """The same matrix, which may be changed in place, with NaN in the rows `gaps`."""
    if not isinstance(exog, ModelMatrix):
        exog[gaps] = np.nan
        return exog
    coded = (replace(c, values=c.times(np.where(gaps, np.nan, 1.0))) for c in exog.raw.coded)
    return ModelMatrix(Matrix(exog.raw.dense, tuple(coded)), exog.coding) if gaps.any() else exog


def column_of(exog: Exog, j: int) -> Array:
    """A column that is not coded, without a copy."""
    if not isinstance(exog, ModelMatrix):
        return exog[:, j]
    return exog.raw.dense[:, exog.coding[:, [j]].nonzero()[0][0]]


def select(exog: Any, columns: list[int]) -> Any:
    if isinstance(exog, ModelMatrix):
        return exog if columns == list(range(exog.shape[1])) else exog.select(columns)
    is_run = columns == list(range(columns[0], columns[-1] + 1)) if columns else False
    return exog[:, columns[0] : columns[-1] + 1] if is_run else exog.T[columns].T
