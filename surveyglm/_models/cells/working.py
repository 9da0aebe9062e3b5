"""Models of domain means whose working covariance is not diagonal: Bellhouse and Rao's (13)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..._base import columns
from ..._base.arrays import Array
from ..._base.errors import SurveyError, listing, warn
from ..._inference.cells import Cells
from ..._numerics.likelihood import Likelihood, maximize
from ..._numerics.problem import Block, Problem
from ..._numerics.solution import Solution


class _Squares(Likelihood):
    """Generalised least squares of the means, by Fisher's scoring."""

    def __init__(self, problem: Problem, whitener: Array) -> None:
        self.parts = problem.parts
        self.kernel = problem.kernel
        self.whitener = whitener
        self.scale = problem.scale
        self.x = problem.columns(problem.parts.value)
        self.width = self.stored = problem.width

    def terms(self, block: Block, weights: Array, params: Array) -> tuple[float, Array, Array, Array]:
        eta = self.x @ params
        residuals = self.whitener @ (block.y - self.kernel.mean(eta))
        slopes = self.whitener * self.kernel.slope(eta) @ self.x
        value = (
            -residuals @ residuals / 2 if (self.kernel.margin(self.kernel.mean(eta)) > 0).all() else np.nan
        )
        return value, residuals @ slopes, slopes.T @ slopes, (slopes**2).sum(axis=0)

    def reach(self, step: Array) -> float:
        return 100 * float(np.abs(self.x @ step).max()) / self.scale  # scoring does not square the error

    def sum(self, function: Any, parts: Any = None) -> Any:
        with np.errstate(all="ignore"):
            return self.parts.reduce(function)


def resolved(cells: Cells, problem: Problem, diagonal: Solution) -> Solution:
    """The solution under the cells' working covariance, from that under a `diagonal` one."""
    if cells.whitener is None:
        return diagonal
    found = (
        None
        if diagonal.diverging.size or diagonal.n_on_wall
        else maximize(_Squares(problem, cells.whitener), diagonal.params, 1000)
    )
    if found is None:
        raise SurveyError(
            "With working_cov=, every fitted mean must lie inside its range. Merge the levels that have no "
            "events."
        )
    return found[0]


def with_working_cov(cells: Cells, problem: Problem, start: Solution, index: pd.Index, given: Any) -> Cells:
    """`given` is a matrix, or a function that is evaluated at the means that solve the equations."""
    if cells.cov is None:
        raise SurveyError("working_cov= needs the covariance between domains (cov= or diff_deff=).")
    x = problem.columns(problem.parts.value)
    for _ in range(200):
        means = pd.Series(problem.kernel.mean(x @ start.params), index)
        made = replace(
            cells, whitener=_whitener(given(means) if callable(given) else given, index), scaled=True
        )
        before, start = start, resolved(made, problem, start)
        if not callable(given) or np.abs(x @ (start.params - before.params)).max() <= 1e-10 * problem.scale:
            _check_not_estimated(np.asarray(made.whitener), cells.cov)
            return made
    raise SurveyError("The fit does not settle under working_cov=. Pass the matrix at fixed means instead.")


def _check_not_estimated(whitener: Array, cov: Array) -> None:
    whitened = whitener @ cov @ whitener.T
    if np.abs(whitened / whitened.diagonal().mean() - np.eye(len(cov))).max() < 0.05:
        warn(
            "working_cov is the design's own covariance. If that was estimated on few df, the fit adapts to "
            "its noise, and errors and p-values are far too small. Pass a smooth model of it instead."
        )


def _whitener(given: Any, index: pd.Index) -> Array:
    if isinstance(given, pd.DataFrame):
        if set(given.index) != set(index) or set(given.columns) != set(index):
            raise SurveyError(f"working_cov must be labelled by the domains, which are {listing(index)}.")
        given = given.loc[index, index]
    matrix = columns.as_floats(given, "working_cov")
    if (
        matrix.shape == (len(index),) * 2
        and np.isfinite(matrix).all()
        and np.abs(matrix - matrix.T).max() <= 1e-8 * np.abs(matrix).max()
    ):
        values = np.linalg.eigvalsh(
            matrix / np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())) + 1e-300)
        )
        if values[0] > 1e-12:
            return linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(len(index)), lower=True)
    raise SurveyError(
        f"working_cov must be a symmetric, positive definite matrix with a row for each of the {len(index)} "
        "domains."
    )
