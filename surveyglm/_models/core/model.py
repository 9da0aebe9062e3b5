"""What every model shares: its description, its place in statsmodels, and its saved form."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.data import handle_data
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from ..._base import columns, records
from ..._base.arrays import Array
from ..._base.errors import SurveyError, check_choice, check_positive, listing, warn
from ..._base.matrix import Exog, ModelMatrix, as_array, select
from ..._base.partitions import needs_memory
from ..._base.parts import Parts, RowRecord
from ..._design import AnyDomain, Domain
from ..._formula import Coding, Terms
from ..._inference.intervals import NO_DF
from ..._numerics.families import kernel_of
from .compat import CodedData, attach_formula
from .keywords import check_missing, model_keywords
from .refusals import GLM_MODEL, refuses

Options = TypeVar("Options")
More = TypeVar("More")

_KINDS: dict[str, type[SurveyModel]] = {}


@records.record("rows")
@dataclass(frozen=True, eq=False)
class Rows(RowRecord, Generic[More]):
    """All that a model holds for each row or cell. `more` is the record of the model's own kind."""

    endog: Array
    exog: Exog
    index: pd.Index
    more: More

    @property
    def domain(self) -> Domain:
        return self.more.domain  # type: ignore[attr-defined]

    @property
    def matrix(self) -> Array:
        """`exog` as a plain array."""
        return as_array(self.exog)


@dataclass(frozen=True, eq=False)
class Source(Generic[More]):
    """A model's rows as parts, and their domain."""

    parts: Parts[Rows[More]]
    domain: AnyDomain

    @classmethod
    def of(cls, rows: Rows[More]) -> Source[More]:
        return cls(Parts(rows), rows.domain)


@records.record("spec")
@dataclass(frozen=True, eq=False)
class Spec(Generic[Options, More]):
    """A model, as plain data.

    Attributes
    ----------
    facts, notes
        What a summary says of the data and the design.
    options
        The record of the model's own kind. It must hold nothing of any row.
    labelled : bool
        Whether results come as pandas objects.
    confined : bool
        Whether some level or cell lies within one PSU.
    source : Source or None
        Takes the place of `rows` if they are in partitions. It is never saved.
    origin : callable or None
        Gives the `Source` with further columns of the data among its variables, and a subset's mask. It is
        never saved.
    """

    response: str
    terms: Terms
    coding: Coding | None
    nobs: int
    design_df: float | None
    facts: list[tuple[str, Any]]
    notes: list[str]
    options: Options
    rows: Rows[More] | None
    labelled: bool = True
    confined: bool = False
    source: Source[More] | None = None
    origin: Callable[[list[Any], Any], Source[More]] | None = field(default=None, metadata={"saved": False})

    @property
    def has_rows(self) -> bool:
        return self.rows is not None or self.source is not None

    def without_rows(self) -> Spec[Options, More]:
        return replace(
            self,
            rows=None,
            source=None,
            origin=None,
            coding=self.coding and self.coding.without_rows(self.nobs),
        )

    def mapped(self, function: Callable[[Rows[More]], Rows[More]]) -> Spec[Options, More]:
        source = self.source and replace(self.source, parts=self.source.parts.map(function))
        return replace(self, rows=self.rows and function(self.rows), source=source)


@records.record("saved")
@dataclass(frozen=True, eq=False)
class Saved:
    """A model, and the fit of it if results were saved."""

    kind: str
    spec: Spec
    fit: Any = None

    def reduce(self) -> tuple[Any, ...]:
        return records.reduce(
            self if self.spec.source is None else replace(self, spec=self.spec.without_rows())
        )

    def revive(self) -> Any:
        model = _KINDS[self.kind]._from_spec(self.spec)
        return model if self.fit is None else model._results(self.fit)


records.REVIVERS[Saved] = Saved.revive


