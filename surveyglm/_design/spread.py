"""A design whose rows are spread over the partitions of a Dask DataFrame.

Its plan is that of a small *table*, with one row for each combination of the labels that the design reads,
and the summed weights of the rows that have them. Stages and calibrations of that table are those of the
rows. Each partition finds its rows in the table, and so gets a plan of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from .._base import columns, grouping
from .._base.arrays import Array, group_sums
from .._base.errors import NO_ROWS, NoRowsError, SurveyError, listing
from .._base.partitions import Partitions, check_distinct, stack
from .._base.parts import Parts
from .domain import AnyDomain, Domain, Plan
from .estimator import P, Support
from .replicate_columns import read_main_weights, read_weights
from .replication import FileWeights

_FEW_ROWS = 5000


@dataclass(frozen=True, eq=False)
class Table:
    """Distinct `labels`, and for each the `sums` of 1, of the main weight, and of any replicate weights."""

    labels: pd.DataFrame
    sums: Array

    def merged(self) -> Table:
        codes, count = grouping.number_rows(self.labels)
        labels = self.labels.iloc[grouping.one_row_each(codes, count)].reset_index(drop=True)
        return Table(check_distinct(labels), group_sums(self.sums, codes, count))

    def __add__(self, other: Table) -> Table:
        return Table(stack([self.labels, other.labels]), np.vstack([self.sums, other.sums])).merged()


class _Deferred:
    """A partition's plan, which is made only if a pass needs more of it than the `weights`."""

    def __init__(self, weights: Array, make: Callable[[], Plan]) -> None:
        self.weights, self._make = weights, cache(make)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._make(), name)


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of a design, and how a partition gets its plan.

    Without `weights`, a table row's are equal.
    """

    keys: list[Hashable]
    weights: Hashable
    replicates: Sequence[Hashable] = ()
    lookup: grouping.Lookup | None = None
    counts: Array | None = None
    totals: Array | None = None

    @property
    def names(self) -> list[Hashable]:
        return [*self.keys, *([] if self.weights is None else [self.weights])]

    def scan(self, data: Any, with_replicates: bool = False) -> tuple[Layout, Table]:
        def table(frame: pd.DataFrame) -> Table:
            ones = np.ones(len(frame))
            main = ones if self.weights is None else read_main_weights(frame, self.weights)
            more = read_weights(frame, list(self.replicates), main).columns if with_replicates else ()
            return Table(
                frame[self.keys], np.array([ones, main, *(each * (main != 0) for each in more)]).T
            ).merged()

        found = Partitions.of(data, [*self.names, *(self.replicates if with_replicates else ())]).reduce(
            table
        )
        if found is None:
            raise SurveyError("The data have no rows.")
        return replace(
            self, lookup=grouping.Lookup(found.labels), counts=found.sums[:, 0], totals=found.sums[:, 1]
        ), found

    def check_among_own(self, data: Any) -> None:
        """Raise if `data` cannot be some of the design's rows, as far as counts and weights can tell."""
        assert self.lookup is not None and self.counts is not None and self.totals is not None
        table = self.scan(data)[1]
        rows, (counts, totals) = self.lookup.find(table.labels), table.sums.T
        excess, slack = totals - self.totals[rows], 1e-9 * self.totals[rows]
        if (counts > self.counts[rows]).any():
            cause = "they have rows that it lacks"
        elif ((excess > slack) | ((counts == self.counts[rows]) & (excess < -slack))).any():
            cause = "their weights differ from its own"
        else:
            return
        raise SurveyError(
            f"The rows cannot be matched to the design: {cause}, or one of {listing(self.names)} was "
            "changed. Filter the frame that it was built from, or build the design again."
        )

    def some_rows(self, data: Any) -> pd.DataFrame:
        """The design's columns on a few rows that have a weight."""
        for j in range(data.npartitions):
            frame = data[[*self.names, *self.replicates]].partitions[j].map_partitions(self._few).compute()
            if len(frame):
                break
        return frame

    def _few(self, frame: pd.DataFrame) -> pd.DataFrame:
        rows = np.flatnonzero(columns.numbers(frame[self.weights], "weights"))
        return frame.iloc[rows[:: max(len(rows) // _FEW_ROWS, 1)]]

    def domain(self, plan: Plan, frame: pd.DataFrame) -> Domain:
        """All rows of a partition."""
        main = None if self.weights is None else read_main_weights(frame, self.weights)
        if main is None or plan.calibrations:
            return Domain(self._plan(plan, frame, main))
        return Domain(cast(Plan, _Deferred(main, partial(self._plan, plan, frame, main))))

    def _plan(self, plan: Plan, frame: pd.DataFrame, main: Array | None) -> Plan:
        assert self.lookup is not None and self.counts is not None
        rows, replicates = self.lookup.find(frame[self.keys]), None
        main = (plan.base_weights / self.counts)[rows] if main is None else main
        if self.replicates and all(name in frame.columns for name in self.replicates):
            replicates = read_weights(frame, list(self.replicates), main)
        return plan.on_rows(rows, main, replicates)

    def refined(self, data: Any, plan: Plan, names: list[Hashable]) -> tuple[Layout, Table, Plan]:
        """The same design, with a table that also tells the columns `names` apart."""
        assert self.lookup is not None and self.counts is not None
        layout, table = replace(self, keys=list(dict.fromkeys([*self.keys, *names]))).scan(
            data, bool(self.replicates)
        )
        rows, (counts, main, *more) = self.lookup.find(table.labels[self.keys]), table.sums.T
        main = counts * (plan.base_weights / self.counts)[rows] if self.weights is None else main
        return layout, table, plan.on_rows(rows, main, FileWeights(tuple(more)))


def tally(domain: Domain) -> tuple[Any, ...]:
    """What a `SpreadDomain` needs to know of each of its parts, to be added up."""
    return domain.n, domain.total_weight, domain.reach()


@dataclass(frozen=True, eq=False)
class SpreadDomain(AnyDomain):
    """The rows of `parts`, among `everyone` in the design.

    `known` is their `tally`, if a pass has found it.
    """

    plan: Plan
    everyone: Parts[Domain]
    parts: Parts[Any]
    known: tuple[Any, ...] | None = None

    @cached_property
    def _tally(self) -> tuple[Any, ...]:
        found = self.known or self.parts.with_replicates().reduce(lambda part: tally(part.domain))
        if found is None:
            raise NoRowsError(NO_ROWS)
        return found

    @property
    def n(self) -> int:
        return self._tally[0]

    @property
    def total_weight(self) -> float:
        return self._tally[1]

    @cached_property
    def _support(self) -> Support:
        return self.plan.support(self._tally[2])

    def of(self, parts: Parts[P], known: tuple[Any, ...] | None = None) -> SpreadDomain:
        return SpreadDomain(self.plan, self.everyone, parts, known)

    def _outside(self, parts: Parts[P]) -> list[tuple[int, Parts[Any]]]:
        return [(1, self.everyone), (-1, parts)]
