"""What all results share: inference on coefficients, and saving."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base import wrapper
from statsmodels.stats.contrast import ContrastResults, t_test_pairwise
from statsmodels.stats.multitest import multipletests

from ..._base import files, records
from ..._base.arrays import Array, divide, root
from ..._base.errors import SurveyError, UntestableError, listing, reworded, warn
from ..._base.summary import Summary
from ..._formula import event_of
from ..._inference import intervals
from ..._inference.coefficients import Coefficients
from ..._inference.corrected import CorrectedTest, correct, tabulate
from ..._inference.corrections import Evidence
from ..._inference.estimates import Estimates
from ..._numerics.links import curve_of
from .keywords import check_keywords
from .model import Saved, SurveyModel
from .outline import Line, outline
from .refusals import RESULTS, refuses
from .summary import model_summary

NO_COVARIANCE = (
    "Standard errors of coefficients need the covariance between cells, and only the cells' own variances or "
    "design effects are known, so they are NaN. The tests do not need them. Give cov= if it was published."
)


class _Removable(Protocol):
    def without_rows(self: Details) -> Details: ...


Details = TypeVar("Details", bound=_Removable)


@records.record("fit")
@dataclass(frozen=True, eq=False)
class Fit(Generic[Details]):
    """A fitted model, as plain data.

    Attributes
    ----------
    reference : ndarray
        The variances to which design effects refer.
    df : float or None
        The degrees of freedom of all inference; None if unknown.
    details
        The record of the model's own kind.
    """

    coefficients: Coefficients
    reference: Array
    df: float | None
    notes: list[str]
    details: Details

    def without_rows(self) -> Fit[Details]:
        return replace(
            self, coefficients=self.coefficients.without_rows(), details=self.details.without_rows()
        )


@refuses(RESULTS)
class SurveyResults:
    """Design-based inference on coefficients. Members give arrays here, and the wrapper labels them."""

    _instead_of_wald: ClassVar[str] = "Test fewer constraints at once."
    _title: str
    use_t = True
    cov_type = "design"

    def __init__(self, model: Any, fit: Fit) -> None:
        self.model, self._fit = model, fit
        self.k_constant, self.df_model, self.nobs = model.k_constant, model.df_model, model.nobs

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        """Nothing is left to do."""

    @property
    def _names(self) -> list[str]:
        return list(self.model.data.param_names)

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of every p-value and interval, as `fit` chose them."""
        df = np.inf if self._fit.df is None else float(self._fit.df)
        return int(df) if df.is_integer() else df

    @property
    def params(self) -> Array:
        """The estimates. One that does not exist, as under separation, is NaN."""
        return self._fit.coefficients.params

    @property
    def _identity(self) -> Array:
        return np.eye(len(self._fit.coefficients.theta))

    @property
    def _se(self) -> Array:
        return self._fit.coefficients.se(self._identity)

    def _check_covariance(self) -> None:
        if self._fit.coefficients.cov is None:
            warn(NO_COVARIANCE)

    @property
    def bse(self) -> Array:
        """Design-based standard errors."""
        self._check_covariance()
        return self._se

    @property
    def tvalues(self) -> Array:
        """Estimates over their standard errors."""
        return divide(self.params, self.bse, fill=np.nan)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values, from t on `df_resid`."""
        return intervals.two_sided(self.tvalues, self._fit.df)

    @property
    def deff(self) -> Array:
        """Design effects: each variance over what simple random sampling would give."""
        return divide(self.bse**2, self._fit.reference, fill=np.nan)

    def _limits(self, alpha: float) -> Array:
        return intervals.limits_on(self._scale, self.params, self._se, self._fit.df, alpha)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper confidence limits."""
        self._check_covariance()
        return self._limits(alpha)

    def cov_params(self, r_matrix: Any = None) -> Array:
        """The design-based covariance of the estimates, or of ``r_matrix @ params``."""
        self._check_covariance()
        return self._fit.coefficients.covariance(
            self._identity if r_matrix is None else np.atleast_2d(r_matrix)
        )

    def t_test(self, r_matrix: Any, **keywords: Any) -> ContrastResults:
        """Test linear functions of the coefficients, one at a time.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Constraints as in statsmodels: ``"x1 = x2"``, a matrix R, or a pair (R, q).
        """
        check_keywords(keywords)
        self._check_covariance()
        (rows, values), coefficients = read_constraints(self._names, r_matrix), self._fit.coefficients
        working, se = rows @ coefficients.basis, coefficients.se(rows)
        effect = np.where(coefficients.estimable(working), working @ coefficients.theta, np.nan)
        t = divide(effect - values, se, fill=np.nan)
        return ContrastResults(effect=effect, t=t, sd=se, df_denom=self.df_resid)

    def t_test_pairwise(
        self, term_name: str, method: str = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Statsmodels' tests of each pair of a factor's levels, with the design's covariance and df."""
        spec = self.model._spec
        if spec.coding is None or spec.coding.column_names != spec.terms.names:
            raise SurveyError(
                "t_test_pairwise needs all columns of a formula, and no others. Use t_test(), or "
                "predictive_margins(...).pairwise()."
            )
        found = t_test_pairwise(self, term_name, method=method, alpha=alpha, factor_labels=factor_labels)
        frame, tested = found.result_frame, found.result_frame["P>|t|"].notna()
        for each in method if isinstance(method, list) else [method]:  # one NaN would spoil all the others
            frame[f"pvalue-{each}"], frame[f"reject-{each}"] = np.nan, False
            if tested.any():
                rejected, adjusted = multipletests(frame["P>|t|"][tested], alpha, each)[:2]
                frame.loc[tested, f"pvalue-{each}"], frame.loc[tested, f"reject-{each}"] = adjusted, rejected
        return found

    def wald_test(
        self, r_matrix: Any, *, correction: str | None = None, use_f: bool | None = None, **keywords: Any
    ) -> CorrectedTest:
        """Test linear constraints jointly. `r_matrix` is as for `t_test`.

        Statsmodels' ``use_f=False`` is ``correction="none"``, a chi-square, and its ``scalar`` has no effect.
        """
        check_keywords(keywords, ("scalar",))
        rows, values = read_constraints(self._names, r_matrix)
        label = r_matrix if isinstance(r_matrix, str) else "R params = q"
        evidence = self._wald(rows @ self._fit.coefficients.basis, label, values)
        return correct(evidence, correction or ("none" if use_f is False else None))

    def f_test(self, r_matrix: Any, *, correction: str | None = None, **keywords: Any) -> CorrectedTest:
        """The same as `wald_test`."""
        return self.wald_test(r_matrix, correction=correction, **keywords)

    def transform(self, function: Callable[[pd.Series], Any]) -> Estimates:
        """Estimate a smooth function of `params`, with errors by the delta method.

        `function` takes a Series like `params`, and returns a number, a dict or a Series.
        """
        params = pd.Series(self.params, self._names)
        own = Estimates("Coefficients", params, self.cov_params(), self._fit.df, self.model._spec.facts)
        return own._defined_by(self._meaning).transform(function)

    @property
    def _scale(self) -> list[str]:
        """The scale of each parameter's limits. Any after the coefficients are taken for variances."""
        p = len(self.model._spec.terms.names)
        return ["linear"] * p + ["log"] * (len(self._names) - p)

    def _ratio_name(self) -> str:
        return ratio_name(getattr(self.model, "family", None))

    def _outline(self) -> list[Line]:
        spec = self.model._spec
        return outline(spec.coding, spec.terms, self.model._columns, self._names)

    def _wald(self, working: Array, hypothesis: str, values: Any = 0.0) -> Evidence:
        contrasts = self._fit.coefficients.contrasts(working, values)
        return contrasts.wald(hypothesis, self._fit.df, self._instead_of_wald)

    def _wald_of_columns(self, tested: list[int], hypothesis: str) -> Evidence:
        return self._wald(self._fit.coefficients.basis[tested], hypothesis)

    def _test(self, tested: list[int], hypothesis: str, **options: Any) -> CorrectedTest:
        """Test that the coefficients `tested` are zero."""
        raise NotImplementedError

    def _refit(self, model: Any) -> Any:
        """Fit another model of the same rows as this one was fitted."""
        raise NotImplementedError

    def _without_columns(self, absent: list[int]) -> SurveyResults:
        if not self.model._spec.has_rows:
            raise UntestableError(
                "It needs a fit without the terms that follow or contain it, and so the rows, which "
                "remove_data() took out."
            )
        with reworded(
            lambda message: None if message in self._fit.notes else f"In a smaller model: {message}"
        ):
            return unwrap(self._refit(self.model._without_columns(absent)))

    def _test_terms(self, terms: str | Sequence[str], **options: Any) -> CorrectedTest:
        tested, label = self.model._spec.terms.find(terms)
        hypothesis = f"no effect of {label}" if self.k_constant else f"the coefficients of {label} are zero"
        return self._test(tested, hypothesis, **options)

    def _anova(self, sequential: bool, **options: Any) -> pd.DataFrame:
        """Each term is tested in a fit of its own, without the terms that follow or contain it."""
        terms = self.model._spec.terms
        order = terms.as_written()

        @lru_cache(maxsize=1)
        def fit_without(others: tuple[str, ...]) -> SurveyResults:
            absent = [j for other in others for j in terms.positions[other]]
            return self._without_columns(absent) if absent else self

        def test(term: str) -> CorrectedTest:
            fit = fit_without(tuple(order[order.index(term) + 1 :] if sequential else terms.containing(term)))
            return fit._test(fit.model._spec.terms.positions[term], f"no effect of {term}", **options)

        return tabulate(order, test)

    def _frame(self, alpha: float, exponentiate: bool) -> pd.DataFrame:
        frame = intervals.estimate_frame(self.params, self._se, self._fit.df, alpha, self._names)
        frame[["lower", "upper"]] = self._limits(alpha)
        frame["deff"] = divide(self._se**2, self._fit.reference, fill=np.nan)
        if exponentiate:
            return intervals.exponentiated(frame, self._ratio_name(), len(self.model._spec.terms.names))
        return frame

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Estimates, standard errors, t tests, limits and design effects, a row for each.

        With `exponentiate`, the first column is an odds, rate, risk or hazard ratio, as the link
        has it, and its standard error and limits are on that scale.
        """
        self._check_covariance()
        return self._frame(alpha, exponentiate)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        digits: int = 4,
        title: str | None = None,
        xname: Sequence[str] | None = None,
        yname: str | None = None,
    ) -> Summary:
        """The model, the design, the rows used, the df and the coefficients. HTML in a notebook.

        Parameters
        ----------
        alpha, exponentiate
            As for `summary_frame`.
        digits : int
            The decimals shown.
        title, xname, yname : optional
            A title, and names for the coefficients and the response, as in statsmodels.
        """
        return model_summary(self, alpha, exponentiate, digits, title, xname, yname)

    def _summary_parts(
        self, alpha: float
    ) -> tuple[list[tuple[str, Any]], list[tuple[str | None, pd.DataFrame]], list[str]]:
        """The facts, tables and notes that this kind of model adds to the summary."""
        return [], [], []

    @property
    def _meaning(self) -> dict[str, Any]:
        """As for `Estimates`."""
        spec = self.model._spec
        factors = [] if spec.coding is None else spec.coding.factors.values()
        found = {what: value for factor in factors for what, value in factor.meaning().items()}
        return {"event": event_of(spec.facts, spec.response), **found}

    def _on_partitions(self, data: Any, meta: Any, *args: Any, **options: Any) -> Any:
        """``predict`` on each partition of a Dask DataFrame."""
        kind, fit = type(self.model), self._fit
        spec = replace(self.model._spec, rows=None, source=None, origin=None)
        return data.map_partitions(
            lambda frame: kind._from_spec(spec)._results(fit).predict(frame, *args, **options), meta=meta
        )

    def _naive_se(self) -> Array:
        return root(self._fit.reference)

    def remove_data(self) -> None:
        """Drop every row. Coefficients, Wald tests, `summary` and `predict` on new data still work."""
        self.model = self.model._without_rows()
        self._fit = self._fit.without_rows()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file or handle, for ``statsmodels.api.load`` or `load` to read.

        The file holds the rows of the model's variables, unless `remove_data` is set, which leaves this
        object as it is. If the write fails, an earlier file is kept. It is a pickle: open only those that you
        trust.
        """
        results = self
        if remove_data:
            results = type(self)(self.model, self._fit)
            results.remove_data()
        files.save(results, fname)

    def __reduce__(self) -> tuple[Any, ...]:
        model: SurveyModel = self.model
        fit = self._fit if model._spec.source is None else self._fit.without_rows()
        return Saved(model._kind, model._spec, fit).reduce()

    def __copy__(self) -> Any:
        return self.model._results(self._fit)

    def __deepcopy__(self, memo: Any) -> Any:
        return records.duplicate(Saved(self.model._kind, self.model._spec, self._fit)).revive()

    @classmethod
    def load(cls, fname: Any) -> Any:
        """The same as `surveyglm.load`."""
        return files.load(fname)


def read_constraints(names: list[str], r_matrix: Any) -> tuple[Array, Array]:
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError) as error:
        raise SurveyError(
            f"The constraint cannot be read: {error}\nThe coefficients are {listing(names, 30)}."
        ) from None
    return parsed.coefs, parsed.constants.ravel()


def ratio_name(family: Any) -> str:
    """What the exponential of a coefficient is."""
    link = None if family is None else curve_of(family.link).name
    by_family = {"Binomial": "risk_ratio", "Poisson": "rate_ratio", "NegativeBinomial": "rate_ratio"}
    names = {
        "logit": "odds_ratio",
        "cloglog": "hazard_ratio",
        "log": by_family.get(type(family).__name__, "ratio"),
    }
    if link not in names:
        raise SurveyError("exponentiate=True gives ratios only under a logit, log or cloglog link.")
    return names[link]


def unwrap(results: Any) -> Any:
    """The results inside a wrapper."""
    return results._results if isinstance(results, wrapper.ResultsWrapper) else results
