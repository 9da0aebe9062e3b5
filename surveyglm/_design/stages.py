"""Strata, sampling units and sampling fractions, as integer codes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base import columns, grouping
from .._base.arrays import Array, divide
from .._base.errors import SurveyError, counted, listing, warn
from .._base.records import record
from .estimator import Rows, positions, touching

SINGLE_PSU_RULES = ("error", "certainty", "center", "average")
# Up to this, the variance of non-response that an fpc takes away is left out, as is usual.
_SMALL_FRACTION = 0.05
NOTHING_TO_AVERAGE = (
    "single_psu='average' has nothing to average: at some stage, every stratum of a domain has one sampled "
    "unit. Its errors are NaN. Use 'certainty' or 'center', or merge strata."
)


@record("stage")
@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of sampling: units drawn from pools. A pool is a stratum, or a unit above or a stratum of it.

    Attributes
    ----------
    unit : ndarray or None
        Each row's unit. None if the rows are the units.
    pool : ndarray
        Each unit's pool.
    size, fraction : ndarray
        Each pool's number of sampled units, and sampling fraction (0 with replacement).
    reach : ndarray
        For each pool, the product of the sampling fractions above it.
    """

    unit: Array | None
    pool: Array
    size: Array
    fraction: Array
    reach: Array

    def units(self, rows: Rows) -> Array:
        return positions(rows) if self.unit is None else self.unit[rows]

    @property
    def lonely(self) -> Array:
        """Pools that add to the variance, but have one unit to estimate it from."""
        return (self.size == 1) & (self.fraction < 1) & (self.reach > 0)

    def on_rows(self, rows: Array) -> Stage:
        """The stage for other rows, each of which is in the unit or pool of one of these."""
        return (
            replace(self, pool=self.pool[rows]) if self.unit is None else replace(self, unit=self.unit[rows])
        )

    def is_averaged(self, rule: str) -> bool:
        """Whether `rule` fills in for lonely pools."""
        return rule == "average" and bool(self.lonely.any())

    def pools_touched(self, rows: Rows, cells: Array | None = None, n_cells: int = 1) -> Any:
        return touching(cells, n_cells, self.pool[self.units(rows)], len(self.size))

    def multipliers(self, rule: str) -> Array:
        """Each pool's multiplier for the sum of squares of its units' totals."""
        return (
            self.reach * (1 - self.fraction) * divide(self.size, self.size - 1, fill=float(rule == "center"))
        )

    @property
    def taken(self) -> Array:
        """Each pool's sampling fraction over all stages so far; but 0 if that is too small to matter."""
        fraction = self.reach * self.fraction
        return fraction * (fraction > _SMALL_FRACTION)

    def effective_df(self, weights: Array) -> float:
        """Satterthwaite's df, if each pool's variance follows its squared weight."""
        totals = np.bincount(self.pool[self.units(slice(0, len(weights)))], weights / weights.max())
        variances = totals**2 * (1 - self.fraction) / self.size * (self.size > 1)
        if not variances.any():
            return np.inf
        return float(variances.sum() ** 2 / divide(variances**2, self.size - 1).sum())

    def with_replacement(self) -> Stage:
        return replace(self, fraction=np.zeros(len(self.size)))


@record("averaging")
@dataclass(frozen=True, eq=False)
class Averaging:
    """The pools that each cell touches, and which pools are lonely."""

    touched: Any
    lonely: Array

    @property
    def inflation(self) -> Array:
        """For each cell, what gives its lonely pools the average variance of its others, or NaN."""
        every, others = self.touched @ np.ones(len(self.lonely)), self.touched @ ~self.lonely
        return np.where(every > 0, divide(every, others, fill=np.nan), 1.0)

    def merged(self, members: Any) -> Averaging:
        """The same for the groups of cells that the rows of `members` mark."""
        return Averaging(sparse.csr_array(sparse.csr_array(members) @ self.touched).sign(), self.lonely)


def first_stage(unit: Array | None, pool: Array, counts: Array | None = None) -> Stage:
    """A first stage that is sampled with replacement. Each entry of `pool` may stand for `counts` units."""
    size = np.bincount(pool, counts).astype(np.intp)
    return Stage(unit, pool, size, np.zeros(len(size)), np.ones(len(size)))


def read_stages(
    frame: pd.DataFrame,
    strata: list[Hashable],
    clusters: list[Hashable],
    fpc: list[Hashable],
    rule: str,
    later_strata: Sequence[list[Hashable]] = (),
    counts: Array | None = None,
) -> tuple[Stage, ...]:
    """The stages that these columns describe, checked. Each row of `frame` may stand for `counts` rows."""
    if len(fpc) > max(len(clusters), 1):
        raise SurveyError(
            f"fpc names {len(fpc)} columns, but the design has {counted(max(len(clusters), 1), 'stage')}. "
            "Name a cluster column for each stage; a row identifier will do for the last."
        )
    sizes = [_read_fpc(frame, name) for name in fpc]
    are_fractions = all(values.max() <= 1 for values in sizes)
    above, reach, stages = np.zeros(len(frame), dtype=np.intp), np.ones(1), []
    names: list[Hashable] = []
    for depth, own in enumerate([strata, *(later_strata or [[] for _ in clusters[1:]])]):
        if own:
            role = "stage_strata" if depth else "strata"
            codes = [_labels(frame, name, role) for name in own]
            outer, (above, count) = above, grouping.cross([above, *codes] if depth else codes)
            reach = reach[outer[grouping.one_row_each(above, count)]] if depth else np.ones(count)
        if clusters:
            stage = first_stage(*_nest(_labels(frame, clusters[depth], "clusters"), above))
        else:
            stage = first_stage(None, above, counts)
        if depth == 0 and len(strata) > 1 and len(clusters) > 1:
            _check_crossing(frame, strata, clusters[0], len(stage.pool))
        pools = _Pools(frame, [*names, *own], above)
        names = [*pools.names, *clusters[depth : depth + 1]]
        if depth < len(fpc):
            fraction = _fractions(sizes[depth], are_fractions, stage.size, pools, fpc[depth])
            stage = replace(stage, fraction=fraction)
        stage = replace(stage, reach=reach)
        if rule == "error" and stage.lonely.any():
            raise _lonely_error(stage, depth, pools)
        stages.append(stage)
        if stage.unit is not None:
            above, reach = stage.unit, (reach * stage.fraction)[stage.pool]
    return tuple(stages)


