"""Normal two-level models: the pseudo-likelihood with any random effects, and the likelihood of pairs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._base.arrays import Array, blocks, group_sums
from .groups import GroupLikelihood, by_factor
from .two_level import DegenerateError, GroupSums, group_products


@dataclass(frozen=True, eq=False)
class NormalRows:
    """Rows with their conditional `weights`.

    Attributes
    ----------
    values : ndarray
        A row for each of the columns, and then the response less ``offset @ columns``.
    z, scale
        The random effects' columns, made orthonormal: the user's times `scale`.
    """

    values: Array
    offset: Array
    z: Array
    scale: Array
    groups: Array
    weights: Array


class _Normal(GroupLikelihood):
    """After the coefficients come the lower triangle of L, and log v. The effects' covariance is v L L'."""

    def __init__(self, rows: NormalRows, outer: Array, domain: Any = None) -> None:
        self.rows, self.p, self.q = rows, len(rows.values) - 1, len(rows.z)
        self.spread, self.lower = float(np.mean(rows.values[-1] ** 2)), np.tril_indices(self.q)
        if not self.spread > 0:
            raise DegenerateError
        sizes = np.maximum(rows.values[:-1].max(axis=1), -rows.values[:-1].min(axis=1))
        self.extent = np.append(sizes / np.sqrt(self.spread), np.ones(len(self.lower[0]) + 1))
        super().__init__(outer, domain)

    def start(self, size: float = 0.47) -> Array:
        """A round `size` could let a shortened step land exactly on 0, which is always stationary."""
        return np.concatenate(
            [self.rows.offset, size * np.eye(self.q)[self.lower], [np.log(self.spread / (1 + size**2))]]
        )

    def _split(self, params: Array) -> tuple[Array, Array, float]:
        """What turns a row of values into its residual; L; and v."""
        lower = np.zeros((self.q, self.q))
        lower[self.lower] = params[self.p : -1]
        return np.append(self.rows.offset - params[: self.p], 1.0), lower, np.exp(params[-1])

    def natural(self, params: Array) -> tuple[Array, Array]:
        _, lower, v = self._split(params)
        own, slopes = by_factor(lower, self.rows.scale)
        jacobian = linalg.block_diag(np.eye(self.p), v * slopes, v)
        values = np.append(v * own, v)
        jacobian[self.p :, -1] = values
        return np.append(params[: self.p], values), jacobian

    def factor(self, params: Array) -> Array:
        return self._split(params)[1]


class RandomSlopes(_Normal):
    def __init__(self, rows: NormalRows, outer: Array, domain: Any = None) -> None:
        super().__init__(rows, outer, domain)
        sums, q = GroupSums.of(np.vstack([rows.z, rows.values]), rows.groups, self.p, rows.weights), self.q
        moments = (
            np.asarray(sums.cross) + sums.size[:, None, None] * sums.means[:, :, None] * sums.means[:, None]
        )
        self.size = sums.size
        self.zz = moments[:, :q, :q].copy()
        self.zx = moments[:, :q, q:].copy()
        self.xx = moments[:, q:, q:].copy()

    def other_starts(self) -> list[Array]:
        """With few groups, a maximum with small effects can stand beside one with large ones."""
        return [self.start(size) for size in (0.1, 2.5, 15)] if len(self.outer) <= 200 else []

    def _inverse(self, lower: Array) -> tuple[Array, Array]:
        inner = np.eye(self.q) + lower.T @ self.zz @ lower
        return np.linalg.inv(inner), np.linalg.slogdet(inner)[1]

    def effects(self, params: Array) -> Array:
        """Each group's expected effects, given its rows."""
        residual, lower, _ = self._split(params)
        standard = np.einsum("gij,gj->gi", self._inverse(lower)[0], self.zx @ residual @ lower)
        return standard @ (self.rows.scale @ lower).T

    def by_group(self, params: Array) -> tuple[Array, Array]:
        residual, lower, v = self._split(params)
        (inverse, logdet), zr, xr = self._inverse(lower), self.zx @ residual, self.xx @ residual
        standard = np.einsum("gij,gj->gi", inverse, zr @ lower)
        effects = standard @ lower.T
        squares = xr @ residual - (zr * effects).sum(axis=1)
        left = zr - np.einsum("gij,gj->gi", self.zz, effects)
        slopes = (xr - np.einsum("gij,gi->gj", self.zx, effects))[:, :-1] / v
        by_lower = (left[:, :, None] * standard[:, None] / v - self.zz @ lower @ inverse)[
            :, self.lower[0], self.lower[1]
        ]
        values = -(self.size * np.log(2 * np.pi * v) + logdet + squares / v) / 2
        return values, np.column_stack([slopes, by_lower, (squares / v - self.size) / 2])

    def fixed_information(self, params: Array, weights: Array) -> Array:
        _, lower, v = self._split(params)
        own = lower.T @ self.zx[:, :, :-1]
        taken = (own * weights[:, None, None]).reshape(-1, self.p).T @ (
            self._inverse(lower)[0] @ own
        ).reshape(-1, self.p)
        return (np.tensordot(weights, self.xx, 1)[:-1, :-1] - taken) / v


