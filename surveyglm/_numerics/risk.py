"""Sums over the rows at risk at each event time, and over the times at which each row is at risk."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import Array, divide, group_sums, weighted_gram
from .._base.grouping import compact


class RiskSets:
    """A *slot* is an event time of a stratum. A row is at risk in the run of slots ``first:last``.

    Each run is cut into the aligned blocks of a binary tree. Sums then cost n log n, and subtract nothing, so
    they keep their digits however the risks differ.
    """

    def __init__(self, time: Array, entry: Array | None, events: Array, strata: Array) -> None:
        self.events, self._distinct = np.flatnonzero(events), np.unique(time[events])
        self._keys = np.unique(self._key(strata[events], time[events]))
        self.strata, self.times = (
            self._keys // (len(self._distinct) + 1),
            self._distinct[self._keys % (len(self._distinct) + 1) - 1],
        )
        self.last, self.size = self.upto(strata, time), len(self._keys)
        self.first = self.upto(strata, -np.inf if entry is None else entry)
        self.slots = self.last[self.events] - 1
        self.runs, found = compact(self.first * (self.size + 1) + self.last)
        self._blocks, self._ancestors = _tree(*np.divmod(found, self.size + 1), self.size)

    def _key(self, strata: Array, times: Any) -> Array:
        return strata * (len(self._distinct) + 1) + np.searchsorted(self._distinct, times, side="right")

    def upto(self, strata: Array, times: Any) -> Array:
        """How many slots come no later than each time of a stratum, with those of the strata before it."""
        return np.searchsorted(self._keys, self._key(strata, times), side="right")

    def at_risk(self, weights: Array, values: Array | None = None) -> Array:
        """The sum of the weights, or of the weighted rows of `values`, in each slot."""
        n = self._blocks.shape[0]
        by_run = (
            np.bincount(self.runs, weights, n)
            if values is None
            else group_sums(values, self.runs, n, weights)
        )
        return self._ancestors @ (self._blocks.T @ by_run)

    def failing(self, weights: Array, values: Array | None = None) -> Array:
        """The same over each slot's events."""
        if values is None:
            return np.bincount(self.slots, weights[self.events], self.size)
        return group_sums(values[self.events], self.slots, self.size, weights[self.events])

    def while_at_risk(self, by_slot: Array) -> Array:
        """For each of the `runs`, the sum over its slots."""
        return self._blocks @ (self._ancestors.T @ by_slot)

    def cumulative(self, by_slot: Array, strata: Array, ends: Array) -> Array:
        """The sums from the start of each of `strata` up to `ends`, as `upto` gives them."""
        runs, found = compact(self.upto(strata, -np.inf) * (self.size + 1) + ends)
        return (_tree(*np.divmod(found, self.size + 1), self.size)[0] @ (self._ancestors.T @ by_slot))[runs]


def _tree(low: Array, high: Array, size: int) -> tuple[Any, Any]:
    """Sparse matrices: of the nodes that make up each run, and of the nodes above each slot."""
    depth = max(size - 1, 0).bit_length()
    leaves, count = 1 << depth, len(low)
    low, high, runs, nodes = low + leaves, high + leaves, [], []
    for _ in range(depth + 1):
        left, right = (low < high) & (low & 1 == 1), (low < high) & (high & 1 == 1)
        runs += [np.flatnonzero(left), np.flatnonzero(right)]
        nodes += [low[left], high[right] - 1]
        low, high = (low + 1) >> 1, high >> 1
    at = np.concatenate(runs), np.concatenate(nodes)
    above = ((np.arange(size) + leaves)[:, None] >> np.arange(depth + 1)).ravel()
    ancestors = sparse.csr_array(
        (np.ones(len(above)), above, np.arange(size + 1) * (depth + 1)), (size, 2 * leaves)
    )
    return sparse.csr_array((np.ones(len(at[0])), at), (count, 2 * leaves)), ancestors


