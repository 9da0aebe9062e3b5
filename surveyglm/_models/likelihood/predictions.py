"""Predictions and margins of a model whose means are functions of some linear predictors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import links

from ..._base.arrays import Array, blocks, divide, root
from ..._base.errors import SurveyError, check_choice
from ..._base.matrix import Exog, ModelMatrix, as_array
from ..._base.partitions import is_dask
from ..._base.parts import one_blas_thread
from ..._inference.coefficients import Coefficients
from ..core.model import Rows, Source
from ..core.prediction import LevelPrediction, Prediction
from ..glm import counterfactual, goodness
from ..glm.averaging import Predictor
from ..glm.margins import HasMargins
from ..glm.offsets import known_for
from ..glm.rows import GLMRows
from ..glm.settings import Changer
from .results import LikelihoodResults


class Slopes(NamedTuple):
    """Each outcome's derivatives in the predictors, their rates and the extras. Rows are the last axis."""

    eta: Array
    rate: Array | None = None
    extra: Array | None = None


class Means:
    """A model's means as a function of its predictors, which have a row each.

    `places` gives the parameter of each column in each predictor, or -1. The `extra` parameters come last.
    """

    places: Array
    extra = 0

    def values(self, eta: Array, extra: Array, rate: Array | None) -> Array:
        """The means, outcomes by rows; or how fast they change if the predictors do so at `rate`."""
        raise NotImplementedError

    def slopes(self, eta: Array, extra: Array, rate: Array | None) -> Slopes:
        raise NotImplementedError

    def predictors(self, exog: Exog, beta: Array, known: Any = 0.0) -> Array:
        return (exog @ np.where(self.places < 0, 0, beta[self.places])).T + known

    def extras(self, beta: Array) -> Array:
        return beta[len(beta) - self.extra :]

    def gradient(self, by_columns: Array, by_extra: Array | None, size: int) -> Array:
        """In the parameters, from that in each predictor's columns, which are the last two axes."""
        out, used = np.zeros((*by_columns.shape[:-2], size)), self.places.T >= 0
        out[..., self.places.T[used]] = by_columns[..., used]
        if by_extra is not None:
            out[..., size - self.extra :] = by_extra
        return out

    def drifts(self, exog: Exog, found: Coefficients) -> list[tuple[Array, Array]]:
        """For each way to diverge, how it moves the predictors and the extras; by at most 1 in each row."""
        moves = []
        for way in (found.basis @ found.diverging).T:
            eta, extra = self.predictors(exog, way), self.extras(way)
            own = np.abs(way[self.places]) * (self.places >= 0)
            size = ModelMatrix.of(exog).sizes(own).max(axis=1) + np.abs(extra).max(initial=0)
            moves.append((divide(eta, size), divide(extra[:, None], size)))
        return moves

    def in_limit(
        self, exog: Exog, known: Any, found: Coefficients, rate: Array | None = None
    ) -> tuple[Array, Array]:
        """The values, or NaN if they show only where the solver stopped; and which are on an edge."""
        beta = found.basis @ found.theta
        eta, extra = self.predictors(exog, beta, known), self.extras(beta)[:, None]
        values = self.values(eta, extra, rate)
        on_edge, unsure = np.zeros(values.shape, dtype=bool), np.zeros(values.shape, dtype=bool)
        if found.diverging.size:
            means = values if rate is None else self.values(eta, extra, None)
            for by, more in self.drifts(exog, found):
                for sign in (-0.5, 0.5):
                    moved = self.values(eta + sign * by, extra + sign * more, None)
                    unsure |= ~(np.abs(moved - means) <= 1e-7 * (1 + np.minimum(means, 1e3)))
            on_edge = (means < 1e-7) | ((means > 1 - 1e-7) & (len(means) > 1))
        return np.where(unsure, np.nan, values), on_edge


@dataclass(frozen=True, eq=False)
class _Evaluator:
    means: Means
    found: Coefficients
    changer: Changer
    pieces: list[counterfactual.Piece]

    def _each(self, rows: Rows[GLMRows]) -> Iterator[tuple[Exog, Any, Any, Any]]:
        """For each piece, its columns and offset; and for a derivative, theirs."""
        changer = self.changer
        for piece in self.pieces:
            if isinstance(piece, counterfactual.Prediction):
                exog = changer.whole(rows, piece.setting) if piece.setting else rows.exog
                yield exog, changer.offset(rows, piece.setting), None, 0.0
            else:
                yield (
                    rows.exog,
                    changer.offset(rows, {}),
                    piece.matrix(changer, rows),
                    changer.offset_slope(rows, piece.name),
                )

    def values(self, rows: Rows[GLMRows], beta: Array) -> Iterator[Array]:
        means = self.means
        for exog, known, moved, slope in self._each(rows):
            found = [
                means.values(
                    means.predictors(exog, own, known),
                    means.extras(own)[:, None],
                    None if moved is None else means.predictors(moved, own, slope),
                )
                for own in np.atleast_2d(beta.T)
            ]
            yield from found[0] if beta.ndim == 1 else np.stack(found, axis=1)

    def sums(self, rows: Rows[GLMRows], beta: Array, shares: Array) -> Array:
        means, out = self.means, []

        def totals(exog: Exog, slopes: Array) -> Array:
            flat = ModelMatrix.of(exog).totals(slopes.reshape(-1, len(rows)) * shares)
            return flat.reshape(*slopes.shape[:2], -1)

        for exog, known, moved, slope in self._each(rows):
            rate = None if moved is None else means.predictors(moved, beta, slope)
            values, on_edge = means.in_limit(exog, known, self.found, rate)
            slopes = means.slopes(means.predictors(exog, beta, known), means.extras(beta)[:, None], rate)
            by_columns = totals(exog, slopes.eta) + (0 if slopes.rate is None else totals(moved, slopes.rate))
            gradient = means.gradient(
                by_columns, None if slopes.extra is None else slopes.extra @ shares, len(beta)
            )
            first = values @ shares, np.abs(values) @ np.abs(shares), on_edge @ shares, (~on_edge).sum(axis=1)
            out.append(np.column_stack([*first, gradient]))
        return np.vstack(out)


