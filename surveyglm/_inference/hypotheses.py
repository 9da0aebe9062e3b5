"""Linear hypotheses about estimates with a known covariance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from .._base.arrays import Array, divide
from .._base.errors import SurveyError, UntestableError, counted
from .._base.records import Deferred
from .._numerics.linalg import RANK_TOLERANCE, column_norms, triangle
from .corrections import Departures, Evidence


@dataclass(frozen=True)
class Contrasts:
    """Estimated contrasts, scaled so that a reference (such as the model's own) covariance is the identity.

    The eigenvalues of `cov` are then the generalised design effects.
    """

    effects: Array
    cov: Array

    @classmethod
    def of(cls, constraints: Array, effects: Array, cov: Array, root: Array) -> Contrasts:
        """Standardise ``effects = constraints @ estimates - values`` by the reference ``root @ root.T``."""
        scaler = standardizer(constraints, root)
        mapped = scaler @ constraints
        return cls(scaler @ effects, mapped @ cov @ mapped.T)

    @classmethod
    def unit_free(cls, effects: Array, cov: Array) -> Contrasts:
        """Contrasts that have no reference, each scaled by its own standard error."""
        scale = divide(1, np.sqrt(np.abs(cov.diagonal())))
        return cls(effects * scale, cov * np.outer(scale, scale))

    @property
    def eigenvalues(self) -> Array:
        return eigenvalues(self.cov)

    def rao_scott(
        self,
        hypothesis: str,
        design_df: float | None,
        statistic: str = "modified",
        value: float | None = None,
    ) -> Evidence:
        """The effects' squared length, or a `value` that is close to it, as a statistic to correct."""
        value = float(self.effects @ self.effects) if value is None else value
        found = Deferred(partial(Departures.of, self.effects, self.cov))
        return Evidence(
            hypothesis, statistic, value, len(self.effects), design_df, self.eigenvalues, departures=found
        )

    def wald(
        self,
        hypothesis: str,
        design_df: float | None,
        instead: str,
        relative: bool = True,
        covariance_df: float | None = None,
    ) -> Evidence:
        """The Wald statistic. `instead` is the advice if the covariance is singular.

        Unless the reference is `relative` to simple random sampling, its eigenvalues are no design effects.
        """
        k, values = len(self.effects), self.eigenvalues
        known = values if relative else None
        if np.isnan(values).any():
            return Evidence(hypothesis, "wald", np.nan, k, design_df, known)
        rank = int((values > 1e-11 * max(values.max(), float(relative))).sum())
        if rank < k:
            raise UntestableError(
                f"A Wald test of {counted(k, 'constraint')} ({hypothesis}) is impossible, as their "
                f"covariance has rank {rank}: the design has too few degrees of freedom, or fixes some of "
                f"them. {instead}"
            )
        value = float(self.effects @ np.linalg.solve(self.cov, self.effects))
        return Evidence(hypothesis, "wald", value, k, design_df, known, covariance_df=covariance_df)


def standardizer(constraints: Array, root: Array) -> Array:
    """The lower triangular S for which ``S @ constraints @ root`` has orthonormal rows."""
    whitened = (constraints @ root).T
    norms = column_norms(whitened)
    factor = triangle(whitened, norms)
    if np.abs(factor.diagonal()).min() < RANK_TOLERANCE:
        raise SurveyError("The constraints are not linearly independent. Drop the redundant ones.")
    return linalg.solve_triangular(factor, np.diag(1 / norms), trans="T")


def eigenvalues(matrix: Array) -> Array:
    """A symmetric matrix's eigenvalues, largest first; all NaN if it holds a NaN."""
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan)
    return np.linalg.eigvalsh(matrix)[::-1]


def relative_eigenvalues(cov: Array, scale: Array) -> Array:
    """Generalised design effects against a diagonal reference, where `scale` is one over its square root."""
    return eigenvalues(cov * np.outer(scale, scale))


def rao_scott_advice(statistic: str) -> str:
    return f"Use a Rao-Scott test, with statistic={statistic!r}."
