"""DomainQuantiles: quantiles with Woodruff's limits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base import columns
from ..._base.arrays import Array, divide, root
from ..._base.errors import SurveyError, check_alpha, check_choice, listing, warn
from ..._design import Factored
from ..._design.factored import scaled
from ..._inference.intervals import critical
from ..._inference.proportions import Proportions, independent_rows
from ..domains import Cut, DomainEstimates, announce, crossed
from ..observing import observe, several
from ..sums import Values, cell_ratios
from .distribution import EXACT, RULES, Distribution

# A saved copy has no distribution, as that is the respondents' values. It keeps the limits at these levels.
SAVED_ALPHAS = (0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.001)


@dataclass(frozen=True, eq=False)
class _Point:
    """One response's quantiles, probabilities by domains, and the `shares` at or below `cuts`."""

    distribution: Distribution
    values: Array
    cuts: Array
    shares: Array

    @classmethod
    def of(cls, distribution: Distribution, p: Array, rule: str, mind_ties: bool) -> _Point:
        values = distribution.quantiles(p, rule)
        steps = distribution.steps
        at = steps.holding(np.arange(p.shape[1]), values)
        upto, below = steps.above[at], steps.above[at] - steps.shares[at]
        # The lower limit turns on the share below a tied value. Near the top, that varies far more.
        is_tied = (steps.bins.counts[at] > 1) & (steps.bins.low[at] == values) | (upto > 1 - EXACT)
        strict = mind_ties & is_tied & (below > EXACT) & (below * (1 - below) > 1.5 * upto * (1 - upto))
        shares = np.where(strict, below, np.where(upto > 1 - EXACT, 1.0, upto))
        return cls(distribution, values, np.where(strict, np.nextafter(values, -np.inf), values), shares)


@dataclass(frozen=True, eq=False)
class _Woodruff:
    """Limits for the cumulative shares, which the distributions turn into limits for the quantiles."""

    points: list[_Point]
    shares: Proportions
    rule: str
    interval: str

    def limits(self, alpha: float) -> Array:
        bounds = self.shares.limits(self.interval, alpha).T.reshape(
            2, len(self.points), *self.points[0].values.shape
        )
        found = [each.distribution.quantiles(bounds[:, j], self.rule) for j, each in enumerate(self.points)]
        return np.transpose(found, (0, 3, 2, 1)).reshape(-1, 2)


class KnownLimits(DomainEstimates):
    """Quantiles, whose limits come from inverting a curve."""

    _woodruff: _Woodruff | None = None
    _known_limits: dict[float, Array]

    @property
    def _are_tied(self) -> Array:
        assert self._support is not None
        return (self._cov.diagonal() == 0) & ~self._support.exact

    def _limits(self, alpha: float) -> Array:
        check_alpha(alpha)
        if (alpha := round(alpha, 12)) in self._known_limits:
            return self._known_limits[alpha].copy()
        if self._woodruff is None:
            raise SurveyError(
                f"These quantiles hold no rows, and have limits only for alpha = {listing(SAVED_ALPHAS)}."
            )
        return self._woodruff.limits(alpha)

    def _check_compared(self, involved: Array, what: str, pairs: bool = False) -> None:
        warn_of_ties(self._params.index[involved & self._are_tied])

    def _state(self) -> dict[str, Any]:
        return {**vars(self), "_woodruff": None, "_known_limits": {a: self._limits(a) for a in SAVED_ALPHAS}}


