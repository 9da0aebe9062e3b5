"""From a formula and a frame to a model matrix."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._base import columns, grouping, subsets
from .._base.arrays import Array
from .._base.errors import NoRowsError, SurveyError, caller_namespace, counted, listing, warn
from .._base.labels import own_form
from .._base.matrix import Exog, as_array, column_of
from .._base.parts import each_of
from .coding import MAX_COLUMNS, Coding, Factor, FixedContrast, Value, too_large, with_scores
from .expressions import Expression, parse
from .privacy import private_names
from .reach import goes_by_position, handles_missing, is_row_wise
from .response import Reading, Response, read_response
from .syntax import check_operators


@dataclass(frozen=True)
class Built:
    """A formula evaluated on the rows in `mask`, with the right-hand side's variables on those rows."""

    coding: Coding
    matrix: Exog
    mask: Array
    variables: dict[str, Any]
    left: Response | None

    @property
    def exog(self) -> Array:
        return as_array(self.matrix)

    @property
    def response(self) -> Response:
        assert self.left is not None
        return self.left


@dataclass(frozen=True)
class Parsed:
    left: list[Expression]
    right: dict[str, Expression]
    terms: list[list[str]]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.left, *self.right.values()]

    @property
    def response(self) -> str:
        return " + ".join(each.name for each in self.left)


def parse_formula(
    formula: Any, frame: pd.DataFrame, scope: Mapping[str, Any], response: bool | None
) -> Parsed:
    if not isinstance(formula, str):
        raise SurveyError(f"The formula must be a string, not {type(formula).__name__}.")
    try:
        described = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        hint = "\nArithmetic goes inside I(), as in I(x / 100)." * (
            "number" in str(error) or "'**'" in str(error)
        )
        raise SurveyError(f"The formula cannot be read: {error}{hint}") from None
    check_operators(formula, frame)
    if response and not described.lhs_termlist:
        raise SurveyError(f"The formula {formula!r} needs a response, as in 'y ~ x'.")
    if response is False and described.lhs_termlist:
        raise SurveyError(f"The formula {formula!r} must have no response. Give the right-hand side alone.")
    if not described.rhs_termlist:
        raise SurveyError(f"The formula {formula!r} has no terms.")
    if any(len(term.factors) != 1 for term in described.lhs_termlist):
        raise SurveyError(f"The response of {formula!r} must be one variable, or an expression inside I().")
    terms = [[factor.name() for factor in term.factors] for term in described.rhs_termlist]
    left = [parse(term.name(), frame, scope) for term in described.lhs_termlist]
    return Parsed(left, {name: parse(name, frame, scope) for term in terms for name in term}, terms)


def formula_columns(formula: str, frame: pd.DataFrame) -> tuple[str | None, list[str]]:
    """The formula's response as written, and the columns that its right-hand side reads."""
    parsed = parse_formula(formula, frame, caller_namespace(), None)
    names = dict.fromkeys(name for each in parsed.right.values() for name in each.variables)
    return parsed.response or None, list(names)


def build(
    formula: str,
    frame: pd.DataFrame,
    keep: Array,
    *,
    response: bool = True,
    binary: Reading = False,
    bare_factors: bool = False,
    wide: bool = False,
) -> Built:
    """Evaluate a formula on the rows in `keep` that have no missing value.

    Missing rows go first, so that transforms and factor levels see only the rows that are fitted. Only what
    goes by position, as a lag does, sees the whole frame. With `bare_factors` a bare variable is a factor
    whatever its dtype, and inside ``I()`` an ordered factor is its score. With `wide`, a factor of many
    levels stays as codes.
    """
    scope = caller_namespace()
    parsed = parse_formula(formula, frame, scope, response)

    def learner(each: Expression, data: Mapping[str, Any], n_rows: int) -> tuple[Factor, Value]:
        return learn(each, data, n_rows, bare_factors and each not in parsed.left)

    found = evaluate(parsed.expressions, frame, keep, scope, learner)
    found.warn_of_undefined()
    return assemble(formula, parsed, found, binary, wide)


