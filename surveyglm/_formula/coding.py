"""What the fitted rows taught each factor, and the names and contrasts that patsy chooses for them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C
from patsy.contrasts import code_contrast_matrix

from .._base import columns
from .._base.arrays import Array
from .._base.errors import SurveyError, listing
from .._base.labels import own_form
from .._base.matrix import Exog, with_gaps
from .._base.records import Unavailable, decode, encode, record
from .expressions import Expression
from .filling import Filler
from .privacy import private_names
from .terms import Terms

# The most levels of a factor, columns of a model matrix, or cells of a table.
MAX_COLUMNS = 5000

_BOX = type(C([0]))
# What patsy's stateful transforms learn from the rows, by the attribute that holds it.
_LEARNED = {
    "_all_knots": "knots",
    **dict.fromkeys(["_sum", "current_mean", "current_M2", "_constraints"], "centring"),
}
_PROTOTYPE: dict[str, Any] = {}


@record("contrast")
@dataclass(frozen=True, eq=False)
class FixedContrast:
    """A contrast as its two matrices and their suffixes. Unlike patsy's, it can be saved."""

    full: tuple[Array, list[str]]
    reduced: tuple[Array, list[str]]

    @classmethod
    def of(cls, contrast: Any, levels: list[Any]) -> FixedContrast:
        coded = [code_contrast_matrix(full, levels, contrast) for full in (True, False)]
        if len(coded[0].matrix) != len(levels):
            raise patsy.PatsyError(f"the contrast has {len(coded[0].matrix)} rows")
        return cls(*((each.matrix, list(each.column_suffixes)) for each in coded))

    def code_with_intercept(self, levels: Any) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(*self.full)

    def code_without_intercept(self, levels: Any) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(*self.reduced)


@dataclass(frozen=True)
class Value:
    """An evaluated factor: a numeric matrix, or labels with what ``C()`` said of them."""

    numbers: Array | None = None
    labels: Any = None
    contrast: Any = None
    levels: Any = None

    @classmethod
    def of(cls, raw: Any, name: str, n_rows: int, as_factor: bool = False, is_plain: bool = False) -> Value:
        """`is_plain` says that `raw` is a variable which has been through `columns.plain`."""
        box = raw if isinstance(raw, _BOX) else None
        raw = box.data if box else raw
        if np.shape(raw)[:1] != (n_rows,) or np.ndim(raw) > 2:
            raise SurveyError(f"{name} must give one value for each row.")
        if np.ndim(raw) == 2 and not box:
            return cls(np.asarray(raw, dtype=float))
        labels = raw if isinstance(raw, pd.Series) else pd.Series(raw)
        labels = labels if is_plain and labels.dtype == np.float64 else columns.plain(labels)
        if box:
            return cls(None, labels, box.contrast, box.levels)
        if not as_factor and isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf":
            return cls(labels.to_numpy(dtype=float)[:, None])
        return cls(None, labels)

    def take(self, rows: Array) -> Value:
        if self.numbers is None:
            return replace(self, labels=self.labels.iloc[rows])
        return Value(self.numbers[rows])

    def missing(self) -> Array:
        return columns.missing(self.labels) if self.numbers is None else np.isnan(self.numbers.sum(axis=1))


