"""Covariance matrices that are too large to form, kept as the factors of their products."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import Array, dense, mapped_covariance, without_rounding
from .._base.records import record


def scale_rows(block: Any, factors: Array) -> Any:
    if not sparse.issparse(block):
        return block * factors[:, None]
    block = block.tocsr()
    values = block.data * np.repeat(factors, np.diff(block.indptr))
    return sparse.csr_array((values, block.indices, block.indptr), shape=block.shape)


@record("products")
@dataclass(frozen=True, eq=False)
class Products:
    """The symmetric matrix ``gram + rows.T @ diag(multipliers) @ rows``. Either may be sparse."""

    rows: Any
    multipliers: Array
    gram: Any = None

    def between(self, left: Any, right: Any) -> Array:
        """``left.T @ self @ right``."""
        out = dense((self.rows @ left).T @ scale_rows(self.rows @ right, self.multipliers))
        return out if self.gram is None else out + dense(left.T @ (self.gram @ right))

    def diagonal(self) -> Array:
        return self.multipliers @ (self.rows * self.rows) + (0 if self.gram is None else self.gram.diagonal())

    def toarray(self) -> Array:
        out = dense(self.rows.T @ scale_rows(self.rows, self.multipliers))
        return out if self.gram is None else out + dense(self.gram)


@record("factored-term")
@dataclass(frozen=True, eq=False)
class Term:
    """The covariance of ``scale * (totals - controls @ slopes)``, from the `products` of both."""

    products: Products
    scale: Array
    slopes: Array | None = None

    def mapped(self, columns: Any) -> Array:
        own = scale_rows(columns, self.scale)
        if self.slopes is not None:
            own = sparse.csr_array(
                sparse.vstack([sparse.csr_array(own), sparse.csr_array(-self.slopes @ own)])
            )
        return self.products.between(own, own)

    def reordered(self, order: Array) -> Term:
        own = self.products
        every = np.append(order, np.arange(len(order), own.rows.shape[1]))
        gram = None if own.gram is None else own.gram[every][:, every]
        slopes = None if self.slopes is None else self.slopes[:, order]
        return Term(Products(own.rows[:, every], own.multipliers, gram), self.scale[order], slopes)

    def diagonal(self) -> Array:
        k, squares = len(self.scale), self.products.diagonal()
        if self.slopes is None:
            return np.maximum(squares, 0) * self.scale**2
        every = sparse.csr_array(sparse.identity(len(squares)))
        border, sizes = self.products.between(every[:, k:], every), np.sqrt(np.abs(squares))
        found = squares[:k] + ((border[:, k:] @ self.slopes - 2 * border[:, :k]) * self.slopes).sum(axis=0)
        return (
            np.where(found > 1e-14 * (sizes[:k] + sizes[k:] @ np.abs(self.slopes)) ** 2, found, 0)
            * self.scale**2
        )


@record("factored")
@dataclass(frozen=True, eq=False)
class Factored:
    """A sum of `terms`, with its diagonal. An estimate whose variance is NaN has no part in the terms."""

    terms: tuple[Term, ...]
    variances: Array

    @classmethod
    def of(cls, *terms: Term) -> Factored:
        return cls(terms, np.sum([term.diagonal() for term in terms], axis=0)).scaled(1.0)

    def scaled(self, factors: Any) -> Factored:
        """The covariance of the estimates times `factors`."""
        variances = np.where(factors == 0, 0, self.variances * factors**2)
        terms = (replace(term, scale=np.where(variances > 0, term.scale * factors, 0)) for term in self.terms)
        return Factored(tuple(terms), variances)

    def reordered(self, order: Array) -> Factored:
        return Factored(tuple(term.reordered(order) for term in self.terms), self.variances[order])

    def __add__(self, other: Factored) -> Factored:
        return Factored((*self.terms, *other.terms), self.variances + other.variances)

    def diagonal(self) -> Array:
        return self.variances

    def mapped(self, rows: Any) -> Array:
        """The covariance of ``rows @ estimates``."""
        columns = sparse.csr_array(sparse.csr_array(rows).T)
        matrix = np.sum([term.mapped(columns) for term in self.terms], axis=0)
        matrix = without_rounding(
            (matrix + matrix.T) / 2, 1e-14 * (np.sqrt(self.variances) @ abs(columns)) ** 2
        )
        unknown = np.isnan(self.variances) @ abs(columns) > 0
        matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        return matrix

    def among(self, chosen: Array) -> Array:
        """The covariance of some of the estimates."""
        return self.mapped(sparse.csr_array(sparse.identity(len(self.variances)))[chosen])


def scaled(cov: Any, factors: Array) -> Any:
    """The covariance of estimates times `factors`, in either form. A factor of 0 also clears a NaN."""
    if isinstance(cov, Factored):
        return cov.scaled(factors)
    products = np.outer(factors, factors)
    return np.where(products == 0, 0.0, cov * products)


def mapped(cov: Any, rows: Array) -> Array:
    """The covariance of ``rows @ estimates``, in which a NaN reaches only the rows that use it."""
    if isinstance(cov, Factored):
        return cov.mapped(rows)
    unknown = (rows != 0) @ np.isnan(cov.diagonal()) | np.isnan(rows).any(axis=1)
    found = mapped_covariance(np.nan_to_num(rows), np.nan_to_num(cov))
    return np.where(unknown[:, None] | unknown, np.nan, found)
