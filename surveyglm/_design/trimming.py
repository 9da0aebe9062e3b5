"""Keeping weights within limits, and their sum as it is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import optimize

from .._base.arrays import Array, divide
from .._base.errors import SurveyError, check_positive, warn
from .._base.records import record
from .calibration import Calibration, Controls
from .estimator import Rows

_MUCH = 0.05


@record("trimming")
@dataclass(frozen=True, eq=False)
class Trimming:
    """Weights beyond a limit are set to it, and the others share the excess in equal amounts.

    A replicate that counts a row twice has two copies of it, each of which is trimmed. The coefficients are
    the amount, and whether the trimmed rows share in it too, as they must if the others cannot take it all.
    """

    lower: float
    upper: float
    variables: ClassVar[tuple[Any, ...]] = ()
    totals: ClassVar[Array] = np.zeros(0)
    counts_copies: ClassVar[bool] = True

    @classmethod
    def of(cls, lower: Any, upper: Any) -> Trimming:
        if lower is None and upper is None:
            raise SurveyError("Give upper=, lower= or both, on the scale of the weights.")
        made = cls(
            -np.inf if lower is None else check_positive("lower", lower),
            np.inf if upper is None else check_positive("upper", upper),
        )
        if made.lower > made.upper:
            raise SurveyError(f"lower={lower:g} is above upper={upper:g}.")
        return made

    @property
    def label(self) -> str:
        ends = (
            f"at {word} {end:,.6g}"
            for word, end in (("least", self.lower), ("most", self.upper))
            if np.isfinite(end)
        )
        return f"trimmed to {' and '.join(ends)}"

    def miss(self, weights: Array) -> float:
        return np.nan

    def apply(self, weights: Array) -> Calibration:
        return Calibration(
            self, weights, self.adjusted(weights, self.fit(weights)[None], slice(0, len(weights)))[0]
        )

    def check_fixed(self, steps: Sequence[Calibration]) -> None:
        """Warn if the last of `steps`, which is this one, does too much to be taken as fixed."""
        before, after = steps[-1].before, steps[-1].after
        held = before[(before < self.lower) | (before > self.upper)].sum() / before.sum()
        moved = np.abs(after - before).sum() / (2 * before.sum())
        if held > _MUCH and any(type(step.controls) is Controls for step in steps):
            warn(
                f"The trimmed rows had {held:.0%} of the weight, and no longer follow the calibration. "
                "Linearised errors miss that, and are too small for variables that the controls predict "
                "well. Trim first and calibrate within bounds=, or call to_replicates() first."
            )
        elif moved > _MUCH:
            warn(
                f"Trimming moves {moved:.0%} of the weight. Linearised errors take that as fixed, and those "
                "of totals can be far off. Call to_replicates() first."
            )

    def _moved(self, each: Array, amount: Any, all_share: Any) -> Array:
        shares = ((each >= self.lower) & (each <= self.upper)) | all_share
        return np.clip(each + amount * shares, self.lower, self.upper)

    def adjusted(self, weights: Array, coefficients: Array, rows: Rows, copies: Array | None = None) -> Array:
        each = weights if copies is None else divide(weights, copies)
        moved = self._moved(each, coefficients[:, :1], coefficients[:, 1:] > 0)
        return np.where(each != 0, moved if copies is None else moved * copies, 0.0)

    def fit(self, weights: Array, where: str = "", copies: Array | None = None) -> Array:
        counts = np.ones(np.count_nonzero(weights)) if copies is None else copies[weights != 0]
        each = weights[weights != 0] / counts
        mean = np.average(each, weights=counts)
        for name, end, side, sign in (("upper", self.upper, "below", 1), ("lower", self.lower, "above", -1)):
            if sign * (mean - end) > 1e-12 * abs(mean):
                raise SurveyError(
                    f"{name}={end:g} is {side} the mean weight{where}, which is {mean:,.6g}, so the weights "
                    "cannot keep their sum." + " Loosen the limit, or trim before calibrating." * bool(where)
                )

        def excess(amount: float, all_share: bool) -> float:
            return float(counts @ (self._moved(each, amount, all_share) - each))

        span = np.ptp(
            [each.min(), each.max(), *(end for end in (self.lower, self.upper) if np.isfinite(end))]
        )
        if not excess(0, False):
            return np.zeros(2)
        for all_share in (False, True):
            if excess(-span, all_share) < 0 < excess(span, all_share):
                return np.array(
                    [
                        optimize.brentq(
                            excess, -span, span, (all_share,), xtol=1e-15 * abs(mean), maxiter=500
                        ),
                        all_share,
                    ]
                )
        return np.array([span if excess(span, True) <= 0 else -span, 1])  # the limit is the mean itself