class PredictingResults(HasMargins, LikelihoodResults):
    """The results of a model whose `_means` give a mean, or the probability of each level, for a row."""

    def _predictor(self, source: Source[Any], extra: Any) -> Predictor:
        work, equations = self.model._prepared(self._fit.details, source, extra)
        found = self._fit.coefficients
        means, levels = self.model._means, self.model._levels or None
        estimator = equations.estimator(self._fit.details.solution)
        width = len(estimator.estimate)
        own = replace(
            found,
            theta=found.theta[:width],
            basis=found.basis[:, :width],
            diverging=found.diverging[:width],
            root=found.root[:width],
            cov=np.asarray(found.cov)[:width, :width],
        )
        return Predictor(
            estimator=estimator,
            domain=work.domain,
            coefficients=own,
            evaluator=lambda changer, pieces: _Evaluator(means, own, changer, pieces),
            drifts=lambda rows: np.asarray(means.in_limit(rows.exog, 0.0, own)[1].any(axis=0)),
            size=1.0 if levels else work.problem.profile.unit,
            is_probability=bool(levels),
            outcomes=levels,
        )

    def _rows_to_predict(
        self, exog: Any, transform: bool, offset: Any, exposure: Any
    ) -> tuple[Exog, Any, Any]:
        if exog is None:
            if offset is not None or exposure is not None:
                raise SurveyError("offset and exposure go with new data. Pass the rows to predict as exog.")
            rows = self.model._rows
            return rows.exog, 0.0 if rows.more.offset is None else rows.more.offset, rows.index
        matrix, frame = self.model._new_matrix(exog, transform, wide=True)
        frame = pd.DataFrame(index=range(len(matrix))) if frame is None else frame
        known = known_for(frame, self.model._spec.options, offset, exposure)
        return matrix, 0.0 if known is None else known, frame.index

    def _values(self, matrix: Exog, known: Any) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            values, on_edge = self.model._means.in_limit(matrix, known, self._fit.coefficients)
        return np.where(on_edge, values.round(), values), on_edge

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Any:
        """A count's mean, or a frame of each level's probability. The arguments are as for `SurveyGLM`.

        ``which="linear"`` gives the linear predictor, or for a multinomial model each level's log odds.
        """
        check_choice("which", which, ("mean", "linear"))
        labels = self.model._levels if which == "mean" else self.model._equations
        if is_dask(exog):
            meta = (
                pd.DataFrame(columns=labels, dtype=float)
                if any(each is not None for each in labels)
                else (None, float)
            )
            return self._on_partitions(exog, meta, transform, offset=offset, exposure=exposure, which=which)
        matrix, known, index = self._rows_to_predict(exog, transform, offset, exposure)
        values, means, found = self._values(matrix, known)[0], self.model._means, self._fit.coefficients
        if which == "linear":
            lost = np.any([np.abs(by) > 1e-7 for by, _ in means.drifts(matrix, found)], axis=0)
            values = np.where(lost, np.nan, means.predictors(matrix, found.basis @ found.theta, known))
        has_labels = any(each is not None for each in labels)
        return pd.DataFrame(values.T, index, labels) if has_labels else pd.Series(values[0], index)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """As `predict`, with standard errors, and limits from the log or logit scale."""
        matrix, known, index = self._rows_to_predict(exog, transform, offset, exposure)
        found = self._fit.coefficients
        values, on_edge = self._values(matrix, known)
        means = self.model._means
        beta = found.basis @ found.theta
        se = np.empty(values.shape)
        for rows in blocks(len(matrix), len(values) * len(beta)):
            x = as_array(matrix[rows])
            with np.errstate(all="ignore"):
                slopes = means.slopes(
                    means.predictors(x, beta, np.broadcast_to(known, len(matrix))[rows]),
                    means.extras(beta)[:, None],
                    None,
                )
            extra = None if slopes.extra is None else np.moveaxis(slopes.extra, 2, 1)
            gradient = (
                means.gradient(np.einsum("lqn,np->lnqp", slopes.eta, x), extra, len(beta)) @ found.basis
            )
            se[:, rows] = root(np.einsum("lnk,lnk->ln", gradient @ np.asarray(found.cov), gradient))
        se, levels = np.where(on_edge | np.isnan(values) | (se == 0), np.nan, se), self.model._levels
        with np.errstate(all="ignore"):
            if not levels:
                return Prediction(np.log(values[0]), se[0] / values[0], self.df_resid, links.Log(), index)
            return LevelPrediction(
                special.logit(values.T),
                (se / (values * (1 - values))).T,
                self.df_resid,
                links.Logit(),
                index,
                _levels=levels,
            )

    @property
    def fittedvalues(self) -> Any:
        """`predict` for the fitted rows."""
        return self.predict()

    @one_blas_thread
    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """As for `SurveyGLM`, from the likelihoods of this model and of that without regressors."""
        equations, constant = self._constant()
        if constant is None:
            raise SurveyError("A pseudo-R-squared needs a model with an intercept.")
        likelihood: Any = equations.likelihood
        null = equations.null(likelihood.embedding(constant)).value
        return goodness.explained(-2 * self._fit.details.value, -2 * null, self.nobs, kind)
