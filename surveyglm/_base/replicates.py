"""Many sets of weights for the same rows, which a design gives and an estimator takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from .arrays import Array
from .matrix import Matrix
from .parts import Parts

T = TypeVar("T")


@dataclass(frozen=True)
class Replicates(Generic[T]):
    """A batch of replicate weights on an estimator's rows. `read` gives some of them for a block."""

    count: int
    parts: Parts[T]
    read: Callable[[T, slice], Array]

    def sum(self, function: Callable[[T, Array], Any], width: int = 0, at_least: int = 2048) -> Any:
        """The sum of `function` of each block and its weights, which are replicates by rows."""
        read, every = self.read, slice(0, self.count)
        return self.parts.sum(
            lambda block: function(block, read(block, every)), 8 * max(self.count, width), at_least
        )

    def totals(self, values: Callable[[T], Array | Matrix], width: int = 0, at_least: int = 2048) -> Array:
        """Weighted totals of a matrix that stores `width` numbers a row: replicates by columns."""

        def totals(block: T, weights: Array) -> Array:
            found = values(block)
            return found.totals(weights) if isinstance(found, Matrix) else weights @ found

        return self.sum(totals, width, at_least)

    def one(self, replicate: int) -> Callable[[T], Array]:
        """What gives one replicate's weights for a block."""
        read = self.read
        return lambda block: read(block, slice(replicate, replicate + 1))[0]
