"""SurveyTable: estimated proportions of a cross-classification."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping, records
from ..._base.arrays import Array
from ..._base.errors import SurveyError, check_choice, listing, warn
from ..._base.summary import Summary, format_df
from ..._inference import intervals
from ..._inference.corrected import CorrectedTest, correct, side_by_side
from ..._inference.estimates import Estimates, level_caption
from ..published import check_sequence
from . import hypotheses, published
from .data import TableData, from_data
from .shares import shares_within

_NORMALIZE = {"all": None, "index": 0, "row": 0, "columns": 1, "column": 1}


class SurveyTable(Estimates):
    """The proportions of a cross-classification, with what is known of their covariance.

    Make one with `from_data` or `from_published`. Every combination of levels is a cell, empty or not. Its
    `params` are the `proportions`.

    Notes
    -----
    A cell's design effect is :math:`\\mathrm{var}(\\hat p) / (\\hat p (1 - \\hat p) / n)`.

    Examples
    --------
    >>> data = sg.datasets.load("apistrat")
    >>> design = sg.SurveyDesign(data, weights="pw", strata="stype", fpc="fpc")
    >>> sg.SurveyTable.from_data(data, "awards", design=design).proportions.round(3).to_dict()
    {'No': 0.361, 'Yes': 0.639}
    """

    def __init__(self, data: TableData) -> None:
        if not isinstance(data, TableData):
            raise SurveyError("Make a table with SurveyTable.from_data or SurveyTable.from_published.")
        self._data, self._index = data, grouping.as_index(data.labels)
        self._title, self._facts, self._notes = "Cell proportions", data.facts, data.notes
        self._params, self._are_probabilities = self.proportions, True
        self._df = shares_within(data, ()).df if data.imputed else data.df

    @cached_property
    def _cov(self) -> Array:
        data = self._data
        if data.cov is not None:
            return data.cov
        cov = np.full((len(self._index),) * 2, np.nan)
        np.fill_diagonal(cov, np.nan if data.variances is None else data.variances)
        return cov

    def _limits(self, alpha: float) -> Array:
        return shares_within(self._data, ()).proportions.limits("logit", alpha)

    def _check_compared(self, involved: Array, what: str, pairs: bool = False) -> None:
        if self._data.cov is None:
            raise SurveyError(f"{what} need the covariance of the cells (cov=).")

    def _read_contrasts(self, given: Any) -> tuple[Array, pd.Index]:
        if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
            check_sequence(bool(self._data.reordered), self._index, "The contrast")
        return super()._read_contrasts(given)

    @classmethod
    def from_data(cls, data: Any, by: Any, *, design: Any, subset: Any = None) -> SurveyTable:
        """Estimate the table from rows.

        Parameters
        ----------
        data : DataFrame
            Matched to the design by index.
        by : name or list of names
            The factors. Rows that miss any of them are left out.
        design : SurveyDesign or ReplicateDesign
        subset : boolean mask or query string, optional
        """
        return cls(from_data(data, by, design, subset))

    @classmethod
    def from_published(
        cls,
        frame: Any,
        by: Any,
        *,
        proportion: Hashable,
        nobs: float,
        cov: Any = None,
        se: Hashable = None,
        deff: Any = None,
        margin_deffs: Sequence[pd.DataFrame] | None = None,
        eigenvalues: Any = None,
        df: float | None = None,
        total: Any = None,
    ) -> SurveyTable:
        """Take the table from a publication. The more that is given, the better the tests.

        Parameters
        ----------
        frame : DataFrame
            A row for each cell, in any order. `read_published` makes one from a printed table.
        by : name or list of names
            The columns that label the cells.
        proportion : name
            Shares of the whole, as proportions, percentages or weighted counts. They are rescaled.
        nobs : float
            The whole sample size.
        cov : array or DataFrame, optional
            The covariance, in the units of `proportion`: in the frame's row order, or labelled by cell.
        se : name, optional
            Standard errors, in the units of `proportion`.
        deff : name or float, optional
            The cells' design effects.
        margin_deffs : list of DataFrame, optional
            For each margin, its factor columns and a column ``deff``.
        eigenvalues : sequence, optional
            The generalised design effects, or the largest of them.
        df : float, optional
            The design's degrees of freedom.
        total : label or list of labels, optional
            What labels the rows of totals, if the frame has them. They are checked against the cells, and
            their errors or design effects serve as `margin_deffs`.
        """
        given = {"cov": cov, "se": se, "deff": deff, "margin_deffs": margin_deffs, "eigenvalues": eigenvalues}
        return cls(published.from_published(frame, by, proportion, nobs, total, df=df, **given))

    @property
    def proportions(self) -> pd.Series:
        """Each cell's share of the population."""
        return pd.Series(self._data.proportions.copy(), index=self._index, name="proportion")

    @property
    def cov(self) -> pd.DataFrame | None:
        """The covariance of the proportions; None if it was not published."""
        cov = self._data.cov
        return None if cov is None else pd.DataFrame(cov.copy(), index=self._index, columns=self._index)

    @property
    def deff(self) -> pd.Series:
        """The cells' design effects; NaN for an empty cell, or if none were published."""
        return pd.Series(shares_within(self._data, ()).deff, index=self._index, name="deff")

    @property
    def eigenvalues(self) -> Array | None:
        """The generalised design effects, largest first; None if unknown."""
        values = self._data.cells.eigenvalues
        return None if values is None else values.copy()

    @property
    def nobs(self) -> float:
        """The sample size."""
        return self._data.nobs

    @property
    def df(self) -> float | None:
        """The design's degrees of freedom on the table's rows; None if unknown."""
        return self._data.df

    def margin(self, by: Any) -> SurveyTable:
        """The table of some of the factors, in the order given."""
        names, own = columns.names_of(by, "by"), list(self._data.labels.columns)
        if not names or not set(names) <= set(own):
            raise SurveyError(f"by={by!r} must name some of the table's factors: {listing(own)}.")
        return SurveyTable(self._data.margin(tuple(own.index(name) for name in names)))

    def _cells(self, alpha: float, interval: str) -> dict[str, Array]:
        found, counts = shares_within(self._data, ()).columns(alpha, interval), self._data.counts
        found["nobs"] = np.full(len(self._index), np.nan) if counts is None else counts
        return {name: found[name] for name in ("proportion", "se", "deff", "nobs", "lower", "upper")}

    def to_frame(self, alpha: float = 0.05, *, interval: str = "logit") -> pd.DataFrame:
        """A row for each cell: its labels, proportion, se, deff, number of rows, and limits.

        `interval` is ``"logit"``, which has no limits for an empty cell; or ``"korn-graubard"``, ``"nchs"``
        or ``"wilson"``, which have.
        """
        self._check_df()
        return grouping.beside(self._data.labels, self._cells(alpha, interval))

    def crosstab(
        self, normalize: str = "all", *, alpha: float = 0.05, interval: str = "logit"
    ) -> pd.DataFrame:
        """The table with its last factor across, in blocks: proportion, se, lower and upper.

        Parameters
        ----------
        normalize : {"all", "index", "columns"}
            Shares of the whole, of each row, or of each column. ``"row"`` and ``"column"`` work too. A row or
            column is a domain, with the errors, df and limits that ``subset=`` would give it.
        alpha : float
        interval : {"logit", "korn-graubard", "nchs", "wilson"}
            A share of 0 or 1 has no logit limits.
        """
        check_choice("normalize", normalize, _NORMALIZE)
        last, side = self._index.nlevels - 1, _NORMALIZE[normalize]
        if side is not None and last == 0:
            raise SurveyError(f"normalize={normalize!r} needs a table of two factors or more.")
        if side is not None and self._data.cov is None:
            warn("Errors of row and column shares need the covariance of the cells (cov=), so they are NaN.")
        self._check_df()
        axes = () if side is None else (last,) if side else tuple(range(last))
        found = shares_within(self._data, axes).columns(alpha, interval)
        shown = ["proportion", "se", "lower", "upper"]
        if last == 0:
            return pd.DataFrame({name: found[name] for name in shown}, index=self._index)
        labels, width = self._data.labels, self._data.grid.shape[-1]
        down = grouping.as_index(labels.iloc[::width, :-1])
        across = pd.Index(labels.iloc[:width, -1])
        return pd.concat(
            {name: pd.DataFrame(found[name].reshape(-1, width), down, across) for name in shown}, axis=1
        )

    def _check_df(self) -> None:
        if self._data.df == 0:
            warn(intervals.NO_DF)

    def test_independence(
        self, *, statistic: str = "pearson", correction: str | None = None, deff_at: str = "observed"
    ) -> CorrectedTest:
        """Test that the factors are mutually independent.

        Parameters
        ----------
        statistic : {"pearson", "deviance", "wald"}
        correction : str, optional
            By default the best that the table allows.
        deff_at : {"observed", "fitted"}
            Whether design effects are evaluated at the observed cells or at the null model's.
        """
        return correct(hypotheses.independence(self._data, statistic, deff_at), correction)

    def test_proportions(
        self,
        expected: Any,
        *,
        statistic: str = "pearson",
        correction: str | None = None,
        deff_at: str = "observed",
    ) -> CorrectedTest:
        """Test against given proportions: a Series or dict by cell, or a sequence in the table's order.

        They are rescaled to sum to 1. The other arguments are those of `test_independence`.
        """
        return correct(hypotheses.given_proportions(self._data, expected, statistic, deff_at), correction)

    def summary(self, alpha: float = 0.05, *, digits: int = 4, title: str | None = None) -> Summary:
        """The cells, and the test of independence before and after its correction."""
        data = self._data
        facts = [
            (
                "Factors",
                ", ".join(f"{n} ({k})" for n, k in zip(data.grid.names, data.grid.shape, strict=True)),
            )
        ]
        facts += [*data.facts, ("Design df", "unknown" if data.df is None else format_df(data.df))]
        cells = pd.DataFrame(self._cells(alpha, "logit"), index=self._index).dropna(axis=1, how="all")
        tables, notes = [(level_caption(alpha, "Cells"), cells.head(200))], list(data.notes)
        if len(cells) > 200:
            notes.append(f"The first 200 of {len(cells):,} cells are shown. to_frame() has all.")
        if (data.proportions == 0).any():
            notes.append(
                "An empty cell has no design effect or logit limits. interval='korn-graubard' gives limits."
            )
        if data.variances is None and data.eigenvalues is None:
            notes.append("No design effects were given, so there are no standard errors or corrected tests.")
        elif sum(size > 1 for size in data.grid.shape) > 1 and data.df != 0:
            tests = {
                label: self.test_independence(statistic=name)
                for label, name in (("X2", "pearson"), ("G2", "deviance"))
            }
            frame, remarks = side_by_side(tests)
            tables.append(("Independence", frame))
            notes += remarks
        return Summary(title or "Survey table", facts, tables, notes, digits)

    def __reduce__(self) -> tuple[Any, ...]:
        return records.reduce(self._data)


records.REVIVERS[TableData] = SurveyTable
