"""From the user's arguments to the `Spec` of a SurveyGLM."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._base import columns, grouping
from ..._base.arrays import Array
from ..._base.errors import NoRowsError, SurveyError, caller_namespace, counted, in_scope, is_number, warn
from ..._base.matrix import Exog, select
from ..._base.partitions import Partitions, is_dask, needs_memory, shape_of
from ..._base.parts import Parts, RowRecord
from ..._base.records import record
from ..._base.summary import row_facts
from ..._design import (
    Domain,
    Located,
    SpreadDomain,
    count_rows,
    design_index,
    group_reader,
    is_spread,
    locate,
    locate_parts,
    row_wise_query,
    tally,
)
from ..._formula import Built, Coding, Response, Terms, all_variables, build, learn_from_parts, read_response
from ..._numerics.families import Kernel, kernel_of
from ..core.confined import Responses, doubtful_levels
from ..core.fitting import check_response, describe_family
from ..core.model import Rows, Source, Spec
from .offsets import known_part
from .subgroups import in_memory, with_columns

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
class GLMRows(RowRecord):
    """`offset` includes the log of the exposure. `variables` are those of the formula's right-hand side."""

    domain: Domain
    offset: Array | None
    trials: Array | None
    groups: Array | None
    variables: dict[str, Any]


GLMSpec = Spec[Options, GLMRows]


@dataclass(frozen=True)
class _Matrices:
    response: Response
    exog: Exog
    mask: Array
    terms: Terms
    coding: Coding | None
    variables: dict[str, Any]

    @classmethod
    def of(cls, built: Built) -> _Matrices:
        return cls(
            built.response, built.matrix, built.mask, built.coding.terms, built.coding, built.variables
        )

    def rows(self, part: Located, known: Array | None, groups: Array | None = None) -> Rows[GLMRows]:
        mask, index = self.mask, part.frame.index
        more = GLMRows(
            part.domain.restrict(mask),
            None if known is None else known[mask],
            self.response.trials,
            groups,
            self.variables,
        )
        return Rows(self.response.values, self.exog, index if mask.all() else index[mask], more)


Maker = Callable[[Array], _Matrices]


def from_formula(formula: str, data: Any, design: Any, family: Any, subset: Any, **extras: Any) -> GLMSpec:
    if is_spread(design, data):
        return _from_partitions(formula, data, design, family, subset, **extras)
    part = Located(*locate(design, data, subset))

    def make(mask: Array) -> _Matrices:
        return _Matrices.of(build(formula, part.frame, mask, binary=kernel_of(family).is_binomial, wide=True))

    return _in_memory(make, part, design, family, True, **extras)


def _from_partitions(
    formula: str, data: Any, design: Any, family: Any, subset: Any, *, offset: Any, exposure: Any, within: Any
) -> GLMSpec:
    if within is not None and within is not False:
        raise needs_memory("within=", "Put the groups in the formula as a factor, or call .compute()")
    if not all(isinstance(each, str | None) or is_number(each) for each in (offset, exposure)):
        raise SurveyError("For a Dask DataFrame, offset and exposure must name columns.")
    shape, options = shape_of(data), Options(family, offset, exposure, None)
    offsets = {
        role: [name] for role, name in (("offset", offset), ("exposure", exposure)) if isinstance(name, str)
    }
    wanted, scope = {"The formula": all_variables(formula, shape), **offsets}, dict(caller_namespace())
    scope = {name: scope[name] for name in scope if isinstance(subset, str) and f"@{name}" in subset}
    located, whole = locate_parts(design, data, subset, wanted)
    assert isinstance(located, Partitions) and isinstance(whole, SpreadDomain)

    def usable(part: Located) -> tuple[Array | None, Array]:
        known = known_part(part.frame, family, offset, exposure, part.keep)
        return known, part.keep if known is None else part.keep & ~np.isnan(known)

    learned = learn_from_parts(
        formula,
        located.with_replicates(),
        shape,
        lambda part: (part.frame, usable(part)[1]),
        kernel_of(family).is_binomial,
        lambda part, mask: tally(part.domain.restrict(mask)),
    )
    reader = learned.reader

    def masked_rows(part: Located) -> tuple[Rows[GLMRows], Array]:
        known, mask = usable(part)
        made = _with_trials(lambda mask: _Matrices.of(reader(part.frame, mask)))(mask)
        return made.rows(part, known), made.mask

    def origin(names: list[Hashable], query: Any) -> Source[GLMRows]:
        if not isinstance(query, str | None):
            raise SurveyError(
                "For a model of a Dask DataFrame, the subset of margins must be a query string."
            )
        read, chosen = row_wise_query(query, shape)
        with in_scope(scope):
            wider = locate_parts(design, data, subset, {**wanted, "by": [*names, *read]})[0]
        assert isinstance(wider, Partitions)

        def rows(part: Located) -> Rows[GLMRows]:
            own, mask = masked_rows(part)
            is_witness = not {*names, *read} <= set(part.frame.columns)
            return own if is_witness else with_columns(own, part.frame, mask, names, chosen(part.frame))

        return replace(source, parts=wider.with_sample(learned.witness).map(rows))

    seen = _Matrices.of(reader(learned.witness, np.ones(len(learned.witness), dtype=bool)))
    check_response(family, seen.response.values, seen.response.name, lambda bad: "some rows")
    parts = located.with_sample(learned.witness).map(lambda part: masked_rows(part)[0])
    source = Source(parts, whole.of(parts, learned.more if seen.response.trials is None else None))
    counts = learned.n_rows, located.reduce(lambda part: int(part.keep.sum())) if offsets else learned.n_kept
    return replace(_spec(seen, source, options, counts, learned.notes), source=source, origin=origin)


