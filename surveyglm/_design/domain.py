"""Some rows of a design: what every estimator works on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, cell_matrix
from .._base.errors import SurveyError
from .._base.grouping import compact, one_row_each
from .._base.records import record
from .estimator import CellTotals, Covariance, Estimator, Rows, Support, length
from .linearization import Linearization
from .replication import Replication
from .resampling import generate, make_recipe

Plan = Linearization | Replication

ONE_PSU = (
    "The domain lies within one PSU, so its sampling variance cannot be estimated: standard errors, "
    "limits and tests are NaN."
)


def unknown_covariance(size: int) -> Covariance:
    return Covariance(np.full((size, size), np.nan), (ONE_PSU,))


@record("domain")
@dataclass(frozen=True, eq=False)
class Domain:
    """The rows of an analysis, with the whole design kept for their variance.

    Attributes
    ----------
    chosen : ndarray or None
        The rows' positions in the design. None for all rows in order.
    """

    plan: Plan
    chosen: Array | None = None

    @property
    def rows(self) -> Rows:
        return slice(0, len(self.plan.weights)) if self.chosen is None else self.chosen

    @property
    def n(self) -> int:
        return length(self.rows)

    @cached_property
    def weights(self) -> Array:
        """The rows' weights, on the user's scale. Read only."""
        return self.plan.weights[self.rows]

    @cached_property
    def _support(self) -> Support:
        return self.plan.support(self.rows, None, 1)

    @property
    def df(self) -> float:
        """The design's degrees of freedom on these rows."""
        return float(self._support.df[0])

    @property
    def is_within_one_psu(self) -> bool:
        return bool(self._support.alone[0])

    def cell_support(self, cells: Array, n_cells: int) -> Support:
        """The df of each cell of these rows, and which cells lie within one PSU."""
        return self.plan.support(self.rows, cells, n_cells)

    def describe(self) -> str:
        return self.plan.describe()

    def restrict(self, mask: Array) -> Domain:
        """The rows of this domain that `mask` keeps."""
        if mask.all():
            return self
        if not mask.any():
            raise SurveyError("No rows are left after the subset, missing values and zero weights.")
        return Domain(self.plan, np.flatnonzero(mask) if self.chosen is None else self.chosen[mask])

    def covariance(self, estimator: Estimator) -> Covariance:
        """The design-based covariance of an estimator on these rows."""
        if self.is_within_one_psu:
            return unknown_covariance(len(estimator.estimate)).announced()
        return self.plan.covariance(self.rows, estimator).announced()

    def cell_totals(self, cells: Array, n_cells: int) -> CellTotals:
        """The total weight of each cell, in units of the domain's, with its sampling distribution."""
        sums = np.bincount(cells, self.weights, minlength=n_cells)
        total = sums.sum()

        def scores(rows: slice) -> Any:
            return cell_matrix(cells[rows], n_cells)

        estimator = Estimator(
            sums / total, scores, lambda totals: totals / total, lambda batch: batch.totals(scores) / total
        )
        return self.plan.cell_totals(self.rows, estimator, cells)

    def strata(self) -> Array:
        """Each row's stratum code. A file of replicates shows no strata, and counts as one."""
        if self.plan.structure is None:
            return np.zeros(self.n, dtype=np.intp)
        first = self.plan.structure.stages[0]
        return first.pool[first.units(self.rows)]

    def psus(self) -> Array:
        """Each row's PSU, numbered among those that the domain touches."""
        return compact(self._structure("Resampling rows").stages[0].units(self.rows))[0]

    def positions_in(self, other: Domain) -> Array | None:
        """Where each of these rows is among `other`'s, or -1. None if the designs differ."""
        if self.describe() != other.describe() or not np.array_equal(self.plan.weights, other.plan.weights):
            return None
        place = np.full(len(other.plan.weights), -1)
        place[other.rows] = np.arange(other.n)
        return place[self.rows]

    def uncalibrated(self) -> Domain:
        """The same rows with the weights that they had before any calibration."""
        return Domain(self.plan.uncalibrated(), self.chosen)

    @property
    def is_calibrated(self) -> bool:
        return bool(self.plan.calibrations)

    def bootstrapped(self, n_replicates: int | None, seed: Any) -> Domain:
        """The same rows, with variances from a bootstrap of PSUs within strata."""
        recipe = make_recipe("bootstrap", n_replicates, None, seed)
        return Domain(replace(generate(self._structure("A bootstrap"), recipe), center="mean"), self.chosen)

    def of_groups(self, codes: Array, n_groups: int) -> Domain:
        """A domain with one row of weight 1 for each group, for models whose units are groups.

        Such a model describes a population without end, so no fpc applies. If the design has no
        clusters, the groups are its PSUs. Replicate weights of the result are multiplicities.
        """
        structure = self._structure("A two-level model")
        first, examples = structure.stages[0], one_row_each(codes, n_groups)
        what, outer = ("strata", self.strata()) if first.unit is None else ("PSUs", first.units(self.rows))
        split = len(np.unique(codes[outer != outer[examples][codes]]))
        if split:
            raise SurveyError(
                f"{split:,} of the groups span several of the design's {what}. Each group must lie within "
                f"one; if labels repeat across {what}, give each group a label of its own."
            )
        plan = structure.of_groups(self.rows, examples)
        if isinstance(self.plan, Replication) and self.plan.recipe is not None:
            return Domain(generate(plan, self.plan.recipe))
        return Domain(plan)

    def _structure(self, who: str) -> Linearization:
        if self.plan.structure is None:
            raise SurveyError(
                f"{who} needs the strata and PSUs. A file's replicate weights are overall weights, which "
                "cannot be split by stage. Use a SurveyDesign, or replicates from its to_replicates()."
            )
        return self.plan.structure
