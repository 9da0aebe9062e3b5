"""Variances from replicate weights."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
from scipy import sparse

from .._base.arrays import Array, blocks, divide, group_sums, without_rounding
from .._base.errors import SurveyError, counted, warn
from .._base.grouping import ranges
from .._base.parts import Largest, Parts
from .._base.progress import progress_bar
from .._base.records import record
from .._base.replicates import Replicates
from .calibration import Adjustment, Calibration
from .estimator import SAME_HOME, ByTotals, Covariance, Estimator, Outside, Rows, Support
from .linearization import Linearization
from .nonresponse import ResponseStep
from .variance import squares_of

# Replicates that an estimator gets at once: enough for matrix products to pay, few enough to show progress.
_BATCH = 80
# The most estimates of all replicates together, and of a batch.
_MAX_ESTIMATES, _BATCH_ESTIMATES = 200_000_000, 5_000_000


class Source(Protocol):
    """Where uncalibrated replicate weights come from."""

    def read(self, replicates: slice, rows: Rows) -> Array:
        """A new array of weights: replicates by rows."""


class ByPSU(Source, Protocol):
    """A source that treats all rows of a PSU alike."""

    def from_totals(self, totals: Array) -> Array:
        """Each replicate's totals, from those of each PSU."""

    def on_rows(self, rows: Array, weights: Array) -> ByPSU: ...


@record("replicate-columns")
@dataclass(frozen=True, eq=False)
class FileWeights:
    """Replicate weights that came with the data, one array each."""

    columns: tuple[Array, ...]

    def read(self, replicates: slice, rows: Rows) -> Array:
        return np.array([column[rows] for column in self.columns[replicates]], dtype=float)


@record("recipe")
@dataclass(frozen=True)
class Recipe:
    """The arguments from which replicates were generated."""

    method: str
    n_replicates: int | None
    fay: float | None
    seed: int


