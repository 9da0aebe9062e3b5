"""Domain means as plain data, and their estimation from rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._base import grouping
from ..._base.arrays import Array, divide
from ..._base.errors import SurveyError, warn
from ..._base.records import record
from ..._base.summary import row_facts
from ..._design import Domain, Support
from ..._formula import Response
from ..microdata import check_cell_count
from ..sums import cell_means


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

    @property
    def domain_df(self) -> Array | None:
        return None if self.support is None else self.support.df

    @property
    def is_rounded(self) -> Array:
        """The published means whose error was printed as 0, and so is not known."""
        if self.cov is not None or self.variances is None or not self.variances.any():
            return np.zeros(len(self.means), dtype=bool)
        return (self.variances == 0) & ~np.isin(self.means, (0, 1)) & ~self.unestimable

    def srs_variances(self, unit: Array | None = None) -> Array | None:
        """Variances under simple random sampling. `unit` stands in if the data give no unit variance."""
        if self.unit is not None and self.counts is not None:
            return self.unit / self.counts
        if self.variances is not None and self.deff is not None and (self.deff[self.variances > 0] > 0).all():
            return divide(self.variances, np.nan_to_num(self.deff))
        return None if unit is None or self.counts is None else unit / self.counts

    def uncertainty(self, unit: Array | None = None) -> tuple[Array | None, Array | None]:
        """The covariance and variances of the means, where known or implied by design effects."""
        srs, variances = self.srs_variances(unit), self.variances
        if variances is None and srs is not None and self.deff is not None:
            variances = np.nan_to_num(self.deff) * srs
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


def from_rows(
    response: Response, factors: pd.DataFrame, domain: Domain, keep: Array, mask: Array
) -> MeansData:
    """The means of a response that is given on the rows in `mask`, out of those eligible in `keep`."""
    domain, y = domain.restrict(mask), response.values
    cells, labels = np.zeros(len(y), dtype=np.intp), pd.DataFrame(index=[0])
    if factors.shape[1]:
        cells, labels = grouping.read_groups(factors, mask)
    check_cell_count(len(labels), dict(labels.nunique()), "For a continuous regressor use SurveyGLM.")
    weights, counts = domain.weights, np.bincount(cells)
    sums = np.bincount(cells, weights)
    if not sums.all():
        raise SurveyError(
            "Negative calibrated weights cancel the others in a domain, so it has no mean. Use rake()."
        )
    # Summing about a value of each cell keeps a constant cell exact, and a large mean accurate.
    anchor = y[grouping.one_row_each(cells, len(labels))]
    means = anchor + np.bincount(cells, weights * (y - anchor[cells])) / sums
    unit = np.bincount(cells, weights * (y - means[cells]) ** 2) / sums * divide(counts, counts - 1)
    covariance = domain.covariance(cell_means(y, cells, sums, means))
    support = domain.cell_support(cells, len(labels))
    cov, notes, alone = covariance.matrix, list(covariance.notes), support.alone
    if not domain.is_within_one_psu:
        alone = alone | np.isnan(cov.diagonal())
        cov = np.where(alone[:, None] | alone, 0.0, cov)
        for note in support_notes(labels, support):
            notes.append(note)
            warn(note)
    facts = [("Event", f"{response.name} = {response.event}")] if response.event else []
    facts += [("Design", domain.describe()), *row_facts(len(mask), int(keep.sum()), domain.n)]
    known: dict[str, Any] = {
        "cov": cov,
        "variances": cov.diagonal(),
        "unit": np.maximum(unit, 0),
        "counts": counts,
    }
    return MeansData(
        response.name,
        labels,
        means,
        domain.df,
        support,
        alone,
        facts,
        notes,
        shares=sums / sums.sum(),
        **known,
    )
