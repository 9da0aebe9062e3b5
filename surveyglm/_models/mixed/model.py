"""The SurveyMixedGLM model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..._base import grouping
from ..._base.arrays import Array
from ..._base.errors import SurveyError, check_choice, listing, warn
from ..._base.matrix import Matrix
from ..._base.parts import one_blas_thread
from ..._inference.coefficients import Coefficients
from ..._numerics.families import kernel_of
from ..._numerics.indices import Indices
from ..._numerics.linalg import conditioning_basis
from ..._numerics.newton import MAX_ITERATIONS
from ..._numerics.normal_groups import InterceptPairs, NormalRows, RandomSlopes, SlopePairs
from ..._numerics.quadrature import POINTS, RandomIntercept
from ..core.fitting import check_maxiter, describe_family, naming_collinear, report_trouble, run_solver
from ..core.keywords import FIT, REQUIRED, check_keywords
from ..core.model import Source, check_family
from ..core.results import Fit
from ..core.two_stage import (
    DEGENERATE,
    SCALINGS,
    check_conditional_weights,
    pairs_df,
    scaled_weights,
    unpaired_notes,
    variance_df,
)
from ..glm.estimation import Workspace
from ..likelihood.estimation import Details, Equations
from ..likelihood.model import RowModel
from . import inputs
from .results import MixedResults

_MAX_PAIRS = 20_000_000
# A finer rule may move an estimate by this share of its size or of 1, before the coarser one is given up.
_ACCURACY = 1e-6


class SurveyMixedGLM(RowModel):
    """A two-level model with design-based inference. Make one with `from_formula`.

    A normal response may have random slopes. A binary or count response has a random intercept.

    Notes
    -----
    The pseudo-likelihood is :math:`\\sum_j w_j \\log \\int \\prod_i f(y_{ij} | b)^{w_{i|j}} \\phi(b; G) db`.
    Its errors come from the design's strata and PSUs, without an fpc.

    Examples
    --------
    >>> data = sg.datasets.load("apiclus2").assign(district_weight=757 / 40)
    >>> design = sg.SurveyDesign(data, weights="pw", clusters="dnum")
    >>> options = {"groups": "dnum", "group_weights": "district_weight", "re_formula": "ell"}
    >>> result = sg.SurveyMixedGLM.from_formula("api00 ~ ell", data, design=design, **options).fit()
    >>> result.fe_params.round(2).to_dict()
    {'Intercept': 746.96, 'ell': -4.06}
    """

    _kind, _results_class = "mixed", MixedResults
    _cause = "separation, or under 'pairwise' a level whose rows have no pair"

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        design: Any = REQUIRED,
        groups: Any,
        group_weights: Any = None,
        re_formula: str | None = None,
        family: Any = None,
        subset: Any = None,
        offset: Any = None,
        exposure: Any = None,
        **keywords: Any,
    ) -> SurveyMixedGLM:
        """Build the model.

        Parameters
        ----------
        formula, family, subset, offset, exposure, **keywords
            As for `SurveyGLM.from_formula`. The family is Gaussian, Binomial or Poisson.
        data, design, groups, group_weights
            As for `SampleLikelihoodVarComp.from_formula`. The design's weight is the overall one.
        re_formula : str, optional
            The right-hand side of the random effects. ``"x"`` gives an intercept and a slope that are
            correlated, and ``"0 + x"`` the slope alone.
        """
        own = {
            "groups": groups,
            "group_weights": group_weights,
            "re_formula": re_formula,
            "offset": offset,
            "exposure": exposure,
        }
        spec = cls._specify(
            partial(inputs.from_formula, formula, data, design, check_family(family), subset, **own),
            design,
            keywords,
        )
        assert spec.options.random is not None
        names = spec.options.random.column_names
        facts = [("Family", describe_family(spec.options.family)), ("Random effects", listing(names))]
        return cls._made(spec, facts, effects=names, estimator="pseudo", scaling="none")

    @property
    def family(self) -> Any:
        """The family of the response, given the group's effects."""
        return self._spec.options.family

    @property
    def _extra_names(self) -> list[str]:
        names = self._choices["effects"]
        own = [
            f"var({a})" if a == b else f"cov({b}, {a})" for i, a in enumerate(names) for b in names[: i + 1]
        ]
        return (["group_var"] if names == ["Intercept"] else own) + ["resid_var"] * kernel_of(
            self.family
        ).is_linear

    def fit(  # type: ignore[override]
        self,
        estimator: str = "pseudo",
        scaling: str = "none",
        *,
        df: Any = "design",
        n_points: int | None = None,
        maxiter: int = MAX_ITERATIONS,
        **keywords: Any,
    ) -> MixedResults:
        """Fit the model.

        Parameters
        ----------
        estimator : {"pseudo", "pairwise", "ml"}
            The weighted pseudo-likelihood; for a normal response the weighted likelihood of pairs, which
            stays unbiased in small groups; or unweighted maximum likelihood.
        scaling : {"none", "size", "effective"}
            For ``"pseudo"``: leave the conditional weights alone, or scale them in each group to sum to its
            number of rows, or to its effective number.
        df, maxiter, **keywords
            As for `SurveyGLM.fit`.
        n_points : int, optional
            For a binary or count response, the points of the quadrature. By default they double from 7 until
            the estimates no longer change in the sixth digit.
        """
        check_keywords(keywords, FIT)
        check_maxiter(maxiter)
        check_choice("estimator", estimator, ("pseudo", "pairwise", "ml"))
        check_choice("scaling", scaling, SCALINGS)
        if n_points is not None and not (
            isinstance(n_points, int | np.integer) and 3 <= n_points <= POINTS[-1]
        ):
            raise SurveyError(f"n_points must be a whole number from 3 to {POINTS[-1]}, not {n_points!r}.")
        if estimator == "pairwise" and not kernel_of(self.family).is_linear:
            raise SurveyError(
                "estimator='pairwise' is for the Gaussian family. Use 'pseudo' with scaling='size'."
            )
        choices = {
            **self._choices,
            "estimator": estimator,
            "scaling": scaling if estimator == "pseudo" else "none",
        }
        model = self._from_spec(replace(self._spec, options=replace(self._spec.options, choices=choices)))
        weights, groups, outer = model._stages(scaled=False)
        check_conditional_weights(weights, groups, outer, estimator, scaling)
        own = self._inference_df(df)
        if estimator == "pairwise" and df == "design":
            own = pairs_df(weights, groups, outer, own)
        return model._fit(own, maxiter, n_points)

    def _stages(self, scaled: bool = True) -> tuple[Array, Array, Array]:
        """The rows' conditional weights, their groups, and the groups' weights."""
        more, estimator = self._rows.more, self._choices["estimator"]
        weights, groups, count = more.domain.weights, more.members, more.members.max() + 1
        if estimator == "ml" or (more.group_weights is None and not np.ptp(weights)):
            return np.ones(len(groups)), groups, np.ones(count)
        if more.group_weights is None:
            raise SurveyError(
                f"estimator={estimator!r} needs group_weights, to split the design's weight into its two "
                "stages. Without them only 'ml' can be fitted."
            )
        own = scaled_weights(
            weights / more.group_weights, groups, self._choices["scaling"] if scaled else "none"
        )
        return own, groups, more.group_weights[grouping.one_row_each(groups, count)]

    def _prepared(
        self,
        details: Details | None = None,
        source: Source[Any] | None = None,
        extra: Callable[[Any], Any] | None = None,
    ) -> tuple[Workspace, Equations]:
        work = Workspace.of(self._spec, source or self._source, extra)
        weights, groups, outer = self._stages()
        domain, problem = self._rows.domain.uncalibrated().of_groups(groups, len(outer)), work.problem
        block, likelihood = problem.parts.value, None
        x = problem.columns(block)
        if problem.kernel.is_linear:
            likelihood = self._normal(
                x, block.y - (0 if block.offset is None else block.offset), weights, outer, domain
            )
        else:
            plain = run_solver(problem)
            first = (
                problem.kernel.family.link(problem.profile.typical) * Indices(problem).one
                if plain.diverging.size
                else plain.params
            )
            first = (
                np.append(first, 0.7) if details is None or plain.diverging.size else details.solution.params
            )
            rows = replace(block, x=Matrix(x), w=weights, groups=groups)
            likelihood = RandomIntercept(
                rows, problem.kernel, first, (details and details.n_points) or POINTS[0], outer, domain
            )
        likelihood.norms = problem.norms
        return work, Equations(likelihood, domain, 1.0)

    def _normal(self, x: Array, y: Array, weights: Array, outer: Array, domain: Any) -> Any:
        z, groups, names = self._rows.more.random, self._rows.more.members, self._choices["effects"]
        with naming_collinear(names):
            scale = conditioning_basis(z)
        scale = (linalg.inv(linalg.cholesky(z.T @ z)) if scale is None else scale) * np.sqrt(len(z))
        norms = np.linalg.norm(x, axis=0)
        offset = np.linalg.solve(x.T @ x / np.outer(norms, norms), y @ x / norms) / norms
        rows = NormalRows(
            np.vstack([x.T, y - x @ offset]), offset, (z @ scale).T.copy(), scale, groups, weights
        )
        if rows.values[-1] @ rows.values[-1] <= 1e-26 * (y @ y):
            raise SurveyError(DEGENERATE)
        if self._choices["estimator"] != "pairwise":
            return RandomSlopes(rows, outer, domain)
        if (
            names != ["Intercept"]
            and (pairs := int((np.bincount(groups) ** 2).sum() - len(y)) // 2) > _MAX_PAIRS
        ):
            raise SurveyError(
                f"Random slopes would take {pairs:,} pairs of rows, and the limit is {_MAX_PAIRS:,}. Use "
                "'pseudo'."
            )
        return (InterceptPairs if names == ["Intercept"] else SlopePairs)(rows, outer, domain)

    def _solved(self, maxiter: int, n_points: int | None) -> tuple[Workspace, Equations, Details, list[str]]:
        work, equations = self._prepared()
        likelihood = equations.likelihood
        notes: list[str] = []
        if not isinstance(likelihood, RandomIntercept):
            return work, equations, equations.solve(maxiter), notes
        count = n_points or POINTS[0]
        while True:
            likelihood.use(count)
            details = replace(equations.solve(maxiter), n_points=count)
            error = likelihood.error(details.solution, 2 * count + 1)
            if (error <= _ACCURACY and details.solution.converged) or n_points or count == POINTS[-1]:
                break
            count = 2 * count + 1
            if details.solution.converged and not details.solution.diverging.size:
                likelihood.first = details.solution.params
        if not error <= 100 * _ACCURACY:
            notes.append(
                f"With {count} points the quadrature is not accurate: twice as many move an estimate by "
                f"{error:.1g} of its size."
            )
        return work, equations, details, notes

    @one_blas_thread
    def _fit(self, inference_df: float | None, maxiter: int, n_points: int | None = None) -> Any:
        work, equations, details, notes = self._solved(maxiter, n_points)
        likelihood: Any = equations.likelihood
        solution, p, names = details.solution, likelihood.p, self.data.param_names
        self._check_variances(solution, likelihood)
        if self._choices["estimator"] == "pseudo" and work.problem.kernel.is_linear:
            apart = linalg.block_diag(solution.information[:p, :p], solution.information[p:, p:])
            # As in WeMix. The rest is zero in expectation.
            solution = replace(solution, information=apart)
        theta, jacobian = likelihood.natural(solution.params)
        notes += self._singular(likelihood.factor(solution.params), theta[p:], jacobian[p:])
        for note in notes:
            warn(note)
        with np.errstate(all=None if solution.converged else "ignore"):
            covariance = equations.covariances(solution, likelihood.natural)[0]
            influence = likelihood.scores(likelihood.parts.value, solution.params).dense @ solution.bread(
                jacobian.T
            )
            srs = influence.T / likelihood.outer @ influence * len(influence) / (len(influence) - 1)
            diverging = (
                solution.diverging[:, np.abs(solution.diverging[:p]).any(axis=0)]
                * (np.arange(len(theta)) < p)[:, None]
            )
            basis = linalg.block_diag(work.conditioned.basis, np.eye(len(theta) - p))
            held = np.outer(*[jacobian.any(axis=1)] * 2)
            found = Coefficients(
                theta,
                basis,
                covariance.matrix * held,
                jacobian @ solution.root,
                diverging,
                self._spec.confined,
            )
            trouble = report_trouble(
                replace(solution, step=jacobian @ solution.step), found, names, self._cause, "row"
            )
            reference = found.variances(np.eye(len(theta)), srs)
        own = (
            likelihood
            if hasattr(likelihood, "effects")
            else RandomSlopes(replace(likelihood.rows, weights=np.ones(self.nobs)), likelihood.outer)
        )
        effects = pd.DataFrame(
            own.effects(solution.params),
            grouping.as_index(self._spec.options.members),
            self._choices["effects"],
        )
        unpaired = unpaired_notes(self._rows.more.members) * (self._choices["estimator"] == "pairwise")
        details = replace(
            details,
            effects=effects,
            variance_df=variance_df(influence[:, p:]) if self._choices["estimator"] == "pairwise" else None,
        )
        return self._results(
            Fit(found, reference, inference_df, [*notes, *unpaired, *covariance.notes, *trouble], details)
        )

    def _check_variances(self, solution: Any, likelihood: Any) -> None:
        """Only a rotation of a singular factor may be left without information."""
        values, jacobian = likelihood.natural(solution.params)
        moves = np.abs(jacobian @ solution.diverging)[likelihood.p :]
        sizes = np.abs(solution.diverging[likelihood.p :]).sum(axis=0) * np.abs(values[likelihood.p :]).max()
        if np.abs(likelihood.factor(solution.params)).max() > 1e5 or (moves > 1e-4 * sizes + 1e-300).any():
            raise SurveyError(DEGENERATE + " A random slope needs a variable that differs within groups.")

    def _singular(self, factor: Array, variances: Array, jacobian: Array) -> list[str]:
        """A note if the effects' covariance is singular.

        If it is zero, so become its entries and their rows.
        """
        spread = np.linalg.svd(factor, compute_uv=False)
        count = len(factor) * (len(factor) + 1) // 2
        if spread[-1] > 1e-5:
            return []
        if spread[0] <= 1e-5:
            variances[:count] = jacobian[:count] = 0
            return [
                "The fit is singular: the random effects have no variance, which so has no standard error."
            ]
        return [
            f"The fit is singular: the covariance of {listing(self._choices['effects'])} has rank "
            f"{(spread > 1e-5).sum()}, as when a correlation is 1 or -1. The errors take that rank as known. "
            "Drop a random slope."
        ]

    def _without_rows(self) -> Any:
        spec = self._spec.without_rows()
        random = spec.options.random and spec.options.random.without_rows(spec.nobs)
        return self._from_spec(replace(spec, options=replace(spec.options, members=None, random=random)))
