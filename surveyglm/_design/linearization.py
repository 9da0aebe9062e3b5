"""A design whose variances come from its strata and stages."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import Array, cell_matrix, divide, mapped_covariance, merged_covariance, without_rounding
from .._base.grouping import compact
from .._base.parts import add
from .._base.records import record
from .calibration import Adjustment, Calibration
from .estimator import Covariance, Estimator, Outside, Rows, Support, length, touching
from .factored import Factored
from .nonresponse import ResponseStep
from .stages import NOTHING_TO_AVERAGE, Averaging, Stage, first_stage
from .variance import Scores, response_covariance, stage_covariance


@record("linearization")
@dataclass(frozen=True, eq=False)
class Linearization:
    """A design whose variances come from its strata and stages."""

    base_weights: Array
    stages: tuple[Stage, ...]
    single_psu: str
    calibrations: tuple[Calibration, ...] = ()
    most_df: float = np.inf

    @property
    def weights(self) -> Array:
        return self.calibrations[-1].after if self.calibrations else self.base_weights

    @property
    def structure(self) -> Linearization:
        """The strata and stages behind this plan."""
        return self

    def calibrated(self, controls: Adjustment) -> Linearization:
        return replace(self, calibrations=(*self.calibrations, controls.apply(self.weights)))

    def uncalibrated(self) -> Linearization:
        return replace(self, calibrations=())

    def describe(self) -> str:
        first = self.stages[0]
        parts = [f"{len(first.size):,} strata" if len(first.size) > 1 else "no strata"]
        parts.append("no clusters" if first.unit is None else f"{len(first.pool):,} PSUs")
        if len(self.stages) > 1:
            parts.append(f"{len(self.stages)} stages")
        parts.append("with fpc" if first.fraction.any() else "with replacement")
        if any(stage.lonely.any() for stage in self.stages):
            parts.append(f"single_psu={self.single_psu!r}")
        parts += ["effective df"] * (self.most_df < np.inf)
        return ", ".join(parts + [step.controls.label for step in self.calibrations])

    def on_rows(self, rows: Array, weights: Array, replicates: Any = None) -> Linearization:
        """The plan for other rows with these `weights`, each with the labels of one of this plan's."""
        shares = divide(weights, self.base_weights[rows]) if self.calibrations else weights
        steps = tuple(step.on_rows(rows, shares) for step in self.calibrations)
        stages = tuple(stage.on_rows(rows) for stage in self.stages)
        return replace(self, base_weights=weights, stages=stages, calibrations=steps)

    def reach(self, rows: Rows, cells: Array | None, n_cells: int) -> tuple[Any, ...]:
        """What `support` needs to know of some rows. That of several parts adds up."""
        first, codes = self.stages[0], np.zeros(length(rows), dtype=np.intp) if cells is None else cells
        places = first.pool if first.unit is None else first.unit
        touched = touching(
            cells, n_cells, places[rows], len(first.size if first.unit is None else first.pool)
        )
        subsampled = np.zeros(n_cells)
        for stage in self.stages[1:] if (first.fraction == 1).any() else ():
            subsampled += np.bincount(codes, stage.fraction[stage.pool[stage.units(rows)]] < 1, n_cells)
        return touched, np.bincount(codes, minlength=n_cells) if first.unit is None else None, subsampled

    def support(self, reach: tuple[Any, ...]) -> Support:
        first, (units, sizes, subsampled) = self.stages[0], reach
        units = sparse.csr_array(units).sign()
        if first.unit is None:  # no two cells share a row, so each one's rows can stand as one column
            pools, sizes = units, sizes.astype(float)
            units = sparse.csr_array(sparse.diags(np.sign(sizes)))
            home = np.arange(len(sizes), dtype=float)
        else:
            sizes, home = np.ones(len(first.pool)), units @ np.arange(len(first.pool), dtype=float)
            pools = sparse.csr_array(units @ cell_matrix(first.pool, len(first.size))).sign()
        sampled = pools @ (first.fraction < 1) > 0
        certain = ~sampled & (units @ sizes > 0) & (not self.calibrations) & (subsampled == 0)
        counts = np.concatenate([sizes, np.full(len(first.size), -1.0)])
        touched = sparse.csr_array(sparse.hstack([units, pools]))
        return Support(touched, counts, (units @ sizes == 1) & sampled, home, certain, self.most_df)

    def of_groups(self, rows: Rows, group_rows: Array) -> Linearization:
        """A plan with one row of weight 1 for each group, given a row of each.

        The first stage is taken as drawn with replacement. Without clusters, the groups are the PSUs.
        """
        first = self.stages[0]
        units = first.units(rows)[group_rows]
        if first.unit is None:
            stage = first_stage(None, compact(first.pool[units])[0])
        else:
            stage = replace(first.with_replacement(), unit=units)
        # A PSU that was a census of its stratum is still one draw from the model's population.
        rule = "center" if self.single_psu == "error" else self.single_psu
        return Linearization(np.ones(len(units)), (stage,), rule, most_df=self.most_df)

    def covariance(self, estimator: Estimator[Any], outside: Outside) -> Covariance:
        totals = self.cell_totals(estimator, outside)
        return _summed(totals.parts, totals.averaging)

    def cell_totals(self, estimator: Estimator[Any], outside: Outside) -> LinearTotals:
        scores = Scores(self.weights, self.calibrations, estimator, outside)
        parts: list[Any] = []
        averaging = []
        for depth, stage in enumerate(self.stages):
            multipliers = stage.multipliers(self.single_psu)
            own = self._averaging(depth, estimator) if stage.is_averaged(self.single_psu) else None
            if multipliers.any() or own is not None or not parts:
                parts.append(stage_covariance(stage, depth, multipliers, scores))
                averaging.append(own)
        for j, step in enumerate(self.calibrations):
            if isinstance(step, ResponseStep) and self.stages[-1].taken.any():
                parts.append(response_covariance(j, functools.partial(_unseen_response, j), scores))
                averaging.append(None)
        return LinearTotals(estimator.estimate, tuple(parts), tuple(averaging))

    def _averaging(self, depth: int, estimator: Estimator[Any]) -> Averaging:
        stage, cells, k = self.stages[depth], estimator.cells, len(estimator.estimate) // estimator.repeats
        if self.calibrations:  # whose residuals reach every stratum, whatever the domain
            return Averaging(stage.pools_touched(slice(0, len(self.weights))), stage.lonely)

        def touched(part: Any) -> Any:
            return part.domain.plan.stages[depth].pools_touched(
                part.domain.rows, *((cells(part), k) if cells else ())
            )

        found = sparse.csr_array(estimator.parts.reduce(touched)).sign()
        return Averaging(found[np.tile(np.arange(found.shape[0]), estimator.repeats)], stage.lonely)


