"""Predictive margins and average marginal effects."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns
from ..._base.arrays import Array, mapped_covariance
from ..._base.errors import SurveyError, listing, warn
from ..._base.labels import label_text
from ..._base.summary import format_df
from ..._formula import MAX_COLUMNS
from ..._inference.estimates import Estimates, Ratios
from .counterfactual import Counterfactuals, Piece

_MAX_VALUES = 20


def _apply(rows: Array, values: Array) -> Array:
    """``rows @ values``, where a NaN in `values` reaches only the rows that use it."""
    return np.where((rows != 0) @ np.isnan(values), np.nan, rows @ np.nan_to_num(values))


def _mapped(rows: Array, cov: Array) -> Array:
    """The covariance of comparisons of margins. Two that a fit ties together show none of their own."""
    found = mapped_covariance(rows, np.nan_to_num(cov))
    unknown = ((rows != 0) @ np.isnan(cov.diagonal())) | (found.diagonal() == 0)
    return np.where(unknown[:, None] | unknown, np.nan, found)


class MarginalEffects(Estimates):
    """Average marginal effects, under statsmodels' names too."""

    @property
    def margeff(self) -> Array:
        """The effects, as an array."""
        return self.params.to_numpy()

    @property
    def margeff_se(self) -> Array:
        """Their standard errors, as an array."""
        return self.bse.to_numpy()


class PredictiveMargins(Estimates):
    """Predictive margins, with their differences and ratios. A probability's limits are logit limits."""

    def _against(self, reference: Any) -> tuple[Array, int, list[Any]]:
        labels = list(self._params.index)
        if reference is not None and reference not in labels:
            raise SurveyError(f"reference={reference!r} is not one of {listing(map(repr, labels))}.")
        if len(labels) < 2:
            raise SurveyError("There is one margin, so nothing to compare. Give more values.")
        base = 0 if reference is None else labels.index(reference)
        rows = np.delete(np.eye(len(labels)), base, axis=0)
        rows[:, base] = -1
        return rows, base, labels

    def contrasts(self, reference: Any = None) -> Estimates:
        """Each margin less that of `reference`, by default the first: risk differences."""
        rows, base, labels = self._against(reference)
        index = [
            f"{label_text(label)} - {label_text(labels[base])}" for i, label in enumerate(labels) if i != base
        ]
        params = pd.Series(_apply(rows, self._params.to_numpy()), index=index)
        return Estimates(
            "Differences of predictive margins",
            params,
            _mapped(rows, self._cov),
            self._df,
            self._facts,
        )._defined_by(self._meaning)

    def ratios(self, reference: Any = None) -> Ratios:
        """Each margin over that of `reference`, by default the first: risk ratios."""
        (rows, base, labels), margins = self._against(reference), self._params.to_numpy()
        if (margins <= 0).any():
            raise SurveyError(
                f"Ratios need positive margins, and one is {margins.min():.4g}. Use contrasts()."
            )
        ratio = np.delete(margins, base) / margins[base]
        jacobian = np.where(rows != 0, ratio[:, None] * rows / margins, 0)
        params = pd.Series(
            ratio,
            index=[
                f"{label_text(label)} / {label_text(labels[base])}"
                for i, label in enumerate(labels)
                if i != base
            ],
        )
        return Ratios(
            "Ratios of predictive margins",
            params,
            _mapped(jacobian, self._cov),
            self._df,
            self._facts,
        )._defined_by(self._meaning)


def _finish(
    kind: Any, title: str, results: Any, world: Counterfactuals, pieces: list[Piece], mix: Array, index: Any
) -> Any:
    estimate, covariance = world.average(pieces, mix)
    spec = results.model._spec
    facts = [("Response", spec.response), ("Design", world.work.domain.describe()), ("Rows", spec.nobs)]
    facts.append(("Df", format_df(results.df_resid)))
    notes = dict.fromkeys([*spec.notes, *results._fit.notes, *covariance.notes])
    return kind(
        title, pd.Series(estimate, index=index), covariance.matrix, results.df_resid, facts, notes
    )._defined_by({"event": results._meaning["event"]})


def predictive_margins(results: Any, variable: Any, values: Any) -> PredictiveMargins:
    world, names = Counterfactuals(results), columns.names_of(variable, "variable")
    world.check(names)
    if values is not None and not isinstance(values, dict):
        if len(names) > 1:
            raise SurveyError("With several variables, values must be a dict by name.")
        values = {names[0]: values}
    if not names or not set(values or {}) <= set(names):
        raise SurveyError(f"values must belong to the variables named, which are {listing(names) or 'none'}.")
    levels = [_values(world, name, (values or {}).get(name)) for name in names]
    if (count := math.prod(map(len, levels))) > MAX_COLUMNS:
        raise SurveyError(
            f"There would be {count:,} margins, and the limit is {MAX_COLUMNS:,}. Ask for fewer at once."
        )
    pieces: list[Piece] = [
        world.prediction(dict(zip(names, each, strict=True))) for each in itertools.product(*levels)
    ]
    index = (
        pd.MultiIndex.from_product(levels, names=names)
        if len(names) > 1
        else pd.Index(levels[0], name=names[0], tupleize_cols=False)
    )
    margins = _finish(PredictiveMargins, "Predictive margins", results, world, pieces, np.eye(count), index)
    margins._are_probabilities = world.work.problem.kernel.is_binomial
    return margins


def _values(world: Counterfactuals, name: Any, given: Any) -> list[Any]:
    if given is not None:
        return list(given) if np.ndim(given) else [given]
    if not (world.is_factor(name) or world.has_at_most(name, _MAX_VALUES)):
        raise SurveyError(
            f"{name} takes more than {_MAX_VALUES} values. Say at which to predict, with values=[...]."
        )
    return world.levels(name)


def marginal_effects(results: Any, variables: Any, dummy: bool) -> MarginalEffects:
    world = Counterfactuals(results)
    names = list(world.variables) if variables is None else columns.names_of(variables, "variables")
    world.check(names)
    pieces: list[Piece] = []
    estimands: dict[str, dict[int, float]] = {}
    references = {}
    for name in names:
        if world.is_factor(name) or (dummy and world.has_at_most(name, 2) and world.levels(name) == [0, 1]):
            levels, first = world.levels(name), len(pieces)
            references[f"reference level of {name}"] = levels[0]
            pieces += [world.prediction({name: level}) for level in levels]
            estimands |= {
                f"{name}[{level}]": {first + j: 1, first: -1} for j, level in enumerate(levels) if j
            }
        elif (derivative := world.derivative(name)) is not None:
            estimands[str(name)] = {len(pieces): 1}
            pieces.append(derivative)
        else:
            warn(f"The model jumps in {name}, so its derivative is NaN. Use predictive_margins with values=.")
            estimands[str(name)] = {}
    if not estimands:
        raise SurveyError("The model has no variables to have marginal effects.")
    mix = np.zeros((len(estimands), len(pieces)))
    for row, multipliers in zip(mix, estimands.values(), strict=True):
        row[list(multipliers)] = list(multipliers.values())
    effects = _finish(
        MarginalEffects, "Average marginal effects", results, world, pieces, mix, list(estimands)
    )
    return effects._defined_by({**effects._meaning, **references})
