"""Domain means as plain data, and their estimation from rows."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from ..._base import columns, grouping
from ..._base.arrays import Array, divide
from ..._base.errors import NO_ROWS, NoRowsError, SurveyError, warn
from ..._base.parts import Largest, Parts
from ..._base.records import record
from ..._base.summary import row_facts
from ..._design import AnyDomain, Factored, Located, Support
from ..._formula import MAX_COLUMNS, Response, read_response
from ..microdata import Observed, check_cell_count, factor_frame
from ..sums import Values, cell_means

MAX_DOMAINS = 1_000_000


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
        labels, support = self.labels.iloc[chosen].reset_index(drop=True), self.support.among(chosen)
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

    def where(self, which: Array) -> str:
        return grouping.describe_rows(self.labels[which]) if self.labels.shape[1] else "the domain"


def support_notes(labels: pd.DataFrame, support: Support) -> list[str]:
    """What to say of the domains that have rows, but too few PSUs for a variance or for limits."""
    troubles = {
        "lies within one PSU, so its variance cannot be estimated: its se and limits are NaN": support.alone,
        "has no design degrees of freedom, so limits that rest on its variance are NaN": (
            ~support.alone & (support.df == 0) & (support.n_psus > 0)
        ),
    }
    return [
        f"The domain {grouping.describe_rows(labels[which]) + ' ' if labels.shape[1] else ''}{trouble}."
        for trouble, which in troubles.items()
        if which.any()
    ]


def read_column(
    located: Parts[Located], response: Hashable, by: list[Hashable]
) -> tuple[Response, Parts[Observed]]:
    """The rows that have the column `response` and the factors `by`, and what that response is."""

    def usable(part: Located) -> Array:
        series = columns.column(part.frame, response, "response")
        numbers = columns.try_numbers(series) if series.dtype != bool else None
        absent = columns.missing(series) if numbers is None else np.isnan(numbers)
        return part.keep & ~columns.incomplete(factor_frame(part.frame, by)) & ~absent

    def read(frame: pd.DataFrame) -> tuple[Array, Response]:
        series, mask, out = frame["response"], frame["used"].to_numpy(), np.zeros(len(frame))
        if not mask.any():
            raise NoRowsError(NO_ROWS)
        is_text = series.dtype != bool and columns.try_numbers(series) is None
        if is_text and not columns.is_categorical(series):
            # The levels are those of the whole column, as a domain may have only one of them.
            whole = columns.plain(series.mask(columns.missing(series)))
            series = whole.astype("category") if whole.nunique() == 2 else series
        series = series if mask.all() else series[mask]
        found = read_response(
            [series], str(response), is_text and columns.is_categorical(series) and series.nunique() <= 2
        )
        out[mask] = found.values
        return out, replace(found, values=out[:0])

    def column(part: Located) -> pd.DataFrame:
        return pd.DataFrame({"response": part.frame[response].array, "used": usable(part)}, copy=False)

    # Only labels need all rows to be understood.
    dtype = located.reduce(
        lambda part: columns.column(part.frame, response, "response").dtype, lambda first, _: first
    )
    if is_numeric_dtype(dtype):
        values, seen = (
            lambda part: read(column(part))[0],
            Response(str(response), np.zeros(0), "True" if is_bool_dtype(dtype) else None),
        )
    else:
        values, seen = located.learn(column, read)

    def observed(part: Located) -> Observed:
        mask = usable(part)
        return Observed.of(part, mask, values(part)[mask], by)

    return seen, located.map(observed)


def from_rows(
    response: Response,
    observed: Parts[Observed],
    whole: AnyDomain,
    counts_of_rows: tuple[int, int],
    check: Callable[[pd.DataFrame, int], None] = lambda labels, n_rows: None,
) -> MeansData:
    """The means of the `observed` values. `check` may refuse the domains, given the number of rows."""
    (codes, labels), domain = (
        observed.learn(lambda part: part.factors, grouping.read_groups),
        whole.of(observed),
    )
    check(labels, domain.n)
    if len(labels) > MAX_DOMAINS:
        check_cell_count(
            len(labels), dict(labels.nunique()), "For a continuous regressor use SurveyGLM.", MAX_DOMAINS
        )
    parts, k = observed.map(lambda part: Values(part.values, part.domain, codes(part))), len(labels)

    def sizes(part: Values) -> tuple[Any, ...]:
        some = np.full(k, -np.inf)
        some[part.cells] = part.values
        return (
            np.bincount(part.cells, part.domain.weights, k),
            np.bincount(part.cells, minlength=k),
            Largest(some),
        )

    def about(centers: Array, power: int) -> Array:
        return parts.reduce(
            lambda p: np.bincount(p.cells, p.domain.weights * (p.values - centers[p.cells]) ** power, k)
        )

    sums, counts, anchors = parts.reduce(sizes)
    if not sums.all():
        raise SurveyError(
            "Negative calibrated weights cancel the others in a domain, so it has no mean. Use rake()."
        )
    # Summing about a value of each cell keeps a constant cell exact, and a large mean accurate.
    means = anchors.value + about(anchors.value, 1) / sums
    unit = about(means, 2) / sums * divide(counts, counts - 1)
    estimator = cell_means(parts, sums, means)
    covariance, support = (
        domain.covariance(estimator),
        domain.cell_support(parts, operator.attrgetter("cells"), k),
    )
    cov, notes, alone = covariance.matrix, list(covariance.notes), support.alone
    if not domain.is_within_one_psu:
        alone = alone | np.isnan(cov.diagonal())
        cov = cov.scaled(1.0 * ~alone) if estimator.factored else np.where(alone[:, None] | alone, 0.0, cov)
        for note in support_notes(labels, support):
            notes.append(note)
            warn(note)
    facts = [("Event", f"{response.name} = {response.event}")] if response.event else []
    return MeansData(
        response=response.name,
        labels=labels,
        means=means,
        df=domain.df,
        support=support,
        unestimable=alone,
        facts=[*facts, ("Design", domain.describe()), *row_facts(*counts_of_rows, domain.n)],
        notes=notes,
        cov=None if estimator.factored else cov,
        variances=cov.diagonal(),
        unit=np.maximum(unit, 0),
        counts=counts,
        shares=sums / sums.sum(),
        factored=cov if estimator.factored else None,
    )
