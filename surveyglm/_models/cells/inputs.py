"""What the `Spec` of every model on cells is made from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base import grouping
from ..._base.arrays import Array
from ..._base.errors import SurveyError, listing
from ..._base.records import record
from ..._estimates.means.results import DomainMeans
from ..._estimates.tables.results import SurveyTable
from ..._formula import Built, build
from ..._formula.terms import split
from ..._inference.cells import Cells
from ..core.model import Rows, Spec


@record("cell-options")
@dataclass(frozen=True, eq=False)
class Options:
    family: Any
    structural_zeros: pd.DataFrame | None = None


@record("cell-rows")
@dataclass(frozen=True, eq=False)
class CellRows:
    """`smallest` is the number of rows in the smallest cell that has any, if the cells came from rows."""

    cells: Cells
    labels: pd.DataFrame
    smallest: int | None


CellSpec = Spec[Options, CellRows]


def check_source(source: Any, kind: type, design: Any, **others: Any) -> bool:
    """Whether `source` is a ready estimate and not rows of data."""
    if isinstance(source, kind):
        extra = [name for name, value in {"design": design, **others}.items() if value is not None]
        if extra:
            raise SurveyError(f"{listing(extra)} goes with rows of data. A {kind.__name__} has it already.")
        return True
    if isinstance(source, SurveyTable | DomainMeans) or design is None:
        raise SurveyError(f"This model takes a {kind.__name__}, or a DataFrame together with design=.")
    return False


def build_on_cells(formula: str, labels: pd.DataFrame, keep: Array, bare_factors: bool) -> Built:
    built = build(split(formula, "~")[-1], labels, keep, response=False, bare_factors=bare_factors)
    if not np.array_equal(built.mask, keep):
        raise SurveyError(
            f"The formula is undefined for {grouping.describe_rows(labels[keep & ~built.mask])}."
        )
    return replace(built, coding=replace(built.coding, formula=formula))


def make_spec(
    response: str, built: Built, rows: CellRows, nobs: Any, source: Any, facts: Any, options: Options
) -> CellSpec:
    index = grouping.as_index(rows.labels) if rows.labels.shape[1] else pd.Index([response])
    cells = ("Cells", f"{len(index):,}, by {listing(rows.labels.columns) or 'nothing'}")
    facts, held = [*facts, cells, *source.facts], Rows(rows.cells.observed, built.exog, index, rows)
    return Spec(
        response=response,
        terms=built.coding.terms,
        coding=built.coding,
        nobs=nobs,
        design_df=source.df,
        facts=facts,
        notes=list(source.notes),
        options=options,
        rows=held,
    )
