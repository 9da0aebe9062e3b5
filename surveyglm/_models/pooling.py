"""Rubin's rules for imputations and plausible values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array, divide
from .._base.errors import SurveyError, UntestableError, check_choice, listing, warn
from .._base.summary import Summary, format_df
from .._estimates.means.results import DomainMeans
from .._formula import Terms
from .._inference.corrected import CorrectedTest, correct, tabulate
from .._inference.estimates import Estimates, Ratios
from .._inference.hypotheses import Contrasts
from .._inference.intervals import exponentiated, log_limits
from .core.results import SurveyResults, ratio_name, unwrap


class PooledResults(Estimates):
    """Estimates combined over imputations, as `pool` returns them.

    Attributes
    ----------
    n_imputations : int
    """

    def __init__(self, parts: list[Any], within: str) -> None:
        self.n_imputations = m = len(parts)
        first = parts[0]
        estimates = np.array([np.asarray(part.params, dtype=float) for part in parts])
        used = parts[:1] if within == "first" else parts
        self._within = np.mean([np.asarray(part.cov_params(), dtype=float) for part in used], axis=0)
        self._between = (1 + 1 / m) * np.atleast_2d(np.cov(estimates, rowvar=False))
        self._complete_df = np.min([_complete_df(part) for part in parts], axis=0)
        total = self._within + self._between
        self._share = divide(self._between.diagonal(), total.diagonal())
        self._ratio_name: Any = None
        if isinstance(first, SurveyResults):
            with suppress(SurveyError):
                self._ratio_name = ratio_name(_family_of(first))
        self._contrasts_of = first._term_contrasts if isinstance(first, DomainMeans) else None
        self._terms: Terms | None = first.model._spec.terms if isinstance(first, SurveyResults) else None
        facts = [
            ("Imputations", m),
            ("Sampling variance", "their mean" if within == "mean" else "the first's"),
        ]
        facts.append(("Complete-data df", format_df(float(np.min(self._complete_df)))))
        params = pd.Series(estimates.mean(axis=0), index=_labels(first))
        df = _barnard_rubin(self._share, m - 1, self._complete_df)
        super().__init__("Estimates pooled by Rubin's rules", params, total, df, facts)
        self._are_probabilities = getattr(first, "_are_probabilities", False)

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

        With `exponentiate`, the estimates of a GLM are odds, rate, risk or hazard ratios.
        """
        frame = super().summary_frame(alpha)
        if self._terms is not None:  # any parameters after the coefficients are variances
            own = np.arange(len(frame)) >= len(self._terms.names)
            estimate, se = frame.loc[own, ["estimate", "se"]].to_numpy().T
            frame.loc[own, ["lower", "upper"]] = log_limits(estimate, se, self._df[own], alpha)
        if exponentiate:
            if self._terms is None:
                raise SurveyError("exponentiate=True gives ratios only for pooled models.")
            name = self._ratio_name or partial(ratio_name, None)  # which says what links give ratios
            frame = exponentiated(frame, name() if callable(name) else name)  # plain pickles hold a function
        return frame.assign(df=self.df, fmi=self.fmi)

    def summary(
        self, alpha: float = 0.05, *, exponentiate: bool = False, digits: int = 4, title: str | None = None
    ) -> Summary:
        """`summary_frame` as a printed table."""
        return self._summary_of(self.summary_frame(alpha, exponentiate=exponentiate), alpha, digits, title)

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
        if self._terms is not None:
            found, label = self._terms.find(terms)
            rows = np.eye(len(self._params))[found]
        elif self._contrasts_of is not None:
            rows, label = self._contrasts_of(terms)
        else:
            raise SurveyError("Only pooled models and domain means have terms to test.")
        used = np.flatnonzero(rows.any(axis=0))
        within, between = (matrix[np.ix_(used, used)] for matrix in (self._within, self._between))
        rows, scale = rows[:, used], np.diag(np.sqrt(within.diagonal()))
        if not np.isfinite(within).all():
            raise UntestableError(f"{label} involves estimates that have no standard error.")
        effects, hypothesis = rows @ self._params.to_numpy()[used], f"no effect of {label}"
        sampling, missing = (Contrasts.of(rows, effects, cov, scale) for cov in (within, between))
        sampling.wald(hypothesis, None, "Test fewer constraints at once.")
        k, complete = len(rows), float(np.min(np.broadcast_to(self._complete_df, len(self._params))[used]))
        r = float(np.trace(np.linalg.solve(sampling.cov, missing.cov))) / k
        df = _joint_df(r, k, self.n_imputations, complete)
        total = Contrasts(sampling.effects, (1 + r) * sampling.cov)
        evidence = total.wald(hypothesis, df, "", relative=False, covariance_df=complete)
        return correct(evidence, correction)

    def anova_table(self, *, statistic: str = "wald", correction: str | None = None) -> pd.DataFrame:
        """`test_terms` for each term that no interaction contains."""
        if self._terms is None:
            raise SurveyError("Only pooled models have a table of terms. For means, use test_terms().")
        names = [term for term in self._terms.testable if not self._terms.containing(term)]
        return tabulate(names, partial(self.test_terms, statistic=statistic, correction=correction))


