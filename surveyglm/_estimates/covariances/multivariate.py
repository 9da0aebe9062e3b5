"""Regression, principal components, canonical correlations and discriminants of one level's matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..._base.arrays import Array
from ..._base.errors import SurveyError, warn
from ..._base.summary import Facts, Printable, Summary, format_number
from ..._inference.estimates import Estimates
from .levels import Levels


class LevelRegression(Estimates):
    """The slopes of a regression at one level, with design-based errors.

    Attributes
    ----------
    intercept : float
        That of the line through the overall means.
    rsquared : float
        The share of the level's variance of the response that is explained.
    """

    def __init__(self, levels: Levels, level: str, formula: str, facts: Facts) -> None:
        k = len(levels.names) - 1
        levels.check_regular(level, np.arange(k))

        def slopes_of(matrix: Array) -> Array:
            scale = np.sqrt(np.abs(matrix.diagonal()[:k]))
            unit = matrix[:k, :k] / np.outer(scale, scale)
            return (
                np.linalg.solve(unit, matrix[:k, k] / scale)
                / scale
                * (1 if np.linalg.cond(unit) < 1e13 else np.nan)
            )

        matrix = levels.matrix(level)
        slopes, residual = slopes_of(matrix), np.append(-slopes_of(matrix), 1)
        if matrix[k, k] <= 0:
            raise SurveyError(f"The response {levels.names[k]} has no variance at the {level} level.")
        bread = np.linalg.inv(matrix[:k, :k])
        covariance = levels.covariance(level, np.eye(k + 1)[:k], np.tile(residual, (k, 1)), bread, slopes_of)
        self.intercept = float(residual @ (levels.moments.mean + levels.shift))
        self.rsquared = float(slopes @ matrix[:k, k] / matrix[k, k])
        facts = [("Formula", formula), *facts, ("R-squared", format_number(self.rsquared))]
        params = pd.Series(slopes, index=levels.names[:k])
        super().__init__(
            f"Regression at the {level} level",
            params,
            covariance.matrix,
            levels.domain.df,
            facts,
            covariance.notes,
        )


def _signed(vectors: Array, scale: Any = 1.0) -> Array:
    """Signs that make each column's largest entry positive."""
    weighted = vectors * np.reshape(scale, (-1, 1))
    return np.sign(weighted[np.abs(weighted).argmax(axis=0), np.arange(vectors.shape[1])])


def _numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{i + 1}" for i in range(count)]


@dataclass(frozen=True, repr=False)
class PrincipalComponents(Printable):
    """Principal components at one level.

    Attributes
    ----------
    eigenvalues, explained : Series
        Each component's variance, and its share of the total.
    loadings : DataFrame
        Eigenvectors of unit length, a column for each component.
    """

    level: str
    eigenvalues: pd.Series
    explained: pd.Series
    loadings: pd.DataFrame

    def summary(self, *, digits: int = 4, title: str | None = None) -> Summary:
        """The variances and loadings."""
        variances = pd.DataFrame(
            {"variance": self.eigenvalues, "share": self.explained, "cumulative": self.explained.cumsum()}
        )
        return Summary(
            title or "Principal components",
            [("Level", self.level)],
            [("Variances", variances), ("Loadings", self.loadings)],
            digits=digits,
        )


def principal_axes(matrix: Array, standardize: bool) -> tuple[dict[str, Array], Array]:
    values, vectors = np.linalg.eigh(
        matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())) if standardize else matrix
    )
    values, vectors = np.where(np.abs(values) < 1e-14 * values[-1], 0, values)[::-1], vectors[:, ::-1]
    return {"variance": values, "share": values / values.sum()}, vectors * _signed(vectors)


def principal_components(levels: Levels, level: str, standardize: bool) -> PrincipalComponents:
    if standardize:
        levels.check_varying(level)
    if levels.matrix(level).trace() <= 0:
        raise SurveyError(f"No variable has any variance at the {level} level.")
    figures, vectors = principal_axes(levels.matrix(level), standardize)
    names = _numbered("PC", len(levels.names))
    if (least := figures["variance"][-1]) < 0:
        warn(
            f"The {level} matrix is not positive definite, as a corrected one may not be: {names[-1]} has "
            f"the variance {least:.3g}, and the shares of the others are too large."
        )
    variances, shares = (pd.Series(each, names) for each in figures.values())
    return PrincipalComponents(level, variances, shares, pd.DataFrame(vectors, levels.names, names))


