"""Weighted averages of predictions for rows whose variables are set to other values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping, subsets
from ..._base.arrays import Array, blocks, divide
from ..._base.errors import SurveyError, listing, warn
from ..._design import Covariance, Estimator, Replicates

# A sum of predictions: each with the values that variables are set to, and a multiplier. Values and
# multipliers are one for all rows, or one for each.
Estimand = list[tuple[dict[Any, Any], Any]]

_STEP = 1e-5
_MAX_VALUES = 500_000_000


def _part(value: Any, rows: slice) -> Any:
    return value[rows] if isinstance(value, np.ndarray) else value


class Counterfactuals:
    """The fitted rows of a GLM, ready to be predicted with some variables changed."""

    def __init__(self, results: Any) -> None:
        model = results.model
        self.work, self.solution = model._workspace(), results._fit.details.solution
        self.exog, self.coding, self.names = model._rows.exog, model._spec.coding, model._spec.terms.names
        self.variables, self.options = model._rows.more.variables, model._spec.options
        self.terms = model._spec.terms
        self.coefficients = results._fit.coefficients
        if self.coding is None:
            slopes = model._spec.terms.testable
            self.variables = {name: pd.Series(self.exog[:, self.names.index(name)]) for name in slopes}

    def check(self, names: list[Any]) -> None:
        for name in names:
            if name in self.variables and not isinstance(self.variables[name], pd.Series):
                raise SurveyError(
                    f"The formula takes {name!r} from outside the data. Margins need plain columns."
                )
            if name not in self.variables:
                raise SurveyError(
                    f"{name!r} is not a variable of the model's right-hand side, which has "
                    f"{listing(self.variables)}. Name the column itself, not a term."
                )

    def levels(self, name: Any) -> list[Any]:
        return grouping.encode(self.variables[name])[1].tolist()

    def _label_factors(self, name: Any) -> list[Any]:
        factors = [] if self.coding is None else self.coding.factors.values()
        return [each for each in factors if each.levels is not None and name in each.expression.variables]

    def is_factor(self, name: Any) -> bool:
        series = self.variables[name]
        if not (isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf"):
            return True
        return any(len(each.levels) == series.nunique() for each in self._label_factors(name))

    def is_smooth(self, name: Any) -> bool:
        """Whether the matrix has a derivative in a variable. At a jump, differences depend on the step."""
        if self._label_factors(name):
            return False
        totals = np.zeros((2, self.exog.shape[1]))
        for total, step in zip(totals, (_STEP, 3 * _STEP), strict=True):
            estimand = self.derivative(name, step)
            for rows in self._blocks():
                (above, scale), (below, _) = ((self._matrix(at, rows), by[rows]) for at, by in estimand)
                total += scale @ np.abs(above - below)
        # A jump that no row is near leaves a column of the variable without any slope.
        own = [
            j
            for term, found in self.terms.positions.items()
            if name in self.terms.term_variables(term)
            for j in found
        ]
        return bool(totals[0, own].all() and np.allclose(totals[0], totals[1], rtol=0.01))

    def derivative(self, name: Any, step: float = _STEP) -> Estimand:
        """A central difference that stays within the data's range, where splines and logs are defined."""
        x = self.variables[name].to_numpy(dtype=float)
        reach = step * np.clip(np.abs(x), 0.01 * min(x.std(), 1) * (x.min() <= 0), x.std())
        above, below = np.minimum(x + reach, x.max()), np.maximum(x - reach, x.min())
        return [({name: above}, 1 / (above - below)), ({name: below}, -1 / (above - below))]

    def _blocks(self) -> Iterator[slice]:
        return blocks(len(self.exog), self.exog.shape[1], 20_000)

    def _matrix(self, setting: dict[Any, Any], rows: slice) -> Array:
        if self.coding is None:
            matrix = self.exog[rows].copy()
            for name, value in setting.items():
                matrix[:, self.names.index(name)] = _part(value, rows)
            return matrix
        data = subsets.take_rows(self.variables, rows)
        for name, value in setting.items():
            kept = data[name].dtype if columns.is_categorical(data[name]) else None
            if kept is not None and value not in kept.categories:
                raise SurveyError(
                    f"{name} has no level {value!r}. Its levels are {listing(self.levels(name))}."
                )
            value = [value] * len(data[name]) if isinstance(value, tuple) else _part(value, rows)
            data[name] = pd.Series(value, index=data[name].index, dtype=kept)
        return self.coding.code(data, rows.stop - rows.start)

    def _offset_change(self, setting: dict[Any, Any], rows: slice) -> Any:
        """A variable that is also the offset or exposure moves there too."""
        change = 0.0
        for name, scale in ((self.options.offset, np.asarray), (self.options.exposure, np.log)):
            if name in setting:
                change += scale(_part(setting[name], rows)) - scale(self.variables[name].to_numpy()[rows])
        return change

    def _pieces(self, estimands: list[Estimand]) -> Iterator[tuple[int, slice, Array, Any, Any]]:
        """For each estimand's each prediction on each block: the working matrix, offset and multiplier.

        The offset is infinite for a row that is predicted on the edge, and NaN for one that cannot be told.
        """
        offset, basis = self.work.problem.offset, self.work.conditioned.basis
        for rows in self._blocks():
            for j, estimand in enumerate(estimands):
                for setting, multiplier in estimand:
                    known = 0.0 if offset is None else offset[rows] + self._offset_change(setting, rows)
                    matrix = self._matrix(setting, rows) @ basis
                    if self.coefficients.diverging.size:
                        limits = self.coefficients.limits(matrix, matrix @ self.solution.coefficients + known)
                        known = np.where(np.isfinite(limits), known, limits)
                    yield j, rows, matrix, known, _part(multiplier, rows)

    def _evaluate(self, estimands: list[Estimand], shares: Array) -> tuple[Array, Array, Array, Array]:
        """Each row's value of each estimand, and their means' gradient, size of terms, and `_doubt`."""
        kernel, theta = self.work.problem.kernel, self.solution.coefficients
        values, gradient = np.zeros((len(shares), len(estimands))), np.zeros((len(estimands), len(theta)))
        on_edge, sizes = np.zeros((2, len(estimands)))
        for j, rows, matrix, known, multiplier in self._pieces(estimands):
            eta, pull = matrix @ theta + known, shares[rows] * multiplier
            finite = np.isfinite(eta)
            with np.errstate(all="ignore"):
                predicted = multiplier * kernel.mean(eta)
                values[rows, j] += predicted
                sizes[j] += np.abs(shares[rows]) @ np.abs(predicted)
                gradient[j] += np.where(finite, pull * kernel.slope(eta), 0) @ matrix
            on_edge[j] += pull @ ~finite
        return values, np.nan_to_num(gradient), sizes, self._doubt(np.abs(on_edge), estimands, shares)

    def _doubt(self, on_edge: Array, estimands: list[Estimand], shares: Array) -> Array:
        """How far each estimand could be off if the separated rows are on the edge only by chance.

        No standard error shows that. It is infinite if a prediction has nothing else to rest on. Otherwise
        it is the rule of three, for the share of rows that the estimand moves to the edge.
        """
        problem, n_ways = self.work.problem, self.coefficients.diverging.shape[1]
        if not n_ways:
            return np.zeros(len(estimands))
        separated = ~self.coefficients.estimable(problem.exog)
        already = np.array(
            [abs(sum(np.sum(shares * by * separated) for _, by in each)) for each in estimands]
        )
        doubt = np.maximum(on_edge - already, 0) * problem.unit * 3 / (separated.sum() / n_ways + 3)
        adrift = [any(self._is_adrift(piece) for piece in each) for each in estimands]
        return np.where(adrift, np.inf, doubt)

    def _is_adrift(self, piece: tuple[dict[Any, Any], Any]) -> bool:
        return not any(np.isfinite(known).any() for _, _, _, known, _ in self._pieces([[piece]]))

    def average(self, estimands: list[Estimand]) -> tuple[Array, Covariance]:
        """The weighted means of the estimands, and their design-based covariance."""
        kernel, k = self.work.problem.kernel, len(estimands)
        fit, weights = self.work.estimator(self.solution), self.work.domain.weights
        if k * len(weights) > _MAX_VALUES:
            raise SurveyError(
                f"{k:,} margins of {len(weights):,} rows pass the limit on memory. Ask for fewer at once."
            )
        values, gradient, sizes, doubt = self._evaluate(estimands, weights / weights.sum())
        values[:, ~np.isfinite(values).all(axis=0)] = np.nan
        estimate = weights @ values / weights.sum()
        defined, values = np.isfinite(estimate), np.nan_to_num(values - estimate)

        def replicate(batch: Replicates) -> Array:
            thetas, totals = fit.replicate(batch), np.zeros((batch.count, k))
            for j, rows, matrix, known, multiplier in self._pieces(estimands):
                if defined[j]:
                    predicted = kernel.mean(thetas @ matrix.T + known) * multiplier
                    totals[:, j] += (batch.block(rows) * predicted).sum(axis=1)
            sizes = batch.totals(lambda rows: np.ones((rows.stop - rows.start, 1)))
            return np.where(defined, divide(totals, sizes, fill=np.nan), 0)

        covariance = self.work.domain.covariance(
            Estimator(
                np.nan_to_num(estimate),
                lambda rows: np.hstack([values[rows], fit.scores(rows)]),
                lambda totals: totals[:k] / weights.sum() + gradient @ fit.transform(totals[k:]),
                replicate,
            )
        )
        variances, differences = covariance.matrix.diagonal(), np.array([len(each) > 1 for each in estimands])
        variances = self.coefficients.without_rounding(gradient, variances, differences, (1e-13 * sizes) ** 2)
        defined &= ~(np.isinf(doubt) | (doubt**2 > np.maximum(variances, 1e-24)))
        if self.coefficients.diverging.size and not defined.all():
            warn("Margins that rest on coefficients with no finite estimate are NaN.")
        estimate = np.where(defined, estimate, np.nan)
        known = np.where(defined, np.sign(variances), np.nan)
        return estimate, Covariance(covariance.matrix * np.outer(known, known), covariance.notes)
