"""A table of proportions as plain data, and its estimation from rows."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from ..._base import columns, grouping
from ..._base.arrays import Array, divide, group_sums, merged_covariance
from ..._base.errors import SurveyError
from ..._base.records import record
from ..._base.summary import row_facts
from ..._design import CellTotals, Located, Support, count_rows, locate_parts, unknown_covariance
from ..._inference import rubin
from ..._inference.cells import Cells, Grid
from ..microdata import (
    Observed,
    check_cell_count,
    confined_note,
    empty_level_notes,
    factor_frame,
    grid_labels,
    unused_factors,
)
from ..sums import Values


@record("table")
@dataclass(frozen=True, eq=False)
class TableData:
    """A complete grid of proportions. What is unknown is None.

    Attributes
    ----------
    counts : ndarray or None
        Rows in each cell.
    count_cov : ndarray or None
        The covariance of the weighted counts, in units of the estimated population size.
    deffs, reordered
        The design effects as published, and the factors whose levels were published in another order.
    confined : bool
        Whether a level of some factor lies within one PSU.
    totals, support
        For a table from rows, what the design says of its cells and of any group of them.
    imputed, within
        For a pooled table, that of each imputation, and the argument of `pool`.
    """

    labels: pd.DataFrame
    grid: Grid
    proportions: Array
    nobs: float
    df: float | None
    facts: list[tuple[str, Any]]
    notes: list[str]
    cov: Array | None = None
    variances: Array | None = None
    eigenvalues: Array | None = None
    counts: Array | None = None
    count_cov: Array | None = None
    deffs: Array | None = None
    reordered: tuple[int, ...] = ()
    confined: bool = False
    totals: CellTotals | None = None
    support: Support | None = None
    imputed: tuple[TableData, ...] = ()
    within: str = "mean"

    @cached_property
    def cells(self) -> Cells:
        p, weights = self.proportions, np.full(len(self.proportions), float(self.nobs))
        return Cells(
            p,
            weights,
            families.Poisson(),
            self.cov,
            self.variances,
            self.eigenvalues,
            len(p) - 1,
            self.grid,
            self.deffs,
        )

    def margin(self, axes: tuple[int, ...]) -> TableData:
        if self.imputed:
            return pooled([each.margin(axes) for each in self.imputed], self.within)
        grid, codes = self.grid, self.grid.codes(axes)
        size, order = int(codes.max()) + 1, tuple(sorted(axes))

        def total(values: Any) -> Any:
            return None if values is None else group_sums(values, codes, size)

        shape = tuple(grid.shape[axis] for axis in axes)
        published = {}
        for own, variances in {**grid.published, tuple(range(len(grid.shape))): self.variances}.items():
            if set(own) <= set(order) and variances is not None:
                new = [axes.index(axis) for axis in own]
                moved = variances.reshape([grid.shape[axis] for axis in own]).transpose(np.argsort(new))
                published[tuple(sorted(new))] = moved.ravel()
        variances = published.pop(tuple(range(len(axes))), None)
        cov = None if self.cov is None else merged_covariance(self.cov, codes, size)
        return replace(
            self,
            labels=self.labels.iloc[grouping.one_row_each(codes, size), list(axes)].reset_index(drop=True),
            grid=Grid([grid.names[axis] for axis in axes], shape, published),
            proportions=total(self.proportions),
            cov=cov,
            variances=variances if cov is None else np.maximum(cov.diagonal(), 0),
            eigenvalues=self.eigenvalues if len(axes) == len(grid.shape) else None,
            counts=None if self.counts is None else total(self.counts).astype(int),
            deffs=total(self.deffs) if len(axes) == len(grid.shape) else None,
            reordered=tuple(i for i, axis in enumerate(axes) if axis in self.reordered),
            count_cov=None if self.count_cov is None else merged_covariance(self.count_cov, codes, size),
            totals=self.totals and self.totals.merged(codes, size),
            support=self.support and self.support.merged(codes, size),
        )


def pooled(parts: list[TableData], within: str) -> TableData:
    """The mean table, whose covariance includes what the imputations add."""
    if any(each.cov is None for each in parts):
        raise SurveyError("Pooling tables needs the covariance of their cells (cov=).")
    estimates, first = np.array([each.proportions for each in parts]), parts[0]
    sampling = rubin.sampling_part([np.asarray(each.cov) for each in parts], within)
    between, p = rubin.between_part(estimates), estimates.mean(axis=0)
    # The tests' df take the average increase in variance. Each share has df of its own.
    increase = float(divide(divide(between.diagonal(), p).sum(), divide(sampling.diagonal(), p).sum()))
    df = rubin.joint_df(
        increase, max(len(p) - 1, 1), len(parts), float(rubin.least([each.df for each in parts]))
    )
    return TableData(
        first.labels,
        replace(first.grid, published={}),
        p,
        min(each.nobs for each in parts),
        df,
        [("Imputations", len(parts)), *first.facts],
        list(dict.fromkeys(note for each in parts for note in each.notes)),
        sampling + between,
        (sampling + between).diagonal(),
        counts=None if first.counts is None else np.mean([np.asarray(each.counts) for each in parts], axis=0),
        confined=any(each.confined for each in parts),
        imputed=tuple(parts),
        within=within,
    )


def encode_grid(factors: pd.DataFrame) -> tuple[Array, list[pd.Index], Grid]:
    if factors.shape[1] == 0:
        raise SurveyError("by must name at least one column.")
    codes, levels = zip(*(grouping.read_levels(series) for _, series in factors.items()), strict=True)
    shape = tuple(map(len, levels))
    remedy = "If a column is continuous, cut it into bands."
    check_cell_count(math.prod(shape), dict(zip(factors.columns, shape, strict=True)), remedy)
    return (
        np.asarray(np.ravel_multi_index(codes, shape)),
        list(levels),
        Grid(list(map(str, factors.columns)), shape, {}),
    )


def from_data(data: Any, by: Any, design: Any, subset: Any) -> TableData:
    names = columns.names_of(by, "by")
    located, whole = locate_parts(design, data, subset, {"by": names})

    def observed(part: Located) -> Observed:
        return Observed.of(
            part, part.keep & ~columns.incomplete(factor_frame(part.frame, names)), None, names
        )

    def encode(factors: pd.DataFrame) -> tuple[Array, tuple[list[pd.Index], Grid, pd.DataFrame]]:
        codes, levels, grid = encode_grid(factors)
        return codes, (levels, grid, grid_labels(factors, levels))

    used = located.map(observed)
    codes, (levels, grid, labels) = used.learn(lambda part: part.factors, encode)
    parts = used.map(lambda part: Values(codes(part), part.domain))
    domain = whole.of(used)
    k = len(labels)
    for name, found in zip(names, levels, strict=True):
        if len(found) > max(domain.n / 2, 50):
            raise SurveyError(
                f"{name} takes {len(found):,} values in {domain.n:,} rows. If it is continuous, cut it into "
                "bands."
            )
    sums, counts = parts.reduce(
        lambda part: (np.bincount(part.values, part.domain.weights, k), np.bincount(part.values, minlength=k))
    )
    cells = operator.attrgetter("values")
    totals = domain.cell_totals(parts, cells, sums)
    support = domain.cell_support(parts, cells, k)
    if (totals.estimate < 0).any():
        where = grouping.describe_rows(labels[totals.estimate < 0])
        raise SurveyError(f"Negative calibrated weights give a negative share to {where}. Use rake().")
    if domain.is_within_one_psu:
        covariance, confined = unknown_covariance(len(labels)).announced(), []
    else:
        covariance = totals.shares_covariance(np.arange(len(labels))).announced()
        confined = [
            note
            for axis, (name, found) in enumerate(zip(names, levels, strict=True))
            for note in confined_note(
                pd.DataFrame({name: found}), support.merged(grid.codes((axis,)), len(found))
            )
        ]
    has_wald_test = len(levels) > 1 and not domain.is_within_one_psu
    return TableData(
        labels,
        grid,
        totals.estimate,
        domain.n,
        domain.df,
        [("Design", domain.describe()), *row_facts(*count_rows(located), domain.n)],
        [*empty_level_notes(unused_factors(located, names), levels), *covariance.notes, *confined],
        covariance.matrix,
        covariance.matrix.diagonal(),
        counts=counts,
        count_cov=totals.covariance().matrix if has_wald_test else None,
        confined=bool(confined),
        totals=totals,
        support=support,
    )
