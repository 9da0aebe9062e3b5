"""Reading a published table: its labels, numbers, covariance and eigenvalues."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base import columns, grouping
from .._base.arrays import Array, last_digit
from .._base.errors import SurveyError, check_positive, is_number, listing, warn
from .._base.labels import spelling, twins
from .._reading import read_column
from .microdata import factor_frame

_TOTAL = re.compile(r"\s*((grand|sub|row|column)[ -]?)?totals?\s*:?\s*", re.IGNORECASE)
_EVERYONE = "people|persons|adults|ages|sexes|genders|races|groups|regions|areas|households|respondents|years"
_PERHAPS_TOTAL = re.compile(rf"\s*((all|both)( ({_EVERYONE}))?|overall|sum|total\s*[,(].*)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Published:
    """The user's frame, with a row for each cell, and its columns of labels."""

    frame: pd.DataFrame
    factors: pd.DataFrame

    @classmethod
    def read(cls, frame: Any, by: Any, role: str = "frame", totals: Collection[str] = ()) -> Published:
        """`totals` are the spellings of the labels that may mark a total."""
        frame = columns.as_frame(frame)
        in_index = [
            name for name in columns.names_of(by, "by") if name in frame.index.names and name not in frame
        ]
        if in_index:
            frame = frame.assign(**{str(name): frame.index.get_level_values(name) for name in in_index})
        factors = factor_frame(frame, by)
        if len(frame) == 0 or (factors.shape[1] == 0 and len(frame) > 1):
            raise SurveyError(
                f"{role}: give a row for each cell, and in by= the columns that label the cells."
            )
        for name, series in factors.items():
            if columns.missing(series).any():
                raise SurveyError(
                    f"{role}: column {name!r} has a blank label. If that row is a total, drop it."
                )
            for label in series.unique():
                if isinstance(label, str) and _TOTAL.fullmatch(label) and spelling(label) not in totals:
                    raise total_error(name, label)
            if alike := twins(each for each in series.unique() if spelling(str(each)) not in totals):
                raise SurveyError(
                    f"{role}: column {name!r} has labels that differ only in case, spaces or Unicode form: "
                    f"{alike}. Spell each level in one way."
                )
        factors = pd.DataFrame(
            {name: columns.plain(series) for name, series in factors.items()}, index=frame.index
        )
        repeated = factors.duplicated()
        if repeated.any():
            raise SurveyError(
                f"{role} has more than one row for {grouping.describe_rows(factors[repeated])}. "
                "Name in by= every column that labels the cells."
            )
        return cls(frame, factors)

    def among(self, rows: Array, names: Any = None) -> Published:
        """Some rows, labelled by some of the factors."""
        return Published(
            self.frame[rows], self.factors.loc[rows, self.factors.columns if names is None else names]
        )

    def split_levels(self) -> list[tuple[Any, Any, Any, bool]]:
        """The pairs of a factor's levels that fill each other's gaps, as a label and a slip of it do.

        Each comes with its factor, and with whether the two look alike.
        """
        found = []
        for name in self.factors.columns if self.factors.shape[1] > 1 else ():
            codes, levels = grouping.encode(self.factors[name])
            others, labels = grouping.group_rows(self.factors.drop(columns=name))
            has = sparse.csr_array((np.ones(len(codes)), (codes, others)))
            sizes = np.bincount(codes)
            gappy = np.flatnonzero(sizes < len(labels))[:200]
            apart = np.triu((has[gappy] @ has[gappy].T).toarray() == 0)
            for i, j in gappy[np.argwhere(apart)]:
                first, second = (spelling(str(levels[k])) for k in (i, j))
                alike = difflib.SequenceMatcher(None, first, second).ratio() >= 0.6
                if sizes[i] + sizes[j] == len(labels) or (
                    alike and min(sizes[i], sizes[j]) == 1 < sizes.max()
                ):
                    found.append((name, levels.tolist()[i], levels.tolist()[j], alike))
        return sorted(found, key=lambda pair: not pair[3])

    def where(self, which: Any) -> str:
        return grouping.describe_rows(self.factors[which])

    def check_no_total(self, sizes: Array | None) -> None:
        """Raise for a level such as 'All' that is as large as the others together; without sizes, warn."""
        for name, series in self.factors.items():
            for label in series.unique():
                if not (isinstance(label, str) and _PERHAPS_TOTAL.fullmatch(label) and series.nunique() > 2):
                    continue
                if sizes is None:
                    warn(
                        f"{name} = {label!r} is taken as a domain of its own. If it is a total, drop those "
                        "rows."
                    )
                elif abs(sizes[(series == label).to_numpy(dtype=bool)].sum() / sizes.sum() - 0.5) < 0.005:
                    raise total_error(name, label)

    def check_no_sum(self, sizes: Array, nobs: float) -> None:
        """Raise for a level, whatever its name, that is the sum of two or more others in each of its cells.

        Sizes that add up to a whole have no room for a total. Where chance could do it, only warn.
        """
        if any(abs(sizes.sum() / whole - 1) < 0.03 for whole in (1, 100, nobs)):
            return
        for name, series in self.factors.items():
            codes, levels = grouping.encode(series)
            rest = self.factors.drop(columns=name)
            others = grouping.group_rows(rest)[0] if rest.shape[1] else np.zeros(len(codes), dtype=int)
            largest = np.bincount(codes, sizes).argmax()
            own, remainder = (
                np.bincount(others, sizes * ((codes == largest) == is_own)) for is_own in (True, False)
            )
            rounding = (len(levels) * min(last_digit(sizes), 1.0) / 2) + 1e-9 * own.max()
            if len(levels) < 3 or (np.abs(own - remainder) > rounding).any():
                continue
            label = levels.tolist()[largest]
            message = (
                f"{name} = {label!r} is the sum of the other levels, so it looks like a total. Pass "
                f"total={label!r}, or if it is a level, divide the proportions by their sum."
            )
            is_twice = any(abs(own.sum() / whole - 1) < 0.01 for whole in (1, 100, nobs))
            if is_twice or (len(own) > 1 and rounding < 0.02 * own.max()):
                raise SurveyError(message)
            warn(message)

    def values(self, name: Any, role: str, *, optional: Array | bool = False, signed: bool = False) -> Array:
        """A column of numbers, which may be missing only in the rows that are `optional`."""
        if role == "deff" and is_number(name) and name not in self.frame.columns:
            values = np.full(len(self.frame), float(name))
        else:
            values = self._numbers(columns.column(self.frame, name, role), role)
        problems = {
            "missing or infinite": ~np.isfinite(values) & ~np.asarray(optional),
            "negative": values < 0,
        }
        for what, bad in list(problems.items())[: 2 - signed]:
            if bad.any():
                raise SurveyError(f"{role}={name!r} is {what} ({values[bad][0]:g}) for {self.where(bad)}.")
        return values

    def _numbers(self, series: pd.Series, role: str) -> Array:
        """The column as numbers, also if it was typed as printed, with marks such as %."""
        values = columns.try_numbers(series)
        if values is not None:
            return values.copy()
        where = [f"{role} of ({grouping.describe_row(row)})" for row in self.factors.to_dict("records")]
        return read_column(series, where)

    def covariance(self, cov: Any, optional: bool = False) -> Array:
        """The covariance in the frame's row order. If `optional`, a cell may have a NaN variance."""
        n = len(self.frame)
        matrix = columns.as_floats(cov, "cov")
        if matrix.shape != (n, n):
            raise SurveyError(f"cov has the shape {matrix.shape}, and {n} cells need {(n, n)}.")
        if isinstance(cov, pd.DataFrame):
            matrix = matrix[np.ix_(self._positions(cov.index), self._positions(cov.columns))]
        absent = np.isnan(matrix.diagonal()) & optional
        matrix[absent], matrix[:, absent] = 0, 0
        if not np.isfinite(matrix).all():
            raise SurveyError(
                f"cov is missing or infinite for {self.where(~np.isfinite(matrix).all(axis=1))}."
            )
        if (matrix.diagonal() < 0).any():
            raise SurveyError(f"cov has a negative variance for {self.where(matrix.diagonal() < 0)}.")
        gap = np.abs(matrix - matrix.T)
        if gap.max() > 1e-8 * np.abs(matrix).max():
            raise SurveyError(f"cov is not symmetric: see {self.where((gap == gap.max()).any(axis=1))}.")
        matrix[absent, absent] = np.nan
        return (matrix + matrix.T) / 2

    def _positions(self, labels: pd.Index) -> Array:
        """Where each of the frame's rows is among the labels of a covariance."""
        n, names = len(labels), list(self.factors.columns)
        unlabelled = labels.names == [None] and labels.equals(pd.RangeIndex(n))
        if n == 1 or (labels.equals(self.frame.index) and set(labels.names) != set(names)):
            return np.arange(n)
        if unlabelled:
            if self.frame.index.sort_values().equals(labels):
                raise SurveyError(
                    "cov is numbered 0, 1, ... and the frame's rows are in another order, so it is unclear "
                    "which order cov has. Pass an array in the frame's row order, or label cov by the "
                    "cells."
                )
            return np.arange(n)
        if len(names) > 1 and set(labels.names) == set(names):
            labels = labels.reorder_levels(names)
        for own in (grouping.as_index(self.factors), self.frame.index):
            if own.nlevels == labels.nlevels and labels.is_unique and own.is_unique:
                found = labels.get_indexer(own)
                if (found >= 0).all():
                    return found
        raise SurveyError(
            f"The labels of cov ({listing(labels, 3)}) are neither the cells' nor the frame's index."
        )


