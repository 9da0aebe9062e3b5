"""DomainMeans: the mean of a response in each domain, and their analysis of variance."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._base import grouping, records
from ..._base.arrays import Array, divide, root
from ..._base.errors import SurveyError, check_choice, warn
from ..._base.summary import Summary, format_df
from ..._formula import event_of
from ..._inference.corrected import CorrectedTest, correct, tabulate
from ..._inference.estimates import Estimates, level_caption, tested_value
from ..._inference.hypotheses import relative_eigenvalues
from ..._inference.proportions import INTERVALS
from ..domains import Cut
from ..observing import observe, several
from ..published import check_sequence
from . import anova, published
from .data import MeansData, from_rows
from .standard import standardized


class DomainMeans(Estimates):
    """The mean of a response in each domain, with the covariance between domains.

    Make one with `from_data` or `from_published`. The domains are the combinations that have rows.

    Notes
    -----
    A mean's design effect is its variance over :math:`S_i^2 / n_i`. The modified Wald statistic puts a
    diagonal matrix in place of the covariance, and takes a Rao-Scott correction.

    Examples
    --------
    >>> data = sg.datasets.load("apistrat")
    >>> design = sg.SurveyDesign(data, weights="pw", strata="stype", fpc="fpc")
    >>> means = sg.DomainMeans.from_data(data, "api00", "stype", design=design)
    >>> means.params.round(1).to_dict()
    {'E': 674.4, 'H': 625.8, 'M': 636.6}
    >>> round(means.test_terms("stype").pvalue, 3)
    0.03
    """

    def __init__(self, data: MeansData) -> None:
        if not isinstance(data, MeansData):
            raise SurveyError("Make means with DomainMeans.from_data or DomainMeans.from_published.")
        self._data = data
        self._has_cov = data.factored is not None or data.uncertainty()[0] is not None
        unknown = np.where(data.unestimable, np.nan, 1.0)
        cov: Any = self._matrix() if data.factored is None else data.factored.scaled(unknown)
        index = grouping.as_index(data.labels) if data.labels.shape[1] else pd.Index([data.response])
        facts = [("Response", data.response), *data.facts]
        facts.append(("Design df", "unknown" if data.df is None else format_df(data.df)))
        params = pd.Series(data.means, index=index, name=data.response)
        super().__init__("Domain means", params, cov, data.domain_df, facts, data.notes)
        self._meaning = {"event": event_of(data.facts, data.response)}
        self._support = data.support

    def _matrix(self) -> Array:
        data, n = self._data, len(self._data.means)
        cov, variances = data.uncertainty()
        if cov is None:
            cov = np.full((n, n), np.nan)
            np.fill_diagonal(
                cov, np.nan if variances is None else np.where(data.is_rounded, np.nan, variances)
            )
        return np.where(data.unestimable[:, None] | data.unestimable, np.nan, cov)

    @classmethod
    def from_data(
        cls, data: Any, response: Any, by: Any = None, *, design: Any, subset: Any = None
    ) -> DomainMeans:
        """Estimate the means from rows.

        Parameters
        ----------
        data : pandas, polars or Dask DataFrame
            The design's rows or some of them.
        response : name or list of names
            Numeric, boolean, or of two levels, when the mean is the share of the second. A list uses the rows
            that are complete in all, and becomes a first factor, ``response``.
        by : name or list of names, optional
            The factors whose combinations are the domains. Left out, there is one mean.
        design : SurveyDesign or ReplicateDesign
        subset : boolean mask or query string, optional
        """
        names, is_list = several(response)
        return cls(from_rows(Cut.of(observe(data, names, by, design, subset), len(names)), is_list))

    @classmethod
    def from_published(
        cls,
        frame: Any,
        response: Hashable,
        by: Any,
        *,
        nobs: Hashable = None,
        cov: Any = None,
        se: Hashable = None,
        deff: Any = None,
        diff_deff: float | None = None,
        variance: Hashable = None,
        shares: Hashable = None,
        eigenvalues: Any = None,
        df: float | None = None,
    ) -> DomainMeans:
        """Take the means from a publication. The more that is given, the better the tests.

        Parameters
        ----------
        frame : DataFrame
            A row for each domain, in any order, without totals.
        response : name
            The column of means. Proportions must be between 0 and 1.
        by : name or list of names
            The columns that label the domains.
        nobs, se, shares : name, optional
            Each domain's sample size, standard error, and share of the population.
        cov : array or DataFrame, optional
            The covariance of the means: in the frame's row order, or labelled by domain.
        deff : name or float, optional
            Design effects: ratios of variances, not of standard errors.
        diff_deff : float, optional
            The design effect of a difference of two means, from which a covariance is built.
        variance : name, optional
            The unit variance to which design effects refer. Left out, a model uses its variance function.
        eigenvalues : sequence, optional
            The generalised design effects, or the largest of them.
        df : float, optional
            The design's degrees of freedom.
        """
        given = {
            "nobs": nobs,
            "cov": cov,
            "se": se,
            "deff": deff,
            "diff_deff": diff_deff,
            "variance": variance,
        }
        return cls(
            published.from_published(
                frame, response, by, shares=shares, eigenvalues=eigenvalues, df=df, **given
            )
        )

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        if self._data.known_variances() is None:
            warn("Standard errors need se=, cov=, or deff= with variance= and nobs=, so they are NaN.")
        return super().bse

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the means, if there are at most 5,000."""
        if not self._has_cov:
            warn("The covariances between domains were not published, so they are NaN.")
        return pd.DataFrame(self._matrix(), index=self._params.index, columns=self._params.index)

    @property
    def deff(self) -> pd.Series:
        """Design effects; NaN where the response is constant, or if they cannot be known."""
        srs, given = self._data.srs_variances(), self._data.deff
        if given is not None or srs is None:
            return self._series(np.full(len(self._params), np.nan) if given is None else given, "deff")
        return self._series(divide(self._cov.diagonal(), srs, fill=np.nan), "deff")

    @property
    def deft(self) -> pd.Series:
        """The square roots of the design effects."""
        return np.sqrt(self.deff).rename("deft")

    @property
    def nobs(self) -> pd.Series:
        """The rows in each domain."""
        counts = self._data.counts
        return self._series(np.full(len(self._params), np.nan) if counts is None else counts, "nobs")

    @property
    def df(self) -> pd.Series:
        """Each domain's degrees of freedom, from the PSUs and strata that it touches; infinite if unknown."""
        return self._series(np.full(len(self._params), np.inf) if self._df is None else self._df, "df")

    @property
    def eigenvalues(self) -> Array | None:
        """The generalised design effects, largest first; None if unknown."""
        cov, srs = self._data.uncertainty()[0], self._data.srs_variances()
        if cov is None or srs is None:
            return None if self._data.eigenvalues is None else self._data.eigenvalues.copy()
        scale = np.sqrt(divide(1, srs))
        return relative_eigenvalues(cov, scale)

    def _columns(self, alpha: float, interval: str) -> dict[str, Array]:
        check_choice("interval", interval, INTERVALS)
        se = root(self._cov.diagonal())
        if interval == "t":
            lower, upper = self._limits(alpha).T
        else:
            lower, upper = self._data.proportions(se, f"interval={interval!r}").limits(interval, alpha).T
            if self._data.counts is None and interval in ("korn-graubard", "nchs"):
                warn(f"interval={interval!r} needs the sample sizes (nobs=), so limits may be NaN.")
        rest = {"deff": self.deff.to_numpy(), "nobs": self.nobs.to_numpy(), "lower": lower, "upper": upper}
        return {"mean": self._data.means, "se": se, **rest}

    def to_frame(self, alpha: float = 0.05, *, interval: str = "t") -> pd.DataFrame:
        """A row for each domain: its labels, mean, se, deff, number of rows, and limits.

        For a response of 0 and 1, `interval` may also be ``"logit"``, ``"korn-graubard"``, ``"nchs"``,
        ``"wilson"`` or ``"arcsine"``.
        """
        return grouping.beside(self._data.labels, self._columns(alpha, interval))

    def summary(
        self, alpha: float = 0.05, *, interval: str = "t", digits: int = 4, title: str | None = None
    ) -> Summary:
        """The means as a printed table."""
        frame = pd.DataFrame(self._columns(alpha, interval), index=self._params.index).dropna(
            axis=1, how="all"
        )
        if self._df is not None:
            frame["df"] = self._df
        caption = level_caption(alpha, "Means") + f" ({interval})" * (interval != "t")
        return Summary(title or self._title, self._facts, [(caption, frame)], self._notes, digits)

    def reliability(self) -> pd.DataFrame:
        """Whether each proportion meets the National Center for Health Statistics' standard.

        The column ``verdict`` is ``"present"``, ``"review"`` or ``"suppress"``, and ``reason`` names the
        first rule that failed. ``complement_unreliable`` marks those whose complement needs a footnote.
        """
        data = self._data
        if data.counts is None:
            raise SurveyError("reliability() needs the sample sizes. Give nobs= with the published table.")
        found = data.proportions(root(self._cov.diagonal()), "reliability()")
        return grouping.beside(data.labels, found.reliability(data.counts))

    def standardize(self, over: Any, shares: Any) -> DomainMeans:
        """Directly standardised means, for each combination of the other factors.

        Parameters
        ----------
        over : name or list of names
            Among the factors in ``by``.
        shares : dict or Series
            The standard population's share or count of each level. They are taken as known.
        """
        self._need_covariance("Standardised means")
        return DomainMeans(standardized(self._data, over, shares))

    def _need_covariance(self, what: str) -> None:
        if not self._has_cov:
            raise SurveyError(
                f"{what} need the covariance between domains (cov= or diff_deff=). From standard errors "
                "alone, test_contrast() gives a conservative test. "
                "If the domains are independent, as strata are, give cov=np.diag(se**2)."
            )

    def _check_compared(self, involved: Array, what: str, pairs: bool = False) -> None:
        if not pairs:
            anova.check_estimable(self._data, involved[None])
        self._need_covariance(what)
        anova.warn_if_constant(self._data, involved)

    def _read_contrasts(self, given: Any) -> tuple[Array, pd.Index]:
        if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
            check_sequence(self._data.reordered, self._params.index, "The contrast")
        return super()._read_contrasts(given)

    def test_contrast(
        self,
        C: Any = None,
        *,
        value: Any = 0.0,
        statistic: str | None = None,
        correction: str | None = None,
        weighting: str | None = None,
    ) -> CorrectedTest:
        """Test that ``C @ params`` equals `value`.

        Parameters
        ----------
        C : array, DataFrame, Series or dict, optional
            As for `contrast`. Left out, each mean is tested, as in a one-sample test.
        value : float or sequence
        statistic : {"wald", "modified"}, optional
            By default Wald if the covariance is known.
        correction : str, optional
            By default the best that the input allows.
        weighting : {"se", "srs", "share", "equal"}, optional
            What weights the modified statistic: the inverse of the means' variances, or of their variances
            under simple random sampling (the default where known); the domains' shares; or nothing.
        """
        matrix = np.eye(len(self._matrix())) if C is None else self._read_contrasts(C)[0]
        value = tested_value(value, len(matrix))
        evidence = anova.contrast_evidence(
            self._data, matrix, value, "the contrasts hold", statistic, weighting
        )
        return correct(evidence, correction)

    def _term_contrasts(self, terms: str | Sequence[str]) -> tuple[Array, str]:
        return anova.term_contrasts(self._data, terms)

    def test_terms(
        self,
        terms: str | Sequence[str],
        *,
        statistic: str | None = None,
        correction: str | None = None,
        weighting: str | None = None,
    ) -> CorrectedTest:
        """Test main effects (``"a"``) or interactions (``"a:b"``). Margins are unweighted averages of cells.

        The other arguments are those of `test_contrast`.
        """
        matrix, label = self._term_contrasts(terms)
        evidence = anova.contrast_evidence(
            self._data, matrix, 0.0, f"no effect of {label}", statistic, weighting
        )
        return correct(evidence, correction)

    def anova_table(
        self, *, statistic: str | None = None, correction: str | None = None, weighting: str | None = None
    ) -> pd.DataFrame:
        """`test_terms` for every main effect and interaction."""
        terms = anova.all_terms(self._data)
        options = {"statistic": statistic, "correction": correction, "weighting": weighting}
        return tabulate(terms, lambda term: self.test_terms(term, **options))

    def __reduce__(self) -> tuple[Any, ...]:
        return records.reduce(self._data)


records.REVIVERS[MeansData] = DomainMeans
