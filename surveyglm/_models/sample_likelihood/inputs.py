"""From the user's arguments to the `Spec` of a sample-likelihood model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping
from ..._base.arrays import Array
from ..._base.errors import SurveyError
from ..._base.parts import Parts
from ..._base.records import record
from ..._base.summary import row_facts
from ..._design import Domain, Located, group_reader, locate
from ..._formula import Built, build
from ..core.confined import Responses, doubtful_levels
from ..core.model import Rows, Spec
from ..core.two_stage import check_groups, group_fact, read_group_weights

_MAX_SUMS = 300_000_000

_CALIBRATED = "The calibrated weights are used. Errors take them as fixed, but for 'pseudo' with one level."


@record("selection-rows")
@dataclass(frozen=True, eq=False)
class SelectionRows:
    """`groups` are the random groups, or in the one-level model the cells of the formula's factors.

    In that model, `levels` has each factor's level in each cell.
    """

    domain: Domain
    groups: Array
    labels: pd.DataFrame | None
    group_weights: Array | None
    levels: dict[str, Array] | None = None


@record("selection-options")
@dataclass(frozen=True)
class Settings:
    """The arguments of ``fit`` that choose the estimator."""

    estimator: str = "sample"
    selection: str = "within"
    scaling: str = "none"


SelectionSpec = Spec[Settings, SelectionRows]


def _spec(
    built: Built,
    frame: pd.DataFrame,
    keep: Array,
    domain: Domain,
    more: SelectionRows,
    df: float,
    facts: Any,
    settings: Settings,
) -> SelectionSpec:
    facts = [*facts, ("Design", more.domain.describe()), *row_facts(len(frame), int(keep.sum()), domain.n)]
    if domain.weights.min() < 0:
        raise SurveyError(
            "This model takes logarithms of the weights, and calibration made some negative. Use rake()."
        )
    rows = Rows(built.response.values, built.exog, frame.index[built.mask], more)
    notes = [_CALIBRATED] if domain.is_calibrated else []
    doubts, confined = doubtful_levels(
        built.coding, Parts(Responses(built.response.values, built.variables, domain)), domain
    )
    notes += doubts
    return Spec(
        response=built.response.name,
        terms=built.coding.terms,
        coding=built.coding,
        nobs=domain.n,
        design_df=df,
        facts=facts,
        notes=notes,
        options=settings,
        rows=rows,
        confined=confined,
    )


def one_level(formula: str, data: Any, design: Any, subset: Any) -> SelectionSpec:
    frame, domain, keep = locate(design, data, subset)
    built = build(formula, frame, keep)
    domain = domain.restrict(built.mask)
    codes = {
        name: factor.codes(factor.value(built.variables, domain.n).labels)
        for name, factor in built.coding.factors.items()
        if factor.levels is not None and factor.row_wise
    }
    cells, n_cells = grouping.cross([np.zeros(domain.n, dtype=np.intp), *codes.values()])
    rows = grouping.one_row_each(cells, n_cells)
    more = SelectionRows(domain, cells, None, None, {name: each[rows] for name, each in codes.items()})
    return _spec(built, frame, keep, domain, more, domain.df, [], Settings())


def regrouped(spec: SelectionSpec) -> SelectionSpec:
    """A one-level model that has lost some terms, with the cells of the factors that it still has."""
    assert spec.rows is not None
    more, terms = spec.rows.more, spec.terms
    if not more.levels:
        return spec
    kept = {name for term in terms.positions for name in terms.factors[term]}
    codes = [each[more.groups] for name, each in more.levels.items() if name in kept]
    more = replace(more, groups=grouping.cross([0 * more.groups, *codes])[0], levels=None)
    return replace(spec, rows=replace(spec.rows, more=more))


def two_level(
    formula: str, data: Any, design: Any, groups: Any, group_weights: Any, subset: Any
) -> SelectionSpec:
    frame, domain, keep = locate(design, data, subset)
    by = group_reader(design, groups, "groups")(Located(frame, domain, keep))
    if by.shape[1] == 0:
        raise SurveyError("groups must name the column of groups.")
    built = build(formula, frame, keep & ~columns.incomplete(by))
    domain = domain.restrict(built.mask)
    codes, labels = grouping.read_groups(by, built.mask)
    check_groups(len(labels), domain.n)
    if len(labels) * (built.exog.shape[1] + 2) ** 2 > _MAX_SUMS:
        raise SurveyError(
            f"{len(labels):,} groups by {built.exog.shape[1]:,} coefficients pass the limit on memory. Use "
            "fewer terms."
        )
    weights = (
        None if group_weights is None else read_group_weights(frame, group_weights, built.mask, codes, labels)
    )
    more = SelectionRows(domain, codes, labels, weights)
    facts = [group_fact(codes, labels)]
    df = more.domain.of_groups(codes, len(labels)).df
    return _spec(built, frame, keep, domain, more, df, facts, Settings("ml" if weights is None else "sample"))
