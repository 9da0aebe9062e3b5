"""Bounds on a test's mean design effect, from the design effects of the cells alone."""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array, divide
from .corrections import MeanDeff


def total_deff(terms: Array, units: Array) -> float:
    """The sum of `terms`, each a design effect times its `units`. One that is NaN gets the mean.

    An empty cell, or an error that was printed as zero, shows none. As zero it would shrink every factor.
    """
    seen = ~np.isnan(terms)
    return float(terms[seen].sum() + units[~seen].sum() * divide(terms[seen].sum(), units[seen].sum()))


def without_zeros(eigenvalues: Array, n_empty: int) -> Array:
    """Eigenvalues, largest first, with the mean in place of the zeros that `n_empty` cells left."""
    n_empty = min(n_empty, int((eigenvalues <= 1e-10 * eigenvalues[0]).sum()), len(eigenvalues) - 1)
    kept = eigenvalues[: len(eigenvalues) - n_empty]
    return np.sort(np.append(kept, np.full(n_empty, kept.mean())))[::-1]


def bounds(total: float | None, largest: Array | None, k: int, count: int) -> dict[str, MeanDeff | str]:
    """Factors for any `k` constraints, from the `total` of all `count` eigenvalues and the `largest`."""
    out: dict[str, MeanDeff | str] = dict.fromkeys(
        ["conservative", "mean-deff"], "the cells' design effects or standard errors (deff= or se=)"
    )
    out["eigenvalue-bound"] = "the published eigenvalues (eigenvalues=)"
    if largest is not None:
        # Those that were not published are at most the smallest that was.
        padded = np.concatenate([largest, np.full(k, largest[-1])])
        out["eigenvalue-bound"] = MeanDeff(
            float(padded[:k].mean()), "the largest eigenvalues, as an upper bound"
        )
        if total is None and len(largest) == count:
            total = float(largest.sum())
    if total is not None:
        out["conservative"] = MeanDeff(total / k, "the cells' design effects, as an upper bound")
        out["mean-deff"] = MeanDeff(total / count, "the mean of the cells' design effects, which is no bound")
    return out
