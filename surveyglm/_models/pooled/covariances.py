"""Covariance matrices pooled over imputations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._base.errors import SurveyError, listing
from ..._base.summary import Printable, Summary
from ..._estimates.covariances.results import SurveyCovariance
from ..._inference import rubin
from ..._inference.estimates import Estimates
from .estimates import PooledResults


def check_order(ours: list[Any], theirs: list[Any], i: int) -> None:
    """Variables may have other names in each imputation, but no name may stand in another's place."""
    pairs = list(zip(ours, theirs, strict=False))
    if len(ours) != len(theirs) or any(
        a != b and (b, b) not in pairs and (a, a) not in pairs and (b in ours or a in theirs)
        for a, b in pairs
    ):
        raise SurveyError(
            f"Results 0 and {i} do not have the same variables in the same order: "
            f"{listing(filter(None, ours))} against {listing(filter(None, theirs))}."
        )


class PooledCovariance(Printable):
    """A `SurveyCovariance` of each imputation, combined. The members are theirs, and the names the first's.

    Attributes
    ----------
    n_imputations : int
    """

    def __init__(self, parts: list[SurveyCovariance], within: str) -> None:
        names = parts[0]._levels.names
        for i, part in enumerate(parts):
            check_order(names, part._levels.names, i)
        self._parts = [part._named(names) for part in parts]
        self._within = within
        self.n_imputations = len(parts)
        self.nobs = min(part.nobs for part in parts)

    def _average(self, function: Callable[[SurveyCovariance], Any]) -> Any:
        return sum(map(function, self._parts)) / self.n_imputations

    def _pooled(self, function: Callable[[SurveyCovariance], Estimates]) -> PooledResults:
        return PooledResults(list(map(function, self._parts)), self._within)

    @property
    def mean(self) -> pd.Series:
        """The means."""
        return self._average(lambda part: part.mean)

    @property
    def cov_mean(self) -> pd.DataFrame:
        """The covariance of the means, with what the imputations add."""
        sampling = rubin.sampling_part([part.cov_mean.to_numpy() for part in self._parts], self._within)
        return self._parts[0]._levels.frame(
            sampling + rubin.between_part(np.array([p.mean for p in self._parts]))
        )

    @property
    def shares(self) -> pd.DataFrame:
        """The share of each variable's variance at each level."""
        return self._average(lambda part: part.shares)

    def cov(self, level: str = "total") -> pd.DataFrame:
        """The mean of the covariance matrices at a level."""
        return self._average(lambda part: part.cov(level))

    def corr(self, level: str = "total") -> pd.DataFrame:
        """The mean of the correlation matrices at a level."""
        return self._average(lambda part: part.corr(level))

    def cov_estimates(self, level: str = "total") -> PooledResults:
        """Each variance and covariance, with its pooled standard error and limits."""
        return self._pooled(lambda part: part.cov_estimates(level))

    def corr_estimates(self, level: str = "total") -> PooledResults:
        """Each correlation, with its pooled standard error and limits."""
        return self._pooled(lambda part: part.corr_estimates(level))

    def regress(self, formula: str, level: str = "total") -> PooledResults:
        """The pooled slopes of a regression at a level."""
        return self._pooled(lambda part: part.regress(formula, level))

    def summary(self, *, digits: int = 4, title: str | None = None) -> Summary:
        """The means and the total correlations."""
        means = pd.DataFrame({"mean": self.mean, "se": np.sqrt(np.diag(self.cov_mean))})
        facts = [("Imputations", self.n_imputations), *self._parts[0]._all_facts()]
        return Summary(
            title or "Pooled covariance",
            facts,
            [("Means", means), ("Correlations", self.corr())],
            digits=digits,
        )
