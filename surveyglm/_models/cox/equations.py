"""Cox's partial likelihood, with Binder's scores."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SurveyError
from ..._base.matrix import Matrix
from ..._base.parts import Parts
from ..._numerics.likelihood import Likelihood
from ..._numerics.problem import Block, Problem
from ..._numerics.risk import Hazards, RiskSets

_MAX_NUMBERS = 300_000_000


class PartialLikelihood(Likelihood):
    """Risk sets join all rows, so `terms` takes them as one block.

    A block's ``y`` holds its rows' positions.
    """

    def __init__(self, problem: Problem, events: Array, entry: Array | None, efron: bool) -> None:
        block = problem.parts.value
        assert block.groups is not None
        if len(block) * problem.width > _MAX_NUMBERS:
            raise SurveyError(
                f"{len(block):,} rows by {problem.width:,} columns pass the limit of {_MAX_NUMBERS:,} "
                "numbers."
            )
        self.norms, self.efron, self.strata, self.times = problem.norms, efron, block.groups, block.y
        self.x = np.asfortranarray(problem.columns(block))
        self.sets = RiskSets(block.y, entry, events, block.groups)
        self.parts = Parts(replace(block, y=np.arange(len(block))))
        self.width = self.stored = problem.width
        self._extent, self._scores = Matrix(self.x).extent(), (None, self.x)

    def start(self) -> Array:
        return np.zeros(self.width)

    def risks(self, x: Array, params: Array) -> Array:
        return np.exp(np.clip(x @ params, -330, 330))

    def hazards(self, params: Array, weights: Array | None = None) -> Hazards:
        own = self.parts.value.w if weights is None else weights
        return Hazards.of(self.sets, self.x, own, self.risks(self.x, params), self.efron)

    def terms(self, block: Block, weights: Array, params: Array) -> tuple[float, Array, Array, Array]:
        found = self.hazards(params, weights)
        return found.value, found.gradient(), *found.information()

    def scores(self, block: Block, params: Array) -> Matrix:
        if (known := self._scores)[0] is not params:
            known = self._scores = params, self.hazards(params).scores()  # type: ignore[assignment]
        return Matrix(known[1][block.y])

    def reach(self, step: Array) -> float:
        return float(self._extent @ np.abs(step))

    def movement(self, params: Array, step: Array) -> float:
        return float((np.abs(self.x @ step) / (1 + np.abs(self.x @ params))).max())

    def embedding(self, columns: Array) -> Array:
        return columns

    def sum(self, function: Any, parts: Parts[Any] | None = None) -> Any:
        with np.errstate(all="ignore"):
            return (parts or self.parts).reduce(function)
