"""SurveySurvfunc: Kaplan-Meier curves with design-based errors."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping
from ..._base.arrays import Array, divide, root
from ..._base.errors import (
    SurveyError,
    UntestableError,
    check_choice,
    is_number,
    listing,
    reworded,
)
from ..._base.parts import Parts
from ..._base.summary import Summary, format_df
from ..._design import AnyDomain, Located, count_rows, locate_parts
from ..._design.factored import scaled
from ..._formula import Response
from ..._inference.corrected import CorrectedTest, correct
from ..._inference.estimates import Estimates, level_caption
from ..._inference.hypotheses import Contrasts, rao_scott_advice
from ..._inference.intervals import critical, survival_limits
from ..domains import Cut, DomainEstimates, announce, support_notes
from ..microdata import Observed, check_cell_count, confined_note, factor_frame
from ..observing import Sample
from ..quantiles.results import SAVED_ALPHAS, KnownLimits, read_probabilities
from ..sums import Values
from . import follow_up
from .product_limit import Curves, Histories

# The most points of all curves together that get errors at once, and the most groups.
MAX_POINTS, _MAX_GROUPS = 1000, 100


class Survival(DomainEstimates):
    """Survival at some times.

    Its limits are formed on the scale of log(-log S), and there are none at 0 or 1.
    """

    _column, _scale = "survival", "survival"


class SurvivalQuantiles(KnownLimits):
    """The times by which given shares have had the event."""

    _column = "time"


class SurveySurvfunc(Survival):
    """Kaplan-Meier curves by group. Make them with `from_data`.

    `params` is the survival at each event time. If those are more than 1,000 in all, it is at evenly spread
    ones among them; `at` takes any times, and `steps` has the whole curves.

    Examples
    --------
    >>> data = pd.DataFrame({"months": [2, 3, 3, 5, 8], "died": [1, 1, 0, 1, 0], "w": [1, 1, 2, 2, 4]})
    >>> curve = sg.SurveySurvfunc.from_data(data, "months", "died", design=sg.SurveyDesign(data, weights="w"))
    >>> curve.at([4, 6]).params.round(3).tolist()
    [0.8, 0.533]
    """

    _histories: Histories | None
    _rows: Any
    _groups: pd.DataFrame
    _group_support: Any
    _steps: pd.DataFrame

    @classmethod
    def from_data(
        cls,
        data: Any,
        time: Hashable,
        status: Hashable,
        by: Any = None,
        *,
        design: Any,
        entry: Hashable = None,
        subset: Any = None,
        baseline: Any = None,
    ) -> SurveySurvfunc:
        """Estimate the curves from rows.

        Parameters
        ----------
        data, by, design, subset
            As for `DomainMeans.from_data`.
        time, status : name
            When each row left, and 1 or True if by the event.
        entry : name, optional
            When it came under observation. It is at risk at the times t with entry < t <= time.
        baseline : name or list of names, optional
            Strata within which `test_logrank` compares the groups. The curves take no account of them.
        """
        names, strata = columns.names_of(by, "by"), columns.names_of(baseline, "baseline")
        roles = {"time": time, "status": status, **({} if entry is None else {"entry": entry})}
        wanted = {"by": names, "baseline": strata, **{role: [name] for role, name in roles.items()}}
        located, whole = locate_parts(design, data, subset, wanted)

        def observed(part: Located) -> Observed:
            within = factor_frame(part.frame, strata)
            mask = part.keep & ~follow_up.lacking(part.frame, roles) & ~columns.incomplete(within)
            mask &= ~columns.incomplete(factor_frame(part.frame, names))
            found = Observed.of(part, mask, np.zeros((mask.sum(), 1)), names)
            own = {
                role: follow_up.read_times(part.frame[name][mask], role)
                for role, name in roles.items()
                if role != "status"
            }
            follow_up.check_order(own["time"], own.get("entry"), time)
            own["status"] = follow_up.read_status(part.frame[status][mask])
            labels = {
                f"{key}{j}": each.array[mask]
                for key, frame in (("by", factor_frame(part.frame, names)), ("in", within))
                for j, (_, each) in enumerate(frame.items())
            }
            return replace(found, values=pd.DataFrame({**own, **labels}))

        used = located.map(observed)
        numbers, histories = used.learn(lambda part: part.values, _distinct)
        rows = used.map(lambda part: replace(part, values=numbers(part)))
        cut = Cut.of(Sample([Response(str(time), np.zeros(0))], rows, whole, count_rows(located)))
        check_cell_count(
            len(cut.labels), dict(cut.labels.nunique()), "Merge groups, or use SurveyPHReg.", _MAX_GROUPS
        )
        parts = cut.parts.map(lambda part: replace(part, values=part.values[:, 0]))
        n = len(histories)
        sums = parts.reduce(
            lambda p: (np.bincount(p.values, p.domain.weights, n), np.bincount(p.values, minlength=n))
        )
        return cls._of_histories(str(time), cut, replace(histories, weights=sums[0], counts=sums[1]), parts)

    @classmethod
    def _of_histories(cls, name: str, cut: Cut, histories: Histories, parts: Parts[Values]) -> SurveySurvfunc:
        if not histories.event.any():
            raise SurveyError("No row has the event, so every curve stays at 1.")
        made, events = object.__new__(cls), f"{histories.counts @ histories.event:,}"
        made._histories, made._groups, made._group_support = histories, cut.labels, cut.support
        made._rows = (parts, cut.domain) if parts.is_lazy else (parts.value.values, cut.domain)
        made._facts = [
            ("Time", name),
            ("Events", events),
            *cut.facts,
            ("Design df", format_df(cut.domain.df)),
        ]
        curves, k = made._curves, len(cut.labels)
        sets = curves.sets
        made._notes = announce(support_notes(cut.labels, cut.support) + _gap_notes(curves, cut))
        made._steps = _labelled(cut.labels, sets.strata, "time", sets.times).assign(
            survival=curves.steps(histories.weights)
        )
        edges, chosen = np.searchsorted(sets.strata, np.arange(k + 1)), []
        for low, high in itertools.pairwise(edges):
            count = high - low if sets.size <= MAX_POINTS else min(high - low, MAX_POINTS // k)
            chosen += np.linspace(high - 1, low, count).round().astype(int)[::-1].tolist()
        if len(chosen) < sets.size:
            made._notes.append(
                f"{len(chosen):,} of the {sets.size:,} event times are shown. at() takes any times."
            )
        vars(made).update(
            vars(made._survival(sets.strata[chosen], sets.times[chosen])), _title="Kaplan-Meier curves"
        )
        return made

    @property
    def _domain(self) -> AnyDomain:
        return self._rows[1]

    @cached_property
    def _curves(self) -> Curves:
        if self._histories is None:
            raise SurveyError(
                "This needs the rows, which were removed or in a Dask DataFrame. Estimate the curves again."
            )
        rows, domain = self._rows
        return Curves(self._histories, rows if isinstance(rows, Parts) else Parts(Values(rows, domain)))

    def _state(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_curves"}
        return (
            {**state, "_histories": None, "_rows": None}
            if self._rows and isinstance(self._rows[0], Parts)
            else state
        )

    def remove_data(self) -> None:
        """Drop the rows. The curves keep their event times and their errors, but give no new estimates."""
        vars(self).pop("_curves", None)
        self._histories = self._rows = None

    @property
    def steps(self) -> pd.DataFrame:
        """The whole curves, without errors: the survival just after each event time."""
        return self._steps.copy()

    def _estimated(self, groups: Array, times: Array) -> tuple[Array, Array, list[str]]:
        """Survival at these points, which may come in any order and more than once."""
        distinct, place = np.unique(groups + 1j * times, return_inverse=True)
        if len(distinct) > MAX_POINTS:
            raise SurveyError(
                f"{len(distinct):,} points of the curves were asked for, and the limit is {MAX_POINTS:,} at "
                "once."
            )
        estimator = self._curves.estimator(distinct.real.astype(np.intp), distinct.imag)
        found, values = self._domain.covariance(estimator), estimator.estimate
        cov = scaled(
            found.matrix,
            np.where(self._group_support.alone[distinct.real.astype(int)], np.nan, values * (1 - values) > 0),
        )
        return values[place], cov[np.ix_(place, place)], list(found.notes)

    def _made(
        self,
        kind: Any,
        title: str,
        groups: Array,
        labels: pd.DataFrame,
        values: Array,
        cov: Array,
        counts: Array,
        notes: list[str],
    ) -> Any:
        made, support = object.__new__(kind), self._group_support.among(groups)
        Estimates.__init__(
            made,
            title,
            pd.Series(values, grouping.as_index(labels), name=self._facts[0][1]),
            cov,
            support.df,
            self._facts,
            dict.fromkeys([*self._notes, *notes]),
        )
        vars(made).update(_labels=labels, _counts=counts, _support=support, _over=list(self._groups) or None)
        return made

    def _survival(self, groups: Array, times: Array) -> Survival:
        values, cov, notes = self._estimated(groups, times)
        beyond = (times > self._curves.follow_up[groups]) & (values > 0)
        if beyond.any():
            notes += announce(
                [f"Survival is NaN at times after a group's last follow-up, such as {times[beyond][0]:g}."]
            )
        values = np.where(beyond, np.nan, values)
        cov = scaled(cov, np.where(beyond, np.nan, 1.0))
        labels = _labelled(self._groups, groups, "time", times)
        counts = self._curves.rows_at_risk(groups, times)
        return self._made(Survival, "Survival", groups, labels, values, cov, counts, notes)

    def at(self, times: Any) -> Survival:
        """Each group's survival at some times.

        Their ``nobs`` are the rows at risk, and ``contrasts()`` compares groups.
        """
        times, k = follow_up.read_asked_times(times), len(self._groups)
        return self._survival(np.repeat(np.arange(k), len(times)), np.tile(times, k))

    def quantiles(self, q: Any = 0.5) -> SurvivalQuantiles:
        """The first time at which each curve falls to 1 - q: by default the median survival.

        The limits are the times at which it crosses those of 1 - q. One that it never reaches is NaN.
        """
        shares, curves, k = 1 - read_probabilities(q), self._curves, len(self._groups)
        groups = np.repeat(np.arange(k), len(shares))
        targets = np.tile(shares, k)
        sets = curves.sets
        falling = np.maximum.accumulate(sets.strata - 1j * self._steps["survival"].to_numpy())

        def crossing(levels: Array) -> Array:
            found = np.searchsorted(falling, groups - 1j * (np.nan_to_num(levels) + 1e-10))
            return np.where(
                (np.append(sets.strata, -1)[found] == groups) & (levels >= 0),
                np.append(sets.times, 0)[found],
                np.nan,
            )

        values, df = crossing(targets), self._group_support.df[groups]
        _, cov, notes = self._estimated(groups, np.where(np.isnan(values), curves.follow_up[groups], values))
        spread = np.where(
            (cov.diagonal() > 0) | self._group_support.exact[groups], root(cov.diagonal()), np.nan
        )
        known = {
            a: np.column_stack([*map(crossing, survival_limits(targets, spread, df, a).T[::-1])])
            for a in SAVED_ALPHAS
        }
        se = np.where(np.isnan(values), np.nan, np.diff(known[0.05])[:, 0] / (2 * critical(df, 0.05)))
        if np.isnan(se).any():
            notes += announce(
                ["Some curves do not fall far enough for a quantile or for its upper limit, which are NaN."]
            )
        labels = _labelled(self._groups, groups, "q", np.tile(read_probabilities(q), k))
        labels = labels if np.ndim(q) or not self._groups.shape[1] else labels.drop(columns="q")
        counts = np.bincount(curves.histories.group, curves.histories.counts).astype(int)[groups]
        cov = scaled(cov, np.where(np.isnan(se), np.nan, divide(se, spread)))
        title = "Quantiles of survival" if np.ndim(q) else f"Quantile {q:g} of survival"
        made = self._made(SurvivalQuantiles, title, groups, labels, values, cov, counts, notes)
        made._known_limits = known
        return made

    def test_logrank(
        self, *, rho: float = 0.0, gamma: float = 0.0, statistic: str = "wald", correction: str | None = None
    ) -> CorrectedTest:
        """Test that the groups have the same hazard.

        Parameters
        ----------
        rho, gamma : float
            Weight each time by :math:`S^\\rho (1 - S)^\\gamma` of the pooled curve, as Fleming and Harrington
            do.
        statistic : {"wald", "modified"}
            The second is a Rao-Scott test, for many groups on few design df.
        correction : str, optional
        """
        check_choice("statistic", statistic, ("wald", "modified"))
        if not all(is_number(each) and 0 <= each < np.inf for each in (rho, gamma)):
            raise SurveyError(
                f"rho and gamma must be numbers that are not negative, not {rho!r} and {gamma!r}."
            )
        if len(self._groups) < 2:
            raise UntestableError("A log-rank test needs two groups or more. Name a factor in by=.")
        confined_note(self._groups, self._group_support)
        estimator, information = self._curves.logrank(rho, gamma)
        values, vectors = np.linalg.eigh(information)
        tested = (vectors / np.sqrt(np.abs(values) + 1e-300))[:, values > 1e-10 * values.max()]
        if not tested.size:
            raise UntestableError(
                "The groups are never at risk together, so their hazards cannot be compared."
            )
        found = Contrasts(
            estimator.estimate @ tested, tested.T @ self._domain.covariance(estimator).matrix @ tested
        )
        hypothesis, df = f"equal hazards across {listing(self._groups)} (log-rank)", self._domain.df
        if statistic == "modified":
            return correct(found.rao_scott(hypothesis, df), correction)
        return correct(found.wald(hypothesis, df, rao_scott_advice("modified")), correction)

    def summary(self, alpha: float = 0.05, *, digits: int = 4, title: str | None = None) -> Summary:
        """Up to ten points of each curve.

        `to_frame` has all of `params`, and ``nobs`` are the rows at risk.
        """
        frame = pd.DataFrame(self._columns(alpha), index=self._params.index).drop(columns="cv")
        groups = grouping.read_groups(self._labels.iloc[:, :-1])[0]
        shown = [
            own[np.unique(np.linspace(0, len(own) - 1, 10).astype(int))]
            for own in (np.flatnonzero(groups == g) for g in np.unique(groups))
        ]
        table = (
            level_caption(alpha, "Survival"),
            frame.iloc[np.concatenate(shown)].rename(columns={"nobs": "at risk"}),
        )
        return Summary(title or self._title, self._facts, [table], self._notes, digits)


def _labelled(labels: pd.DataFrame, groups: Array, name: str, values: Array) -> pd.DataFrame:
    return grouping.beside(labels.iloc[groups].reset_index(drop=True), {name: values})


def _distinct(frame: pd.DataFrame) -> tuple[Array, Histories]:
    numbers, count = grouping.number_rows(frame)
    own = frame.iloc[grouping.one_row_each(numbers, count)]
    with reworded(lambda message: None):
        group, stratum = (grouping.read_groups(own.filter(regex=rf"^{key}\d"))[0] for key in ("by", "in"))
    entry = own["entry"].to_numpy() if "entry" in own else None
    return numbers, Histories(
        group,
        own["time"].to_numpy(),
        own["status"].to_numpy(),
        entry,
        stratum,
        np.zeros(count),
        np.zeros(count),
    )


def _gap_notes(curves: Curves, cut: Cut) -> list[str]:
    """Under delayed entry, a group may have nobody at risk for a while."""
    own = curves.histories
    if own.entry is None:
        return []
    gaps = follow_up.with_gaps(own.group, own.entry, own.time)
    ended = pd.Series(curves.steps(own.weights) == 0) & (
        curves.sets.times < curves.follow_up[curves.sets.strata]
    )
    which = np.isin(np.arange(curves.n_groups), [*gaps, *curves.sets.strata[ended]])
    return [follow_up.gap_note(cut.where(which))] if which.any() else []
