"""The numbers behind a table of characteristics, one variable at a time."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._base import columns
from .._base.arrays import Array
from .._base.errors import UntestableError, reworded, warn
from .._base.parts import Parts
from .._design import Located
from .._estimates.means.results import DomainMeans
from .._estimates.observing import absent
from .._estimates.quantiles.ranks import rank_test
from .._estimates.quantiles.results import DomainQuantiles
from .._estimates.tables.results import SurveyTable
from .._estimates.tables.shares import shares_within
from .._inference.corrected import CorrectedTest

# A numeric column of whole numbers is taken for codes if it has fewer values than this.
_FEW_CODES = 10


def is_coded(located: Parts[Located], name: Hashable) -> bool:
    """Whether a variable is better shown by its levels than by its mean."""

    def some_values(part: Located) -> set[Any]:
        series = part.frame[name]
        numbers = None if columns.is_categorical(series) else columns.try_numbers(series)
        return (
            {None} if numbers is None else set(pd.unique(numbers[~np.isnan(numbers)])[:_FEW_CODES].tolist())
        )

    values = located.reduce(some_values, set.union)
    return None in values or (len(values) < _FEW_CODES and all(value.is_integer() for value in values))


def count_missing(located: Parts[Located], codes: Any, n_groups: int, name: Hashable) -> Array:
    """The rows that lack a variable: in all, and in each group."""

    def count(part: Located) -> Array:
        found = np.bincount(codes(part)[absent(part.frame[name]) & part.keep] + 1, minlength=n_groups + 1)
        return np.append(found.sum(), found[1:])

    return located.reduce(count)


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable of the data, of the `kind` "percent", "mean" or "median"."""

    data: Any
    name: Hashable
    kind: str
    options: dict[str, Any]

    def estimates(self, by: list[Hashable]) -> pd.DataFrame:
        """A row for each group and level, with the group's label as a tuple."""
        if self.kind == "percent":
            return self._percents(by)
        means = DomainMeans.from_data(self.data, self.name, by, **self.options)
        data = means._data
        frame = pd.DataFrame({"group": _tuples(data.labels), "level": None, "nobs": data.counts})
        frame = frame.assign(
            mean=data.means,
            sd=np.where(
                (frame.nobs > 1) & ((np.asarray(data.unit) > 0) | (means.bse.to_numpy() == 0)),
                np.sqrt(np.asarray(data.unit)),
                np.nan,
            ),
        )
        if event := dict(data.facts).get("Event"):
            warn(f"The mean is the share with {event}.")
        if self.kind == "mean":
            frame = frame.assign(estimate=data.means, se=means.bse.to_numpy())
        else:
            with reworded(lambda message: None if "too small to bound" in message else message):
                found = DomainQuantiles.from_data(
                    self.data, self.name, by, q=[0.5, 0.25, 0.75], **self.options
                )
            median, q25, q75 = found.params.to_numpy().reshape(-1, 3).T
            se = found.bse.to_numpy()[::3]
            frame = frame.assign(estimate=median, se=se, q25=q25, q75=q75)
        rules = [(frame.nobs < 30) | frame.se.isna(), means.df.to_numpy() < 8]
        return frame.assign(verdict=np.select(rules, ["suppress", "review"], "present"))

    def _percents(self, by: list[Hashable]) -> pd.DataFrame:
        data = SurveyTable.from_data(self.data, [*by, self.name], **self.options)._data
        shares = shares_within(data, tuple(range(len(by))))
        found = shares.proportions.reliability(shares.rows)
        frame = pd.DataFrame(
            {"group": _tuples(data.labels[by]), "level": data.labels[self.name].astype(object)}
        )
        frame = frame.assign(nobs=data.counts, estimate=100 * shares.values, se=100 * found["se"])
        return frame.assign(verdict=found["verdict"])[shares.rows > 0]

    def test(self, by: list[Hashable], n_groups: int) -> tuple[CorrectedTest | None, str]:
        """The test that the groups are alike, and its name."""
        try:
            if self.kind == "percent":
                return SurveyTable.from_data(
                    self.data, [*by, self.name], **self.options
                ).test_independence(), "Rao-Scott F"
            try:
                return self._compare(by, n_groups, "wald"), "Wald" if self.kind == "mean" else "rank"
            except UntestableError:
                return self._compare(by, n_groups, "modified"), "Rao-Scott" + " rank" * (
                    self.kind == "median"
                )
        except UntestableError as error:
            warn(f"There is no test. {error}")
            return None, ""

    def _compare(self, by: list[Hashable], n_groups: int, statistic: str) -> CorrectedTest:
        if self.kind == "median":
            return rank_test(self.data, self.name, by, statistic=statistic, **self.options)
        means = DomainMeans.from_data(self.data, self.name, by, **self.options)
        return means.test_contrast(linalg.helmert(n_groups), statistic=statistic)


def _tuples(labels: pd.DataFrame) -> list[tuple[Any, ...]]:
    return list(labels.itertuples(index=False, name=None)) if labels.shape[1] else [()] * len(labels)


def standardized_difference(frame: pd.DataFrame, kind: str) -> float:
    """Between two groups, the difference over the root of their mean variance; among more, the pairs' mean.

    For levels it is the Mahalanobis distance of Yang and Dalton (2012).
    """
    groups = [part for _, part in frame.groupby("group", sort=False)]
    if kind == "percent":
        moments = [
            (p, np.diag(p) - np.outer(p, p)) for p in (part.estimate.to_numpy() / 100 for part in groups)
        ]
    else:
        moments = [(part["mean"].to_numpy(), part.sd.to_numpy()[:, None] ** 2) for part in groups]
    return float(
        np.mean([_distance(a[0] - b[0], (a[1] + b[1]) / 2) for a, b in itertools.combinations(moments, 2)])
    )


def _distance(gap: Array, cov: Array) -> float:
    if not np.isfinite(cov).all():
        return np.nan
    solved = np.linalg.pinv(cov, 1e-12) @ gap
    return (
        float(np.sqrt(abs(gap @ solved)))
        if np.allclose(cov @ solved, gap, 1e-6, 1e-9 * np.abs(gap).max())
        else np.inf
    )
