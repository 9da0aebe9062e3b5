"""Domain means as plain data, and their estimation from rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base import grouping
from ..._base.arrays import Array, divide
from ..._base.errors import SurveyError, listing
from ..._base.parts import Largest
from ..._base.records import record
from ..._design import Factored, Support
from ..._formula import MAX_COLUMNS
from ..._inference.proportions import Proportions, independent_rows
from ..domains import Cut, crossed
from ..sums import Values, cell_ratios


@record("means")
@dataclass(frozen=True, eq=False)
class MeansData:
    """The means of the domains that have rows. What is unknown is None.

    Attributes
    ----------
    unit : ndarray or None
        The variance of the response within each domain.
    unestimable : ndarray
        Domains whose variance cannot be estimated, as they lie within one PSU. `cov` has zeros for them.
    reordered : bool
        Whether the published rows were in another order.
    factored : Factored or None
        Takes the place of `cov` if there are many domains.
    is_binary, is_list
        Whether the response is 0 or 1 throughout, and whether the first label names one of several.
    binomial : ndarray or None
        For standardised proportions, the rows times the variance of a simple random sample in each cell.
    """

    response: str
    labels: pd.DataFrame
    means: Array
    df: float | None
    support: Support | None
    unestimable: Array
    facts: list[tuple[str, Any]]
    notes: list[str]
    cov: Array | None = None
    variances: Array | None = None
    deff: Array | None = None
    diff_deff: float | None = None
    unit: Array | None = None
    counts: Array | None = None
    shares: Array | None = None
    eigenvalues: Array | None = None
    published: bool = False
    reordered: bool = False
    factored: Factored | None = None
    is_binary: bool | None = None
    is_list: bool = False
    binomial: Array | None = None

    @property
    def domain_df(self) -> Array | None:
        return None if self.support is None else self.support.df

    @property
    def is_rounded(self) -> Array:
        """The published means whose error was printed as 0, and so is not known."""
        if not self.published or self.cov is not None or self.variances is None or not self.variances.any():
            return np.zeros(len(self.means), dtype=bool)
        return (self.variances == 0) & ~np.isin(self.means, (0, 1)) & ~self.unestimable

    def srs_variances(self, unit: Array | None = None) -> Array | None:
        """Variances under simple random sampling. `unit` stands in if the data give no unit variance."""
        if self.unit is not None and self.counts is not None:
            return self.unit / self.counts
        if self.variances is not None and self.deff is not None and (self.deff[self.variances > 0] > 0).all():
            return divide(self.variances, np.nan_to_num(self.deff))
        return None if unit is None or self.counts is None else unit / self.counts

    def known_variances(self, unit: Array | None = None) -> Array | None:
        """The variances of the means, where known or implied by design effects."""
        srs = self.srs_variances(unit)
        if self.variances is None and srs is not None and self.deff is not None:
            return np.nan_to_num(self.deff) * srs
        return self.variances

    def among(self, chosen: Array) -> MeansData:
        """Some of many domains, with their covariance formed."""
        assert self.factored is not None and self.support is not None
        if len(chosen) > MAX_COLUMNS:
            raise SurveyError(
                f"This needs the covariance of {len(chosen):,} domains, and the limit is {MAX_COLUMNS:,}. "
                "Standard errors and contrast() need none. For the rest, choose fewer domains with subset=."
            )
        fields = ("means", "unestimable", "variances", "unit", "counts", "shares")
        own: dict[str, Any] = {name: getattr(self, name)[chosen] for name in fields}
        labels = self.labels.iloc[chosen].reset_index(drop=True)
        support = self.support.among(chosen)
        return replace(
            self, labels=labels, support=support, cov=self.factored.among(chosen), factored=None, **own
        )

    def uncertainty(self, unit: Array | None = None) -> tuple[Array | None, Array | None]:
        """The covariance and the `known_variances`."""
        if self.factored is not None:
            return self.among(np.arange(len(self.means))).uncertainty()
        srs, variances = self.srs_variances(unit), self.known_variances(unit)
        if self.cov is not None or self.diff_deff is None or variances is None or srs is None:
            return self.cov, variances
        # The variance of each difference is diff_deff times what it would be in a simple random sample.
        half = (variances - self.diff_deff * srs) / 2
        cov = half[:, None] + half
        np.fill_diagonal(cov, variances)
        return cov, variances

    def proportions(self, se: Array, what: str) -> Proportions:
        """The means as proportions. `what` needs that."""
        if self.is_binary is False or not ((self.means >= 0) & (self.means <= 1)).all():
            raise SurveyError(
                f"{what} is for proportions, and there are values other than 0 and 1 in {self.response}, or "
                "a mean outside them. The precision of other means shows in cv."
            )
        rows = np.full(len(se), np.nan) if self.counts is None else self.counts
        return Proportions(
            self.means, se, independent_rows(rows, self.support), self.domain_df, self.binomial
        )

    def where(self, which: Array) -> str:
        return grouping.describe_rows(self.labels[which]) if self.labels.shape[1] else "the domain"


def from_rows(cut: Cut, is_list: bool = False) -> MeansData:
    """The means of each response in each domain."""
    k, names = len(cut.labels), [each.name for each in cut.sample.responses]

    def anchors(part: Values) -> tuple[Largest, int]:
        some = np.full((len(names), k), -np.inf)
        for own, column in zip(some, part.values.T, strict=True):
            own[part.cells] = column
        return Largest(some), int(
            not all(((v == 0) | (v == 1)).all() for v in (part.values[:50], part.values))
        )

    def about(centers: Array, power: int) -> Array:
        def terms(part: Values) -> Any:
            return (
                (y - own.take(part.cells)) ** power for y, own in zip(part.values.T, centers, strict=True)
            )

        return cut.totals(terms) / cut.weights

    # Summing about a value of each cell keeps a constant cell exact, and a large mean accurate.
    some, not_binary = cut.parts.reduce(anchors)
    means = some.value + about(some.value, 1)
    unit = about(means, 2) * divide(cut.counts, cut.counts - 1)
    estimator = cell_ratios(cut.parts, means, cut.weights)
    owners = np.tile(np.arange(k), len(names))
    cov, unknown, notes = cut.covariance(estimator, by_weights=True)
    return MeansData(
        response=listing(names),
        labels=crossed(cut.labels, "response", names, True) if is_list else cut.labels,
        means=means.ravel(),
        df=cut.domain.df,
        support=cut.support.among(owners),
        unestimable=unknown,
        facts=cut.facts,
        notes=notes,
        cov=None if estimator.factored else cov,
        variances=cov.diagonal(),
        unit=np.maximum(unit.ravel(), 0),
        counts=cut.counts[owners],
        shares=(cut.weights / cut.weights.sum())[owners],
        factored=cov if estimator.factored else None,
        is_binary=not not_binary,
        is_list=is_list,
    )
