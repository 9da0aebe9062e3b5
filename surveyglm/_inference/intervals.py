"""t tests and confidence limits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from .._base.arrays import Array, divide
from .._base.errors import check_alpha, check_choice

NO_DF = "There are no design degrees of freedom (each stratum has one PSU here), so limits and tests are NaN."


def critical(df: Any, alpha: float) -> Array:
    """The two-sided t quantile. It is the normal one if `df` is infinite or None, and NaN if it is zero."""
    check_alpha(alpha)
    return stats.t.isf(alpha / 2, np.inf if df is None else df)


def two_sided(t: Any, df: Any) -> Array:
    return 2 * stats.t.sf(np.abs(t), np.inf if df is None else df)


def limits(estimate: Array, se: Array, df: Any, alpha: float) -> Array:
    """Lower and upper limits, as two columns."""
    reach = critical(df, alpha) * se
    return np.column_stack([estimate - reach, estimate + reach])


def estimate_frame(estimate: Array, se: Array, df: Any, alpha: float, index: Any) -> pd.DataFrame:
    """The usual table: estimate, se, t, pvalue, lower and upper."""
    t, bounds = divide(estimate, se, fill=np.nan), limits(estimate, se, df, alpha)
    values = {"estimate": estimate, "se": se, "t": t, "pvalue": two_sided(t, df)}
    return pd.DataFrame({**values, "lower": bounds[:, 0], "upper": bounds[:, 1]}, index=index)


def exponentiated(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """An `estimate_frame` of logarithms as one of ratios, with the estimate renamed."""
    with np.errstate(over="ignore"):
        ratios = {column: np.exp(frame[column]) for column in ("estimate", "lower", "upper")}
    return frame.assign(**ratios, se=frame["se"] * ratios["estimate"]).rename(columns={"estimate": name})


def log_limits(estimate: Array, se: Array, df: Any, alpha: float) -> Array:
    """Limits that are symmetric on the log scale, for positive estimates."""
    with np.errstate(over="ignore"):
        return estimate[:, None] * np.exp(limits(0 * estimate, divide(se, estimate, fill=np.nan), df, alpha))


def logit_limits(p: Array, se: Array, df: Any, alpha: float) -> Array:
    """Limits that are symmetric on the logit scale; NaN for a proportion of 0 or 1."""
    return special.expit(limits(special.logit(p), divide(se, p * (1 - p), fill=np.nan), df, alpha))


def probability_limits(p: Array, se: Array, df: Any, alpha: float) -> Array:
    """Logit limits. A model's estimate on or beyond an edge has none, and gets symmetric ones cut to fit."""
    inside, around = (p > 1e-9) & (p < 1 - 1e-9), limits(p, se, df, alpha)
    cut = np.clip(around, np.minimum(p, 0)[:, None], np.maximum(p, 1)[:, None])
    return np.where(inside[:, None], logit_limits(np.where(inside, p, 0.5), se, df, alpha), cut)


def proportion_limits(method: str, p: Array, se: Array, n: Array, df: Any, alpha: float) -> Array:
    """Logit limits, or Korn and Graubard's: Clopper-Pearson limits at an effective sample size.

    `n` is the number of rows, which is infinite for a census. That is the effective size of a proportion of
    0 or 1, which has no variance to go by. Few df can only shrink it.
    """
    check_choice("interval", method, ("logit", "korn-graubard"))
    on_edge = p * (1 - p) == 0
    # Few PSUs can show the same share by chance. Among many, no variance means that the design fixes it.
    known = (se == 0) & (np.isinf(n) | (~on_edge & (np.asarray(np.inf if df is None else df) >= 8)))
    if method == "logit":
        return np.where(known[:, None], p[:, None], logit_limits(p, np.where(se > 0, se, np.nan), df, alpha))
    effective = np.where((on_edge | (se == 0)) & ~known, n, divide(p * (1 - p), se**2, fill=np.nan))
    if df is not None:
        shrinkage = np.minimum(critical(n - 1, alpha) / critical(df, alpha), 1) ** 2
        effective = effective * np.where((se == 0) & (np.asarray(df) == 0), 1, shrinkage)
    hits, misses = effective * p, effective * (1 - p)
    lower = np.where(p > 0, stats.beta.ppf(alpha / 2, hits, misses + 1), 0.0)
    upper = np.where(p < 1, stats.beta.isf(alpha / 2, hits + 1, misses), 1.0)
    bounds = np.where(np.isnan(effective + p)[:, None], np.nan, np.column_stack([lower, upper]))
    return np.where(known[:, None], p[:, None], bounds)