def total_error(name: Any, label: str) -> SurveyError:
    return SurveyError(
        f"The table still has its total: {name} = {label!r}. Drop those rows, or for a SurveyTable pass "
        f"total={label!r}."
    )


def read_eigenvalues(values: Any, most: int) -> Array | None:
    if values is None:
        return None
    found = np.sort(columns.as_floats(values, "eigenvalues").ravel())[::-1]
    if not 0 < len(found) <= most or not np.isfinite(found).all() or found[-1] < -1e-8 * abs(found[0]):
        raise SurveyError(f"eigenvalues must be 1 to {most} numbers, none negative; got {listing(found, 5)}.")
    return np.maximum(found, 0)


def check_plausible(deffs: Array, advice: str) -> None:
    """Warn if design effects are so far from 1 that the input is likely to be in the wrong units."""
    typical = np.median(deffs) if len(deffs) else 1.0
    if 1e-8 < typical < 0.01 or typical > 1000:  # zero is what a design that fixes the cells gives
        warn(f"The cells' design effects come to about {typical:.3g}. Check that {advice}.")


def warn_of_rounded(where: str, has_deff: bool) -> None:
    if not has_deff:
        warn(
            f"The standard error of {where} is 0, which is taken as rounded and not as exact. Corrections "
            "give it the mean design effect of the others. Give more digits, or deff=."
        )


def check_sequence(reordered: bool, index: pd.Index, role: str) -> None:
    """Warn if values without labels may follow the order of the user's frame, which was sorted."""
    if reordered:
        warn(
            f"{role} is read in the order {listing(index)}, which is not that of the published frame. Label "
            "it, as a dict or Series, to be sure."
        )


def read_df(df: Any) -> float | None:
    return None if df is None else check_positive("df", df)
