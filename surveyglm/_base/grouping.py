"""Labels as integer codes, and codes as labels again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Array
from .columns import is_categorical, plain
from .errors import SurveyError, is_number, listing
from .labels import check_spelling, label_text


def encode(series: pd.Series) -> tuple[Array, pd.Index]:
    """Codes, and the levels that occur in category or sorted order. `series` has no missing values."""
    series = plain(series)
    if is_categorical(series):
        codes, present = compact(series.cat.codes.to_numpy())
        categories = pd.Index(plain(pd.Series(series.cat.categories)))
        return codes, categories[present]
    if series.dtype == np.int64:
        codes, present = compact(series.to_numpy())
        return codes, pd.Index(present)
    if series.dtype == np.float64:
        return pd.factorize(series, sort=True)
    codes, found = pd.factorize(series)
    levels = found.tolist()
    try:
        order = np.argsort(np.asarray(found), kind="stable")
    except TypeError:  # numbers beside text
        shown = pd.Series([f"{level:.15g}" if is_number(level) else str(level) for level in levels])
        if shown.duplicated().any():
            twins = listing(repr(levels[i]) for i in shown[shown.duplicated(keep=False)].sort_values().index)
            raise SurveyError(
                f"Column {series.name!r} holds the same labels as numbers and as text: {twins}. Convert it "
                "to one type."
            ) from None
        order = np.argsort([f"{type(level).__name__} {level}" for level in levels])
    return np.argsort(order)[codes], pd.Index([levels[i] for i in order], tupleize_cols=False)


def read_levels(series: pd.Series, name: Any = None) -> tuple[Array, pd.Index]:
    """`encode`, for a column that comes from the user and so may spell one level in two ways."""
    codes, levels = encode(series)
    check_spelling(series.name if name is None else name, levels)
    return codes, levels


def read_groups(frame: pd.DataFrame, mask: Array | None = None) -> tuple[Array, pd.DataFrame]:
    """The same for `group_rows`. Without columns there is one group."""
    if not frame.shape[1]:
        return np.zeros(len(frame) if mask is None else mask.sum(), dtype=np.intp), pd.DataFrame(index=[0])
    codes, labels = group_rows(frame, mask)
    for _, series in labels.items():
        read_levels(series)
    return codes, labels


def compact(values: Array) -> tuple[Array, Array]:
    """Integers renumbered 0, 1, ... in order, and the distinct values."""
    values = values.astype(np.intp, copy=False)
    if len(values) == 0:
        return values, values
    low, high = int(values.min()), int(values.max())
    if high - low > 4 * len(values):
        codes, found = pd.factorize(values, sort=True)
        return codes, found
    shifted = values - low
    seen = np.zeros(high - low + 1, dtype=bool)
    seen[shifted[:50_000]] = True
    if not seen.all():  # as the first rows often show that every value occurs
        seen[shifted] = True
    return (shifted if seen.all() else (np.cumsum(seen) - 1)[shifted]), np.flatnonzero(seen) + low


def cross(codes: Sequence[Array]) -> tuple[Array, int]:
    """Compact codes of the combinations that occur, with the last array varying fastest, and their count."""
    crossed = codes[0]
    for more in codes[1:]:
        crossed, _ = compact(crossed * (int(more.max()) + 1) + more)
    return crossed, int(crossed.max()) + 1


def one_row_each(codes: Array, n_groups: int) -> Array:
    """The position of some row of each group."""
    rows = np.zeros(n_groups, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def group_rows(frame: pd.DataFrame, mask: Array | None = None) -> tuple[Array, pd.DataFrame]:
    """The group of each row in `mask`, and a frame with the labels of each group, in sorted order."""
    kept = frame if mask is None or mask.all() else frame[mask]
    encoded = {name: encode(series) for name, series in kept.items()}
    codes, count = cross([codes for codes, _ in encoded.values()])
    rows = one_row_each(codes, count)
    labels = {name: like(kept[name], levels, own[rows]) for name, (own, levels) in encoded.items()}
    return codes, pd.DataFrame(labels)


def number_rows(frame: pd.DataFrame) -> tuple[Array, int]:
    """Codes for a frame's distinct rows, in no order and missing values included, and their count."""
    codes = (pd.factorize(series, use_na_sentinel=False)[0] for _, series in frame.items())
    return cross([np.zeros(len(frame), dtype=np.intp), *codes])


class Lookup:
    """Finds rows in a table of distinct labels."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.steps, key = [], np.zeros(len(table), dtype=np.intp)
        for _, series in table.items():
            codes, levels = self._factorize(series)
            own, levels = pd.factorize(levels, use_na_sentinel=False)
            key, keys = pd.factorize(key * len(levels) + own[codes])
            self.steps.append((levels, keys))
        self.rows = one_row_each(key, len(table))

    @staticmethod
    def _factorize(series: pd.Series) -> tuple[Array, Array]:
        codes, levels = pd.factorize(series, use_na_sentinel=False)
        return codes, np.where(pd.isna(levels), np.nan, np.asarray(levels, dtype=object))

    def find(self, frame: pd.DataFrame) -> Array:
        """The position in the table of each row."""
        key = np.zeros(len(frame), dtype=np.intp)
        for (name, series), (levels, keys) in zip(frame.items(), self.steps, strict=True):
            codes, found = self._factorize(series)
            place = pd.Index(levels, dtype=object).get_indexer(pd.Index(found, dtype=object))[codes]
            key = np.where(place < 0, -1, pd.Index(keys).get_indexer(key * len(levels) + place))
            if key.min(initial=0) < 0:
                raise SurveyError(
                    f"Column {name!r} has rows such as {describe_rows(frame[key < 0].head(1))}, which were "
                    "not there when the data were first read. If they have changed, build the design again."
                )
        return self.rows[key]


def ranges(values: Array, codes: Array, n_groups: int) -> Array:
    """The largest of each group's values, and of their negatives. NaN spreads."""
    out = np.full((2, n_groups), -np.inf)
    with np.errstate(invalid="ignore"):
        np.maximum.at(out[0], codes, values)
        np.maximum.at(out[1], codes, -values)
    return out


def like(source: pd.Series, levels: pd.Index, codes: Array) -> Any:
    """``levels[codes]``, categorical if `source` is, so that the order of levels is kept."""
    if is_categorical(source):
        return pd.Categorical.from_codes(codes, levels, ordered=source.cat.ordered)
    return levels[codes]


def as_index(labels: pd.DataFrame) -> pd.Index:
    """A frame of labels as an index, with one level for each column."""
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])


def beside(labels: pd.DataFrame, values: Mapping[str, Array]) -> pd.DataFrame:
    """A frame of labels, followed by columns of results."""
    clash = [name for name in values if name in labels.columns]
    if clash:
        raise SurveyError(f"The factor {clash[0]!r} has the name of a column of the results. Rename it.")
    return labels.assign(**{name: np.array(each) for name, each in values.items()})


def describe_row(labels: Mapping[Any, Any] | pd.Series) -> str:
    """'sex=male, age=3', for messages."""
    return ", ".join(f"{name}={label_text(value)}" for name, value in labels.items())


def describe_rows(frame: pd.DataFrame) -> str:
    """The first few rows of a frame of labels, for messages."""
    shown = [f"({describe_row(row)})" for row in frame.head(6).to_dict("records")]
    return ", ".join(shown) + (f" and {len(frame) - 6:,} more" if len(frame) > 6 else "")
