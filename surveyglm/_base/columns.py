"""The one door for user data: columns of any dtype in, plain NumPy out."""

from __future__ import annotations

import difflib
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .arrays import Array
from .errors import SurveyError, counted, listing, warn

# What pandas.read_sas makes of a zero in a transport file.
SAS_ZERO = 2.0**-260
_HAS_STR = pd.Series(["text"]).dtype != object


def as_frame(data: Any) -> pd.DataFrame:
    """`data` as a pandas DataFrame. A polars frame is converted."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "to_dict"):
        try:
            return data.to_pandas()
        except ImportError:  # polars needs pyarrow for the fast route
            return pd.DataFrame(data.to_dict(as_series=False))
    if type(data).__module__.startswith("dask"):
        raise SurveyError(
            "This takes rows in memory, and not a Dask DataFrame. Call .compute() on those you need."
        )
    raise SurveyError(f"The data must be a pandas or polars DataFrame, not {type(data).__name__}.")


def names_of(value: Any, role: str) -> list[Hashable]:
    """One column name, several or None, as a list."""
    if value is None:
        return []
    names = list(value) if isinstance(value, list | tuple | pd.Index) else [value]
    if not all(isinstance(name, Hashable) for name in names):
        raise SurveyError(f"{role} takes column names, not values. Put the values in a column and name it.")
    if len(set(names)) < len(names):
        raise SurveyError(f"{role} names a column twice: {listing(names)}.")
    return names


def column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """The column `name`, or an error that says which argument asked for it."""
    if not isinstance(name, Hashable):
        raise SurveyError(f"{role} takes one column name, not a {type(name).__name__}.")
    if name not in frame.columns:
        raise SurveyError(f"{role}: the data have no column {name!r}.{suggestion(name, frame.columns)}")
    found = frame[name]
    if isinstance(found, pd.DataFrame):
        raise SurveyError(f"{role}: the data have {found.shape[1]} columns named {name!r}. Keep one.")
    return found


def suggestion(name: Any, known: Any) -> str:
    """A sentence that offers the nearest of the `known` names, if any is near."""
    by_lower = {str(each).lower(): each for each in known}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def is_categorical(values: Any) -> bool:
    """Whether `values` has pandas' categorical dtype."""
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def _is_blank(value: Any) -> bool:
    return isinstance(value, str | bytes) and not value.strip()


def missing(series: pd.Series) -> Array:
    """Which values are missing. Blank text counts: it is how Stata and SAS store a missing string."""
    if types.is_float_dtype(series.dtype):
        return np.isnan(_floats(series))
    if types.is_numeric_dtype(series.dtype):
        return series.isna().to_numpy()
    codes, values = pd.factorize(series)
    return np.array([*map(_is_blank, values), True])[codes]


def _floats(series: pd.Series) -> Array:
    if isinstance(series.dtype, np.dtype):
        return series.to_numpy(dtype=float)
    return series.to_numpy(dtype=float, na_value=np.nan)


def _without_sas_zero(values: Array) -> Array:
    tiny = values == SAS_ZERO
    return np.where(tiny, 0.0, values) if tiny.any() else values


def plain(series: pd.Series) -> pd.Series:
    """A column as bool, int64, float64, categorical or text.

    Narrow types are widened, because the square of an int8 from ``read_stata`` overflows silently.
    """
    dtype = series.dtype
    values: Any
    if is_categorical(series):
        return series
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        values = series.array.__arrow_array__().to_pandas().array
    elif types.is_float_dtype(dtype) or (types.is_numeric_dtype(dtype) and series.hasnans):
        values = _without_sas_zero(_floats(series))
    elif types.is_bool_dtype(dtype):
        values = series.to_numpy(dtype=bool)
    elif types.is_integer_dtype(dtype):
        values = series.to_numpy(dtype=np.int64)
    elif types.is_object_dtype(dtype) and types.infer_dtype(series, skipna=False) == "boolean":
        values = series.to_numpy(dtype=bool)
    elif types.is_object_dtype(dtype) and types.infer_dtype(series) == "bytes":
        return series.str.decode("utf-8", errors="replace")
    elif (
        types.is_string_dtype(dtype) and getattr(dtype, "na_value", None) is pd.NA
    ):  # whose comparisons are no bools
        return series.astype("str") if _HAS_STR else series.astype(object).where(series.notna(), np.nan)
    else:
        return series
    return pd.Series(values, index=series.index, name=series.name, copy=False)


def narrow_float(series: Any) -> str | None:
    """'float32' or 'float16' if a column is one. Its 1.3 is not Python's, so it is compared as it is."""
    dtype = getattr(series, "dtype", None)
    if dtype is None or not types.is_float_dtype(dtype) or getattr(dtype, "itemsize", 8) >= 8:
        return None
    return f"float{8 * dtype.itemsize}"


def check_sas_zeros(frame: pd.DataFrame) -> None:
    """The package reads them as zero, but the user's own code does not."""
    rows = slice(0, None, max(len(frame) // 20_000, 1))
    found = [
        name for name, each in frame.items() if each.dtype == np.float64 and SAS_ZERO in each.to_numpy()[rows]
    ]
    if found:
        warn(
            f"There is 5.4e-79, which pandas.read_sas gives for 0, in {listing(found, 5)}. surveyglm reads "
            "it as 0, but a mask of your own such as data.x == 0 will be wrong. Use data = "
            "data.replace(2.0**-260, 0)."
        )


def try_numbers(series: pd.Series) -> Array | None:
    """Floats with NaN for missing values, or None if some value is not a number. May share memory."""
    if types.is_numeric_dtype(series.dtype):
        return _without_sas_zero(_floats(series))
    codes, values = pd.factorize(series)
    try:
        parsed = [np.nan if _is_blank(value) else float(value) for value in values]
    except (TypeError, ValueError):
        return None
    return _without_sas_zero(np.array([*parsed, np.nan]))[codes]


def numbers(series: pd.Series, role: str) -> Array:
    """As `try_numbers`, but text that is no number is an error that shows it."""
    values = try_numbers(series)
    if values is None:
        seen = pd.Series(series.dropna().unique(), dtype=object)
        bad = seen[pd.to_numeric(seen.map(str), errors="coerce").isna()]
        raise SurveyError(
            f"{role}: column {series.name!r} must hold numbers, but holds {listing(map(repr, bad), 5)}. "
            "Recode these values, or set them to NaN."
        )
    return values


def as_floats(values: Any, role: str) -> Array:
    """An argument that must be a regular array of numbers."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise SurveyError(f"{role} must be numbers, in rows of equal length, not {values!r:.80}.") from None


def check_finite(values: Array, name: Any, role: str) -> None:
    """Raise, with the count, if any of `values` is missing or infinite."""
    if np.isfinite(values).all():
        return
    for what, bad in (("missing", np.isnan(values)), ("infinite", np.isinf(values))):
        if bad.any():
            raise SurveyError(
                f"{role}: column {name!r} has {counted(int(bad.sum()), what + ' value')}. "
                "Correct those rows, or drop them first."
            )


def incomplete(frame: pd.DataFrame) -> Array:
    """Which rows have a missing value."""
    found = np.zeros(len(frame), dtype=bool)
    for _, series in frame.items():
        found |= missing(series)
    return found
