"""Survival curves, with their bands and the numbers at risk."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base import grouping
from .._base.errors import SurveyError
from .._estimates.survival.results import SurveySurvfunc, Survival
from .._models.cox.results import SurvivalCurves
from ._canvas import COLORS, axes, expect, text


def survival(curves: Any, *, alpha: float = 0.05, at_risk: bool = True, ax: Any = None) -> Any:
    """Kaplan-Meier curves with pointwise limits and the rows at risk, or the curves of a Cox model."""
    expect(curves, Survival | SurvivalCurves, "SurveySurvfunc, or survival from a Cox model")
    frame = curves.summary_frame(alpha)
    names = list(frame.index.names[:-1])
    labels = grouping.read_groups(frame.index.to_frame(index=False)[names])[1]
    is_whole = isinstance(curves, SurveySurvfunc)
    labels = curves._groups if is_whole else labels
    if len(labels) > len(COLORS):
        raise SurveyError(f"There are {len(labels):,} curves, and this picture takes {len(COLORS)}.")
    shown = list(grouping.as_index(labels)) if names else ["all"]
    counted = at_risk and is_whole and curves._histories is not None
    ax = axes(ax, height=4.2 + 0.22 * len(labels) * counted)
    times = frame.index.get_level_values("time").to_numpy()
    for g, (label, color) in enumerate(zip(shown, COLORS, strict=False)):
        own = np.flatnonzero(frame.index.droplevel("time").isin([label])) if names else np.arange(len(frame))
        own = own[np.argsort(times[own])]
        x = times[own]
        y = frame["estimate"].to_numpy()[own]
        band = (times[own], *frame[["lower", "upper"]].to_numpy()[own].T)
        if counted:
            steps, entry = curves._steps[curves._curves.sets.strata == g], curves._histories.entry
            start = 0 if entry is None else entry[curves._histories.group == g].min()
            x, y = np.r_[start, steps["time"], curves._curves.follow_up[g]], np.append(1, steps["survival"])
            y = np.append(y, y[-1])
            band = (
                tuple(np.append(a, b) for a, b in zip(band, (x[-1], band[1][-1:], band[2][-1:]), strict=True))
                if len(own)
                else band
            )
        ax.plot(x, y, color=color, label=text(label, 20), drawstyle="steps-post" if is_whole else "default")
        ax.fill_between(*band, step="post" if is_whole else None, color=color, alpha=0.18, linewidth=0)
    ax.set(ylabel=f"Survival, with {100 * (1 - alpha):g}% limits", xlabel=text(curves.params.name or "Time"))
    if names:
        ax.legend(title=text(tuple(names), 20), frameon=False)
    if counted:
        _numbers_at_risk(ax, curves, shown)
    return ax.figure


def _numbers_at_risk(ax: Any, curves: SurveySurvfunc, labels: list[Any]) -> None:
    """Nobody is at risk at the first entry itself, so a tick there counts those who enter."""
    low, high = ax.get_xlim()
    ticks = np.array([each for each in ax.get_xticks() if low <= each <= high])
    options = {"textcoords": "offset points", "va": "top", "fontsize": 9}
    ax.annotate("Rows at risk", (0, 0), (-14, -34), "axes fraction", ha="right", weight="bold", **options)
    assert curves._histories is not None
    entry = curves._histories.entry
    times = ticks if entry is None else np.where(ticks == entry.min(), np.nextafter(ticks, np.inf), ticks)
    for g, (label, color) in enumerate(zip(labels, COLORS, strict=False)):
        down = -48 - 13 * g
        ax.annotate(
            text(label, 18, 1), (0, 0), (-14, down), "axes fraction", ha="right", color=color, **options
        )
        for tick, count in zip(
            ticks, curves._curves.rows_at_risk(np.full(len(ticks), g), times), strict=True
        ):
            ax.annotate(
                f"{count:,}",
                (tick, 0),
                (0, down),
                ("data", "axes fraction"),
                ha="center",
                color=color,
                **options,
            )
