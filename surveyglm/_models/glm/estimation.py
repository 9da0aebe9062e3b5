"""Fitting a GLM on a domain, with its design-based covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.arrays import Array, weighted_gram
from ..._base.errors import counted, warn
from ..._base.matrix import Matrix, ModelMatrix
from ..._base.parts import Carrying, once_a_block
from ..._base.records import record
from ..._design import AnyDomain, ByTotals, Covariance, Estimator, Replicates
from ..._inference.coefficients import Coefficients
from ..._numerics.conditioning import Conditioned
from ..._numerics.problem import Block, Problem
from ..._numerics.refit import refit
from ..._numerics.solution import Solution
from ..._numerics.solver import Proof
from ..core.fitting import prepare, run_solver
from ..core.model import Rows, Source
from .rows import GLMRows, GLMSpec


@record("glm-details")
@dataclass(frozen=True, eq=False)
class Details:
    """`group_effects` go with the user's own columns, where those of the solution go with centred ones."""

    solution: Solution
    dispersion: float
    group_effects: Array | None

    def effects_of(self, groups: Array) -> Array:
        assert self.group_effects is not None
        return self.group_effects[groups]

    def without_rows(self) -> Details:
        solution = replace(self.solution, params=self.solution.coefficients, centers=None)
        return replace(self, solution=solution)


