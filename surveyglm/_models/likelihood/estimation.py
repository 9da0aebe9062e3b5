"""Fitting any likelihood on a domain, with its design-based covariance and its Rao-Scott tests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._base.arrays import Array
from ..._base.errors import SurveyError, UntestableError
from ..._base.matrix import Matrix
from ..._base.records import record
from ..._design import AnyDomain, ByTotals, Covariance, Estimator, Replicates
from ..._inference.hypotheses import Contrasts
from ..._numerics.likelihood import Likelihood, maximize, refit
from ..._numerics.linalg import complement, span
from ..._numerics.newton import MAX_ITERATIONS
from ..._numerics.problem import Block
from ..._numerics.solution import Solution
from ..core.fitting import check_maximum
from ..glm.estimation import with_held_note


@record("likelihood-details")
@dataclass(frozen=True, eq=False)
class Details:
    """The maximum in working coordinates, and the log-likelihood there with weights that average 1."""

    solution: Solution
    value: float

    # For a mixed model: the points of its quadrature, its groups' effects, and the df of its variances'
    # errors.
    n_points: int | None = None
    effects: pd.DataFrame | None = None
    variance_df: Array | None = None

    def without_rows(self) -> Details:
        return replace(self, effects=None)


@dataclass(frozen=True, eq=False)
class Equations:
    """A likelihood on its domain. The weights of its blocks are the design's over `unit`."""

    likelihood: Likelihood
    domain: AnyDomain
    unit: float

    def solve(self, maxiter: int = MAX_ITERATIONS, embedding: Array | None = None) -> Details:
        if (found := maximize(self.likelihood, None, maxiter, embedding)) is None:
            raise SurveyError(
                "The likelihood is not finite at the start. Rescale the variables, and check the weights."
            )
        for start in self.likelihood.other_starts():
            other = maximize(self.likelihood, start, maxiter, embedding)
            if (
                other
                and other[0].converged
                and (
                    other[1] > found[1] + 1e-9 * abs(found[1])
                    or (other[1] >= found[1] - 1e-9 * abs(found[1]) and not found[0].converged)
                )
            ):
                found = other
        return Details(*found)

    def totals(self, at: Array, transform: Callable[[Array], Array], estimate: Array) -> Estimator[Block]:
        """The estimator that is `transform` of the total score at a point."""
        likelihood, unit = self.likelihood, self.unit

        def scores(block: Block) -> Matrix:
            return likelihood.scores(block, at)

        def jacobian(totals: Array) -> Array:
            return transform(likelihood.gathered(totals)) / unit

        few = scores(likelihood.parts.glance(1).value[:1])
        replicate = ByTotals(scores, few.shape[1], lambda totals: jacobian(totals.T).T)
        return Estimator(
            estimate,
            likelihood.parts,
            scores,
            few.shape[1],
            jacobian,
            replicate,
            None,
            few.stored if few.coded else None,
        )

    def estimator(self, solution: Solution, partly_estimable: list[int] | None = None) -> Estimator[Block]:
        likelihood, unit = self.likelihood, self.unit

        def replicate(batch: Replicates[Block]) -> Array:
            read = batch.read
            params, count = refit(
                likelihood, solution, replace(batch, read=lambda b, which: read(b, which) / unit)
            )
            (partly_estimable if partly_estimable is not None else []).append(count)
            return params

        return replace(self.totals(solution.params, solution.bread, solution.params), replicate=replicate)

    def covariances(
        self, solution: Solution, report: Callable[[Array], tuple[Array, Array]] | None = None
    ) -> tuple[Covariance, Array]:
        """The design's, and that of a simple random sample of as many rows.

        They are of the parameters, or of what `report` makes of them beside its Jacobian.
        """
        counts: list[int] = []
        estimator, likelihood, n = self.estimator(solution, counts), self.likelihood, self.domain.n
        jacobian, own = np.eye(likelihood.width), estimator
        if report is not None:
            values, jacobian = report(solution.params)
            estimator = replace(
                own,
                estimate=values,
                transform=lambda totals: jacobian @ own.transform(totals),
                replicate=lambda batch: np.array([report(each)[0] for each in own.replicate(batch)]),
            )
        covariance, scores = with_held_note(self.domain.covariance(estimator), counts), estimator.scores
        meat = likelihood.parts.sum(
            lambda b: scores(b).gram(b.w), estimator.stored or estimator.width, estimator.width**2 // 4 + 256
        )
        meat = likelihood.gathered(likelihood.gathered(meat).T)
        return covariance, jacobian @ solution.bread(solution.bread(meat).T) @ jacobian.T * n / max(n - 1, 1)

    def null(self, embedding: Array) -> Details:
        found = self.solve(2 * MAX_ITERATIONS, embedding)
        if not found.solution.converged:
            raise UntestableError("The smaller model did not converge, so it gives no test.")
        return found

    def deviance(self, full: Details, embedding: Array) -> float:
        check_maximum(full.solution, "The larger model")
        return max(2 * (full.value - self.null(embedding).value), 0.0)

    def score(self, embedding: Array) -> Contrasts:
        """The model's own score statistic, with its design effects at the smaller model's fit."""
        null, likelihood = self.null(embedding).solution, self.likelihood
        _, gradient, information, sizes = likelihood.sum(lambda b: likelihood.terms(b, b.w, null.params))
        scale = 1 / np.sqrt(np.abs(sizes) + 1e-6 * np.abs(sizes).mean() * bool(null.diverging.size) + 1e-300)
        unit, inner = information * np.outer(scale, scale), span(embedding / scale[:, None])
        values, vectors = np.linalg.eigh(inner.T @ unit @ inner)
        nuisance = inner @ vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        added = complement(inner)
        added = added - nuisance @ (nuisance.T @ unit @ added)
        # Far from the larger model's maximum the likelihood may curve upward. Any metric gives a valid test.
        values, vectors = np.linalg.eigh(added.T @ unit @ added)
        tested = (
            scale[:, None] * (added @ vectors / np.sqrt(np.abs(values) + 1e-300))[:, np.abs(values) > 1e-9]
        )
        if not tested.size:
            raise UntestableError("The response does not vary in the rows that could test the hypothesis.")
        effects = gradient @ tested
        covariance = self.domain.covariance(
            self.totals(null.params, lambda totals: tested.T @ totals, effects)
        )
        return Contrasts(effects, covariance.matrix)
