"""`pool`, and its check that the imputations estimate the same things."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import SurveyError, check_choice, listing, warn
from .._estimates.covariances.errors import Components
from .._estimates.covariances.results import SurveyCovariance
from .._estimates.domains import DomainEstimates
from .._estimates.means.results import DomainMeans
from .._estimates.tables import data as tables
from .._estimates.tables.results import SurveyTable
from .._inference.estimates import Estimates, Ratios
from .core.results import SurveyResults, unwrap
from .pooled.covariances import PooledCovariance, check_order
from .pooled.estimates import PooledMeans, PooledResults, labels_of


def pool(results: Iterable[Any], within: str = "mean") -> Any:
    """Combine the same analysis of several imputations or plausible values by Rubin's rules.

    Parameters
    ----------
    results : sequence
        Fitted models, estimates of any kind, tables or covariances: one for each imputation.
    within : {"mean", "first"}
        Whether the sampling variance is averaged, or taken from the first alone.

    Returns
    -------
    PooledResults
        For tables a `SurveyTable`, for covariances a `PooledCovariance`, and for the ratios of margins,
        ratios again, pooled on the log scale.

    Notes
    -----
    The covariance is :math:`\\bar U + (1 + 1/m) B`, with U the sampling covariance and B the covariance
    of the m estimates. Degrees of freedom are those of Barnard and Rubin (1999).

    Examples
    --------
    >>> data = sg.datasets.load("apistrat")
    >>> design = sg.SurveyDesign(data, weights="pw", strata="stype")
    >>> means = [sg.DomainMeans.from_data(data, name, design=design) for name in ("api99", "api00")]
    >>> sg.pool(means).params.round(1).tolist()
    [645.8]
    """
    check_choice("within", within, ("mean", "first"))
    parts = [unwrap(each) for each in results] if isinstance(results, Iterable) else [results]
    if len(parts) < 2:
        raise SurveyError(f"pool needs the results of at least two imputations, and got {len(parts)}.")
    for i, part in enumerate(parts):
        if not isinstance(part, SurveyResults | Estimates | SurveyCovariance) or type(part) is not type(
            parts[0]
        ):
            raise SurveyError(
                f"pool takes models, estimates, tables or covariances of one kind, and item {i} is a "
                f"{type(part).__name__}."
            )
    if isinstance(parts[0], SurveyCovariance):
        return PooledCovariance(parts, within)
    for i, part in enumerate(parts):
        check_order(_variables(parts[0]), _variables(part), i)
        ours, theirs = map(_places, (parts[0], part))
        if not ours.equals(theirs):
            odd = listing(set(ours) ^ set(theirs)) or f"{listing(ours, 4)} against {listing(theirs, 4)}"
            raise SurveyError(
                f"Results 0 and {i} do not have the same estimates in the same order: {odd}. Run one "
                "analysis, and see that every level occurs in every imputation, in one order."
            )
        _check_meaning(parts[0], part, i)
    if isinstance(parts[0], Components):
        parts = [part._aligned_with(parts[0]) for part in parts]
    if isinstance(parts[0], Ratios):
        logs = PooledResults([part._logs() for part in parts], within)
        ratio = np.exp(logs.params)
        return Ratios(
            "Ratios pooled on the log scale", ratio, logs._cov * np.outer(ratio, ratio), logs._df, logs._facts
        )
    if isinstance(parts[0], SurveyTable):
        return SurveyTable(tables.pooled([part._data for part in parts], within))
    return (PooledMeans if isinstance(parts[0], DomainMeans) else PooledResults)(parts, within)


def _variables(part: Any) -> list[Any]:
    """The names of an estimate's responses and factors."""
    if not isinstance(part, Estimates):
        return []
    return [*re.split(r", |/", str(part._params.name)), *part._params.index.names]


def _places(part: Any) -> pd.Index:
    """The labels, with several responses by their number, as plausible values have names of their own."""
    labels = labels_of(part)
    if labels.names[0] != "response" or not isinstance(part, DomainMeans | DomainEstimates):
        return labels
    frame = labels.to_frame(index=False)
    return pd.MultiIndex.from_frame(frame.assign(response=pd.factorize(frame["response"])[0]))


def _check_meaning(first: Any, other: Any, i: int) -> None:
    """Estimates can share their names and still be of different things."""
    ours, theirs = ({"kind": each._title, **each._meaning} for each in (first, other))
    differing = [what for what in ours if what in theirs and not _agree(ours[what], theirs[what])]
    for what in sorted(differing, key=lambda what: what.startswith("centring")):
        shown = (listing(each, 6) if isinstance(each, list) else each for each in (ours[what], theirs[what]))
        message = "Results 0 and {} differ in their {}: {} against {}.".format(i, what, *shown)
        if what == "family or link":
            message = f"Results 0 and {i} differ in their {what}."
        if what.startswith("centring"):
            warn(f"{message} Their coefficients are not quite of the same thing. Centre by a fixed number.")
            return
        remedy = "Give every imputation the same knots, bounds and levels, in the same order."
        raise SurveyError(f"{message} {remedy if ' of ' in what or what == 'event' else 'Fit one model.'}")


def _agree(first: Any, second: Any) -> bool:
    if (
        isinstance(first, list)
        and isinstance(second, list)
        and all(isinstance(x, float) for x in first + second)
    ):
        return len(first) == len(second) and np.allclose(
            first, second, 1e-9, 1e-9 * np.abs(first).max(initial=0)
        )
    return bool(first == second)