class SurveyModel:
    """Builds the attributes that statsmodels expects from a `Spec`, without its costly checks."""

    _kind: ClassVar[str]
    _spec: Spec
    endog: Array | None

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            _KINDS[cls._kind] = cls

    @classmethod
    def _from_spec(cls, spec: Spec) -> Any:
        model = object.__new__(cls)
        model._adopt(spec)
        return model

    @staticmethod
    def _specify(make: Callable[[], Spec], design: Any, keywords: dict[str, Any]) -> Spec:
        """Run `make` as statsmodels' `keywords` ask."""
        with model_keywords(design, keywords):
            spec = make()
        check_missing(keywords, spec.facts)
        return spec

    def _adopt(self, spec: Spec) -> None:
        self._spec = spec
        rows = spec.rows
        names = (getattr(spec.options, "columns", None) or spec.terms).names
        endog: Any = np.zeros(0) if rows is None else rows.endog
        exog: Any = np.zeros((0, len(names))) if rows is None else rows.exog
        if isinstance(exog, ModelMatrix):
            exog = np.broadcast_to(0.0, exog.shape)
        if spec.labelled:
            index = None if rows is None else rows.index
            endog = pd.Series(endog, index, copy=False)
            exog = pd.DataFrame(exog, index, names, copy=False)
        self.data = handle_data(endog, exog, "none", False)
        if rows is not None and isinstance(rows.exog, ModelMatrix):
            self.data = CodedData.of(self.data, rows.exog)
        self.data.xnames, self.data.ynames = list(names), spec.response
        constants = [found[0] for term, found in spec.terms.positions.items() if not spec.terms.factors[term]]
        self.data.const_idx = constants[0] if constants else None
        self.k_constant = self.data.k_constant = len(constants)
        self.endog = None if rows is None else rows.endog
        self.nobs = spec.nobs
        self.df_model = sum(len(spec.terms.positions[term]) for term in spec.terms.testable)
        if spec.coding is not None:
            self.formula = spec.coding.formula
            attach_formula(self.data, self.formula, spec.coding.design_info)

    @cached_property
    def exog(self) -> Array | None:
        """The model matrix. If a factor has many levels, it is formed only when it is asked for."""
        return None if self._spec.rows is None else self._spec.rows.matrix

    @property
    def _columns(self) -> list[str]:
        """The names of the model matrix's columns."""
        return list(self.data.xnames)

    def initialize(self) -> None:
        """Nothing is left to do: `fit` checks the rank."""

    def _results(self, fit: Any) -> Any:
        raise NotImplementedError

    @property
    def _rows(self) -> Rows:
        return self._need_rows()

    def _need_rows(self) -> Rows:
        if self._spec.source is not None:
            raise needs_memory(
                "A value for each fitted row", "Use result.predict(data), which gives a Dask Series"
            )
        if self._spec.rows is None:
            raise SurveyError("This needs the rows, which remove_data() took out. Fit the model again.")
        return self._spec.rows

    @property
    def _source(self) -> Source[Any]:
        return self._spec.source or Source.of(self._rows)

    def _without_rows(self) -> Any:
        return self._from_spec(self._spec.without_rows())

    def _without_columns(self, absent: list[int]) -> Any:
        """The model of the same rows that lacks some columns."""
        terms = self._spec.terms
        kept = sorted(set(range(len(terms.names))) - set(absent))
        spec = self._spec.mapped(lambda rows: replace(rows, exog=select(rows.exog, kept)))
        return self._from_spec(replace(spec, terms=terms.without(absent)))

    def _inference_df(self, df: Any) -> float | None:
        """The value of ``fit(df=...)``; None if it is the design's and that is unknown."""
        if not isinstance(df, str):
            return check_positive("df", df)
        check_choice("df", df, ("design", "residual"))
        value = self._spec.design_df
        if value is None:
            if df == "residual":
                raise SurveyError("df='residual' needs the design's df. Give df= with the published table.")
            return None
        if df == "residual":
            # One coefficient is free, as a mean is, however the constant is coded. Absorbed groups take it.
            absorbed = getattr(self._spec.options, "groups", None) is not None
            value = max(value + (not absorbed) - len(self._spec.terms.names), 0)
        if value == 0:
            warn(
                NO_DF
                if self._spec.design_df == 0
                else "df='residual' leaves no df, so limits and tests are NaN."
            )
        return value

    def _new_matrix(
        self, exog: Any, transform: bool = True, wide: bool = False
    ) -> tuple[Any, pd.DataFrame | None]:
        """The model matrix of new data, and the data as a frame if they are one."""
        coding, names = self._spec.coding, self._columns
        wanted = coding.variables if transform and coding is not None else names
        if isinstance(exog, pd.Series) and len(wanted) == 1 and wanted[0] not in exog.index:
            exog = exog.to_frame(wanted[0] if exog.name is None or coding is None else exog.name)
        if isinstance(exog, dict | pd.Series):
            is_one_row = not any(np.ndim(value) for _, value in exog.items())
            exog = pd.DataFrame([dict(exog)]) if is_one_row else pd.DataFrame(exog)
        if transform and coding is not None:
            frame = columns.as_frame(exog)
            # The model may lack columns of its formula: an absorbed intercept, or aliased scores.
            position = coding.design_info.column_name_indexes
            return select(coding.matrix(frame, wide), [position[name] for name in names]), frame
        frame = exog if isinstance(exog, pd.DataFrame) else None
        if frame is not None and set(names) <= set(frame.columns):
            exog = frame[names]
        matrix = np.asarray(exog, dtype=float)
        matrix = matrix.reshape(-1, 1) if len(names) == 1 and matrix.ndim < 2 else np.atleast_2d(matrix)
        if matrix.shape[1] != len(names):
            raise SurveyError(f"exog has {matrix.shape[1]} columns, and the model has {listing(names)}.")
        return matrix, frame

    def __reduce__(self) -> tuple[Any, ...]:
        return Saved(self._kind, self._spec).reduce()

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: Any) -> Any:
        return self._from_spec(records.duplicate(self._spec))


@refuses(GLM_MODEL)
class GLMModel(SurveyModel, GLM):
    """The base of the models that subclass statsmodels' GLM. Their options have a `family`."""

    @property
    def offset_name(self) -> Any:
        """The column of the offset, if there is one."""
        return getattr(self._spec.options, "offset", None)

    @property
    def exposure_name(self) -> Any:
        """The column of the exposure, if there is one."""
        return getattr(self._spec.options, "exposure", None)

    def _adopt(self, spec: Spec) -> None:
        super()._adopt(spec)
        self.family = spec.options.family

    def predict(self, params: Any, exog: Any = None, *, which: str = "mean") -> Array:
        """The means, or with ``which="linear"`` the linear predictor, for a matrix `exog` under `params`."""
        check_choice("which", which, ("mean", "linear"))
        matrix = self._rows.exog if exog is None else np.asarray(exog, dtype=float)
        eta = matrix @ np.asarray(params) + self._known_part(exog is None)
        return eta if which == "linear" else kernel_of(self.family).mean(eta)

    def _known_part(self, on_own_rows: bool) -> Any:
        return 0.0


def check_family(family: Any) -> Any:
    """A copy of a statsmodels family instance, Gaussian by default.

    Statsmodels keeps the trials of its last fit on a binomial family, so the user's own cannot be shared.
    """
    if family is None:
        return families.Gaussian()
    if not isinstance(family, families.Family):
        raise SurveyError(f"family must be an instance such as sm.families.Binomial(), not {family!r}.")
    family = copy.deepcopy(family)
    if isinstance(family, families.Binomial):
        family.n = 1
    kernel_of(family)  # which refuses a variance function that it cannot follow
    return family
