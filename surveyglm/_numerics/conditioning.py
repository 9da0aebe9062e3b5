"""The rank of a GLM's columns, and working coordinates in which their cross-products lose no digits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from .._base.arrays import Array
from .._base.matrix import Matrix
from .linalg import (
    CollinearError,
    echelon,
    gram_is_sound,
    inverse_root,
    null_directions,
    takes_part,
    triangle,
)
from .problem import Block, Problem, Profile
from .sums import Sums, cross_products

# A QR decomposition of the rows is affordable up to so many rows times columns. Beyond it, and with coded
# columns, cross-products must do, in which an eigenvalue below the second number is zero.
_DENSE_LIMIT, _GRAM_TOLERANCE = 20_000_000, 1e-13


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A problem in working coordinates: the user's coefficients are ``basis`` times its own.

    `group_means` are the means that were taken out of the user's columns.
    """

    problem: Problem
    basis: Array
    group_means: Array | None


def _is_too_wide(problem: Problem) -> bool:
    return (
        problem.width > 2 * problem.profile.stored and problem.width * problem.profile.n_rows > _DENSE_LIMIT
    )


def factor_of(problem: Problem, sums: Sums, norms: Array) -> Array:
    """A square matrix with the cross-products of the columns over `norms`, from `cross_products`."""
    if _is_too_wide(problem):
        values, vectors = np.linalg.eigh(sums.information / np.outer(norms, norms))
        return (vectors * np.sqrt(np.where(values > _GRAM_TOLERANCE, values, 0))).T
    centers = sums.centers if problem.n_groups else None
    return stacked_factor(problem, centers, norms)


def stacked_factor(problem: Problem, centers: Array | None, norms: Array) -> Array:
    """The R of a QR decomposition of the columns, less `centers` and over `norms`."""
    step = max(4 * problem.width, 4096)

    def of_part(part: Block) -> Array:
        factor = np.zeros((problem.width,) * 2)
        for start in range(0, len(part), step):
            factor = joined(factor, problem.columns(part[start : start + step], centers) / norms)
        return factor

    def joined(first: Array, second: Array) -> Array:
        return triangle(np.vstack([first, second]), np.ones(len(norms)))

    return problem.parts.reduce(of_part, joined)


def unseen_directions(problem: Problem) -> Array:
    """The directions of the coefficients that move no row, given that group effects follow."""
    if not problem.parts.reduce(len):
        return np.diag(1 / problem.norms)
    sums, norms = cross_products(problem), problem.norms
    if gram_is_sound(sums.information, norms):
        return np.zeros((problem.width, 0))
    return echelon(null_directions(factor_of(problem, sums, norms))) / norms[:, None]


def condition(problem: Problem) -> Conditioned:
    """Check the rank, and orthogonalise the columns if their cross-products would lose digits."""
    norms, means = problem.norms, None
    if problem.n_groups:
        problem, means = _centred(problem)
    # More rows can only raise the least eigenvalue, so a few of them often settle the matter.
    few = problem.parts.glance(max(problem.profile.n_rows // 33, 30_000))
    for parts in (few, problem.parts)[few is problem.parts :]:
        sums = cross_products(replace(problem, parts=parts))
        if gram_is_sound(sums.information, norms):
            return Conditioned(problem, np.eye(problem.width), means)
    basis, changed = _orthogonalising(problem, sums, norms)
    raw = problem.stored(basis[:, changed])
    parts = problem.parts.map(
        lambda b: replace(b, x=Matrix(_product(b.x, raw), () if changed.all() else b.x.coded))
    )
    coding = None
    if not changed.all():
        coding = sparse.lil_array(problem.coding)
        coding[: changed.sum()] = sparse.csr_array(sparse.identity(problem.width))[np.flatnonzero(changed)]
        coding = sparse.csr_array(coding)
    profile = Profile.of(parts, problem.kernel, problem.profile.n_rows)
    return Conditioned(Problem(parts, problem.kernel, profile, coding, problem.n_groups), basis, means)


def _product(x: Matrix, other: Array) -> Array:
    return np.asfortranarray(x @ other) if x.coded else (other.T @ x.dense.T).T


def _orthogonalising(problem: Problem, sums: Sums, norms: Array) -> tuple[Array, Array]:
    """A basis in which the columns are orthonormal, and which columns it changes.

    The coded columns of a wide problem stay as they are, and the others are made orthogonal to them.
    """
    basis, changed = np.eye(problem.width), np.ones(problem.width, dtype=bool)
    if _is_too_wide(problem):
        n_dense = problem.parts.glance(1).value.x.dense.shape[1]
        changed = np.asarray(abs(problem.coding[:n_dense]).sum(axis=0)).ravel() > 0
        inner, own = sums.information[np.ix_(~changed, ~changed)], norms[~changed]
        values, vectors = np.linalg.eigh(inner / np.outer(own, own))
        if values[0] < _GRAM_TOLERANCE:
            raise CollinearError(takes_part(basis[:, ~changed] @ vectors[:, values < _GRAM_TOLERANCE]))
        root = inverse_root(inner)[0]
        basis[np.ix_(~changed, changed)] = -root @ (root.T @ sums.information[np.ix_(~changed, changed)])
    if changed.any():
        centers = sums.centers @ basis[:, changed] if problem.n_groups else None
        factor = stacked_factor(
            problem if changed.all() else problem.within(basis[:, changed]), centers, norms[changed]
        )
        null = null_directions(factor)
        if null.size:
            raise CollinearError(
                takes_part(basis[:, changed] @ (null / norms[changed, None]) * norms[:, None])
            )
        basis[:, changed] = basis[:, changed] @ (
            linalg.solve_triangular(factor, np.eye(len(factor))) / norms[changed, None]
        )
    return basis, changed


def _centred(problem: Problem) -> tuple[Problem, Array]:
    """The problem with its dense columns less their groups' means, and what that takes from the model's."""
    g = problem.n_groups

    def totals(b: Block) -> tuple[Array, Array]:
        assert b.groups is not None
        return Matrix(b.x.dense).by_group(b.groups, g, np.ones(len(b))), np.bincount(b.groups, minlength=g)

    sums, counts = problem.sum(totals)
    means = sums / counts[:, None]

    def centred(b: Block) -> Block:
        assert b.groups is not None
        dense = np.empty(b.x.dense.shape, order="F")
        for out, column, own in zip(dense.T, b.x.dense.T, means.T, strict=True):
            np.subtract(column, own.take(b.groups), out=out)
        return replace(b, x=Matrix(dense, b.x.coded))

    parts = problem.parts.map(centred)
    made = replace(problem, parts=parts, profile=Profile.of(parts, problem.kernel, problem.profile.n_rows))
    return made, means if problem.coding is None else means @ problem.coding[: means.shape[1]]