@dataclass(frozen=True)
class Evaluated:
    """Each expression's factor and value on the rows in `mask`, and how many rows it left `undefined`."""

    mask: Array
    data: dict[str, Any]
    learned: dict[Expression, tuple[Factor, Value]]
    undefined: Counter[str]

    def warn_of_undefined(self) -> None:
        for name, count in self.undefined.items():
            warn(f"{name} is undefined in {counted(count, 'row')}, now left out.")

    def response_columns(self, left: list[Expression]) -> list[pd.Series]:
        return [part for each in left for part in _columns(self.learned[each][1], each.name)]


def evaluate(
    expressions: list[Expression],
    frame: pd.DataFrame,
    keep: Array,
    scope: Mapping[str, Any],
    learner: Callable[[Expression, Mapping[str, Any], int], tuple[Factor, Value]],
    dropped: Counter[str] | None = None,
) -> Evaluated:
    """Rows that are undefined are counted in `dropped`, even if none is left."""
    given = {name: _variable(name, frame, scope) for each in expressions for name in each.variables}
    # What looks across rows is evaluated once, as a second time it would see other rows.
    learned = {
        each: learner(each, {v: _on_rows(given[v], None) for v in each.variables}, len(frame))
        for each in expressions
        if goes_by_position(each)
    }
    mask = _complete_rows([each for each in expressions if each not in learned], given, keep)
    kept, dropped = np.flatnonzero(mask), Counter() if dropped is None else dropped
    while True:
        learned = {each: (f, value.take(kept)) for each, (f, value) in learned.items() if not f.row_wise}
        n_rows, chosen = len(kept), None if len(kept) == len(mask) else mask
        data = dict(zip(given, each_of(partial(_on_rows, mask=chosen), given.values(), n_rows), strict=True))
        learned = {each: learned.get(each) or learner(each, data, n_rows) for each in expressions}
        undefined = _undefined({each: value for each, (_, value) in learned.items()}, dropped, n_rows)
        if undefined is None:
            return Evaluated(mask, data, learned, dropped)
        mask[mask], kept = ~undefined, np.flatnonzero(~undefined)


def assemble(formula: str, parsed: Parsed, found: Evaluated, binary: Reading, wide: bool) -> Built:
    coded = {name: _code(*found.learned[each]) for name, each in parsed.right.items()}
    coding = Coding(formula, {name: factor for name, (factor, _) in coded.items()}, parsed.terms)
    coding.check_size()
    exog = coding.filler(wide).fill(
        {name: values for name, (_, values) in coded.items()}, int(found.mask.sum())
    )
    outcome = (
        read_response(found.response_columns(parsed.left), parsed.response, binary) if parsed.left else None
    )
    return Built(coding, exog, found.mask, _own_copies(coding, exog, found.data), outcome)


def _complete_rows(expressions: list[Expression], given: Mapping[str, Any], keep: Array) -> Array:
    mask = keep.copy()
    filling = {v: each for each in expressions if handles_missing(each) for v in each.variables}
    used = dict.fromkeys(name for each in expressions for name in each.variables)
    names = [name for name in used if isinstance(given[name], pd.Series)]
    for name, absent in zip(names, each_of(columns.missing, map(given.get, names), len(keep)), strict=True):
        mask &= ~absent
        if name in filling and (absent & keep).any():
            warn(
                f"Rows that miss {name} are left out before {filling[name].name} sees them. To keep "
                "them, compute it as a column before fitting."
            )
    if not mask.any():
        raise _no_rows(given, keep)
    return mask


