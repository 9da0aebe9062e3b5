"""Rubin's rules for imputations and plausible values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arrays import Array, divide


def sampling_part(covariances: Sequence[Array] | Array, within: str) -> Array:
    return np.mean(covariances[:1] if within == "first" else covariances, axis=0)


def between_part(estimates: Array) -> Array:
    """What the imputations add to the covariance."""
    deviations = estimates - estimates[0]  # which leaves an estimate that is never imputed exactly none
    return (1 + 1 / len(estimates)) * np.atleast_2d(np.cov(deviations, rowvar=False))


def least(dfs: Sequence[Any]) -> Any:
    return np.min(np.broadcast_arrays(*(np.inf if df is None else df for df in dfs)), axis=0)


def pooled_variances(
    estimates: Array, variances: Array, dfs: Sequence[Any], within: str
) -> tuple[Array, Array]:
    """The total variance and the df of each column of `estimates`, which has a row for each imputation."""
    m = len(estimates)
    between = (1 + 1 / m) * (estimates - estimates[0]).var(axis=0, ddof=1)
    total = sampling_part(variances, within) + between
    return total, barnard_rubin(divide(between, total), m - 1, least(dfs))


def barnard_rubin(share: Any, between_df: float, complete_df: Any) -> Array:
    """`share` is the part of the total variance that the imputations add."""
    with np.errstate(invalid="ignore"):
        observed = (1 - share) * complete_df * (1 - 2 / (np.asarray(complete_df) + 3))
    observed = np.where(np.isinf(complete_df), np.inf, observed)
    return divide(1, share**2 / between_df + divide(1, observed, fill=np.inf), fill=np.inf)


def joint_df(r: float, k: int, m: int, complete_df: float) -> float:
    """The denominator df for `k` constraints, whose variances the imputations raise by the share `r`."""
    t, share = k * (m - 1), r / (1 + r)
    if r == 0 or k == 1:
        return float(barnard_rubin(share, m - 1, complete_df))
    large = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    return float(barnard_rubin(share, large * share**2, complete_df))
