"""Joining strata of one PSU to their neighbours."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base import columns, grouping
from .._base.arrays import Array, divide
from .._base.errors import SurveyError, listing
from .._base.labels import label_text
from .linearization import Linearization


def collapsed(
    plan: Linearization, frame: pd.DataFrame, names: list[Hashable], order: Any
) -> tuple[Linearization, list[str]]:
    """The plan with its new strata, and words for each that was joined from several."""
    first = plan.stages[0]
    strata, count = first.pool[first.units(slice(0, len(frame)))], len(first.size)
    labels = (
        grouping.as_index(frame[names].iloc[grouping.one_row_each(strata, count)])
        if names
        else pd.Index(["all"])
    )
    groups: list[list[int]] = []
    for stratum in _in_order(order, labels, frame, strata, plan.base_weights):
        if first.fraction[stratum] < 1:
            groups += [] if groups and first.size[groups[-1]].sum() == 1 else [[]]
            groups[-1].append(stratum)
    if groups and first.size[groups[-1]].sum() == 1:
        if len(groups) == 1:
            raise SurveyError(
                f"The stratum {label_text(labels[groups[0][0]])} has one PSU, and no other sampled stratum "
                "to join."
            )
        groups[-2] += groups[-1]
        groups.pop()
    codes = np.arange(count)
    for members in groups:
        codes[members] = min(members)
    codes = grouping.compact(codes)[0]
    size = np.bincount(codes, first.size)
    fraction = size / np.bincount(codes, divide(first.size, first.fraction, fill=np.inf))
    stage = replace(
        first, pool=codes[first.pool], size=size.astype(np.intp), fraction=fraction, reach=np.ones(len(size))
    )
    most = np.inf if plan.most_df == np.inf else stage.effective_df(plan.base_weights)
    joined = [" + ".join(map(label_text, labels[members])) for members in groups if len(members) > 1]
    return replace(plan, stages=(stage, *plan.stages[1:]), most_df=most), joined


def _in_order(order: Any, labels: pd.Index, frame: pd.DataFrame, strata: Array, weights: Array) -> Array:
    if order is None:
        return np.arange(len(labels))
    if not pd.api.types.is_list_like(order):
        values = columns.numbers(columns.column(frame, order, "order"), "order")
        known = np.isfinite(values) & (weights != 0)
        sums, sizes = (np.bincount(strata, weights * each) for each in (np.where(known, values, 0), known))
        if (blank := (sizes == 0) & (np.bincount(strata, weights) > 0)).any():
            where = listing(map(label_text, labels[blank]))
            raise SurveyError(f"order: column {order!r} is missing throughout the stratum {where}.")
        means = divide(sums, sizes)
        return np.argsort(means.astype(np.float32), kind="stable")  # so that rounding breaks no tie
    places = {label: place for place, label in enumerate(order)}
    if absent := [label for label in labels if label not in places]:
        raise SurveyError(f"order must list every stratum, and lacks {listing(map(label_text, absent))}.")
    return np.argsort([places[label] for label in labels])
