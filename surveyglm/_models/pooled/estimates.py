"""Estimates and coefficients pooled by Rubin's rules."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._base import grouping
from ..._base.arrays import Array, divide, root
from ..._base.errors import SurveyError, UntestableError, check_choice
from ..._base.summary import Summary, format_df
from ..._design import Support
from ..._design.factored import mapped
from ..._estimates.domains import DomainEstimates
from ..._estimates.means import anova
from ..._estimates.means.data import MeansData
from ..._estimates.means.results import DomainMeans
from ..._estimates.quantiles.results import KnownLimits, warn_of_ties
from ..._formula import Terms
from ..._inference import rubin
from ..._inference.corrected import CorrectedTest, correct, tabulate
from ..._inference.corrections import Evidence
from ..._inference.estimates import Estimates, least_df, pair_variances
from ..._inference.hypotheses import Contrasts
from ..._inference.intervals import exponentiated
from ..._inference.proportions import Proportions
from ..core.outline import Line
from ..core.results import SurveyResults, ratio_name, read_constraints


def labels_of(part: Any) -> pd.Index:
    """Plausible values each have a name of their own, which so cannot be their label."""
    if isinstance(part, DomainMeans) and part._data.labels.shape[1] == 0:
        return pd.Index(["mean"])
    if isinstance(part, DomainEstimates) and part._labels.shape[1] == 0:
        return pd.Index([part._column])
    return part.params.index if isinstance(part, Estimates) else pd.Index(part._names)


class PooledResults(Estimates):
    """Estimates combined over imputations, as `pool` returns them.

    Their contrasts, differences and functions are pooled too, each with df of its own.

    Attributes
    ----------
    n_imputations : int
    """

    _terms: Terms | None = None
    _ratio_name: Any = None
    _contrasts_of: Any = None
    _scales: Any = None
    _supports: Sequence[Support] = ()
    _lines: list[Line] | None = None
    _tied: Any = False
    nobs: Any = None

    def __init__(self, parts: list[Any], within: str) -> None:
        self.n_imputations, first = len(parts), parts[0]
        estimates = np.array([np.asarray(part.params, dtype=float) for part in parts])
        sampling = rubin.sampling_part([np.asarray(part.cov_params(), dtype=float) for part in parts], within)
        df = rubin.least([part._df if isinstance(part, Estimates) else part.df_resid for part in parts])
        facts = [
            ("Imputations", len(parts)),
            ("Sampling variance", "their mean" if within == "mean" else "the first's"),
            ("Complete-data df", format_df(float(np.min(df)))),
        ]
        params = pd.Series(estimates.mean(axis=0), index=labels_of(first))
        self._set(
            "Estimates pooled by Rubin's rules", params, sampling, rubin.between_part(estimates), df, facts
        )
        self._scales = first._scale
        if isinstance(first, SurveyResults):
            self._facts += [fact for fact in first.model._spec.facts if fact[0] == "Event"]
            self._terms, self._lines = first.model._spec.terms, first._outline()
            self.nobs = min(part.nobs for part in parts)
            notes = [[*p.model._spec.notes, *p._fit.notes] for p in parts]
            with suppress(SurveyError):
                self._ratio_name = first._ratio_name()
        else:
            self._over = first._over
            self._ties_hide = first._ties_hide
            notes = [part._notes for part in parts]
            self._supports = [part._support for part in parts] if all(part._support for part in parts) else ()
        if isinstance(first, KnownLimits):
            self._tied = np.all([part._are_tied for part in parts], axis=0)
        self._notes = list(dict.fromkeys(note for each in notes for note in each))

    def _set(self, title: str, params: pd.Series, within: Array, between: Array, df: Any, facts: Any) -> None:
        self._within, self._between, self._complete_df = within, between, df
        self._share = divide(between.diagonal(), (within + between).diagonal())
        df = rubin.barnard_rubin(self._share, self.n_imputations - 1, df)
        super().__init__(title, params, within + between, df, facts)

    @property
    def _scale(self) -> Any:
        if self._scales is not None or self._terms is None:
            return super()._scale if self._scales is None else self._scales
        return np.where(np.arange(len(self._params)) < len(self._terms.names), "linear", "log")

    @property
    def df(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom for each estimate."""
        return self._series(self._df)

    @property
    def fmi(self) -> pd.Series:
        """The fraction of missing information about each estimate."""
        return self._series(self._share + (1 - self._share) * 2 / (self._df + 3))

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Estimates, standard errors, tests, limits, df and the fraction of missing information.

        With `exponentiate`, the estimates of a model are odds, rate, risk or hazard ratios.
        """
        frame = super().summary_frame(alpha)
        if exponentiate:
            if self._terms is None:
                raise SurveyError("exponentiate=True gives ratios only for pooled models.")
            name = self._ratio_name or partial(ratio_name, None)  # which says what links give ratios
            name = name() if callable(name) else name  # plain pickles hold a function
            frame = exponentiated(frame, name, len(self._terms.names))
        return frame.assign(df=self.df, fmi=self.fmi)

    def summary(
        self, alpha: float = 0.05, *, exponentiate: bool = False, digits: int = 4, title: str | None = None
    ) -> Summary:
        """`summary_frame` as a printed table."""
        return self._summary_of(self.summary_frame(alpha, exponentiate=exponentiate), alpha, digits, title)

    def _check_compared(self, involved: Array, what: str, pairs: bool = False) -> None:
        warn_of_ties(self._params.index[involved & self._tied])

    def _derived(self, title: str, params: pd.Series, rows: Array) -> PooledResults:
        made = object.__new__(PooledResults)
        made.n_imputations = self.n_imputations
        made._supports = [each.unions(rows != 0) for each in self._supports]
        df = rubin.least([each.df for each in made._supports] or [least_df(self._complete_df, rows)])
        within = mapped(self._within, rows)
        if self._ties_hide:
            within = np.where((within.diagonal() == 0)[:, None] | (within.diagonal() == 0), np.nan, within)
        made._set(
            f"{title} of pooled estimates", params, within, mapped(self._between, rows), df, self._facts
        )
        return made

    def _pair_errors(self, i: Array, j: Array) -> tuple[Array, Any]:
        own = np.broadcast_to(self._complete_df, len(self._params))
        df = rubin.least([each.pair_df(i, j) for each in self._supports] or [own[i], own[j]])
        within = pair_variances(self._within, i, j)
        between = pair_variances(self._between, i, j)
        total = np.where((within == 0) & self._ties_hide, np.nan, within + between)
        return root(total), rubin.barnard_rubin(divide(between, total), self.n_imputations - 1, df)

    def _wald(self, rows: Array, value: Any, hypothesis: str) -> Evidence:
        found, k = self._linear("", rows, pd.RangeIndex(len(rows))), len(rows)
        assert isinstance(found, PooledResults)
        if not np.isfinite(found._cov).all():
            raise UntestableError(
                f"The hypothesis ({hypothesis}) involves estimates that have no standard error."
            )
        effects = found._params.to_numpy() - value
        scale = divide(1, root(found._within.diagonal()))
        sampling, missing = (cov * np.outer(scale, scale) for cov in (found._within, found._between))
        Contrasts(effects * scale, sampling).wald(hypothesis, None, "Test fewer constraints at once.")
        r = float(np.trace(np.linalg.solve(sampling, missing))) / k
        complete = float(
            np.min(self._derived("", pd.Series([0.0]), np.abs(rows).sum(axis=0)[None])._complete_df)
        )
        df = rubin.joint_df(r, k, self.n_imputations, complete)
        total = Contrasts(effects * scale, (1 + r) * sampling)
        return total.wald(hypothesis, df, "", relative=False, covariance_df=complete)

    def wald_test(self, r_matrix: Any, *, correction: str | None = None) -> CorrectedTest:
        """Test constraints on a model's coefficients jointly: ``"x1 = x2"``, a matrix R, or a pair (R, q)."""
        rows, values = read_constraints(list(map(str, self._params.index)), r_matrix)
        return correct(
            self._wald(rows, values, r_matrix if isinstance(r_matrix, str) else "R params = q"), correction
        )

    f_test = wald_test

    def t_test(self, r_matrix: Any) -> Estimates:
        """Estimate and test each ``R @ params - q``. `r_matrix` is as for `wald_test`."""
        rows, values = read_constraints(list(map(str, self._params.index)), r_matrix)
        found = self.contrast(rows)
        found._params = found._params - values
        return found

    def _term_rows(self, terms: str | Sequence[str]) -> tuple[Array, str]:
        if self._terms is not None:
            found, label = self._terms.find(terms)
            return np.eye(len(self._params))[found], label
        if self._contrasts_of is None:
            raise SurveyError("Only pooled models and domain means have terms. Use test_contrast().")
        return self._contrasts_of(terms)

    def test_terms(
        self, terms: str | Sequence[str], *, statistic: str = "wald", correction: str | None = None
    ) -> CorrectedTest:
        """A joint Wald test of some terms: the D1 test of Li, Raghunathan and Rubin.

        Notes
        -----
        The covariance is the mean sampling covariance times 1 + r, where r is the average relative
        increase in variance. The denominator df are theirs, combined with the complete-data df as
        Barnard and Rubin's are. ``correction="F"`` is D1 on those df; the default ``"adjusted"`` also
        allows for the noise in a covariance from few design df, as for a single fit.
        """
        check_choice("statistic", statistic, ("wald",))
        rows, label = self._term_rows(terms)
        return correct(self._wald(rows, 0.0, f"no effect of {label}"), correction)

    def _testable(self) -> list[str]:
        if self._terms is None:
            raise SurveyError(
                "Only pooled models and domain means have a table of terms. Use test_contrast()."
            )
        return [term for term in self._terms.testable if not self._terms.containing(term)]

    def anova_table(self, *, statistic: str = "wald", correction: str | None = None) -> pd.DataFrame:
        """`test_terms` for each term: of a model, those that no interaction contains."""
        return tabulate(
            self._testable(), partial(self.test_terms, statistic=statistic, correction=correction)
        )


