"""The SurveyGLM model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import SurveyError
from ..._base.parts import one_blas_thread
from ..._numerics.newton import MAX_ITERATIONS
from ..core.fitting import report_trouble
from ..core.keywords import FIT, REQUIRED, check_keywords
from ..core.model import GLMModel, Rows, check_family
from ..core.quasi import GLMWrapper
from ..core.results import Fit
from . import inputs
from .estimation import Workspace
from .results import SurveyGLMResults
from .rows import GLMRows, GLMSpec


class SurveyGLM(GLMModel):
    """A generalised linear model of survey rows, with design-based inference.

    Most users start from `from_formula`, where the other arguments are described.

    Parameters
    ----------
    endog, exog : Series, DataFrame or ndarray
        The response and the model matrix. Pandas objects are matched to the design by index, and
        arrays must hold all of its rows in order. `offset` and `exposure` may be arrays too.

    Notes
    -----
    The estimate solves :math:`\\sum_i w_i x_i (y_i - \\mu_i) \\mu_i' / V(\\mu_i) = 0`. Its covariance is
    :math:`I^{-1} G I^{-1}`, where I is the expected information and G the design's covariance of that
    sum. With replicates, the model is solved again under each.

    Examples
    --------
    >>> data = sg.datasets.load("nhanes")
    >>> design = sg.SurveyDesign(data, weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU")
    >>> family = sm.families.Binomial()
    >>> result = sg.SurveyGLM.from_formula("HI_CHOL ~ agecat", data, design=design, family=family).fit()
    >>> result.nobs, result.df_resid
    (7846, 16)
    """

    _kind = "glm"
    _spec: GLMSpec

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        design: Any = REQUIRED,
        family: Any = None,
        subset: Any = None,
        offset: Any = None,
        exposure: Any = None,
        within: Any = None,
        **keywords: Any,
    ) -> None:
        extras = {"offset": offset, "exposure": exposure, "within": within}
        make = partial(inputs.from_arrays, endog, exog, design, check_family(family), subset, **extras)
        self._adopt(self._specify(make, design, keywords))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        design: Any = REQUIRED,
        family: Any = None,
        subset: Any = None,
        offset: Any = None,
        exposure: Any = None,
        within: Any = None,
        **keywords: Any,
    ) -> SurveyGLM:
        """Build the model from a patsy formula.

        Parameters
        ----------
        formula : str
            Rows that miss any of its variables are left out before transforms run.
        data : pandas, polars or Dask DataFrame
            The design's rows or some of them: a filtered frame is a domain.
        design : SurveyDesign or ReplicateDesign
        family : statsmodels family, optional
            Gaussian by default. A Binomial response lies in [0, 1], is boolean, has two levels of which
            the second is the event, or is ``successes + failures``.
        subset : boolean mask or query string, optional
            The domain to fit. The whole design still serves for its variance.
        offset, exposure : name, optional
            Columns added to the linear predictor, the exposure as its logarithm.
        within : name or True, optional
            Gives each group, or with True each PSU, its own intercept. These are absorbed, and the results
            hold the slopes alone.
        **keywords
            Statsmodels' ``missing`` and ``eval_env``. Rows with missing values go unless it is ``"raise"``.
        """
        extras = {"offset": offset, "exposure": exposure, "within": within}
        make = partial(inputs.from_formula, formula, data, design, check_family(family), subset, **extras)
        return cls._from_spec(cls._specify(make, design, keywords))

    def fit(self, df: Any = "design", *, maxiter: int = MAX_ITERATIONS, **keywords: Any) -> SurveyGLMResults:
        """Fit the model.

        Parameters
        ----------
        df : {"design", "residual"} or float
            The degrees of freedom of every p-value and interval: the design's (as in Stata and SAS),
            those less the number of slopes (as in R), or a number, which may be ``inf``.
        maxiter : int
            The most Newton steps.
        **keywords
            Statsmodels' ``disp``, ``start_params``, ``method`` and tolerances are taken, and have no effect.
        """
        check_keywords(keywords, FIT)
        return self._fit(self._inference_df(df), maxiter)

    @one_blas_thread
    def _fit(self, inference_df: float | None, maxiter: int) -> SurveyGLMResults:
        work, names = self._workspace(), self._spec.terms.names
        solution, coefficients, covariance, srs = work.fit(maxiter)
        with np.errstate(all=None if solution.converged else "ignore"):
            coefficients = replace(coefficients, confined=self._spec.confined)
            cause = "separation: some rows are predicted perfectly"
            notes = [*covariance.notes, *report_trouble(solution, coefficients, names, cause, "row")]
            reference = coefficients.variances(np.eye(len(names)), srs)
        return self._results(Fit(coefficients, reference, inference_df, notes, work.details(solution)))

    def _results(self, fit: Fit) -> Any:
        return GLMWrapper(SurveyGLMResults(self, fit))

    def _workspace(self, extra: Callable[[Rows[GLMRows]], Any] | None = None) -> Workspace:
        return Workspace.of(self._spec, self._source, extra)

    def _known_part(self, on_own_rows: bool) -> Any:
        options = self._spec.options
        has_offset = options.offset is not None or options.exposure is not None
        if options.groups is not None or (has_offset and not on_own_rows):
            raise SurveyError(
                "A matrix alone lacks this model's offset or groups. Use the results' predict()."
            )
        return self._rows.more.offset if has_offset else 0.0
