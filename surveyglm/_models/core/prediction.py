"""Predicted means with their errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._base.arrays import Array
from ..._base.summary import Printable, Summary, format_df
from ..._inference.estimates import level_caption
from ..._inference.intervals import limits
from ..._numerics.links import curve_of


@dataclass(frozen=True, repr=False)
class Prediction(Printable):
    """Predicted means with design-based standard errors. Limits are formed on the link scale."""

    _eta: Array
    _se: Array
    _df: float
    _link: Any
    _index: Any
    _ends: tuple[float, float] = (-np.inf, np.inf)

    @property
    def predicted_mean(self) -> Array:
        """The predictions."""
        return curve_of(self._link).mean(self._eta)

    @property
    def se_mean(self) -> Array:
        """Their standard errors, by the delta method."""
        with np.errstate(all="ignore"):
            return np.abs(curve_of(self._link).slope(self._eta)) * self._se

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits for the means."""
        low, high = sorted(self._ends)
        linear = limits(self._eta, self._se, self._df, alpha)
        in_range = (low <= self._eta) & (self._eta <= high)
        linear[in_range] = np.clip(linear[in_range], low, high)
        with np.errstate(all="ignore"):
            bounds = np.sort(curve_of(self._link).mean(linear), axis=1)
        # Under an inverse link an interval that crosses zero has no image that is an interval.
        inside = (bounds[:, 0] <= self.predicted_mean) & (self.predicted_mean <= bounds[:, 1])
        return np.where(inside[:, None], bounds, np.nan)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns mean, mean_se, mean_ci_lower and mean_ci_upper, as in statsmodels."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(values, self._index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])

    def summary(self, alpha: float = 0.05, *, digits: int = 4, title: str | None = None) -> Summary:
        """The first predictions as a printed table."""
        facts = [("Rows", len(self._eta)), ("Df", format_df(self._df))]
        table = level_caption(alpha), self.summary_frame(alpha).head(30)
        return Summary(title or "Predictions", facts, [table], digits=digits)


@dataclass(frozen=True, repr=False)
class LevelPrediction(Prediction):
    """Predicted probabilities, with a column for each level of the response."""

    _levels: Any = ()

    @property
    def _flat(self) -> Prediction:
        rows = self._index.to_flat_index()
        index = pd.MultiIndex.from_product([rows, pd.Index(self._levels)], names=[rows.name, "outcome"])
        return Prediction(self._eta.ravel(), self._se.ravel(), self._df, self._link, index)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits: rows by levels by two."""
        return self._flat.conf_int(alpha).reshape(*self._eta.shape, 2)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """As for a mean, with a row for each row and level."""
        return self._flat.summary_frame(alpha)