def _pair_terms(rows: NormalRows) -> tuple[Array, Array]:
    """For each row a and b, such that the pair of rows j and k has the weight ``a[j] w[k] + b[j] + b[k]``.

    That is Overton's approximation, which needs inverse probabilities. Weights that are well under 1 are
    none, and get its limit for small sampling fractions, which does not depend on their scale.
    """
    m, w = np.bincount(rows.groups)[rows.groups], rows.weights
    share = (m > 1) / np.maximum(m - 1, 1)
    return m * w * share, -w * share / 2 * are_inverse_probabilities(w)


def are_inverse_probabilities(weights: Array) -> bool:
    return bool(np.mean(weights < 0.9) <= 0.1)


class InterceptPairs(_Normal):
    """The pairwise likelihood of a random intercept.

    A pair's sum and difference are independent, and the weights factorise, so it needs only sums over rows.
    """

    def __init__(self, rows: NormalRows, outer: Array, domain: Any = None) -> None:
        super().__init__(rows, outer, domain)
        a, b = _pair_terms(rows)
        groups = rows.groups
        w = rows.weights
        values = rows.values
        n = len(outer)
        m = np.bincount(groups)[groups]
        partners = a * (np.bincount(groups, w)[groups] - w) + (m - 2) * b + np.bincount(groups, b)[groups]
        by_a, by_w, by_b, plain = (
            group_sums(values.T, groups, n, each) for each in (a, w, b, np.ones(len(w)))
        )
        mixed = by_b[:, :, None] * plain[:, None]
        both = (
            by_a[:, :, None] * by_w[:, None]
            + mixed
            + mixed.transpose(0, 2, 1)
            - group_products(values, groups, a * w + 2 * b)
        )
        squares = group_products(values, groups, partners)
        self.pairs = np.bincount(groups, partners) / 2
        unit = self.outer @ self.pairs / n
        if not unit > 0:
            raise DegenerateError
        self.pairs = self.pairs / unit
        self.sums = (squares + both) / (2 * unit)
        self.gaps = (squares - both) / (2 * unit)

    def by_group(self, params: Array) -> tuple[Array, Array]:
        residual, lower, v = self._split(params)
        wide, sums, gaps = 1 + 2 * lower.item() ** 2, self.sums @ residual, self.gaps @ residual
        pull = (sums / wide + gaps) / v
        by_lower = 2 * lower.item() / wide * (sums @ residual / (wide * v) - self.pairs)
        values = -self.pairs * np.log(2 * np.pi * v * np.sqrt(wide)) - pull @ residual / 2
        return values, np.column_stack([pull[:, :-1], by_lower, pull @ residual / 2 - self.pairs])

    def fixed_information(self, params: Array, weights: Array) -> Array:
        _, lower, v = self._split(params)
        return (
            np.tensordot(weights, self.sums, 1) / (1 + 2 * lower.item() ** 2)
            + np.tensordot(weights, self.gaps, 1)
        )[:-1, :-1] / v


