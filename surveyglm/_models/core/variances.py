"""Results whose coefficients are followed by variances."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._base.arrays import Array
from ..._inference.intervals import log_limits
from .results import SurveyResults


class WithVariances(SurveyResults):
    """A variance of 0 has no error. The fit's ``variance_df``, if any, are those of the variances' limits."""

    @property
    def _p(self) -> int:
        return len(self.model._spec.terms.names)

    @property
    def _se(self) -> Array:
        se = super()._se
        se[self._p :][self.params[self._p :] == 0] = np.nan
        return se

    def _limits(self, alpha: float) -> Array:
        bounds, own = super()._limits(alpha), np.array(self._scale) == "log"
        if (df := self._fit.details.variance_df) is not None:
            df = np.minimum(df[own[self._p :]], self.df_resid)
            bounds[own] = log_limits(self.params[own], self._se[own], df, alpha)
        bounds[own & (self.params == 0), 0] = 0
        return bounds

    @property
    def fe_params(self) -> pd.Series:
        """The population's coefficients."""
        return pd.Series(self.params, index=self._names).iloc[: self._p]

    @property
    def bse_fe(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(self.bse, index=self._names).iloc[: self._p]
