"""The base of the models that are their own likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from statsmodels.base.model import LikelihoodModel

from ..._base.arrays import Array
from ..._base.errors import SurveyError
from ..._base.matrix import select
from ..._base.parts import one_blas_thread
from ..._formula import MAX_COLUMNS, Terms
from ..._inference.coefficients import Coefficients
from ..._numerics.likelihood import Likelihood
from ..._numerics.newton import MAX_ITERATIONS
from ..core.fitting import check_maxiter, report_trouble
from ..core.keywords import FIT, check_keywords
from ..core.model import Source, SurveyModel
from ..core.refusals import LIKELIHOOD_MODEL, refuses
from ..core.results import Fit
from ..core.wrapper import LikelihoodWrapper
from ..glm.estimation import Workspace
from ..glm.rows import GLMSpec
from .estimation import Details, Equations


class _Wrapper(LikelihoodWrapper):
    """Fitted values come labelled, as they may have a column for each level."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        name: how for name, how in LikelihoodWrapper._wrap_attrs.items() if name != "fittedvalues"
    }


@refuses(LIKELIHOOD_MODEL)
class RowModel(SurveyModel, LikelihoodModel):
    """A model of rows. Its `Spec` has the terms of its coefficients, and its options those of its matrix."""

    _spec: GLMSpec
    _results_class: ClassVar[Any]
    _cause = "separation: some rows are predicted perfectly"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise SurveyError(f"Make this model with {type(self).__name__}.from_formula.")

    @classmethod
    def _made(cls, spec: GLMSpec, facts: list[tuple[str, Any]], **choices: Any) -> Any:
        """From the `Spec` of a GLM on the same columns."""
        options = replace(spec.options, columns=spec.terms, choices=choices)
        kept = [fact for fact in spec.facts if fact[0] not in ("Family", "Within")]
        spec = replace(spec, options=options, terms=cls._terms_of(spec.terms, options), facts=[*facts, *kept])
        if len(spec.terms.names) > MAX_COLUMNS:
            raise SurveyError(
                f"There would be {len(spec.terms.names):,} coefficients, and the limit is {MAX_COLUMNS:,}."
            )
        return cls._from_spec(spec)

    @classmethod
    def _terms_of(cls, columns: Terms, options: Any) -> Terms:
        return columns

    @property
    def _extra_names(self) -> list[str]:
        return []

    @property
    def _equations(self) -> list[Any]:
        """The label of each linear predictor."""
        return [None]

    @property
    def _choices(self) -> dict[str, Any]:
        return self._spec.options.choices or {}

    @property
    def _levels(self) -> list[Any]:
        return [] if self._spec.options.levels is None else self._spec.options.levels.tolist()

    def _adopt(self, spec: GLMSpec) -> None:
        super()._adopt(spec)
        self.data.param_names = [*spec.terms.names, *self._extra_names]

    def _likelihood(self, work: Workspace, details: Details | None) -> Likelihood:
        """The equations in working coordinates. `details` are those of the fit, once there is one."""
        raise NotImplementedError

    def _basis(self, columns: Array) -> Array:
        """What turns the working parameters into the user's, given the same for the `columns`."""
        return columns

    def _prepared(
        self,
        details: Details | None = None,
        source: Source[Any] | None = None,
        extra: Callable[[Any], Any] | None = None,
    ) -> tuple[Workspace, Equations]:
        work = Workspace.of(self._spec, source or self._source, extra)
        return work, Equations(self._likelihood(work, details), work.domain, work.unit)

    def fit(self, df: Any = "design", *, maxiter: int = MAX_ITERATIONS, **keywords: Any) -> Any:
        """Fit the model. The arguments are as for `SurveyGLM.fit`."""
        check_keywords(keywords, FIT)
        check_maxiter(maxiter)
        return self._fit(self._inference_df(df), maxiter)

    @one_blas_thread
    def _fit(self, inference_df: float | None, maxiter: int) -> Any:
        work, equations = self._prepared()
        details = equations.solve(maxiter)
        solution, basis = details.solution, self._basis(work.conditioned.basis)
        with np.errstate(all=None if solution.converged else "ignore"):  # a runaway fit may overflow
            covariance, srs = equations.covariances(solution)
            found = Coefficients(
                solution.params,
                basis,
                covariance.matrix,
                solution.root,
                solution.diverging,
                self._spec.confined,
            )
            found, srs, step, notes = self._reported(found, srs, solution.step)
            trouble = report_trouble(
                replace(solution, step=step), found, self.data.param_names, self._cause, "row"
            )
            reference = found.variances(np.eye(len(basis)), srs)
        return self._results(
            Fit(found, reference, inference_df, [*notes, *covariance.notes, *trouble], details)
        )

    def _reported(
        self, found: Coefficients, srs: Array, step: Array
    ) -> tuple[Coefficients, Array, Array, list[str]]:
        """The same on the scale on which they are reported, with any notes."""
        return found, srs, step, []

    def _results(self, fit: Fit) -> Any:
        return _Wrapper(self._results_class(self, fit))

    def _without_columns(self, absent: list[int]) -> Any:
        spec, columns = self._spec, self._spec.options.columns
        assert columns is not None
        gone = [
            j
            for term, found in spec.terms.positions.items()
            if set(found) & set(absent)
            for j in columns.positions[term]
        ]
        kept = [j for j in range(len(columns.names)) if j not in gone]
        options = replace(spec.options, columns=columns.without(gone))
        spec = spec.mapped(lambda rows: replace(rows, exog=select(rows.exog, kept)))
        return self._from_spec(replace(spec, options=options, terms=spec.terms.without(absent)))
