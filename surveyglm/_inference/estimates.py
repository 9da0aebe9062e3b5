"""Labelled estimates with a covariance: the base of results that are not statsmodels' own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._base import records
from .._base.arrays import Array, root
from .._base.summary import Facts, Printable, Summary
from .intervals import estimate_frame, exponentiated, probability_limits

E = TypeVar("E", bound="Estimates")
_KINDS: dict[str, type[Estimates]] = {}


@records.record("estimates")
@dataclass(frozen=True, eq=False)
class _Saved:
    """The saved form of `Estimates`. The names of its classes and their attributes are part of the format."""

    kind: str
    attributes: dict[str, Any]

    def revive(self) -> Estimates:
        found = object.__new__(Estimates if self.kind == "Estimates" else _KINDS[self.kind])
        vars(found).update(self.attributes)
        return found


records.REVIVERS[_Saved] = _Saved.revive


class Estimates(Printable):
    """Estimates with design-based standard errors, t tests and intervals."""

    # What the labels leave unsaid, such as the event or a reference level. Pooled estimates must agree in it.
    _meaning: Mapping[str, Any] = MappingProxyType({})
    _are_probabilities = False

    def __init__(
        self, title: str, params: pd.Series, cov: Array, df: Any, facts: Facts = (), notes: Sequence[str] = ()
    ) -> None:
        self._title, self._params, self._cov, self._df = title, params, cov, df
        self._facts, self._notes = list(facts), list(notes)

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("surveyglm."):
            _KINDS[cls.__name__] = cls

    def __reduce__(self) -> tuple[Any, ...]:
        if type(self) not in (Estimates, *_KINDS.values()):  # a user's subclass
            return object.__new__, (type(self),), vars(self)
        return records.reduce(_Saved(type(self).__name__, vars(self)))

    def _defined_by(self: E, meaning: Mapping[str, Any]) -> E:
        self._meaning = dict(meaning)
        return self

    def _series(self, values: Any, name: str | None = None) -> pd.Series:
        return pd.Series(np.array(values), index=self._params.index, name=name)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._params.copy()

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(root(self._cov.diagonal()))

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics."""
        return self.summary_frame()["t"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self.summary_frame()["pvalue"]

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(self._cov.copy(), index=self._params.index, columns=self._params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits, in columns 0 and 1 as in statsmodels."""
        return self.summary_frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors, tests and limits."""
        values, se = self._params.to_numpy(), root(self._cov.diagonal())
        frame = estimate_frame(values, se, self._df, alpha, self._params.index)
        if self._are_probabilities:
            frame[["lower", "upper"]] = probability_limits(values, se, self._df, alpha)
        return frame

    def summary(self, alpha: float = 0.05, *, digits: int = 4, title: str | None = None) -> Summary:
        """The estimates as a printed table, with so many decimal `digits`."""
        return self._summary_of(self.summary_frame(alpha), alpha, digits, title)

    def _summary_of(self, frame: pd.DataFrame, alpha: float, digits: int, title: str | None) -> Summary:
        return Summary(
            title or self._title, self._facts, [(level_caption(alpha), frame)], self._notes, digits
        )


class Ratios(Estimates):
    """Ratios, with tests against 1 and limits that are formed on the log scale."""

    def _logs(self) -> Estimates:
        ratio = self._params.to_numpy()
        return Estimates("", np.log(self._params), self._cov / np.outer(ratio, ratio), self._df)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Ratios, standard errors, tests and limits."""
        return exponentiated(self._logs().summary_frame(alpha), "estimate")


def level_caption(alpha: float, what: str = "Estimates") -> str:
    return f"{what}, with {100 * (1 - alpha):g}% limits"
