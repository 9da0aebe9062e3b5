"""Labelled estimates with a covariance: the base of results that are not statsmodels' own."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._base import columns, grouping, records
from .._base.arrays import Array, divide, root
from .._base.errors import SurveyError, UntestableError, check_alpha, check_choice
from .._base.summary import Facts, Printable, Summary
from .._design import Factored, Support
from .._design.factored import mapped
from .._formula import MAX_COLUMNS
from . import comparisons
from .corrected import CorrectedTest, correct
from .corrections import Evidence
from .delta import linearised
from .hypotheses import Contrasts
from .intervals import estimate_frame, exponentiated, limits_on

E = TypeVar("E", bound="Estimates")
_KINDS: dict[str, type[Estimates]] = {}


@records.record("estimates")
@dataclass(frozen=True, eq=False)
class _Saved:
    """The saved form of `Estimates`. The names of its classes and their attributes are part of the format."""

    kind: str
    attributes: dict[str, Any]

    def revive(self) -> Estimates:
        found = object.__new__(Estimates if self.kind == "Estimates" else _KINDS[self.kind])
        vars(found).update(self.attributes)
        return found


records.REVIVERS[_Saved] = _Saved.revive


class Estimates(Printable):
    """Estimates with design-based standard errors, t tests and intervals."""

    # What the labels leave unsaid, such as the event or a reference level. Pooled estimates must agree in it.
    _meaning: Mapping[str, Any] = MappingProxyType({})
    _are_probabilities = False
    # The PSUs behind each estimate, which give a comparison its df. Without them it takes the least.
    _support: Support | None = None
    # The levels of the index that `contrasts` compares by default; None for all.
    _over: list[Any] | None = None
    # Whether a comparison without variance has one that a fit hides, by tying estimates together.
    _ties_hide = False

    def __init__(
        self, title: str, params: pd.Series, cov: Any, df: Any, facts: Facts = (), notes: Iterable[str] = ()
    ) -> None:
        self._title, self._params, self._cov, self._df = title, params, cov, df
        self._facts, self._notes = list(facts), list(notes)

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("surveyglm."):
            _KINDS[cls.__name__] = cls

    def __reduce__(self) -> tuple[Any, ...]:
        if type(self) not in (Estimates, *_KINDS.values()):  # a user's subclass
            return object.__new__, (type(self),), vars(self)
        return records.reduce(_Saved(type(self).__name__, self._state()))

    def _state(self) -> dict[str, Any]:
        return vars(self)

    def _defined_by(self: E, meaning: Mapping[str, Any]) -> E:
        self._meaning = dict(meaning)
        return self

    def _series(self, values: Any, name: str | None = None) -> pd.Series:
        return pd.Series(np.array(values), index=self._params.index, name=name)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._params.copy()

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(root(self._cov.diagonal()))

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics."""
        return self.summary_frame()["t"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self.summary_frame()["pvalue"]

    @property
    def cv(self) -> pd.Series:
        """The coefficients of variation: each standard error over the size of its estimate."""
        return self._series(divide(self.bse.to_numpy(), np.abs(self._params.to_numpy()), fill=np.nan), "cv")

    def _matrix(self) -> Array:
        if not isinstance(self._cov, Factored):
            return self._cov.copy()
        if len(self._params) > MAX_COLUMNS:
            raise SurveyError(
                f"This needs the covariance of {len(self._params):,} estimates, and the limit is "
                f"{MAX_COLUMNS:,}. Standard errors and contrast() need none."
            )
        return self._cov.among(np.arange(len(self._params)))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, if there are at most 5,000."""
        return pd.DataFrame(self._matrix(), index=self._params.index, columns=self._params.index)

    @property
    def _scale(self) -> Any:
        """The scale on which limits are symmetric, as `limits_on` names it."""
        return "probability" if self._are_probabilities else "linear"

    def _limits(self, alpha: float) -> Array:
        return limits_on(self._scale, self._params.to_numpy(), root(self._cov.diagonal()), self._df, alpha)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits, in columns 0 and 1 as in statsmodels."""
        return self.summary_frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors, tests and limits."""
        values, se = self._params.to_numpy(), root(self._cov.diagonal())
        frame = estimate_frame(values, se, self._df, alpha, self._params.index)
        frame[["lower", "upper"]] = self._limits(alpha)
        return frame

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`summary_frame`, with the labels as columns."""
        index, frame = self._params.index, self.summary_frame(alpha)
        names = [f"label{j or ''}" if name is None else name for j, name in enumerate(index.names)]
        return grouping.beside(
            index.to_frame(index=False, name=names[0] if len(names) == 1 else names), dict(frame)
        )

    def summary(self, alpha: float = 0.05, *, digits: int = 4, title: str | None = None) -> Summary:
        """The estimates as a printed table, with so many decimal `digits`."""
        return self._summary_of(self.summary_frame(alpha), alpha, digits, title)

    def _summary_of(self, frame: pd.DataFrame, alpha: float, digits: int, title: str | None) -> Summary:
        return Summary(
            title or self._title, self._facts, [(level_caption(alpha), frame)], self._notes, digits
        )

    def _check_compared(self, involved: Array, what: str, pairs: bool = False) -> None:
        """Refuse, or warn, if the estimates that are `involved` cannot be compared."""

    def _read_contrasts(self, given: Any) -> tuple[Array, pd.Index]:
        return comparisons.read_contrasts(self._params.index, given)

    def _derived(self, title: str, params: pd.Series, rows: Array) -> Estimates:
        """Estimates whose errors are `rows` times those of these."""
        cov = mapped(self._cov, rows)
        support = self._support and self._support.unions(rows != 0)
        if self._ties_hide:
            tied = cov.diagonal() == 0
            cov = np.where(tied[:, None] | tied, np.nan, cov)
        df = least_df(self._df, rows) if support is None else support.df
        made = Estimates(
            f"{title} of {self._title[0].lower()}{self._title[1:]}", params, cov, df, self._facts
        )
        made._support = support
        return made._defined_by(self._meaning)

    def _linear(self, title: str, rows: Array, index: pd.Index) -> Estimates:
        self._check_compared(np.asarray(rows.any(axis=0)), "Contrasts' errors")
        return self._derived(title, pd.Series(comparisons.apply(rows, self._params.to_numpy()), index), rows)

    def contrast(self, C: Any) -> Estimates:
        """Estimate linear combinations.

        Parameters
        ----------
        C : array, DataFrame, Series or dict
            A column for each estimate in order; or labelled as `params`, with 0 for those left out.
        """
        return self._linear("Contrasts", *self._read_contrasts(C))

    def _against(self, reference: Any, over: Hashable, sign: str) -> tuple[Array, pd.Index]:
        own, base, index = comparisons.against(
            self._params.index, self._over if over is None else [over], reference, sign
        )
        rows, each = np.zeros((len(own), len(self._params))), np.arange(len(own))
        rows[each, own], rows[each, base] = 1, -1
        return rows, index

    def contrasts(self, reference: Any = None, *, over: Any = None) -> Estimates:
        """Each estimate less that of `reference`, by default the first.

        Parameters
        ----------
        reference : label, optional
            With a list in `over`, a dict that gives it for some of the factors.
        over : name or list of names, optional
            The factor whose levels are compared, within each combination of the others. Two factors give the
            differences of differences. Margins are compared within their subgroups by default.
        """
        if not isinstance(over, list | tuple):
            return self._linear("Differences", *self._against(reference, over, "-"))
        if not over or not isinstance(reference, Mapping | None):
            raise SurveyError("With a list of factors in over=, reference must be a dict by factor.")
        found = self
        for name in over:
            found = found.contrasts((reference or {}).get(name), over=name)
        return found

    def ratios(self, reference: Any = None, *, over: Hashable = None) -> Ratios:
        """Each estimate over that of `reference`, as risk ratios are.

        The arguments are as for `contrasts`.
        """
        if not isinstance(over, Hashable):
            raise SurveyError("ratios() compares over one factor. Call it again on the result for a second.")
        (rows, index), values = self._against(reference, over, "/"), self._params.to_numpy()
        involved = np.asarray(rows.any(axis=0))
        if (values[involved] <= 0).any():
            raise SurveyError(
                f"Ratios need positive margins or estimates, and one is {np.nanmin(values[involved]):.4g}. "
                "Use contrasts()."
            )
        self._check_compared(involved, "Ratios' errors")
        ratio = values[rows.argmax(axis=1)] / values[rows.argmin(axis=1)]
        found = self._derived(
            "Ratios", pd.Series(ratio, index), np.where(rows != 0, ratio[:, None] * divide(rows, values), 0)
        )
        made = Ratios(found._title, found._params, found._cov, found._df, found._facts)
        made._support = found._support
        return made._defined_by(self._meaning)

    def transform(self, function: Callable[[pd.Series], Any]) -> Estimates:
        """Estimate a smooth function of these estimates, with errors by the delta method.

        Parameters
        ----------
        function : callable
            Takes a Series like `params`, and returns a number, a dict or a Series.

        Examples
        --------
        >>> data = sg.datasets.load("apistrat")
        >>> design = sg.SurveyDesign(data, weights="pw", strata="stype", fpc="fpc")
        >>> totals = sg.DomainTotals.from_data(data, ["api00", "api99"], design=design)
        >>> totals.transform(lambda t: {"growth": t["api00"] / t["api99"] - 1}).bse.round(5).to_dict()
        {'growth': 0.00364}
        """
        params, jacobian = linearised(function, self._params, root(self._cov.diagonal()))
        self._check_compared((np.nan_to_num(jacobian) != 0).any(axis=0), "The errors of a function")
        return self._derived("Functions", params, jacobian)

    def _pair_errors(self, i: Array, j: Array) -> tuple[Array, Any]:
        se = root(pair_variances(self._cov, i, j))
        if self._support is not None:
            df = self._support.pair_df(i, j)
        else:
            df = self._df if np.ndim(self._df) == 0 else np.minimum(self._df[i], self._df[j])
        return np.where((se == 0) & self._ties_hide, np.nan, se), df

    def pairwise(self, *, adjust: str = "holm", alpha: float = 0.05) -> pd.DataFrame:
        """The difference of each pair of estimates, first less second.

        `adjust` is ``"holm"``, ``"bonferroni"``, ``"sidak"``, ``"fdr_bh"`` or ``"none"``. It gives the column
        ``pvalue``, beside ``pvalue_raw``. Unless it is ``"none"``, the limits are Bonferroni's simultaneous
        ones.
        """
        check_choice("adjust", adjust, comparisons.ADJUSTMENTS)
        check_alpha(alpha)
        n = len(self._params)
        self._check_compared(np.ones(n, dtype=bool), "Pairwise differences", pairs=True)
        if not 2 <= n <= comparisons.MAX_PAIRWISE:
            raise SurveyError(
                f"Pairwise differences need from 2 to {comparisons.MAX_PAIRWISE} domains, and there are "
                f"{n:,}."
            )
        return comparisons.pairwise_frame(
            self._params, *self._pair_errors(*np.triu_indices(n, 1)), adjust, alpha
        )

    def _wald(self, rows: Array, value: Any, hypothesis: str) -> Evidence:
        found = self._linear("", rows, pd.RangeIndex(len(rows)))
        if found._params.isna().any():
            raise UntestableError(f"The hypothesis ({hypothesis}) involves estimates that are NaN.")
        df = self._derived("", pd.Series([0.0]), np.abs(rows).sum(axis=0)[None])._df
        contrasts = Contrasts.unit_free(found._params.to_numpy() - value, found._cov)
        df = None if df is None else float(np.min(df))
        return contrasts.wald(hypothesis, df, "Test fewer constraints at once.", relative=False)

    def test_contrast(
        self, C: Any = None, *, value: Any = 0.0, correction: str | None = None
    ) -> CorrectedTest:
        """A joint Wald test that ``C @ params`` equals `value`.

        `C` is as for `contrast`; left out, all are tested.
        """
        rows = np.eye(len(self._matrix())) if C is None else self._read_contrasts(C)[0]
        return correct(self._wald(rows, tested_value(value, len(rows)), "the contrasts hold"), correction)


def tested_value(value: Any, count: int) -> Array:
    values = columns.as_floats(value, "value")
    if np.shape(values) not in ((), (count,)):
        raise SurveyError(f"value must be one number, or one for each of the {count} contrasts.")
    return values


def least_df(df: Any, rows: Array) -> Any:
    """For each of `rows`, the least df of the estimates that it uses."""
    return df if np.ndim(df) == 0 else np.where(rows != 0, df, np.inf).min(axis=1)


def pair_variances(cov: Array, i: Array, j: Array) -> Array:
    sums = cov[i, i] + cov[j, j]
    return np.where(np.abs(sums - 2 * cov[i, j]) <= 1e-14 * sums, 0.0, sums - 2 * cov[i, j])


class Ratios(Estimates):
    """Ratios, with tests against 1 and limits that are formed on the log scale."""

    def _logs(self) -> Estimates:
        ratio = self._params.to_numpy()
        return Estimates("Logarithms", np.log(self._params), self._cov / np.outer(ratio, ratio), self._df)

    def test_contrast(
        self, C: Any = None, *, value: Any = None, correction: str | None = None
    ) -> CorrectedTest:
        """As for other estimates. With neither `C` nor `value`, it tests that all ratios are 1."""
        if C is None and value is None:
            return self._logs().test_contrast(correction=correction)
        return super().test_contrast(C, value=0.0 if value is None else value, correction=correction)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Ratios, standard errors, tests and limits."""
        return exponentiated(self._logs().summary_frame(alpha), "estimate")


def level_caption(alpha: float, what: str = "Estimates") -> str:
    return f"{what}, with {100 * (1 - alpha):g}% limits"