def from_arrays(endog: Any, exog: Any, design: Any, family: Any, subset: Any, **extras: Any) -> GLMSpec:
    if is_dask(endog) or is_dask(exog):
        raise needs_memory("A model from endog and exog", "Use SurveyGLM.from_formula")
    left, right, labelled = _as_frames(endog, exog, design)
    part = Located(*locate(design, right, subset))
    names = list(map(str, right.columns))
    matrix = np.array([columns.numbers(series, "exog") for _, series in right.items()]).T

    def make(mask: Array) -> _Matrices:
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
        return _Matrices(response, exog, mask, terms, None, {})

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
    groups, labels, make = None, None, _with_trials(make)
    if within is None or within is False:
        made = make(usable)
    else:
        by = group_reader(design, within, "within")(part)
        made, groups, labels, notes = _absorb(make, by, usable & ~columns.incomplete(by), kernel_of(family))
    check_response(
        family, made.response.values, made.response.name, lambda bad: counted(int(bad.sum()), "row")
    )
    rows, options = (
        made.rows(part, known, groups),
        Options(family, _option(offset), _option(exposure), labels),
    )
    spec = _spec(made, Source(Parts(rows), rows.more.domain), options, count_rows(Parts(part)), notes)
    origin = partial(in_memory, rows, part.frame.copy(deep=False), made.mask)
    return replace(spec, rows=rows, labelled=labelled, origin=origin)


def _spec(
    made: _Matrices, source: Source[GLMRows], options: Options, counts: tuple[int, int], notes: list[str]
) -> GLMSpec:
    """The model without its rows. `counts` are those of the data's rows, and of those in the subset."""
    response, domain, labels, kernel = made.response, source.domain, options.groups, kernel_of(options.family)
    why = (
        "missing values"
        + " or no trials" * (response.trials is not None)
        + " or uninformative groups" * (labels is not None)
    )
    facts = [("Family", describe_family(options.family))]
    if response.event is not None:
        facts.append(("Event", f"{response.name} = {response.event}"))
    given = {"Offset": options.offset, "Exposure": options.exposure}
    facts += [
        (role, "given" if name is True else str(name)) for role, name in given.items() if name is not None
    ]
    if labels is not None:
        facts.append(("Within", f"{len(labels):,} groups of {', '.join(map(str, labels.columns))}"))
    facts += [("Design", domain.describe()), *row_facts(*counts, domain.n, why)]

    def responses(rows: Rows[GLMRows]) -> Responses:
        return Responses(rows.endog, rows.more.variables, rows.more.domain)

    doubts, confined = (
        ([], False)
        if made.coding is None
        else doubtful_levels(made.coding, source.parts.map(responses), domain, lambda y: kernel.margin(y) > 0)
    )
    return Spec(
        response=response.name,
        terms=made.terms,
        coding=made.coding,
        nobs=domain.n,
        design_df=domain.df,
        facts=facts,
        notes=[*notes, *doubts],
        options=options,
        rows=None,
        confined=confined,
    )


def _with_trials(make: Maker) -> Maker:
    """A row with no trials says nothing, and is outside the domain as one with a missing value is."""

    def made_with_trials(mask: Array) -> _Matrices:
        made = make(mask)
        if made.response.trials is None or made.response.trials.all():
            return made
        if not made.response.trials.any():
            raise NoRowsError(f"The response {made.response.name} has no trials in any row.")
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
        select(exog, [j for j in range(exog.shape[1]) if j not in constant]),
    )
    if not terms.names:
        raise SurveyError("With within=, the groups take the place of the intercept. Add a regressor.")
    return (
        _Matrices(made.response, exog, made.mask, terms, made.coding, made.variables),
        groups,
        labels,
        notes,
    )
