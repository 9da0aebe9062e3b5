"""Derivatives, and predictions for rows whose variables are set to other values."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..._base import grouping
from ..._base.arrays import Array
from ..._base.errors import SurveyError, listing
from ..._base.matrix import ModelMatrix
from ..._base.parts import Largest, Parts
from ..._inference.coefficients import Coefficients
from ..._numerics.families import Kernel
from ..core.model import Rows
from .rows import GLMRows
from .settings import Changer, Setting

_STEP = 1e-5
# The gradients of so many pieces share one product with the model matrix.
_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Prediction:
    """The mean response under a `setting`. `constants` are the factors that it decides."""

    setting: Setting
    constants: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Derivative:
    """The derivative of the mean response in a variable.

    `spread` is its least and greatest value and its standard deviation, unless every term is linear in it.
    """

    name: Any
    spread: tuple[float, float, float] | None = None
    step: float = _STEP

    def matrix(self, changer: Changer, rows: Rows[GLMRows]) -> ModelMatrix:
        """The derivative of the columns."""
        if self.spread is None:
            return changer.moved(
                rows, {self.name: 1.0}, {name: np.ones((1, 1)) for name in changer.factors([self.name])}
            )
        # A central difference that stays within the data's range, where splines and logs are defined.
        (low, high, sd), x = self.spread, changer.variable(rows, self.name).to_numpy(dtype=float)
        reach = self.step * np.clip(np.abs(x), 0.01 * min(sd, 1) * (low <= 0), sd)
        above = np.minimum(x + reach, np.maximum(high, x))
        below = np.maximum(x - reach, np.minimum(low, x))
        first, second = (changer.moved(rows, {self.name: at}, {}) for at in (above, below))
        return ModelMatrix(first.raw.less(second.raw).scaled(1 / (above - below)), first.coding)


Piece = Prediction | Derivative


class Evaluator(Protocol):
    """A model's value of each piece on some rows.

    If it has several outcomes, a piece has a value for each.
    """

    def values(self, rows: Rows[GLMRows], beta: Array) -> Iterator[Array]:
        """The values under the coefficients `beta`, which may have a column for each replicate."""

    def sums(self, rows: Rows[GLMRows], beta: Array, shares: Array) -> Array:
        """A row for each value: its sum by `shares`, that of its sizes, the share of the rows that are on an
        edge, the number that are not, and then the gradient of the first.
        """


class _Value(NamedTuple):
    """A piece's `values`, and which rows are `finite`: on no edge.

    The gradient of their weighted sum is the totals by `pull` of the columns that are `kept`, plus `own`.
    """

    values: Array
    finite: Array
    pull: Any = None
    kept: Any = None
    own: Any = None


@dataclass(frozen=True, eq=False)
class GLMEvaluator:
    """The `Evaluator` of a GLM."""

    changer: Changer
    kernel: Kernel
    coefficients: Coefficients
    pieces: list[Piece]

    def _edges(self, rows: Rows[GLMRows], setting: Setting) -> Any:
        """The offset, but infinite for a row predicted on the edge, and NaN where that cannot be told."""
        known, found = self.changer.offset(rows, setting), self.coefficients
        if not found.diverging.size:
            return known
        exog = self.changer.whole(rows, setting) if setting else rows.exog
        limits = found.limits(exog, exog @ (found.basis @ found.theta) + known)
        return np.where(np.isfinite(limits), known, limits)

    def values(self, rows: Rows[GLMRows], beta: Array) -> Iterator[Array]:
        return (each.values for each in self.each(rows, beta))

    def sums(self, rows: Rows[GLMRows], beta: Array, shares: Array) -> Array:
        out, sizes = np.zeros((len(self.pieces), 4 + len(beta))), np.abs(shares)
        exog, each = ModelMatrix.of(rows.exog), self.each(rows, beta, shares)
        for start in range(0, len(self.pieces), _AT_ONCE):
            some = list(itertools.islice(each, _AT_ONCE))
            for row, v, totals in zip(
                out[start:], some, exog.totals(np.array([v.pull for v in some])), strict=False
            ):
                n_finite = np.count_nonzero(v.finite)
                on_edge = n_finite < len(rows) and shares[~v.finite].sum()
                row[:4] = np.dot(shares, v.values), np.dot(sizes, np.abs(v.values)), on_edge, n_finite
                row[4:] = totals * v.kept + v.own
        return out

    def each(self, rows: Rows[GLMRows], beta: Array, weights: Array | None = None) -> Iterator[_Value]:
        """Each piece under `beta`, which may have a column for each replicate.

        With `weights`, also its gradient.
        """
        changer, kernel, exog = self.changer, self.kernel, ModelMatrix.of(rows.exog)

        @cache
        def rest(variables: tuple[Any, ...]) -> Array:
            return (exog @ (beta.T * ~changer.moving(variables)).T).T

        @cache
        def at_own_rows() -> tuple[Array, Array, Any]:
            eta = (exog @ beta).T + self._edges(rows, {})
            finite, slope = np.isfinite(eta), np.where(np.isinf(eta), 0, kernel.slope(eta))
            return (
                finite,
                slope,
                None if weights is None else np.where(finite, weights * kernel.curve.bend(eta), 0),
            )

        for piece in self.pieces:
            if isinstance(piece, Prediction):
                moved = changer.moved(rows, piece.setting, piece.constants)
                eta = (moved @ beta).T
                eta += rest(tuple(piece.setting))
                eta += self._edges(rows, piece.setting)
                values, finite = kernel.mean(eta), np.isfinite(eta)
                if weights is None:
                    yield _Value(values, finite)
                    continue
                pull = weights * kernel.slope(eta)
                pull = pull if finite.all() else np.where(finite, pull, 0)
                yield _Value(values, finite, pull, ~changer.moving(piece.setting), moved.totals(pull))
                continue
            (finite, slope, bend), moved = at_own_rows(), piece.matrix(changer, rows)
            rate = (moved @ beta).T + changer.offset_slope(rows, piece.name)
            values = slope * rate
            if self.coefficients.diverging.size:
                values = np.where(self.coefficients.drift_of(moved).any(axis=1), np.nan, values)
            yield (
                _Value(values, finite)
                if weights is None
                else _Value(values, finite, bend * rate, True, moved.totals(weights * slope))
            )


class Counterfactuals:
    """The fitted rows of a model, ready to be predicted with some variables changed."""

    def __init__(self, model: Any, parts: Parts[Rows[GLMRows]] | None = None) -> None:
        spec, self.parts = model._spec, model._source.parts if parts is None else parts
        self.changer, self.some = (
            Changer(spec.coding, model._columns, spec.options),
            self.parts.glance(1).value,
        )
        self.variables = spec.terms.testable if spec.coding is None else list(self.some.more.variables)
        self.levels = cache(self._levels)

    def check(self, names: list[Any]) -> None:
        for name in names:
            if name not in self.variables:
                raise SurveyError(
                    f"{name!r} is not a variable of the model's right-hand side, which has "
                    f"{listing(self.variables)}. Name the column itself, not a term."
                )
            if not isinstance(self.changer.variable(self.some, name), pd.Series):
                raise SurveyError(
                    f"The formula takes {name!r} from outside the data. Margins need plain columns."
                )

    def _levels(self, name: Any) -> list[Any]:
        changer = self.changer
        return self.parts.learn(
            lambda rows: changer.variable(rows, name).to_frame(), lambda by: grouping.encode(by.iloc[:, 0])
        )[1].tolist()

    def has_at_most(self, name: Any, count: int) -> bool:
        """Whether a variable takes no more values than this. A few rows often show that it does."""
        few = self.changer.variable(self.parts.glance(20 * count + 1000).value, name)
        return few.nunique() <= count and len(self.levels(name)) <= count

    def _label_factors(self, name: Any) -> list[Any]:
        return [each for each in self.changer.factors([name]).values() if each.levels is not None]

    def is_factor(self, name: Any) -> bool:
        dtype = self.changer.variable(self.some, name).dtype
        if not (isinstance(dtype, np.dtype) and dtype.kind in "iuf"):
            return True
        sizes = [len(each.levels) for each in self._label_factors(name)]
        return bool(sizes) and self.has_at_most(name, max(sizes)) and len(self.levels(name)) in sizes

    def span(self, name: Any) -> tuple[float, float]:
        changer = self.changer
        ends = self.parts.reduce(
            lambda rows: Largest(changer.variable(rows, name).agg(["min", "max"]).to_numpy(float) * [-1, 1])
        )
        return -ends.value[0], ends.value[1]

    def prediction(self, setting: Setting) -> Prediction:
        return Prediction(setting, self.changer.constants(self.some, setting))

    def derivative(self, name: Any) -> Derivative | None:
        """None if the matrix has none in this variable. At a jump, differences depend on the step."""
        changer = self.changer
        if self._label_factors(name):
            return None
        if [each.expression.is_bare for each in changer.factors([name]).values()] in ([], [True]):
            return Derivative(name)
        first = float(changer.variable(self.some, name).iloc[0])

        def moments(rows: Rows[GLMRows]) -> tuple[Any, ...]:
            x = changer.variable(rows, name).to_numpy(dtype=float)
            return Largest([-x.min(), x.max()]), np.array(
                [len(x), (x - first).sum(), ((x - first) ** 2).sum()]
            )

        ends, (n, total, squares) = self.parts.reduce(moments)
        found = Derivative(name, (-ends.value[0], ends.value[1], np.sqrt(squares / n - (total / n) ** 2)))

        def sizes(rows: Rows[GLMRows]) -> Array:
            pair = [each.matrix(changer, rows) for each in (found, replace(found, step=3 * _STEP))]
            return np.array([abs(each.raw).totals(np.ones(len(rows))) @ abs(each.coding) for each in pair])

        # A jump that no row is near leaves a column of the variable without any slope.
        totals = self.parts.sum(sizes, 16)
        return (
            found
            if totals[0, changer.moving([name])].all() and np.allclose(totals[0], totals[1], rtol=0.01)
            else None
        )