class DomainQuantiles(KnownLimits):
    """Quantiles of a response in each domain, with Woodruff's limits. Make them with `from_data`.

    Notes
    -----
    With s the standard error of the share of the domain at or below the quantile, the limits are the
    quantiles at :math:`q \\pm t s`. The standard error is the width of the 95% interval over :math:`2 t`, and
    estimates are correlated as those shares are.

    Examples
    --------
    >>> data = sg.datasets.load("apistrat")
    >>> design = sg.SurveyDesign(data, weights="pw", strata="stype", fpc="fpc")
    >>> sg.DomainQuantiles.from_data(data, "api00", design=design, q=[0.25, 0.5]).params.to_dict()
    {0.25: 565.0, 0.5: 668.0}
    """

    _column = "quantile"

    @classmethod
    def from_data(
        cls,
        data: Any,
        response: Any,
        by: Any = None,
        *,
        design: Any,
        q: Any = 0.5,
        subset: Any = None,
        rule: str = "step",
        center: str = "p",
        interval: str = "t",
    ) -> DomainQuantiles:
        """Estimate the quantiles from rows.

        Parameters
        ----------
        data, response, by, design, subset
            As for `DomainTotals.from_data`.
        q : float or sequence
            Probabilities between 0 and 1. A sequence becomes a last factor, ``q``.
        rule : {"step", "average", "interpolate"}
            The least value whose cumulative share reaches q; the same, but midway to the next if it equals q;
            or a straight line between the steps.
        center : {"p", "F"}
            Centre the limits on q, or as R does on the share at or below the estimate, which covers too
            seldom if values are tied.
        interval : {"t", "logit", "korn-graubard"}
            The limits of that share. The last two stay between 0 and 1, which helps in the tails.
        """
        check_choice("rule", rule, RULES)
        check_choice("center", center, ("p", "F"))
        check_choice("interval", interval, ("t", "logit", "korn-graubard"))
        (names, is_list), probabilities = several(response), read_probabilities(q)
        m = len(names) * len(probabilities)
        cut = Cut.of(observe(data, names, by, design, subset, labels="none"), m)
        k = len(cut.labels)
        p = np.repeat(probabilities[:, None], k, axis=1)
        points = [
            _Point.of(Distribution(_column(cut, j), k), p, rule, center == "p") for j in range(len(names))
        ]
        shares = np.vstack([each.shares for each in points])
        cuts = [each.cuts for each in points]

        def indicators(part: Values) -> Values:
            found = [
                y <= row.take(part.cells) for y, own in zip(part.values.T, cuts, strict=True) for row in own
            ]
            return replace(part, values=np.array(found, dtype=float).T)

        cov, unknown, notes = cut.covariance(
            cell_ratios(cut.parts.map(indicators), shares, cut.weights), by_weights=True
        )
        spread = np.where(unknown, np.nan, root(cov.diagonal()))
        centers = np.tile(p, (len(names), 1)) if center == "p" else shares
        rows = np.tile(independent_rows(cut.counts, cut.support), m)
        df = np.tile(cut.support.df, m)
        woodruff = _Woodruff(points, Proportions(centers.ravel(), spread, rows, df), rule, interval)
        order = np.arange(m * k).reshape(len(names), -1, k).transpose(0, 2, 1).ravel()
        bounds, owners = woodruff.limits(0.05), order % k
        se = (bounds[:, 1] - bounds[:, 0]) / (2 * critical(df[order], 0.05))
        cov = cov.reordered(order) if isinstance(cov, Factored) else cov[np.ix_(order, order)]
        cov = scaled(cov, np.where(np.isnan(se), np.nan, divide(se, spread[order])))
        labels = crossed(cut.labels, "q", probabilities.tolist(), False) if np.ndim(q) else cut.labels
        labels = crossed(labels, "response", names, True) if is_list else labels
        beyond = np.bincount(owners, np.isnan(se) & (spread[order] >= 0) & (df[order] > 0), k) > 0
        if beyond.any():
            notes += announce(
                [
                    f"In {cut.where(beyond)} the sample is too small to bound a quantile on both sides, so a "
                    "limit and its se are NaN."
                ]
            )
        facts = [("Quantiles", f"{listing(f'{each:g}' for each in probabilities)}, by the rule {rule!r}")]
        values = np.vstack([each.values for each in points]).ravel()[order]
        made = cls._of("Domain quantiles", listing(names), cut, labels, owners, values, cov, notes, facts)
        if made._are_tied.any():
            made._notes.append("Where values are heavily tied, both limits can be one value and the se 0.")
        made._woodruff, made._known_limits = woodruff, {0.05: bounds}
        return made._defined_by({"q": probabilities.tolist(), "rule": rule})


def warn_of_ties(labels: Any) -> None:
    if len(labels):
        warn(
            f"Ties leave {listing(labels)} a standard error of 0, so comparisons take it as exact and may be "
            "far too sure. Use a rank test."
        )


def _column(cut: Cut, j: int) -> Any:
    return cut.parts.map(lambda part: replace(part, values=part.values[:, j : j + 1]))


def read_probabilities(q: Any) -> Array:
    found = np.atleast_1d(columns.as_floats(q, "q"))
    if (
        found.ndim > 1
        or not found.size
        or not ((found > 0) & (found < 1)).all()
        or len(set(found)) < len(found)
    ):
        raise SurveyError(
            f"q must be distinct probabilities between 0 and 1, as 0.5 is for the median, not {q!r}."
        )
    return found