@dataclass(frozen=True, eq=False)
class Workspace:
    """A GLM in working coordinates on a domain."""

    conditioned: Conditioned
    domain: AnyDomain
    unit: float

    @classmethod
    def of(
        cls, spec: GLMSpec, source: Source[GLMRows], extra: Callable[[Rows[GLMRows]], Any] | None = None
    ) -> Workspace:
        """`extra` gives what else the blocks should carry. Their weights are in `unit`, the mean one."""
        domain, groups = source.domain, spec.options.groups
        unit, exog = domain.total_weight / domain.n, source.parts.glance(1).value.exog

        def block(rows: Rows[GLMRows]) -> Block:
            more, x = rows.more, rows.exog.raw if isinstance(rows.exog, ModelMatrix) else Matrix(rows.exog)
            weights = more.domain.weights / unit
            return Block(
                rows.endog,
                x,
                weights,
                more.offset,
                more.trials,
                more.groups,
                more.domain,
                extra and extra(rows),
            )

        coding = exog.coding if isinstance(exog, ModelMatrix) else None
        problem = Problem.of(
            source.parts.map(block),
            spec.options.family,
            domain.n,
            coding,
            0 if groups is None else len(groups),
        )
        return cls(prepare(problem, (spec.options.columns or spec.terms).names), domain, unit)

    @property
    def problem(self) -> Problem:
        return self.conditioned.problem

    def totals(
        self,
        at: Solution,
        transform: Callable[[Array], Array],
        estimate: Array,
        problem: Problem | None = None,
    ) -> Estimator[Block]:
        """The estimator that is `transform` of the total score at a point.

        A row of no weight in `problem` has none.
        """
        problem, unit = problem or self.problem, self.unit
        point, centers, is_raw = problem.point(at.params), at.centers, not problem.n_groups

        def scores(block: Block) -> Matrix:
            return block.x if is_raw else Matrix(problem.columns(block, centers))

        def factors(block: Block) -> Array:
            return np.where(block.w != 0, problem.score_factors(block, point), 0.0)

        def jacobian(totals: Array) -> Array:
            return transform(problem.own(totals.T).T if is_raw else totals) / unit

        width = len(problem.profile.squares) if is_raw else problem.width
        stored = problem.profile.stored if is_raw and problem.coding is not None else None
        replicate = ByTotals[Block](
            lambda block: scores(block).scaled(factors(block)), width, lambda totals: jacobian(totals.T).T
        )
        return Estimator(estimate, problem.parts, scores, width, jacobian, replicate, factors, stored)

    def estimator(self, solution: Solution, partly_estimable: list[int] | None = None) -> Estimator[Block]:
        """`partly_estimable` collects the number of such replicates in each batch."""
        problem = self.problem

        def replicate(batch: Replicates[Block]) -> Array:
            params, count = refit(problem, solution, batch)
            if partly_estimable is not None:
                partly_estimable.append(count)
            return params

        return replace(self.totals(solution, solution.bread, solution.coefficients), replicate=replicate)

    def dispersion(self, solution: Solution) -> float:
        if not self.problem.kernel.has_dispersion:
            return 1.0
        return solution.pearson / max(self.domain.n - len(solution.params), 1)

    def fit(self, maxiter: int) -> tuple[Solution, Coefficients, Covariance, Array]:
        """The last is the covariance that a simple random sample of as many rows would give."""
        problem, start = self.problem, None
        if Proof.pays(problem):
            near = run_solver(problem, maxiter, Proof.TOLERANCE)
            if near.converged and not near.diverging.size:
                found, start = self._with_errors(near, Proof(problem, near)), near.params
                if found[0].converged:
                    return found
        solution = run_solver(problem, maxiter, start=start)
        with np.errstate(all=None if solution.converged else "ignore"):  # a runaway fit may overflow
            return self._with_errors(solution, None)

    def _with_errors(
        self, start: Solution, proof: Proof | None
    ) -> tuple[Solution, Coefficients, Covariance, Array]:
        counts: list[int] = []
        problem, estimator, prove = self.problem, self.estimator(start, counts), proof and proof.load
        assert estimator.factors is not None
        factors = once_a_block(estimator.factors)
        squares = partial(_squared_scores, factors, problem.n_groups)
        parts = Carrying(problem.parts, lambda block: (squares(block), prove and prove(block)))

        def final() -> Solution:
            return start if proof is None else proof.solution(parts.total()[1])

        transform = self.totals(start, lambda totals: final().bread(totals), start.coefficients).transform
        covariance = self.domain.covariance(
            replace(estimator, parts=parts, factors=factors, transform=transform)
        )
        solution = final()
        covariance = with_held_note(covariance, counts)
        root = solution.root * np.sqrt(abs(self.dispersion(solution)))
        basis = self.conditioned.basis
        found = Coefficients(solution.coefficients, basis, covariance.matrix, root, solution.diverging)
        srs = self._srs_covariance(solution, *parts.total()[0])
        return solution, found.at_edges(problem, solution), covariance, srs

    def _srs_covariance(self, solution: Solution, cross: Array, by_group: Any) -> Array:
        problem, n = self.problem, self.domain.n
        meat = problem.own(problem.own(cross).T)
        if solution.centers is not None:
            mixed = solution.centers.T @ problem.own(by_group[0])
            meat = meat - mixed - mixed.T + weighted_gram(solution.centers, by_group[1])
        return solution.bread(solution.bread(meat).T) * n / max(n - 1, 1)

    def details(self, solution: Solution) -> Details:
        means, effects = self.conditioned.group_means, None
        if means is not None:
            effects = (
                solution.params[self.problem.width :] - means @ self.conditioned.basis @ solution.coefficients
            )
        return Details(solution, self.dispersion(solution), effects)


def with_held_note(covariance: Covariance, counts: list[int]) -> Covariance:
    """`counts` are those of the replicates in each batch that were only partly estimable."""
    if not any(counts):
        return covariance
    note = (
        f"{counted(sum(counts), 'replicate')} gave no estimate of some coefficients, as a level is empty or "
        "separated there. Those were held at their full-sample values, so their errors may be too small."
    )
    warn(note)
    return replace(covariance, notes=(*covariance.notes, note))


def _squared_scores(factors: Callable[[Block], Array], g: int, b: Block) -> tuple[Array, Any]:
    with np.errstate(all="ignore"):
        squares = b.w * factors(b) ** 2
        return b.x.gram(squares), None if b.groups is None else (
            b.x.by_group(b.groups, g, squares),
            np.bincount(b.groups, squares, g),
        )