@record("factor")
@dataclass(frozen=True, eq=False)
class Factor:
    """A factor with all that the fitted rows taught it. `levels` is None for a numeric one.

    `categories` has the categorical variables whose order or codes the expression may use, without their
    rows.
    """

    expression: Expression
    transforms: dict[str, Any]
    width: int = 0
    levels: list[Any] | None = None
    contrast: FixedContrast | None = None
    scored: dict[str, dict[Any, float]] | None = None
    row_wise: bool = True
    categories: dict[str, pd.Series] | None = None

    def value(self, data: Mapping[str, Any], n_rows: int) -> Value:
        if not self.row_wise:
            raise SurveyError(
                f"{self.expression.name} depends on the other rows, so it would mean something else on new "
                "data. Use center() or standardize(), or compute it as a column before fitting."
            )
        raw = self.evaluate(data)
        value = Value.of(raw, self.expression.name, n_rows, as_factor=self.levels is not None)
        if self.levels is None and value.numbers is None:
            return Value(columns.numbers(value.labels, self.expression.name)[:, None])
        return value

    def coded(self, data: Mapping[str, Any], n_rows: int) -> Array:
        """The factor's numeric matrix, or its `codes`."""
        value = self.value(data, n_rows)
        return self.codes(value.labels) if value.numbers is None else value.numbers

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "transforms": encode(self.transforms)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, transforms=decode(state["transforms"]))

    def evaluate(self, data: Mapping[str, Any]) -> Any:
        ordered = {name: _like(data[name], like, name) for name, like in (self.categories or {}).items()}
        return self.expression.evaluate(with_scores({**data, **ordered}, self.scored), self.transforms)

    def without_rows(self, n_rows: int) -> Factor:
        """A copy that holds only what is known to be free of rows."""
        expression = self.expression
        private = private_names(expression, {}, n_rows) if expression.private is None else expression.private
        namespace = {**expression.namespace, **{name: Unavailable(name, True) for name in private}}
        transforms = {
            key: each for key, each in self.transforms.items() if type(each).__module__.startswith("patsy.")
        }
        categories = {
            v: like for v, like in (self.categories or {}).items() if 5 * len(like.cat.categories) <= n_rows
        }
        if len(transforms) < len(self.transforms) or len(categories) < len(self.categories or {}):
            namespace["_learned"] = Unavailable(f"What {expression.name} learned from the rows", True)
        stripped = replace(expression, namespace=namespace)
        return replace(self, expression=stripped, transforms=transforms, categories=categories)

    def meaning(self) -> dict[str, Any]:
        """What the factor's coefficients stand for, beyond their names."""
        name = self.expression.name
        found: dict[str, Any] = {"levels": self.levels, "scores": self.scored}
        found["contrast"] = self.contrast and self.contrast.reduced[0].ravel().tolist()
        for transform in self.transforms.values():
            for key, learned in vars(transform).items():
                if key in _LEARNED and learned is not None:
                    count = getattr(transform, "_count", 1)  # center() keeps a sum
                    found.setdefault(_LEARNED[key], []).extend(
                        (np.ravel(learned) / count).astype(float).tolist()
                    )
        return {f"{what} of {name}": value for what, value in found.items() if value is not None}

    def codes(self, labels: pd.Series) -> Array:
        """Each label's position among the levels, and -1 where it is missing."""
        codes, found = pd.factorize(labels)
        position = {level: i for i, level in enumerate(self.levels or ())}
        found = [own_form(level, position) for level in found]
        unknown = [level for level in found if level not in position]
        if unknown:
            raise SurveyError(
                f"{self.expression.name} has the level {listing(map(repr, unknown))}, and the model was "
                f"fitted with {listing(map(repr, position))}."
            )
        return np.array([*(position[level] for level in found), -1])[codes]


def _like(values: pd.Series, like: pd.Series, name: str) -> pd.Series:
    """`values` with the categories of `like`, in their order."""
    if values.dtype == like.dtype and values.cat.categories.equals(like.cat.categories):
        return values
    codes = like.cat.categories.get_indexer(pd.Index(values.astype(object), tupleize_cols=False))
    if (codes < 0).any():
        raise SurveyError(
            f"{name} has the level {values[codes < 0].iloc[0]!r}, and the model was fitted with "
            f"{listing(map(repr, like.cat.categories))}."
        )
    return pd.Series(pd.Categorical.from_codes(codes, dtype=like.dtype), index=values.index)


def with_scores(data: Mapping[str, Any], scored: dict[str, dict[Any, float]] | None) -> Mapping[str, Any]:
    """`data`, with each variable in `scored` as numbers: the scores given, or else its own values."""
    scores = {
        name: (data[name].astype(object).map(ranks) if ranks else data[name]).astype(float)
        for name, ranks in (scored or {}).items()
    }
    return {**data, **scores}


