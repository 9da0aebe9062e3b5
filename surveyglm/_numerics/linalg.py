"""Ranks, bases and inverses that do not depend on the scale of the columns."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from .._base.arrays import Array, blocks, divide

# With columns of unit length, a singular value below this is zero.
RANK_TOLERANCE = 1e-11
# Above this least eigenvalue of their cross-products, such columns lose no digit that matters.
_WELL_CONDITIONED = 1e-6


class CollinearError(Exception):
    """Some columns are linearly dependent. `involved` marks them."""

    def __init__(self, involved: Array) -> None:
        self.involved = involved


def column_norms(matrix: Array) -> Array:
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return np.where(norms > 0, norms, 1.0)


def triangle(matrix: Array, norms: Array, keep: Array | None = None) -> Array:
    """The square factor R of a QR decomposition of ``matrix[keep] / norms``, a block at a time."""
    width = matrix.shape[1]
    factor = np.zeros((width, width))
    for rows in blocks(len(matrix), 8 * width, 4 * width):
        block = matrix[rows] if keep is None else matrix[rows][keep[rows]]
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block / norms]), mode="r"))
    return factor


def null_directions(factor: Array) -> Array:
    """An orthonormal basis of what a square `factor` of unit-length columns maps to zero."""
    _, values, directions = np.linalg.svd(factor)
    null = directions[values < RANK_TOLERANCE].T
    return np.where(np.abs(null) > 1e-9, null, 0.0)


def takes_part(directions: Array) -> Array:
    """Which coordinates have a part in some of the `directions`."""
    size = np.abs(directions)
    return (size > 1e-6 * size.max(axis=0)).any(axis=1)


def _cholesky(matrix: Array) -> Array | None:
    factor, failed = linalg.lapack.dpotrf(matrix, clean=True)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def gram_is_sound(gram: Array, norms: Array) -> bool:
    """Whether columns with these cross-products, over `norms`, lose no digit that matters in them."""
    return (
        not len(gram)
        or _cholesky(gram / np.outer(norms, norms) - _WELL_CONDITIONED * np.eye(len(gram))) is not None
    )


def is_well_conditioned(matrix: Array, norms: Array, keep: Array | None = None) -> bool:
    kept = matrix if keep is None else matrix[keep]
    return gram_is_sound(kept.T @ kept, norms)


def null_space(matrix: Array, norms: Array, keep: Array | None = None) -> Array:
    """Columns that span what ``matrix[keep]`` maps to zero. A column is zero if it is tiny beside `norms`."""
    if is_well_conditioned(matrix, norms, keep):
        return np.zeros((matrix.shape[1], 0))
    return echelon(null_directions(triangle(matrix, norms, keep))) / norms[:, None]


def echelon(basis: Array, zero: float = 1e-9) -> Array:
    """Another basis of the span of orthonormal columns, which is sparse if any is, with exact zeros."""
    if not basis.size:
        return basis
    pivots = np.sort(linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])
    reduced = np.linalg.solve(basis[pivots].T, basis.T).T
    return np.where(np.abs(reduced) > zero, reduced, 0.0)


def vanishing_on(directions: Array, norms: Array) -> Array:
    """Columns that span all that is orthogonal to `directions`, whose coordinates have the units 1 / `norms`.

    Entries that should be zero are so exactly, and not only to rounding.
    """
    return echelon(complement(directions * norms[:, None])) * norms[:, None]


def conditioning_basis(matrix: Array, norms: Array | None = None) -> Array | None:
    """A matrix T for which ``matrix @ T`` is orthonormal, or None if `matrix` will do as it is.

    Raises `CollinearError`. `norms` are the lengths against which a column counts as zero.
    """
    norms = column_norms(matrix) if norms is None else norms
    if is_well_conditioned(matrix, norms):
        return None
    factor = triangle(matrix, norms)
    null = null_directions(factor)
    if null.size:
        raise CollinearError(takes_part(null))
    return linalg.solve_triangular(factor, np.eye(len(factor))) / norms[:, None]


def inverse_root(information: Array, space: Array | None = None) -> tuple[Array, Array]:
    """F and signs, with ``(F * signs) @ F.T`` the inverse of `information` on the span of `space`.

    Directions without information are left out.
    """
    inner = information if space is None else space.T @ information @ space
    scale = divide(1, np.sqrt(np.abs(inner.diagonal())))
    unit = inner * scale * scale[:, None]
    if len(unit) and (factor := _cholesky(unit)) is not None:
        root = linalg.lapack.dtrtri(factor)[0]
        if np.einsum("ij,ij->", root, root) < 1e13:  # so no eigenvalue is near the bound below
            return (scale[:, None] * root if space is None else space @ (scale[:, None] * root)), np.ones(
                len(unit)
            )
    values, vectors = np.linalg.eigh(unit)
    kept = np.abs(values) > 1e-15 * np.abs(values).max(initial=0)
    root = scale[:, None] * vectors[:, kept] / np.sqrt(np.abs(values[kept]))
    return root if space is None else space @ root, np.sign(values[kept])


def covariance_root(cov: Array) -> Array:
    """F with ``F @ F.T`` equal to a covariance matrix, which may be singular."""
    scale = np.sqrt(np.abs(cov.diagonal()))
    values, vectors = np.linalg.eigh(divide(cov, np.outer(scale, scale)))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def span(matrix: Array) -> Array:
    """An orthonormal basis of the columns' span."""
    if 0 in matrix.shape:
        return matrix[:, :0]
    unit = matrix / column_norms(matrix)
    basis, factor = np.linalg.qr(unit)
    if np.abs(factor.diagonal()).min() < 1e-6:  # only pivoting tells the rank, and it is far slower
        basis, factor, _ = linalg.qr(unit, mode="economic", pivoting=True)
    return basis[:, np.abs(factor.diagonal()) > RANK_TOLERANCE]


def complement(matrix: Array) -> Array:
    """An orthonormal basis of all that is orthogonal to the columns."""
    basis = span(matrix)
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :] if basis.size else np.eye(len(matrix))


def beyond(small: Array, large: Array) -> Array:
    """An orthonormal basis of what the span of `large` adds to that of `small`, which it contains."""
    outer = span(large)
    return outer @ complement(outer.T @ span(small))


def redundant(matrix: Array, order: list[int]) -> list[int]:
    """The columns that lie in the span of those before them in `order`."""
    basis, found = matrix[:, :0], []
    for j in order:
        rest = matrix[:, j]
        for _ in range(2):  # the second projection removes the first one's rounding
            rest = rest - basis @ (basis.T @ rest)
        if np.linalg.norm(rest) <= RANK_TOLERANCE * np.linalg.norm(matrix[:, j]):
            found.append(j)
        else:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return found


def contains(large: Array, small: Array) -> bool:
    """Whether the columns of `small` lie in the span of those of `large`."""
    basis = span(large)
    unit = small / column_norms(small)
    return bool(np.abs(unit - basis @ (basis.T @ unit)).max(initial=0) < 1e-8)
