"""DomainMeans: the mean of a response in each domain, and their analysis of variance."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from ..._base import columns, grouping, records
from ..._base.arrays import Array, divide, root
from ..._base.errors import SurveyError, check_choice, warn
from ..._base.summary import Summary, format_df
from ..._design import count_rows, locate_parts
from ..._formula import event_of
from ..._inference.corrected import CorrectedTest, correct, tabulate
from ..._inference.estimates import Estimates, level_caption
from ..._inference.hypotheses import relative_eigenvalues
from ..._inference.intervals import estimate_frame, limits
from . import anova, published
from .data import MeansData, from_rows, read_column

_ADJUSTMENTS = ("holm", "bonferroni", "sidak", "fdr_bh", "none")
_MAX_PAIRWISE = 500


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
        cls, data: Any, response: Hashable, by: Any = None, *, design: Any, subset: Any = None
    ) -> DomainMeans:
        """Estimate the means from rows.

        Parameters
        ----------
        data : pandas, polars or Dask DataFrame
            The design's rows or some of them.
        response : name
            Numeric, boolean, or of two levels, when the mean is the share of the second.
        by : name or list of names, optional
            The factors whose combinations are the domains. Left out, there is one mean.
        design : SurveyDesign or ReplicateDesign
        subset : boolean mask or query string, optional
        """
        names = columns.names_of(by, "by")
        located, whole = locate_parts(design, data, subset, {"by": names, "response": [response]})
        return cls(from_rows(*read_column(located, response, names), whole, count_rows(located)))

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

    def _columns(self, alpha: float) -> dict[str, Array]:
        means, se = self._data.means, root(self._cov.diagonal())
        lower, upper = limits(means, se, self._df, alpha).T
        rest = {"deff": self.deff.to_numpy(), "nobs": self.nobs.to_numpy(), "lower": lower, "upper": upper}
        return {"mean": means, "se": se, **rest}

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each domain: its labels, mean, se, deff, number of rows, and limits."""
        return grouping.beside(self._data.labels, self._columns(alpha))

    def summary(self, alpha: float = 0.05, *, digits: int = 4, title: str | None = None) -> Summary:
        """The means as a printed table."""
        frame = pd.DataFrame(self._columns(alpha), index=self._params.index).dropna(axis=1, how="all")
        if self._df is not None:
            frame["df"] = self._df
        return Summary(
            title or self._title, self._facts, [(level_caption(alpha, "Means"), frame)], self._notes, digits
        )

    def _need_covariance(self, what: str) -> None:
        if not self._has_cov:
            raise SurveyError(
                f"{what} need the covariance between domains (cov= or diff_deff=). From standard errors "
                "alone, test_contrast() gives a conservative test. "
                "If the domains are independent, as strata are, give cov=np.diag(se**2)."
            )

    def contrast(self, C: Any) -> Estimates:
        """Estimate linear combinations of the means. `C` is as for `test_contrast`."""
        matrix, labels = anova.read_contrasts(self._data, self._params.index, C)
        anova.check_estimable(self._data, matrix)
        self._need_covariance("Contrasts' errors")
        df, factored = anova.contrast_df(self._data, matrix != 0), self._data.factored
        cov = matrix @ self._data.uncertainty()[0] @ matrix.T if factored is None else factored.mapped(matrix)
        anova.warn_if_constant(self._data, np.asarray(matrix.any(axis=0)))
        params = pd.Series(matrix @ self._data.means, index=labels)
        made = Estimates("Contrasts of domain means", params, cov, df, self._facts)
        return made._defined_by(self._meaning)

    def pairwise(self, *, adjust: str = "holm", alpha: float = 0.05) -> pd.DataFrame:
        """The difference of each pair of means, first less second.

        `adjust` is ``"holm"``, ``"bonferroni"``, ``"sidak"``, ``"fdr_bh"`` or ``"none"``. It gives the column
        ``pvalue``, beside ``pvalue_raw``. Unless it is ``"none"``, the limits are Bonferroni's simultaneous
        ones.
        """
        check_choice("adjust", adjust, _ADJUSTMENTS)
        self._need_covariance("Pairwise differences")
        n, cov, means, data = len(self._params), self._cov, self._data.means, self._data
        if not 2 <= n <= _MAX_PAIRWISE:
            raise SurveyError(
                f"Pairwise differences need from 2 to {_MAX_PAIRWISE} domains, and there are {n:,}."
            )
        anova.warn_if_constant(data, np.ones(n, dtype=bool))
        i, j = np.triu_indices(n, 1)
        se = root(cov[i, i] + cov[j, j] - 2 * cov[i, j])
        df = None if data.support is None else data.support.pair_df(i, j)
        labels = self._params.index.to_flat_index()
        index = pd.MultiIndex.from_arrays([labels[i], labels[j]], names=["first", "second"])
        frame = estimate_frame(
            means[i] - means[j], se, df, alpha if adjust == "none" else alpha / len(i), index
        )
        frame.insert(3, "pvalue_raw", frame["pvalue"])
        tested = frame["pvalue"].notna()
        if adjust != "none" and tested.any():
            with np.errstate(divide="ignore"):
                frame.loc[tested, "pvalue"] = multipletests(frame["pvalue"][tested], method=adjust)[1]
        return frame

    def test_contrast(
        self,
        C: Any,
        *,
        value: Any = 0.0,
        statistic: str | None = None,
        correction: str | None = None,
        weighting: str | None = None,
    ) -> CorrectedTest:
        """Test that ``C @ params`` equals `value`.

        Parameters
        ----------
        C : array, DataFrame, Series or dict
            A column for each domain in order; or labelled by domain, with 0 for those left out.
        value : float or sequence
        statistic : {"wald", "modified"}, optional
            By default Wald if the covariance is known.
        correction : str, optional
            By default the best that the input allows.
        weighting : {"se", "srs", "share", "equal"}, optional
            What weights the modified statistic: the inverse of the means' variances, or of their variances
            under simple random sampling (the default where known); the domains' shares; or nothing.
        """
        matrix, _ = anova.read_contrasts(self._data, self._params.index, C)
        value = columns.as_floats(value, "value")
        if np.shape(value) not in ((), (len(matrix),)):
            raise SurveyError(f"value must be one number, or one for each of the {len(matrix)} contrasts.")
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
        names = [str(name) for name, series in self._data.labels.items() if series.nunique() > 1]
        if not names:
            raise SurveyError("There is one domain, so nothing to compare. Name factors in by=.")
        terms = [":".join(each) for k in range(len(names)) for each in itertools.combinations(names, k + 1)]
        options = {"statistic": statistic, "correction": correction, "weighting": weighting}
        return tabulate(terms, lambda term: self.test_terms(term, **options))

    def __reduce__(self) -> tuple[Any, ...]:
        return records.reduce(self._data)


records.REVIVERS[MeansData] = DomainMeans
