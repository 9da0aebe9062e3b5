"""Fitting a GLM on a domain, with its design-based covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._base.arrays import Array, weighted_gram
from ..._base.errors import counted, warn
from ..._base.records import record
from ..._design import Covariance, Domain, Estimator, Replicates
from ..._inference.coefficients import Coefficients
from ..._numerics.problem import Conditioned, Problem
from ..._numerics.refit import refit
from ..._numerics.solution import Solution
from ..core.fitting import prepare
from ..core.model import Spec


@record("glm-details")
@dataclass(frozen=True, eq=False)
class Details:
    """`group_effects` go with the user's own columns, where those of the solution go with centred ones."""

    solution: Solution
    dispersion: float
    group_effects: Array | None

    def without_rows(self) -> Details:
        solution = replace(self.solution, params=self.solution.coefficients, centers=None)
        return replace(self, solution=solution)


@dataclass(frozen=True, eq=False)
class Workspace:
    """A GLM in working coordinates on a domain."""

    conditioned: Conditioned
    domain: Domain

    @classmethod
    def of(cls, spec: Spec, exog: Array | None = None, names: list[str] | None = None) -> Workspace:
        """The model of `spec`, or that with other columns on the same rows."""
        rows, groups = spec.rows, spec.options.groups
        assert rows is not None
        problem = Problem(
            rows.exog if exog is None else exog,
            rows.endog,
            spec.options.family,
            rows.more.offset,
            rows.more.trials,
            rows.more.groups,
            0 if groups is None else len(groups),
        )
        return cls(prepare(problem, spec.terms.names if names is None else names), rows.more.domain)

    @property
    def problem(self) -> Problem:
        return self.conditioned.problem

    @cached_property
    def unit(self) -> float:
        """The mean weight."""
        return float(self.domain.weights.mean())

    @cached_property
    def weights(self) -> Array:
        """Weights that sum to the number of rows."""
        return self.domain.weights / self.unit

    def estimator(self, solution: Solution, partly_estimable: list[int] | None = None) -> Estimator:
        """`partly_estimable` collects the number of such replicates in each batch."""

        def replicate(batch: Replicates) -> Array:
            params, count = refit(self.problem, solution, batch)
            if partly_estimable is not None:
                partly_estimable.append(count)
            return params

        scores = partial(self.problem.scores, solution.params, solution.centers)
        return Estimator(
            solution.coefficients, scores, lambda totals: solution.bread(totals) / self.unit, replicate
        )

    def dispersion(self, solution: Solution) -> float:
        if not self.problem.kernel.has_dispersion:
            return 1.0
        return solution.pearson / max(self.domain.n - len(solution.params), 1)

    def coefficients(self, solution: Solution) -> tuple[Coefficients, Covariance]:
        counts: list[int] = []
        covariance = self.domain.covariance(self.estimator(solution, counts))
        if any(counts):
            note = (
                f"{counted(sum(counts), 'replicate')} gave no estimate of some coefficients, as a level is "
                "empty or separated there. Those were held at their full-sample values, so their errors "
                "may be too small."
            )
            warn(note)
            covariance = replace(covariance, notes=(*covariance.notes, note))
        root = solution.root * np.sqrt(abs(self.dispersion(solution)))
        basis, problem = self.conditioned.basis, self.problem
        found = Coefficients(solution.coefficients, basis, covariance.matrix, root, solution.diverging)
        return found.at_edges(problem, solution), covariance

    def srs_covariance(self, solution: Solution) -> Array:
        """The covariance that the same estimator would have in a simple random sample of as many rows."""
        problem, n = self.problem, self.domain.n
        meat = np.zeros((problem.width, problem.width))
        for rows in problem.blocks():
            x, factor = problem.score_parts(solution.params, solution.centers, rows)
            meat += weighted_gram(x, self.weights[rows] * factor**2)
        return solution.bread(solution.bread(meat).T) * n / max(n - 1, 1)

    def details(self, solution: Solution) -> Details:
        means, effects = self.conditioned.group_means, None
        if means is not None:
            effects = (
                solution.params[self.problem.width :] - means @ self.conditioned.basis @ solution.coefficients
            )
        return Details(solution, self.dispersion(solution), effects)