class PooledMeans(PooledResults):
    """Pooled `DomainMeans`, which can be standardised, and judged as proportions."""

    def __init__(self, parts: list[DomainMeans], within: str) -> None:
        super().__init__(parts, within)
        self._parts: list[MeansData] = [part._data for part in parts]
        self._pooled_by, self.nobs = (
            within,
            self._series(np.mean([part.nobs for part in parts], axis=0), "nobs"),
        )

    def _term_rows(self, terms: str | Sequence[str]) -> tuple[Array, str]:
        return anova.term_contrasts(self._parts[0], terms)

    def _testable(self) -> list[str]:
        return anova.all_terms(self._parts[0])

    def _check_compared(self, involved: Array, what: str, pairs: bool = False) -> None:
        anova.warn_if_constant(self._parts[0], involved)

    def _proportions(self, what: str) -> Proportions:
        se = root(self._cov.diagonal())
        each = [part.proportions(se, what) for part in self._parts]
        unit = None if each[0].unit is None else np.mean([np.asarray(part.unit) for part in each], axis=0)
        n = np.mean([part.n for part in each], axis=0)
        return replace(each[0], p=self._params.to_numpy(), n=n, df=self._df, unit=unit)

    def to_frame(self, alpha: float = 0.05, *, interval: str = "t") -> pd.DataFrame:
        """`summary_frame` with the labels as columns. `interval` is as for `DomainMeans.to_frame`."""
        frame = self.summary_frame(alpha).assign(nobs=self.nobs).rename(columns={"estimate": "mean"})
        if interval != "t":
            frame[["lower", "upper"]] = self._proportions(f"interval={interval!r}").limits(interval, alpha)
        return grouping.beside(self._parts[0].labels, dict(frame))

    def reliability(self) -> pd.DataFrame:
        """As `DomainMeans.reliability`."""
        found = self._proportions("reliability()").reliability(self.nobs.to_numpy())
        return grouping.beside(self._parts[0].labels, found)

    def standardize(self, over: Any, shares: Any) -> PooledMeans:
        """As `DomainMeans.standardize`."""
        return PooledMeans(
            [DomainMeans(part).standardize(over, shares) for part in self._parts], self._pooled_by
        )
