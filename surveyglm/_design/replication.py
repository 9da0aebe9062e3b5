"""Variances from replicate weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from .._base.arrays import Array, blocks, divide, group_sums, without_rounding
from .._base.errors import counted
from .._base.progress import progress_bar
from .._base.records import record
from .._base.replicates import Replicates
from .calibration import Calibration, Controls
from .estimator import SAME_HOME, Covariance, Estimator, Rows, Support, length, part_of
from .linearization import Linearization

# Replicates that an estimator gets at once: enough for matrix products to pay, few enough to show progress.
_BATCH = 80


class Source(Protocol):
    """Where uncalibrated replicate weights come from."""

    def read(self, replicates: slice, rows: Rows) -> Array:
        """A new array of weights: replicates by rows."""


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

    @property
    def weights(self) -> Array:
        return self.calibrations[-1].after if self.calibrations else self.base_weights

    def read(self, replicates: slice, rows: Rows) -> Array:
        weights = self.source.read(replicates, rows)
        for step, coefficients in zip(self.calibrations, self.coefficients, strict=True):
            weights *= step.controls.factors(coefficients[replicates], rows)
        return weights

    def calibrated(self, controls: Controls) -> Replication:
        step, everyone, fitted = controls.apply(self.weights), slice(0, len(self.weights)), []
        with progress_bar(len(self.scales), "Calibrating replicates") as bar:
            for r in range(len(self.scales)):
                # A row without a main weight is outside the sample, whatever its replicate weights.
                weights = self.read(slice(r, r + 1), everyone)[0] * (self.weights != 0)
                fitted.append(controls.fit(weights, f" in replicate {r + 1}"))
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

    def support(self, rows: Rows, cells: Array | None, n_cells: int) -> Support:
        if self.structure is not None:
            return self.structure.support(rows, cells, n_cells)
        key = self._signature[rows]
        cells = np.zeros(len(key), dtype=np.intp) if cells is None else cells
        home, has_rows = np.zeros(n_cells, dtype=complex), np.bincount(cells, minlength=n_cells) > 0
        home[cells] = key
        alike = has_rows & (np.bincount(cells[np.abs(key - home[cells]) > SAME_HOME], minlength=n_cells) == 0)
        certain = alike & (np.abs(home) <= SAME_HOME)  # no replicate changes their weights
        touched = sparse.csr_array(has_rows[:, None].astype(float))
        return Support(
            touched, np.array([self.df]), alike & ~certain, home, certain & (not self.calibrations)
        )

    @cached_property
    def _signature(self) -> Array:
        """A number that is equal for rows that every replicate treats alike, as it does those of one PSU.

        It is 0 if none changes them, and typically 1 in size. Being complex, it is seldom near another by
        chance.
        """
        count = len(self.scales)
        mix = np.random.default_rng(0).normal(size=(2, count)) * (self.scales > 0)
        parts = blocks(len(self.base_weights), count, 8192)
        mixed = np.hstack([mix @ self.source.read(slice(0, count), rows) for rows in parts])
        real, imaginary = (divide(mixed, self.base_weights) - mix.sum(axis=1)[:, None]) * (
            self.base_weights != 0
        )
        signature = real + 1j * imaginary
        moved = np.abs(signature)[np.abs(signature) > 1e-4]
        return signature / (np.median(moved) if moved.size else 1.0)

    def covariance(self, rows: Rows, estimator: Estimator) -> Covariance:
        return combine(self._estimates(rows, estimator), estimator.estimate, self.scales, self.center)

    def cell_totals(self, rows: Rows, estimator: Estimator, cells: Array) -> ReplicatedTotals:
        return ReplicatedTotals(
            estimator.estimate, self._estimates(rows, estimator), self.scales, self.center
        )

    def _estimates(self, rows: Rows, estimator: Estimator) -> Array:
        count, estimates = len(self.scales), []
        with progress_bar(count, "Replicates") as bar:
            for start in range(0, count, _BATCH):
                batch = self._batch(slice(start, min(start + _BATCH, count)), rows, bar)
                estimates.append(estimator.replicate(batch))
                bar.update(batch.count)
        return np.vstack(estimates)

    def _batch(self, chosen: slice, rows: Rows, bar: Any) -> Replicates:
        def read(replicates: slice, part: slice) -> Array:
            # A batch's replicates finish together, so until then the bar shows the pass over the rows.
            bar.set_postfix_str(f"row {part.stop:,} of {length(rows):,}", refresh=False)
            bar.update(0)
            shifted = slice(chosen.start + replicates.start, chosen.start + replicates.stop)
            return self.read(shifted, part_of(rows, part))

        return Replicates(length(chosen), length(rows), read)


def combine(estimates: Array, estimate: Array, scales: Array, center: str) -> Covariance:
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
    return Covariance(deviations.T @ deviations, (note,) * bool(failed))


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
