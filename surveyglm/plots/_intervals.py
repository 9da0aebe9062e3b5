"""Pictures of estimates with their intervals, and of design effects."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import SurveyError, listing
from .._estimates.domains import DomainEstimates
from .._estimates.means.results import DomainMeans
from .._estimates.tables.results import SurveyTable
from .._inference.corrected import CorrectedTest
from .._inference.estimates import Estimates
from .._inference.intervals import limits
from .._models.core.results import SurveyResults, unwrap
from .._models.pooled.estimates import PooledResults
from ._canvas import BLUE, COLORS, GREY, ORANGE, axes, expect, legend_above, row_axes, text


def _ranges(
    ax: Any, estimate: Any, bounds: Any, shift: float = 0.0, color: str = BLUE, label: Any = None
) -> None:
    rows = np.arange(len(estimate)) + shift
    ax.hlines(rows, *np.asarray(bounds).T, color=color, linewidth=2, label=label)
    ax.plot(estimate, rows, "o", color=color, markersize=5)


def _with_level(what: str, alpha: float) -> str:
    return text(f"{what}, with {100 * (1 - alpha):g}% limits", 48)


def coefficients(
    results: Any, *, alpha: float = 0.05, exponentiate: bool = False, intercept: bool = False, ax: Any = None
) -> Any:
    """Coefficients with design-based intervals, beside those that simple random sampling would give.

    Parameters
    ----------
    results : the results of any model
        Pooled ones have the design-based intervals alone.
    alpha : float
    exponentiate : bool
        Show odds or rate ratios on a log axis.
    intercept : bool
        Show the intercept too.
    ax : Axes, optional
    """
    results = unwrap(results)
    is_pooled = isinstance(results, PooledResults) and results._terms is not None
    if not is_pooled:
        expect(results, SurveyResults, "a model's results, or pooled ones")
    terms = results._terms if is_pooled else results.model._spec.terms
    slopes = sorted(j for term in terms.testable for j in terms.positions[term])
    shown = slopes if slopes and not intercept else list(range(len(terms.names)))
    frame = results.summary_frame(alpha, exponentiate=exponentiate).iloc[shown]
    ax = row_axes(ax, frame.index)
    ax.axvline(float(exponentiate), color="black", linewidth=0.7)
    _ranges(ax, frame.iloc[:, 0], frame[["lower", "upper"]], -0.12 * (not is_pooled), label="design-based")
    if not is_pooled:
        naive = limits(results.params, results._naive_se(), None, alpha)[shown]
        _ranges(ax, frame.iloc[:, 0], np.exp(naive) if exponentiate else naive, 0.12, GREY, "naive")
    if exponentiate:
        _log_axis(ax)
    ax.set_xlabel(_with_level(frame.columns[0].replace("_", " ").capitalize(), alpha))
    legend_above(ax)
    return ax.figure


def _log_axis(ax: Any) -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(
        ticker.LogLocator(subs=(1,) if high > 1000 * low else (1, 2, 5))
        if high > 5 * low
        else ticker.MaxNLocator(6)
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def design_effects(source: Any, *, ax: Any = None) -> Any:
    """The design effects of a model's coefficients, a `SurveyTable`'s cells, or `DomainMeans`."""
    source = unwrap(source)
    expect(source, SurveyResults | SurveyTable | DomainMeans, "a model's results, a table or domain means")
    deff = pd.Series(source.deff, index=source._names) if isinstance(source, SurveyResults) else source.deff
    if deff.isna().all():
        raise SurveyError("No design effects are known, so there is nothing to draw.")
    ax = row_axes(ax, deff.index)
    ax.barh(range(len(deff)), deff, height=0.6, color=BLUE)
    ax.axvline(1, color="black", linewidth=0.9, linestyle="--", label="simple random sampling")
    ax.set_xlabel("Design effect")
    legend_above(ax)
    return ax.figure


def eigenvalues(source: Any, *, ax: Any = None) -> Any:
    """The generalised design effects of a `CorrectedTest`, a `SurveyTable` or `DomainMeans`.

    The more they spread about their mean, the less a first-order correction is enough.
    """
    expect(source, CorrectedTest | SurveyTable | DomainMeans, "a test, a table or domain means")
    values = source.eigenvalues
    if values is None:
        raise SurveyError("The eigenvalues are unknown: they need a covariance, or must be published.")
    ax = axes(ax)
    ax.bar(np.arange(1, len(values) + 1), values, color=BLUE, width=0.7)
    ax.axhline(values.mean(), color=ORANGE, label=f"mean, {values.mean():.2f}")
    ax.axhline(1, color="black", linewidth=0.9, linestyle="--", label="simple random sampling")
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set(xlabel="Rank", ylabel="Generalised design effect", xlim=(0.4, len(values) + 0.6))
    legend_above(ax)
    return ax.figure


def _dot_plot(estimates: Estimates, what: str, alpha: float, ax: Any) -> Any:
    index = estimates.params.index
    ax = row_axes(ax, index)
    _ranges(ax, estimates.params, estimates.conf_int(alpha))
    ax.set(
        xlabel=_with_level(what, alpha),
        ylabel=text(tuple(name for name in index.names if name is not None), 40),
    )
    return ax.figure


def domain_means(means: DomainMeans, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Each domain's mean, total, ratio or quantile, with its interval."""
    expect(means, DomainMeans | DomainEstimates, "DomainMeans")
    return _dot_plot(
        means, f"{getattr(means, '_column', 'mean').capitalize()} of {means.params.name}", alpha, ax
    )


