"""The normal random-intercept model, from sums for each group.

Parameters are the p coefficients, then the group variance, then the residual variance. Every function
takes a weight for each group, which is how pseudo-likelihood, replicates and the bootstrap enter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .._base.arrays import Array


class DegenerateError(Exception):
    """The data leave no residual variance, or none within groups."""


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Each group's size, means and centred cross-products of the p columns, the response and any others.

    `cross` is None if every group is one row.
    """

    size: Array
    means: Array
    cross: Array | None
    p: int

    @classmethod
    def of(cls, values: Array, groups: Array, p: int, weights: Array | None = None) -> GroupSums:
        """Reduce `values`, which has a row for each variable."""
        size = np.bincount(groups, weights).astype(float)
        scale = 1.0 if weights is None else weights
        means = np.array([np.bincount(groups, row * scale) for row in values]) / size
        centred = values - means.take(groups, axis=1)
        return cls(size, np.ascontiguousarray(means.T), group_products(centred, groups, scale), p)

    def within(self, weights: Array) -> Array:
        """The weighted sum of the groups' cross-products."""
        width = self.means.shape[1]
        return np.zeros((width, width)) if self.cross is None else np.tensordot(weights, self.cross, 1)

    def between(self, weights: Array) -> Array:
        return (self.means.T * weights) @ self.means

    def times(self, vector: Array) -> Array:
        """Each group's cross-products times a vector."""
        if self.cross is None:
            return np.zeros(self.means.shape)
        return (self.cross.reshape(-1, len(vector)) @ vector).reshape(self.means.shape)

    def residual(self, coefficients: Array) -> Array:
        """The vector that turns a row of values into its residual."""
        return np.concatenate([-coefficients, [1.0], np.zeros(self.means.shape[1] - self.p - 1)])


def group_products(values: Array, groups: Array, weights: Array | float) -> Array:
    """Each group's weighted cross-products of the rows of `values`."""
    cross = np.empty((groups.max() + 1, len(values), len(values)))
    for j, row in enumerate(values):
        weighted = row * weights
        for k in range(j + 1):
            cross[:, j, k] = cross[:, k, j] = np.bincount(groups, weighted * values[k])
    return cross


class Likelihood:
    """The log-likelihood and its derivatives at one point."""

    def __init__(self, sums: GroupSums, weights: Array, params: Array) -> None:
        self.sums, self.weights, self.resid_var = sums, weights, params[-1]
        vector = sums.residual(params[:-2])
        self.products = sums.times(vector)
        self.squares, self.mean = self.products @ vector, sums.means @ vector
        self.spread = params[-1] + sums.size * params[-2]  # size times the variance of a group's mean

    def value(self) -> float:
        size, e, spread = self.sums.size, self.resid_var, self.spread
        parts = size * np.log(2 * np.pi) + (size - 1) * np.log(e) + np.log(spread)
        return float(-0.5 * self.weights @ (parts + self.squares / e + size * self.mean**2 / spread))

    def scores(self) -> Array:
        """Each group's weighted score."""
        size, e, spread, p = self.sums.size, self.resid_var, self.spread, self.sums.p
        excess = (size * self.mean**2 / spread - 1) / (2 * spread)
        slopes = self.products[:, :p] / e + self.sums.means[:, :p] * (size * self.mean / spread)[:, None]
        own = excess + (self.squares / e - (size - 1)) / (2 * e)
        return np.column_stack([slopes, size * excess, own]) * self.weights[:, None]

    def information(self, expected: bool = False) -> Array:
        """Minus the Hessian, or its expectation under the model."""
        sums, w, e, spread, p = self.sums, self.weights, self.resid_var, self.spread, self.sums.p
        loadings = np.column_stack([sums.size, np.ones(len(w))])
        out = np.zeros((p + 2, p + 2))
        out[:p, :p] = (sums.within(w) / e + sums.between(w * sums.size / spread))[:p, :p]
        if expected:
            curvature, own = 1 / (2 * spread**2), (sums.size - 1) / (2 * e**2)
        else:
            curvature = (sums.size * self.mean**2 / spread - 0.5) / spread**2
            own = (self.squares / e - (sums.size - 1) / 2) / e**2
            out[:p, p:] = (sums.means[:, :p].T * (w * sums.size * self.mean / spread**2)) @ loadings
            out[:p, -1] += w @ self.products[:, :p] / e**2
            out[p:, :p] = out[:p, p:].T
        out[p:, p:] = (loadings.T * (w * curvature)) @ loadings
        out[-1, -1] += w @ own
        return out


class Profile:
    """The likelihood as a function of the ratio of the two variances alone."""

    def __init__(self, sums: GroupSums, weights: Array) -> None:
        self.sums, self.weights, self.within = sums, weights, sums.within(weights)
        self.n = weights @ sums.size

    def at(self, ratio: float) -> Array:
        """The generalised least-squares coefficients and the two variances, given their ratio."""
        sums, p = self.sums, self.sums.p
        gram = self.within + sums.between(self.weights * sums.size / (1 + sums.size * ratio))
        # The columns are orthonormal in the sample, so this finds a replicate that has lost one.
        if np.linalg.eigvalsh(gram[:p, :p])[0] * (1 + sums.size.max() * ratio) < 1e-11 * self.n:
            raise DegenerateError
        coefficients = np.linalg.solve(gram[:p, :p], gram[:p, p])
        resid_var = (gram[p, p] - gram[p, :p] @ coefficients) / self.n
        if not resid_var > 0:
            raise DegenerateError
        return np.append(coefficients, [ratio * resid_var, resid_var])

    def value(self, ratio: float) -> float:
        return float(-self.n * np.log(self.at(ratio)[-1]) - self.weights @ np.log1p(self.sums.size * ratio))

    def slope(self, ratio: float) -> float:
        params, sums = self.at(ratio), self.sums
        precision = sums.size / (1 + sums.size * ratio)
        mean = sums.means @ sums.residual(params[:-2])
        return float(self.weights @ (precision * (precision * mean**2 / params[-1] - 1)))

    def maximize(self, start: float | None = None) -> Array:
        """The maximum near `start`, or by default near the best of a coarse grid."""
        least = 1e-10 / self.sums.size.max()
        if not start:
            start = max(np.logspace(-3, 4, 15) / self.sums.size.mean(), key=self.value)
        low = high = float(start)
        while self.slope(high) > 0:
            low, high = high, 3 * high
            if high > 1e14:
                raise DegenerateError
        while low == high or self.slope(low) <= 0:
            low, high = low / 3, low
            if low < least:
                return self.at(0.0)
        best = optimize.brentq(self.slope, low, high, xtol=1e-300, rtol=1e-12)
        return self.at(max([best, 0.0], key=self.value))
