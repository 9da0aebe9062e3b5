"""Many sets of weights for the same rows, which a design gives and an estimator takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .arrays import Array, blocks


@dataclass(frozen=True)
class Replicates:
    """A batch of replicate weights on a domain's rows, produced a block at a time."""

    count: int
    n_rows: int
    read: Callable[[slice, slice], Array]

    def block(self, rows: slice) -> Array:
        """Weights of a block of rows: replicates by rows."""
        return self.read(slice(0, self.count), rows)

    def one(self, replicate: int) -> Array:
        """One replicate's weights for all rows."""
        return self.read(slice(replicate, replicate + 1), slice(0, self.n_rows))[0]

    def totals(self, values: Callable[[slice], Any], width: int = 0) -> Array:
        """Weighted totals of a dense or sparse matrix of `width` columns: replicates by columns."""
        return sum(  # type: ignore[return-value]
            self.block(rows) @ values(rows) for rows in blocks(self.n_rows, max(self.count, width), 2048)
        )
