"""The weighted distribution of a variable in each domain."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.arrays import Array, divide
from ..._base.partitions import MAX_DISTINCT, needs_memory
from ..._base.parts import Parts, RowRecord
from ..sums import Values

RULES = ("step", "average", "interpolate")
# A cumulative share this near a probability equals it.
EXACT = 1e-10
# In a pass over partitions, about so many bins come back in all, and no more than the second figure of one.
_BINS, _PIECES = 500_000, 4000


def _keys(cells: Array, values: Array) -> Array:
    """Complex numbers sort by their real part first."""
    keys = np.empty(np.broadcast(cells, values).shape, dtype=complex)
    keys.real, keys.imag = cells, values
    return keys


@dataclass(frozen=True, eq=False)
class Bins(RowRecord):
    """Rows pooled by their cell and key, in that order. Their values run from `low` to `high`."""

    cells: Array
    keys: Array
    low: Array
    high: Array
    weights: Array
    counts: Array

    @classmethod
    def of(cls, cells: Array, values: Array, weights: Array, keys: Array | None = None) -> Bins:
        """Without `keys`, a bin for each distinct value."""
        order = _order(cells, values if keys is None else keys)
        values, ones = values[order], np.broadcast_to(1, len(order))
        return cls(
            cells[order], values if keys is None else keys[order], values, values, weights[order], ones
        ).pooled()

    def pooled(self) -> Bins:
        first = np.append(True, (self.cells[1:] != self.cells[:-1]) | (self.keys[1:] != self.keys[:-1]))
        if first.all():
            return self
        at = np.flatnonzero(first)
        ends = np.minimum.reduceat(self.low, at), np.maximum.reduceat(self.high, at)
        sums = np.add.reduceat(self.weights, at), np.add.reduceat(self.counts, at)
        return Bins(self.cells[at], self.keys[at], *ends, *sums)

    def __add__(self, other: Bins) -> Bins:
        both = Bins(*map(np.append, vars(self).values(), vars(other).values()))
        both = both[_order(both.cells, both.keys)].pooled()
        if len(both) > 4 * MAX_DISTINCT:
            raise needs_memory(
                f"A ranking of over {4 * MAX_DISTINCT:,} distinct values", "Round the variable"
            )
        return both


def _order(cells: Array, keys: Array) -> Array:
    order, most = np.argsort(keys), cells.max(initial=0)
    return order[np.argsort(cells.astype(np.min_scalar_type(most))[order], kind="stable")] if most else order


class Steps:
    """The cumulative share of each cell's weight, at the end of each of its bins."""

    def __init__(self, bins: Bins, n_cells: int) -> None:
        self.bins, self.edges = bins, np.searchsorted(bins.cells, np.arange(n_cells + 1))
        starts, sizes = self.edges[:-1], np.diff(self.edges)
        self.shares = bins.weights / np.repeat(np.add.reduceat(bins.weights, starts), sizes)
        restarted = self.shares.copy()
        restarted[starts[1:]] -= 1  # which keeps the sum small, and so its digits
        self.above = np.cumsum(restarted)
        self.above -= np.repeat(self.above[starts] - self.shares[starts], sizes)

    @cached_property
    def _by_share(self) -> Array:
        keys = _keys(self.bins.cells, self.above)
        return np.maximum.accumulate(keys) if self.shares.min() < 0 else keys

    @cached_property
    def _by_value(self) -> Array:
        return _keys(self.bins.cells, self.bins.low)

    def reaching(self, p: Array) -> Array:
        """The first bin of each cell whose cumulative share reaches `p`, which has a column for each cell."""
        found = np.searchsorted(self._by_share, _keys(np.arange(p.shape[-1]), np.nan_to_num(p) - EXACT))
        return np.clip(found, self.edges[:-1], self.edges[1:] - 1)

    def holding(self, cells: Array, values: Array) -> Array:
        """The last bin that starts at or below each value."""
        return np.searchsorted(self._by_value, _keys(cells, values), side="right") - 1


class Distribution:
    """The distribution of the first column of values. Rows in memory are sorted once.

    Those in partitions are never gathered: each pass splits the bins that hold what is asked for.
    """

    def __init__(self, parts: Parts[Values], n_cells: int, complete: bool = False) -> None:
        self.parts, self.n_cells, is_coarse = parts, n_cells, parts.is_lazy and not complete

        def bins(part: Values) -> Bins:
            keys = np.zeros(len(part)) if is_coarse else None
            return Bins.of(part.cells, part.values[:, 0], part.domain.weights, keys)

        self.steps = Steps(parts.reduce(bins), n_cells)

    def quantiles(self, p: Array, rule: str) -> Array:
        """The quantiles at `p`, which has a column for each cell. NaN outside 0 to 1."""
        while True:
            steps, bins, at = self.steps, self.steps.bins, self.steps.reaching(p)
            if not (coarse := np.unique(at[bins.low[at] < bins.high[at]])).size:
                break
            self._split(coarse)
        found = bins.low[at]
        if rule == "average":
            following = bins.low[np.minimum(at + 1, steps.edges[1:] - 1)]
            found = np.where(np.abs(steps.above[at] - p) <= EXACT, (found + following) / 2, found)
        elif rule == "interpolate":
            short = np.where(steps.above[at] - p > EXACT, divide(steps.above[at] - p, steps.shares[at]), 0)
            found = found - np.minimum(short, 1) * (found - bins.high[np.maximum(at - 1, steps.edges[:-1])])
        return np.where((p >= -EXACT) & (p <= 1 + EXACT), found, np.nan)

    def _split(self, chosen: Array) -> None:
        old, pieces = self.steps.bins[chosen], int(np.clip(_BINS // len(chosen), 8, _PIECES))
        starts = _keys(old.cells, old.low)

        def bins(part: Values) -> Bins:
            at = np.searchsorted(starts, _keys(part.cells, part.values[:, 0]), side="right") - 1
            inside = (at >= 0) & (old.cells[at] == part.cells) & (part.values[:, 0] <= old.high[at])
            at, values = at[inside], part.values[inside, 0]
            piece = np.floor((values - old.low[at]) / (old.high - old.low)[at] * pieces)
            keys = np.where(old.counts[at] <= pieces, values, piece)
            return Bins.of(at, values, part.domain.weights[inside], keys) if len(at) else old[:0]

        new = self.parts.reduce(bins)
        kept = self.steps.bins[np.setdiff1d(np.arange(len(self.steps.bins)), chosen)]
        both = [
            Bins(cells, b.low, b.low, b.high, b.weights, b.counts)
            for cells, b in ((kept.cells, kept), (old.cells[new.cells], new))
        ]
        self.steps = Steps(both[0] + both[1], self.n_cells)
