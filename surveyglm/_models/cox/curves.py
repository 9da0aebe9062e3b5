"""Survival curves from a Cox model, for given rows or averaged over the population."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import Array, blocks, divide
from ..._base.matrix import Matrix
from ..._design import Estimator, Replicates
from ..._numerics.problem import Block
from ..._numerics.risk import Hazards
from ..._numerics.solution import Solution
from ..likelihood.estimation import Equations
from .equations import PartialLikelihood


@dataclass(frozen=True, eq=False)
class Scene:
    """Some of the fitted `rows`, in order, with the working columns and baselines that they are given."""

    rows: Array
    x: Array
    strata: Array


@dataclass(frozen=True, eq=False)
class Baseline:
    """The cumulative baseline hazard of some `strata` at some `times`: strata by times."""

    equations: Equations
    likelihood: PartialLikelihood
    solution: Solution
    strata: Array
    times: Array

    def _upto(self, by_slot: Array) -> Array:
        sets, strata = self.likelihood.sets, np.repeat(self.strata, len(self.times))
        found = sets.cumulative(by_slot, strata, sets.upto(strata, np.tile(self.times, len(self.strata))))
        return found.reshape(len(self.strata), len(self.times), *by_slot.shape[1:])

    def under(self, found: Hazards) -> Array:
        return self._upto(found.hazard)

    def influence(self, found: Hazards) -> Callable[[Array], Array]:
        """What gives rows' influence on their own stratum's hazard, with the coefficients fixed."""
        sets, strata = self.likelihood.sets, self.likelihood.strata
        rate, (c0, _, b0, b1, *_) = divide(found.failed, found.total) * divide(1, found.total), found.moments
        upto = np.zeros((strata.max() + 1, len(self.times)))
        upto[self.strata] = self._upto(rate * b0)
        before = sets.cumulative(rate * b0, strata, sets.first)
        during = sets.while_at_risk(rate * b0)[sets.runs]
        jump, ends = np.zeros(len(strata)), np.zeros(upto.shape, dtype=np.intp)
        jump[sets.events] = (
            divide(c0, found.total)[sets.slots] + found.risk[sets.events] * (rate * b1)[sets.slots]
        )
        ends[self.strata] = sets.upto(self.strata[:, None], self.times)

        def of(rows: Array) -> Array:
            own, left = ends[strata[rows]], ends[strata[rows]] >= sets.last[rows, None]
            exposure = np.where(
                left,
                during[rows, None],
                (upto[strata[rows]] - before[rows, None]) * (own > sets.first[rows, None]),
            )
            return left * jump[rows, None] - found.risk[rows, None] * exposure

        return of

    def estimator(
        self,
        function: Callable[[Array, Array, Array], Array],
        by_params: Array,
        by_hazard: Array,
        own: Callable[[Array], Array] | None = None,
    ) -> Estimator[Block]:
        """The estimator of `function` of the coefficients, the baseline and the weights.

        `by_params` and `by_hazard` are its derivatives in the first two; the second is strata by times by
        estimates. `own` gives some rows' influence through the third.
        """
        likelihood, params, unit = self.likelihood, self.solution.params, self.equations.unit
        found, fit = likelihood.hazards(params), self.equations.estimator(self.solution)
        through = self.solution.bread(
            by_params.T - np.einsum("stp,stk->pk", self._upto(found.hazard_slope), by_hazard)
        )
        influence, place = self.influence(found), np.full(likelihood.strata.max() + 1, -1)
        place[self.strata] = np.arange(len(self.strata))

        def scores(b: Block) -> Matrix:
            out, places = fit.scores(b) @ through, place[likelihood.strata[b.y]]
            for s in np.unique(places[places >= 0]):
                out[places == s] += influence(b.y[places == s]) @ by_hazard[s]
            return Matrix(out if own is None else out + own(b.y))

        def replicate(batch: Replicates[Block]) -> Array:
            out = []
            with np.errstate(all="ignore"):
                for r, beta in enumerate(fit.replicate(batch)):
                    weights = batch.one(r)(batch.parts.value) / unit
                    out.append(function(beta, self.under(likelihood.hazards(beta, weights)), weights))
            return np.array(out)

        estimate = function(params, self.under(found), found.weights)
        return Estimator(
            estimate, likelihood.parts, scores, len(estimate), lambda totals: totals / unit, replicate
        )

    def averaged(self, scenes: list[Scene]) -> Estimator[Block]:
        """The mean survival in each of `scenes`."""
        likelihood, params, m = self.likelihood, self.solution.params, len(self.times)
        found = likelihood.hazards(params)
        hazard, totals = self.under(found), [found.weights[each.rows].sum() for each in scenes]

        def curves(scene: Scene, at: Any, beta: Array, baseline: Array) -> Array:
            return np.exp(-likelihood.risks(scene.x[at], beta)[:, None] * baseline[scene.strata[at]])

        def parts(scene: Scene) -> Any:
            return blocks(len(scene.rows), m + len(params))

        def function(beta: Array, baseline: Array, weights: Array) -> Array:
            return np.ravel(
                [
                    sum(weights[each.rows[at]] @ curves(each, at, beta, baseline) for at in parts(each))
                    / weights[each.rows].sum()
                    for each in scenes
                ]
            )

        by_params = np.zeros((len(scenes), m, len(params)))
        by_hazard = np.zeros((len(self.strata), m, len(scenes), m))
        for j, scene in enumerate(scenes):
            for at in parts(scene):
                x, strata, shares = scene.x[at], scene.strata[at], found.weights[scene.rows[at]] / totals[j]
                pull = -curves(scene, at, params, hazard) * (shares * likelihood.risks(x, params))[:, None]
                by_params[j] += (pull * hazard[strata]).T @ x
                by_hazard[:, np.arange(m), j, np.arange(m)] += Matrix(pull).by_group(
                    strata, len(self.strata), np.ones(len(x))
                )
        estimate = function(params, hazard, found.weights).reshape(-1, m)

        def own(rows: Array) -> Array:
            out = np.zeros((len(rows), len(scenes), m))
            for j, scene in enumerate(scenes):
                at = np.minimum(np.searchsorted(scene.rows, rows), len(scene.rows) - 1)
                inside = scene.rows[at] == rows
                out[inside, j] = (curves(scene, at[inside], params, hazard) - estimate[j]) / totals[j]
            return out.reshape(len(rows), -1)

        return self.estimator(
            function, by_params.reshape(-1, len(params)), by_hazard.reshape(len(self.strata), m, -1), own
        )