def _own_copies(coding: Coding, exog: Exog, data: Mapping[str, Any]) -> dict[str, Any]:
    """The variables, safe from later changes to the user's frame. The matrix already holds the plain ones."""
    position = coding.design_info.column_name_indexes
    return {
        name: pd.Series(column_of(exog, position[name]), index=data[name].index, copy=False)
        if name in position and name in coding.factors and coding.factors[name].expression.is_bare
        else data[name].copy()
        for name in coding.variables
    }


def _variable(name: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> Any:
    if name in frame.columns:
        return columns.column(frame, name, "The formula")
    value = scope[name]
    if isinstance(value, pd.Series | pd.DataFrame):
        return subsets.aligned(value, frame, f"The formula's {name!r}")
    return pd.Series(value, index=frame.index, name=name) if np.ndim(value) == 1 else value


def _on_rows(values: Any, mask: Array | None) -> Any:
    kept = values if mask is None or mask.all() else values[mask]
    return columns.plain(kept) if isinstance(kept, pd.Series) else kept


def _no_rows(given: Mapping[str, Any], keep: Array) -> SurveyError:
    if not keep.any():
        return NoRowsError("No rows are left: the subset selects none that has a weight.")
    series = {name: values for name, values in given.items() if isinstance(values, pd.Series)}
    counts = {name: int(columns.missing(values)[keep].sum()) for name, values in series.items()}
    worst = listing(f"{name} in {count:,}" for name, count in counts.items() if count)
    return NoRowsError(f"No rows are left: all {keep.sum():,} have a missing value ({worst}).")


def learn(
    expression: Expression, data: Mapping[str, Any], n_rows: int, bare: bool = False
) -> tuple[Factor, Value]:
    scored = None
    if bare and expression.name.startswith("I(") and not set("'\"") & set(expression.code):
        scored = {name: _scores(data[name], name) for name in expression.variables}
    scores = with_scores(data, scored)
    transforms = {} if expression.is_bare else expression.learn(scores)
    raw = expression.evaluate(scores, transforms)
    value = Value.of(raw, expression.name, n_rows, bare and expression.is_bare, expression.is_plain)
    expression = replace(expression, private=private_names(expression, data, n_rows))
    factor = Factor(expression, transforms, scored=scored, categories=_categories(expression, data))
    return replace(factor, row_wise=is_row_wise(factor, value, data)), value


def _categories(expression: Expression, data: Mapping[str, Any]) -> dict[str, pd.Series] | None:
    if expression.is_plain or expression.code.startswith("C(_v0,"):
        return None
    found = {name: data[name] for name in expression.variables if columns.is_categorical(data[name])}
    return {
        name: pd.Series([], dtype=series.dtype)
        for name, series in found.items()
        if series.cat.ordered or ".cat." in expression.code
    }


def _scores(series: pd.Series, name: str) -> dict[Any, float]:
    """The rank 1, 2, ... of each level; empty if the values are numbers, and so their own scores."""
    if columns.try_numbers(series) is not None:
        return {}
    if not (columns.is_categorical(series) and series.cat.ordered):
        raise SurveyError(f"I({name}) needs scores. Make {name!r} numeric, or an ordered categorical.")
    return {level: i + 1.0 for i, level in enumerate(series.cat.categories)}


def _undefined(values: Mapping[Expression, Value], dropped: Counter[str], n_rows: int) -> Array | None:
    """The rows where the first expression that is somewhere NaN is so."""
    sound = each_of(lambda v: v.numbers is not None and np.isfinite(v.numbers).all(), values.values(), n_rows)
    for (expression, value), is_sound in zip(values.items(), sound, strict=True):
        if is_sound:
            continue
        if value.numbers is not None and np.isinf(value.numbers).any():
            count = counted(int(np.isinf(value.numbers).any(axis=1).sum()), "row")
            raise SurveyError(f"{expression.name} is infinite in {count}. Correct them, or leave them out.")
        if expression.is_plain and value.numbers is None:
            continue
        undefined = value.missing()
        if undefined.any():
            dropped[expression.name] += int(undefined.sum())
            if undefined.all():
                raise NoRowsError(f"No rows are left: {expression.name} is NaN in all of them.")
            return undefined
    return None


def _code(factor: Factor, value: Value) -> tuple[Factor, Array]:
    """The factor with its levels, which are those that occur, and its numbers or codes."""
    if value.numbers is not None:
        return replace(factor, width=value.numbers.shape[1]), value.numbers
    name = factor.expression.name
    codes, found = grouping.read_levels(value.labels, name)
    if len(found) > MAX_COLUMNS:
        raise too_large(name, len(found))
    if factor.expression.is_bare and value.labels.dtype.kind not in "biuf":
        _check_meant_as_factor(name, found, value.labels.dtype)
    levels = found.tolist()
    if value.levels is not None:
        present = {level: level for level in levels}
        listed = (own_form(level, present) for level in value.levels)
        levels = [level for level in listed if level in present]
        codes = replace(factor, levels=levels).codes(pd.Series(found))[codes]
    try:
        contrast = value.contrast
        contrast = None if contrast is None else FixedContrast.of(_by_label(contrast, levels, name), levels)
    except patsy.PatsyError as error:
        raise SurveyError(f"{name}: {error.message}. The fitted rows have {listing(levels)}.") from None
    return replace(factor, levels=levels, contrast=contrast), codes


def _by_label(contrast: Any, levels: list[Any], name: str) -> Any:
    """Patsy reads a whole number that is no level as a position.

    Among numbers, that is seldom what is meant.
    """
    role = {patsy.Treatment: "reference", patsy.Sum: "omit"}.get(type(contrast))
    asked = None if role is None else own_form(getattr(contrast, role), levels)
    if asked is None or asked in levels:
        return contrast if asked is None else type(contrast)(asked)
    numbers = columns.try_numbers(pd.Series(levels, dtype=object))
    if numbers is not None and isinstance(asked, int) and 0 <= asked < len(levels):
        if asked and asked >= numbers.min() - 2:
            raise patsy.PatsyError(f"there is no level {asked}")
        warn(
            f"{name}: there is no level {asked}, so it is read as a position, and stands for "
            f"{levels[asked]!r}."
        )
    return contrast


def _check_meant_as_factor(name: str, levels: pd.Index, dtype: Any) -> None:
    numeric = pd.to_numeric(levels.map(str), errors="coerce").notna()
    beside = "" if numeric.all() else f" (beside {listing(map(repr, levels[~numeric]), 3)})"
    mostly, remedy = numeric.sum() >= max(10, 0.8 * len(levels)), "Convert it to numbers"
    if isinstance(
        dtype, pd.CategoricalDtype
    ):  # read_stata makes an ordered one of any number that has labels
        if not (
            numeric.sum() >= max(10, len(levels) / 2) and (beside or (dtype.ordered and len(levels) >= 24))
        ):
            return
        held, remedy = f"labelled numbers{beside}", "Read a Stata file with convert_categoricals=False"
    elif levels.dtype.kind in "mM":
        held = "dates or times"
    elif numeric.all() or mostly:
        held = f"numbers as text or objects{beside}"
    else:
        return
    warn(
        f"{name} holds {held}, so it became a factor of {len(levels):,} levels. {remedy}, or write C({name}) "
        "if a factor is meant."
    )


def _columns(value: Value, name: str) -> list[pd.Series]:
    if value.numbers is not None:
        return [pd.Series(part, copy=False) for part in value.numbers.T]
    if value.levels is None:
        return [value.labels]
    listed = {level: i for i, level in enumerate(value.levels)}
    codes, found = pd.factorize(value.labels)
    if unknown := [level for level in found if level not in listed]:
        raise SurveyError(
            f"The response {name} has the level {listing(map(repr, unknown))}, which is not listed."
        )
    positions = np.array([listed[level] for level in found])[codes]
    return [pd.Series(pd.Categorical.from_codes(positions, list(listed), ordered=True))]
