"""Covariance matrices at three levels, and the design-based covariance of functions of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._base.arrays import Array, unit_of
from ..._base.errors import NO_ROWS, NoRowsError, SurveyError, check_choice, listing
from ..._base.matrix import Matrix
from ..._base.parts import Parts, RowRecord
from ..._design import AnyDomain, Covariance, Domain, Estimator, Replicates
from ..._numerics.linalg import takes_part
from ..._numerics.moments import Moments, decompose
from ..sums import weighted_means

LEVELS = ("total", "within", "between")


@dataclass(frozen=True, eq=False)
class Measured(RowRecord):
    """Variables on some rows, with each row's group, and the labels of its stratum."""

    values: Array
    domain: Domain
    groups: Array
    strata: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Levels:
    """Variables on a domain's rows, less a `shift` that keeps them accurate.

    Without groups `n_groups` is 0.
    """

    names: list[Hashable]
    parts: Parts[Measured]
    shift: Array
    domain: AnyDomain
    n_groups: int
    bias_correction: bool
    noise_correction: bool

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "values" in state:  # as a pickle of format 1 has it
            values, groups, n = state.pop("values").T, state.pop("groups"), state["domain"].n
            part = Measured(
                values,
                state["domain"],
                np.zeros(n, np.intp) if groups is None else groups,
                pd.DataFrame(index=range(n)),
            )
            state.update(parts=Parts(part), n_groups=0 if groups is None else int(groups.max()) + 1)
        vars(self).update(state)

    def with_variables(self, names: list[Any], read: Callable[[Measured], tuple[Array, Any]]) -> Levels:
        """Other variables. `read` gives the rows that have them, and a sequence of their columns on those."""

        def chosen(part: Measured) -> Measured:
            mask, values = read(part)
            return replace(part[mask], values=np.array(values, dtype=float).T)

        return replace(self, names=names, parts=self.parts.map(chosen)).centred()

    def centred(self) -> Levels:
        """With the first row taken off values that are new, and so can be changed in place."""
        parts = self.parts
        shift = parts.reduce(lambda part: part.values[0].copy(), lambda first, _: first)
        if shift is None:
            raise NoRowsError(NO_ROWS)
        moved = parts.map(lambda part: replace(part, values=np.subtract(part.values, shift, out=part.values)))
        return replace(self, shift=shift)._on(moved)

    def restrict(self, chosen: Callable[[Measured], Array]) -> Levels:
        return self._on(self.parts.map(lambda part: part[chosen(part)]))

    def _on(self, parts: Parts[Measured]) -> Levels:
        """The same analysis of some of the rows, whose groups are numbered anew."""
        size = max(self.n_groups, 1)
        present = parts.reduce(lambda part: np.bincount(part.groups, minlength=size)) > 0
        if not present.all():
            number = np.cumsum(present) - 1
            parts = parts.map(lambda part: replace(part, groups=number[part.groups]))
        return replace(
            self, parts=parts, domain=self.domain.of(parts), n_groups=self.n_groups and int(present.sum())
        )

    def decompose(
        self,
        parts: Parts[Measured],
        weights: Callable[[Measured], Array] | None = None,
        n_groups: int | None = None,
    ) -> Moments:
        """The moments of `parts`, under their own weights or others, and with this many groups or its own."""
        unit, read = self._unit, weights or (lambda part: part.domain.weights)
        return decompose(
            parts,
            lambda part: (part.values, read(part) / unit, part.groups),
            n_groups or max(self.n_groups, 1),
            len(self.names),
        )

    @property
    def _unit(self) -> float:
        return unit_of(np.array([self.domain.total_weight / self.domain.n]))

    @cached_property
    def moments(self) -> Moments:
        return self.decompose(self.parts)

    @cached_property
    def cov_mean(self) -> Covariance:
        return self.domain.covariance(weighted_means(self.parts, lambda part: part.values, len(self.names)))

    def check(self, level: str) -> None:
        check_choice("level", level, LEVELS)
        if level != "total" and not self.n_groups:
            raise SurveyError(
                f"The design has no clusters, so there is no {level} level. Name a column in groups=."
            )

    def _stretch(self, moments: Moments) -> float:
        if not self.noise_correction or not self.n_groups:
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
        matrix = self.matrix(level)[np.ix_(chosen, chosen)]
        names = np.array(self.names, dtype=object)[chosen]
        if (matrix.diagonal() <= 0).any():
            raise SurveyError(
                f"{listing(names[matrix.diagonal() <= 0])} has no variance at the {level} level. Leave it "
                "out."
            )
        scale = 1 / np.sqrt(matrix.diagonal())
        values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
        if values[0] < 1e-12:
            few = level == "between" and self.n_groups <= len(names)
            cause = f"there are only {self.n_groups} groups" if few else "they are collinear there"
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
        moments, unit, total = self.moments, self._unit, self.domain.total_weight
        total_mix, within_mix = {"total": (1, 0), "within": (0, 1), "between": (1, -1)}[level]
        stretch = self._stretch(moments)
        within, between = (
            np.einsum("jk,jk->j", left @ each, right) for each in (moments.within, moments.between)
        )

        def scores(part: Measured) -> Matrix:
            out, values, codes = np.zeros((len(left), len(part))), part.values.T, part.groups
            if total_mix:
                deviations = values - moments.mean[:, None]
                out += (left @ deviations) * (right @ deviations) - (within + between)[:, None]
            if within_mix:
                deviations = values - moments.group_means.take(codes, axis=1)
                out += within_mix * stretch * ((left @ deviations) * (right @ deviations) - within[:, None])
            if within_mix and stretch != 1 and moments.concentration is not None:
                own = (
                    2 * part.domain.weights / unit / moments.group_weights[codes]
                    - moments.concentration[codes]
                )
                out += within_mix * stretch**2 * np.outer(within, own - moments.noise)
            return Matrix(out.T)

        def one(batch: Replicates[Measured], r: int) -> Any:
            try:
                with np.errstate(all="ignore"):
                    return function(self.matrix(level, self.decompose(batch.parts, batch.one(r))))
            except (np.linalg.LinAlgError, SurveyError):
                return estimate * np.nan

        def replicate(batch: Replicates[Measured]) -> Array:
            return np.array([one(batch, r) for r in range(batch.count)])

        estimate = function(self.matrix(level))
        return self.domain.covariance(
            Estimator(estimate, self.parts, scores, len(left), lambda t: jacobian @ t / total, replicate)
        )