def _unseen_response(j: int, at: Any) -> Array:
    """Each row's multiplier for step `j`, which is a further stage of sampling: its fpc times its reach."""
    last = at.plan.stages[-1]
    *earlier, own = (
        step.chances(at.rows) for step in at.plan.calibrations[: j + 1] if isinstance(step, ResponseStep)
    )
    return np.prod([last.taken[last.pool[last.units(at.rows)]], *earlier], axis=0) * (1 - own) * (own > 0)


def _summed(parts: Sequence[Any], averaging: Sequence[Averaging | None]) -> Covariance:
    """The stages' covariances added up, each scaled to stand for its lonely pools too."""
    scales = [np.ones(1) if each is None else np.sqrt(each.inflation) for each in averaging]
    notes = (NOTHING_TO_AVERAGE,) * any(np.isnan(scale).any() for scale in scales)
    if isinstance(parts[0], Factored):
        return Covariance(functools.reduce(add, map(Factored.scaled, parts, scales)), notes)
    matrix = sum(part * np.outer(scale, scale) for part, scale in zip(parts, scales, strict=True))
    return Covariance((matrix + np.transpose(matrix)) / 2, notes)


@record("linear-totals")
@dataclass(frozen=True, eq=False)
class LinearTotals:
    """`CellTotals` as each stage's part of their covariance."""

    estimate: Array
    parts: tuple[Array, ...]
    averaging: tuple[Averaging | None, ...] = (None,)

    def _averaging(self, members: Any) -> tuple[Averaging | None, ...]:
        by_cell = [
            each is not None and each.touched.shape[0] == len(self.estimate) for each in self.averaging
        ]
        return tuple(
            each.merged(members) if each and own else each
            for each, own in zip(self.averaging, by_cell, strict=True)
        )

    def merged(self, codes: Array, n_groups: int) -> LinearTotals:
        members = sparse.csr_array(cell_matrix(codes, n_groups).T)
        parts = tuple(merged_covariance(part, codes, n_groups) for part in self.parts)
        return LinearTotals(members @ self.estimate, parts, self._averaging(members))

    def covariance(self) -> Covariance:
        return _summed(self.parts, self._averaging(np.ones((1, len(self.estimate)))))

    def shares_covariance(self, cells: Array) -> Covariance:
        members = np.bincount(cells, minlength=len(self.estimate))[None].astype(float)
        found = _summed([part[np.ix_(cells, cells)] for part in self.parts], self._averaging(members))
        total = self.estimate[cells].sum()
        jacobian = (np.eye(len(cells)) - self.estimate[cells, None] / total) / total
        rounding = 1e-30 * (self.estimate[cells] / total) ** 2  # as where the strata are the cells
        return Covariance(without_rounding(mapped_covariance(jacobian, found.matrix), rounding), found.notes)
