"""What two-level models share: their groups, and the weights of each stage."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping
from ..._base.arrays import Array, divide, unit_of
from ..._base.errors import SurveyError, counted, listing, warn
from ..._numerics.normal_groups import are_inverse_probabilities

SCALINGS = ("none", "size", "effective")
DEGENERATE = (
    "The variances cannot be estimated: the formula fits the response exactly (within groups), or takes up "
    "all differences between groups. Drop terms, or use larger groups."
)


def check_groups(n_groups: int, n_rows: int) -> None:
    if n_groups < 2 or n_groups == n_rows:
        raise SurveyError(
            f"There are {counted(n_groups, 'group')} in {counted(n_rows, 'row')}. Two variances need "
            "at least two groups, and some group of more than one row."
        )


def group_fact(codes: Array, labels: pd.DataFrame) -> tuple[str, str]:
    sizes = np.bincount(codes)
    return (
        "Groups",
        f"{len(labels):,}, by {listing(labels.columns)}, of {sizes.min():,} to {sizes.max():,} rows",
    )


def read_group_weights(
    frame: pd.DataFrame, name: Any, mask: Array, codes: Array, labels: pd.DataFrame
) -> Array:
    values = columns.numbers(columns.column(frame, name, "group_weights"), "group_weights")[mask]
    columns.check_finite(values, name, "group_weights")
    if (values <= 0).any():
        raise SurveyError(
            f"group_weights: column {name!r} is zero or negative in "
            f"{counted(int((values <= 0).sum()), 'row')}."
        )
    each = values[grouping.one_row_each(codes, len(labels))]
    varies = np.bincount(codes, np.abs(values - each[codes]) > 1e-9 * values) > 0
    if varies.any():
        raise SurveyError(
            f"group_weights: column {name!r} varies within {grouping.describe_rows(labels[varies])}. It must "
            "be the weight of the group itself, the same in all of its rows."
        )
    return each


def scaled_weights(weights: Array, groups: Array, scaling: str) -> Array:
    """Conditional weights that sum in each group to its rows, or to its effective number."""
    if scaling == "none":
        return weights
    w = weights / unit_of(weights)
    top, bottom = (None, w) if scaling == "size" else (w, w * w)
    return w * (np.bincount(groups, top) / np.bincount(groups, bottom))[groups]


def check_conditional_weights(
    weights: Array, groups: Array, outer: Array, estimator: str, scaling: str
) -> None:
    scale_matters = estimator == "pairwise" or (estimator, scaling) == ("pseudo", "none")
    if are_inverse_probabilities(weights) or not scale_matters:
        return
    harm = (
        "the pairs are weighted as if few rows of each group were sampled"
        if estimator == "pairwise"
        else "the unscaled pseudo-likelihood depends on their scale"
    )
    message = (
        f"The conditional weights (the design's weight over group_weights) are well under 1 in "
        f"{np.mean(weights < 0.9):.0%} of the rows, down to {weights.min():.3g}. So they are no inverse "
        f"probabilities, and {harm}. Give the design the overall weight and group_weights that of the group"
        + ", or use scaling='size'" * (estimator == "pseudo")
        + "."
    )
    if estimator == "pseudo" and outer @ (np.bincount(groups, weights) - 1) <= 0:
        raise SurveyError(message)
    warn(message)


def variance_df(influence: Array) -> Array:
    """The df of the squared standard errors that these influence values give, by Satterthwaite's rule.

    A few heavy groups can hold most of a variance's influence, and its error is then far less sure than the
    number of PSUs says.
    """
    squares = influence**2
    return divide(squares.sum(axis=0) ** 2, (squares**2).sum(axis=0), fill=np.inf)


def pairs_df(weights: Array, groups: Array, outer: Array, design_df: float | None) -> float:
    """The df of the likelihood of pairs, in which each group counts by its weight times its pairs."""
    shares = outer * (np.bincount(groups, weights) ** 2 - np.bincount(groups, weights**2))
    return min(
        round(float(variance_df(divide(shares, shares.max()))), 1), np.inf if design_df is None else design_df
    )


def unpaired_notes(groups: Array) -> list[str]:
    if not (alone := int((np.bincount(groups) == 1).sum())):
        return []
    return [f"Groups of one row have no pair, and do not count: {alone:,} of {groups.max() + 1:,}."]
