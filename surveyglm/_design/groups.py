"""The columns that name each row's group or stratum."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import pandas as pd

from .._base import columns
from .._base.errors import SurveyError
from .design import Design
from .located import Located


def has_clusters(design: Design) -> bool:
    return bool(design._labels("clusters"))


def group_columns(design: Design, groups: Any, role: str) -> tuple[list[Hashable], bool]:
    """The columns that name each row's group, and whether they are the design's own.

    True means the design's PSUs. A cluster column nests in the strata and stages above it, as in the design.
    """
    clusters = design._labels("clusters")
    if groups is True and not clusters:
        raise SurveyError(f"The design has no clusters to serve as groups. Name a column in {role}=.")
    names = clusters[:1] if groups is True else columns.names_of(groups, role)
    if len(names) != 1 or names[0] not in clusters:
        return names, False
    depth = clusters.index(names[0])
    later = [name for each in design._stage_strata[:depth] for name in each]
    return list(dict.fromkeys(design._labels("strata") + later + clusters[: depth + 1])), True


def group_reader(design: Design, groups: Any, role: str) -> Callable[[Located], pd.DataFrame]:
    """What gives the `group_columns` of some rows. The design lends those that the data lack."""
    return _reader(design, *group_columns(design, groups, role), role)


def stratum_reader(design: Design) -> Callable[[Located], pd.DataFrame]:
    """The same for strata. There are no columns if the design shows none."""
    return _reader(design, design._labels("strata"), True, "strata")


def _reader(
    design: Design, names: list[Hashable], are_own: bool, role: str
) -> Callable[[Located], pd.DataFrame]:
    lent = design._frame if design._layout is None else pd.DataFrame()

    def read(part: Located) -> pd.DataFrame:
        chosen = {
            name: lent[name].array[part.domain.rows]
            if name in lent and (are_own or name not in part.frame)
            else columns.column(part.frame, name, role).array
            for name in names
        }
        return pd.DataFrame(chosen, index=pd.RangeIndex(len(part)), copy=False)

    return read
