"""From the user's arguments to the `Spec` of a SurveyGLM."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._base import columns, grouping
from ..._base.arrays import Array
from ..._base.errors import SurveyError, counted, warn
from ..._base.matrix import select
from ..._base.partitions import is_dask, needs_memory
from ..._base.parts import Parts
from ..._design import (
    Located,
    count_rows,
    design_index,
    group_reader,
    is_spread,
    locate,
)
from ..._formula import (
    Reading,
    Terms,
    build,
    read_response,
)
from ..._numerics.families import Kernel, kernel_of
from ..core.fitting import check_response
from ..core.model import Source
from .offsets import known_part
from .partitioned import from_partitions
from .rows import GLMSpec, Maker, Matrices, Options, make_spec, narrowed, with_trials
from .subgroups import in_memory

# With fewer rows a group than this, a logit's slopes are biased by more than a few percent.
_SMALL_GROUP = 20


def from_formula(
    formula: str, data: Any, design: Any, family: Any, subset: Any, levels: bool = False, **extras: Any
) -> GLMSpec:
    """With `levels`, the response is the position of its level."""
    reading: Reading = "levels" if levels else kernel_of(family).is_binomial
    if is_spread(design, data):
        return from_partitions(formula, data, design, family, subset, reading, **extras)
    part = Located(*locate(design, data, subset))

    def make(mask: Array) -> Matrices:
        return Matrices.of(build(formula, part.frame, mask, binary=reading, wide=True))

    return _in_memory(make, part, design, family, True, **extras)


def from_arrays(endog: Any, exog: Any, design: Any, family: Any, subset: Any, **extras: Any) -> GLMSpec:
    if is_dask(endog) or is_dask(exog):
        raise needs_memory("A model from endog and exog", "Use SurveyGLM.from_formula")
    left, right, labelled = _as_frames(endog, exog, design)
    part = Located(*locate(design, right, subset))
    names = list(map(str, right.columns))
    matrix = np.array([columns.numbers(series, "exog") for _, series in right.items()]).T

    def make(mask: Array) -> Matrices:
        mask = mask & ~columns.incomplete(left) & ~np.isnan(matrix).any(axis=1)
        part.domain.restrict(mask)
        for name, values in zip(names, matrix[mask].T, strict=True):
            columns.check_finite(values, name, "exog")
        name = " + ".join(map(str, left.columns))
        response = read_response(
            [series[mask] for _, series in left.items()], name, kernel_of(family).is_binomial
        )
        exog = np.asfortranarray(matrix[mask])
        terms = Terms.one_each(names, ((exog == exog[0]).all(axis=0) & (exog[0] != 0)).tolist())
        return Matrices(response, exog, mask, terms, None, {})

    return _in_memory(make, part, design, family, labelled, **extras)


def _as_frames(endog: Any, exog: Any, design: Any) -> tuple[pd.DataFrame, pd.DataFrame, bool]:
    indexed = [each.index for each in (endog, exog) if isinstance(each, pd.Series | pd.DataFrame)]
    if len(endog) != len(exog) or not all(index.equals(indexed[0]) for index in indexed):
        raise SurveyError("endog and exog must have the same rows, with the same index.")
    index = indexed[0] if indexed else design_index(design, len(endog))
    left, right = (pd.DataFrame(each).set_axis(index) for each in (endog, exog))
    for frame, given in ((left, endog), (right, exog)):
        if isinstance(given, patsy.DesignMatrix) and hasattr(given, "design_info"):
            frame.columns = given.design_info.column_names
    if not isinstance(exog, pd.Series | pd.DataFrame) and not hasattr(exog, "design_info"):
        constant = (right == 1).all().to_numpy()
        right.columns = np.where(constant, "const", [f"x{k}" for k in np.cumsum(~constant)]).tolist()
    if (
        getattr(endog, "name", None) is None
        and not hasattr(endog, "columns")
        and not hasattr(endog, "design_info")
    ):
        left.columns = ["y", "failures", *range(left.shape[1])][: left.shape[1]]
    return left, right, bool(indexed)


def _in_memory(
    make: Maker,
    part: Located,
    design: Any,
    family: Any,
    labelled: bool,
    *,
    offset: Any,
    exposure: Any,
    within: Any,
) -> GLMSpec:
    known = known_part(part.frame, family, offset, exposure, part.keep)
    usable = part.keep if known is None else part.keep & ~np.isnan(known)
    notes: list[str] = []
    groups, labels, make = None, None, with_trials(make)
    if within is None or within is False:
        made = make(usable)
    else:
        by = group_reader(design, within, "within")(part)
        made, groups, labels, notes = _absorb(make, by, usable & ~columns.incomplete(by), kernel_of(family))
    check_response(
        family, made.response.values, made.response.name, lambda bad: counted(int(bad.sum()), "row")
    )
    rows = made.rows(part, known, groups)
    options = Options(family, option(offset), option(exposure), labels)
    spec = make_spec(made, Source.of(rows), options, count_rows(Parts(part)), notes)
    origin = partial(in_memory, rows, part.frame.copy(deep=False), made.mask)
    return replace(spec, rows=rows, labelled=labelled, origin=origin)


def option(value: Any) -> Any:
    return value if isinstance(value, Hashable) else True


def _absorb(
    make: Maker, by: pd.DataFrame, mask: Array, kernel: Kernel
) -> tuple[Matrices, Array, pd.DataFrame, list[str]]:
    """The matrices without an intercept, on the groups whose own intercept has a finite estimate."""
    made, notes = make(mask), []
    groups, labels = grouping.read_groups(by, made.mask)
    sizes = np.bincount(groups)
    means = np.bincount(groups, made.response.values) / sizes
    empty = (kernel.margin(means) == 0) & np.isinf(kernel.edge(means)) & kernel.allows_zero
    if empty.all():
        raise SurveyError(f"The response {made.response.name} varies within no group.")
    if empty.any():
        notes.append(
            f"{counted(int(empty.sum()), 'group')} with {counted(int(sizes[empty].sum()), 'row')} dropped "
            f"out: the response is {'all 0 or all 1' if kernel.is_binomial else 'all 0'} there, so it says "
            "nothing of the slopes."
        )
        made = make(narrowed(made.mask, ~empty[groups]))
        groups, labels = grouping.group_rows(by, made.mask)
    trials = len(groups) if made.response.trials is None else made.response.trials.sum()
    if kernel.is_binomial and not kernel.walls and trials < _SMALL_GROUP * len(labels):
        notes.append(
            f"The groups average {trials / len(labels):.1f} rows. With small groups, an intercept for each "
            "biases a binary model's slopes away from zero, by roughly one part in the group size."
        )
        warn(notes[-1])
    return without_intercept(made), groups, labels, notes


def without_intercept(made: Matrices) -> Matrices:
    terms, exog = made.terms, made.exog
    constant = [j for term, found in terms.positions.items() if not terms.factors[term] for j in found]
    terms = terms.without(constant)
    exog = select(exog, [j for j in range(exog.shape[1]) if j not in constant])
    if not terms.names:
        raise SurveyError("The groups or the baseline take the place of the intercept. Add a regressor.")
    return replace(made, exog=exog, terms=terms)
