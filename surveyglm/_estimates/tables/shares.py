"""The shares of a table's cells within groups of them. Each group is a domain, with its own uncertainty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base import grouping
from ..._base.arrays import Array, divide, root
from ..._base.errors import warn
from ..._design import LinearTotals
from ..._inference.proportions import Proportions, independent_rows
from ..._inference.rubin import pooled_variances
from ..domains import support_notes
from .data import TableData


@dataclass(frozen=True, eq=False)
class Shares:
    """Each cell's share of its group, and that group's rows and df."""

    values: Array
    variances: Array
    rows: Array
    independent: Array
    df: Array | None

    @property
    def deff(self) -> Array:
        return divide(self.variances * self.rows, self.values * (1 - self.values), fill=np.nan)

    @property
    def proportions(self) -> Proportions:
        return Proportions(self.values, root(self.variances), self.independent, self.df)

    def columns(self, alpha: float, interval: str) -> dict[str, Array]:
        se = root(self.variances)
        lower, upper = self.proportions.limits(interval, alpha).T
        return {"proportion": self.values, "se": se, "deff": self.deff, "lower": lower, "upper": upper}


def shares_within(data: TableData, axes: tuple[int, ...]) -> Shares:
    """The shares within each combination of the factors `axes`; without any, of the whole table."""
    if data.imputed:
        return _pooled([shares_within(each, axes) for each in data.imputed], data.within)
    codes = data.grid.codes(axes) if axes else np.zeros(len(data.proportions), dtype=np.intp)
    whole = np.bincount(codes, data.proportions)
    values = divide(data.proportions, whole[codes], fill=np.nan)
    rows = data.nobs * whole if data.counts is None else np.bincount(codes, data.counts)
    independent, df = rows, None if data.df is None else np.minimum(data.df, np.maximum(rows - 1, 0))
    if data.support is not None:
        support = data.support.merged(codes, len(whole))
        df, independent = support.df, independent_rows(rows, support)
    variances = np.full(len(values), np.nan) if axes or data.variances is None else data.variances
    if axes and data.cov is not None:
        variances = _variances(data, axes, codes, values)
    return Shares(values, variances, rows[codes], independent[codes], None if df is None else df[codes])


def _pooled(parts: list[Shares], within: str) -> Shares:
    values, variances, rows, independent = (
        np.array([getattr(part, name) for part in parts])
        for name in ("values", "variances", "rows", "independent")
    )
    total, df = pooled_variances(values, variances, [part.df for part in parts], within)
    return Shares(values.mean(axis=0), total, rows.mean(axis=0), independent.mean(axis=0), df)


def _variances(data: TableData, axes: tuple[int, ...], codes: Array, values: Array) -> Array:
    assert data.cov is not None
    n_groups = int(codes.max()) + 1
    totals = data.totals or LinearTotals(data.proportions, (data.cov,))
    labels = data.labels.iloc[grouping.one_row_each(codes, n_groups), list(axes)]
    support = None if data.support is None else data.support.merged(codes, n_groups)
    variances, notes = np.full(len(codes), np.nan), []
    for group in np.unique(codes[~np.isnan(values)]):
        if support is None or not support.alone[group]:
            cells = np.flatnonzero(codes == group)
            found = totals.shares_covariance(cells)
            variances[cells] = found.matrix.diagonal()
            notes += [f"In {grouping.describe_rows(labels.iloc[[group]])}: {note}" for note in found.notes]
    if support is not None:
        notes = notes[:3] + support_notes(labels, support)
    else:
        # Without the design, a group within one PSU cannot be told from a census: neither shows a variance.
        hidden = np.bincount(codes, (variances == 0) & (values * (1 - values) > 0)) > 0
        variances[hidden[codes]] = np.nan
        if hidden.any():
            notes.append(
                f"The covariance gives the shares of {grouping.describe_rows(labels[hidden])} no variance, "
                "as if it lies within one PSU, so their errors and limits are NaN."
            )
        if data.counts is not None:
            notes.append(
                "This table was saved without the PSUs of its cells, so the limits of a group in few PSUs "
                "are too narrow. Estimate it again."
            )
    for note in notes:
        warn(note)
    return variances
