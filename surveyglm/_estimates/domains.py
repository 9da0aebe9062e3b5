"""A sample cut into domains, and what every estimate by domain shares."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._base import grouping
from .._base.arrays import Array, root
from .._base.errors import SurveyError, warn
from .._base.parts import Parts
from .._base.summary import Facts, Summary, format_df, row_facts
from .._design import AnyDomain, Estimator, Support
from .._design.factored import scaled
from .._formula import event_of
from .._inference.estimates import Estimates, level_caption
from .microdata import check_cell_count
from .observing import Sample
from .sums import Values

MAX_DOMAINS = 1_000_000


def support_notes(labels: pd.DataFrame, support: Support) -> list[str]:
    """What to say of the domains that have rows, but too few PSUs for a variance or for limits."""
    troubles = {
        "lies within one PSU, so its variance cannot be estimated: its se and limits are NaN": support.alone,
        "has no design degrees of freedom, so limits that rest on its variance are NaN": (
            ~support.alone & (support.df == 0) & (support.n_psus > 0)
        ),
    }
    return [
        f"The domain {grouping.describe_rows(labels[which]) + ' ' if labels.shape[1] else ''}{trouble}."
        for trouble, which in troubles.items()
        if which.any()
    ]


def crossed(labels: pd.DataFrame, name: str, levels: Sequence[Any], first: bool) -> pd.DataFrame:
    """Each domain with each of `levels`, which are the `first` column and vary slowest, or the last."""
    if name in labels.columns:
        raise SurveyError(f"The factor {name!r} has the name of a column of the results. Rename it.")
    k, m = len(labels), len(levels)
    frame = labels.iloc[np.tile(np.arange(k), m) if first else np.repeat(np.arange(k), m)].reset_index(
        drop=True
    )
    if first:
        frame.insert(
            0,
            name,
            pd.Categorical.from_codes(np.repeat(np.arange(m), k), pd.Index(levels, tupleize_cols=False)),
        )
    else:
        frame[name] = np.tile(levels, k)
    return frame


@dataclass(frozen=True, eq=False)
class Cut:
    """A sample's rows with the code of their domain. Their values have a column for each response."""

    sample: Sample
    labels: pd.DataFrame
    parts: Parts[Values]
    domain: AnyDomain

    @classmethod
    def of(cls, sample: Sample, repeats: int = 1) -> Cut:
        """`repeats` is how many estimates each domain will have."""
        observed = sample.observed
        codes, labels = observed.learn(lambda part: part.factors, grouping.read_groups)
        if len(labels) * repeats > MAX_DOMAINS:
            remedy = "For a continuous regressor use SurveyGLM."
            check_cell_count(len(labels) * repeats, dict(labels.nunique()), remedy, MAX_DOMAINS)
        parts = observed.map(
            lambda part: Values(part.values.reshape(len(part), -1), part.domain, codes(part))
        )
        return cls(sample, labels, parts, sample.whole.of(observed))

    def totals(self, terms: Callable[[Values], Any]) -> Array:
        """The weighted sum of each of `terms` in each domain: terms by domains."""
        k = len(self.labels)
        return self.parts.reduce(
            lambda part: np.array(
                [np.bincount(part.cells, part.domain.weights * each, k) for each in terms(part)]
            )
        )

    @cached_property
    def weights(self) -> Array:
        k = len(self.labels)
        sums = self.parts.reduce(lambda part: np.bincount(part.cells, part.domain.weights, k))
        if not sums.all():
            raise SurveyError(
                "Negative calibrated weights cancel the others in a domain, so it has no mean. Use rake()."
            )
        return sums

    def outweighed(self) -> tuple[Array, list[str]]:
        """The domains that have no distribution, with a note that was given as a warning."""
        note = (
            f"Negative calibrated weights outweigh the others in {self.where(self.weights < 0)}, so its "
            "estimates mean nothing and have no errors. Use rake()."
        )
        return self.weights < 0, announce([note] * bool((self.weights < 0).any()))

    @cached_property
    def counts(self) -> Array:
        k = len(self.labels)
        return self.parts.reduce(lambda part: np.bincount(part.cells, minlength=k))

    @cached_property
    def support(self) -> Support:
        return self.domain.cell_support(self.parts, operator.attrgetter("cells"), len(self.labels))

    @property
    def facts(self) -> list[tuple[str, Any]]:
        events = ", ".join(f"{each.name} = {each.event}" for each in self.sample.responses if each.event)
        rows = row_facts(*self.sample.counts, self.domain.n)
        return [*[("Event", events)] * bool(events), ("Design", self.domain.describe()), *rows]

    def where(self, which: Array) -> str:
        return grouping.describe_rows(self.labels[which]) if self.labels.shape[1] else "the domain"

    def covariance(self, estimator: Estimator[Any], by_weights: bool = False) -> tuple[Any, Array, list[str]]:
        """The covariance, the estimates whose variance is unknown, and notes that were given as warnings.

        `by_weights` says that the estimates are over the domains' weights. Unless all rows lie within one
        PSU, the unknown have zeros in the covariance.
        """
        found = self.domain.covariance(estimator)
        unknown, notes = np.tile(self.support.alone, estimator.repeats), list(found.notes)
        if by_weights:
            negative, said = self.outweighed()
            unknown, notes = unknown | np.tile(negative, estimator.repeats), notes + said
        if self.domain.is_within_one_psu:
            return found.matrix, unknown, notes
        unknown = unknown | np.isnan(found.matrix.diagonal())
        return (
            scaled(found.matrix, 1.0 * ~unknown),
            unknown,
            notes + announce(support_notes(self.labels, self.support)),
        )


