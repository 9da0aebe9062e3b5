"""Design-based errors of principal components, canonical correlations and discriminants."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._base.arrays import Array, divide, root
from ..._base.errors import SurveyError, listing, warn
from ..._base.summary import Facts
from ..._inference.estimates import Estimates
from .levels import Levels

# For a matrix: each component's figures by name, the first of which orders them; and the coefficients, by
# component.
Analysis = Callable[[Array], tuple[dict[str, Array], Array]]
_SCALES = {"variance": "positive", "eigenvalue": "positive", "share": "probability", "correlation": "fisher"}


class Components(Estimates):
    """Each component's strength and coefficients. The limits of a strength keep to its range."""

    @property
    def _scale(self) -> list[str]:
        return [
            _SCALES.get(each, "linear") if kind == "strength" else "linear"
            for _, kind, each in self._params.index
        ]

    def _aligned_with(self, other: Components) -> Components:
        """The same, with the arbitrary sign of each component as in `other`."""
        index, values = self._params.index, self._params.to_numpy()
        component = pd.factorize(index.get_level_values(0))[0]
        is_signed = index.get_level_values(1) == "coefficient"
        agreement = (
            np.nan_to_num(divide(values * other._params.to_numpy(), other._cov.diagonal())) * is_signed
        )
        signs = np.where(is_signed & (np.bincount(component, agreement) < 0)[component], -1, 1)
        made = copy.copy(self)
        made._params, made._cov = self._params * signs, self._cov * np.outer(signs, signs)
        return made


def with_errors(
    title: str,
    levels: Levels,
    level: str,
    analysis: Analysis,
    components: list[str],
    names: list[object],
    count: int | None,
    facts: Facts,
) -> Components:
    """The first `count` of the `components`, whose coefficients have these `names`."""
    if count is not None and not (isinstance(count, int | np.integer) and 1 <= count <= len(components)):
        raise SurveyError(f"n_components must be a whole number from 1 to {len(components)}, not {count!r}.")
    matrix, count = levels.matrix(level), count or len(components)
    figures, first = analysis(matrix)
    i, j = np.triu_indices(len(matrix))
    sd = root(matrix.diagonal())
    metric = np.linalg.pinv(first)

    def values(own: Array) -> Array:
        """Every component's first figure, then all of those asked for. Signs follow the sample's."""
        strengths, coefficients = analysis(own)
        coefficients = coefficients * np.where((metric @ coefficients).diagonal() < 0, -1, 1)
        return np.append(
            next(iter(strengths.values())), np.vstack([*strengths.values(), coefficients]).T[:count]
        )

    jacobian = []
    for a, b in zip(i, j, strict=True):
        step = np.zeros(matrix.shape)
        step[a, b] = step[b, a] = 1e-6 * sd[a] * sd[b]
        jacobian.append((values(matrix + step) - values(matrix - step)) / (2 * step[a, b]))
    found = levels.covariance(level, np.eye(len(sd))[i], np.eye(len(sd))[j], np.transpose(jacobian), values)
    estimate = values(matrix)
    k = len(components)
    gaps = np.diff(np.eye(k), axis=0)
    near = np.abs(gaps @ estimate[:k]) < 2 * root((gaps @ found.matrix[:k, :k] @ gaps.T).diagonal())
    notes = list(found.notes)
    if (unsure := (np.append(near, False) | np.append(False, near))[:count]).any():
        notes.append(
            f"{listing(np.array(components[:count])[unsure])} is within two errors of a neighbour in "
            "strength, so the two may be mixed, and their limits are too narrow."
        )
        warn(notes[-1])
    rows = [*(("strength", name) for name in figures), *(("coefficient", name) for name in names)]
    index = pd.MultiIndex.from_tuples(
        [(each, *row) for each in components[:count] for row in rows], names=["component", "kind", "name"]
    )
    return Components(
        f"{title} at the {level} level",
        pd.Series(estimate[k:], index),
        found.matrix[k:, k:],
        levels.domain.df,
        facts,
        notes,
    )
