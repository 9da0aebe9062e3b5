"""Choosing and aligning rows."""

from __future__ import annotations

import ast
import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .arrays import Array
from .columns import column, narrow_float, plain
from .errors import SurveyError, caller_namespace, counted
from .labels import check_comparisons


def aligned(values: Any, frame: pd.DataFrame, role: str) -> Any:
    """A Series or frame in the order of `frame`'s index."""
    if values.index.equals(frame.index):
        return values
    if not values.index.is_unique or not frame.index.isin(values.index).all():
        raise SurveyError(f"{role}: its index does not cover the data's. Build it from the data.")
    return values.reindex(frame.index)


def take_rows(variables: Mapping[str, Any], rows: slice | Array) -> dict[str, Any]:
    """Some rows of each Series or array."""
    return {name: getattr(values, "iloc", values)[rows] for name, values in variables.items()}


def subset_mask(frame: pd.DataFrame, subset: Any) -> Array:
    """The rows that ``subset=`` keeps: a query string, or a boolean mask in which missing means no."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, str):
        is_flag = subset in frame.columns and types.is_bool_dtype(column(frame, subset, "subset").dtype)
        subset = frame[subset] if is_flag else _run_query(frame, subset)
    if isinstance(subset, pd.Series):
        subset = aligned(subset, frame, "subset")
    mask = subset if isinstance(subset, pd.Series) else pd.Series(np.asarray(subset).ravel())
    if types.infer_dtype(mask) != "boolean":
        raise SurveyError(f"subset must be a boolean mask or a query string, not {mask.dtype} values.")
    if len(mask) != len(frame):
        raise SurveyError(f"subset has {counted(len(mask), 'value')}, but the data have {len(frame):,} rows.")
    return mask.astype("boolean").to_numpy(dtype=bool, na_value=False)


def _run_query(frame: pd.DataFrame, query: str) -> Any:
    used = {name: _comparable(column(frame, name, "subset")) for name in frame.columns if str(name) in query}
    quoted = {f"_q{i}": name for i, name in enumerate(re.findall(r"`([^`]*)`", query))}
    keys = iter(quoted)
    # In a query & and | bind as loosely as "and" and "or".
    code = re.sub(r"`[^`]*`", lambda _: next(keys), query).replace("@", "_at").replace("&", " and ")
    scope = caller_namespace()
    known = {**{f"_at{name}": scope.get(name) for name in re.findall(r"@(\w+)", query)}, **used}
    with contextlib.suppress(SyntaxError):
        tree = ast.parse(code.replace("|", " or ").strip(), mode="eval")
        check_comparisons(tree, lambda name: known.get(quoted.get(name, name)))
    try:
        view = pd.DataFrame(used, index=frame.index, copy=False)
        return view.eval(query, engine="python", local_dict=scope, global_dict={})
    except Exception as error:
        raise SurveyError(f"subset={query!r} cannot be evaluated: {error}") from error


def _comparable(series: pd.Series) -> pd.Series:
    narrow = narrow_float(series)
    return plain(series).astype(narrow) if narrow else plain(series)
