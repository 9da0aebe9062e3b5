"""t tests and confidence limits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from .._base.arrays import Array, divide
from .._base.errors import check_alpha

NO_DF = "There are no design degrees of freedom (each stratum has one PSU here), so limits and tests are NaN."


def critical(df: Any, alpha: float) -> Array:
    """The two-sided t quantile. It is the normal one if `df` is infinite or None, and NaN if it is zero."""
    check_alpha(alpha)
    distinct, place = np.unique(np.inf if df is None else df, return_inverse=True)
    return stats.t.isf(alpha / 2, distinct)[place].reshape(np.shape(df))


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


def exponentiated(frame: pd.DataFrame, name: str, count: int | None = None) -> pd.DataFrame:
    """An `estimate_frame` of logarithms as one of ratios, with the estimate renamed.

    Rows after the first `count` are of other parameters, and are left out.
    """
    frame = frame.iloc[:count]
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


def fisher_limits(r: Array, se: Array, df: Any, alpha: float) -> Array:
    """Limits for a correlation that are symmetric on Fisher's scale."""
    r = np.where(np.abs(r) < 1, r, np.nan)
    return np.tanh(limits(np.arctanh(r), se / (1 - r**2), df, alpha))


def survival_limits(s: Array, se: Array, df: Any, alpha: float) -> Array:
    """Limits that are symmetric on the scale of log(-log s); NaN at 0 and 1."""
    s = np.where((s > 0) & (s < 1), s, np.nan)
    return np.exp(-log_limits(-np.log(s), se / s, df, alpha))[:, ::-1]


def _positive_limits(estimate: Array, se: Array, df: Any, alpha: float) -> Array:
    return np.where(
        estimate[:, None] > 0, log_limits(estimate, se, df, alpha), limits(estimate, se, df, alpha)
    )


_SCALES = {
    "linear": limits,
    "log": log_limits,
    "positive": _positive_limits,
    "probability": probability_limits,
    "fisher": fisher_limits,
    "survival": survival_limits,
}


def limits_on(scale: Any, estimate: Array, se: Array, df: Any, alpha: float) -> Array:
    """Limits that are symmetric on a named `scale`: one for all estimates, or one for each."""
    out = np.empty((len(estimate), 2))
    df = np.broadcast_to(np.inf if df is None else df, len(estimate))
    check_alpha(alpha)
    for name in set(np.ravel(scale)):
        own = np.broadcast_to(np.asarray(scale) == name, len(estimate))
        out[own] = _SCALES[name](estimate[own], se[own], df[own], alpha)
    return out
