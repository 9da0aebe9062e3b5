"""Whether an expression gives each row a value of its own, or looks across the rows."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base import subsets
from .._base.arrays import Array
from .._base.errors import SurveyError
from .coding import Factor, Value
from .expressions import BY_POSITION, Expression, is_users_own

_OVER_ROWS = {
    *("mean", "median", "average", "mode", "std", "var", "sem", "sum", "prod", "min", "max", "amin", "amax"),
    *("quantile", "percentile", "ptp", "count", "len", "nunique", "unique", "value_counts", "any", "all"),
    *("rank", "rankdata", "argsort", "sort", "sorted", "sort_values", "idxmax", "idxmin", "argmax", "argmin"),
    *("qcut", "factorize", "get_dummies", "groupby", "zscore", "winsorize", "corr", "cov"),
}
_OF_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_PROBE_ROWS = 2000


def _calls(expression: Expression) -> Iterator[tuple[str, ast.Call]]:
    """The name of each library function that is called on a variable, less those that work within a row."""
    for node in ast.walk(ast.parse(expression.code, mode="eval")):
        if isinstance(node, ast.Call) and _reads_rows(node) and not _may_stay_in_row(node):
            name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
            if not (isinstance(node.func, ast.Name) and is_users_own(expression.namespace.get(name))):
                yield name, node


def _may_stay_in_row(call: ast.Call) -> bool:
    """Whether this is a method of text, or is told an axis: by name, or by position after several columns."""
    owner = getattr(call.func, "value", None)
    stacks = any(isinstance(each, ast.List | ast.Tuple) and _reads_rows(each) for each in ast.walk(call))
    return (
        getattr(owner, "attr", None) in ("str", "char", "strings")
        or any(each.arg == "axis" for each in call.keywords)
        or (
            stacks
            and getattr(call.func, "attr", None) not in BY_POSITION
            and any(ast.unparse(each) in ("0", "1", "-1") for each in call.args)
        )
    )


def _reads_rows(node: ast.AST) -> bool:
    return any(isinstance(each, ast.Name) and each.id.startswith("_v") for each in ast.walk(node))


def goes_by_position(expression: Expression) -> bool:
    """Whether a row's value depends on its neighbours, as a lag's does."""
    return expression.by_position or any(name in BY_POSITION for name, _ in _calls(expression))


def handles_missing(expression: Expression) -> bool:
    return any(name in _OF_MISSING for name, _ in _calls(expression))


def names_other_rows(expression: Expression) -> bool:
    """Whether the code calls something that is known to look across rows."""
    for name, call in _calls(expression):
        bins = [*call.args[1:2], *(each.value for each in call.keywords if each.arg == "bins")]
        if name == "cut" and any(isinstance(each, ast.Constant) for each in bins):
            return True
        if name.removeprefix("nan") in _OVER_ROWS | BY_POSITION:
            return True
    return expression.by_position


def is_row_wise(factor: Factor, value: Value, data: Mapping[str, Any]) -> bool:
    """Whether a row keeps its value in any company, as it does not under ``I(x - x.min())``.

    The code is read for what is known to look across rows. What is not known, such as a user's own function,
    is tried on some rows apart from the others.
    """
    expression = factor.expression
    if expression.is_plain:
        return True
    if names_other_rows(expression):
        return False
    used = {name: data[name] for name in expression.variables}
    probe = factor if value.numbers is not None else replace(factor, levels=[])
    return all(_holds_apart(probe, value, used, rows) for rows in _telling_rows(value, used))


def _telling_rows(value: Value, used: Mapping[str, Any]) -> Iterator[Array]:
    """The rows at each end of the value and of each variable, alone and with those nearest to them."""
    outcome = value.labels if value.numbers is None else pd.Series(value.numbers[:, 0])
    spaced = np.arange(0, len(outcome), max(len(outcome) // _PROBE_ROWS, 1))
    for values in (each for each in (outcome, *used.values()) if isinstance(each, pd.Series)):
        key = values.to_numpy(dtype=float) if values.dtype.kind in "biuf" else pd.factorize(values)[0]
        order = spaced[np.argsort(key[spaced], kind="stable")]
        third = len(order) // 3 + 1
        yield from (np.array([key.argmin()]), np.array([key.argmax()]), order[:third], order[::-1][:third])


def _holds_apart(probe: Factor, value: Value, used: Mapping[str, Any], rows: Array) -> bool:
    try:
        apart, among = probe.value(subsets.take_rows(used, rows), len(rows)), value.take(rows)
    except SurveyError:
        return False
    if among.numbers is None or apart.numbers is None:
        first, second = (each.labels.astype(object).where(~each.missing(), None) for each in (apart, among))
        return first.tolist() == second.tolist()
    size = np.abs(np.nan_to_num(among.numbers)).max()
    return apart.numbers.shape == among.numbers.shape and np.allclose(
        apart.numbers, among.numbers, rtol=0, atol=1e-10 * size, equal_nan=True
    )
