"""The models on cells."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from statsmodels.genmod import families

from ..._base import grouping
from ..._base.errors import SurveyError, listing, warn
from ..._numerics.newton import MAX_ITERATIONS
from ..core.fitting import report_trouble, run_solver
from ..core.keywords import FIT, check_keywords
from ..core.model import GLMModel, check_family
from ..core.quasi import GLMWrapper
from ..core.results import NO_COVARIANCE, Fit
from . import means_inputs, table_inputs
from .estimation import Details, cell_problem, coefficients_of, fitted_cells
from .results import CellResults
from .working import resolved, with_working_cov


class CellGLM(GLMModel):
    """What models of a table and of domain means share."""

    _title: ClassVar[str]
    _sums_to_one: ClassVar[bool] = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise SurveyError(f"Make this model with {type(self).__name__}.from_formula.")

    def fit(self, df: Any = "design", *, maxiter: int = MAX_ITERATIONS, **keywords: Any) -> CellResults:
        """Fit the model. The arguments are as for `SurveyGLM.fit`."""
        check_keywords(keywords, FIT)
        return self._fit(self._inference_df(df), maxiter)

    def _fit(self, inference_df: float | None, maxiter: int) -> CellResults:
        names, rows = self._spec.terms.names, self._rows
        cells = rows.more.cells
        problem, basis = cell_problem(cells, rows.matrix, names)
        solution = resolved(cells, problem, run_solver(problem, maxiter))
        coefficients = coefficients_of(cells, problem, basis, solution, self._sums_to_one)
        coefficients = replace(coefficients, confined=self._spec.confined)
        edge = (cells.kernel.margin(cells.observed) == 0) & (
            cells.kernel.margin(fitted_cells(problem, solution)) < 1e-6 * np.abs(cells.observed).mean()
        )
        cause = f"cells fitted on the edge of the range: {grouping.describe_rows(rows.more.labels[edge])}"
        notes = report_trouble(solution, coefficients, names, cause, "cell")
        negative = coefficients.variances(np.eye(len(names))) < -1e-12 * coefficients.model_variances
        if coefficients.cov is None:
            notes.append(NO_COVARIANCE)
        elif negative.any():
            notes.append(
                "The covariance of the cells is indefinite, which gives "
                f"{listing(np.array(names)[negative])} a negative variance, so the standard error is NaN. "
                "Tests whose design effects are positive stand."
            )
            warn(notes[-1])
        reference = coefficients.model_variances
        if not cells.scaled:
            reference = reference * np.nan
            notes.append(
                "The unit variance is unknown (variance=), so design effects and uncorrected tests have no "
                "scale."
            )
        return self._results(Fit(coefficients, reference, inference_df, notes, Details(solution)))

    def _results(self, fit: Fit) -> Any:
        return GLMWrapper(CellResults(self, fit))


class SurveyLogLinear(CellGLM):
    """A log-linear model of a `SurveyTable`, with Rao and Scott's corrected tests.

    Notes
    -----
    The fit solves :math:`X'\\hat\\pi = X'\\hat p`, where :math:`\\log \\pi = X \\beta` and the intercept
    makes the proportions sum to 1.

    Examples
    --------
    >>> data = sg.datasets.load("nhanes")
    >>> design = sg.SurveyDesign(data, weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU")
    >>> result = sg.SurveyLogLinear.from_formula("race*agecat + RIAGENDR", data, design=design).fit()
    >>> result.test_fit().df
    15
    """

    _kind, _title, _sums_to_one = "log-linear", "Survey log-linear model", True

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        design: Any = None,
        by: Any = None,
        subset: Any = None,
        structural_zeros: Any = None,
        **keywords: Any,
    ) -> SurveyLogLinear:
        """Build the model.

        Parameters
        ----------
        formula : str
            A right-hand side such as ``"a*b + c"``. A bare variable is a factor whatever its dtype, and
            ``I(x)`` is a score: the number itself, or the rank 1, 2, ... of an ordered categorical.
        data : SurveyTable or DataFrame
        design, subset : optional
            With a DataFrame, as for `SurveyTable.from_data`.
        by : name or list of names, optional
            With a DataFrame, the table's factors. By default they are the formula's variables.
        structural_zeros : optional
            Cells that cannot occur: a query string, or a list of dicts (or tuples) of levels.
        """
        make = partial(table_inputs.log_linear, formula, data, design, by, subset, structural_zeros)
        return cls._from_spec(cls._specify(make, design, keywords))


class SurveyDomainGLM(CellGLM):
    """A generalised linear model of `DomainMeans`, with corrected tests of fit and of nested models.

    Notes
    -----
    The fit solves the quasi-likelihood equations :math:`D' V_m^{-1} (\\bar y - \\mu) = 0`, where D is the
    derivative of the means and :math:`V_m` is diagonal, with :math:`V(\\mu_i) / n_i`.

    Examples
    --------
    >>> fiji = sg.datasets.load("fiji")
    >>> by = ["years_married", "education"]
    >>> means = sg.DomainMeans.from_published(fiji, "children", by, nobs="nobs", deff=2)
    >>> formula = "children ~ years_married + education"
    >>> result = sg.SurveyDomainGLM.from_formula(formula, means, family=sm.families.Poisson()).fit()
    >>> test = result.test_fit()
    >>> test.correction, round(test.uncorrected, 4), round(test.factor, 1)
    ('conservative', 5.9118, 3.6)
    """

    _kind, _title = "domain-glm", "Survey GLM of domain means"
    _own_family: ClassVar[Any] = None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        design: Any = None,
        by: Any = None,
        family: Any = None,
        subset: Any = None,
        domain_weights: str = "share",
        working_cov: Any = None,
        **keywords: Any,
    ) -> Any:
        """Build the model.

        Parameters
        ----------
        formula : str
            A patsy formula. Numeric labels of the domains, such as age, work as regressors.
        data : DomainMeans or DataFrame
        design, subset : optional
            With a DataFrame, as for `DomainMeans.from_data`.
        by : name or list of names, optional
            With a DataFrame, what defines the domains. By default it is the formula's variables.
        family : statsmodels family, optional
            For `SurveyDomainGLM` only, where it is Gaussian by default.
        domain_weights : {"share", "sample"}
            Weight each domain by the total sample size times its share of the population, where that is
            known, which gives the coefficients of `SurveyGLM`; or by its own sample size.
        working_cov : DataFrame, array or callable, optional
            A covariance of the means to use for :math:`V_m`, which need not be diagonal; or a function that
            makes one from a Series of fitted means. Errors and tests still come from the design.
        """
        if cls._own_family is not None and family is not None:
            raise SurveyError(f"{cls.__name__} has its own family. To choose one, use SurveyDomainGLM.")
        family = check_family(family) if cls._own_family is None else cls._own_family()
        make = partial(means_inputs.domain_glm, formula, data, design, by, subset, family, domain_weights)
        spec = cls._specify(make, design, keywords)
        if working_cov is not None:
            assert spec.rows is not None
            rows, more = spec.rows, spec.rows.more
            problem = cell_problem(more.cells, rows.matrix, spec.terms.names)[0]
            cells = with_working_cov(more.cells, problem, run_solver(problem), rows.index, working_cov)
            rows = replace(rows, more=replace(more, cells=cells))
            spec = replace(spec, rows=rows, facts=[*spec.facts, ("Working covariance", "the user's")])
        return cls._from_spec(spec)


class SurveyPoissonQL(SurveyDomainGLM):
    """`SurveyDomainGLM` for mean counts: the Poisson family with its log link."""

    _kind, _title, _own_family = "poisson-ql", "Survey Poisson model of domain means", families.Poisson


class SurveyLogitQL(SurveyDomainGLM):
    """`SurveyDomainGLM` for proportions: the binomial family with its logit link."""

    _kind, _title, _own_family = "logit-ql", "Survey logit model of domain proportions", families.Binomial
