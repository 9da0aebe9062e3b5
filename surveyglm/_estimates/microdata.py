"""Reading the factors that define cells from rows of data."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base import columns, grouping
from .._base.arrays import Array
from .._base.errors import SurveyError, listing, warn
from .._base.parts import Parts, RowRecord
from .._design import Domain, Located, Support
from .._formula import MAX_COLUMNS


def factor_frame(frame: pd.DataFrame, by: Any, role: str = "by") -> pd.DataFrame:
    """The columns `by`."""
    chosen = {name: columns.column(frame, name, role) for name in columns.names_of(by, role)}
    return pd.DataFrame(chosen, index=frame.index, copy=False)


@dataclass(frozen=True, eq=False)
class Observed(RowRecord):
    """The rows of an analysis by cells, with their factors and any response."""

    factors: pd.DataFrame
    domain: Domain
    values: Any = None

    @classmethod
    def of(cls, part: Located, mask: Array, values: Any, by: list[Hashable]) -> Observed:
        """The rows in `mask`, whose `values` are given."""
        domain, factors = part.domain.restrict(mask), factor_frame(part.frame, by)
        return cls(factors if mask.all() else factors[mask], domain, values)


def check_cell_count(count: int, sizes: dict[Hashable, int], remedy: str, limit: int = MAX_COLUMNS) -> None:
    if count > limit:
        detail = listing(f"{name} has {size:,} levels" for name, size in sizes.items())
        raise SurveyError(f"There would be {count:,} cells, and the limit is {limit:,} ({detail}). {remedy}")


def confined_note(cells: pd.DataFrame, support: Support) -> list[str]:
    """Warn of any of `cells` that lies within one PSU, and return the warning as a note."""
    if not support.alone.any():
        return []
    note = (
        f"{grouping.describe_rows(cells[support.alone])} lies within one PSU, so its own sampling variance "
        "cannot be estimated. Errors and p-values that involve it are too small, or NaN. Merge it with "
        "another level."
    )
    warn(note)
    return [note]


def grid_labels(sources: pd.DataFrame, levels: list[pd.Index]) -> pd.DataFrame:
    """A row for each combination of levels, with the last factor varying fastest."""
    codes = np.indices([len(each) for each in levels]).reshape(len(levels), -1)
    parts = zip(sources.items(), levels, codes, strict=True)
    return pd.DataFrame({name: grouping.like(source, own, at) for (name, source), own, at in parts})


def unused_factors(located: Parts[Located], by: list[Hashable]) -> pd.DataFrame:
    """The factors on the rows that are left out."""

    def unused(part: Located) -> pd.DataFrame:
        factors = factor_frame(part.frame, by)
        return factors[~part.keep | columns.incomplete(factors)]

    return located.learn(unused, lambda frame: (np.zeros(0), frame))[1]


def empty_level_notes(unused: pd.DataFrame, levels: list[pd.Index]) -> list[str]:
    """Notes on levels that are declared, or occur in `unused` rows, but are absent from those used."""
    notes = []
    for (name, series), found in zip(unused.items(), levels, strict=True):
        others = series.cat.categories.to_series() if columns.is_categorical(series) else series
        others = columns.plain(others.drop_duplicates())
        absent = others[~columns.missing(others) & ~others.isin(found)]
        if len(absent):
            notes.append(f"Levels of {name} that are empty were left out: {listing(absent)}.")
    return notes
