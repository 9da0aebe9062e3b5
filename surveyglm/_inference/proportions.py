"""A proportion's limits, and whether it is fit to publish."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from .._base.arrays import Array, divide
from .._base.errors import check_choice
from .._design import Support
from .intervals import critical, limits, logit_limits

INTERVALS = ("t", "logit", "korn-graubard", "nchs", "wilson", "arcsine")


def independent_rows(rows: Array, support: Support | None) -> Array:
    """How many of the `rows` of each group may count as independent.

    Without df it is the PSUs, as nothing shows that the rows of one differ. It is NaN for a group within one
    PSU, and infinite for a census.
    """
    if support is None:
        return rows
    found = np.where(support.df == 0, np.minimum(rows, support.n_psus), rows)
    return np.select([support.alone, support.exact], [np.nan, np.inf], found)


@dataclass(frozen=True, eq=False)
class Proportions:
    """Estimated proportions.

    Attributes
    ----------
    n : ndarray
        The `independent_rows`. That is the effective size of a proportion of 0 or 1, which has no variance.
    unit : ndarray or None
        For standardised proportions, what takes the place of p (1 - p) in the effective size.
    """

    p: Array
    se: Array
    n: Array
    df: Any
    unit: Array | None = None

    @property
    def _on_edge(self) -> Array:
        return self.p * (1 - self.p) == 0

    @property
    def _df(self) -> Array:
        return np.broadcast_to(np.inf if self.df is None else self.df, len(self.p))

    @property
    def _is_known(self) -> Array:
        """Few PSUs can show the same share by chance. Among many, no variance means the design fixes it."""
        return (self.se == 0) & (np.isinf(self.n) | (~self._on_edge & (self._df >= 8)))

    def effective(self, standardised: bool = False) -> Array:
        """The size of a simple random sample that would be as precise."""
        unit = self.unit if standardised and self.unit is not None else self.p * (1 - self.p)
        return np.where(self._on_edge | (self.se == 0), self.n, divide(unit, self.se**2, fill=np.nan))

    def limits(self, method: str, alpha: float) -> Array:
        check_choice("interval", method, INTERVALS)
        p, se, df = self.p, np.where(self.se > 0, self.se, np.nan), self.df
        with np.errstate(invalid="ignore"):
            if method == "t":
                return limits(p, self.se, df, alpha)
            if method == "logit":
                bounds = logit_limits(p, se, df, alpha)
            elif method == "arcsine":
                angles = limits(
                    np.arcsin(np.sqrt(p)), divide(se, 2 * np.sqrt(p * (1 - p)), np.nan), df, alpha
                )
                bounds = np.sin(np.clip(angles, 0, np.pi / 2)) ** 2
            else:
                bounds = self._wilson(alpha) if method == "wilson" else self._beta(method == "nchs", alpha)
        return np.where(self._is_known[:, None], p[:, None], bounds)

    def _wilson(self, alpha: float) -> Array:
        p, share = self.p, critical(self.df, alpha) ** 2 / self.effective()
        reach = np.sqrt(share * (p * (1 - p) + share / 4))
        return np.clip((p + share / 2 + np.array([-reach, reach])) / (1 + share), 0, 1).T

    def _beta(self, is_nchs: bool, alpha: float) -> Array:
        """Clopper-Pearson limits at the effective size, which few df can only shrink."""
        p, size = self.p, self.effective(is_nchs)
        if self.df is not None:
            shrinkage = np.minimum(critical(self.n - 1, alpha) / critical(self.df, alpha), 1) ** 2
            size = size * np.where(
                ((self.se == 0) & (self._df == 0)) | (is_nchs & self._on_edge), 1, shrinkage
            )
        size = np.minimum(size, self.n) if is_nchs else size
        size = np.where(np.isinf(size), np.nan, size)  # a census, whose limits are its estimate
        hits, misses = size * p, size * (1 - p)
        lower = np.where(p > 0, stats.beta.ppf(alpha / 2, hits, misses + 1), 0.0)
        upper = np.where(p < 1, stats.beta.isf(alpha / 2, hits + 1, misses), 1.0)
        return np.where(np.isnan(size + p)[:, None], np.nan, np.column_stack([lower, upper]))

    def reliability(self, rows: Array) -> dict[str, Array]:
        """The verdict of NCHS's standard, with the figures behind it, for proportions of so many `rows`."""
        p, (lower, upper) = self.p, self.limits("nchs", 0.05).T
        width, size = upper - lower, np.minimum(self.effective(True), rows)
        rules = [
            (rows < 30, "suppress", "fewer than 30 rows"),
            (np.isnan(width), "suppress", "its variance or limits cannot be estimated"),
            (size < 30, "suppress", "the effective sample size is below 30"),
            (width >= 0.3, "suppress", "the interval is 0.30 wide or more"),
            (
                (width > 0.05) & (width > 1.3 * p),
                "suppress",
                "the interval is wider than 130% of the estimate",
            ),
            (self._on_edge, "review", "the estimate is 0 or 1"),
            (self._df < 8, "review", "fewer than 8 degrees of freedom"),
        ]
        holds, verdicts, reasons = map(list, zip(*rules, strict=True))
        verdict = np.select(holds, verdicts, "present")
        return {
            "proportion": p,
            "se": self.se,
            "nobs": rows,
            "effective_nobs": size,
            "df": self._df,
            "lower": lower,
            "upper": upper,
            "verdict": verdict,
            "reason": np.select(holds, reasons, ""),
            "complement_unreliable": (verdict == "present") & (width > 0.05) & (width > 1.3 * (1 - p)),
        }
