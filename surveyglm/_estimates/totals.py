"""DomainTotals and DomainRatios."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._base.arrays import Array, divide, root
from .._base.errors import SurveyError, listing
from .._design.factored import scaled
from .domains import Cut, DomainEstimates, announce, crossed
from .observing import observe, several
from .sums import cell_ratios, cell_totals


def _labelled(cut: Cut, names: list[Any], is_list: bool) -> tuple[Any, Array]:
    labels = crossed(cut.labels, "response", names, True) if is_list else cut.labels
    return labels, np.tile(np.arange(len(cut.labels)), len(names))


class DomainTotals(DomainEstimates):
    """The total of a response, or the weighted count, in each domain. Make them with `from_data`.

    Notes
    -----
    A total is :math:`\\sum_i w_i y_i` over the domain's rows. A row whose response is missing adds nothing,
    so the total is that of the units which would have answered.

    Examples
    --------
    >>> data = sg.datasets.load("apiclus1")
    >>> design = sg.SurveyDesign(data, weights="pw", clusters="dnum", fpc="fpc")
    >>> totals = sg.DomainTotals.from_data(data, "enroll", design=design)
    >>> round(totals.params.item()), round(totals.bse.item())
    (3404940, 932235)
    """

    _column = "total"

    @classmethod
    def from_data(
        cls, data: Any, response: Any = None, by: Any = None, *, design: Any, subset: Any = None
    ) -> DomainTotals:
        """Estimate the totals from rows.

        Parameters
        ----------
        data : pandas, polars or Dask DataFrame
            The design's rows or some of them.
        response : name or list of names, optional
            Left out, the totals are weighted counts. A list uses the rows that are complete in all.
        by : name or list of names, optional
            The factors whose combinations are the domains.
        design : SurveyDesign or ReplicateDesign
        subset : boolean mask or query string, optional
        """
        names, is_list = ([], False) if response is None else several(response)
        cut = Cut.of(observe(data, names, by, design, subset), max(len(names), 1))
        totals = cut.totals(lambda part: part.values.T)
        if totals.any() and not 1e-140 < np.abs(totals).max() < 1e140:
            raise SurveyError(
                f"A total of {np.abs(totals).max():.3g} has a variance that no float can hold. Rescale it."
            )
        cov, unknown, notes = cut.covariance(cell_totals(cut.parts, totals))
        varies = ~(root(cov.diagonal()) <= 1e-11 * np.abs(totals.ravel()))  # as the design fixes a control
        cov, names = scaled(cov, np.where(unknown, np.nan, varies)), names or ["count"]
        title = "Weighted counts" if response is None else "Domain totals"
        return cls._of(
            title, listing(names), cut, *_labelled(cut, names, is_list), totals.ravel(), cov, notes
        )


class DomainRatios(DomainEstimates):
    """The ratio of two totals in each domain. Make them with `from_data`.

    Notes
    -----
    The ratio :math:`R = \\sum_i w_i y_i / \\sum_i w_i x_i` has the influence values
    :math:`(y_i - R x_i) / \\sum_i w_i x_i`.

    Examples
    --------
    >>> data = sg.datasets.load("apistrat")
    >>> design = sg.SurveyDesign(data, weights="pw", strata="stype", fpc="fpc")
    >>> sg.DomainRatios.from_data(data, "api.stu", "enroll", design=design).params.round(4).to_dict()
    {'api.stu/enroll': 0.837}
    """

    _column = "ratio"

    @classmethod
    def from_data(
        cls,
        data: Any,
        numerator: Any,
        denominator: Hashable,
        by: Any = None,
        *,
        design: Any,
        subset: Any = None,
    ) -> DomainRatios:
        """Estimate the ratios from the rows that have both variables.

        `numerator` may be a list. The other arguments are those of `DomainTotals.from_data`.
        """
        tops, is_list = several(numerator, "numerator")
        cut = Cut.of(observe(data, [*tops, denominator], by, design, subset), len(tops))
        *totals, bottoms, sizes = cut.totals(lambda part: [*part.values.T, np.abs(part.values[:, -1])])
        bottoms = np.where(np.abs(bottoms) > 1e-13 * np.abs(sizes), bottoms, 0)
        ratios = divide(np.array(totals), bottoms)
        cov, unknown, notes = cut.covariance(cell_ratios(cut.parts, ratios, bottoms, last=True))
        if not bottoms.all():
            notes += announce(
                [f"{denominator} totals zero in {cut.where(bottoms == 0)}, so the ratio is NaN."]
            )
        values = np.where(bottoms != 0, ratios, np.nan).ravel()
        varies = ~(root(cov.diagonal()) <= 1e-14 * np.abs(values))
        cov = scaled(cov, np.where(unknown | np.isnan(values), np.nan, varies))
        names = [f"{top}/{denominator}" for top in tops]
        return cls._of(
            "Domain ratios", listing(names), cut, *_labelled(cut, names, is_list), values, cov, notes
        )