def _lines(estimates: Estimates, x: Hashable, what: str, alpha: float, ax: Any) -> Any:
    """A line across the levels of `x` for each combination of the other factors."""
    frame = estimates.summary_frame(alpha)
    names = list(frame.index.names)
    x = names[0] if x is None else x
    if x not in names:
        raise SurveyError(f"x={x!r} is not one of the factors {listing(names)}.")
    along, others = frame.index.get_level_values(x), [name for name in names if name != x]
    levels = along.unique().sort_values() if isinstance(estimates, DomainMeans) else along.unique()
    numeric = pd.api.types.is_float_dtype(along.dtype) or (
        pd.api.types.is_integer_dtype(along.dtype) and len(levels) > 6
    )
    frame = frame.assign(at=along.to_numpy(dtype=float) if numeric else levels.get_indexer(along))
    traces = (
        list(
            frame.groupby(
                level=others[0] if len(others) == 1 else others,
                observed=True,
                sort=isinstance(estimates, DomainMeans),
            )
        )
        if others
        else [(None, frame)]
    )
    gap = np.diff(np.unique(frame["at"])).min(initial=np.ptp(frame["at"].to_numpy()) or 1)
    ax = axes(ax, width=8 if others else 6.8)
    for i, (label, part) in enumerate(traces):
        part, color = part.sort_values("at"), COLORS[i % len(COLORS)]
        if numeric and len(levels) > 12 and not isinstance(estimates, DomainMeans):
            ax.plot(part["at"], part["estimate"], color=color, label=text(label, 20))
            ax.fill_between(part["at"], part["lower"], part["upper"], color=color, alpha=0.18, linewidth=0)
            continue
        at = part["at"] + gap * min(0.06, 0.5 / len(traces)) * (i - (len(traces) - 1) / 2)
        ax.plot(at, part["estimate"], marker="osD^v"[i % 5], color=color, markersize=5, label=text(label, 20))
        ax.vlines(at, part["lower"], part["upper"], color=color)
    if not numeric:
        ax.set_xticks(range(len(levels)), [text(level, max(56 // len(levels), 7), 4) for level in levels])
    ax.set(xlabel=text(x, 60), ylabel=_with_level(what, alpha))
    if others:
        ax.legend(title=text(tuple(others), 20), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax.figure


def interaction(means: DomainMeans, x: Hashable = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Domain means across the factor `x`, by default the first, with a line for each level of the others."""
    expect(means, DomainMeans, "DomainMeans")
    return _lines(means, x, f"Mean of {means.params.name}", alpha, ax)


def margins(estimates: Estimates, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Predictive margins, their contrasts or ratios, or marginal effects, with intervals.

    Margins at floats, at over six whole numbers, or of several variables are joined by lines. At more than 12
    values they are a curve with its band.
    """
    expect(estimates, Estimates, "predictive margins or marginal effects")
    index = estimates.params.index
    if (
        index.nlevels > 1
        or (pd.api.types.is_numeric_dtype(index.dtype) and len(index) > 6)
        or pd.api.types.is_float_dtype(index.dtype)
    ):
        along = [name for name in index.names if name is not None and index.unique(name).dtype.kind == "f"]
        x = [*along, *(estimates._over or []), None][0]
        return _lines(estimates, x, estimates._title, alpha, ax)
    return _dot_plot(estimates, estimates._title, alpha, ax)
