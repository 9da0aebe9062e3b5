"""Finding the levels of a factor whose own sampling variance the design cannot show."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ..._base import grouping
from ..._base.arrays import Array
from ..._base.errors import warn
from ..._base.parts import Largest, Parts, RowRecord
from ..._design import AnyDomain, Domain, Support
from ..._estimates.microdata import confined_note
from ..._formula import Coding
from ..._formula.coding import Factor

_GLANCE = 5000
# A level in this many PSUs, or fewer, has at most 2 df of its own.
_FEW_PSUS = 3
# Which responses are on no edge of their range. There the solver reports a constant level itself.
Inside = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Responses(RowRecord):
    """A model's response, with the variables of its formula."""

    values: Array
    variables: Mapping[str, Any]
    domain: Domain


@dataclass(frozen=True, eq=False)
class _Levels:
    labels: pd.DataFrame
    support: Support
    is_thin: Array
    is_constant: Array

    @classmethod
    def of(
        cls, factors: list[Factor], parts: Parts[Responses], domain: AnyDomain, inside: Inside
    ) -> _Levels | None:
        """None unless each factor is categorical or takes at most two values."""

        def groups(by: pd.DataFrame) -> tuple[Array, pd.DataFrame | None]:
            numbers = [by[f.expression.name].to_numpy() for f in factors if f.levels is None]
            if not all(((each == each.min()) | (each == each.max())).all() for each in numbers):
                return np.zeros(len(by), dtype=np.intp), None
            return grouping.group_rows(by)

        codes, labels = parts.learn(partial(_labels, factors), groups)
        return None if labels is None else cls.coded(codes, labels, parts, domain, inside)

    @classmethod
    def coded(
        cls,
        codes: Callable[[Responses], Array],
        labels: pd.DataFrame,
        parts: Parts[Responses],
        domain: AnyDomain,
        inside: Inside,
    ) -> _Levels:
        n = len(labels)

        def sums(part: Responses) -> tuple[Any, ...]:
            own = codes(part)
            return (
                part.domain.reach(own, n),
                np.bincount(own, minlength=n),
                Largest(grouping.ranges(part.values, own, n)),
            )

        reach, counts, ends = parts.with_replicates().reduce(sums)
        support = domain.plan.support(reach)
        n_psus, doubtful = np.minimum(support.n_psus, counts), ~support.alone & ~support.exact
        is_thin = doubtful & (n_psus <= _FEW_PSUS) & (4 * n_psus <= domain.df)
        return cls(
            labels, support, is_thin, doubtful & (ends.value[0] == -ends.value[1]) & inside(ends.value[0])
        )

    @property
    def any(self) -> bool:
        return bool((self.support.alone | self.is_thin | self.is_constant).any())


def doubtful_levels(
    coding: Coding, parts: Parts[Responses], domain: AnyDomain, inside: Inside = np.isfinite
) -> tuple[list[str], bool]:
    """Warn of such levels of factors, their interactions and indicators.

    Returns the warnings as notes, and whether some level lies within one PSU.
    """
    if domain.is_within_one_psu:
        return [], False
    notes, confined, glance = [], False, cache(parts.glance)
    few = glance(_GLANCE).value[:20]
    for term in filter(None, coding.term_factors):
        factors = [coding.factors[name] for name in term]
        if not all(factor.row_wise and factor.width <= 1 for factor in factors):
            continue
        if any(f.levels is None and len(np.unique(f.coded(few.variables, len(few)))) > 2 for f in factors):
            continue
        # Where levels are common, evenly spaced rows already show each of them varying over several PSUs.
        expected = math.prod(len(f.levels or "01") for f in factors)
        found = _Levels.of(factors, glance(max(_GLANCE, 60 * expected)), domain, inside)
        if found is None or (len(found.labels) == expected and not found.any):
            continue
        if (found := _Levels.of(factors, parts, domain, inside)) is not None:
            confined |= bool(found.support.alone.any())
            notes += [*confined_note(found.labels, found.support), *_weak_notes(found)]
    return notes, confined


def doubtful_outcomes(labels: pd.DataFrame, parts: Parts[Responses], domain: AnyDomain) -> list[str]:
    """Warn of the levels of a response that few PSUs have. Its values are their positions in `labels`."""
    if domain.is_within_one_psu:
        return []
    for some in (parts.glance(_GLANCE), parts):
        found = _Levels.coded(lambda part: part.values.astype(np.intp), labels, some, domain, np.isnan)
        if not found.any and (found.support.n_psus > 0).all():
            return []
    return _weak_notes(replace(found, is_thin=found.is_thin | found.support.alone))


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


def _labels(factors: list[Factor], part: Responses) -> pd.DataFrame:
    values = {factor.expression.name: factor.value(part.variables, len(part)) for factor in factors}
    return pd.DataFrame(
        {
            name: each.labels.array if each.numbers is None else each.numbers[:, 0]
            for name, each in values.items()
        }
    )