@dataclass(frozen=True, eq=False)
class Hazards:
    """The partial likelihood's sums under some weights, for rows `x` whose relative risks are `risk`.

    Under Efron's rule a slot's D events are D steps, in which the failing rows count for 1 - f, f = k / D.
    With r the share of the risk that is then left, `moments` are the steps' means of 1/r, f/r, 1/r^2, f/r^2,
    f^2/r^2 and log r. Under Breslow's, f is 0.
    """

    sets: RiskSets
    x: Array
    weights: Array
    risk: Array
    total: Array
    failed: Array
    mean: Array
    own: Array
    moments: Array

    @classmethod
    def of(cls, sets: RiskSets, x: Array, weights: Array, risk: Array, efron: bool) -> Hazards:
        weighted, moments = weights * risk, np.zeros((6, sets.size))
        total, moments[[0, 2]] = sets.at_risk(weighted), 1
        mean = divide(sets.at_risk(weighted, x), total[:, None])
        own = divide(sets.failing(weighted, x), total[:, None]) if efron else np.zeros(mean.shape)
        if efron:
            counts = sets.failing(1.0 * (weights != 0)).astype(np.intp)
            slots = np.repeat(np.arange(sets.size), counts)
            f = (np.arange(len(slots)) - (counts.cumsum() - counts)[slots]) / counts[slots]
            left = 1 - f * divide(sets.failing(weighted), total)[slots]
            steps = 1 / left, f / left, left**-2, f / left**2, (f / left) ** 2, np.log(np.abs(left))
            moments = divide(np.array([np.bincount(slots, each, sets.size) for each in steps]), counts)
        return cls(sets, x, weights, risk, total, sets.failing(weights), mean, own, moments)

    @property
    def hazard(self) -> Array:
        """Each slot's baseline hazard."""
        return divide(self.failed, self.total) * self.moments[0]

    @property
    def hazard_slope(self) -> Array:
        """Minus its gradient in the coefficients."""
        return divide(self.failed, self.total)[:, None] * self._blend(2)

    def _blend(self, j: int) -> Array:
        return self.moments[j, :, None] * self.mean - self.moments[j + 1, :, None] * self.own

    def _exposure(self, g: Any) -> Array:
        """Each row's expected events, with the slots weighted by `g`."""
        sets, rate = self.sets, g * divide(self.failed, self.total)
        found = sets.while_at_risk(rate * self.moments[0])[sets.runs]
        found[sets.events] -= (rate * self.moments[1])[sets.slots]
        return found * self.risk

    @property
    def value(self) -> float:
        events, logs = self.sets.events, np.log(np.abs(np.where(self.failed != 0, self.total, 1)))
        return float(
            self.weights[events] @ np.log(self.risk[events]) - self.failed @ (logs + self.moments[5])
        )

    def gradient(self, g: Any = 1.0) -> Array:
        own, events = np.zeros(len(self.x)), self.sets.events
        own[events] = self.weights[events] * np.broadcast_to(g, self.sets.size)[self.sets.slots]
        return own @ self.x - (g * self.failed) @ self._blend(0)

    def information(self, g: Any = 1.0) -> tuple[Array, Array]:
        """The information, and its diagonal before the means are taken off."""
        squares = weighted_gram(self.x, self.weights * self._exposure(g))
        _, _, b0, b1, b2, _ = self.moments * g * self.failed
        means = weighted_gram(self.mean, b0)
        if b1.any():
            mixed = (self.mean.T * b1) @ self.own
            means += weighted_gram(self.own, b2) - mixed - mixed.T
        return squares - means, squares.diagonal()

    def scores(self, g: Any = 1.0) -> Array:
        """Binder's unweighted scores."""
        sets, g = self.sets, np.broadcast_to(g, self.sets.size)
        rate = (g * divide(self.failed, self.total))[:, None]
        out = sets.while_at_risk(rate * self._blend(2))[sets.runs]
        out[sets.events] -= (rate * self._blend(3))[sets.slots]
        out *= self.risk[:, None]
        out -= self.x * self._exposure(g)[:, None]
        out[sets.events] += g[sets.slots, None] * (self.x[sets.events] - self._blend(0)[sets.slots])
        return out
