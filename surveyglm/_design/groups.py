"""The columns that name each row's group or stratum."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import pandas as pd

from .._base import columns
from .._base.errors import SurveyError
from .designs import Design
from .domain import Domain


def has_clusters(design: Design) -> bool:
    return bool(design._labels("clusters"))


def group_labels(design: Design, frame: pd.DataFrame, domain: Domain, groups: Any, role: str) -> pd.DataFrame:
    """The columns that name each row's group, for the `frame` and `domain` that `locate` gave.

    True means the design's PSUs. A cluster column nests in the strata and stages above it, as in the design.
    """
    clusters = design._labels("clusters")
    if groups is True and not clusters:
        raise SurveyError(f"The design has no clusters to serve as groups. Name a column in {role}=.")
    names = clusters[:1] if groups is True else columns.names_of(groups, role)
    if len(names) == 1 and names[0] in clusters:
        depth = clusters.index(names[0])
        later = [name for each in design._stage_strata[:depth] for name in each]
        return _own_columns(design, design._labels("strata") + later + clusters[: depth + 1], domain)
    own = _own_columns(
        design, [name for name in names if name not in frame and name in design._frame], domain
    )
    chosen = {
        name: own[name].array if name in own else columns.column(frame, name, role).array for name in names
    }
    return pd.DataFrame(chosen, copy=False)


def stratum_labels(design: Design, domain: Domain) -> pd.DataFrame:
    """The columns that name each row's stratum. There are none if the design shows no strata."""
    return _own_columns(design, design._labels("strata"), domain)


def _own_columns(design: Design, names: list[Hashable], domain: Domain) -> pd.DataFrame:
    return design._frame[list(dict.fromkeys(names))].iloc[domain.rows]
