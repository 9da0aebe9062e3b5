"""Statsmodels' wrapper, which labels the arrays of results."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper

from ..._base import files


class Wrapper(wrapper.ResultsWrapper):
    """Labels the arrays of a `SurveyResults`, and leaves saving to it."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **dict.fromkeys(["params", "bse", "tvalues", "pvalues", "deff"], "columns"),
        **dict.fromkeys(["fittedvalues", "resid", "resid_response", "resid_pearson"], "rows"),
        **dict.fromkeys(["resid_working", "resid_deviance"], "rows"),
    }

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Lower and upper confidence limits."""
        return self.model.data.wrap_output(self._results.conf_int(alpha), "columns")

    def cov_params(self, r_matrix: Any = None) -> Any:
        """The design-based covariance of the estimates, or of ``r_matrix @ params``."""
        matrix = self._results.cov_params(r_matrix)
        return self.model.data.wrap_output(matrix, "cov") if r_matrix is None else matrix

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Makes ``isinstance`` true of the results' own class too."""
        return type(self._results)

    @property
    def save(self) -> Callable[..., None]:
        return self._results.save

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __copy__(self) -> Any:
        return self._results.__copy__()

    def __deepcopy__(self, memo: Any) -> Any:
        return self._results.__deepcopy__(memo)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """The same as `surveyglm.load`."""
        return files.load(fname)

    def __repr__(self) -> str:
        return f"<{type(self._results).__name__} of {self.model.endog_names}: see summary()>"

    def _repr_html_(self) -> str:
        return self._results.summary().as_html()


class LikelihoodWrapper(Wrapper, LikelihoodResultsWrapper):
    """The wrapper of results that subclass statsmodels' LikelihoodModelResults."""
