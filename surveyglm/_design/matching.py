"""Matching the rows of an estimator's data to the rows of its design."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base import columns, subsets
from .._base.arrays import Array
from .._base.errors import SurveyError, counted, listing
from .._base.partitions import is_dask, needs_memory
from .design import Design
from .domain import Domain

_REMEDY = (
    "Filter or sort without reset_index, pass the whole frame with subset=, or build the design again "
    "from the changed data."
)


def is_spread(design: Any, data: Any) -> bool:
    """Whether the rows are in partitions."""
    if not isinstance(design, Design):
        raise SurveyError(f"design must be a SurveyDesign or ReplicateDesign, not {type(design).__name__}.")
    if is_dask(data) and design._layout is None:
        raise SurveyError(
            "The data are a Dask DataFrame, and the design was built from a frame in memory. Build it from "
            "the Dask DataFrame."
        )
    return design._layout is not None


def locate(design: Any, data: Any, subset: Any) -> tuple[pd.DataFrame, Domain, Array]:
    """Match `data` to `design`.

    Returns the data as a pandas frame, a domain with one row for each of its rows, and the mask of
    rows that are in the subset and have a weight. Pass the final mask to `Domain.restrict`.
    """
    if is_spread(design, data):
        raise needs_memory(
            "This analysis", "Call .compute() on the columns that it needs, and build the design from those"
        )
    frame = columns.as_frame(data)
    if frame is not data and len(frame) != len(design._frame):
        raise SurveyError(
            "The rows cannot be matched to the design: a polars frame has no index, so it must hold all of "
            "the design's rows. Select rows with subset=."
        )
    names = (
        design._labels("weights", "strata", "clusters", "stage strata", "fpc", "controls")
        + design._labels("replicates")[:2]
    )
    domain = Domain(design._plan, _match_rows(design._frame, names, frame))
    return frame, domain, subsets.subset_mask(frame, subset) & (domain.weights != 0)


def design_index(design: Any, n_rows: int) -> pd.Index:
    """The index to give arrays that have none, which must then hold all of the design's rows."""
    if not isinstance(design, Design) or design._layout is not None:
        return pd.RangeIndex(n_rows)
    if n_rows != len(design._frame):
        raise SurveyError(
            f"The rows cannot be matched to the design: the arrays have {n_rows:,} rows and the design "
            f"{len(design._frame):,}. Pass pandas objects, or all rows with subset=."
        )
    return design._frame.index


def _match_rows(own: pd.DataFrame, names: Sequence[Hashable], frame: pd.DataFrame) -> Array | None:
    """The position in `own` of each row of `frame`; None if they are the same rows in the same order.

    The design columns `names` must agree wherever `frame` still has them.
    """
    found = None if frame.index.equals(own.index) else _positions(own.index, frame.index)
    shared = [name for name in names if name in frame.columns]
    if not shared and frame.index.dtype.kind in "iu":
        shared = _displaced(own, frame, found)
    for name in shared:
        expected = own[name] if found is None else own[name].iloc[found]
        differ = _count_differences(expected, columns.column(frame, name, "data"))
        if differ:
            raise SurveyError(
                f"The rows cannot be matched to the design: column {name!r} differs from the design's in "
                f"{counted(differ, 'row')}. Rows are matched by index, so either the index was reset or "
                f"the column was changed. {_REMEDY}"
            )
    return found


def _displaced(own: pd.DataFrame, frame: pd.DataFrame, found: Array | None) -> list[Hashable]:
    """Without design columns, only the others can show that an index was reset.

    One column that varies and agrees shows that it was not. Failing that, these are the columns that hold
    the design's values on the wrong rows, as a recoded or imputed column does not.
    """
    displaced = []
    for name in [name for name in frame.columns if name in own.columns][:10]:
        before, after = own[name] if found is None else own[name].iloc[found], frame[name]
        if before.ndim > 1 or after.ndim > 1 or after.nunique() < 2:
            continue
        known = before.notna().to_numpy()
        if not _count_differences(before[known], after[known]):
            return []
        if after.dropna().isin(own[name]).all():
            displaced.append(name)
    return displaced


def _positions(own: pd.Index, index: pd.Index) -> Array:
    for whose, each in (("design's", own), ("data's", index)):
        if not each.is_unique:
            raise SurveyError(
                f"The rows cannot be matched to the design: the {whose} index has duplicates, such as "
                f"{listing(each[each.duplicated()].unique(), 3)}. Give each row its own label, with "
                "reset_index(drop=True) before building the design, or pass the whole frame with subset=."
            )
    found = own.get_indexer(index) if own.nlevels == index.nlevels else np.full(len(index), -1)
    if (found < 0).any():
        raise SurveyError(
            f"The rows cannot be matched to the design: its index lacks {listing(index[found < 0], 3)}. "
            f"{_REMEDY}"
        )
    return found


def _count_differences(expected: pd.Series, seen: pd.Series) -> int:
    if all(isinstance(each.dtype, np.dtype) and each.dtype.kind in "biuf" for each in (expected, seen)):
        if np.array_equal(expected.to_numpy(), seen.to_numpy()):
            return 0
    elif expected.dtype == seen.dtype and expected.array.equals(seen.array):
        return 0
    left, right = columns.try_numbers(expected), columns.try_numbers(seen)
    if left is not None and right is not None:
        return int((~np.isclose(left, right, rtol=1e-12, atol=0, equal_nan=True)).sum())
    texts = [each.astype(object).where(each.notna(), "").to_numpy() for each in (expected, seen)]
    return int((texts[0] != texts[1]).sum())