class _PatsyFactor(patsy.EvalFactor):
    """Shows patsy a `Factor`: a prototype while it chooses the coding, and real values afterwards."""

    def __init__(self, factor: Factor) -> None:
        super().__init__(factor.expression.name)
        self.factor = factor

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, memorize_state: Any, data: Any) -> Any:
        factor = self.factor
        if data is not _PROTOTYPE:
            given = {name: pd.Series(data[name]) for name in factor.expression.variables}
            return factor.evaluate(given)
        if factor.levels is None:
            return np.zeros((1, factor.width))
        return C(factor.levels[:1], factor.contrast, factor.levels)


@record("coding")
@dataclass(frozen=True, eq=False)
class Coding:
    """The right-hand side of a formula, ready to code any data. Each term lists its factors' names."""

    formula: str
    factors: dict[str, Factor]
    term_factors: list[list[str]]

    @cached_property
    def design_info(self) -> patsy.DesignInfo:
        shown = {name: _PatsyFactor(factor) for name, factor in self.factors.items()}
        terms = [patsy.Term([shown[name] for name in term]) for term in self.term_factors]
        return patsy.design_matrix_builders([terms], lambda: iter([_PROTOTYPE]), patsy.EvalEnvironment([]))[0]

    @property
    def column_names(self) -> list[str]:
        return list(self.design_info.column_names)

    @property
    def variables(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return list(dict.fromkeys(v for factor in self.factors.values() for v in factor.expression.variables))

    @property
    def terms(self) -> Terms:
        slices = self.design_info.term_slices
        return Terms(
            self.column_names,
            {term.name(): list(range(part.start, part.stop)) for term, part in slices.items()},
            {":".join(term) or "Intercept": list(term) for term in self.term_factors},
            {name: list(factor.expression.variables) for name, factor in self.factors.items()},
        )

    def check_size(self) -> None:
        """Refuse a huge matrix before patsy lists its columns."""
        for term in self.term_factors:
            factors = [self.factors[name] for name in term]
            size = math.prod(len(f.levels) if f.levels is not None else f.width for f in factors)
            if size > MAX_COLUMNS:
                raise too_large(":".join(term), size)

    @cached_property
    def _fillers(self) -> dict[Any, Filler]:
        return {}

    def filler(self, wide: bool = False, among: frozenset[str] | None = None) -> Filler:
        """What fills the matrix, with `wide` factors as codes; or only the terms of the factors `among`."""
        if (wide, among) not in self._fillers:
            self._fillers[wide, among] = Filler(self.design_info, wide, among)
        return self._fillers[wide, among]

    def matrix(self, data: Any, wide: bool = False) -> Exog:
        """The model matrix of new data. A row with a missing value is NaN."""
        frame = columns.as_frame(data)
        given = {name: columns.column(frame, name, "The formula") for name in self.variables}
        keep = ~np.any([np.zeros(len(frame), bool), *map(columns.missing, given.values())], axis=0)
        kept = {name: columns.plain(series if keep.all() else series[keep]) for name, series in given.items()}
        if not keep.any():
            return np.full((len(frame), len(self.column_names)), np.nan)
        complete = self.code(kept, int(keep.sum()), wide)
        return complete if keep.all() else with_gaps(complete[np.cumsum(keep) - 1], ~keep)

    def code(self, data: Mapping[str, Any], n_rows: int, wide: bool = False) -> Exog:
        """The model matrix of variables that are plain and complete."""
        return self.filler(wide).fill(
            {name: each.coded(data, n_rows) for name, each in self.factors.items()}, n_rows
        )

    def __getstate__(self) -> dict[str, Any]:
        """What goes to a worker. Patsy's objects refuse to be pickled."""
        return {"formula": self.formula, "factors": self.factors, "term_factors": self.term_factors}

    def without_rows(self, n_rows: int) -> Coding:
        return replace(self, factors={name: each.without_rows(n_rows) for name, each in self.factors.items()})


def too_large(what: str, size: int) -> SurveyError:
    return SurveyError(
        f"{what} has {size:,} levels, and the limit is {MAX_COLUMNS:,}. If a continuous column became a "
        "factor, convert it to numbers or cut it into bands. To absorb many groups in a SurveyGLM, use "
        "within=."
    )
