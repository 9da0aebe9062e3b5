"""Weighted averages of a model's predictions over subgroups, with their design-based covariance."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.arrays import Array, divide
from ..._base.errors import warn
from ..._base.matrix import Matrix
from ..._base.parts import Parts, RowRecord
from ..._design import AnyDomain, Covariance, Estimator, Replicates
from ..._inference.coefficients import Coefficients
from ..._numerics.problem import Block
from ..core.model import Rows
from .counterfactual import Evaluator, Piece, Prediction
from .rows import GLMRows
from .settings import Changer, Setting

OUTWEIGHED = "Negative calibrated weights outweigh the others in a subgroup, so its margins are NaN."


@dataclass(frozen=True, eq=False)
class Averaged(RowRecord):
    """What blocks carry: the model's rows, and the subgroup of each if there are any."""

    rows: Rows[GLMRows]
    groups: Array | None


@dataclass(frozen=True, eq=False)
class Predictor:
    """What margins need of a fitted model.

    Attributes
    ----------
    estimator : Estimator
        That of the working coefficients, on blocks that carry `Averaged`.
    drifts : callable
        Gives which rows are separated, if any are.
    size : float
        That of a typical prediction.
    outcomes : list or None
        The labels, if a row has several predictions.
    """

    estimator: Estimator[Block]
    domain: AnyDomain
    coefficients: Coefficients
    evaluator: Callable[[Changer, list[Piece]], Evaluator]
    drifts: Callable[[Rows[GLMRows]], Array]
    size: float
    is_probability: bool
    outcomes: list[Any] | None = None


@dataclass(frozen=True, eq=False)
class _Scenes:
    """Each subgroup under each of some `settings`."""

    changer: Changer
    n_groups: int
    settings: list[Setting]

    def __len__(self) -> int:
        return self.n_groups * len(self.settings)

    def of(self, block: Block) -> Iterator[tuple[int, Any, Rows[GLMRows]]]:
        """For each scene that has rows in the block: its number, their positions, and the rows."""
        groups = block.extra.groups
        for g in [0] if groups is None else np.unique(groups[groups >= 0]):
            at = slice(None) if groups is None else np.flatnonzero(groups == g)
            rows = block.extra.rows if groups is None else block.extra.rows[at]
            for j, setting in enumerate(self.settings):
                yield g * len(self.settings) + j, at, self.changer.set(rows, setting)


