"""Predictive margins and average marginal effects."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping
from ..._base.arrays import Array
from ..._base.errors import SurveyError, check_choice, listing, warn
from ..._base.parts import one_blas_thread
from ..._base.summary import format_df
from ..._design.factored import scaled
from ..._estimates.domains import announce, support_notes
from ..._formula import MAX_COLUMNS
from ..._inference.estimates import Estimates
from ..core.model import Source
from .averaging import Averaged, Predictor, average
from .counterfactual import Counterfactuals, Piece
from .subgroups import Subgroups

# A numeric variable with more values than the first figure is followed along so many points.
_MAX_VALUES, _CURVE_POINTS = 20, 25


class MarginalEffects(Estimates):
    """Average marginal effects, under statsmodels' names too."""

    _ties_hide = True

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

    _ties_hide = True


class HasMargins:
    """Margins for the results of any model of rows that can give its `Predictor`."""

    model: Any

    def _predictor(self, source: Source[Any], extra: Any) -> Predictor:
        raise NotImplementedError

    @one_blas_thread
    def predictive_margins(
        self,
        variable: str | Sequence[str] | None = None,
        *,
        values: Any = None,
        by: Any = None,
        at: Any = None,
        subset: Any = None,
    ) -> PredictiveMargins:
        """The mean prediction over the fitted rows if every one had each value of a variable.

        Parameters
        ----------
        variable : name or list of names, optional
            Columns of the data, however they enter the formula. Several are crossed. Left out, the rows keep
            their own values.
        values : sequence, or dict of sequences by name, optional
            By default the values that occur. A numeric variable with more than 20 gets 25 even steps across
            its range, which trace its curve.
        by : name or list of names, optional
            Average within each subgroup of these columns, which need not be in the model.
        at : dict, optional
            Other variables to set, each to a value or to each of a list.
        subset : boolean mask or query string, optional
            Average over these of the fitted rows. The model is not fitted again.

        Notes
        -----
        The margin is :math:`\\sum_i w_i \\mu(x_i^*) / \\sum_i w_i`. Its variance covers the sampling of the
        covariates as well as of the coefficients, and their covariance. A subgroup has the df of its own
        PSUs.
        """
        world = Counterfactuals(self.model)
        labels = value_grid(world, variable, values)
        names = list(labels.columns)
        if both := [name for name in names if name in _read_at(world, at)]:
            raise SurveyError(f"{listing(both)} is named in at= too. Give its values with values=.")
        pieces: list[Piece] = [world.prediction(each) for each in _settings(labels)]
        margins = _finish(PredictiveMargins, self, world, pieces, np.eye(len(pieces)), labels, by, at, subset)
        if names and margins._params.index.nlevels > len(names):
            margins._over = names
        return margins

    @one_blas_thread
    def get_margeff(
        self,
        at: Any = "overall",
        method: str = "dydx",
        *,
        variables: Any = None,
        dummy: bool = False,
        by: Any = None,
        subset: Any = None,
    ) -> MarginalEffects:
        """Marginal effects of the data's variables, averaged with weights over the fitted rows.

        A factor's effects are changes from its first level, and a numeric variable's is a derivative.
        Interactions and transforms move with the variable.

        Parameters
        ----------
        at : "overall" or dict
            The rows as they are, or with some variables set, each to a value or to each of a list.
        method : str
            Only ``"dydx"``.
        variables : name or list of names, optional
            By default all on the right-hand side.
        dummy : bool
            Give the change from 0 to 1 for numeric variables that take only those values.
        by, subset : optional
            As for `predictive_margins`. ``contrasts()`` then compares each effect between the subgroups.
        """
        if not isinstance(at, Mapping):
            check_choice("at", at, ("overall",))
        check_choice("method", method, ("dydx",))
        world = Counterfactuals(self.model)
        names = list(world.variables) if variables is None else columns.names_of(variables, "variables")
        world.check(names)
        pieces, mix, effects, references = _effects(world, names, dummy)
        labels, at = pd.DataFrame({"effect": effects}), None if isinstance(at, str) else at
        found = _finish(MarginalEffects, self, world, pieces, mix, labels, by, at, subset)
        index = found._params.index
        if index.nlevels == 1:
            found._params = found._params.rename_axis(None)
        else:
            found._over = list(index.names[: index.names.index("effect")]) or ["outcome"]
        return found._defined_by({**found._meaning, **references})


def value_grid(world: Counterfactuals, variable: Any, values: Any) -> pd.DataFrame:
    """A row for each combination of the values that some variables are to take."""
    names = columns.names_of(variable, "variable")
    world.check(names)
    if values is not None and not isinstance(values, dict):
        if len(names) != 1:
            raise SurveyError("Unless there is one variable, values must be a dict by name.")
        values = {names[0]: values}
    if not set(values or {}) <= set(names):
        raise SurveyError(f"values must belong to the variables named, which are {listing(names) or 'none'}.")
    return _grid({name: _values(world, name, (values or {}).get(name)) for name in names})


def _read_at(world: Counterfactuals, at: Any) -> dict[Any, Any]:
    if at is not None and not isinstance(at, Mapping):
        raise SurveyError(f"at must be a dict from variables to their values, not {at!r}.")
    world.check(list(at or {}))
    return dict(at or {})


