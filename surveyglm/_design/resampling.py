"""Generating replicates from strata and PSUs. They are kept as factors for each PSU."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from .._base.arrays import Array, divide, generator, group_sums
from .._base.errors import SurveyError, check_choice, counted
from .._base.records import record
from .estimator import Rows
from .linearization import Linearization
from .replicate_columns import check_fay
from .replication import Recipe, Replication, Source
from .stages import NOTHING_TO_AVERAGE, Averaging, Stage

MAX_REPLICATES = 20_000
MAX_FACTORS = 500_000_000
DEFAULT_BOOTSTRAP = 500


@dataclass(frozen=True, eq=False)
class _Generated:
    weights: Array
    stage: Stage

    def on_rows(self, rows: Array, weights: Array) -> Any:
        return replace(self, weights=weights, stage=self.stage.on_rows(rows))


@record("psu-factors")
@dataclass(frozen=True, eq=False)
class PSUFactors(_Generated):
    """Replicate weights as a factor for each replicate and PSU."""

    factors: Array

    def read(self, replicates: slice, rows: Rows) -> Array:
        return self.factors[replicates].take(self.stage.units(rows), axis=1) * self.weights[rows]

    def from_totals(self, totals: Array) -> Array:
        return self.factors @ totals


@record("jackknife")
@dataclass(frozen=True, eq=False)
class Jackknife(_Generated):
    """Replicate r drops PSU ``dropped[r]`` and scales up the rest of its stratum, or else of the sample."""

    dropped: Array

    def read(self, replicates: slice, rows: Rows) -> Array:
        units, dropped = self.stage.units(rows), self.dropped[replicates, None]
        strata = self.stage.pool[dropped]
        size = self.stage.size[strata]
        factors = np.where(self.stage.pool[units] == strata, divide(size, size - 1), 1.0)
        factors[units == dropped] = 0
        return factors * self._whole_sample(size) * self.weights[rows]

    def _whole_sample(self, size: Array) -> Array:
        return np.where(size == 1, 1 + 1 / max(len(self.stage.pool) - 1, 1), 1.0)

    def from_totals(self, totals: Array) -> Array:
        strata = self.stage.pool[self.dropped]
        by_stratum = group_sums(totals, self.stage.pool, len(self.stage.size))
        size = self.stage.size[strata, None]
        out = (by_stratum[strata] - totals[self.dropped]) * divide(size, size - 1)
        out += (by_stratum.sum(axis=0) - by_stratum)[strata]
        return out * self._whole_sample(size)


def make_recipe(method: str, n_replicates: Any, fay: Any, seed: Any) -> Recipe:
    check_choice("method", method, ("jackknife", "brr", "bootstrap"))
    if fay is not None and method != "brr":
        raise SurveyError(f"fay= belongs to method='brr', not to method={method!r}.")
    if n_replicates is not None:
        if method == "jackknife":
            raise SurveyError("The jackknife has one replicate for each PSU, so it takes no n_replicates.")
        if not isinstance(n_replicates, int | np.integer) or not 2 <= n_replicates <= MAX_REPLICATES:
            raise SurveyError(
                f"n_replicates must be a whole number from 2 to {MAX_REPLICATES:,}, not {n_replicates!r}."
            )
    drawn = int(generator(seed).integers(2**63))
    return Recipe(method, n_replicates, None if fay is None else check_fay(fay), drawn)


def generate(plan: Linearization, recipe: Recipe) -> Replication:
    """Replicates of the first stage of `plan`, each calibrated as the full sample was."""
    stage, weights = plan.stages[0], plan.base_weights
    varies = (stage.fraction < 1) & ((stage.size > 1) | (plan.single_psu == "center"))
    if not varies.any():
        raise SurveyError("No stratum has two sampled PSUs, so there is nothing to replicate.")
    # How far each stratum's factors move from 1, relative to sampling with replacement.
    spread = np.sqrt(1 - stage.fraction) * varies
    make = {"jackknife": _jackknife, "brr": _brr, "bootstrap": _bootstrap}[recipe.method]
    source, scales = make(weights, stage, spread, recipe)
    if isinstance(source, PSUFactors) and (varies & (stage.size == 1)).any():
        # Keeping the number of PSUs measures a lonely one from the grand mean, and not from zero.
        source.factors[:] = divide(source.factors, source.factors.mean(axis=1, keepdims=True))
    if stage.is_averaged(plan.single_psu):
        averaging = Averaging(stage.pools_touched(np.flatnonzero(weights)), stage.lonely)
        if np.isnan(averaging.inflation[0]):
            raise SurveyError(NOTHING_TO_AVERAGE)
        scales = scales * averaging.inflation
    label = f"brr, Fay {recipe.fay:g}" if recipe.fay else recipe.method
    made = Replication(weights, source, scales, label, structure=plan.uncalibrated(), recipe=recipe)
    for step in plan.calibrations:
        made = made.calibrated(step.controls)
    return made


def by_zones(plan: Linearization, halves: Array, both: bool) -> Replication:
    """A replicate for each stratum, which doubles its half 1; if `both`, then the same for half 0."""
    stage = plan.stages[0]
    side = np.zeros(len(stage.pool))
    side[stage.unit] = 2 * halves - 1
    _check_size((1 + both) * len(stage.size), stage)
    moves = (stage.pool == np.arange(len(stage.size))[:, None]) * side
    factors = 1 + (np.vstack([moves, -moves]) if both else moves)
    source = PSUFactors(plan.base_weights, stage, factors)
    return Replication(
        plan.base_weights, source, np.full(len(factors), 1 / (1 + both)), "jk2", structure=plan
    )


def _jackknife(weights: Array, stage: Stage, spread: Array, recipe: Recipe) -> tuple[Source, Array]:
    dropped = np.flatnonzero(spread[stage.pool])
    if len(dropped) > MAX_REPLICATES:
        raise SurveyError(
            f"The jackknife would have {len(dropped):,} replicates, and the limit is {MAX_REPLICATES:,}. "
            "Use 'bootstrap'."
        )
    scales = spread**2 * np.maximum(stage.size - 1, 1) / stage.size
    return Jackknife(weights, stage, dropped), scales[stage.pool[dropped]]


def _rank_in_stratum(stage: Stage) -> Array:
    order = np.argsort(stage.pool, kind="stable")
    rank = np.empty(len(order), dtype=np.intp)
    rank[order] = np.arange(len(order)) - (np.cumsum(stage.size) - stage.size)[stage.pool[order]]
    return rank


def _check_size(count: int, stage: Stage) -> None:
    if count * len(stage.pool) > MAX_FACTORS:
        raise SurveyError(
            f"{count:,} replicates of {len(stage.pool):,} PSUs pass the limit of {MAX_FACTORS:,} factors. "
            "Ask for fewer bootstrap replicates."
        )


def _brr(weights: Array, stage: Stage, spread: Array, recipe: Recipe) -> tuple[Source, Array]:
    large = (stage.size > 2) & (spread > 0)
    if large.any():
        raise SurveyError(
            f"BRR needs two PSUs in each stratum, but there are up to {stage.size[large].max()} in "
            f"{large.sum()} of the strata. Merge PSUs into two halves there, or use 'jackknife'."
        )
    n_strata = int(np.count_nonzero(spread))
    count = max(recipe.n_replicates or 0, n_strata + 1)
    _check_size(count, stage)
    while (signs := _hadamard(count)) is None:
        count += 1
    if recipe.n_replicates not in (None, count):
        raise SurveyError(
            f"{counted(recipe.n_replicates or 0, 'replicate')} cannot balance {n_strata} strata. "
            f"The next number that can is {count}."
        )
    # The first column is all ones; the others are balanced as well as orthogonal.
    side = signs[:, np.cumsum(spread > 0)[stage.pool]] * (1 - 2 * _rank_in_stratum(stage))
    shrink = 1 - (recipe.fay or 0.0)
    factors = 1 + side * shrink * spread[stage.pool]
    return PSUFactors(weights, stage, factors), np.full(count, 1 / (count * shrink**2))


def _hadamard(order: int) -> Array | None:
    """A Hadamard matrix with a first column of ones, by Paley's construction and doubling, if they apply."""
    if order == 1:
        return np.ones((1, 1))
    prime = order - 1
    if order % 4 == 0 and all(prime % k for k in range(2, math.isqrt(prime) + 1)):
        character = -np.ones(prime)
        character[np.arange(1, prime) ** 2 % prime] = 1
        matrix = np.ones((order, order))
        matrix[1:, 1:] = linalg.circulant(character)
        return matrix
    half = _hadamard(order // 2) if order % 2 == 0 else None
    return None if half is None else np.block([[half, half], [half, -half]])


def _bootstrap(weights: Array, stage: Stage, spread: Array, recipe: Recipe) -> tuple[Source, Array]:
    """Rao and Wu's rescaled bootstrap: n - 1 draws from a stratum's n PSUs."""
    count = recipe.n_replicates or DEFAULT_BOOTSTRAP
    _check_size(count, stage)
    rng = np.random.default_rng(recipe.seed)
    order = np.argsort(stage.pool, kind="stable")
    draws = np.repeat(np.arange(len(stage.size)), stage.size - 1)
    starts = (np.cumsum(stage.size) - stage.size)[draws]
    size = stage.size[stage.pool]
    boost, alone = divide(size, size - 1), size == 1
    factors = np.empty((count, len(order)))
    for row in factors:
        row[:] = boost * np.bincount(order[starts + rng.integers(stage.size[draws])], minlength=len(order))
        row[alone] = 2 * rng.integers(2, size=alone.sum())
        row[:] = 1 + spread[stage.pool] * (row - 1)
    return PSUFactors(weights, stage, factors), np.full(count, 1 / (count - 1))