def announce(notes: list[str]) -> list[str]:
    for note in notes:
        warn(note)
    return notes


class DomainEstimates(Estimates):
    """Estimates for the domains that have rows, with the covariance between domains."""

    # The estimates' column in `to_frame`.
    _column = "estimate"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise SurveyError(f"Make these estimates with {type(self).__name__}.from_data.")

    @classmethod
    def _of(
        cls,
        title: str,
        name: str,
        cut: Cut,
        labels: pd.DataFrame,
        owners: Array,
        values: Array,
        cov: Any,
        notes: list[str],
        facts: Facts = (),
    ) -> Any:
        """`owners` gives the domain of each estimate."""
        made, support = object.__new__(cls), cut.support.among(owners)
        params = pd.Series(
            values, grouping.as_index(labels) if labels.shape[1] else pd.Index([name]), name=name
        )
        facts = [("Response", name), *facts, *cut.facts, ("Design df", format_df(cut.domain.df))]
        Estimates.__init__(made, title, params, cov, support.df, facts, notes)
        vars(made).update(_labels=labels, _counts=cut.counts[owners], _support=support)
        return made._defined_by(
            {"event": [event_of(cut.facts, each.name) for each in cut.sample.responses[:1]]}
        )

    _labels: pd.DataFrame
    _counts: Array

    @property
    def nobs(self) -> pd.Series:
        """The rows in each domain."""
        return self._series(self._counts, "nobs")

    @property
    def df(self) -> pd.Series:
        """Each domain's degrees of freedom, from the PSUs and strata that it touches."""
        return self._series(self._df, "df")

    def _columns(self, alpha: float) -> dict[str, Array]:
        lower, upper = self._limits(alpha).T
        found = {
            self._column: self._params.to_numpy(),
            "se": root(self._cov.diagonal()),
            "cv": self.cv.to_numpy(),
        }
        return {**found, "nobs": self._counts, "lower": lower, "upper": upper}

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each estimate: its labels, value, se, coefficient of variation, rows and limits."""
        return grouping.beside(self._labels, self._columns(alpha))

    def summary(self, alpha: float = 0.05, *, digits: int = 4, title: str | None = None) -> Summary:
        """The estimates as a printed table."""
        frame = pd.DataFrame({**self._columns(alpha), "df": self._df}, index=self._params.index)
        return Summary(
            title or self._title, self._facts, [(level_caption(alpha), frame)], self._notes, digits
        )
