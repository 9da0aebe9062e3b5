"""What an estimator hands to a design, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy import sparse

from .._base.arrays import Array, cell_matrix
from .._base.errors import warn
from .._base.grouping import compact
from .._base.matrix import Matrix
from .._base.parts import Parts
from .._base.records import record
from .._base.replicates import Replicates

# Positions among the design's rows. A slice stands for a run of rows, and costs no copy.
Rows = Array | slice
# Numbers that stand for a PSU agree this well even if they come from weights that were rounded.
SAME_HOME = 5e-3


class Placed(Protocol):
    """Rows that know where they are in their design."""

    @property
    def domain(self) -> Any: ...


P = TypeVar("P", bound=Placed)


@dataclass(frozen=True)
class ByTotals(Generic[P]):
    """Replicates of an estimate that `finish` makes from weighted totals of `width` columns of `values`."""

    values: Callable[[P], Matrix]
    width: int
    finish: Callable[[Array], Array]

    def __call__(self, batch: Replicates[P]) -> Array:
        return self.finish(batch.totals(self.values, at_least=max(self.width, 2048)))


@dataclass(frozen=True)
class Estimator(Generic[P]):
    """An estimate, described so that any design can find its covariance.

    Attributes
    ----------
    estimate : ndarray
        The k estimates.
    scores, width
        What gives a block's *unweighted* scores, and how many each row has.
    transform : callable
        Multiplies a `width` by anything matrix from the left by the Jacobian. To first order, the error of
        the estimate is the transform of the weighted total of the scores.
    replicate : callable
        Gives the estimates under a batch of `Replicates`: replicates by k, NaN where there is none.
    factors : callable or None
        Gives what multiplies each row's scores, which saves forming the products.
    stored : int or None
        If the scores have coded columns, the numbers that a row of them takes.
    cells : callable or None
        If each estimate has a domain and one score of its own, gives the cell that each row belongs to.
    factored : bool
        With `cells`, whether the covariance should come as `Factored`.
    repeats : int
        With `cells`, how many estimates each cell has. They run through all the cells so many times.
    """

    estimate: Array
    parts: Parts[P]
    scores: Callable[[P], Matrix]
    width: int
    transform: Callable[[Array], Array]
    replicate: Callable[[Replicates[P]], Array]
    factors: Callable[[P], Array] | None = None
    stored: int | None = None
    cells: Callable[[P], Array] | None = None
    factored: bool = False
    repeats: int = 1


# The design's rows outside an estimator's, as parts to add (1) or to take away (-1).
Outside = Callable[[], list[tuple[int, Parts[Any]]]]


@dataclass(frozen=True)
class Covariance:
    """A design-based covariance, `Factored` if that was asked for, with notes that a summary should show."""

    matrix: Any
    notes: tuple[str, ...] = ()

    def announced(self) -> Covariance:
        """The same, once its notes have been given as warnings."""
        for note in self.notes:
            warn(note)
        return self


class CellTotals(Protocol):
    """The total weights of cells. They hold no row, yet give any subgroup's shares as its rows would."""

    @property
    def estimate(self) -> Array: ...

    def merged(self, codes: Array, n_groups: int) -> CellTotals:
        """The totals of groups of cells."""

    def covariance(self) -> Covariance:
        """The covariance of the totals."""

    def shares_covariance(self, cells: Array) -> Covariance:
        """The covariance of the shares that some cells have in the domain which they make up."""


