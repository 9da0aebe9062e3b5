"""Predictive margins and average marginal effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns
from ..._base.arrays import Array
from ..._base.errors import SurveyError, check_choice, warn
from ..._base.parts import one_blas_thread
from ..._inference.estimates import Estimates
from ..core.model import Source
from .averaging import Averaged, Predictor, average
from .counterfactual import Counterfactuals, Piece
from .scope import Scope, grid, settings_of, value_grid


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
            Other variables to set, each to a value or to each of a list. An exposure of 1 gives rates.
        subset : boolean mask or query string, optional
            Average over these of the fitted rows. The model is not fitted again.

        Notes
        -----
        The margin is :math:`\\sum_i w_i \\mu(x_i^*) / \\sum_i w_i`. Its variance covers the sampling of the
        covariates as well as of the coefficients, and their covariance. A subgroup has the df of its own
        PSUs.
        """
        world = Counterfactuals(self.model)
        labels = value_grid(world, variable, values, at)
        names, scope = list(labels.columns), Scope.of(self, world, by, at, subset)
        pieces: list[Piece] = [world.prediction(each) for each in settings_of(labels)]
        margins = _averaged(PredictiveMargins, scope, world, pieces, np.eye(len(pieces)), labels)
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
        scope = Scope.of(self, world, by, None if isinstance(at, str) else at, subset)
        found = _averaged(MarginalEffects, scope, world, pieces, mix, pd.DataFrame({"effect": effects}))
        index = found._params.index
        if index.nlevels == 1:
            found._params = found._params.rename_axis(None)
        else:
            found._over = list(index.names[: index.names.index("effect")]) or ["outcome"]
        return found._defined_by({**found._meaning, **references})


def _averaged(
    kind: Any, scope: Scope, world: Counterfactuals, pieces: list[Piece], mix: Array, labels: pd.DataFrame
) -> Any:
    results, groups, codes = scope.results, scope.groups, scope.groups.codes
    model = results._predictor(groups.source, lambda rows: Averaged(rows, codes and codes(rows)))
    index = scope.index(labels, grid({} if model.outcomes is None else {"outcome": model.outcomes}))
    settings = settings_of(scope.settings)
    estimate, found = average(model, world.changer, pieces, mix, len(groups.labels), settings)
    facts = [("Response", results.model._spec.response), ("Design", model.domain.describe())]
    title = "Predictive margins" if kind is PredictiveMargins else "Average marginal effects"
    made = scope.estimates(kind, title, pd.Series(estimate, index), found.matrix, facts, found.notes)
    made._are_probabilities = model.is_probability and kind is PredictiveMargins
    return made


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
