"""The rows of a model matrix when some variables are set to other values.

Only their terms are coded again.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._base import columns
from ..._base.arrays import Array
from ..._base.errors import SurveyError, is_number, listing
from ..._base.grouping import describe_row
from ..._base.matrix import Exog, Matrix, ModelMatrix
from ..._formula import Coding
from ..core.model import Rows
from .rows import GLMRows, Options

# The value of each variable that is set: one for all rows, or an array.
Setting = Mapping[Any, Any]


@dataclass(frozen=True, eq=False)
class Changer:
    """Sets variables. Without a `coding`, they are the columns `names` themselves."""

    coding: Coding | None
    names: list[str]
    options: Options

    def variable(self, rows: Rows[GLMRows], name: Any) -> pd.Series:
        return (
            pd.Series(rows.matrix[:, self.names.index(name)])
            if self.coding is None
            else rows.more.variables[name]
        )

    def factors(self, variables: Any) -> dict[str, Any]:
        """The factors that read some of the `variables`."""
        found = {} if self.coding is None else self.coding.factors
        return {name: each for name, each in found.items() if set(each.expression.variables) & set(variables)}

    def moving(self, variables: Any) -> Array:
        """Which columns depend on the `variables`."""
        if self.coding is None:
            return np.isin(self.names, list(variables))
        return self.coding.filler(among=frozenset(self.factors(variables))).filled

    def _data(self, rows: Rows[GLMRows], setting: Setting) -> dict[str, Any]:
        data = dict(rows.more.variables)
        for name in setting.keys() & data.keys():
            if isinstance(value := setting[name], str) and data[name].dtype.kind in "iuf":
                raise SurveyError(f"{name} is numeric, so set it to a number and not to {value!r}.")
            kept = data[name].dtype if columns.is_categorical(data[name]) else None
            if kept is not None and value not in kept.categories:
                raise SurveyError(
                    f"{name} has no level {value!r}. Its levels are {listing(kept.categories)}."
                )
            data[name] = pd.Series(
                [value] * len(rows) if isinstance(value, tuple) else value, data[name].index, kept
            )
        return data

    def constants(self, rows: Rows[GLMRows], setting: Setting) -> dict[str, Array]:
        """For a `setting` of single values, the factors that it alone decides, coded on one row."""
        for name in setting.keys() & {self.options.offset, self.options.exposure}:
            least = 0 if name == self.options.exposure else -np.inf
            if not (is_number(setting[name]) and least < setting[name] < np.inf):
                raise SurveyError(
                    f"{name} is the {'offset' if least else 'exposure'}, and cannot be {setting[name]!r}."
                )
        factors = {
            name: f
            for name, f in self.factors(setting).items()
            if set(f.expression.variables) <= set(setting)
        }
        data = self._data(rows[:1], setting) if factors else {}
        found = {name: each.coded(data, 1) for name, each in factors.items()}
        if undefined := [name for name, values in found.items() if not np.isfinite(values).all()]:
            raise SurveyError(
                f"{listing(undefined)} is not finite at {describe_row(setting)}. Choose other values."
            )
        return found

    def moved(self, rows: Rows[GLMRows], setting: Setting, constants: Mapping[str, Array]) -> ModelMatrix:
        """The `moving` columns under a `setting`, with zeros in the others."""
        n = len(rows)
        if self.coding is None:
            place = sparse.csr_array(sparse.identity(len(self.names)))[
                [self.names.index(name) for name in setting]
            ]
            return ModelMatrix(
                Matrix(np.array([np.broadcast_to(each, n) for each in setting.values()], float).T), place
            )
        filler = self.coding.filler(among=frozenset(self.factors(setting)))
        values = {name: np.broadcast_to(each, (n, *each.shape[1:])) for name, each in constants.items()}
        others = [name for name in filler.names if name not in values]
        data = self._data(rows, setting) if others else {}
        values |= {name: self.coding.factors[name].coded(data, n) for name in others}
        return ModelMatrix.of(filler.fill(values, n))

    def whole(self, rows: Rows[GLMRows], setting: Setting) -> Exog:
        """All columns under a `setting`."""
        if self.coding is None:
            return rows.matrix * ~self.moving(setting) + self.moved(rows, setting, {}).toarray()
        return self.coding.code(self._data(rows, setting), len(rows), wide=True)

    def set(self, rows: Rows[GLMRows], setting: Setting) -> Rows[GLMRows]:
        """The rows as they would be under a `setting`."""
        if not setting:
            return rows
        offset = None if rows.more.offset is None else self.offset(rows, setting)
        variables = {} if self.coding is None else self._data(rows, setting)
        return replace(
            rows, exog=self.whole(rows, setting), more=replace(rows.more, offset=offset, variables=variables)
        )

    def is_whole_offset(self, name: Any) -> bool:
        """Whether this column is the model's only offset or exposure, which can then be set without it."""
        given = [each for each in (self.options.offset, self.options.exposure) if each is not None]
        return self.coding is not None and name is not True and given == [name]

    def offset(self, rows: Rows[GLMRows], setting: Setting) -> Any:
        """A variable that is also the offset or exposure moves there too."""
        known = 0.0 if rows.more.offset is None else rows.more.offset
        for name, scale in ((self.options.offset, np.asarray), (self.options.exposure, np.log)):
            if name in setting and self.is_whole_offset(name):
                known = np.broadcast_to(scale(setting[name]), len(rows)).astype(float)
            elif name in setting:
                known = known + scale(setting[name]) - scale(self.variable(rows, name).to_numpy())
        return known

    def offset_slope(self, rows: Rows[GLMRows], name: Any) -> Any:
        own = float(name == self.options.offset)
        return own + 1 / self.variable(rows, name).to_numpy() if name == self.options.exposure else own
