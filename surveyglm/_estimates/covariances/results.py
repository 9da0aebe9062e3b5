"""SurveyCovariance: covariance matrices in total, within PSUs and between them (Hausman and Jain)."""

from __future__ import annotations

import operator
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping
from ..._base.arrays import Array, divide, root
from ..._base.errors import SurveyError, listing, reworded, warn
from ..._base.partitions import needs_memory
from ..._base.parts import Parts
from ..._base.summary import Facts, Printable, Summary, format_df, row_facts
from ..._design import (
    Located,
    count_rows,
    group_columns,
    group_reader,
    has_clusters,
    is_spread,
    locate_parts,
    stratum_reader,
)
from ..._formula import builder
from ..._inference.estimates import Estimates
from . import multivariate
from .errors import with_errors
from .levels import LEVELS, Levels, Measured
from .multivariate import CanonicalCorrelations, Discriminants, LevelRegression, PrincipalComponents
from .pairs import correlation, correlations, covariances


class SurveyCovariance(Printable):
    """Means, and covariance matrices in total, within groups and between them. Make one with `from_data`.

    Every `level` is ``"total"``, ``"within"`` or ``"between"``.

    Notes
    -----
    With :math:`\\bar x_g` the weighted mean of row i's group, within is
    :math:`\\sum_i w_i (x_i - \\bar x_g)(x_i - \\bar x_g)' / \\sum_i w_i`, between is the same for
    :math:`\\bar x_g - \\bar x`, and total is their sum.

    Examples
    --------
    >>> data = pd.DataFrame({"office": [1, 1, 2, 2], "x": [5, 6, 2, 3], "y": [30, 40, 70, 80]})
    >>> design = sg.SurveyDesign(data, clusters="office")
    >>> moments = sg.SurveyCovariance.from_data(data, ["x", "y"], design=design)
    >>> [round(float(moments.corr(level).loc["x", "y"]), 2) for level in ("total", "within", "between")]
    [-0.84, 1.0, -1.0]
    """

    def __init__(self, levels: Levels, frame: pd.DataFrame | None, rows: Array | None, facts: Facts) -> None:
        if not isinstance(levels, Levels):
            raise SurveyError("Make the matrices with SurveyCovariance.from_data.")
        self._levels, self._frame, self._rows, self._facts = levels, frame, rows, list(facts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_strata" in state:  # as a pickle of format 1 has it
            part = replace(state["_levels"].parts.value, strata=state.pop("_strata"))
            state["_levels"] = replace(state["_levels"], parts=Parts(part))
        vars(self).update(state)

    def __getstate__(self) -> dict[str, Any]:
        if self._levels.parts.is_lazy:
            raise needs_memory("Pickling a SurveyCovariance", "Save its cov(), corr() or cov_estimates()")
        return vars(self)

    @classmethod
    def from_data(
        cls,
        data: Any,
        variables: Any,
        *,
        design: Any,
        groups: Any = None,
        subset: Any = None,
        bias_correction: bool = False,
        noise_correction: bool = False,
    ) -> SurveyCovariance:
        """Estimate the matrices, all on the rows that have every variable.

        Parameters
        ----------
        data : pandas, polars or Dask DataFrame
            The design's rows or some of them.
        variables : list of names
            Numeric or boolean columns.
        design : SurveyDesign or ReplicateDesign
        groups : name or list of names, optional
            By default the design's PSUs. With neither, there is only the total level.
        subset : boolean mask or query string, optional
        bias_correction : bool
            Add the covariance of the mean to total and between, which makes up for centring on an estimate.
        noise_correction : bool
            A small group's mean is noisy, and that noise counts as between. This moves it back to within.
            The total is unchanged, and between may no longer be positive definite.
        """
        names = columns.names_of(variables, "variables")
        if not names:
            raise SurveyError("variables must name at least one column.")
        is_spread(design, data)
        groups = (True if has_clusters(design) else []) if groups is None else groups
        by = group_columns(design, groups, "groups")[0]
        located, whole = locate_parts(design, data, subset, {"variables": names, "groups": by})
        read_groups = group_reader(design, groups, "groups")
        read_strata = stratum_reader(design)

        def complete(part: Located) -> tuple[Located, Array, list[Array], pd.DataFrame]:
            values = [
                columns.numbers(columns.column(part.frame, name, "variables"), "variables") for name in names
            ]
            labels = read_groups(part)
            mask = (
                part.keep & ~columns.incomplete(labels) & ~np.any([np.isnan(each) for each in values], axis=0)
            )
            part.domain.restrict(mask)
            values = values if mask.all() else [each[mask] for each in values]
            for name, each in zip(names, values, strict=True):
                columns.check_finite(each, name, "variables")
            return part, mask, values, labels if mask.all() else labels[mask]

        used = located.map(complete)
        codes, labels = used.learn(operator.itemgetter(3), grouping.read_groups)

        def measured(found: tuple[Located, Array, list[Array], pd.DataFrame]) -> Measured:
            (part, mask, values, _), strata = found, read_strata(found[0])
            return Measured(
                np.array(values).T,
                part.domain.restrict(mask),
                codes(found),
                strata if mask.all() else strata[mask],
            )

        levels = Levels(
            names,
            used.map(measured),
            np.zeros(0),
            whole,
            len(labels) * bool(by),
            bias_correction,
            noise_correction,
        ).centred()
        facts = [("Design", whole.describe()), *[("Groups", f"{len(labels):,}, by {listing(by)}")] * bool(by)]
        facts += row_facts(*count_rows(located), levels.domain.n)
        frame, rows = (
            (None, None)
            if used.is_lazy
            else (located.value.frame.copy(deep=False), np.flatnonzero(used.value[1]))
        )
        made = cls(levels, frame, rows, facts)
        constant = levels.matrix("total").diagonal() == 0
        if constant.any():
            warn(
                f"{listing(np.array(names, dtype=object)[constant])} is constant, so it has no correlations."
            )
        return made

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return self._levels.domain.n

    @property
    def mean(self) -> pd.Series:
        """The weighted means."""
        return pd.Series(
            self._levels.moments.mean + self._levels.shift, index=self._levels.names, name="mean"
        )

    @property
    def cov_mean(self) -> pd.DataFrame:
        """The design-based covariance of the means."""
        return self._levels.frame(self._levels.cov_mean.matrix)

    @property
    def shares(self) -> pd.DataFrame:
        """The share of each variable's variance that lies within groups, between them, and between strata."""
        levels = self._levels
        total = levels.matrix("total").diagonal()
        parts = {level: levels.matrix(level).diagonal() for level in LEVELS[1:]}
        strata = levels.parts.map(lambda part: replace(part, groups=part.domain.strata()))
        n_strata = strata.reduce(lambda part: int(part.groups.max()) + 1, max)
        parts["between_strata"] = levels.decompose(strata, None, n_strata).between.diagonal()
        return pd.DataFrame(
            {name: divide(part, total, fill=np.nan) for name, part in parts.items()}, index=levels.names
        )

    def cov(self, level: str = "total") -> pd.DataFrame:
        """The covariance matrix at a level."""
        return self._levels.frame(self._levels.matrix(level))

    def _flaws(self, level: str) -> list[str]:
        matrix, notes = self._levels.matrix(level), []
        flat = np.array(self._levels.names, dtype=object)[matrix.diagonal() <= 0]
        if len(flat):
            notes.append(
                f"{listing(flat)} has no variance at the {level} level, so its correlations there are NaN."
            )
        if (np.abs(correlation(matrix)) > 1).any():
            notes.append(
                f"The noise correction puts some {level} correlations beyond 1: the groups differ too little."
            )
        return notes

    def corr(self, level: str = "total") -> pd.DataFrame:
        """The correlation matrix at a level."""
        for note in self._flaws(level):
            warn(note)
        return self._levels.frame(correlation(self._levels.matrix(level)))

    def cov_estimates(self, level: str = "total") -> Estimates:
        """Each variance and covariance at a level, with its design-based standard error and limits."""
        return covariances(self._levels, level, self._all_facts())

    def corr_estimates(self, level: str = "total") -> Estimates:
        """Each correlation at a level, with its design-based standard error and limits."""
        return correlations(self._levels, level, self._all_facts())

    def by_stratum(self) -> dict[Any, SurveyCovariance]:
        """The same analysis of each stratum alone, by the stratum's label."""
        levels, out = self._levels, {}
        with reworded(lambda message: None):  # the design has warned of their spelling
            codes, labels = levels.parts.learn(lambda part: part.strata, grouping.read_groups)
        if not labels.shape[1]:
            raise SurveyError("The design shows no strata. Analyse a part of the sample with subset=.")
        for code, label in enumerate(grouping.as_index(labels)):
            own = levels.restrict(lambda part, code=code: codes(part) == code)  # type: ignore[misc]
            facts = [
                ("Stratum", grouping.describe_row(labels.iloc[code])),
                self._facts[0],
                ("Rows used", f"{own.domain.n:,}"),
            ]
            rows = None if self._rows is None else self._rows[codes(levels.parts.value) == code]
            out[label] = SurveyCovariance(own, self._frame, rows, facts)
        return out

    def _named(self, names: list[Hashable]) -> SurveyCovariance:
        return SurveyCovariance(replace(self._levels, names=names), self._frame, self._rows, self._facts)

    def _all_facts(self) -> Facts:
        return [*self._facts, ("Design df", format_df(self._levels.domain.df))]

    def regress(self, formula: str, level: str = "total") -> LevelRegression:
        """Regress at a level, by a formula that may transform the variables. Gives the slopes."""
        levels = self._levels
        levels.check(level)
        own, shift = levels.names, levels.shift

        def frame(part: Measured) -> tuple[pd.DataFrame, Array]:
            return pd.DataFrame(part.values + shift, columns=own), np.ones(len(part), dtype=bool)

        try:
            make, built = builder(formula, levels.parts, pd.DataFrame(columns=own, dtype=float), frame)
        except SurveyError as error:
            raise SurveyError(
                f"{error} The variables of this analysis are {listing(levels.names, 20)}."
            ) from None
        names = built.coding.column_names
        if names[0] != "Intercept" or len(names) < 2:
            raise SurveyError("A regression from covariances needs a regressor, and always has an intercept.")

        def read(part: Measured) -> tuple[Array, list[Array]]:
            found = make(part)
            return found.mask, [*found.exog.T[1:], found.response.values]

        levels = levels.with_variables([*names[1:], built.response.name], read)
        return LevelRegression(levels, level, formula, self._all_facts())

    def pca(self, level: str = "total", *, standardize: bool = False) -> PrincipalComponents:
        """Principal components of a level's covariance matrix, or with `standardize` its correlations."""
        return multivariate.principal_components(self._levels, level, standardize)

    def pca_estimates(
        self, level: str = "total", *, standardize: bool = False, n_components: int | None = None
    ) -> Estimates:
        """The variances, shares and loadings of `pca`, with design-based errors."""
        components = list(self.pca(level, standardize=standardize).loadings)
        analysis = partial(multivariate.principal_axes, standardize=standardize)
        self._levels.check_varying(level)
        return with_errors(
            "Principal components",
            self._levels,
            level,
            analysis,
            components,
            list(self._levels.names),
            n_components,
            self._all_facts(),
        )

    def _positions(self, names: Any, role: str) -> list[int]:
        asked = columns.names_of(names, role)
        if not asked or not set(asked) <= set(self._levels.names):
            raise SurveyError(
                f"{role}={names!r} must name some of the variables {listing(self._levels.names, 20)}."
            )
        return [self._levels.names.index(name) for name in asked]

    def cancorr(self, x: Any, y: Any, level: str = "total") -> CanonicalCorrelations:
        """Canonical correlations at a level between two lists of the variables."""
        left, right = self._positions(x, "x"), self._positions(y, "y")
        if set(left) & set(right):
            raise SurveyError(
                f"x and y share {listing(self._levels.names[j] for j in set(left) & set(right))}."
            )
        return multivariate.canonical_correlations(self._levels, level, left, right)

    def cancorr_estimates(
        self, x: Any, y: Any, level: str = "total", *, n_components: int | None = None
    ) -> Estimates:
        """The correlations and weights of `cancorr`, with design-based errors."""
        found = self.cancorr(x, y, level)
        analysis = partial(multivariate.canonical_axes, x=self._positions(x, "x"), y=self._positions(y, "y"))
        components, names = list(found.x_weights), [*found.x_weights.index, *found.y_weights.index]
        self._levels.check_varying(level)
        return with_errors(
            "Canonical correlations",
            self._levels,
            level,
            analysis,
            components,
            names,
            n_components,
            self._all_facts(),
        )

    def discriminant(self, group: Hashable, level: str = "total") -> Discriminants:
        """The linear functions of the variables that best part the classes in the data's column `group`."""
        levels, codes, classes = self._classified(group)
        return multivariate.discriminants(levels, level, codes, classes)

    def discriminant_estimates(
        self, group: Hashable, level: str = "total", *, n_components: int | None = None
    ) -> Estimates:
        """The strengths and coefficients of `discriminant`, with design-based errors."""
        levels, codes, classes = self._classified(group)
        components = list(multivariate.discriminants(levels, level, codes, classes).coefficients)
        joint = multivariate.with_classes(levels, codes, classes)
        analysis = partial(multivariate.discriminant_axes, k=len(levels.names))
        return with_errors(
            "Linear discriminants",
            joint,
            level,
            analysis,
            components,
            list(levels.names),
            n_components,
            self._all_facts(),
        )

    def _classified(self, group: Hashable) -> tuple[Levels, Array, pd.Index]:
        if self._frame is None:
            raise needs_memory("discriminant()")
        series, levels = columns.column(self._frame, group, "group").iloc[self._rows], self._levels
        known = ~columns.missing(series)
        if not known.all():
            warn(f"{group} is missing in {(~known).sum():,} of the rows, which this analysis leaves out.")
        codes, classes = grouping.read_levels(series[known])
        others = [j for j, name in enumerate(levels.names) if name != group]
        if not 2 <= len(classes) <= 100 or not others:
            raise SurveyError(
                f"group={group!r} must have from 2 to 100 classes, and other variables to part them; it has "
                f"{len(classes):,}."
            )
        values = (levels.parts.value.values[known] + levels.shift).T[others]
        levels = levels.with_variables([levels.names[j] for j in others], lambda _: (known, values))
        return levels, codes, classes.rename(group)

    def summary(self, *, digits: int = 4, title: str | None = None) -> Summary:
        """Means, each variable's variance and between share, and the correlations at the three levels."""
        levels = self._levels
        shown = LEVELS[:1] if not levels.n_groups else LEVELS
        table = pd.DataFrame({"mean": self.mean, "se": root(levels.cov_mean.matrix.diagonal())})
        table = table.assign(**{level: levels.matrix(level).diagonal() for level in shown})
        notes = [*levels.cov_mean.notes, *(note for level in shown for note in self._flaws(level))]
        if not levels.n_groups:
            notes.append(
                "The design has no clusters, so there is only the total level. Name a column in groups=."
            )
        else:
            shares = self.shares
            table["between share"], table["strata share"] = shares["between"], shares["between_strata"]
            if not levels.noise_correction:
                notes.append(
                    f"Sampling within groups puts about {levels.moments.noise:.1%} of the true within "
                    "covariance into between. noise_correction=True moves it back."
                )
        i, j = np.triu_indices(len(table), 1)
        pairs = pd.MultiIndex.from_arrays([table.index[i], table.index[j]])
        by_pair = pd.DataFrame(
            {level: correlation(levels.matrix(level))[i, j] for level in shown}, index=pairs
        )
        tables = [("Means and variances", table), ("Correlations", by_pair)]
        return Summary(
            title or "Covariance within and between groups",
            self._all_facts(),
            tables[: 1 + (len(i) > 0)],
            notes,
            digits,
        )
