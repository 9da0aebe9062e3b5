"""The values and the subgroups that margins are asked for, and the labels that they give."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping
from ..._base.errors import SurveyError, listing, warn
from ..._base.summary import Facts, format_df
from ..._design.factored import scaled
from ..._estimates.domains import announce, support_notes
from ..._formula import MAX_COLUMNS
from .counterfactual import Counterfactuals
from .settings import Setting
from .subgroups import Subgroups

# A numeric variable with more values than the first figure is followed along so many points.
_MAX_VALUES, _CURVE_POINTS = 20, 25


def grid(levels: dict[Any, list[Any]]) -> pd.DataFrame:
    """A row for each combination, with the last name varying fastest."""
    _check_count(count := math.prod(map(len, levels.values())))
    if not count or any(pd.Series(each, dtype=object).isna().any() for each in levels.values()):
        raise SurveyError(f"Each of {listing(levels)} needs at least one value, and none that is missing.")
    found = zip(levels, zip(*itertools.product(*levels.values()), strict=True), strict=True)
    return pd.DataFrame(
        {name: pd.Index(each, tupleize_cols=False) for name, each in found}, index=range(count)
    )


def settings_of(frame: pd.DataFrame) -> list[Setting]:
    return frame.to_dict("records") if frame.shape[1] else [{}]


def value_grid(world: Counterfactuals, variable: Any, values: Any, at: Any) -> pd.DataFrame:
    """A row for each combination of the values that some variables are to take."""
    names = columns.names_of(variable, "variable")
    world.check(names)
    if both := [name for name in names if name in _read_at(world, at)]:
        raise SurveyError(f"{listing(both)} is named in at= too. Give its values with values=.")
    if values is not None and not isinstance(values, dict):
        if len(names) != 1:
            raise SurveyError("Unless there is one variable, values must be a dict by name.")
        values = {names[0]: values}
    if not set(values or {}) <= set(names):
        raise SurveyError(f"values must belong to the variables named, which are {listing(names) or 'none'}.")
    return grid({name: _values(world, name, (values or {}).get(name)) for name in names})


def _values(world: Counterfactuals, name: Any, given: Any) -> list[Any]:
    if given is not None:
        return list(given) if np.ndim(given) else [given]
    if world.is_factor(name) or world.has_at_most(name, _MAX_VALUES):
        return world.levels(name)
    return np.linspace(*world.span(name), _CURVE_POINTS).tolist()


def _read_at(world: Counterfactuals, at: Any) -> dict[Any, Any]:
    if at is not None and not isinstance(at, Mapping):
        raise SurveyError(f"at must be a dict from variables to their values, not {at!r}.")
    world.check([name for name in at or {} if not world.changer.is_whole_offset(name)])
    return dict(at or {})


def _check_count(count: int) -> None:
    if count > MAX_COLUMNS:
        raise SurveyError(
            f"There would be {count:,} margins, and the limit is {MAX_COLUMNS:,}. Ask for fewer at once."
        )


@dataclass(frozen=True, eq=False)
class Scope:
    """The `groups` of rows that are averaged, each under each row of `settings`.

    `fixed` are the settings that have one value, and so need no label.
    """

    results: Any
    groups: Subgroups
    settings: pd.DataFrame
    fixed: dict[Any, Any]
    subset: Any

    @classmethod
    def of(cls, results: Any, world: Counterfactuals, by: Any, at: Any, subset: Any) -> Scope:
        groups, given = Subgroups.of(results.model, by, subset), _read_at(world, at)
        fixed = {name: value for name, value in given.items() if not np.ndim(value)}
        settings = grid({name: list(value) if np.ndim(value) else [value] for name, value in given.items()})
        for each in settings_of(settings):
            world.prediction(each)  # which refuses a value that the formula cannot take
        if not results.converged:
            warn("The fit did not converge, so do not rely on its margins.")
        return cls(results, groups, settings, fixed, subset)

    def index(self, *inner: pd.DataFrame) -> pd.Index:
        """The labels by subgroup, setting, and then the rows of each of `inner`."""
        frames = [self.groups.labels, self.settings.drop(columns=list(self.fixed)), *inner]
        _check_count(math.prod(map(len, frames)))
        codes = np.indices([len(each) for each in frames]).reshape(len(frames), -1)
        labels = pd.concat(
            [each.iloc[at].reset_index(drop=True) for each, at in zip(frames, codes, strict=True)], axis=1
        )
        seen = list(labels.columns)  # a variable may be set within the subgroups of its own values
        labels.columns = [
            f"observed {name}" if name in seen[j + 1 :] else name for j, name in enumerate(seen)
        ]
        return grouping.as_index(labels) if labels.shape[1] else pd.Index(["margin"])

    def estimates(
        self, kind: Any, title: str, params: pd.Series, cov: Any, facts: Facts, notes: Sequence[str]
    ) -> Any:
        """Estimates of a `kind`, with the df of their subgroups."""
        results, groups, subset = self.results, self.groups, self.subset
        spec, df, support = results.model._spec, results.df_resid, None
        facts = [*facts, ("Rows", spec.nobs), *[("At", grouping.describe_row(self.fixed))] * bool(self.fixed)]
        facts += [("Subset", subset if isinstance(subset, str) else "given")] * (subset is not None)
        notes = [*spec.notes, *results._fit.notes, *notes]
        if groups.support is not None:
            count = len(groups.labels)
            support = groups.support.among(np.repeat(np.arange(count), len(params) // count))
            cov = scaled(cov, np.where(support.alone, np.nan, 1.0))
            notes += announce(support_notes(groups.labels, groups.support))
            df, support = (support.df, support) if df == spec.design_df else (df, None)
        facts.append(("Df", format_df(df) if support is None else "those of each subgroup's PSUs"))
        made = kind(title, params, cov, df, facts, dict.fromkeys(notes))
        made._support = support
        return made._defined_by({"event": results._meaning["event"], "values in at": self.fixed})
