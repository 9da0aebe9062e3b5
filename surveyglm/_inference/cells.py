"""Design effects of tests on cells: the proportions of a table, or domain means."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from .._base.arrays import Array, divide, merged_covariance
from .._base.errors import UntestableError, check_choice
from .._base.records import Deferred, record
from .._numerics.families import Kernel, kernel_of
from .._numerics.linalg import beyond, column_norms, complement, null_space, span
from .bounds import bounds, total_deff, without_zeros
from .closed_form import Hierarchy, Margin, Margins, closure
from .corrections import Departures, Evidence
from .hypotheses import Contrasts, eigenvalues, relative_eigenvalues

STATISTICS = ("pearson", "deviance", "score", "wald")


@record("grid")
@dataclass(frozen=True, eq=False)
class Grid:
    """The layout of a complete table, and the variances of the margins that were published, by axes."""

    names: list[str]
    shape: tuple[int, ...]
    published: dict[tuple[int, ...], Array]

    def codes(self, axes: tuple[int, ...]) -> Array:
        """Each cell's position in the margin over `axes`."""
        every = np.indices(self.shape).reshape(len(self.shape), -1)
        return np.ravel_multi_index(tuple(every[list(axes)]), [self.shape[axis] for axis in axes])


@dataclass(frozen=True)
class CellModel:
    """A model's matrix, its fitted cells, and on a complete table its hierarchy."""

    matrix: Array
    fitted: Array
    hierarchy: Hierarchy | None = None

    def among(self, keep: Array, held: Array) -> CellModel:
        """The model of the cells in `keep`, if those that are `held` cannot move."""
        free = null_space(self.matrix, column_norms(self.matrix), held) if held.any() else None
        return CellModel(
            span(self.matrix[keep] if free is None else self.matrix[keep] @ free), self.fitted[keep]
        )


