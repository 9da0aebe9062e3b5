"""Rao-Scott tests of a GLM against a model nested in it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.arrays import Array, divide
from ..._base.errors import SurveyError, UntestableError
from ..._base.matrix import Exog, Matrix, as_array
from ..._base.partitions import needs_memory
from ..._design import Domain
from ..._inference.coefficients import Coefficients
from ..._inference.corrections import Evidence
from ..._inference.hypotheses import Contrasts
from ..._numerics.conditioning import unseen_directions
from ..._numerics.linalg import complement, span, vanishing_on
from ..._numerics.newton import TOLERANCE
from ..._numerics.problem import Block, Problem
from ..._numerics.solution import Solution, examine
from ..._numerics.sums import Sums, cross_products
from ..core.fitting import check_maximum, identify_family, solve_submodel
from ..core.model import Rows
from .estimation import Workspace
from .rows import GLMRows, GLMSpec

# The error of a null model's deviance is the fourth power of its last step, which can so be this long.
_DEVIANCE_TOLERANCE = 3e-4


@dataclass(frozen=True, eq=False)
class Larger:
    """A fitted model, ready to be tested against smaller ones.

    Each of those is given by an *embedding*: the matrix that turns its coefficients into the working ones
    here.
    """

    work: Workspace
    solution: Solution
    coefficients: Coefficients

    @cached_property
    def deviance(self) -> float:
        return self.work.problem.deviance(self.solution.params)

    def without(self, tested: list[int]) -> Array:
        """The embedding of the model whose coefficients `tested` are zero."""
        basis, norms = self.coefficients.basis, self.work.problem.norms
        if np.array_equal(basis, np.eye(len(basis))):
            return np.delete(basis, tested, axis=1)
        return vanishing_on(basis[tested].T, 1 / norms)

    def constraints(self, embedding: Array) -> Array:
        return vanishing_on(embedding, self.work.problem.norms).T

    def _null(
        self, problem: Problem, embedding: Array, tolerance: float = TOLERANCE
    ) -> tuple[Solution, Array]:
        """The smaller model's fit, and its parameters as those of the larger."""
        full, start = self.solution, None
        check_maximum(full, "The larger model")
        if not (full.diverging.size or full.n_on_wall) and embedding.size:  # the maximum of the quadratic
            weighted = embedding.T @ full.information
            slopes = np.linalg.solve(weighted @ embedding, weighted @ full.coefficients)
            moved = 0 if full.centers is None else full.centers @ (full.coefficients - embedding @ slopes)
            start = np.append(slopes, full.params[problem.width :] + moved)
        small = problem.within(embedding)
        tolerance = TOLERANCE if problem.kernel.walls else tolerance
        null = solve_submodel(
            small, start, tolerance, None if problem is self.work.problem else unseen_directions(small)
        )
        return null, np.append(embedding @ null.coefficients, null.params[embedding.shape[1] :])

    def evidence(self, statistic: str, embedding: Array, hypothesis: str, df: float | None) -> Evidence:
        if statistic == "score":
            return self._score(embedding, hypothesis).rao_scott(hypothesis, df, statistic)
        # The difference in deviance, with design effects at the larger model's fit.
        contrasts, problem = self.coefficients.contrasts(self.constraints(embedding)), self.work.problem
        gap = problem.deviance(self._null(problem, embedding, _DEVIANCE_TOLERANCE)[1]) - self.deviance
        return contrasts.rao_scott(
            hypothesis, df, statistic, max(gap, 0) / self.work.dispersion(self.solution)
        )

    def _at_null(self, problem: Problem, embedding: Array) -> tuple[Solution, Solution, Array]:
        """The smaller model's fit, the larger one there, and its added directions, of unit information."""
        (null, params), diverging = self._null(problem, embedding), np.zeros((problem.width, 0))
        point = problem.point(params)
        if null.diverging.size or problem is not self.work.problem:
            diverging = unseen_directions(problem.where(lambda b: ~problem.near_edge(b.y, b.linear(point))))
        at = examine(problem, params, diverging)
        check_maximum(at, "The larger model")
        return null, at, at.root @ complement(at.root.T @ at.information @ embedding @ null.root)

    def _score(self, embedding: Array, hypothesis: str) -> Contrasts:
        """The model's own score statistic, with design effects at the smaller model's fit.

        Rows that the smaller model fits on an edge say nothing, and take their constraints with them.
        """
        work, problem = self.work, self.work.problem
        null, at, tested = self._at_null(problem, embedding)
        if null.n_on_wall and tested.shape[1] < problem.width - embedding.shape[1]:
            # Whole levels on a wall hold what is tested in place, so the other rows must test it alone.
            whole, wall = problem, problem.point(at.params)
            problem = whole.mapped(lambda b: replace(b, w=b.w * ~whole.on_wall(b.y, b.linear(wall))))
            _, at, tested = self._at_null(problem.where(lambda b: b.w != 0), embedding)
        if not tested.size:
            raise UntestableError(
                f"The response does not vary in the rows that could test it ({hypothesis})."
            )
        tested = tested / np.sqrt(work.dispersion(self.solution))
        point = problem.point(at.params)
        used = problem
        total = Sums(
            used, lambda b: (np.where(b.w != 0, b.w * used.score_factors(b, point), 0.0), b.w, None)
        ).gradient
        effects = tested.T @ (
            total[: used.width] - (0 if at.centers is None else at.centers.T @ total[used.width :])
        )
        covariance = work.domain.covariance(work.totals(at, lambda totals: tested.T @ totals, effects, used))
        return Contrasts(effects, covariance.matrix)