def _labels(part: Any) -> pd.Index:
    if isinstance(part, DomainMeans) and part._data.labels.shape[1] == 0:
        return pd.Index(["mean"])  # plausible values each have a name of their own
    return part.params.index if isinstance(part, Estimates) else pd.Index(part._names)


def _complete_df(part: Any) -> Any:
    df = part._df if isinstance(part, Estimates) else part.df_resid
    return np.inf if df is None else df


def _barnard_rubin(share: Any, between_df: float, complete_df: Any) -> Array:
    """`share` is the part of the total variance that the imputations add."""
    observed = (1 - share) * complete_df * (1 - 2 / (np.asarray(complete_df) + 3))
    return divide(1, share**2 / between_df + divide(1, observed, fill=np.inf), fill=np.inf)


def _joint_df(r: float, k: int, m: int, complete_df: float) -> float:
    t, share = k * (m - 1), r / (1 + r)
    if r == 0 or k == 1:
        return float(_barnard_rubin(share, m - 1, complete_df))
    large = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    return float(_barnard_rubin(share, large * share**2, complete_df))


def pool(results: Iterable[Any], within: str = "mean") -> Any:
    """Combine the same analysis of several imputations or plausible values by Rubin's rules.

    Parameters
    ----------
    results : sequence
        Fitted models, `DomainMeans`, margins, or their contrasts or ratios: one for each imputation.
    within : {"mean", "first"}
        Whether the sampling variance is averaged, or taken from the first alone.

    Returns
    -------
    PooledResults
        Or for ratios of margins, ratios again, pooled on the log scale.

    Notes
    -----
    The covariance is :math:`\\bar U + (1 + 1/m) B`, with U the sampling covariance and B the covariance
    of the m estimates. Degrees of freedom are those of Barnard and Rubin (1999).

    Examples
    --------
    >>> data = sg.datasets.load("apistrat")
    >>> design = sg.SurveyDesign(data, weights="pw", strata="stype")
    >>> means = [sg.DomainMeans.from_data(data, name, design=design) for name in ("api99", "api00")]
    >>> sg.pool(means).params.round(1).tolist()
    [645.8]
    """
    check_choice("within", within, ("mean", "first"))
    parts = [unwrap(each) for each in results] if isinstance(results, Iterable) else [results]
    if len(parts) < 2:
        raise SurveyError(f"pool needs the results of at least two imputations, and got {len(parts)}.")
    for i, part in enumerate(parts):
        if not isinstance(part, SurveyResults | Estimates) or type(part) is not type(parts[0]):
            raise SurveyError(
                f"pool takes models, means or margins of one kind, and item {i} is a {type(part).__name__}. "
                "For a table's shares, pool the DomainMeans of an indicator."
            )
        if not _labels(part).equals(_labels(parts[0])):
            odd = set(_labels(part)) ^ set(_labels(parts[0]))
            raise SurveyError(
                f"Results 0 and {i} do not have the same estimates in the same order: {listing(odd)}. "
                "Fit one formula, and see that every level occurs in every imputation."
            )
        _check_meaning(parts[0], part, i)
    if isinstance(parts[0], Ratios):
        logs = PooledResults([part._logs() for part in parts], within)
        ratio = np.exp(logs.params)
        return Ratios(
            "Ratios pooled on the log scale", ratio, logs._cov * np.outer(ratio, ratio), logs._df, logs._facts
        )
    return PooledResults(parts, within)


def _family_of(results: Any) -> Any:
    """None for the sample-likelihood models."""
    return getattr(results.model, "family", None)


def _check_meaning(first: Any, other: Any, i: int) -> None:
    """Estimates can share their names and still be of different things."""
    ours, theirs = ({"kind": each._title, **each._meaning} for each in (first, other))
    differing = [what for what in ours if what in theirs and not _agree(ours[what], theirs[what])]
    for what in sorted(differing, key=lambda what: what.startswith("centring")):
        shown = (listing(each, 6) if isinstance(each, list) else each for each in (ours[what], theirs[what]))
        message = "Results 0 and {} differ in their {}: {} against {}.".format(i, what, *shown)
        if what == "family or link":
            message = f"Results 0 and {i} differ in their {what}."
        if what.startswith("centring"):
            warn(f"{message} Their coefficients are not quite of the same thing. Centre by a fixed number.")
            return
        remedy = "Give every imputation the same knots, bounds and levels, in the same order."
        raise SurveyError(f"{message} {remedy if ' of ' in what or what == 'event' else 'Fit one model.'}")


def _agree(first: Any, second: Any) -> bool:
    if (
        isinstance(first, list)
        and isinstance(second, list)
        and all(isinstance(x, float) for x in first + second)
    ):
        return len(first) == len(second) and np.allclose(
            first, second, 1e-9, 1e-9 * np.abs(first).max(initial=0)
        )
    return bool(first == second)
