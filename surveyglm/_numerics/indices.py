"""Likelihoods whose rows have one or more linear predictors, and perhaps further parameters."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from .._base.arrays import Array
from .._base.matrix import Coded, Matrix
from .._base.parts import Largest
from .likelihood import Likelihood
from .problem import Block, Problem
from .sums import Sums


class Indices(Likelihood):
    """The parameters are the coefficients of each of `count` predictors in turn, and then `extra` others."""

    def __init__(self, problem: Problem, count: int = 1, extra: int = 0) -> None:
        self.problem, self.parts, self.count, self.extra = problem, problem.parts, count, extra
        self.norms = problem.norms
        self.width, self.stored = count * problem.width + extra, problem.profile.stored + 4 * count + 8

    def derivatives(self, b: Block, eta: Array, extra: Array) -> tuple[Array, Array, Any, Any]:
        """Each row's log-likelihood; its scores in the predictors; the information of each pair of them, by
        their numbers j >= k; and whatever `extra_terms` and `extra_scores` need.
        """
        raise NotImplementedError

    def extra_terms(self, b: Block, weights: Array, own: Any) -> tuple[Array, Array, Array]:
        """The gradient in the extra parameters; their information with the stored columns; and their own."""
        raise NotImplementedError

    def extra_scores(self, b: Block, own: Any) -> Array:
        raise NotImplementedError

    def _split(self, params: Array) -> tuple[Array, Array]:
        edge = self.width - self.extra
        return self.problem.stored(params[:edge].reshape(self.count, -1).T), params[edge:]

    def _at(self, b: Block, params: Array) -> tuple[Array, Array, Any, Any]:
        slopes, extra = self._split(params)
        eta = np.ascontiguousarray((b.x @ slopes).T) if self.count > 1 else (b.x @ slopes[:, 0])[None]
        return self.derivatives(b, eta if b.offset is None else eta + b.offset, extra)

    def terms(self, block: Block, weights: Array, params: Array) -> tuple[float, Array, Array, Array]:
        if not weights.all():
            block, weights = block[weights != 0], weights[weights != 0]
        (values, scores, pairs, more), own, p = self._at(block, params), self.problem.own, self.problem.width
        gradient = own(block.x.totals(scores * weights)).ravel()
        out = np.zeros((self.width, self.width))
        for (j, k), each in pairs:
            out[j * p : (j + 1) * p, k * p : (k + 1) * p] = own(own(block.x.gram(weights * each)).T)
        if self.extra:
            further, cross, out[-self.extra :, -self.extra :] = self.extra_terms(block, weights, more)
            gradient, out[-self.extra :, :p] = np.append(gradient, further), own(cross)
        return float(weights @ values), gradient, np.tril(out) + np.tril(out, -1).T, out.diagonal()

    def scores(self, block: Block, params: Array) -> Matrix:
        with np.errstate(all="ignore"):
            _, scores, _, more = self._at(block, params)
        each = [block.x.scaled(own) for own in scores]
        dense = [*(own.dense for own in each), *([self.extra_scores(block, more)] if self.extra else [])]
        coded: tuple[Coded, ...] = tuple(part for own in each for part in own.coded)
        return Matrix(np.hstack(dense), coded)

    def gathered(self, totals: Array) -> Array:
        edge = self.count * self._n_dense
        pieces = np.split(totals[:edge], self.count), np.split(totals[edge + self.extra :], self.count)
        each = [self.problem.own(np.concatenate(pair).T).T for pair in zip(*pieces, strict=True)]
        return np.concatenate([*each, totals[edge : edge + self.extra]])

    @cached_property
    def _n_dense(self) -> int:
        return self.parts.glance(1).value.x.dense.shape[1]

    @cached_property
    def _extent(self) -> Array:
        return self.sum(lambda b: Largest(b.x.extent())).value

    def reach(self, step: Array) -> float:
        slopes, extra = self._split(step)
        return float(max((self._extent @ np.abs(slopes)).max(), np.abs(extra).max(initial=0)))

    def movement(self, params: Array, step: Array) -> float:
        (at, extra), (by, more) = self._split(params), self._split(step)
        moved = self.sum(lambda b: Largest((np.abs(b.x @ by) / (1 + np.abs(b.x @ at))).max())).value
        return float(max(moved, (np.abs(more) / (1 + np.abs(extra))).max(initial=0)))

    def embedding(self, columns: Array) -> Array:
        """The parameters of the smaller model whose coefficients are combinations of these `columns`."""
        return linalg.block_diag(*[columns] * self.count, np.eye(self.extra))

    def shares(self, n_levels: int) -> Array:
        """The weighted share of each level of the response."""
        sums = np.abs(self.sum(lambda b: np.bincount(b.y.astype(np.intp), np.abs(b.w), n_levels)))
        return sums / sums.sum()

    @cached_property
    def one(self) -> Array:
        """The coefficients that come nearest to adding 1 to every predictor."""
        return Sums(self.problem, lambda b: (np.ones(len(b)), np.ones(len(b)), None)).step
