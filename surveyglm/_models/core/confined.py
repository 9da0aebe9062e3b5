"""Finding the levels of a factor whose own sampling variance the design cannot show."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._base import grouping, subsets
from ..._base.arrays import Array
from ..._base.errors import warn
from ..._design import Domain, Support
from ..._estimates.microdata import confined_note
from ..._formula import Coding
from ..._formula.coding import Factor

_GLANCE = 5000
# A level in this many PSUs, or fewer, has at most 2 df of its own.
_FEW_PSUS = 3


@dataclass(frozen=True, eq=False)
class _Levels:
    labels: pd.DataFrame
    support: Support
    is_thin: Array
    is_constant: Array

    @classmethod
    def of(cls, by: pd.DataFrame, domain: Domain, response: Array) -> _Levels:
        codes, labels = grouping.group_rows(by)
        support, some = (
            domain.cell_support(codes, len(labels)),
            response[grouping.one_row_each(codes, len(labels))],
        )
        n_psus = np.minimum(support.n_psus, np.bincount(codes))
        doubtful = ~support.alone & ~support.exact
        is_thin = doubtful & (n_psus <= _FEW_PSUS) & (4 * n_psus <= domain.df)
        return cls(labels, support, is_thin, doubtful & (np.bincount(codes, response != some[codes]) == 0))

    @property
    def any(self) -> bool:
        return bool((self.support.alone | self.is_thin | self.is_constant).any())


def doubtful_levels(
    coding: Coding, variables: Mapping[str, Any], domain: Domain, response: Array
) -> tuple[list[str], bool]:
    """Warn of such levels of factors, their interactions and indicators.

    Returns the warnings as notes, and whether some level lies within one PSU. `response` is NaN on an edge of
    its range, where a level that does not vary is the solver's to report.
    """
    if domain.is_within_one_psu:
        return [], False
    spaced = slice(0, None, max(domain.n // _GLANCE, 1))
    glance = domain.restrict(np.arange(domain.n) % spaced.step == 0)
    notes, confined = [], False
    for term in filter(None, coding.term_factors):
        factors = [coding.factors[name] for name in term]
        by = _labels(factors, subsets.take_rows(variables, spaced), glance.n)
        if by is None:
            continue
        # Where levels are common, evenly spaced rows already show each of them varying over several PSUs.
        found, expected = _Levels.of(by, glance, response[spaced]), [len(f.levels or "01") for f in factors]
        if len(found.labels) == np.prod(expected) and not found.any:
            continue
        if (by := _labels(factors, variables, domain.n)) is not None:
            found = _Levels.of(by, domain, response)
            confined |= bool(found.support.alone.any())
            notes += [*confined_note(found.labels, found.support), *_weak_notes(found)]
    return notes, confined


def _weak_notes(found: _Levels) -> list[str]:
    troubles = {
        "The response does not vary in {}, so the errors miss its own sampling variance": found.is_constant,
        f"{{}} rests on {_FEW_PSUS} PSUs or fewer, and not on the design's df": found.is_thin
        & ~found.is_constant,
    }
    notes = [
        f"{trouble.format(grouping.describe_rows(found.labels[which]))}. Limits and p-values that involve it "
        "are too small. Merge it with another level."
        for trouble, which in troubles.items()
        if which.any()
    ]
    for note in notes:
        warn(note)
    return notes


def _labels(factors: list[Factor], variables: Mapping[str, Any], n_rows: int) -> pd.DataFrame | None:
    """The factors' levels on each row; None unless each is categorical or takes at most two values."""
    labels = {}
    for factor in factors:
        if not factor.row_wise or factor.width > 1:
            return None
        value = factor.value(variables, n_rows)
        if (
            value.numbers is not None
            and not np.isin(value.numbers, (value.numbers.min(), value.numbers.max())).all()
        ):
            return None
        labels[factor.expression.name] = value.labels.array if value.numbers is None else value.numbers[:, 0]
    return pd.DataFrame(labels)
