"""Which objects from the user's scope are known to hold nothing of any row."""

from __future__ import annotations

import ast
import functools
import types
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar

from .._base.labels import spelling
from .._base.records import is_named_law
from .expressions import LOOKING_UP, Expression

# The most entries of a table, and the most numbers in a list that is no table.
_FEW, _VERY_FEW = 50, 12
# The arguments whose values are kept in any case, as knots, contrasts or the labels of levels.
_SETTINGS = {"cut", "C"}, {"knots", "levels"}


def _items(value: Any) -> list[Any] | None:
    """All that a plain container holds, keys included; None for anything else."""
    if is_scalar(value):
        return [value]
    if _is_code(value):
        return []
    if isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif is_named_law(getattr(value, "dist", None)):
        parts = [*value.args, *value.kwds.values()]
    elif isinstance(value, pd.CategoricalDtype):
        parts = [value.categories]
    elif isinstance(value, Mapping | pd.Series):
        parts = [*value.keys(), *(each for _, each in value.items())]
    elif isinstance(value, np.ndarray | pd.Index | np.poly1d):
        parts = np.ravel(value).tolist()
    elif isinstance(value, list | tuple | set | frozenset | range):
        parts = list(value)
    else:
        return None
    inner = [_items(part) for part in parts]
    return None if None in inner else [item for each in inner for item in each or ()]


def _is_code(value: Any) -> bool:
    """Whether this is saved by name, or is one of patsy's contrasts."""
    if isinstance(value, types.BuiltinFunctionType):  # unless it is the method of an object, as dict.get is
        return value.__self__ is None or isinstance(value.__self__, types.ModuleType)
    kinds = types.ModuleType | types.FunctionType | np.ufunc | type | type(np.where)
    return isinstance(value, kinds) or type(value).__module__ == "patsy.contrasts" or is_named_law(value)


def _roles(code: str) -> tuple[set[str], set[str]]:
    """The names that serve only as settings, and those that values are looked up in."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    settings: list[ast.AST] = []
    tables = [each.value for each in nodes if isinstance(each, ast.Subscript)]
    for call in (each for each in nodes if isinstance(each, ast.Call)):
        name = getattr(call.func, "attr", None) or getattr(call.func, "id", "")
        settings += [each.value for each in call.keywords if name in _SETTINGS[0] or each.arg in _SETTINGS[1]]
        settings += call.args[1:] if name in _SETTINGS[0] else []
        tables += call.args if name in LOOKING_UP | {"astype", "Categorical"} else []
    inside = {each for setting in settings for each in ast.walk(setting)}
    names = [each for each in nodes if isinstance(each, ast.Name)]
    return (
        {each.id for each in names} - {each.id for each in names if each not in inside},
        {each.id for table in tables for each in ast.walk(table) if isinstance(each, ast.Name)},
    )


def _key(item: Any) -> Any:
    """The same for an identifier as a number, as text, and in another case."""
    try:
        return float(item)
    except (TypeError, ValueError, OverflowError):
        return spelling(item) if isinstance(item, str) else item


def _is_grid(items: list[Any]) -> bool:
    """Whether these are numbers at equal steps, as from ``np.linspace``."""
    steps = np.diff(items if all(type(each) in (int, float) for each in items) else [])
    return len(steps) > 1 and np.allclose(steps, steps[0])


def private_names(expression: Expression, data: Mapping[str, Any], n_rows: int) -> tuple[str, ...]:
    """The names in the expression's namespace that may hold respondents' values.

    Safe are code, single values, and small containers of values that single out no row: a recoding of
    regions is one, and a list of five respondents is not.
    """
    suspects = {
        name: each for name, each in expression.namespace.items() if not (is_scalar(each) or _is_code(each))
    }
    if not suspects:
        return ()
    distinct = [
        pd.Index(data[v].unique()) for v in expression.variables if isinstance(data.get(v), pd.Series)
    ]
    coarse = [len(each) for each in distinct if 5 * len(each) <= n_rows]
    fine = {_key(item) for each in distinct if 5 * len(each) > n_rows for item in each.tolist()}
    most = min(max([_FEW, *(2 * count for count in coarse)]), n_rows / 2)
    settings, tables = _roles(expression.code)

    def is_safe(name: str, value: Any) -> bool:
        size = value.size if isinstance(value, np.ndarray) else len(value) if isinstance(value, Sized) else 0
        items = _items(value) if size <= most else None
        if items is None or len(items) > 4 * most:
            return False
        keys = set(map(_key, items))
        numbers = [key for key in keys if isinstance(key, float) and np.isfinite(key)]
        is_table = name in tables or isinstance(value, Mapping)
        # Cut points such as 18, 40 and 65 were chosen, though some row may have them.
        is_round = all(isinstance(key, float) and float(f"{key:.2g}") == key for key in keys)
        is_bins = not is_table and "digitize(" in expression.code and (is_round or _is_grid(items))
        is_short = is_table or len(numbers) <= _VERY_FEW or _is_grid(items)
        return name in settings or (is_short and (is_bins or not keys & fine))

    return tuple(name for name, value in suspects.items() if not is_safe(name, value))
