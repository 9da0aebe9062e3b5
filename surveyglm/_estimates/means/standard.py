"""Direct standardisation of domain means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping
from ..._base.arrays import Array, divide
from ..._base.errors import SurveyError, listing
from ..._base.labels import own_form
from ..._design.factored import mapped
from ..domains import announce
from ..microdata import check_cell_count
from .data import MeansData


def standardized(data: MeansData, over: Any, shares: Any) -> MeansData:
    """The means of the other factors' domains, had each the standard population's `shares` of `over`."""
    names, labels = columns.names_of(over, "over"), data.labels
    factors = list(labels.columns)[data.is_list :]
    if not names or not set(names) <= set(factors):
        raise SurveyError(
            f"over={over!r} must be among the factors in by=, which are {listing(factors) or 'none'}."
        )
    own, n_levels = _read_shares(grouping.as_index(labels[names]), shares)
    codes, groups = grouping.read_groups(labels.drop(columns=names))
    check_cell_count(len(groups), dict(groups.nunique()), "Standardise a part at a time, with subset=.")
    covered = np.bincount(codes, own)
    rows = (codes == np.arange(len(groups))[:, None]) * divide(own, covered[codes])
    made = replace(data, labels=groups)
    if not covered.all():
        raise SurveyError(f"{made.where(covered == 0)} has rows only in levels whose share is zero.")
    notes, short, unknown = [], (rows > 0).sum(axis=1) < n_levels, (rows > 0) @ data.unestimable
    if short.any():
        notes.append(
            f"Some levels of {listing(names)} have no rows in {made.where(short)}. The other levels' shares "
            "were scaled up there, so it is not standardised to the same population. Merge levels."
        )
    if unknown.any():
        notes.append(
            f"The variance of {data.where(data.unestimable & (own > 0))} is unknown, so that of the "
            "standardised mean is NaN. Merge levels."
        )
    cov = mapped(data.uncertainty()[0] if data.factored is None else data.factored, rows)
    counts = None if data.counts is None else (rows > 0) @ data.counts
    srs = data.srs_variances()
    binomial = data.means * (1 - data.means) if data.binomial is None else data.binomial
    support = data.support and replace(data.support.unions(rows > 0), alone=unknown)
    return MeansData(
        response=data.response,
        labels=groups,
        means=np.clip(rows @ data.means, data.means.min(), data.means.max()),
        df=data.df,
        support=support,
        unestimable=unknown,
        facts=[("Standardised over", listing(names)), *data.facts],
        notes=[*data.notes, *announce(notes)],
        cov=np.where(unknown[:, None] | unknown, 0.0, cov),
        variances=np.where(unknown, 0.0, cov.diagonal()),
        unit=None if counts is None or srs is None else counts * (rows**2 @ srs),
        counts=counts,
        shares=None if data.shares is None else np.bincount(codes, data.shares),
        published=data.published,
        is_binary=data.is_binary,
        is_list=data.is_list,
        binomial=None if counts is None else counts * (rows**2 @ (binomial / data.counts)),
    )


def _read_shares(levels: pd.Index, shares: Any) -> tuple[Array, int]:
    """The share of each cell's level, and how many levels have one."""
    if not isinstance(shares, Mapping | pd.Series):
        raise SurveyError(
            "shares must be a dict or Series from each level to its size in the standard population."
        )
    if isinstance(shares, pd.Series) and levels.nlevels > 1 and set(shares.index.names) == set(levels.names):
        shares = shares.reorder_levels(levels.names)
    seen = set(levels)
    given = {own_form(level, seen): value for level, value in shares.items()}
    if lacking := [level for level in levels.unique() if level not in given]:
        raise SurveyError(
            f"shares lacks {listing(map(repr, lacking))}, and has {listing(map(repr, given))}. To leave a "
            "level out, give it the share 0."
        )
    values = columns.as_floats(list(given.values()), "shares")
    if len(given) < len(shares) or not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise SurveyError(f"shares must give each level one number, not negative, and has {listing(values)}.")
    return np.array([given[level] for level in levels], dtype=float), int(np.count_nonzero(values))
