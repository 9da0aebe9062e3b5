"""Domain means from a published table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._base import grouping
from ..._base.arrays import Array
from ..._base.errors import SurveyError, check_positive, warn
from ..._design import Support
from ..published import Published, read_df, read_eigenvalues, warn_of_rounded
from .data import MeansData


def from_published(frame: Any, response: Any, by: Any, **given: Any) -> MeansData:
    table = Published.read(frame, by)
    _check_combination({role for role, value in given.items() if value is not None})
    for name, first, second, _ in [pair for pair in table.split_levels() if pair[3]][:1]:
        warn(f"{name} has the levels {first!r} and {second!r}, which fill each other's gaps. Is one a slip?")
    counts = None if given["nobs"] is None else table.values(given["nobs"], "nobs")
    empty = np.zeros(len(table.frame), dtype=bool) if counts is None else counts == 0
    if empty.all():
        raise SurveyError(f"nobs={given['nobs']!r} is zero in every row.")
    means = table.values(response, "response", optional=empty, signed=True)
    table.check_no_total(counts)
    order, labels = np.zeros(1, dtype=int), pd.DataFrame(index=[0])
    if table.factors.shape[1]:
        codes, labels = grouping.group_rows(table.factors, ~empty)
        order = np.flatnonzero(~empty)[np.argsort(codes)]

    def read(role: str, optional: Array | bool = False) -> Any:
        return (
            None if given[role] is None else table.values(given[role], role, optional=empty | optional)[order]
        )

    cov = (
        None if given["cov"] is None else table.covariance(given["cov"], optional=True)[np.ix_(order, order)]
    )
    se, shares, df = read("se", optional=True), read("shares"), read_df(given["df"])
    variances = cov.diagonal() if cov is not None else None if se is None else se**2
    # A mean of 0 or 1 has no design effect, and needs none.
    deff = read("deff", optional=(variances is not None) | (means == 0) | (means == 1))
    if shares is not None and not shares.all():
        raise SurveyError(
            f"shares={given['shares']!r} is zero for {grouping.describe_rows(labels[shares == 0])}."
        )
    unestimable = np.zeros(len(order), dtype=bool) if variances is None else np.isnan(variances)
    notes = [f"Domains without rows were left out: {table.where(empty)}."] if empty.any() else []
    if unestimable.any():
        notes.append(
            f"No variance is given for {grouping.describe_rows(labels[unestimable])}, so it cannot be "
            "compared."
        )
        warn(notes[-1])
    data = MeansData(
        str(response),
        labels,
        means[order],
        df,
        None if df is None else Support.uniform(df, unestimable),
        unestimable,
        [("Source", "a published table")],
        notes,
        cov=None if cov is None else np.nan_to_num(cov),
        variances=None if variances is None else np.nan_to_num(variances),
        deff=deff,
        diff_deff=None if given["diff_deff"] is None else check_positive("diff_deff", given["diff_deff"]),
        unit=read("variance"),
        counts=None if counts is None else counts[order],
        shares=None if shares is None else shares / shares.sum(),
        eigenvalues=read_eigenvalues(given["eigenvalues"], len(means)),
        published=True,
        reordered=bool((np.diff(order) < 0).any()),
    )
    if data.is_rounded.any():
        warn_of_rounded(data.where(data.is_rounded), deff is not None)
    return data


def _check_combination(given: set[str]) -> None:
    if "diff_deff" in given and ("cov" in given or not given & {"se", "deff"}):
        raise SurveyError("diff_deff builds the covariance from deff or se. Give one of them, and no cov.")
    if "nobs" not in given and (
        "variance" in given or ("diff_deff" in given and not given >= {"se", "deff"})
    ):
        raise SurveyError(
            "variance and diff_deff refer to a simple random sample of each domain's size: give nobs=."
        )
