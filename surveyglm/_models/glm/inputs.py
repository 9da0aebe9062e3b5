"""From the user's arguments to the `Spec` of a SurveyGLM."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._base import columns, grouping
from ..._base.arrays import Array
from ..._base.errors import SurveyError, counted, warn
from ..._base.records import record
from ..._base.summary import row_facts
from ..._design import Domain, design_index, group_labels, locate
from ..._formula import Coding, Response, Terms, build, read_response
from ..._numerics.families import Kernel, kernel_of
from ..core.confined import doubtful_levels
from ..core.fitting import check_response, describe_family
from ..core.model import Rows, Spec
from .offsets import known_part

# With fewer rows a group than this, a logit's slopes are biased by more than a few percent.
_SMALL_GROUP = 20


@record("glm-options")
@dataclass(frozen=True, eq=False)
class Options:
    """`offset` and `exposure` are column names, True if given as values, or None. `groups` has the labels."""

    family: Any
    offset: Any
    exposure: Any
    groups: pd.DataFrame | None


@record("glm-rows")
@dataclass(frozen=True, eq=False)
class GLMRows:
    """`offset` includes the log of the exposure. `variables` are those of the formula's right-hand side."""

    domain: Domain
    offset: Array | None
    trials: Array | None
    groups: Array | None
    variables: dict[str, Any]


@dataclass(frozen=True)
class _Matrices:
    response: Response
    exog: Array
    mask: Array
    terms: Terms
    coding: Coding | None
    variables: dict[str, Any]


Maker = Callable[[Array], _Matrices]


def from_formula(formula: str, data: Any, design: Any, family: Any, subset: Any, **extras: Any) -> Spec:
    frame, domain, keep = locate(design, data, subset)

    def make(mask: Array) -> _Matrices:
        built = build(formula, frame, mask, binary=kernel_of(family).is_binomial)
        return _Matrices(
            built.response, built.exog, built.mask, built.coding.terms, built.coding, built.variables
        )

    return _assemble(make, frame, design, domain, keep, family, True, **extras)


def from_arrays(endog: Any, exog: Any, design: Any, family: Any, subset: Any, **extras: Any) -> Spec:
    left, right, labelled = _as_frames(endog, exog, design)
    frame, domain, keep = locate(design, right, subset)
    names = list(map(str, right.columns))
    matrix = np.array([columns.numbers(series, "exog") for _, series in right.items()]).T

    def make(mask: Array) -> _Matrices:
        mask = mask & ~columns.incomplete(left) & ~np.isnan(matrix).any(axis=1)
        domain.restrict(mask)
        for name, values in zip(names, matrix[mask].T, strict=True):
            columns.check_finite(values, name, "exog")
        name = " + ".join(map(str, left.columns))
        response = read_response(
            [series[mask] for _, series in left.items()], name, kernel_of(family).is_binomial
        )
        exog = np.asfortranarray(matrix[mask])
        terms = Terms.one_each(names, ((exog == exog[0]).all(axis=0) & (exog[0] != 0)).tolist())
        return _Matrices(response, exog, mask, terms, None, {})

    return _assemble(make, frame, design, domain, keep, family, labelled, **extras)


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


def _assemble(
    make: Maker,
    frame: pd.DataFrame,
    design: Any,
    domain: Domain,
    keep: Array,
    family: Any,
    labelled: bool,
    *,
    offset: Any,
    exposure: Any,
    within: Any,
) -> Spec:
    known = known_part(frame, family, offset, exposure, keep)
    usable = keep if known is None else keep & ~np.isnan(known)
    notes: list[str] = []
    groups, labels, why, make = None, None, "missing values", _with_trials(make)
    if within is None or within is False:
        made = make(usable)
    else:
        by = group_labels(design, frame, domain, within, "within")
        made, groups, labels, notes = _absorb(make, by, usable & ~columns.incomplete(by), kernel_of(family))
        why = "missing values or uninformative groups"
    response, mask = made.response, made.mask
    if response.trials is not None:
        why = why.replace("missing values", "missing values or no trials")
    check_response(family, response.values, response.name, lambda bad: counted(int(bad.sum()), "row"))
    domain = domain.restrict(mask)
    facts = [("Family", describe_family(family))]
    if response.event is not None:
        facts.append(("Event", f"{response.name} = {response.event}"))
    confined = False
    if made.coding is not None:
        inside = np.where(kernel_of(family).margin(response.values) > 0, response.values, np.nan)
        doubts, confined = doubtful_levels(made.coding, made.variables, domain, inside)
        notes += doubts
    options = Options(family, _option(offset), _option(exposure), labels)
    given = {"Offset": options.offset, "Exposure": options.exposure}
    facts += [
        (role, "given" if name is True else str(name)) for role, name in given.items() if name is not None
    ]
    if labels is not None:
        facts.append(("Within", f"{len(labels):,} groups of {', '.join(map(str, labels.columns))}"))
    facts += [("Design", domain.describe()), *row_facts(len(frame), int(keep.sum()), domain.n, why)]
    more = GLMRows(domain, None if known is None else known[mask], response.trials, groups, made.variables)
    rows = Rows(response.values, made.exog, frame.index if mask.all() else frame.index[mask], more)
    return Spec(
        response.name,
        made.terms,
        made.coding,
        domain.n,
        domain.df,
        facts,
        notes,
        options,
        rows,
        labelled,
        confined,
    )


def _with_trials(make: Maker) -> Maker:
    """A row with no trials says nothing, and is outside the domain as one with a missing value is."""

    def made_with_trials(mask: Array) -> _Matrices:
        made = make(mask)
        if made.response.trials is None or made.response.trials.all():
            return made
        if not made.response.trials.any():
            raise SurveyError(f"The response {made.response.name} has no trials in any row.")
        return make(_narrowed(made.mask, made.response.trials > 0))

    return made_with_trials


def _narrowed(mask: Array, kept: Array) -> Array:
    """`mask`, less those of its rows that are not `kept`."""
    mask = mask.copy()
    mask[mask] = kept
    return mask


def _option(value: Any) -> Any:
    return value if isinstance(value, Hashable) else True


def _absorb(
    make: Maker, by: pd.DataFrame, mask: Array, kernel: Kernel
) -> tuple[_Matrices, Array, pd.DataFrame, list[str]]:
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
        made = make(_narrowed(made.mask, ~empty[groups]))
        groups, labels = grouping.group_rows(by, made.mask)
    trials = len(groups) if made.response.trials is None else made.response.trials.sum()
    if kernel.is_binomial and not kernel.walls and trials < _SMALL_GROUP * len(labels):
        notes.append(
            f"The groups average {trials / len(labels):.1f} rows. With small groups, an intercept for each "
            "biases a binary model's slopes away from zero, by roughly one part in the group size."
        )
        warn(notes[-1])
    terms, exog = made.terms, made.exog
    constant = [j for term, found in terms.positions.items() if not terms.factors[term] for j in found]
    terms, exog = (
        terms.without(constant),
        exog[:, 1:] if constant == [0] else np.delete(exog, constant, axis=1),
    )
    if not terms.names:
        raise SurveyError("With within=, the groups take the place of the intercept. Add a regressor.")
    return (
        _Matrices(made.response, exog, made.mask, terms, made.coding, made.variables),
        groups,
        labels,
        notes,
    )