def _grid(levels: dict[Any, list[Any]]) -> pd.DataFrame:
    """A row for each combination, with the last name varying fastest."""
    _check_count(count := math.prod(map(len, levels.values())))
    if not count or any(pd.Series(each, dtype=object).isna().any() for each in levels.values()):
        raise SurveyError(f"Each of {listing(levels)} needs at least one value, and none that is missing.")
    found = zip(levels, zip(*itertools.product(*levels.values()), strict=True), strict=True)
    return pd.DataFrame(
        {name: pd.Index(each, tupleize_cols=False) for name, each in found}, index=range(count)
    )


def _settings(grid: pd.DataFrame) -> list[Mapping[Any, Any]]:
    return grid.to_dict("records") if grid.shape[1] else [{}]


def _check_count(count: int) -> None:
    if count > MAX_COLUMNS:
        raise SurveyError(
            f"There would be {count:,} margins, and the limit is {MAX_COLUMNS:,}. Ask for fewer at once."
        )


def _crossed(frames: list[pd.DataFrame]) -> pd.Index:
    codes = np.indices([len(each) for each in frames]).reshape(len(frames), -1)
    labels = pd.concat(
        [each.iloc[at].reset_index(drop=True) for each, at in zip(frames, codes, strict=True)], axis=1
    )
    seen = list(labels.columns)  # a variable may be set within the subgroups of its own values
    labels.columns = [f"observed {name}" if name in seen[j + 1 :] else name for j, name in enumerate(seen)]
    return grouping.as_index(labels) if labels.shape[1] else pd.Index(["margin"])


def _finish(
    kind: Any,
    results: Any,
    world: Counterfactuals,
    pieces: list[Piece],
    mix: Array,
    labels: pd.DataFrame,
    by: Any,
    at: Any,
    subset: Any,
) -> Any:
    groups, given = Subgroups.of(results.model, by, subset), _read_at(world, at)
    fixed = {name: value for name, value in given.items() if not np.ndim(value)}
    settings = _grid({name: list(value) if np.ndim(value) else [value] for name, value in given.items()})
    for each in _settings(settings):
        world.prediction(each)  # which refuses a value that the formula cannot take
    if not results.converged:
        warn("The fit did not converge, so do not rely on its margins.")
    codes = groups.codes
    model = results._predictor(groups.source, lambda rows: Averaged(rows, codes and codes(rows)))
    outcomes = _grid({} if model.outcomes is None else {"outcome": model.outcomes})
    frames = [groups.labels, settings.drop(columns=list(fixed)), labels, outcomes]
    _check_count(math.prod(map(len, frames)))
    estimate, covariance = average(model, world.changer, pieces, mix, len(groups.labels), _settings(settings))
    spec, cov, df, support = results.model._spec, covariance.matrix, results.df_resid, None
    facts = [("Response", spec.response), ("Design", model.domain.describe()), ("Rows", spec.nobs)]
    facts += [("At", grouping.describe_row(fixed))] * bool(fixed)
    facts += [("Subset", subset if isinstance(subset, str) else "given")] * (subset is not None)
    notes = [*spec.notes, *results._fit.notes, *covariance.notes]
    if groups.support is not None:
        support = groups.support.among(
            np.repeat(np.arange(len(groups.labels)), len(estimate) // len(groups.labels))
        )
        cov = scaled(cov, np.where(support.alone, np.nan, 1.0))
        notes += announce(support_notes(groups.labels, groups.support))
        df, support = (support.df, support) if df == spec.design_df else (df, None)
    facts.append(("Df", format_df(df) if support is None else "those of each subgroup's PSUs"))
    title = "Predictive margins" if kind is PredictiveMargins else "Average marginal effects"
    made = kind(title, pd.Series(estimate, _crossed(frames)), cov, df, facts, dict.fromkeys(notes))
    made._support, made._are_probabilities = support, model.is_probability and kind is PredictiveMargins
    return made._defined_by({"event": results._meaning["event"], "values in at": fixed})


def _values(world: Counterfactuals, name: Any, given: Any) -> list[Any]:
    if given is not None:
        return list(given) if np.ndim(given) else [given]
    if world.is_factor(name) or world.has_at_most(name, _MAX_VALUES):
        return world.levels(name)
    return np.linspace(*world.span(name), _CURVE_POINTS).tolist()


def _effects(
    world: Counterfactuals, names: list[Any], dummy: bool
) -> tuple[list[Piece], Array, list[str], dict[str, Any]]:
    """The pieces, the matrix that makes effects of them, the effects' labels, and the reference levels."""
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
            warn(
                f"The model jumps in {name}, or is infinitely steep, so its derivative is NaN. Use "
                "predictive_margins with values=."
            )
            estimands[str(name)] = {}
    if not estimands:
        raise SurveyError("The model has no variables to have marginal effects.")
    mix = np.zeros((len(estimands), len(pieces)))
    for row, multipliers in zip(mix, estimands.values(), strict=True):
        row[list(multipliers)] = list(multipliers.values())
    return pieces, mix, list(estimands), references
