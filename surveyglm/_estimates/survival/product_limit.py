"""The product-limit estimator, on the distinct histories of a sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..._base.arrays import Array, divide
from ..._base.matrix import Coded, Matrix
from ..._base.parts import Parts, RowRecord
from ..._base.records import record
from ..._design import ByTotals, Estimator, Replicates
from ..._numerics.risk import Hazards, RiskSets
from ..sums import Values


@record("histories")
@dataclass(frozen=True, eq=False)
class Histories(RowRecord):
    """The distinct histories, with the weight and the number of the rows that have each."""

    group: Array
    time: Array
    event: Array
    entry: Array | None
    stratum: Array
    weights: Array
    counts: Array


class Curves:
    """Each group's curve. The values of `parts` number the rows' histories."""

    def __init__(self, histories: Histories, parts: Parts[Values]) -> None:
        self.histories, self.parts = histories, parts
        self.sets = RiskSets(histories.time, histories.entry, histories.event, histories.group)
        self.n_groups = int(histories.group.max()) + 1

    def _hazards(self, weights: Array) -> tuple[Array, Array]:
        at_risk = self.sets.at_risk(weights)
        hazard = divide(self.sets.failing(weights), at_risk)
        return at_risk, np.where(np.abs(hazard - 1) < 1e-12, 1.0, hazard)

    def steps(self, weights: Array) -> Array:
        """The survival just after each slot."""
        return pd.Series(1 - self._hazards(weights)[1]).groupby(self.sets.strata).cumprod().to_numpy()

    def at(self, groups: Array, times: Array, weights: Array) -> Array:
        ends = self.sets.upto(groups, times)
        return np.where(
            ends > self.sets.upto(groups, -np.inf), np.append(1.0, self.steps(weights))[ends], 1.0
        )

    @cached_property
    def follow_up(self) -> Array:
        """Each group's last time."""
        return pd.Series(self.histories.time).groupby(self.histories.group).max().to_numpy()

    def rows_at_risk(self, groups: Array, times: Array) -> Array:
        own, asked = self.histories, groups + 1j * times

        def from_on(values: Array) -> Array:
            keys = own.group + 1j * values
            order = np.argsort(keys)
            below = np.append(0, own.counts[order].cumsum())
            return (
                below[np.searchsorted(keys[order].real, groups, side="right")]
                - below[np.searchsorted(keys[order], asked)]
            )

        return from_on(own.time) - (0 if own.entry is None else from_on(own.entry))

    def estimator(self, groups: Array, times: Array) -> Estimator[Values]:
        """The survival at some `times` of `groups`, in that order.

        A row's influence changes only at its entry and exit, so its scores are codes for the first time asked
        that follows each, and the transform adds them up.
        """
        own, sets, m = self.histories, self.sets, len(times)
        at_risk, hazard = self._hazards(own.weights)
        estimate = self.at(groups, times, own.weights)
        jump = divide(1, at_risk * (1 - hazard))
        asked, members = groups + 1j * times, groups[:, None] == groups
        gathered = sets.cumulative(hazard * jump, groups, sets.upto(groups, times))
        sides = [(own.time, sets.last, -1.0), *([] if own.entry is None else [(own.entry, sets.first, 1.0)])]
        coded = []
        for when, ends, sign in sides:
            place = np.searchsorted(asked, own.group + 1j * when)
            inside = np.append(groups, -1)[place] == own.group
            values = sign * sets.cumulative(hazard * jump, own.group, ends)
            if sign < 0:
                values[sets.events] += jump[sets.slots]
            # A row that outlasts all the times asked goes in a column of its group, at the end.
            codes = np.where(inside, place, m + own.group)
            coded += [
                Coded(codes, m + self.n_groups, values * inside),
                Coded(codes, m + self.n_groups, np.full(len(codes), sign)),
            ]
        earlier, last = members & (times[:, None] >= times), groups[:, None] == np.arange(self.n_groups)
        pair = np.hstack([earlier, 0.0 * last]), gathered[:, None] * np.hstack([members & ~earlier, last])
        jacobian = -estimate[:, None] * np.hstack(pair * len(sides))

        def scores(part: Values) -> Matrix:
            return Matrix(np.zeros((len(part), 0)), tuple(each[part.values] for each in coded))

        def again(weights: Array) -> Array:
            has_rows = np.bincount(own.group, weights != 0, self.n_groups)[groups] > 0
            return np.where(has_rows, self.at(groups, times, weights), np.nan)

        width = jacobian.shape[1]
        return Estimator(
            estimate,
            self.parts,
            scores,
            width,
            jacobian.__matmul__,
            self._replicating(again),
            None,
            2 * len(coded),
        )

    def _replicating(self, again: Callable[[Array], Array]) -> Callable[[Replicates[Values]], Array]:
        n = len(self.histories)

        def sums(reads: list[Callable[[Values], Array]], part: Values) -> tuple[Array, ...]:
            return tuple(np.bincount(part.values, read(part), n) for read in reads)

        def replicate(batch: Replicates[Values]) -> Array:
            reads, step = [batch.one(r) for r in range(batch.count)], max(10_000_000 // n, 1)
            passes = (
                batch.parts.reduce(partial(sums, reads[r : r + step])) for r in range(0, batch.count, step)
            )
            return np.array([again(weights) for each in passes for weights in each])

        return replicate

    def logrank(self, rho: float, gamma: float) -> tuple[Estimator[Values], Array]:
        """Observed less expected events of the groups after the first, and their model variance."""
        own = self.histories
        pooled = Curves(replace(own, group=own.stratum), self.parts)
        sets, after = pooled.sets, pooled.steps(own.weights)
        before = np.where(np.diff(sets.strata, prepend=-1) > 0, 1.0, np.roll(after, 1))
        g = before**rho * np.abs(1 - before) ** gamma
        x = 1.0 * (own.group[:, None] == np.arange(1, self.n_groups))
        unit = own.weights.sum() / own.counts.sum()
        found = Hazards.of(sets, x, own.weights / unit, np.ones(len(own)), False)
        by_history = found.scores(g) / unit

        def scores(part: Values) -> Matrix:
            return Matrix(by_history[part.values])

        k: Any = x.shape[1]
        return Estimator(
            found.gradient(g), self.parts, scores, k, np.asarray, ByTotals(scores, k, np.asarray)
        ), found.information(g * g)[0]
