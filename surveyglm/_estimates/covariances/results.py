"""SurveyCovariance: covariance matrices in total, within PSUs and between them (Hausman and Jain)."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping
from ..._base.arrays import Array, divide, root
from ..._base.errors import SurveyError, listing, warn
from ..._base.summary import Facts, Printable, Summary, format_df, row_facts
from ..._design import group_labels, has_clusters, locate, stratum_labels
from ..._formula import build
from ..._inference.estimates import Estimates
from ..._numerics.moments import decompose
from . import multivariate
from .levels import LEVELS, Levels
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

    def __init__(
        self, levels: Levels, frame: pd.DataFrame, rows: Array, strata: pd.DataFrame, facts: Facts
    ) -> None:
        if not isinstance(levels, Levels):
            raise SurveyError("Make the matrices with SurveyCovariance.from_data.")
        self._levels, self._frame, self._rows, self._strata, self._facts = (
            levels,
            frame,
            rows,
            strata,
            list(facts),
        )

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
        data : DataFrame
            Matched to the design by index.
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
        frame, domain, keep = locate(design, data, subset)
        names = columns.names_of(variables, "variables")
        if not names:
            raise SurveyError("variables must name at least one column.")
        values = [columns.numbers(columns.column(frame, name, "variables"), "variables") for name in names]
        by = frame.iloc[:, :0]
        if groups is not None or has_clusters(design):
            by = group_labels(design, frame, domain, True if groups is None else groups, "groups")
        mask = keep & ~columns.incomplete(by)
        for each in values:
            mask &= ~np.isnan(each)
        domain = domain.restrict(mask)
        values = values if mask.all() else [each[mask] for each in values]
        for name, each in zip(names, values, strict=True):
            columns.check_finite(each, name, "variables")
        codes, facts = None, [("Design", domain.describe())]
        if by.shape[1]:
            codes, labels = grouping.read_groups(by, mask)
            facts.append(("Groups", f"{len(labels):,}, by {listing(by.columns)}"))
        facts += row_facts(len(frame), int(keep.sum()), domain.n)
        empty = np.zeros(0)
        levels = Levels([], empty, empty, domain, codes, bias_correction, noise_correction).with_variables(
            names, values
        )
        made = cls(
            levels, frame.copy(deep=False), np.flatnonzero(mask), stratum_labels(design, domain), facts
        )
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
        total, strata = levels.matrix("total").diagonal(), grouping.compact(levels.domain.strata())
        parts = {level: levels.matrix(level).diagonal() for level in LEVELS[1:]}
        parts["between_strata"] = decompose(
            levels.values, levels.domain.weights, strata[0], len(strata[1])
        ).between.diagonal()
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
        if self._strata.shape[1] == 0:
            raise SurveyError("The design shows no strata. Analyse a part of the sample with subset=.")
        codes, labels = grouping.group_rows(self._strata)
        out = {}
        for code, label in enumerate(grouping.as_index(labels)):
            mask = codes == code
            facts = [
                ("Stratum", grouping.describe_row(labels.iloc[code])),
                self._facts[0],
                ("Rows used", f"{mask.sum():,}"),
            ]
            out[label] = SurveyCovariance(
                self._levels.restrict(mask), self._frame, self._rows[mask], self._strata[mask], facts
            )
        return out

    def _all_facts(self) -> Facts:
        return [*self._facts, ("Design df", format_df(self._levels.domain.df))]

    def regress(self, formula: str, level: str = "total") -> LevelRegression:
        """Regress at a level, by a formula that may transform the variables. Gives the slopes."""
        levels = self._levels
        levels.check(level)
        frame = pd.DataFrame(levels.values.T + levels.shift, columns=levels.names)
        try:
            built = build(formula, frame, np.ones(len(frame), dtype=bool))
        except SurveyError as error:
            raise SurveyError(
                f"{error} The variables of this analysis are {listing(levels.names, 20)}."
            ) from None
        names = built.coding.column_names
        if names[0] != "Intercept" or len(names) < 2:
            raise SurveyError("A regression from covariances needs a regressor, and always has an intercept.")
        levels = levels.restrict(built.mask).with_variables(
            [*names[1:], built.response.name], [*built.exog.T[1:], built.response.values]
        )
        return LevelRegression(levels, level, formula, self._all_facts())

    def pca(self, level: str = "total", *, standardize: bool = False) -> PrincipalComponents:
        """Principal components of a level's covariance matrix, or with `standardize` its correlations."""
        return multivariate.principal_components(self._levels, level, standardize)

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

    def discriminant(self, group: Hashable, level: str = "total") -> Discriminants:
        """The linear functions of the variables that best part the classes in the data's column `group`."""
        series, levels = columns.column(self._frame, group, "group").iloc[self._rows], self._levels
        known = ~columns.missing(series)
        if not known.all():
            warn(f"{group} is missing in {(~known).sum():,} of the rows, which this analysis leaves out.")
        levels, (codes, classes) = levels.restrict(known), grouping.read_levels(series[known])
        others = [j for j, name in enumerate(levels.names) if name != group]
        if not 2 <= len(classes) <= 100 or not others:
            raise SurveyError(
                f"group={group!r} must have from 2 to 100 classes, and other variables to part them; it has "
                f"{len(classes):,}."
            )
        levels = levels.with_variables(
            [levels.names[j] for j in others], levels.values[others] + levels.shift[others, None]
        )
        return multivariate.discriminants(levels, level, codes, classes.rename(group))

    def summary(self, *, digits: int = 4, title: str | None = None) -> Summary:
        """Means, each variable's variance and between share, and the correlations at the three levels."""
        levels = self._levels
        shown = LEVELS[:1] if levels.groups is None else LEVELS
        table = pd.DataFrame({"mean": self.mean, "se": root(levels.cov_mean.matrix.diagonal())})
        table = table.assign(**{level: levels.matrix(level).diagonal() for level in shown})
        notes = [*levels.cov_mean.notes, *(note for level in shown for note in self._flaws(level))]
        if levels.groups is None:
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