@dataclass(frozen=True, repr=False)
class CanonicalCorrelations(Printable):
    """Canonical correlations at one level.

    Attributes
    ----------
    correlations : Series
    x_weights, y_weights : DataFrame
        Coefficients that give canonical variates of unit variance, a column for each pair.
    """

    level: str
    correlations: pd.Series
    x_weights: pd.DataFrame
    y_weights: pd.DataFrame

    def summary(self, *, digits: int = 4, title: str | None = None) -> Summary:
        """The correlations and weights."""
        tables = [("Correlations", self.correlations.to_frame("correlation"))]
        tables += [("Weights of x", self.x_weights), ("Weights of y", self.y_weights)]
        return Summary(title or "Canonical correlations", [("Level", self.level)], tables, digits=digits)


def canonical_axes(matrix: Array, x: list[int], y: list[int]) -> tuple[dict[str, Array], Array]:
    """The weights of `x` stand above those of `y`."""
    roots = [
        linalg.inv(linalg.cholesky(matrix[np.ix_(side, side)], check_finite=False), check_finite=False)
        for side in (x, y)
    ]
    left, values, right = np.linalg.svd(roots[0].T @ matrix[np.ix_(x, y)] @ roots[1], full_matrices=False)
    weights = roots[0] @ left, roots[1] @ right.T
    return {"correlation": values}, np.vstack(weights) * _signed(weights[0], np.sqrt(matrix.diagonal()[x]))


def canonical_correlations(levels: Levels, level: str, x: list[int], y: list[int]) -> CanonicalCorrelations:
    for side in (x, y):
        levels.check_regular(level, side)
    figures, weights = canonical_axes(levels.matrix(level), x, y)
    values, names = figures["correlation"], _numbered("CV", weights.shape[1])
    frame = pd.DataFrame(weights, [levels.names[j] for j in x + y], names)
    if values[0] > 1 + 1e-9:
        levels.check_regular(level, x + y)
    return CanonicalCorrelations(
        level, pd.Series(np.minimum(values, 1), names), frame.iloc[: len(x)], frame.iloc[len(x) :]
    )


@dataclass(frozen=True, repr=False)
class Discriminants(Printable):
    """Linear discriminant functions at one level.

    Attributes
    ----------
    eigenvalues, correlations : Series
        For each function, the variance that the classes explain over that which they leave; and its
        canonical correlation with the classes.
    coefficients : DataFrame
        Scaled so that each function has unit variance within classes.
    class_means : DataFrame
        Each class's weighted mean of the variables.
    """

    level: str
    eigenvalues: pd.Series
    correlations: pd.Series
    coefficients: pd.DataFrame
    class_means: pd.DataFrame

    def summary(self, *, digits: int = 4, title: str | None = None) -> Summary:
        """The functions' strength and coefficients."""
        strength = pd.DataFrame({"eigenvalue": self.eigenvalues, "correlation": self.correlations})
        tables = [
            ("Functions", strength),
            ("Coefficients", self.coefficients),
            ("Class means", self.class_means),
        ]
        return Summary(title or "Linear discriminants", [("Level", self.level)], tables, digits=digits)


def with_classes(levels: Levels, codes: Array, classes: pd.Index) -> Levels:
    """The variables, and then the indicators of the classes after the first."""
    names = [*levels.names, *(f"{classes.name}={label}" for label in classes[1:])]
    indicators = [codes == c for c in range(1, len(classes))]
    return levels.with_variables(names, lambda part: (codes >= 0, [*part.values.T, *indicators]))


def discriminant_axes(matrix: Array, k: int) -> tuple[dict[str, Array], Array]:
    """Fisher's functions are the canonical variates of the first `k` variables against the indicators."""
    figures, weights = canonical_axes(matrix, list(range(k)), list(range(k, len(matrix))))
    r = figures["correlation"]
    return {"eigenvalue": r**2 / (1 - r**2), "correlation": r}, weights[:k] / np.sqrt(1 - r**2)


def discriminants(levels: Levels, level: str, codes: Array, classes: pd.Index) -> Discriminants:
    k = len(levels.names)
    part = levels.parts.value
    joint = with_classes(levels, codes, classes)
    for chosen in (range(k), range(k, len(joint.names)), range(len(joint.names))):
        joint.check_regular(level, list(chosen))
    figures, coefficients = discriminant_axes(joint.matrix(level), k)
    names, weights = _numbered("LD", coefficients.shape[1]), part.domain.weights
    means = np.array([np.bincount(codes, weights * row) for row in part.values.T]) / np.bincount(
        codes, weights
    )
    values, r = (pd.Series(each, names) for each in figures.values())
    frames = (
        pd.DataFrame(coefficients, levels.names, names),
        pd.DataFrame(means.T + levels.shift, classes, levels.names),
    )
    return Discriminants(level, values, r, *frames)
