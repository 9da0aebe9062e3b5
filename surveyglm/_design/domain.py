"""Some rows of a design: what every estimator works on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import NO_ROWS, NoRowsError, SurveyError
from .._base.grouping import compact, one_row_each
from .._base.matrix import Matrix
from .._base.parts import Parts, one_blas_thread
from .._base.records import record
from .estimator import ByTotals, CellTotals, Covariance, Estimator, P, Rows, Support, length, part_of
from .linearization import Linearization
from .replication import Replication
from .resampling import generate, make_recipe
from .variance import squares_of

Plan = Linearization | Replication

ONE_PSU = (
    "The domain lies within one PSU, so its sampling variance cannot be estimated: standard errors, "
    "limits and tests are NaN."
)


def unknown_covariance(size: int, factored: bool = False) -> Covariance:
    return Covariance(squares_of(np.full((1, size), np.nan), factored), (ONE_PSU,))


class AnyDomain(ABC):
    """The rows of an analysis, wherever they are, with the whole design kept for their variance."""

    plan: Plan

    @property
    @abstractmethod
    def n(self) -> int: ...

    @property
    @abstractmethod
    def total_weight(self) -> float: ...

    @property
    @abstractmethod
    def _support(self) -> Support: ...

    @abstractmethod
    def of(self, parts: Parts[P]) -> AnyDomain:
        """The domain of some parts of these rows."""

    @abstractmethod
    def _outside(self, parts: Parts[P]) -> list[tuple[int, Parts[Any]]]: ...

    @property
    def df(self) -> float:
        """The design's degrees of freedom on these rows."""
        return float(self._support.df[0])

    @property
    def is_within_one_psu(self) -> bool:
        return bool(self._support.alone[0])

    @property
    def is_calibrated(self) -> bool:
        return bool(self.plan.calibrations)

    def describe(self) -> str:
        return self.plan.describe()

    def cell_support(self, parts: Parts[P], cells: Callable[[P], Array], n_cells: int) -> Support:
        """The df of each cell of these rows, and which cells lie within one PSU."""
        reach = parts.with_replicates().reduce(lambda part: part.domain.reach(cells(part), n_cells))
        return self.plan.support(reach)

    @one_blas_thread
    def covariance(self, estimator: Estimator[P]) -> Covariance:
        """The design-based covariance of an estimator on these rows."""
        if self.is_within_one_psu:
            return unknown_covariance(len(estimator.estimate), estimator.factored).announced()
        return self.plan.covariance(estimator, lambda: self._outside(estimator.parts)).announced()

    @one_blas_thread
    def cell_totals(self, parts: Parts[P], cells: Callable[[P], Array], sums: Array) -> CellTotals:
        """The `sums` of the weights of cells, in units of the domain's, with their sampling distribution."""
        total, k = sums.sum(), len(sums)

        def scores(part: P) -> Matrix:
            return Matrix.of_cells(cells(part), k)

        def shares(totals: Array) -> Array:
            return totals / total

        estimator = Estimator(
            sums / total, parts, scores, k, shares, ByTotals(scores, k, shares), stored=2, cells=cells
        )
        return self.plan.cell_totals(estimator, lambda: self._outside(parts))


@record("domain")
@dataclass(frozen=True, eq=False)
class Domain(AnyDomain):
    """Rows that are in memory: a whole domain, or one part of one.

    Attributes
    ----------
    chosen : ndarray, slice or None
        The rows' positions in the plan. None for all rows in order.
    """

    plan: Plan
    chosen: Rows | None = None

    @property
    def rows(self) -> Rows:
        return slice(0, len(self.plan.weights)) if self.chosen is None else self.chosen

    @property
    def n(self) -> int:
        return length(self.rows)

    @property
    def domain(self) -> Domain:
        """A domain is the plainest kind of part."""
        return self

    def __len__(self) -> int:
        return self.n

    def __getitem__(self, rows: Rows) -> Domain:
        return Domain(self.plan, part_of(self.rows, rows))

    @cached_property
    def weights(self) -> Array:
        """The rows' weights, on the user's scale. Read only."""
        return self.plan.weights[self.rows]

    @property
    def total_weight(self) -> float:
        return float(self.weights.sum())

    def reach(self, cells: Array | None = None, n_cells: int = 1) -> tuple[Any, ...]:
        return self.plan.reach(self.rows, cells, n_cells)

    @cached_property
    def _support(self) -> Support:
        return self.plan.support(self.reach())

    def of(self, parts: Parts[P]) -> Domain:
        return parts.value.domain

    def _outside(self, parts: Parts[P]) -> list[tuple[int, Parts[Any]]]:
        others = np.ones(len(self.plan.weights), dtype=bool)
        others[self.rows] = False
        return [(1, Parts(Domain(self.plan, np.flatnonzero(others))))]

    def restrict(self, mask: Array) -> Domain:
        """The rows of this domain that `mask` keeps."""
        if not mask.any():
            raise NoRowsError(NO_ROWS)
        return self if mask.all() else self[mask]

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