@record("support")
@dataclass(frozen=True, eq=False)
class Support:
    """What the design says of cells, and of their unions: degrees of freedom, and whether a variance exists.

    Attributes
    ----------
    touched, counts
        A sparse matrix of the PSUs and strata that each cell touches, and what each adds to the df.
    alone : ndarray
        The cells that lie within one sampled PSU, and so have no estimate of their variance.
    home : ndarray or None
        For those cells, a number that is the same if their PSU is.
    certain : ndarray or None
        The cells whose rows were all taken with certainty, so that their estimates are exact.
    """

    touched: Any
    counts: Array
    alone: Array
    home: Array | None = None
    certain: Array | None = None
    most_df: float = np.inf

    @classmethod
    def uniform(cls, df: float, alone: Array) -> Support:
        """Where PSUs cannot be seen, every cell has the design's df."""
        return cls(sparse.csr_array(np.ones((len(alone), 1))), np.array([df]), alone)

    @property
    def df(self) -> Array:
        """PSUs less strata. Infinite for a census that would have none, as it needs none."""
        df = np.minimum(self.touched @ self.counts, self.most_df)
        return np.where(self.exact & (df == 0), np.inf, df)

    @property
    def n_psus(self) -> Array:
        return self.touched @ np.maximum(self.counts, 0)

    @property
    def exact(self) -> Array:
        return np.zeros(len(self.alone), dtype=bool) if self.certain is None else self.certain

    def among(self, chosen: Array) -> Support:
        """The support of some of the cells."""
        home, certain = (None if each is None else each[chosen] for each in (self.home, self.certain))
        return Support(self.touched[chosen], self.counts, self.alone[chosen], home, certain, self.most_df)

    def merged(self, codes: Array, n_groups: int) -> Support:
        """The support of groups of cells."""
        assert self.home is not None
        members = sparse.csr_array(cell_matrix(codes, n_groups).T)
        has_rows = np.diff(sparse.csr_array(self.touched).indptr) > 0

        def in_all(holds: Array) -> Array:
            return (members @ (has_rows & ~holds) == 0) & (members @ has_rows > 0)

        home = np.zeros(n_groups, dtype=self.home.dtype)
        home[codes[has_rows]] = self.home[has_rows]
        alone = in_all(self.alone & (np.abs(self.home - home[codes]) <= SAME_HOME))
        touched = sparse.csr_array(members @ self.touched).sign()
        return Support(touched, self.counts, alone, home, in_all(self.exact), self.most_df)

    def unions(self, involved: Array) -> Support:
        """The support of the cells that each row of `involved` marks, taken together."""
        members = sparse.csr_array(involved.astype(float))
        touched, certain = sparse.csr_array(members @ self.touched).sign(), members @ ~self.exact == 0
        return Support(touched, self.counts, np.zeros(len(involved), dtype=bool), None, certain, self.most_df)

    def pair_df(self, first: Array, second: Array) -> Array:
        """`union_df` for many pairs of cells."""
        shared = (self.touched @ sparse.diags(self.counts) @ self.touched.T).toarray()
        df = shared[first, first] + shared[second, second] - shared[first, second]
        return np.where((df == 0) & self.exact[first] & self.exact[second], np.inf, df)


def touching(cells: Array | None, n_cells: int, places: Array, n_places: int) -> sparse.csr_array:
    """A matrix of cells by places, with a 1 where some row has both. Without `cells` there is one."""
    keys = places if cells is None else np.multiply(cells, n_places, dtype=np.intp)
    keys = keys if cells is None else np.add(keys, places, out=keys)
    if n_cells * n_places > 16 * len(places):
        found = compact(keys)[1]
    else:
        seen = np.zeros(n_cells * n_places, dtype=bool)
        seen[keys] = True
        found = np.flatnonzero(seen)
    starts = np.searchsorted(found, np.arange(n_cells + 1) * n_places)
    found -= np.repeat(np.arange(n_cells) * n_places, np.diff(starts))
    return sparse.csr_array((np.ones(len(found)), found, starts), shape=(n_cells, n_places))


def part_of(rows: Rows, part: Rows) -> Rows:
    """``rows[part]``, for either kind of `Rows`, or a mask."""
    if not isinstance(rows, slice):
        return rows[part]
    if not isinstance(part, slice):
        return rows.start + (np.flatnonzero(part) if part.dtype == bool else part)
    run = range(rows.start, rows.stop)[part]
    return slice(run.start, run.stop) if run.step == 1 else np.arange(run.start, run.stop, run.step)


def positions(rows: Rows) -> Array:
    """`rows` as an array."""
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def length(rows: Rows) -> int:
    """How many `rows` there are."""
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)