@record("replication")
@dataclass(frozen=True, eq=False)
class Replication:
    """A design whose variances come from replicates.

    Attributes
    ----------
    scales : ndarray
        The multiplier of each replicate's squared deviation.
    structure, recipe
        For generated replicates, the design and the arguments that they came from.
    coefficients : tuple of ndarray
        For each calibration, every replicate's own coefficients.
    signature_unit : float or None
        The typical size of a row's `_signature`, if these rows are only a part of the design's.
    """

    base_weights: Array
    source: Source
    scales: Array
    label: str
    center: str = "estimate"
    df: float = np.nan
    structure: Linearization | None = None
    recipe: Recipe | None = None
    calibrations: tuple[Calibration, ...] = ()
    coefficients: tuple[Array, ...] = ()
    signature_unit: float | None = None

    @property
    def weights(self) -> Array:
        return self.calibrations[-1].after if self.calibrations else self.base_weights

    def read(self, replicates: slice, rows: Rows) -> Array:
        weights = self.source.read(replicates, rows)
        copies = self._copies(weights, rows, [step.controls for step in self.calibrations])
        for step, coefficients in zip(self.calibrations, self.coefficients, strict=True):
            weights = step.controls.adjusted(weights, coefficients[replicates], rows, copies)
        return weights

    def _copies(self, weights: Array, rows: Rows, rules: list[Adjustment]) -> Array | None:
        return divide(weights, self.base_weights[rows]) if any(rule.counts_copies for rule in rules) else None

    def calibrated(self, controls: Adjustment) -> Replication:
        step, everyone, fitted = controls.apply(self.weights), slice(0, len(self.weights)), []
        if isinstance(step, ResponseStep) and self.structure and self.structure.stages[0].taken.any():
            warn(
                "Replicates shrink the variance of non-response by the fpc, so their errors are too small. "
                "Use the design without replicates, or build it without fpc."
            )
        with progress_bar(len(self.scales), "Calibrating replicates") as bar:
            for r in range(len(self.scales)):
                # A row without a main weight is outside the sample, whatever its replicate weights.
                weights = self.read(slice(r, r + 1), everyone)[0] * (self.weights != 0)
                copies = self._copies(self.source.read(slice(r, r + 1), everyone)[0], everyone, [controls])
                fitted.append(controls.fit(weights, f" in replicate {r + 1}", copies))
                bar.update()
        return replace(
            self, calibrations=(*self.calibrations, step), coefficients=(*self.coefficients, np.array(fitted))
        )

    def uncalibrated(self) -> Replication:
        return replace(self, calibrations=(), coefficients=())

    def describe(self) -> str:
        parts = [f"{len(self.scales):,} replicates ({self.label})"]
        if self.structure is not None:
            parts[0] += f" from {self.structure.describe()}"
        if self.center == "mean":
            parts.append("centred on their mean")
        return ", ".join(parts + [step.controls.label for step in self.calibrations])

    def on_rows(self, rows: Array, weights: Array, replicates: Any = None) -> Replication:
        """As for `Linearization`. `replicates` are the rows' own weights, if those come from a file."""
        shares = divide(weights, self.base_weights[rows]) if self.calibrations else weights
        steps = tuple(step.on_rows(rows, shares) for step in self.calibrations)
        if self.structure is None:
            return replace(self, base_weights=weights, source=replicates, calibrations=steps)
        source = cast(ByPSU, self.source).on_rows(rows, weights)
        structure = self.structure.on_rows(rows, weights)
        return replace(self, base_weights=weights, source=source, structure=structure, calibrations=steps)

    def reach(self, rows: Rows, cells: Array | None, n_cells: int) -> tuple[Any, ...]:
        if self.structure is not None:
            return self.structure.reach(rows, cells, n_cells)
        key = self._signature[rows] / self.typical_signature
        cells = np.zeros(len(key), dtype=np.intp) if cells is None else cells
        return (Largest(np.array([ranges(each, cells, n_cells) for each in (key.real, key.imag)])),)

    def support(self, reach: tuple[Any, ...]) -> Support:
        if self.structure is not None:
            return self.structure.support(reach)
        has_rows = np.isfinite(reach[0].value[0, 0])
        high, low = np.where(has_rows, reach[0].value, 0).transpose(1, 0, 2) * [[[1]], [[-1]]]
        home = np.array([0.5, 0.5j]) @ (high + low)
        alike = has_rows & (high - low <= SAME_HOME).all(axis=0)
        certain = alike & (np.abs(home) <= SAME_HOME)  # no replicate changes their weights
        touched = sparse.csr_array(has_rows[:, None].astype(float))
        return Support(
            touched, np.array([self.df]), alike & ~certain, home, certain & (not self.calibrations)
        )

    @cached_property
    def _signature(self) -> Array:
        """A number that is equal for rows that every replicate treats alike, as it does those of one PSU.

        It is 0 if none changes them. Being complex, it is seldom near another by chance.
        """
        count = len(self.scales)
        mix = np.random.default_rng(0).normal(size=(2, count)) * (self.scales > 0)
        parts = blocks(len(self.base_weights), count, 8192)
        mixed = np.hstack([mix @ self.source.read(slice(0, count), rows) for rows in parts])
        real, imaginary = (divide(mixed, self.base_weights) - mix.sum(axis=1)[:, None]) * (
            self.base_weights != 0
        )
        return real + 1j * imaginary

    @cached_property
    def typical_signature(self) -> float:
        if self.signature_unit is not None:
            return self.signature_unit
        moved = np.abs(self._signature)[np.abs(self._signature) > 1e-4]
        return float(np.median(moved)) if moved.size else 1.0

    def covariance(self, estimator: Estimator[Any], outside: Outside) -> Covariance:
        return combine(
            self._estimates(estimator), estimator.estimate, self.scales, self.center, estimator.factored
        )

    def cell_totals(self, estimator: Estimator[Any], outside: Outside) -> ReplicatedTotals:
        return ReplicatedTotals(estimator.estimate, self._estimates(estimator), self.scales, self.center)

    def _estimates(self, estimator: Estimator[Any]) -> Array:
        count = len(self.scales)
        k = len(estimator.estimate)
        parts = estimator.parts
        replicate = estimator.replicate
        if count * k > _MAX_ESTIMATES:
            raise SurveyError(
                f"{k:,} estimates in each of {count:,} replicates pass the limit of {_MAX_ESTIMATES:,}. "
                "Estimate a part of the domains at a time, with subset=."
            )
        if isinstance(replicate, ByTotals) and (totals := self._psu_totals(parts, replicate)) is not None:
            return replicate.finish(cast(ByPSU, self.source).from_totals(totals))
        # A pass over partitions reads every replicate's column, so it had better use them all.
        estimates, step = [], 4 * _BATCH if parts.is_lazy else int(np.clip(_BATCH_ESTIMATES // k, 8, _BATCH))
        with progress_bar(count, "Replicates") as bar:
            for start in range(0, count, step):
                read = functools.partial(_read, start, None if parts.is_lazy else bar)
                estimates.append(
                    replicate(Replicates(min(step, count - start), parts.with_replicates(), read))
                )
                bar.update(len(estimates[-1]))
        return np.vstack(estimates)

    def _psu_totals(self, parts: Parts[Any], estimator: ByTotals[Any]) -> Array | None:
        """The totals of each PSU, if every replicate's follow from them."""
        if self.structure is None or self.calibrations or self.structure.stages[0].unit is None:
            return None
        n_units = len(self.structure.stages[0].pool)
        if n_units * estimator.width > max(_BATCH_ESTIMATES, 2 * len(self.scales) * estimator.width):
            return None

        def totals(part: Any) -> Array:
            units = part.domain.plan.structure.stages[0].unit[part.domain.rows]
            return estimator.values(part).by_group(units, n_units, part.domain.weights)

        return parts.sum(totals, 8, n_units * estimator.width)


def _read(start: int, bar: Any, part: Any, replicates: slice) -> Array:
    if bar is not None:
        bar.update(0)  # a batch's replicates finish together, and until then only the time moves
    return part.domain.plan.read(slice(start + replicates.start, start + replicates.stop), part.domain.rows)


def combine(
    estimates: Array, estimate: Array, scales: Array, center: str, factored: bool = False
) -> Covariance:
    """An estimate's variance uses the replicates that gave it, scaled up to stand for all of them."""
    estimates, scales = estimates[scales > 0], scales[scales > 0]
    usable = np.isfinite(estimates)
    deviations = np.where(usable, estimates - estimate, 0.0)
    if center == "mean":
        deviations -= usable * divide(deviations.sum(axis=0), usable.sum(axis=0))
    deviations *= np.sqrt(scales)[:, None]
    deviations *= np.sqrt(divide(scales.sum(), scales @ usable, fill=np.nan))
    failed = int((~usable).any(axis=1).sum())
    note = (
        f"{counted(failed, 'replicate')} of {len(usable):,} gave no estimate, being empty in a domain, "
        "singular or not convergent. Each variance uses the others, scaled up to the full number, and "
        "may be too small."
    )
    return Covariance(squares_of(deviations, factored), (note,) * bool(failed))


@record("replicated-totals")
@dataclass(frozen=True, eq=False)
class ReplicatedTotals:
    """`CellTotals` as their value in each replicate."""

    estimate: Array
    replicates: Array
    scales: Array
    center: str

    def merged(self, codes: Array, n_groups: int) -> ReplicatedTotals:
        estimate, replicates = (
            group_sums(each.T, codes, n_groups).T for each in (self.estimate, self.replicates)
        )
        return replace(self, estimate=estimate, replicates=replicates)

    def covariance(self) -> Covariance:
        return combine(self.replicates, self.estimate, self.scales, self.center)

    def shares_covariance(self, cells: Array) -> Covariance:
        estimate, replicates = (
            divide(each, each.sum(axis=-1, keepdims=True), fill=np.nan)
            for each in (self.estimate[cells], self.replicates[:, cells])
        )
        found = combine(replicates, estimate, self.scales, self.center)
        return replace(found, matrix=without_rounding(found.matrix, 1e-30 * self.scales.sum() * estimate**2))