def average(
    model: Predictor,
    changer: Changer,
    pieces: list[Piece],
    mix: Array,
    n_groups: int,
    settings: list[Setting],
) -> tuple[Array, Covariance]:
    """The means of ``mix @ pieces`` by subgroup, setting, row of `mix` and outcome.

    A row of zeros gives NaN.
    """
    found = model.coefficients
    scenes = _Scenes(changer, n_groups, settings)
    n_outcomes = len(model.outcomes or "1")
    evaluator, beta = model.evaluator(changer, pieces), found.basis @ found.theta
    mix = np.kron(mix, np.eye(n_outcomes))
    is_level = np.repeat([isinstance(each, Prediction) for each in pieces], n_outcomes).astype(bool)
    n_scenes, n_ways, drifts = len(scenes), found.diverging.shape[1], model.drifts

    def sums(b: Block) -> tuple[Array, Array, int]:
        out = np.zeros((n_scenes, mix.shape[1], 4 + len(beta)))
        weights = np.zeros((2, n_scenes))
        separated = drifts(b.extra.rows) if n_ways else np.zeros(len(b), dtype=bool)
        with np.errstate(all="ignore"):
            for j, at, rows in scenes.of(b):
                out[j] = evaluator.sums(rows, beta, b.w[at])
                weights[:, j] = b.w[at].sum(), b.w[at][separated[at]].sum()
        return out, weights, int(separated.sum())

    parts: Parts[Block] = model.estimator.parts
    out, (weights, weight_separated), n_separated = parts.sum(sums, max(16, n_outcomes**2))
    defined = mix.any(axis=1) & (~np.isfinite(out[..., 0]) @ (mix != 0).T == 0)
    if (weights <= 0).any():
        warn(OUTWEIGHED)
        defined, weights = defined & (weights > 0)[:, None], np.where(weights > 0, weights, 1.0)
    out = np.nan_to_num(out, posinf=0, neginf=0) / weights[:, None, None]
    means, sizes, on_edge, n_finite = np.moveaxis(out[..., :4], -1, 0)
    estimate = (means @ mix.T * defined).ravel()
    gradient = (mix @ out[..., 4:] * defined[..., None]).reshape(-1, len(beta)) @ found.basis
    totals = weights * model.domain.total_weight / model.domain.n
    covariance = model.domain.covariance(
        _estimator(model, scenes, evaluator, mix, estimate.reshape(defined.shape), defined, gradient, totals)
    )
    differences = np.tile(((mix != 0).sum(axis=1) > 1) | (mix @ ~is_level != 0), n_scenes)
    rounding = (1e-13 * sizes @ np.abs(mix).T).ravel() ** 2
    variances = found.without_rounding(gradient, covariance.matrix.diagonal(), differences, rounding)
    if n_ways:
        # Separated rows may be on the edge only by chance, and no standard error shows that. The rule of
        # three says how far off an estimate could be, for the share of rows that it moves to the edge.
        moved = np.abs((on_edge * is_level) @ mix.T) - np.abs(
            np.outer(weight_separated / weights, mix @ is_level)
        )
        doubt = np.maximum(moved, 0) * model.size * 3 / (n_separated / n_ways + 3)
        defined &= (n_finite == 0) @ (mix != 0).T == 0
        defined &= ~(doubt**2 > np.maximum(variances, 1e-24).reshape(defined.shape))
        if not defined.all():
            warn("Margins that rest on coefficients with no finite estimate are NaN.")
    known = np.where(defined.ravel(), np.sign(variances), np.nan)
    matrix = covariance.matrix * np.outer(known, known)
    return np.where(defined.ravel(), estimate, np.nan), Covariance(matrix, covariance.notes)


def _estimator(
    model: Predictor,
    scenes: _Scenes,
    evaluator: Evaluator,
    mix: Array,
    estimate: Array,
    defined: Array,
    gradient: Array,
    totals: Array,
) -> Estimator[Block]:
    """`estimate` and `defined` have a row for each scene, whose weights sum to `totals`."""
    fit, basis, (n_scenes, k) = model.estimator, model.coefficients.basis, estimate.shape
    beta, mixed = basis @ model.coefficients.theta, sparse.csr_array(mix)
    through = (gradient @ fit.transform(np.eye(fit.width))).T * np.repeat(totals, k)
    own_scores, factors, refit = fit.scores, fit.factors, fit.replicate

    def scores(b: Block) -> Matrix:
        out = own_scores(b) @ through
        out = out if factors is None else out * factors(b)[:, None]
        with np.errstate(all="ignore"):
            for j, at, rows in scenes.of(b):
                values = mixed @ np.reshape(list(evaluator.values(rows, beta)), (-1, len(rows)))
                out[at, j * k : (j + 1) * k] += np.where(defined[j], values.T - estimate[j], 0)
        return Matrix(out)

    def replicate(batch: Replicates[Block]) -> Array:
        betas = basis @ refit(batch).T

        def sums(b: Block, weights: Array) -> tuple[Array, Array]:
            out = np.zeros((len(weights), n_scenes, k))
            sizes = np.zeros((len(weights), n_scenes, 1))
            with np.errstate(all="ignore"):
                for j, at, rows in scenes.of(b):
                    own = weights[:, at]
                    each = [np.einsum("ri,ri->r", own, values) for values in evaluator.values(rows, betas)]
                    out[:, j] = (mixed @ np.reshape(each, (-1, len(own)))).T
                    sizes[:, j, 0] = own.sum(axis=1)
            return out, sizes

        found, sizes = batch.sum(sums, at_least=8192)
        return np.where(defined, divide(found, sizes, fill=np.nan), 0).reshape(batch.count, -1)

    divisors = np.repeat(totals, k)[:, None]
    return Estimator(
        estimate.ravel(), fit.parts, scores, estimate.size, lambda sums: sums / divisors, replicate
    )
