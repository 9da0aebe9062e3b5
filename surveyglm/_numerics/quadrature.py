"""A binary or count response with a random intercept, by adaptive Gauss-Hermite quadrature."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy import linalg, special

from .._base.arrays import Array, group_sums, weighted_gram
from .families import Kernel
from .groups import GroupLikelihood
from .problem import Block
from .solution import Solution

# Each rule has twice the points of the one before, and one more.
POINTS = (7, 15, 31, 63, 127, 255)


class RandomIntercept(GroupLikelihood):
    """The last parameter is the standard deviation, which multiplies a standard normal effect.

    The scores and information are the rule's own integrals of theirs. So they are those of its value only as
    far as the rule is exact.
    """

    slack = 1e-3

    def __init__(
        self, rows: Block, kernel: Kernel, first: Array, n_points: int, outer: Array, domain: Any = None
    ) -> None:
        """`rows` has dense columns, the conditional weights, and the groups."""
        self.rows, self.kernel, self.first, self.p = rows, kernel, first, rows.x.shape[1]
        self.groups = np.asarray(rows.groups)
        self.weights = rows.by_trials(rows.w)
        self.x = np.ascontiguousarray(rows.x.dense)
        self.extent, self._last = np.append(rows.x.extent(), 1.0), np.zeros(len(outer))
        self.use(n_points)
        super().__init__(outer, domain)

    def use(self, n_points: int) -> None:
        self.nodes, masses = special.roots_hermitenorm(n_points)
        with np.errstate(divide="ignore"):
            self.log_masses = np.log(masses / np.sqrt(2 * np.pi)) + self.nodes**2 / 2

    def error(self, solution: Solution, n_points: int) -> float:
        """How far a finer rule would move a parameter, relative to it or to the predictor's unit."""
        finer = copy.copy(self)
        finer.use(n_points)
        step = solution.bread(self.outer @ finer.by_group(solution.params)[1])
        return float(np.max(np.abs(step) / np.maximum(np.abs(solution.params), 1 / self.extent)))

    def start(self) -> Array:
        return self.first

    def _total(self, values: Array) -> Array:
        return np.bincount(self.groups, self.weights * values)

    def _modes(self, eta: Array, sd: float) -> tuple[Array, Array]:
        """The peak of each group's posterior, by Newton's steps within a bracket; and its width."""
        modes = self._last.copy()
        low, high = np.full(len(modes), -np.inf), np.full(len(modes), np.inf)
        for _ in range(200):
            score, information = self.kernel.derivatives(self.rows.y, eta + sd * modes[self.groups])
            slope, bend = sd * self._total(score) - modes, sd * sd * self._total(information) + 1
            step = np.clip(slope / bend, *(np.array([-2, 2]) / max(abs(sd), 0.1)))
            if not np.abs(step * np.sqrt(bend)).max() > 1e-7:
                break
            low = np.where(slope > 0, modes, low)
            high = np.where(slope < 0, modes, high)
            to = modes + step
            modes = np.where(((to <= low) | (to >= high)) & (to != modes), (low + high) / 2, to)
        if np.isfinite(modes + step).all():
            self._last = modes
        return modes + step, bend**-0.5

    def _posterior(self, params: Array) -> tuple[Array, Array, Array, Array]:
        """The fixed part, each group's log-likelihood, and its nodes and their probabilities."""
        eta = self.x @ params[:-1] + (0 if self.rows.offset is None else self.rows.offset)
        modes, widths = self._modes(eta, params[-1])
        nodes = modes + np.outer(self.nodes, widths)
        deviances = np.array(
            [
                self._total(self.kernel.deviances(self.rows.y, eta + params[-1] * own[self.groups]))
                for own in nodes
            ]
        )
        logs = self.log_masses[:, None] + np.log(widths) - (nodes**2 + deviances) / 2
        values = special.logsumexp(logs, axis=0)
        return eta, values, nodes, np.exp(logs - values)

    def _sums(self, params: Array, weights: Array) -> tuple[Array, Array, Array]:
        (eta, values, nodes, shares), n = self._posterior(params), len(weights)
        scores = np.zeros((n, self.width))
        spread = np.zeros((self.width,) * 2)
        curvature = np.zeros((3, len(eta)))
        for own, share in zip(nodes, shares, strict=True):
            if share.max() < 1e-18:
                continue
            effect, chance = own[self.groups], share[self.groups]
            score, information = self.kernel.derivatives(
                self.rows.y, np.where(chance > 0, eta + params[-1] * effect, 0)
            )
            each = np.column_stack(
                [group_sums(self.x, self.groups, n, self.weights * score), own * self._total(score)]
            )
            scores += share[:, None] * each
            spread += weighted_gram(each, weights * share)
            for row, factor in zip(curvature, (information, effect, effect), strict=True):
                row += np.multiply(chance, factor, out=chance)
        curvature *= self.weights * weights[self.groups]
        expected = linalg.block_diag(self.rows.x.gram(curvature[0]), curvature[2].sum())
        expected[-1, :-1] = expected[:-1, -1] = curvature[1] @ self.x
        return values, scores, expected - spread + weighted_gram(scores, weights)

    def by_group(self, params: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self._sums(params, self.outer)[:2]

    def terms(self, block: Block, weights: Array, params: Array) -> tuple[float, Array, Array, Array]:
        values, scores, information = self._sums(params, weights := weights * self.outer)
        return float(weights @ values), weights @ scores, information, information.diagonal()

    def natural(self, params: Array) -> tuple[Array, Array]:
        return np.append(params[:-1], params[-1] ** 2), np.diag(np.append(np.ones(self.p), 2 * params[-1]))

    def factor(self, params: Array) -> Array:
        return params[-1:, None]

    def effects(self, params: Array) -> Array:
        """Each group's most likely effect, given its rows."""
        eta = self.x @ params[:-1] + (0 if self.rows.offset is None else self.rows.offset)
        return params[-1] * self._modes(eta, params[-1])[0][:, None]
