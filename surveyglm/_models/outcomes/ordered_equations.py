"""The likelihood and the probabilities of ordered levels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special
from statsmodels.genmod import families

from ..._base.arrays import Array
from ..._base.parts import Parts
from ..._numerics.families import kernel_of
from ..._numerics.indices import Indices
from ..._numerics.likelihood import Weights
from ..._numerics.problem import Block, Problem
from ..likelihood.predictions import Means, Slopes

# This far beyond a row's other cut, an end of the scale is as good as infinite.
_FAR = 690.0


class Law(NamedTuple):
    """The latent error's log mass between two points, its log density, and that log's slope."""

    link: Any
    between: Callable[[Array, Array], Array]
    density: Callable[[Array], Array]
    turn: Callable[[Array], Array]


def _normal_between(low: Array, high: Array) -> Array:
    flip = low + high > 0
    near = special.log_ndtr(np.where(flip, -low, high))
    far = special.log_ndtr(np.where(flip, -high, low))
    return near + np.log(-np.expm1(far - near))


def _softplus(t: Array) -> Array:
    return np.maximum(t, 0) + np.log1p(np.exp(-np.minimum(np.abs(t), 600)))


def _rate(t: Array) -> Array:
    return np.exp(np.clip(t, -700, 200))


LAWS = {
    "logit": Law(
        families.links.Logit(),
        lambda low, high: np.log(-np.expm1(low - high)) - _softplus(-high) - _softplus(low),
        lambda t: t - 2 * _softplus(t),
        lambda t: -np.tanh(t / 2),
    ),
    "probit": Law(
        families.links.Probit(), _normal_between, lambda t: -(t * t + np.log(2 * np.pi)) / 2, np.negative
    ),
    "cloglog": Law(
        families.links.CLogLog(),
        lambda low, high: np.log(-np.expm1(_rate(high) * np.expm1(low - high))) - _rate(low),
        lambda t: np.clip(t, -700, 200) - _rate(t),
        lambda t: 1 - _rate(t),
    ),
}


class Ordered(Indices):
    """The intercept stands for the first cut, so the extra parameters are the others' distances from it."""

    def __init__(self, problem: Problem, n_levels: int, law: Law) -> None:
        super().__init__(problem, 1, n_levels - 2)
        self.law, self.n_levels = law, n_levels

    def start(self) -> Array:
        cuts = self.law.link(self.shares(self.n_levels).cumsum()[:-1])
        return np.append(-cuts[0] * self.one, cuts[1:] - cuts[0])

    def derivatives(self, b: Block, eta: Array, extra: Array) -> tuple[Array, Array, Any, Any]:
        y, cuts = b.y.astype(np.intp), np.concatenate([[-np.inf, 0], extra, [np.inf]])
        low, high = cuts[y] - eta[0], cuts[y + 1] - eta[0]
        ends = (
            np.where(y == 0, np.minimum(high, 0) - _FAR, low),
            np.where(y == self.n_levels - 1, np.maximum(low, 0) + _FAR, high),
        )
        values = self.law.between(*ends) if (np.diff(cuts) >= -1e-12).all() else np.full(len(b), np.nan)
        # Scores in the lower and the upper cut, and their information.
        down, up = (
            np.exp(np.maximum(self.law.density(t) - values, -300)) * np.isfinite(own)
            for t, own in zip(ends, (low, high), strict=True)
        )
        lower = down * (down + self.law.turn(ends[0]))
        upper = up * (up - self.law.turn(ends[1]))
        both = -down * up
        return (
            values,
            (down - up)[None],
            [((0, 0), lower + upper + 2 * both)],
            (y, -down, up, lower, upper, both),
        )

    def extra_terms(self, b: Block, weights: Array, own: Any) -> tuple[Array, Array, Array]:
        (y, *parts), k = own, self.n_levels
        down, up, lower, upper, both = (np.bincount(y, weights * each, k) for each in parts)
        levels = np.arange(1, k - 1)[:, None]
        if k <= 8:
            cross = b.x.totals(
                weights * ((y == levels) * (parts[3] + parts[4]) + (y == levels + 1) * (parts[2] + parts[4]))
            )
        else:
            cross = (
                b.x.by_group(y, k, weights * (parts[3] + parts[4]))[1:-1]
                + b.x.by_group(y, k, weights * (parts[2] + parts[4]))[2:]
            )
        return up[1:-1] + down[2:], -cross, np.diag(upper[1:-1] + lower[2:]) + np.diag(both[2:-1], -1)

    def extra_scores(self, b: Block, own: Any) -> Array:
        y, down, up = (each[:, None] for each in own[:3])
        return (y == np.arange(1, self.n_levels - 1)) * up + (y == np.arange(2, self.n_levels)) * down

    def embedding_under(self, parts: Parts[Any], weights: Weights) -> Array | None:
        """The cuts on both sides of an empty level meet."""
        k = self.n_levels
        present = self.sum(lambda b: np.bincount(b.y.astype(np.intp), weights(b) != 0, k), parts) > 0
        if present[1:-1].all():
            return None
        tied = np.cumsum(present[1:-1])
        return linalg.block_diag(
            np.eye(self.problem.width), 1.0 * (tied[:, None] == np.arange(1, tied[-1] + 1))
        )


class Cumulative(Indices):
    """A binary model of each split of the levels, all with slopes of their own."""

    def __init__(self, problem: Problem, n_levels: int, law: Law) -> None:
        super().__init__(problem, n_levels - 1)
        self.kernel = kernel_of(families.Binomial(law.link))

    def start(self) -> Array:
        return np.outer(self.kernel.family.link(self.shares(self.count + 1).cumsum()[:-1]), self.one).ravel()

    def derivatives(self, b: Block, eta: Array, extra: Array) -> tuple[Array, Array, Any, Any]:
        below = 1.0 * (b.y <= np.arange(self.count)[:, None])
        scores, information = self.kernel.derivatives(below, eta)
        pairs = [((j, j), each) for j, each in enumerate(information)]
        return -self.kernel.deviances(below, eta).sum(axis=0) / 2, scores, pairs, None


class OrderedMeans(Means):
    def __init__(self, n_columns: int, n_levels: int, law: Law) -> None:
        self.places, self.extra, self.law = np.arange(n_columns)[:, None] - 1, n_levels - 1, law

    def values(self, eta: Array, extra: Array, rate: Array | None) -> Array:
        at = extra - eta
        if rate is not None:
            return _by_level(-np.exp(self.law.density(at))) * rate
        ends = np.vstack([np.minimum(at[:1], 0) - _FAR, at, np.maximum(at[-1:], 0) + _FAR])
        return np.exp(self.law.between(ends[:-1], np.maximum(ends[1:], ends[:-1])))

    def slopes(self, eta: Array, extra: Array, rate: Array | None) -> Slopes:
        density = np.exp(self.law.density(extra - eta))
        own = density if rate is None else -density * self.law.turn(extra - eta) * rate
        by_cut = _by_level(np.eye(self.extra))[:, :, None] * own
        return Slopes(
            _by_level(-own)[:, None], None if rate is None else _by_level(-density)[:, None], by_cut
        )


def _by_level(by_cut: Array) -> Array:
    """What each level has between its cuts."""
    return np.diff(by_cut, axis=0, prepend=0, append=0)
