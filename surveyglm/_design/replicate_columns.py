"""Reading the weights that ship with a file."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._base import columns
from .._base.arrays import Array
from .._base.errors import SurveyError, check_choice, check_positive, counted, is_number, listing, warn
from .replication import FileWeights

METHODS = ("brr", "fay", "jk1", "jk2", "jkn", "sdr", "bootstrap", "other")


def read_main_weights(frame: pd.DataFrame, name: Hashable) -> Array:
    values = columns.numbers(columns.column(frame, name, "weights"), "weights")
    columns.check_finite(values, name, "weights")
    if values.min(initial=0) < 0:
        raise SurveyError(
            f"weights: column {name!r} has {counted(int((values < 0).sum()), 'negative value')}. If they are "
            "codes for rows outside the sample, set them to 0."
        )
    return values


def listed_names(frame: pd.DataFrame, replicates: Any, weights: Hashable) -> list[Hashable]:
    """The listed columns, or those made of the prefix and digits, in the order of their numbers."""
    if isinstance(replicates, str):
        pattern = re.compile(re.escape(replicates) + r"(\d+)")
        matches = [(pattern.fullmatch(str(name)), name) for name in frame.columns if name != weights]
        return [name for _, name in sorted((int(match[1]), name) for match, name in matches if match)]
    names = columns.names_of(replicates, "replicates")
    if weights in names:
        raise SurveyError(f"replicates includes the main weight {weights!r}. Leave it out.")
    for name in names:
        columns.column(frame, name, "replicates")
    return names


def replicate_names(frame: pd.DataFrame, replicates: Any, weights: Hashable) -> list[Hashable]:
    names = listed_names(frame, replicates, weights)
    if isinstance(replicates, str) and len(names) > 1 and int(str(names[0]).removeprefix(replicates)) == 0:
        names = _without_copy_of_main(frame, names, weights)
    numbers = (
        [int(str(name).removeprefix(replicates)) for name in names] if isinstance(replicates, str) else []
    )
    if (gaps := np.flatnonzero(np.diff(numbers) != 1)).size:
        warn(
            f"The numbers of replicates={replicates!r} jump from {names[gaps[0]]} to {names[gaps[0] + 1]}. "
            "If a column is lost, or one is no replicate, the errors are wrong. To confirm them, pass a list."
        )
    if len(names) < 2:
        raise SurveyError(
            f"replicates={replicates!r} matches {listing(names) or 'no column'}, and at least two are "
            "needed. Give a list of names, or the prefix that their numbers follow."
        )
    return names


def _without_copy_of_main(frame: pd.DataFrame, names: list[Hashable], weights: Hashable) -> list[Hashable]:
    """Some files number the full-sample weight 0, beside a main weight of another name."""
    zeroth, main = (columns.numbers(frame[name], "replicates") for name in (names[0], weights))
    same = np.allclose(zeroth * main.sum(), main * zeroth.sum(), rtol=1e-3, atol=0)
    return names[1:] if same else names


def read_weights(frame: pd.DataFrame, names: list[Hashable], main: Array) -> FileWeights:
    """The columns as arrays. Those of a NumPy dtype are not copied, so `frame` must be the design's own."""
    arrays = []
    for name in names:
        series = columns.column(frame, name, "replicates")
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":
            arrays.append(series.to_numpy())
            continue
        values = columns.numbers(series, "replicates")
        if not np.isfinite(values).all():
            # Files leave the replicates blank on rows that the main weight excludes.
            values = np.where(main == 0, 0.0, values)
            columns.check_finite(values, name, "replicates")
        arrays.append(values)
    _check_not_multipliers(arrays, main)
    return FileWeights(tuple(arrays))


def _check_not_multipliers(arrays: list[Array], main: Array) -> None:
    rows = np.flatnonzero(main)
    if not rows.size:
        return
    rows = rows[:: max(len(rows) // 5000, 1)]
    average, main = np.mean([values[rows] for values in arrays], axis=0), main[rows]
    near_one = 0.5 < average.mean() < 2
    closer_to_one = np.abs(average - 1).mean() < 0.5 * np.abs(average - main).mean()
    if near_one and closer_to_one:
        warn(
            f"The replicate weights average {average.mean():.3g} and do not follow the main weight "
            f"(mean {main.mean():.4g}), so they look like multipliers. If they are, multiply each by the "
            "main weight first."
        )


def check_fay(fay: Any) -> float:
    if not is_number(fay) or not 0 <= fay < 1:
        raise SurveyError(f"Fay's method needs fay= at least 0 and below 1 (PISA uses 0.5), not {fay!r}.")
    return float(fay)


def variance_scales(method: str, count: int, fay: Any, scale: Any, rscales: Any) -> Array:
    """The multiplier of each replicate's squared deviation."""
    check_choice("method", method, METHODS)
    if fay is not None and method not in ("fay", "brr"):
        raise SurveyError(f"fay= belongs to method='fay', not to method={method!r}.")
    if method == "jkn" and rscales is None:
        raise SurveyError("method='jkn' needs rscales: (n - 1) / n for a replicate in a stratum of n PSUs.")
    if method == "other" and scale is None:
        raise SurveyError("method='other' needs scale, the multiplier of the sum of squared deviations.")
    rho = check_fay(fay) if method == "fay" or fay is not None else 0.0
    balanced = 1 / (count * (1 - rho) ** 2)
    usual = {"brr": balanced, "fay": balanced, "sdr": 4 / count, "bootstrap": 1 / (count - 1)}
    usual["jk1"] = (count - 1) / count
    overall = usual.get(method, 1.0) if scale is None else check_positive("scale", scale)
    each = columns.as_floats(1.0 if rscales is None else rscales, "rscales")
    if each.shape not in ((), (count,)) or not (np.isfinite(each) & (each >= 0)).all() or not each.any():
        raise SurveyError(f"rscales must be one number or {count}, none negative and not all zero.")
    return np.full(count, overall) * each


def degrees_of_freedom(df: Any, scales: Array) -> float:
    count = int(np.count_nonzero(scales))
    if df is None:
        return float(min(len(scales) - 1, count))
    if count < check_positive("df", df) < np.inf:
        warn(f"df={df:g} is more than {count:,} replicates can give, so limits and p-values are too small.")
    return float(df)
