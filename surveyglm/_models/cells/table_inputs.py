"""From a table to the `Spec` of a log-linear model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping, subsets
from ..._base.arrays import Array
from ..._base.errors import SurveyError, listing
from ..._base.partitions import shape_of
from ..._estimates.tables.results import SurveyTable
from ..._formula import formula_columns
from ..._formula.terms import split
from ..._numerics.linalg import contains, redundant
from .inputs import CellRows, CellSpec, Options, build_on_cells, check_source, make_spec


def log_linear(
    formula: str, table: Any, design: Any, by: Any, subset: Any, structural_zeros: Any
) -> CellSpec:
    if isinstance(formula, str) and len(split(formula, "~")) > 1 and split(formula, "~")[0]:
        raise SurveyError("A log-linear formula has no response. Write it as 'a*b + c'.")
    if not check_source(table, SurveyTable, design, by=by, subset=subset):
        by = formula_columns(formula, shape_of(table))[1] if by is None else by
        table = SurveyTable.from_data(table, by, design=design, subset=subset)
    data, cells = table._data, table._data.cells
    keep, facts = ~_structural(data.labels, structural_zeros), []
    if not keep.all():
        if data.proportions[~keep].any():
            where = grouping.describe_rows(data.labels[~keep & (data.proportions > 0)])
            raise SurveyError(f"{where} is marked as a structural zero, but is not empty.")
        cells = cells.among(keep)
        facts.append(("Structural zeros", grouping.describe_rows(data.labels[~keep])))
    built = build_on_cells(formula, data.labels, keep, bare_factors=True)
    if not contains(built.exog, np.ones((len(built.exog), 1))):
        raise SurveyError("A log-linear model needs its intercept, which makes the proportions sum to 1.")
    smallest = None if data.counts is None else int(data.counts[data.counts > 0].min())
    rows = CellRows(cells, data.labels[keep].reset_index(drop=True), smallest)
    impossible = None if keep.all() else data.labels[~keep]
    spec = make_spec("proportion", built, rows, data.nobs, data, facts, Options(cells.family, impossible))
    return _without_aliases(replace(spec, confined=data.confined))


def _without_aliases(spec: CellSpec) -> CellSpec:
    """Drop the columns that scores or structural zeros make redundant.

    Patsy codes ``a:I(x)`` with a slope for every level of a, though x as a factor already holds their sum.
    The first level's slope goes, so that it is the reference. A term with nothing of its own is left for the
    error.
    """
    assert spec.rows is not None and spec.coding is not None
    exog, terms = spec.rows.matrix, spec.terms
    if spec.rows.more.cells.grid is not None and all(
        f.levels is not None for f in spec.coding.factors.values()
    ):
        return spec
    order = sorted(terms.positions, key=lambda term: len(terms.factors[term]))
    dropped = redundant(exog, [j for term in order for j in reversed(terms.positions[term])])
    if not dropped or any(found and set(found) <= set(dropped) for found in terms.positions.values()):
        return spec
    note = f"Redundant columns were left out: {listing(terms.names[j] for j in sorted(dropped))}."
    rows = replace(spec.rows, exog=np.delete(exog, dropped, axis=1))
    return replace(spec, terms=terms.without(dropped), rows=rows, notes=[*spec.notes, note])


def _structural(labels: pd.DataFrame, marked: Any) -> Array:
    """The cells that a query, a frame of labels, or a list of dicts or tuples marks."""
    if marked is None or isinstance(marked, str):
        return subsets.subset_mask(labels, marked) & (marked is not None)
    entries = marked.to_dict("records") if isinstance(marked, pd.DataFrame) else marked
    found = np.zeros(len(labels), dtype=bool)
    for entry in [entries] if isinstance(entries, Mapping) else entries:
        if not isinstance(entry, Mapping):
            if np.shape(entry) != (labels.shape[1],):
                raise SurveyError(
                    f"structural_zeros: {entry!r} must give a level for each of {listing(labels.columns)}."
                )
            entry = dict(zip(labels.columns, entry, strict=True))
        hits = np.all(
            [columns.column(labels, name, "structural_zeros") == level for name, level in entry.items()],
            axis=0,
        )
        if not hits.any():
            raise SurveyError(f"structural_zeros: the table has no cell ({grouping.describe_row(entry)}).")
        found |= hits
    return found
