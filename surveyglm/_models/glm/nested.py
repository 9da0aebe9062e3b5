"""Rao-Scott tests of a GLM against a model nested in it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SurveyError, UntestableError
from ..._design import Domain, Estimator
from ..._inference.coefficients import Coefficients
from ..._inference.corrections import Evidence
from ..._inference.hypotheses import eigenvalues
from ..._numerics.edges import near_edge, unseen_directions
from ..._numerics.linalg import column_norms, complement, vanishing_on
from ..._numerics.solution import Solution, examine
from ..core.fitting import check_maximum, identify_family, solve_submodel
from ..core.model import Spec
from .estimation import Workspace


@dataclass(frozen=True, eq=False)
class NestedPair:
    """A fitted model, and a smaller one on the same rows."""

    large: Workspace
    solution: Solution
    coefficients: Coefficients
    small: Workspace

    @cached_property
    def embedding(self) -> Array:
        """The matrix that turns the smaller model's working coefficients into the larger one's."""
        outer, inner = self.large.problem.exog, self.small.problem.exog
        norms = column_norms(outer)[:, None]
        return np.linalg.solve(outer.T @ outer / (norms * norms.T), outer.T @ inner / norms) / norms

    @property
    def spans_smaller(self) -> bool:
        """Whether the larger model's columns span those of the smaller, as nesting needs."""
        outer, inner = self.large.problem.exog, self.small.problem.exog
        gaps = (inner[rows] - outer[rows] @ self.embedding for rows in self.large.problem.blocks())
        return bool((np.sqrt(sum((gap**2).sum(axis=0) for gap in gaps)) <= 1e-6 * column_norms(inner)).all())

    @cached_property
    def constraints(self) -> Array:
        norms = column_norms(self.large.problem.exog)
        return vanishing_on(self.embedding, norms).T

    @cached_property
    def null(self) -> Solution:
        check_maximum(self.solution, "The larger model")
        return solve_submodel(self.small.problem, self.small.weights)

    def deviance(self, hypothesis: str, df: float | None) -> Evidence:
        """The difference in deviance, with design effects at the larger model's fit."""
        values, weights = self.coefficients.contrasts(self.constraints).eigenvalues, self.large.weights
        gap = self.small.problem.deviance(self.null.params, weights)
        gap -= self.large.problem.deviance(self.solution.params, weights)
        value = max(gap, 0) / self.large.dispersion(self.solution)
        return Evidence(hypothesis, "deviance", value, len(values), df, values)

    def _at_null(self, null: Solution, weights: Array) -> tuple[Solution, Array]:
        """The larger model at the smaller one's fit, and the directions that it adds, of unit information."""
        problem, q = self.large.problem, self.embedding.shape[1]
        params = np.concatenate([self.embedding @ null.coefficients, null.params[q:]])
        diverging = np.zeros((problem.width, 0))
        if null.diverging.size or not weights.all():
            diverging = unseen_directions(
                problem, (weights != 0) & ~near_edge(problem, problem.linear(params))
            )
        used = weights != 0
        at = examine(problem if used.all() else problem.take(used), weights[used], params, diverging)
        check_maximum(at, "The larger model")
        return at, at.root @ complement(at.root.T @ at.information @ self.embedding @ null.root)

    def score(self, hypothesis: str, df: float | None) -> Evidence:
        """The model's own score statistic, with design effects at the smaller model's fit.

        Rows that the smaller model fits on an edge say nothing, and take their constraints with them.
        """
        large, problem, null, weights = self.large, self.large.problem, self.null, self.large.weights
        at, tested = self._at_null(null, weights)
        if null.n_on_wall and tested.shape[1] < len(self.constraints):
            # Whole levels on a wall hold what is tested in place, so the other rows must test it alone.
            weights = weights * ~self.small.problem.on_wall(self.small.problem.linear(null.params))
            at, tested = self._at_null(solve_submodel(self.small.problem, weights), weights)
        if not tested.size:
            raise UntestableError(
                f"The response does not vary in the rows that could test it ({hypothesis})."
            )
        tested /= np.sqrt(large.dispersion(self.solution))

        def scores(rows: slice) -> Array:
            x, factor = problem.score_parts(at.params, at.centers, rows)
            return (x @ tested) * np.where(weights[rows] != 0, factor / large.unit, 0)[:, None]

        effects = np.sum([large.domain.weights[rows] @ scores(rows) for rows in problem.blocks()], axis=0)
        estimator = Estimator(effects, scores, np.asarray, lambda batch: batch.totals(scores, problem.width))
        values = eigenvalues(large.domain.covariance(estimator).matrix)
        return Evidence(hypothesis, "score", float(effects @ effects), len(values), df, values)


def on_rows_of(large: Spec, small: Spec) -> Workspace:
    """The smaller model on the larger one's rows, after checking that the two can be compared."""
    assert large.rows is not None and small.rows is not None
    outer, inner = large.rows.more, small.rows.more
    found = _positions(outer.domain, inner.domain)
    same = {
        "family": identify_family(large.options.family) == identify_family(small.options.family),
        "response": np.array_equal(large.rows.endog, small.rows.endog[found]),
        "trials": _same(outer.trials, inner.trials, found),
        "offset": _same(outer.offset, inner.offset, found),
        "within": (outer.groups is None) == (inner.groups is None)
        and (outer.groups is None or list(large.options.groups) == list(small.options.groups)),
    }
    for what, agrees in same.items():
        if not agrees:
            raise SurveyError(f"The two models differ in their {what}, so neither is nested in the other.")
    exog = small.rows.exog[found]
    used = np.flatnonzero(exog.any(axis=0))
    return Workspace.of(large, exog[:, used], [small.terms.names[j] for j in used])


def _same(outer: Array | None, inner: Array | None, found: Array) -> bool:
    return outer is inner if outer is None or inner is None else bool(np.allclose(outer, inner[found]))


def _positions(outer: Domain, inner: Domain) -> Array:
    found = outer.positions_in(inner)
    if found is None:
        raise SurveyError("The two models were fitted with different designs.")
    if (found < 0).any():
        raise SurveyError(
            f"The reduced model lacks {(found < 0).sum():,} of this model's rows. Call compare() on the "
            "larger model, and fit both with the same subset."
        )
    return found
