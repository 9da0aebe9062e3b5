"""Pictures of a variable's weighted distribution, and of the weights' own."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._base import columns, grouping
from .._base.errors import SurveyError
from .._base.parts import Largest
from .._design.design import Design
from .._estimates.domains import Cut
from .._estimates.observing import observe
from .._estimates.quantiles.distribution import Distribution
from .._estimates.sums import Values
from ._canvas import BLUE, COLORS, axes, expect, legend_above, row_axes, text


def _cut(
    data: Any, variable: Hashable, by: Any, design: Any, subset: Any, most: int
) -> tuple[Cut, list[Any]]:
    cut = Cut.of(observe(data, [variable], by, design, subset, labels="none"))
    if len(cut.labels) > most:
        raise SurveyError(f"by= gives {len(cut.labels):,} groups, and this picture takes {most}.")
    return cut, list(grouping.as_index(cut.labels)) if cut.labels.shape[1] else [""]


def histogram(
    data: Any,
    variable: Hashable,
    by: Any = None,
    *,
    design: Any,
    subset: Any = None,
    bins: Any = None,
    ax: Any = None,
) -> Any:
    """The weighted density of a variable, with an outline for each group of `by`.

    `bins` is a number of equal bins, or their edges. Whole numbers get bins that hold as many each.
    """
    cut, labels = _cut(data, variable, by, design, subset, len(COLORS))
    edges, k = _edges(cut, bins), len(labels)

    def sums(part: Values) -> Any:
        return np.histogram2d(
            part.cells, part.values[:, 0], [np.arange(k + 1), edges], weights=part.domain.weights
        )[0]

    ax, heights = axes(ax), cut.parts.reduce(sums) / cut.weights[:, None] / np.diff(edges)
    for own, label, color in zip(heights, labels, COLORS, strict=False):
        ax.stairs(own, edges, fill=k == 1, color=color, linewidth=1.6 * (k > 1), label=text(label, 20))
    ax.set(xlabel=text(variable, 60), ylabel="Weighted density")
    if cut.labels.shape[1]:
        ax.legend(title=text(tuple(cut.labels.columns), 20), frameon=False)
    return ax.figure


def _edges(cut: Cut, bins: Any) -> Any:
    if np.ndim(bins):
        edges = columns.as_floats(bins, "bins")
        if (
            edges.ndim != 1
            or len(edges) < 2
            or not (np.diff(edges) > 0).all()
            or not np.isfinite(edges).all()
        ):
            raise SurveyError("bins must be a number, or finite edges in rising order.")
        return edges
    if bins is not None and not (isinstance(bins, int | np.integer) and 0 < bins <= 10_000):
        raise SurveyError(f"bins must be a whole number from 1 to 10,000, or the edges, not {bins!r}.")
    low, high, fraction = cut.parts.reduce(
        lambda part: Largest([-part.values.min(), part.values.max(), (part.values % 1).max()])
    ).value * np.array([-1, 1, 1])
    count = bins or int(np.clip(2 * cut.counts.min() ** (1 / 3), 8, 60))
    if (fraction or bins) and low < high:
        return np.linspace(low, high, count + 1)
    width = np.ceil((high - low + 1) / count)
    return np.arange(low - 0.5, high + width, width)


def boxplot(
    data: Any, variable: Hashable, by: Any = None, *, design: Any, subset: Any = None, ax: Any = None
) -> Any:
    """The weighted quartiles of a variable in each group, with whiskers at the 5th and 95th percentiles.

    No single respondent is drawn, as one may stand for few people or for very many.
    """
    cut, labels = _cut(data, variable, by, design, subset, 100)
    shares = np.repeat(np.array([0.05, 0.25, 0.5, 0.75, 0.95])[:, None], len(labels), axis=1)
    low, first, median, third, high = Distribution(cut.parts, len(labels)).quantiles(shares, "step")
    ax, rows = row_axes(ax, labels), np.arange(len(labels))
    ax.hlines(rows, low, high, color=BLUE, zorder=1)
    ax.barh(rows, third - first, 0.5, first, facecolor="#CCE3F0", edgecolor=BLUE, zorder=2)
    ax.vlines(median, rows - 0.25, rows + 0.25, color="black", linewidth=2, zorder=3)
    ax.use_sticky_edges = False
    ax.set(
        xlabel=text(f"{variable}: weighted quartiles, and 5th and 95th percentiles", 56),
        ylabel=text(tuple(cut.labels.columns), 20),
    )
    return ax.figure


def weights(design: Any, *, ax: Any = None) -> Any:
    """How a design's weights are spread, before its first adjustment and after its last.

    Rows without a weight are left out. The scale is logarithmic unless a weight is negative.
    """
    expect(design, Design, "a design")
    parts, count = design._domain()[0], 1 + bool(design._plan.calibrations)

    def used(part: Any) -> list[Any]:
        return [each[each != 0] for each in (part.weights, part.plan.base_weights)[:count]]

    low, high = parts.reduce(
        lambda part: Largest([(sign * np.concatenate(used(part))).max(initial=-np.inf) for sign in (-1, 1)])
    ).value * np.array([-1, 1])
    edges = np.geomspace(low / 1.02, high * 1.02, 41) if low > 0 else np.linspace(low, high, 41)
    ax = axes(ax)
    counts = parts.reduce(lambda part: np.array([np.histogram(each, edges)[0] for each in used(part)]))
    if count > 1:
        ax.stairs(counts[1], edges, fill=True, color="#D0D0D0", label="Before")
    ax.stairs(counts[0], edges, fill=count == 1, color=BLUE, linewidth=1.6, label="After")
    ax.set(xlabel="Weight", ylabel="Rows", xscale="log" if low > 0 else "linear")
    ax.xaxis.set_major_formatter("{x:,g}")
    ax.xaxis.set_minor_formatter("{x:,g}" if 0 < high < 10 * low else "")
    if count > 1:
        legend_above(ax)
    return ax.figure
