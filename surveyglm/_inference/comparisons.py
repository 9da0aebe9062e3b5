"""Which estimates are compared: contrasts as the user writes them, and those against a reference."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from .._base import columns, grouping
from .._base.arrays import Array
from .._base.errors import SurveyError, is_number, listing
from .._base.labels import label_text, own_form
from .intervals import estimate_frame

ADJUSTMENTS = ("holm", "bonferroni", "sidak", "fdr_bh", "none")
MAX_PAIRWISE, _MAX_COMPARED = 500, 5000


def read_contrasts(index: pd.Index, given: Any) -> tuple[Array, pd.Index]:
    """A matrix with a column for each estimate, and its row labels."""
    named = isinstance(given, pd.DataFrame)
    if isinstance(given, Mapping | pd.Series):
        given = pd.Series(given).to_frame().T
    if isinstance(given, pd.DataFrame):
        position = {label: i for i, label in enumerate(index)}
        unknown = [label for label in given.columns if label not in position]
        if unknown:
            raise SurveyError(f"The contrast names {listing(unknown)}, and the domains are {listing(index)}.")
        matrix = np.zeros((len(given), len(index)))
        matrix[:, [position[label] for label in given.columns]] = columns.as_floats(given, "A contrast")
    else:
        matrix = np.atleast_2d(columns.as_floats(given, "A contrast"))
    if matrix.ndim != 2 or matrix.shape[1] != len(index) or not np.isfinite(matrix).all():
        raise SurveyError(
            f"A contrast needs a finite number for each of the {len(index)} domains; got {matrix.shape}."
        )
    return matrix, given.index if named else pd.Index([_describe(row, index) for row in matrix])


def _describe(contrast: Array, index: pd.Index) -> str:
    """'a - b', or '0.5 a + 0.5 b - c'. What is added comes first."""
    parts = []
    shown = np.concatenate([np.flatnonzero(contrast > 0), np.flatnonzero(contrast < 0)])[:5]
    for c, label in zip(contrast[shown], index[shown], strict=True):
        factor = "" if abs(c) == 1 else f"{abs(c):.3g} " + "* " * is_number(label)
        parts += [f"{'-' if c < 0 else '+'} {factor}{label_text(label)}"]
    text = " ".join(parts[:4] + ["..."] * (len(parts) > 4))
    return f"0 {text}" if text.startswith("-") else text.removeprefix("+ ")


def apply(rows: Array, values: Array) -> Array:
    """``rows @ values``, where a NaN in `values` reaches only the rows that use it."""
    return np.where((rows != 0) @ np.isnan(values), np.nan, rows @ np.nan_to_num(values))


def against(
    index: pd.Index, over: list[Any] | None, reference: Any, sign: str
) -> tuple[Array, Array, pd.Index]:
    """The positions of estimates and of their references, and labels for the pairs.

    Labels differ in the index's levels `over`, by default all, and agree in the others.
    """
    if len(index) > _MAX_COMPARED:
        raise SurveyError(f"At most {_MAX_COMPARED:,} estimates can be compared so. Use contrast().")
    names = list(index.names)
    if unknown := [name for name in over or () if name not in names]:
        raise SurveyError(f"over={unknown[0]!r} is not one of {listing(map(repr, names))}.")
    others = [name for name in names if over and name not in over]
    own = list(index.droplevel(others) if others else index)
    levels = list(dict.fromkeys(own))
    base = levels[0] if reference is None else own_form(reference, levels)
    if base not in levels:  # as it is printed
        base = {_printed(level): level for level in levels}.get(_printed(base), base)
    if base not in levels:
        raise SurveyError(f"reference={reference!r} is not one of {listing(map(repr, levels))}.")
    groups = list(index.droplevel(over)) if others else [()] * len(index)
    bases = {group: i for i, group in enumerate(groups) if own[i] == base}
    compared = np.array([i for i, group in enumerate(groups) if own[i] != base and group in bases], dtype=int)
    if not compared.size:
        raise SurveyError("There is one estimate, so nothing to compare. Give more values or groups.")
    labels = pd.Index([f"{label_text(own[i])} {sign} {label_text(base)}" for i in compared])
    if others and over:
        frame = index[compared].to_frame(index=False).drop(columns=over[1:])
        frame[over[0]] = labels
        labels = grouping.as_index(frame)
    return compared, np.array([bases[groups[i]] for i in compared]), labels


def _printed(label: Any) -> str:
    return f"{label:.12g}" if isinstance(label, float) else label_text(label).removesuffix(" 00:00:00")


def pairwise_frame(params: pd.Series, se: Array, df: Any, adjust: str, alpha: float) -> pd.DataFrame:
    """The differences of the pairs of the upper triangle, whose errors and df are given."""
    i, j = np.triu_indices(len(params), 1)
    labels = params.index.to_flat_index()
    values = params.to_numpy()
    index = pd.MultiIndex.from_arrays([labels[i], labels[j]], names=["first", "second"])
    frame = estimate_frame(
        values[i] - values[j], se, df, alpha if adjust == "none" else alpha / len(i), index
    )
    frame.insert(3, "pvalue_raw", frame["pvalue"])
    tested = frame["pvalue"].notna()
    if adjust != "none" and tested.any():
        with np.errstate(divide="ignore"):
            frame.loc[tested, "pvalue"] = multipletests(frame["pvalue"][tested], method=adjust)[1]
    return frame
