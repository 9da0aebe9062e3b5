"""How inclusion probabilities depend on the response (Eideh 2012), and the moment estimators of variances.

Each estimate comes with its influence: what each group adds to its error, to first order.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, divide, group_sums
from .two_level import DegenerateError, GroupSums


@dataclass(frozen=True, eq=False)
class Value:
    """An estimate and its influence, with the arithmetic of the delta method."""

    estimate: float
    influence: Array

    def __add__(self, other: Value) -> Value:
        return Value(self.estimate + other.estimate, self.influence + other.influence)

    def __neg__(self) -> Value:
        return Value(-self.estimate, -self.influence)

    def __sub__(self, other: Value) -> Value:
        return self + -other

    def __mul__(self, other: Value) -> Value:
        return Value(
            self.estimate * other.estimate, self.influence * other.estimate + self.estimate * other.influence
        )

    def __truediv__(self, other: Value) -> Value:
        ratio = self.estimate / other.estimate
        return Value(ratio, (self.influence - ratio * other.influence) / other.estimate)


def ratio(top: Array, bottom: Array, weights: Array) -> Value:
    """The ratio of two weighted sums over groups."""
    return Value(float(weights @ top), top) / Value(float(weights @ bottom), bottom)


def constant(value: float, sums: GroupSums) -> Value:
    return Value(value, np.zeros(len(sums.size)))


def _net_of(gram: Array, controls: Array, targets: Array, scale: float) -> tuple[Array, int]:
    """Vectors that give the residuals of `targets` on `controls`, and the controls' rank."""
    values, vectors = np.linalg.eigh(controls.T @ gram @ controls)
    kept = values > 1e-11 * scale
    basis = controls @ vectors[:, kept] / np.sqrt(values[kept])
    return targets - basis @ (basis.T @ gram @ targets), int(kept.sum())


def within_variance(sums: GroupSums, weights: Array) -> Value:
    """The residual mean square within groups, net of the covariates."""
    identity, n = np.eye(sums.means.shape[1]), float(weights @ sums.size)
    vector, rank = _net_of(sums.within(weights), identity[:, : sums.p], identity[:, sums.p], n)
    df = n - weights.sum()
    if df - rank < 1e-9:
        raise DegenerateError
    return ratio(sums.times(vector) @ vector, (sums.size - 1) * (1 - rank / df), weights)


def anova_group_variance(sums: GroupSums, weights: Array, resid_var: Value) -> Value:
    """Henderson's third method, which without covariates is the one-way ANOVA estimator. May be negative."""
    p, n = sums.p, weights @ sums.size
    gram = sums.within(weights) + sums.between(weights * sums.size)
    inverse = np.linalg.inv(gram[:p, :p])
    vector = sums.residual(inverse @ gram[:p, p])
    squares = ratio(sums.times(vector) @ vector + sums.size * (sums.means @ vector) ** 2, sums.size, weights)
    share = 1 - np.trace(inverse @ sums.between(weights * sums.size**2)[:p, :p]) / n
    if share < 1e-9:
        raise DegenerateError
    return (squares - resid_var * constant(1 - p / n, sums)) / constant(share, sums)


def row_selection(
    sums: GroupSums,
    weights: Array,
    response: Array,
    controls: Array | None,
    pooled: bool,
    cells: Array | None = None,
) -> tuple[Value, Value]:
    """d0 and d1, from the regression of the last column, the log weight, on the response.

    The regression is within groups unless `pooled`, and net of `controls`, by default all covariates.
    `response` is the vector that gives the response on the user's scale. If each group is one row, `cells`
    are what the regression is within.
    """
    identity, n = np.eye(sums.means.shape[1]), float(weights @ sums.size)
    spread = (sums.means - (weights * sums.size) @ sums.means / n) * pooled
    if cells is not None:
        totals = group_sums(spread, cells, cells.max() + 1, weights)
        spread = spread - divide(totals, np.bincount(cells, weights)[:, None])[cells]
    gram = sums.within(weights) + (spread.T * (weights * sums.size)) @ spread
    target = identity[sums.p] if controls is None else response
    controls = identity[:, : sums.p] if controls is None else controls
    y, log_weight = _net_of(gram, controls, np.column_stack([target, identity[-1]]), n)[0].T
    products = sums.times(y) + spread * (sums.size * (spread @ y))[:, None]
    slope = constant(0.0, sums)
    if log_weight @ gram @ log_weight > _CONSTANT * n:
        slope = -ratio(products @ log_weight, products @ y, weights)
    means = [ratio(sums.size * (sums.means @ each), sums.size, weights) for each in (identity[-1], response)]
    return -(means[0] + slope * means[1]), slope


# Log weights whose variance is below this are constant but for rounding, as of weights stored in float32.
_CONSTANT = 1e-13


@dataclass(frozen=True, eq=False)
class GroupSelection:
    """b0 and b1, and the two moments whose ratio is b1.

    `tilt` estimates b1 times the group variance, and `spread` that variance. If that is under half of
    the model's own estimate, as it can be at a low ICC, it is mostly noise and the model's takes its place.
    """

    intercept: Value
    slope: Value
    tilt: Value
    spread: float


def group_selection(
    sums: GroupSums, weights: Array, response: Array, log_weights: Array, group_var: Value
) -> GroupSelection:
    """The regression of the log group weight on the group mean, corrected for that mean's sampling error."""
    count, p, ones = weights.sum(), sums.p, np.ones(len(weights))
    values = np.column_stack([sums.means[:, : p + 1], log_weights])
    values = values - weights @ values / count
    identity = np.eye(p + 2)
    vectors, rank = _net_of((values.T * weights) @ values, identity[:, :p], identity[:, p:], count)
    (y, log_weight), df = (values @ vectors).T, ones * (1 - (rank + 1) / count)
    if df[0] <= 0:
        raise DegenerateError
    spread = ratio(y * y, df, weights) - within_variance(sums, weights) * ratio(1 / sums.size, ones, weights)
    if weights @ log_weight**2 <= _CONSTANT * count:
        tilt = slope = constant(0.0, sums)
    else:
        tilt = -ratio(y * log_weight, df, weights)
        below = spread if spread.estimate >= group_var.estimate / 2 else group_var
        slope = tilt / below if spread.estimate > 0 else constant(np.nan, sums)
    intercept = -(ratio(log_weights, ones, weights) + slope * ratio(sums.means @ response, ones, weights))
    return GroupSelection(intercept, slope, tilt, spread.estimate)
