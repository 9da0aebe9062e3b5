"""Finding levels of a factor that lie within one PSU, whose own sampling variance no design can show."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base import grouping, subsets
from .._design import Domain
from .._estimates.microdata import confined_note
from .._formula import Coding
from .._formula.coding import Factor

_GLANCE = 5000


def confined_levels(coding: Coding, variables: Mapping[str, Any], domain: Domain) -> list[str]:
    """Warn of such levels of factors, their interactions and indicators, and return the warnings as notes."""
    if domain.is_within_one_psu:
        return []
    stride = max(domain.n // _GLANCE, 1)
    glance = domain.restrict(np.arange(domain.n) % stride == 0)
    notes = []
    for term in filter(None, coding.term_factors):
        factors = [coding.factors[name] for name in term]
        labels = _labels(factors, subsets.take_rows(variables, slice(0, None, stride)), glance.n)
        if labels is None:
            continue
        # Where levels are common, evenly spaced rows already show each of them in several PSUs.
        codes, cells = grouping.group_rows(labels)
        expected = np.prod([2 if each.levels is None else len(each.levels) for each in factors])
        if len(cells) < expected or glance.cell_support(codes, len(cells)).alone.any():
            labels = _labels(factors, variables, domain.n)
            if labels is not None:
                codes, cells = grouping.group_rows(labels)
                notes += confined_note(cells, domain.cell_support(codes, len(cells)))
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