def read_stage_strata(given: Any, n_stages: int) -> list[list[Hashable]]:
    """The columns that stratify each stage after the first."""
    if given is None:
        return []
    each = list(given) if isinstance(given, list | tuple) else [given]
    if len(each) != n_stages - 1:
        raise SurveyError(
            f"stage_strata has {len(each)} entries, and clusters names "
            f"{counted(max(n_stages - 1, 0), 'stage')} after the first. Give one for each: a column, a list "
            "of columns to cross, or None. A row identifier will do for the last stage's clusters."
        )
    return [columns.names_of(entry, "stage_strata") for entry in each]


def _check_crossing(frame: pd.DataFrame, strata: list[Hashable], psu: Hashable, n_psus: int) -> None:
    """R takes one column of strata for each stage. Crossed instead, the later ones cut PSUs into pieces."""
    _, whole = grouping.cross([_labels(frame, strata[0], "strata"), _labels(frame, psu, "clusters")])
    if whole < n_psus:
        warn(
            f"The columns of strata are crossed, and {listing(strata[1:])} splits the {whole:,} PSUs of "
            f"{psu!r} into {n_psus:,}. Pass strata of later stages as stage_strata=. If the crossing is "
            "meant, and labels of PSUs only repeat, combine the columns into one."
        )


def weights_from_fractions(stages: tuple[Stage, ...], n_rows: int) -> Array:
    """The inverse of each row's probability of selection."""
    rows = slice(0, n_rows)
    return 1 / np.prod([stage.fraction[stage.pool[stage.units(rows)]] for stage in stages], axis=0)


@dataclass(frozen=True)
class _Pools:
    """Names pools by the user's labels, for messages."""

    frame: pd.DataFrame
    names: list[Hashable]
    codes: Array

    def describe(self, which: Array) -> str:
        if not self.names:
            return "the sample"
        rows = grouping.one_row_each(self.codes, len(which))[which]
        return grouping.describe_rows(self.frame[self.names].iloc[rows])


def _labels(frame: pd.DataFrame, name: Hashable, role: str) -> Array:
    series = columns.column(frame, name, role)
    absent = int(columns.missing(series).sum())
    if absent:
        raise SurveyError(
            f"{role}: column {name!r} has {counted(absent, 'missing value')}. Every row needs its place in "
            "the design: fill them in, or drop rows that were not part of the sample."
        )
    return grouping.read_levels(series)[0]


def _nest(labels: Array, above: Array) -> tuple[Array, Array]:
    """Each row's unit and each unit's pool, where equal labels in two pools are two units."""
    pool = np.zeros(int(labels.max()) + 1, dtype=np.intp)
    pool[labels] = above
    if (np.diff(pool) >= 0).all() and np.array_equal(pool.take(labels), above):
        return labels, pool
    unit, n_units = grouping.cross([above, labels])
    return unit, above[grouping.one_row_each(unit, n_units)]


def _read_fpc(frame: pd.DataFrame, name: Hashable) -> Array:
    values = columns.numbers(columns.column(frame, name, "fpc"), "fpc")
    columns.check_finite(np.where(values == np.inf, 1, values), name, "fpc")
    if (values < 0).any():
        raise SurveyError(f"fpc: column {name!r} has {counted(int((values < 0).sum()), 'negative value')}.")
    return values


def _fractions(values: Array, are_fractions: bool, size: Array, pools: _Pools, name: Hashable) -> Array:
    by_pool = values[grouping.one_row_each(pools.codes, len(size))]
    differs = ~np.isclose(values, by_pool[pools.codes], rtol=1e-9, atol=0)
    if differs.any():
        where = pools.describe(np.bincount(pools.codes[differs], minlength=len(size)) > 0)
        raise SurveyError(f"fpc: column {name!r} varies within {where}. It must be one number for each.")
    if are_fractions:
        return by_pool
    short = by_pool < size * (1 - 1e-9)
    if short.any():
        raise SurveyError(
            f"fpc: column {name!r} gives a population of {by_pool[short][0]:g} where {size[short][0]} units "
            f"were sampled, in {pools.describe(short)}. Give counts of sampling units at every stage, or "
            "sampling fractions at every stage."
        )
    return np.minimum(size / by_pool, 1.0)


def _lonely_error(stage: Stage, depth: int, pools: _Pools) -> SurveyError:
    what = "one PSU" if depth == 0 else f"one unit of stage {depth + 1}"
    return SurveyError(
        f"A variance cannot be estimated from {what}, as in {pools.describe(stage.lonely)}. Pass "
        "single_psu='certainty', 'center' or 'average'; collapse_strata() can then merge such strata with "
        "their neighbours. If you filtered the data, build the design on all rows and filter afterwards."
    )
