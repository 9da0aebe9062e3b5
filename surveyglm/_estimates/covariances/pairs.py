"""Covariances and correlations of each pair of variables, with design-based errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._base.arrays import Array, root
from ..._base.errors import SurveyError
from ..._base.summary import Facts
from ..._inference.estimates import Estimates
from .levels import Levels


class _Covariances(Estimates):
    """Limits for variances are formed on the log scale."""

    @property
    def _scale(self) -> Any:
        return ["positive" if first == second else "linear" for first, second in self._params.index]


class _Correlations(Estimates):
    """Limits are formed on Fisher's scale."""

    _scale = "fisher"


def correlation(matrix: Array) -> Array:
    """A covariance matrix as correlations; NaN for a variable without variance."""
    sd = root(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.nan))
    r = matrix / np.outer(sd, sd)
    return np.where(np.abs(np.abs(r) - 1) < 1e-12, np.sign(r), r)


def covariances(levels: Levels, level: str, facts: Facts) -> Estimates:
    upper = np.triu_indices(len(levels.matrix(level)))
    found = _estimate(levels, level, upper, np.eye(len(upper[0])), lambda matrix: matrix[upper], facts)
    return _Covariances(f"Covariances at the {level} level", *found)


def correlations(levels: Levels, level: str, facts: Facts) -> Estimates:
    matrix = levels.matrix(level)
    if len(matrix) < 2:
        raise SurveyError("Correlations need at least two variables.")
    levels.check_varying(level)
    position = np.zeros(matrix.shape, dtype=int)
    position[np.triu_indices(len(matrix))] = np.arange(len(matrix) * (len(matrix) + 1) // 2)
    (i, j), variance = np.triu_indices(len(matrix), 1), matrix.diagonal()
    r, each = correlation(matrix)[i, j], np.arange(len(i))
    jacobian = np.zeros((len(i), position.max() + 1))
    jacobian[each, position[i, j]] = 1 / np.sqrt(variance[i] * variance[j])
    jacobian[each, position[i, i]] = -r / (2 * variance[i])
    jacobian[each, position[j, j]] = -r / (2 * variance[j])
    found = _estimate(levels, level, (i, j), jacobian, lambda each: correlation(each)[i, j], facts)
    return _Correlations(f"Correlations at the {level} level", *found)


def _estimate(
    levels: Levels, level: str, pairs: Any, jacobian: Array, function: Callable[[Array], Array], facts: Facts
) -> tuple[pd.Series, Array, float, Facts, tuple[str, ...]]:
    """`function` of the level's matrix for `pairs`. `jacobian` is with respect to its upper triangle."""
    identity, names = np.eye(len(levels.names)), np.array(levels.names, dtype=object)
    i, j = np.triu_indices(len(names))
    covariance = levels.covariance(level, identity[i], identity[j], jacobian, function)
    index = pd.MultiIndex.from_arrays([names[each] for each in pairs])
    params = pd.Series(function(levels.matrix(level)), index=index)
    return params, covariance.matrix, levels.domain.df, facts, covariance.notes
