"""The fitted rows of a Cox model as they would be under the settings of its margins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base.arrays import Array
from ..._base.matrix import as_array
from ..._base.parts import Parts
from ..glm.counterfactual import Counterfactuals
from ..glm.scope import Scope, settings_of
from ..glm.subgroups import groups_of
from .curves import Scene


def world_of(model: Any) -> Counterfactuals:
    """The variables that can be set: the formula's, and the factors that have baselines of their own."""
    rows, labels = model._rows, model._spec.options.groups
    factors = {
        name: pd.Series(pd.Categorical(labels[name]).take(rows.more.groups), rows.index) for name in labels
    }
    more = replace(rows.more, variables={**factors, **rows.more.variables})
    return Counterfactuals(model, Parts(replace(rows, more=more)))


def scenes_of(
    scope: Scope, world: Counterfactuals, values: pd.DataFrame, working: Callable[[Any, Array], Array]
) -> list[Scene]:
    """One for each subgroup, setting and row of `values`. `working` gives the columns in a baseline."""
    model, rows, groups = scope.results.model, world.parts.value, scope.groups
    labels, positions = model._spec.options.groups, model._spec.coding.design_info.column_name_indexes
    codes = np.zeros(len(rows)) if groups.codes is None else groups.codes(groups.source.parts.value)
    settings = [{**given, **own} for given in settings_of(scope.settings) for own in settings_of(values)]
    scenes, kept = [], [positions[name] for name in model._columns]
    for g in range(len(groups.labels)):
        some = rows[chosen := np.flatnonzero(codes == g)]
        own = np.asarray(some.more.groups)
        present, places = np.unique(own, return_inverse=True)
        for setting in settings:
            exog, strata = as_array(world.changer.whole(some, setting))[:, kept], own
            if setting.keys() & set(labels):
                moved = {name: [setting[name]] * len(present) for name in labels if name in setting}
                asked = pd.DataFrame({**labels.iloc[present].to_dict("list"), **moved})
                strata = groups_of(labels, asked, "baseline")[places]
            scenes.append(Scene(chosen, working(exog, strata), strata))
    return scenes
