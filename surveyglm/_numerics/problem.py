"""A weighted GLM's rows, and what can be asked of them in one pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base.arrays import Array, dense
from .._base.matrix import Matrix
from .._base.parts import Largest, Parts, RowRecord
from .families import Kernel, kernel_of

# A row within this share of the scale from its wall is on it.
ON_WALL = 1e-8
# A row may be separated if its mean is within this share of the typical response from its edge, or if its
# linear predictor is beyond this, which a heavy-tailed link reaches much sooner.
_NEAR_EDGE, _FAR_OUT = 1e-5, 30.0


@dataclass(frozen=True, eq=False)
class Block(RowRecord):
    """Some rows of a GLM. A *point* has a coefficient for each column of `x`, then an effect for each group.

    Attributes
    ----------
    trials : ndarray or None
        What divides each row's variance, as the number of trials does for a proportion.
    groups : ndarray or None
        Each row's group, if groups have intercepts of their own.
    domain, extra
        Where the rows are in their design, and anything else of theirs. The solver only carries these along.
    """

    y: Array
    x: Matrix
    w: Array
    offset: Array | None = None
    trials: Array | None = None
    groups: Array | None = None
    domain: Any = None
    extra: Any = None

    def change(self, point: Array) -> Array:
        eta = self.x @ point[: self.x.shape[1]]
        if self.groups is not None:
            eta += point[self.x.shape[1] :][self.groups]
        return eta

    def linear(self, point: Array) -> Array:
        return self.change(point) if self.offset is None else self.change(point) + self.offset

    def by_trials(self, values: Array) -> Array:
        return values if self.trials is None else values * self.trials


Choice = Callable[[Block], Array]


@dataclass(frozen=True, eq=False)
class Profile:
    """The sizes of things in a problem. For rows that are not in memory they come from a sample.

    Attributes
    ----------
    squares : ndarray
        Each stored column's sum of squares.
    mass, typical
        The sum of the weights' sizes, and the mean response by them.
    unit, scale
        The size of a typical response, and of a large change in the linear predictor.
    stored : int
        The numbers that a row takes.
    """

    n_rows: int
    squares: Array
    mass: float
    typical: float
    unit: float
    scale: float
    stored: int

    @classmethod
    def of(cls, parts: Parts[Block], kernel: Kernel, n_rows: int) -> Profile:
        def sums(b: Block) -> tuple[Any, ...]:
            sizes = np.abs(b.w)
            return len(b), b.x.squares(), sizes.sum(), sizes @ b.y, np.abs(b.y).sum(), Largest(b.x.stored)

        n, squares, mass, total, size, stored = (parts.glance(1) if parts.is_lazy else parts).sum(sums, 16)
        unit, grow = 1.0 if kernel.is_binomial else float(size / n) or 1.0, n_rows / n
        typical = float(total / mass) if mass else 0.0
        return cls(
            n_rows, squares * grow, mass * grow, typical, unit, kernel.curve.scale(unit), int(stored.value)
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """A GLM. Its parameters are the coefficients, then one effect for each absorbed group.

    Attributes
    ----------
    coding : matrix or None
        What turns the coefficients into those of the stored columns, unless they are the same.
    norms : ndarray
        The length of each coefficient's column.
    """

    parts: Parts[Block]
    kernel: Kernel
    profile: Profile
    coding: Any = None
    n_groups: int = 0
    norms: Array = field(init=False)

    def __post_init__(self) -> None:
        squares = (
            self.profile.squares
            if self.coding is None
            else self.profile.squares @ (self.coding * self.coding)
        )
        object.__setattr__(self, "norms", np.sqrt(np.where(squares > 0, squares, 1.0)))

    @classmethod
    def of(
        cls, parts: Parts[Block], family: Any, n_rows: int, coding: Any = None, n_groups: int = 0
    ) -> Problem:
        kernel = kernel_of(family)
        return cls(parts, kernel, Profile.of(parts, kernel, n_rows), coding, n_groups)

    @property
    def width(self) -> int:
        return len(self.norms)

    @property
    def scale(self) -> float:
        return self.profile.scale

    def mapped(self, function: Callable[[Block], Block]) -> Problem:
        """The problem with other rows or weights, of much the same sizes."""
        return replace(self, parts=self.parts.map(function))

    def where(self, chosen: Choice) -> Problem:
        return self.mapped(lambda block: block[chosen(block)])

    def within(self, directions: Array) -> Problem:
        """The smaller model whose coefficients are those of some `directions`."""
        return replace(self, coding=self.stored(directions))

    def sum(self, function: Callable[[Block], Any], width: int = 0) -> Any:
        """A pass over the rows, in blocks that outweigh the sums that each one gives."""
        columns = len(self.profile.squares)
        at_least = max(4 * self.n_groups, (columns + self.n_groups) * columns // 4) if not width else 256
        return self.parts.sum(_quiet(function), width or self.profile.stored, at_least)

    def stored(self, coefficients: Array) -> Array:
        return coefficients if self.coding is None else self.coding @ coefficients

    def own(self, totals: Array) -> Array:
        """Sums of the stored columns, which run along the last axis, as sums of the model's."""
        return totals if self.coding is None else totals @ self.coding

    def point(self, params: Array) -> Array:
        return np.concatenate([self.stored(params[: self.width]), params[self.width :]])

    def columns(self, block: Block, centers: Array | None = None) -> Array:
        """A block's rows of the model matrix as an array, less their groups' `centers`."""
        x = (
            block.x.dense
            if self.coding is None
            else self.own(block.x.tocsr() if block.x.coded else block.x.dense)
        )
        x = dense(x)
        return x if centers is None or block.groups is None else x - centers[block.groups]

    def on_wall(self, y: Array, eta: Array) -> Array:
        return np.abs(eta - self.kernel.edge(y)) <= ON_WALL * self.scale

    def by_wall(self, y: Array, eta: Array, gap: float) -> Array:
        """`eta`, with the rows that are on a steep wall put exactly this share of the scale inside it."""
        if not self.kernel.is_steep:
            return eta
        edge = self.kernel.edge(y)
        return np.where(self.on_wall(y, eta), edge - self.kernel.outward(edge) * gap * self.scale, eta)

    def near_edge(self, y: Array, eta: Array) -> Array:
        """The rows that are fitted all but perfectly, at an edge that is infinitely far."""
        kernel, span = self.kernel, np.array([eta.min(), eta.max()])[:, None]

        def is_near(eta: Array, edge: Array, response: Array) -> Array:
            close = np.abs(response - kernel.mean(eta)) < _NEAR_EDGE * self.profile.unit
            return np.isinf(edge) & (close | (kernel.is_binomial & (np.sign(edge) * eta > _FAR_OUT)))

        if kernel.is_linear or not is_near(span, np.array(kernel.ends), np.array([0, kernel.top])).any():
            return np.zeros(len(eta), dtype=bool)
        return is_near(eta, kernel.edge(y), np.maximum(y, 0))

    def deviance(self, params: Array) -> float:
        point = self.point(params)

        def total(b: Block) -> float:
            return float(
                b.by_trials(b.w) @ self.kernel.deviances(b.y, self.by_wall(b.y, b.linear(point), 0.0))
            )

        return self.sum(total, self.profile.stored)

    def rounding(self, params: Array) -> float:
        """How far rounding in the linear predictor can move the deviance."""
        point = self.point(params)

        def total(b: Block) -> float:
            eta = b.linear(point)
            score = self.kernel.score(b.y, self.by_wall(b.y, eta, ON_WALL))
            return float(np.abs(b.by_trials(b.w) * score) @ (np.abs(eta) + self.scale))

        return 1e-14 * self.sum(total, self.profile.stored)

    def score_factors(self, block: Block, point: Array) -> Array:
        """What multiplies each row's columns in its unweighted score. A wall takes up that of a row on it."""
        eta = block.linear(point)
        with np.errstate(all="ignore"):
            score = block.by_trials(self.kernel.score(block.y, eta))
        return np.where(self.on_wall(block.y, eta), 0.0, score) if self.kernel.walls else score


def _quiet(function: Callable[[Block], Any]) -> Callable[[Block], Any]:
    """A point outside the range shows in a pass's results, and needs no warning."""

    def quiet(block: Block) -> Any:
        with np.errstate(all="ignore"):
            return function(block)

    return quiet
