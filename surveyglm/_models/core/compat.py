"""What statsmodels expects of a model's data, in 0.14 and in 0.15."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd
import statsmodels
from statsmodels.base.data import PandasData

from ..._base.matrix import ModelMatrix

_IS_014 = statsmodels.__version__.startswith("0.14")


def attach_formula(data: Any, formula: str, design_info: Any) -> None:
    """Put a formula and patsy's DesignInfo where this statsmodels looks for them."""
    data.formula = formula
    setattr(data, "design_info" if _IS_014 else "model_spec", design_info)


class CodedData(PandasData):
    """Statsmodels' record of a model's data, whose matrix is formed only when it is asked for."""

    _matrix: ModelMatrix

    @classmethod
    def of(cls, data: PandasData, matrix: ModelMatrix) -> CodedData:
        made: Any = object.__new__(cls)
        vars(made).update(
            {name: each for name, each in vars(data).items() if name not in ("exog", "orig_exog")},
            _matrix=matrix,
        )
        return made

    @cached_property
    def exog(self) -> Any:
        return self._matrix.toarray()

    @cached_property
    def orig_exog(self) -> pd.DataFrame:
        return pd.DataFrame(self.exog, self.row_labels, self.xnames, copy=False)

    @property
    def row_labels(self) -> pd.Index:
        return self.orig_endog.index
