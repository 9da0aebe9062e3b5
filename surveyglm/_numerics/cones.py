"""Systems of linear inequalities, by Lawson and Hanson's least-distance programming."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize

from .._base.arrays import Array, dense, divide

_ROUNDS = 200


def nonnegative_fit(matrix: Array, target: Array) -> tuple[Array, float]:
    """Least squares with no negative coefficient, and the length of the residual.

    SciPy 1.15's ``nnls`` can stop short without a word, so its answer is checked, and a slower one stands by.
    """
    try:
        found = optimize.nnls(matrix, target, maxiter=50 * matrix.shape[1])[0]
    except RuntimeError:
        found = np.zeros(matrix.shape[1])
    slopes = matrix.T @ (target - matrix @ found)
    rounding = 1e-11 * np.abs(matrix).T @ (np.abs(target) + np.abs(matrix) @ found).clip(np.abs(target).max())
    if (np.where(found > 0, np.abs(slopes), slopes) > rounding).any():
        found = optimize.lsq_linear(matrix, target, (0, np.inf), "bvls", 1e-14).x.clip(0)
    return found, float(np.linalg.norm(target - matrix @ found))


def shortest_solution(matrix: Any, floor: Array) -> tuple[Array | None, Array]:
    """The shortest z with ``matrix @ z >= floor``, and the rows that bind.

    If there is none, None and some rows that contradict each other. The rows may be millions: only those
    that an earlier answer broke are ever solved for.
    """
    lengths = np.sqrt(np.asarray((matrix * matrix).sum(axis=1)).ravel())
    floor = divide(floor, lengths)
    z = np.zeros(matrix.shape[1])
    binding = np.zeros(0, dtype=np.intp)
    size = max(floor.max(initial=0), 1e-300)
    for _ in range(_ROUNDS):
        short = floor - divide(matrix @ z, lengths)
        short[binding] = 0
        broken = np.flatnonzero(short > 1e-13 * max(size, np.linalg.norm(z)))
        if not broken.size:
            break
        # Copies of a row are broken equally, and one of them is enough.
        worst = broken[np.unique(-short[broken], return_index=True)[1][: matrix.shape[1] + 20]]
        chosen = np.concatenate([binding, worst])
        rows = dense(matrix[chosen]) / lengths[chosen, None]
        stacked = np.vstack([rows.T, floor[chosen] / size])
        target = np.append(np.zeros(len(z)), 1.0)
        multipliers, miss = nonnegative_fit(stacked, target)
        binds = multipliers > 1e-9 * multipliers.max()
        binding = chosen[binds]
        if miss < 1e-10:
            return None, binding
        z = np.linalg.lstsq(rows[binds], floor[binding], rcond=None)[0]
    return z, binding


def distinct_rows(matrix: Array) -> Array:
    """One of each kind of row, to ten decimals, of rows whose length is 1."""
    keys = (matrix @ np.random.default_rng(0).normal(size=(matrix.shape[1], 2))).round(10) @ [1, 1j]
    return matrix[np.sort(np.unique(keys, return_index=True)[1])]


def in_cone(generators: Array, vectors: Array) -> Array:
    """Which rows of `vectors` are proved to be sums of `generators`, with factors that are not negative.

    The generators are rows of length 1. The effort is bounded, so in many dimensions some proofs are missed.
    """
    unit = divide(vectors, np.linalg.norm(vectors, axis=1, keepdims=True))
    kinds = np.unique(np.vstack([generators, unit]).round(10) + 0.0, axis=0, return_inverse=True)[1].ravel()
    inside = np.isin(kinds[len(generators) :], kinds[: len(generators)])
    open_rows, floor = np.flatnonzero(~inside), np.append(np.zeros(len(generators)), 1.0)
    for _ in range(_ROUNDS):
        if not open_rows.size:
            break
        # By Farkas' lemma a plane parts the first open vector from the cone, or some generators make it.
        # Either answer settles many of the others too.
        plane, rows = shortest_solution(np.vstack([generators, -unit[open_rows[0]]]), floor)
        if plane is None:
            used = generators[rows[rows < len(generators)]]
            factors = unit[open_rows] @ np.linalg.pinv(used)
            settled = (factors > -1e-9).all(axis=1)
            settled &= np.abs(factors @ used - unit[open_rows]).max(axis=1) < 1e-9
        else:
            settled = unit[open_rows] @ plane < -1e-9 * np.linalg.norm(plane)
        settled[0] = True
        inside[open_rows[settled]] = plane is None
        open_rows = open_rows[~settled]
    return inside
