"""Likelihoods whose independent units are groups of rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from .._base.arrays import Array
from .._base.matrix import Matrix
from .._base.parts import Parts
from .likelihood import Likelihood
from .problem import Block


class GroupLikelihood(Likelihood):
    """The parameters are `p` coefficients, then those of the variances. A block's ``y`` numbers its groups.

    Attributes
    ----------
    outer : ndarray
        The groups' own weights. Those of the blocks are multiplicities, which are 1 but in a replicate.
    extent : ndarray
        How far a unit of each parameter can move a row's standardised predictor.
    norms : ndarray
        The lengths of the columns, which a model sets for its tests.
    """

    p: int
    extent: Array
    norms: Array

    def __init__(self, outer: Array, domain: Any = None) -> None:
        self.outer, n = outer / outer.mean(), len(outer)
        self.parts = Parts(Block(np.arange(n), Matrix(np.zeros((n, 0))), np.ones(n), domain=domain))
        self.width = self.stored = len(self.extent)
        self._scores: tuple[Any, Any] = None, None

    def by_group(self, params: Array) -> tuple[Array, Array]:
        """Each group's log-likelihood and scores."""
        raise NotImplementedError

    def fixed_information(self, params: Array, weights: Array) -> Array:
        raise NotImplementedError

    def terms(self, block: Block, weights: Array, params: Array) -> tuple[float, Array, Array, Array]:
        """The few columns of the variances' information are central differences of the exact scores."""
        weights, (values, scores), p = weights * self.outer, self.by_group(params), self.p
        information = np.empty((self.width, self.width))
        information[:p, :p] = self.fixed_information(params, weights)
        for j in range(p, self.width):
            step = 1e-5 * (abs(params[j]) + 0.02) * (np.arange(self.width) == j)
            information[j] = (
                weights @ (self.by_group(params - step)[1] - self.by_group(params + step)[1]) / (2 * step[j])
            )
        information[:p, p:], information[p:, p:] = (
            information[p:, :p].T,
            (information[p:, p:] + information[p:, p:].T) / 2,
        )
        return float(weights @ values), weights @ scores, information, information.diagonal()

    def scores(self, block: Block, params: Array) -> Matrix:
        if (known := self._scores)[0] is not params:
            known = self._scores = params, self.by_group(params)[1] * self.outer[:, None]
        return Matrix(known[1][block.y])

    def reach(self, step: Array) -> float:
        return float(self.extent @ np.abs(step))

    def movement(self, params: Array, step: Array) -> float:
        moved = self.extent * np.abs(step)
        return float(max(moved[: self.p].sum(), (moved[self.p :] / (1 + np.abs(params[self.p :]))).max()))

    def sum(self, function: Any, parts: Parts[Any] | None = None) -> Any:
        with np.errstate(all="ignore"):
            return (parts or self.parts).reduce(function)

    def embedding(self, columns: Array) -> Array:
        return linalg.block_diag(columns, np.eye(self.width - self.p))

    def under(self, multiplicity: Array) -> Parts[Block]:
        return Parts(replace(self.parts.value, w=multiplicity))

    def natural(self, params: Array) -> tuple[Array, Array]:
        """The coefficients and the variances themselves, with their Jacobian."""
        raise NotImplementedError


def by_factor(lower: Array, scale: Array) -> tuple[Array, Array]:
    """The lower triangle of ``scale @ lower @ lower.T @ scale.T``, and its Jacobian in that of `lower`."""
    (i, j), factor = np.tril_indices(len(lower)), scale @ lower
    return (factor @ factor.T)[i, j], scale[np.ix_(i, i)] * factor[np.ix_(j, j)] + scale[
        np.ix_(j, i)
    ] * factor[np.ix_(i, j)]