def spanning(problem: Problem, columns: Callable[[Block], Array]) -> Array | None:
    """The embedding of the model with some `columns`; None unless the problem's span them."""
    g = problem.n_groups
    own = cross_products(problem)

    def sums(b: Block) -> tuple[Any, ...]:
        inner = columns(b)
        return b.x.totals(inner.T), None if b.groups is None else Matrix(inner).by_group(
            b.groups, g, np.ones(len(b))
        )

    cross, by_group = problem.sum(sums, problem.width)
    cross, centers = problem.own(cross).T, own.centers if g else None
    if g:
        cross, by_group = cross - own.centers.T @ by_group, divide(by_group, own.group_weight[:, None])
    embedding = own.root @ (own.root.T @ cross)
    point = problem.stored(embedding)

    def squares(b: Block) -> tuple[Array, Array]:
        inner = columns(b)
        gap = inner - b.x @ point - (0 if centers is None else (by_group - centers @ embedding)[b.groups])
        return (gap**2).sum(axis=0), (inner**2).sum(axis=0)

    gaps, sizes = problem.sum(squares, problem.width)
    if (gaps > 1e-12 * sizes).any():
        return None
    scaled = embedding * problem.norms[:, None]
    return span(scaled[:, (scaled**2).sum(axis=0) > 1e-20 * sizes]) / problem.norms[:, None]


def columns_on_rows_of(large: GLMSpec, small: GLMSpec) -> Callable[[Rows[GLMRows]], Exog]:
    """What gives the smaller model's columns on the larger one's rows, if the two can be compared."""
    if identify_family(large.options.family) != identify_family(small.options.family):
        raise _differ("family")
    if large.options.choices != small.options.choices:
        raise _differ("link, base, ties, baseline, random effects or estimator")
    if large.rows is None or small.rows is None:
        return _from_formula(large, small)
    outer, inner = large.rows.more, small.rows.more
    found = _positions(outer.domain, inner.domain)
    absorbed = [None if spec.options.groups is None else list(spec.options.groups) for spec in (large, small)]
    same = {
        "response": np.array_equal(large.rows.endog, small.rows.endog[found]),
        "trials": _same(outer.trials, inner.trials, found),
        "status": _same(outer.events, inner.events, found),
        "entry": _same(outer.entry, inner.entry, found),
        "offset": _same(outer.offset, inner.offset, found),
        "within": absorbed[0] == absorbed[1],
    }
    for what, agrees in same.items():
        if not agrees:
            raise _differ(what)
    exog = small.rows.exog[found]
    return lambda rows: exog


def _from_formula(large: GLMSpec, small: GLMSpec) -> Callable[[Rows[GLMRows]], Exog]:
    """Rows in partitions cannot be matched, so the smaller formula is evaluated again."""
    coding, known = small.coding, [(spec.options.offset, spec.options.exposure) for spec in (large, small)]
    if (
        large.source is None
        or small.source is None
        or large.source.domain.plan is not small.source.domain.plan
    ):
        raise SurveyError("The two models were fitted with different designs.")
    if large.response != small.response or known[0] != known[1]:
        raise _differ("response" if known[0] == known[1] else "offset")
    assert coding is not None and large.coding is not None
    if small.nobs < large.nobs:
        raise _lacks(large.nobs - small.nobs)
    if not set(coding.variables) <= set(large.coding.variables):
        raise needs_memory(
            "A reduced model with variables of its own", "Write it with those of the larger model"
        )
    return lambda rows: coding.code(rows.more.variables, len(rows), wide=True)


def in_basis(basis: Array) -> Callable[[Block], Array]:
    """What gives the columns that a block carries, in the coordinates in which they are well conditioned."""
    is_plain = np.array_equal(basis, np.eye(len(basis)))
    return lambda block: as_array(block.extra) if is_plain else block.extra @ basis


def _differ(what: str) -> SurveyError:
    return SurveyError(f"The two models differ in their {what}, so neither is nested in the other.")


def _lacks(count: int) -> SurveyError:
    return SurveyError(
        f"The reduced model lacks {count:,} of this model's rows. Call compare() on the larger model, and "
        "fit both with the same subset."
    )


def _same(outer: Array | None, inner: Array | None, found: Array) -> bool:
    return outer is inner if outer is None or inner is None else bool(np.allclose(outer, inner[found]))


def _positions(outer: Domain, inner: Domain) -> Array:
    found = outer.positions_in(inner)
    if found is None:
        raise SurveyError("The two models were fitted with different designs.")
    if (found < 0).any():
        raise _lacks(int((found < 0).sum()))
    return found
