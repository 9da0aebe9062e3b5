"""Which objects from the user's scope are known to hold nothing of any row."""

from __future__ import annotations

import re
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar

from .expressions import Expression

_FEW = 50
# Values that these take are kept in any case, as knots or in the labels of levels.
_SETTING = re.compile(r"\b(cut|digitize)\(|\b(knots|levels)=")


def _items(value: Any) -> list[Any] | None:
    """All that a plain container holds, keys included; None for anything else."""
    if is_scalar(value):
        return [value]
    if isinstance(value, Mapping | pd.Series):
        parts = [*value.keys(), *(each for _, each in value.items())]
    elif isinstance(value, np.ndarray | pd.Index):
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
    return isinstance(value, kinds) or type(value).__module__ == "patsy.contrasts"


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
    fine = [] if _SETTING.search(expression.code) else [each for each in distinct if 5 * len(each) > n_rows]
    most = min(max([_FEW, *(2 * count for count in coarse)]), n_rows / 2)

    def is_safe(value: Any) -> bool:
        size = (
            np.size(value)
            if isinstance(value, np.ndarray)
            else len(value)
            if hasattr(value, "__len__")
            else 0
        )
        items = _items(value) if size <= most else None
        return (
            items is not None and len(items) <= 4 * most and not any(set(items) & set(each) for each in fine)
        )

    return tuple(name for name, value in suspects.items() if not is_safe(value))
