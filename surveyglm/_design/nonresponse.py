"""Giving the weight of those who did not respond to those who did."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .._base import columns, grouping
from .._base.arrays import Array, divide
from .._base.errors import SurveyError, listing, warn
from .._base.records import record
from .calibration import Calibration, Controls
from .distances import Distance
from .estimator import Rows
from .totals import categories, formula_controls

# Below the first, a fitted propensity is one that the logit cannot tell from 0. Below the second it draws a
# warning.
_NONE, _FEW = 1e-7, 0.05


@record("non-response")
@dataclass(frozen=True, eq=False)
class NonResponse(Controls):
    """Weighted response rates in classes, or with the method ``"propensity"`` a weighted logit.

    Its `totals` are those of the sample's respondents, and only their number is used.
    """

    responded: Any = None

    def on_rows(self, rows: Array) -> NonResponse:
        return replace(self, pattern=self.pattern[rows], responded=self.responded[rows])

    def miss(self, weights: Array) -> float:
        return np.nan

    def _rate(self, linear: Array) -> Array:
        return special.expit(linear) if self.method == "propensity" else linear

    def seen(self, rates: Array, weights: Array) -> Array:
        return rates[self.mass(np.abs(weights)) > 0]

    def apply(self, weights: Array) -> Calibration:
        coefficients = self.fit(weights)
        after = self.adjusted(weights, coefficients[None], slice(0, len(weights)))[0]
        rates = self._rate(self.matrix @ coefficients)
        if (least := self.seen(rates, weights).min()) < _FEW:
            warn(
                f"The lowest response rate is {least:.2g}, so a few respondents stand for many."
                + " Merge classes, or drop terms." * (len(self.names) > 1)
            )
        return ResponseStep(self, weights, after, rates)

    def adjusted(self, weights: Array, coefficients: Array, rows: Rows, copies: Array | None = None) -> Array:
        return divide(weights * self.responded[rows], self._by_row(self._rate, coefficients, rows))

    def fit(self, weights: Array, where: str = "", copies: Array | None = None) -> Array:
        mass, answered = self.mass(weights), self.mass(weights * self.responded)
        reach = abs(self.matrix).T
        if (silent := (reach @ np.abs(answered) == 0) & (reach @ np.abs(mass) > 0)).any():
            remedy = " Merge it with a similar class." * (len(self.names) > 1)
            raise SurveyError(f"There are no respondents{where} in {self._name(silent)}.{remedy}")
        if self.method != "propensity":
            return divide(answered, mass, fill=1.0)
        coefficients, gaps = self._equations(
            Distance("propensity", 0, 1), mass, self.matrix.T @ answered
        ).solution()
        lost = (self._rate(self.matrix @ coefficients) < _NONE) & (mass != 0) & (answered == 0)
        failed = lost.any() or not np.abs(gaps).max() <= 1e-9
        if failed and (weights < 0).any():
            raise SurveyError(
                f"The propensity model{where} has no solution under negative weights. Adjust for "
                "non-response before calibrating, or use classes."
            )
        if failed:
            raise SurveyError(
                f"The propensity model{where} finds rows with no chance of responding, such as a level of "
                f"{listing(self.variables[1:])} without respondents. Nobody can stand for them: merge "
                "levels, or drop terms."
            )
        return coefficients


@record("response-step")
@dataclass(frozen=True, eq=False)
class ResponseStep(Calibration):
    """The scores of the response model take the place of the controls. `rates` are those of its patterns."""

    rates: Array

    def weighted(self, rows: Rows) -> Any:
        gaps = self.controls.responded[rows] - self.rates[self.controls.pattern[rows]]
        return self._scaled(rows, self.before[rows] * gaps)

    def regressors(self, rows: Rows) -> Any:
        return self._scaled(rows, 1 - self.rates[self.controls.pattern[rows]])

    def describe(self) -> str:
        rates, overall = self.controls.seen(self.rates, self.before), self.before @ self.controls.responded
        span = f", from {rates.min():.1%} to {rates.max():.1%}" * bool(np.ptp(rates))
        return f"{self.controls.label}; the weighted response rate is {overall / self.before.sum():.1%}{span}"

    def offered(self, rows: Rows) -> Any:
        """What responding adds to `weighted`."""
        return self._scaled(rows, self.before[rows])

    def chances(self, rows: Rows) -> Array:
        """The respondents' fitted rates, and 0 for the others."""
        return np.clip(self.rates[self.controls.pattern[rows]], 0, 1) * self.controls.responded[rows]

    def solve(self, moments: Array) -> Array:
        return self.controls.solve(self.controls.mass(self.before) * self.rates * (1 - self.rates), moments)


def read_nonresponse(
    frame: pd.DataFrame, weights: Array, respondent: Hashable, by: list[Hashable], formula: str | None
) -> NonResponse:
    weighted, series = weights != 0, columns.column(frame, respondent, "respondent")
    values = columns.try_numbers(series[weighted])
    responded = np.zeros(len(frame), dtype=bool)
    if values is None or not np.isin(values, (0, 1)).all():
        raise SurveyError(
            f"respondent: column {respondent!r} must be True or 1 for a response and False or 0 for none, "
            f"and holds {listing(sorted(map(str, series[weighted].unique())))}."
        )
    responded[weighted] = values == 1
    if formula is not None:
        own = formula_controls(frame, weights, formula, "adjust_nonresponse")
        label = f"by a logit on {formula}"
    else:
        pattern = np.zeros(len(frame), dtype=np.intp)
        names = ("the sample",)
        label = f"within {listing(by)}" if by else "overall"
        if by:
            pattern[weighted], levels = categories(frame, weighted, by)
            names = tuple(f"({grouping.describe_row(row)})" for row in levels.to_dict("records"))  # type: ignore[assignment]
        own = Controls(
            "", tuple(by), names, pattern, sparse.csr_array(sparse.identity(len(names))), np.zeros(0)
        )
    made: dict[str, Any] = {
        "label": f"adjusted for non-response {label}",
        "variables": (respondent, *own.variables),
    }
    made |= {
        "totals": own.matrix.T @ own.mass(weights * responded),
        "method": "linear" if formula is None else "propensity",
    }
    return NonResponse(**{**vars(own), **made}, responded=responded)
