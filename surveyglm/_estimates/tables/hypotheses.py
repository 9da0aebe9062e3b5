"""Tests on a table whose null proportions have a closed form."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping
from ..._base.arrays import Array
from ..._base.errors import SurveyError, check_choice, listing
from ..._inference.cells import STATISTICS, CellModel
from ..._inference.closed_form import Hierarchy
from ..._inference.corrections import Evidence
from ..._inference.hypotheses import Contrasts, rao_scott_advice
from ..._numerics.linalg import complement
from ..published import check_sequence
from .data import TableData


def independence(data: TableData, statistic: str, deff_at: str) -> Evidence:
    check_choice("statistic", statistic, STATISTICS)
    grid, p = data.grid, data.proportions
    if sum(size > 1 for size in grid.shape) < 2:
        sizes = listing(f"{name} has {size}" for name, size in zip(grid.names, grid.shape, strict=True))
        raise SurveyError(f"A test of independence needs two factors with two levels or more; {sizes}.")
    codes = [grid.codes((axis,)) for axis in range(len(grid.shape))]
    margins = [np.bincount(each, p)[each] for each in codes]
    fitted = functools.reduce(np.multiply, margins)
    matrix = np.column_stack(
        [np.ones(len(p)), *(each[:, None] == np.arange(1, each.max() + 1) for each in codes)]
    )
    hypothesis = f"independence of {' and '.join(grid.names)}"
    if statistic != "wald":
        model = CellModel(matrix, fitted, Hierarchy.of(frozenset([axis]) for axis in range(len(codes))))
        return data.cells.evidence(hypothesis, model, None, statistic, deff_at, data.df)
    # Observed less fitted is taken on the scale of counts where their covariance is known, as R and Stata do.
    jacobian = np.eye(len(p)) + (len(codes) - 1) * fitted[:, None]
    for each, margin in zip(codes, margins, strict=True):
        jacobian -= (each[:, None] == each) * (fitted / margin)[:, None]
    return _wald(
        data, hypothesis, matrix, fitted, jacobian, data.cov if data.count_cov is None else data.count_cov
    )


def given_proportions(data: TableData, expected: Any, statistic: str, deff_at: str) -> Evidence:
    check_choice("statistic", statistic, STATISTICS)
    fitted, hypothesis = _read_expected(data, expected), "the population has the expected proportions"
    ones = np.ones((len(fitted), 1))
    if len(fitted) < 2:
        raise SurveyError("The table has one cell, so there is nothing to test.")
    if statistic == "wald":
        return _wald(data, hypothesis, ones, fitted, np.eye(len(fitted)), data.cov)
    return data.cells.evidence(
        hypothesis, CellModel(ones, fitted, Hierarchy.of([])), None, statistic, deff_at, data.df
    )


def _wald(
    data: TableData, hypothesis: str, matrix: Array, fitted: Array, jacobian: Array, cov: Array | None
) -> Evidence:
    """The Wald test that observed less fitted is zero."""
    if cov is None:
        raise SurveyError("A Wald test needs the covariance of the cells (cov=). Use statistic='pearson'.")
    tested = complement(matrix).T
    effects, constraints = tested @ (data.proportions - fitted), tested @ jacobian
    root = np.diag(np.sqrt(fitted / data.nobs))
    return Contrasts.of(constraints, effects, cov, root).wald(
        hypothesis, data.df, rao_scott_advice("pearson")
    )


def _read_expected(data: TableData, expected: Any) -> Array:
    index = grouping.as_index(data.labels)
    if (
        isinstance(expected, pd.Series)
        and index.nlevels > 1
        and set(expected.index.names) == set(index.names)
    ):
        expected = expected.reorder_levels(index.names)
    if isinstance(expected, Mapping | pd.Series):
        given = dict(expected.items())
        lacking = [label for label in index if label not in given]
        if lacking:
            raise SurveyError(
                f"{listing(map(repr, lacking))} is not in expected, which has {listing(map(repr, given))}."
            )
        extra = {label for label, share in given.items() if share != 0} - set(index)
        if extra:
            raise SurveyError(
                f"expected has {listing(extra)}, which is empty in the sample. Merge it with another level."
            )
        values = columns.as_floats([given[label] for label in index], "expected")
    else:
        values = columns.as_floats(expected, "expected")
        check_sequence(bool(data.reordered and np.ptp(values)), index, "expected")
    if values.shape not in ((len(index),), data.grid.shape):
        raise SurveyError(f"expected has the shape {values.shape}, and the table has {data.grid.shape}.")
    if not (np.isfinite(values) & (values > 0)).all():
        raise SurveyError(f"expected must be positive in every cell, and is {listing(values.ravel())}.")
    return values.ravel() / values.sum()
