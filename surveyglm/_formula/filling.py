"""Filling a model matrix from each factor's numbers or integer codes."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from scipy import sparse

from .._base.arrays import Array, blocks
from .._base.errors import SurveyError
from .._base.matrix import Coded, Exog, Matrix, ModelMatrix, with_gaps
from .._base.parts import in_threads

# The contrasts of a term stay as codes if they have more columns than this.
_WIDE = 16
# A model that cannot keep codes may hold so many numbers, if it has more columns than the second figure.
_MAX_DENSE, _FEW_COLUMNS = 1_000_000_000, 200


@dataclass(frozen=True, eq=False)
class _Subterm:
    """Factors whose columns are multiplied.

    `positions` has an axis for each. A numeric one has no contrast.
    """

    names: list[str]
    contrasts: list[Array | None]
    positions: Array

    @property
    def n_contrasts(self) -> int:
        found = [each.shape[1] for each in self.contrasts if each is not None]
        return int(np.prod(found)) if found else 0

    def picks(self, coded: bool) -> Iterator[tuple[Any, ...]]:
        """A column of each factor, in patsy's order. If `coded`, all contrasts come at once."""
        axes = [
            [slice(None)] if coded and contrast is not None else range(width)
            for contrast, width in zip(self.contrasts, self.positions.shape, strict=True)
        ]
        return (each[::-1] for each in itertools.product(*reversed(axes)))

    def product(self, values: Mapping[str, Array], pick: tuple[Any, ...], rows: slice = slice(None)) -> Any:
        """The product of the picked columns; None if there are none."""
        found = None
        for name, contrast, j in zip(self.names, self.contrasts, pick, strict=True):
            if not isinstance(j, slice):
                part = values[name][rows, j] if contrast is None else contrast[:, j].take(values[name][rows])
                found = part if found is None else found * part
        return found

    def crossed(self, values: Mapping[str, Array]) -> tuple[Array, int]:
        """Each row's combination of levels, with the first factor varying fastest, and how many there are."""
        codes, size = None, 1
        for name, contrast in zip(self.names, self.contrasts, strict=True):
            if contrast is not None:
                own = np.maximum(values[name], 0)
                codes, size = own if codes is None else codes + size * own, size * len(contrast)
        assert codes is not None
        return codes, size

    def coding(self, pick: tuple[Any, ...], width: int) -> Any:
        """The model's columns for each combination of levels."""
        each = [sparse.coo_array(contrast) for contrast in reversed(self.contrasts) if contrast is not None]
        own = sparse.coo_array(functools.reduce(sparse.kron, each))
        columns = self.positions[pick].ravel(order="F")[own.col]
        return sparse.csr_array((own.data, (own.row, columns)), shape=(own.shape[0], width))


def _subterms(info: patsy.DesignInfo) -> Iterator[_Subterm]:
    start = 0
    for each in itertools.chain.from_iterable(info.term_codings.values()):
        contrasts = [getattr(each.contrast_matrices.get(f), "matrix", None) for f in each.factors]
        shape = [
            info.factor_infos[f].num_columns if c is None else c.shape[1]
            for f, c in zip(each.factors, contrasts, strict=True)
        ]
        yield _Subterm(
            [f.name() for f in each.factors],
            contrasts,
            start + np.arange(each.num_columns).reshape(shape, order="F"),
        )
        start += each.num_columns


class Filler:
    """Fills the columns of a formula. With `among`, those of terms that have none of these factors are zero.

    Attributes
    ----------
    names : list of str
        The factors that it needs.
    filled : ndarray
        Which columns it fills.
    """

    def __init__(self, info: patsy.DesignInfo, wide: bool, among: frozenset[str] | None) -> None:
        width = len(info.column_names)
        least = 0 if among is not None else _WIDE if wide else np.inf
        used = [each for each in _subterms(info) if among is None or among & set(each.names)]
        self.names = list(dict.fromkeys(name for each in used for name in each.names))
        self.dense = [
            (each, pick) for each in used if each.n_contrasts <= least for pick in each.picks(False)
        ]
        self.coded = [(each, pick) for each in used if each.n_contrasts > least for pick in each.picks(True)]
        self.filled, self.coding = np.zeros(width, dtype=bool), None
        for each in used:
            self.filled[each.positions] = True
        if self.coded or among is not None:
            placed = sparse.csr_array(sparse.identity(width))[
                np.array([each.positions[pick] for each, pick in self.dense], int)
            ]
            self.coding = sparse.csr_array(
                sparse.vstack([placed, *(each.coding(pick, width) for each, pick in self.coded)])
            )

    def fill(self, values: Mapping[str, Array], n_rows: int) -> Exog:
        """`values` has each factor's numeric matrix or codes. A row with the code -1 is NaN."""
        if len(self.dense) > _FEW_COLUMNS and n_rows * len(self.dense) > _MAX_DENSE:
            raise SurveyError(
                f"{n_rows:,} rows by {len(self.dense):,} columns pass the limit of {_MAX_DENSE:,} numbers. "
                "This model cannot keep a factor of many levels as codes. Merge levels, or use fewer terms."
            )
        out, gaps = np.empty((n_rows, len(self.dense)), order="F"), np.zeros(n_rows, dtype=bool)

        def fill_dense(rows: slice) -> None:
            for target, (each, pick) in zip(out.T, self.dense, strict=True):
                if len(pick) == 1 and (contrast := each.contrasts[0]) is not None:
                    column = contrast[:, pick[0]].astype(float)
                    column.take(values[each.names[0]][rows], out=target[rows], mode="wrap")
                else:
                    target[rows] = each.product(values, pick, rows) if pick else 1

        parts = list(blocks(n_rows, 16))
        list(in_threads(fill_dense, parts) if len(parts) > 1 else map(fill_dense, parts))
        for name in self.names:
            if values[name].ndim == 1:
                gaps |= values[name] < 0
        if self.coding is None:
            return with_gaps(out, gaps) if gaps.any() else out
        out[np.flatnonzero(gaps)] = np.nan
        coded = (Coded(*each.crossed(values), _own(each.product(values, pick))) for each, pick in self.coded)
        return with_gaps(ModelMatrix(Matrix(out, tuple(coded)), self.coding), gaps)


def _own(values: Array | None) -> Array | None:
    """Numbers that are safe from later changes to the user's frame."""
    return values if values is None or values.flags.owndata else values.copy()
