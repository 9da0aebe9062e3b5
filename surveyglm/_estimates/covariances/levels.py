"""Covariance matrices at three levels, and the design-based covariance of functions of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._base.arrays import Array, divide
from ..._base.errors import SurveyError, check_choice, listing
from ..._base.grouping import compact
from ..._design import Covariance, Domain, Estimator, Replicates
from ..._numerics.linalg import takes_part
from ..._numerics.moments import Moments, decompose
from ..sums import weighted_means

LEVELS = ("total", "within", "between")


@dataclass(frozen=True, eq=False)
class Levels:
    """Variables on a domain's rows, a row of `values` each, less a `shift` that keeps them accurate."""

    names: list[Hashable]
    values: Array
    shift: Array
    domain: Domain
    groups: Array | None
    bias_correction: bool
    noise_correction: bool

    def with_variables(self, names: list[Any], values: Any) -> Levels:
        """Other variables on the same rows."""
        shift = np.array([row[0] for row in values], dtype=float)
        centred = np.empty((len(names), self.domain.n))
        for out, row, first in zip(centred, values, shift, strict=True):
            np.subtract(row, first, out=out)
        return replace(self, names=names, values=centred, shift=shift)

    def restrict(self, mask: Array) -> Levels:
        groups = None if self.groups is None else compact(self.groups[mask])[0]
        return replace(self, values=self.values[:, mask], domain=self.domain.restrict(mask), groups=groups)

    @cached_property
    def _codes(self) -> tuple[Array, int]:
        if self.groups is None:
            return np.zeros(self.domain.n, dtype=np.intp), 1
        return self.groups, int(self.groups.max()) + 1

    @cached_property
    def moments(self) -> Moments:
        return decompose(self.values, self.domain.weights, *self._codes)

    @cached_property
    def cov_mean(self) -> Covariance:
        return self.domain.covariance(weighted_means(self.values.T, self.domain.weights))

    def check(self, level: str) -> None:
        check_choice("level", level, LEVELS)
        if level != "total" and self.groups is None:
            raise SurveyError(
                f"The design has no clusters, so there is no {level} level. Name a column in groups=."
            )

    def _stretch(self, moments: Moments) -> float:
        if not self.noise_correction or self.groups is None:
            return 1.0
        if moments.noise > 1 - 1e-12:
            raise SurveyError("Every group has one row, so noise_correction cannot part within from between.")
        return 1 / (1 - moments.noise)

    def matrix(self, level: str, moments: Moments | None = None) -> Array:
        """The covariance matrix at a level, of the sample or of a replicate's `moments`."""
        self.check(level)
        moments = moments or self.moments
        moved = (self._stretch(moments) - 1) * moments.within
        if level == "within":
            return moments.within + moved
        between = moments.between + (self.cov_mean.matrix if self.bias_correction else 0)
        return between - moved if level == "between" else between + moments.within

    def frame(self, matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(matrix, index=self.names, columns=self.names, copy=True)

    def check_varying(self, level: str) -> None:
        """Raise, naming the variable, unless each has some variance at this level."""
        for j in range(len(self.names)):
            self.check_regular(level, [j])

    def check_regular(self, level: str, chosen: Any) -> None:
        """Raise, naming the variables, unless their matrix at this level is positive definite."""
        matrix, names = self.matrix(level)[np.ix_(chosen, chosen)], np.array(self.names, dtype=object)[chosen]
        if (matrix.diagonal() <= 0).any():
            raise SurveyError(
                f"{listing(names[matrix.diagonal() <= 0])} has no variance at the {level} level. Leave it "
                "out."
            )
        scale = 1 / np.sqrt(matrix.diagonal())
        values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
        if values[0] < 1e-12:
            few = level == "between" and self._codes[1] <= len(names)
            cause = f"there are only {self._codes[1]} groups" if few else "they are collinear there"
            if values[0] < -1e-9:
                cause = "the noise correction took more than the groups differ by"
            raise SurveyError(
                f"The {level} matrix of {listing(names[takes_part(vectors[:, values < 1e-12])])} is "
                f"singular: {cause}. Use fewer variables."
            )

    def covariance(
        self, level: str, left: Array, right: Array, jacobian: Array, function: Callable[[Array], Array]
    ) -> Covariance:
        """The design-based covariance of `function` of the level's matrix S.

        To first order the function must be `jacobian` times the bilinear forms ``left[j] @ S @ right[j]``.
        """
        moments, weights, (codes, n_groups) = self.moments, self.domain.weights, self._codes
        total_mix, within_mix = {"total": (1, 0), "within": (0, 1), "between": (1, -1)}[level]
        stretch = self._stretch(moments)
        within, between = (
            np.einsum("jk,jk->j", left @ each, right) for each in (moments.within, moments.between)
        )
        squares = (
            np.bincount(codes, divide(weights, moments.group_weights[codes]) ** 2) if stretch != 1 else None
        )

        def scores(rows: slice) -> Array:
            out = np.zeros((len(left), rows.stop - rows.start))
            if total_mix:
                deviations = self.values[:, rows] - moments.mean[:, None]
                out += (left @ deviations) * (right @ deviations) - (within + between)[:, None]
            if within_mix:
                deviations = self.values[:, rows] - moments.group_means.take(codes[rows], axis=1)
                out += within_mix * stretch * ((left @ deviations) * (right @ deviations) - within[:, None])
            if within_mix and squares is not None:
                own = 2 * weights[rows] / moments.group_weights[codes[rows]] - squares[codes[rows]]
                out += within_mix * stretch**2 * np.outer(within, own - moments.noise)
            return out.T

        def one(replicate: Array) -> Any:
            try:
                with np.errstate(all="ignore"):
                    return function(self.matrix(level, decompose(self.values, replicate, codes, n_groups)))
            except (np.linalg.LinAlgError, SurveyError):
                return estimate * np.nan

        def replicate(batch: Replicates) -> Array:
            return np.array([one(batch.one(r)) for r in range(batch.count)])

        estimate = function(self.matrix(level))
        return self.domain.covariance(
            Estimator(estimate, scores, lambda t: jacobian @ t / weights.sum(), replicate)
        )
