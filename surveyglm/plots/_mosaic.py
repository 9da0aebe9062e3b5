"""The mosaic of a table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base import grouping
from .._base.arrays import Array, divide
from .._base.errors import SurveyError
from .._estimates.tables.results import SurveyTable
from .._models.cells.models import SurveyLogLinear
from .._models.core.results import unwrap
from ._canvas import axes, pyplot, text

_EDGES = [-1e9, -4, -2, 2, 4, 1e9]
_SHADES = ["#B2182B", "#F4A582", "#E8E8E8", "#92C5DE", "#2166AC"]
_SIDES = ("bottom", "left", "top", "right")


def _tiles(shares: Array, box: Array, path: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Array]]:
    """The box (left, bottom; width, height) of each level of each factor, split across and down in turn."""
    yield path, box
    if shares.ndim == 0:
        return
    way, sums = len(path) % 2, shares.reshape(len(shares), -1).sum(axis=1)
    gap = min(0.02 / 2 ** (len(path) // 2), 0.2 * box[1, way] / len(sums))
    lengths = (box[1, way] - gap * (len(sums) - 1)) * divide(sums, sums.sum(), fill=1 / len(sums))
    for level, (start, length) in enumerate(
        zip(np.cumsum(lengths + gap) - lengths - gap, lengths, strict=True)
    ):
        part = box.copy()
        part[0, way], part[1, way] = box[0, way] + start, length
        yield from _tiles(shares[level], part, (*path, level))


def mosaic(source: Any, *, ax: Any = None) -> Any:
    """Tiles whose areas are the cells' proportions, shaded by design-standardised residuals.

    Parameters
    ----------
    source : SurveyTable, or the results of a SurveyLogLinear
        Of up to four factors. A table is shaded by its departures from independence.
    ax : Axes, optional
    """
    if isinstance(source, SurveyTable):
        formula = " + ".join(f"Q({name!r})" for name in source.proportions.index.names)
        source = SurveyLogLinear.from_formula(formula, source).fit()
    results = unwrap(source)
    if (
        not isinstance(getattr(results, "model", None), SurveyLogLinear)
        or results.model._rows.index.nlevels > 4
    ):
        raise SurveyError("A mosaic needs a SurveyTable or a fitted SurveyLogLinear, of up to four factors.")
    cells = results.cell_frame()
    names = list(cells.columns[:-3])
    codes, levels = zip(*(grouping.encode(cells[name]) for name in names), strict=True)
    shares, residuals = np.zeros((2, *map(len, levels)))
    shares[codes], residuals[codes] = cells["observed"], cells["residual"].fillna(0)
    ax, plt = axes(ax, 8, 5.5), pyplot()
    colors = plt.matplotlib.colors
    shading = plt.cm.ScalarMappable(colors.BoundaryNorm(_EDGES, len(_SHADES)), colors.ListedColormap(_SHADES))
    ticks: list[dict[float, str]] = [{} for _ in names]
    for path, box in list(_tiles(shares, np.array([[0.0, 0], [1, 1]])))[1:]:
        depth, way = len(path) - 1, (len(path) - 1) % 2
        if len(path) == len(names):
            ax.add_patch(
                plt.Rectangle(
                    box[0],
                    *box[1],
                    facecolor=shading.to_rgba(residuals[path]),
                    edgecolor="#555555",
                    linewidth=0.5,
                )
            )
        # A factor is labelled along its own side, from the tiles that touch that side.
        beside = [len(levels[d]) - 1 if _SIDES[depth] in ("bottom", "right") else 0 for d in range(depth)]
        if all(path[d] == beside[d] for d in range(depth) if d % 2 != way):
            width = 18 if way else max(int(60 * box[1, 0]), 7)
            ticks[depth][box[0, way] + box[1, way] / 2] = text(
                levels[depth][path[-1]], width, 3 if way else 4
            )
    _label_sides(ax, names, ticks)
    bar = ax.figure.colorbar(
        shading, ax=ax, ticks=_EDGES[1:-1], shrink=0.6, aspect=14, pad=0.03 if len(names) < 4 else 0.1
    )
    bar.set_label("Design-standardised residual")
    return ax.figure


def _label_sides(ax: Any, names: list[Any], ticks: list[dict[float, str]]) -> None:
    ax.set(xlim=(-0.005, 1.005), ylim=(1.005, -0.005), xticks=[], yticks=[])
    for depth, (name, own) in enumerate(zip(names, ticks, strict=True)):
        holder = ax if depth < 2 else (ax.secondary_xaxis, ax.secondary_yaxis)[depth % 2](_SIDES[depth])
        axis = (holder.xaxis, holder.yaxis)[depth % 2]
        axis.set_ticks(list(own), list(own.values()), fontsize="small")
        axis.set_label_text(text(name, 50))
        holder.tick_params(length=0)
        holder.spines[:].set_visible(False)