@record("cells")
@dataclass(frozen=True, eq=False)
class Cells:
    """Estimated cells and what is known of their variances. A model's variance is V(mean) / `weights`.

    Attributes
    ----------
    published : ndarray or None
        Published eigenvalues, largest first.
    n_free : int
        How many eigenvalues there are: one fewer than the cells if these sum to 1.
    deffs : ndarray or None
        Published design effects. They matter for cells on the edge of the range, whose variance is zero.
    scaled : bool
        False if a family's dispersion could not be told apart from the design effects.
    sizes : ndarray or None
        For means, the `weights` to which their own design effects refer.
    whitener : ndarray or None
        If the model has a working covariance of its own, the inverse of its Cholesky factor.
    """

    observed: Array
    weights: Array
    family: Any
    cov: Array | None
    variances: Array | None
    published: Array | None
    n_free: int
    grid: Grid | None = None
    deffs: Array | None = None
    scaled: bool = True
    sizes: Array | None = None
    whitener: Array | None = None

    @cached_property
    def kernel(self) -> Kernel:
        return kernel_of(self.family)

    def among(self, keep: Array) -> Cells:
        """The cells in `keep`, which are no longer a complete table."""
        each = {name: getattr(self, name) for name in ("observed", "weights", "variances", "deffs", "sizes")}
        kept: dict[str, Any] = {name: values[keep] for name, values in each.items() if values is not None}
        cov = None if self.cov is None else self.cov[np.ix_(keep, keep)]
        return replace(self, cov=cov, n_free=self.n_free - int((~keep).sum()), grid=None, **kept)

    def _scale(self, at: Array) -> Array:
        """One over the model's standard deviation, and 0 for a cell that has none."""
        variance = self.kernel.variance(at)
        return np.sqrt(divide(self.weights, np.where(variance > 1e-200, variance, 0)))

    def _eigenvalues(self, at: Array) -> Array | None:
        if self.cov is None:
            return self.published
        return relative_eigenvalues(self.cov, self._scale(at))[: self.n_free]

    @cached_property
    def eigenvalues(self) -> Array | None:
        """The generalised design effects of all cells, which depend on no hypothesis."""
        return self._eigenvalues(self.observed)

    def deviance(self, fitted: Array) -> float:
        with np.errstate(all="ignore"):
            each = self.kernel.deviances(self.observed, self.family.link(fitted))
        return max(float(self.weights @ np.where(fitted == self.observed, 0, each)), 0.0)

    @cached_property
    def _on_edge(self) -> Array:
        """The cells that are empty, or proportions of 0 or 1, and so have no design effect of their own."""
        return self.kernel.margin(self.observed) == 0

    def evidence(
        self,
        hypothesis: str,
        small: CellModel,
        large: CellModel | None,
        statistic: str,
        deff_at: str,
        df: Any,
    ) -> Evidence:
        """The test of `small` against `large`, or against the cells themselves if that is None."""
        check_choice("deff_at", deff_at, ("observed", "fitted"))
        if self.whitener is not None:
            return self._whitened_evidence(hypothesis, small, large, statistic, df)
        # Beside an empty cell the others hold few events, and their own design effects run far too low. Only
        # the classic test of a two-way table stays with them, so as to agree with R and Stata.
        is_classic = self._is_two_way_independence(small, large)
        if self.cov is not None and self._on_edge.any() and not is_classic:
            deff_at = "fitted"
        nominal = (len(self.observed) if large is None else large.matrix.shape[1]) - small.matrix.shape[1]
        closed = self._closed_form(
            small, large, self.observed if deff_at == "observed" else small.fitted, nominal
        )
        unit = 1.0 if self.kernel.is_binomial else np.abs(self.observed).mean()
        live = is_classic | ~self._on_edge | (np.abs(small.fitted - self.observed) > 1e-7 * unit)
        if live.all():
            return self._evidence(hypothesis, small, large, statistic, deff_at, df, closed)
        # Cells that the null model too puts on the edge add nothing to the statistic, nor to its df.
        held = ~live & np.isfinite(self.kernel.edge(self.observed))
        models = small.among(live, held), large and large.among(live, held)
        return self.among(live)._evidence(hypothesis, *models, statistic, deff_at, df, closed)

    def _is_two_way_independence(self, small: CellModel, large: CellModel | None) -> bool:
        if self.grid is None or small.hierarchy is None:
            return False
        sizes = [size for size in self.grid.shape if size > 1]
        is_additive = max(map(len, small.hierarchy.outer)) == 1 and small.matrix.shape[1] == sum(sizes) - 1
        return (
            len(sizes) == 2 and is_additive and (large is None or large.matrix.shape[1] == len(self.observed))
        )

    def _evidence(
        self,
        hypothesis: str,
        small: CellModel,
        large: CellModel | None,
        statistic: str,
        deff_at: str,
        df: Any,
        closed: dict[str, Any],
    ) -> Evidence:
        n_cells = len(self.observed)
        rank = n_cells if large is None else large.matrix.shape[1]
        k, deviances = rank - small.matrix.shape[1], None
        if k == 0:
            raise UntestableError(f"The cells that could test it ({hypothesis}) are empty, or do not vary.")
        value = self.deviance(small.fitted)
        if large is not None:
            residual = self.deviance(large.fitted)
            value = max(value - residual, 0.0)
            deviances = (value, residual, n_cells - rank)
        if statistic != "deviance":
            value = self._pearson(self.observed if large is None else large.fitted, small, large, statistic)
        at = self.observed if deff_at == "observed" else small.fitted
        own = self.eigenvalues if deff_at == "observed" else self._eigenvalues(at)
        if own is not None and (self.cov is None or deff_at == "observed"):
            own = without_zeros(own, int(self._on_edge.sum()))
        factors = {**closed, **bounds(self._total(at), own, k, self.n_free)}
        outer = None if large is None or rank == n_cells else large.matrix
        deffs = self._deffs(small, outer, at, k)
        return Evidence(
            hypothesis,
            statistic,
            value,
            k,
            df,
            deffs,
            factors,
            deviances,
            scaled=self.scaled,
            caution=self._caution(at, small.fitted),
            departures=None if self.cov is None else Deferred(partial(self._departures, small, outer)),
        )

    def _departures(self, small: CellModel, large: Array | None) -> Departures:
        tested = self._tested(small, large, small.fitted)
        return Departures.of((self.observed - small.fitted) @ tested, tested.T @ self.cov @ tested)

    def _whitened_evidence(
        self, hypothesis: str, small: CellModel, large: CellModel | None, statistic: str, df: Any
    ) -> Evidence:
        """The tests under a working covariance. The deviance is then the sum of squares in its metric."""
        whitener = np.asarray(self.whitener)
        spread = whitener * self.slope(small.fitted, small.fitted)
        tested = (
            complement(spread @ small.matrix)
            if large is None
            else beyond(spread @ small.matrix, spread @ large.matrix)
        )
        tested, target = whitener.T @ tested, self.observed if large is None else large.fitted
        gaps = (
            np.array([target - small.fitted, self.observed - small.fitted, self.observed - target])
            @ whitener.T
        )
        pearson, whole, rest = (gaps**2).sum(axis=1)
        value = {"pearson": pearson, "deviance": max(whole - rest, 0.0), "score": None}[statistic]
        found = Contrasts((self.observed - small.fitted) @ tested, tested.T @ self.cov @ tested)
        return found.rao_scott(hypothesis, df, statistic, value)

    def _total(self, at: Array) -> float | None:
        """The sum of each cell's variance over the model's at `at`."""
        if self.variances is None:
            return None
        scale = self._scale(at)
        units = (
            1 - at
            if self.n_free < len(at)
            else self.weights / (self.weights if self.sizes is None else self.sizes)
        )
        seen = (scale > 0) & ((self.variances > 0) | (self.cov is not None))
        given = (
            np.nan if self.deffs is None else np.where(self._on_edge & (self.deffs == 0), np.nan, self.deffs)
        )
        return total_deff(np.where(seen, self.variances * scale**2, given * units), units)

    def _caution(self, at: Array, fitted: Array) -> str | None:
        """Whether published design effects of sparse cells are too low, as the fitted cells show."""
        if self.cov is not None or self.variances is None or at is fitted or not self._on_edge.any():
            return None
        if np.nansum(self.variances * self._scale(fitted) ** 2) < 1.15 * (self._total(at) or 0):
            return None
        return (
            "Some cells are empty, and the design effects of cells with so few events run low, so the "
            "p-value may be far too small. deff_at='fitted' is safer here."
        )

    def _pearson(self, target: Array, small: CellModel, large: CellModel | None, statistic: str) -> float:
        scale = self._scale(small.fitted)
        if statistic == "pearson" or large is None:
            return float(np.sum(((target - small.fitted) * scale) ** 2))
        # The score statistic is the part of the smaller model's X2 that the added columns explain.
        basis = span(large.matrix * (scale * self.slope(small.fitted, small.fitted))[:, None])
        return float(np.sum((((self.observed - small.fitted) * scale) @ basis) ** 2))

    def slope(self, at: Array, fallback: Array) -> Array:
        """The derivative of the mean at `at`, or at `fallback` where the link does not reach `at`."""
        link, kernel = self.family.link, self.kernel
        with np.errstate(all="ignore"):
            reached = np.isclose(kernel.mean(link(at)), at, rtol=1e-6, atol=1e-12)
            return np.nan_to_num(kernel.slope(link(np.where(reached, at, fallback))))

    def _deffs(self, small: CellModel, large: Array | None, at: Array, k: int) -> Array | None:
        """The eigenvalues of the standardised covariance, in the directions that are tested."""
        if self.cov is None:
            return None
        tested = self._tested(small, large, at)
        return np.concatenate([eigenvalues(tested.T @ self.cov @ tested), np.zeros(k)])[:k]

    def _tested(self, small: CellModel, large: Array | None, at: Array) -> Array:
        """What turns the cells' departures into standardised ones, in the directions that are tested."""
        scale = self._scale(at)
        spread = (scale * self.slope(at, small.fitted))[:, None]
        if large is not None:
            tested = beyond(spread * small.matrix, spread * large)
        elif spread.all():
            tested = complement(spread * small.matrix)
        else:  # an empty cell takes 1/0 = 0
            tested = span(divide(1, spread) * complement(small.matrix))
        return tested * scale[:, None]

    def _closed_form(self, small: CellModel, large: CellModel | None, at: Array, k: int) -> dict[str, Any]:
        grid, variances = self.grid, self.variances
        if grid is None or small.hierarchy is None:
            lacks = "a complete table of proportions, for models with closed-form estimates"
            return {"first-order": "the covariance of the cells (cov=)", "nearly-conservative": lacks}
        if variances is None:
            return dict.fromkeys(
                ["first-order", "nearly-conservative"], "cell deffs (deff= or se=) and margin_deffs="
            )
        everything = frozenset(range(len(grid.shape)))
        have = frozenset([frozenset(), everything, *map(frozenset, grid.published)])
        trace = cache(partial(self._margin_trace, grid, at))
        margins = Margins(grid.names, grid.shape, have if self.cov is None else closure([everything]), trace)
        return margins.factors(small.hierarchy, None if large is None else large.hierarchy, k)

    def _margin_trace(self, grid: Grid, at: Array, margin: Margin) -> float:
        """The sum over a margin's cells of n var(p) / p."""
        axes = tuple(sorted(margin))
        if len(axes) == len(grid.shape):
            return self._total(at) or 0.0
        shares, own = np.bincount(grid.codes(axes), at), grid.published.get(axes)
        if own is None:
            assert self.cov is not None
            own = merged_covariance(self.cov, grid.codes(axes), len(shares)).diagonal()
        seen = np.bincount(grid.codes(axes), self.observed) > 0
        return total_deff(np.where(seen, divide(self.weights[0] * own, shares), np.nan), 1 - shares)