class SlopePairs(_Normal):
    """The pairwise likelihood of any random effects, pair by pair."""

    def __init__(self, rows: NormalRows, outer: Array, domain: Any = None) -> None:
        super().__init__(rows, outer, domain)
        (a, b), order = _pair_terms(rows), np.argsort(rows.groups, kind="stable")
        later = np.cumsum(np.bincount(rows.groups))[rows.groups[order]] - np.arange(len(order)) - 1
        place = np.repeat(np.arange(len(order)), later)
        self.first = order[place]
        self.second = order[place + 1 + np.arange(len(place)) - (later.cumsum() - later)[place]]
        self.weights = a[self.first] * rows.weights[self.second] + b[self.first] + b[self.second]
        self.weights /= (
            self.outer @ np.bincount(rows.groups[self.first], self.weights, len(outer)) / len(outer)
        )

    def _each(self, lower: Array) -> Iterator[tuple[Array, ...]]:
        """For blocks of pairs: rows, weights, the entries of the precision times v, and a determinant."""
        loadings = lower.T @ self.rows.z
        own = 1 + (loadings**2).sum(axis=0)
        for some in blocks(len(self.first), 16):
            j, k = self.first[some], self.second[some]
            shared = (loadings.take(j, axis=1) * loadings.take(k, axis=1)).sum(axis=0)
            det = own[j] * own[k] - shared**2
            yield j, k, self.weights[some], own[k] / det, own[j] / det, -shared / det, det

    def by_group(self, params: Array) -> tuple[Array, Array]:
        (residual, lower, v), rows, count = self._split(params), self.rows, len(self.outer)
        r, n = residual @ rows.values, len(rows.groups)
        pull = np.zeros(n)
        sums = np.zeros((3, count))
        by_cov = np.zeros((count, self.q, self.q))
        diagonal = np.zeros(n)
        for j, k, w, pj, pk, pc, det in self._each(lower):
            uj, uk, groups = pj * r[j] + pc * r[k], pk * r[k] + pc * r[j], rows.groups[j]
            sums += [
                np.bincount(groups, each, count)
                for each in (w, w * np.log(det), w * (uj * r[j] + uk * r[k]) / v)
            ]
            pull += np.bincount(j, w * uj, n) + np.bincount(k, w * uk, n)
            diagonal += np.bincount(j, w * (uj * uj / v - pj), n) + np.bincount(k, w * (uk * uk / v - pk), n)
            between, zj, zk = w * (uj * uk / v - pc), rows.z.take(j, axis=1), rows.z.take(k, axis=1)
            for a, b in np.ndindex(self.q, self.q):
                by_cov[:, a, b] += np.bincount(groups, between * zj[a] * zk[b], count)
        by_cov = by_cov + by_cov.transpose(0, 2, 1) + group_products(rows.z, rows.groups, diagonal)
        slopes = group_sums(rows.values[:-1].T, rows.groups, count, pull / v)
        by_lower = (by_cov @ lower)[:, self.lower[0], self.lower[1]]
        return -sums[0] * np.log(2 * np.pi * v) - (sums[1] + sums[2]) / 2, np.column_stack(
            [slopes, by_lower, sums[2] / 2 - sums[0]]
        )

    def fixed_information(self, params: Array, weights: Array) -> Array:
        (_, lower, v), x, n = self._split(params), self.rows.values[:-1], len(self.rows.groups)
        own, out = np.zeros(n), np.zeros((self.p, self.p))
        for j, k, w, pj, pk, pc, _ in self._each(lower):
            w = w * weights[self.rows.groups[j]]
            own += np.bincount(j, w * pj, n) + np.bincount(k, w * pk, n)
            near, places = np.unique(np.append(j, k), return_inverse=True)
            links = sparse.coo_array((w * pc, tuple(places.reshape(2, -1))), shape=(len(near),) * 2)
            out += x[:, near] @ (links @ x[:, near].T)
        return ((x * own) @ x.T + out + out.T) / v
