"""Pictures of rows and groups."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import SurveyError, check_choice
from .._estimates.covariances.results import SurveyCovariance
from .._models.core.results import unwrap
from .._models.sample_likelihood.results import SampleLikelihoodResults
from ._canvas import BLUE, GREY, ORANGE, axes, expect, legend_above, pyplot, text

_MOST_POINTS = 5000


def _points(ax: Any, x: Array, y: Array, **style: Any) -> None:
    """A scatter of at most a few thousand points, the same ones each time."""
    shown = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
    ax.scatter(x[shown], y[shown], **{"s": 8, "alpha": 0.4, "linewidths": 0, "color": GREY, **style})


def _line(ax: Any, center: Any, slope: float, color: str, label: str, **style: Any) -> None:
    if np.isfinite(slope):
        ax.axline(tuple(center), slope=slope, color=color, label=label, **style)


def within_between(moments: SurveyCovariance, x: Hashable, y: Hashable, *, ax: Any = None) -> Any:
    """Rows and group means of two variables, with the slopes within and between groups."""
    expect(moments, SurveyCovariance, "a SurveyCovariance")
    levels, pair = moments._levels, [*moments._positions(x, "x"), *moments._positions(y, "y")]
    levels.check("between")
    shift, found = levels.shift[pair, None], levels.moments
    ax = axes(ax, height=4.8)
    if not levels.parts.is_lazy:
        _points(ax, *(levels.parts.value.values.T[pair] + shift), label="rows")
    sizes = np.clip(30 * found.group_weights / found.group_weights.mean(), 6, 250) * min(
        1, 10 / np.sqrt(len(found.group_weights))
    )
    ax.scatter(
        *(found.group_means[pair] + shift),
        s=sizes,
        color=ORANGE,
        alpha=0.8,
        edgecolors="white",
        linewidths=0.5,
        label="group means",
    )
    for level, color, style in (("within", BLUE, "--"), ("between", ORANGE, "-")):
        (xx, xy), (_, yy) = levels.matrix(level)[np.ix_(pair, pair)]
        if xx > 0 and yy > 0:
            _line(
                ax,
                moments.mean.iloc[pair],
                xy / xx,
                color,
                f"{level}: r = {xy / np.sqrt(xx * yy):.2f}",
                linestyle=style,
            )
    ax.set(xlabel=text(x, 60), ylabel=text(y, 45))
    legend_above(ax)
    return ax.figure


def selection(results: Any, stage: str | None = None, *, ax: Any = None) -> Any:
    """Log weight against the outcome at each stage. Exponential selection makes these straight lines.

    Parameters
    ----------
    results : the results of a sample-likelihood model
    stage : {"groups", "rows"}, optional
        By default every stage that the model has, side by side; or on a single `ax`, the first.
    ax : Axes, or one for each stage, optional

    Notes
    -----
    Both axes are net of the covariates, and for rows within groups. The line has the slope -b1 or -d1.
    That for groups is steeper than the points suggest, as it allows for the noise in their means.
    """
    results = unwrap(results)
    expect(results, SampleLikelihoodResults, "the results of a sample-likelihood model")
    sample = results.model._sample
    if sample.weights is None:
        raise SurveyError("This picture needs group_weights, to split the weight into its two stages.")
    stages = ["groups", "rows"] if sample.two_level else ["rows"]
    if stage is not None:
        check_choice("stage", stage, stages)
        stages = [stage]
    if ax is None:
        ax = pyplot().subplots(1, len(stages), figsize=(4.6 * len(stages), 4), layout="constrained")[1]
    panels = np.ravel(ax)
    for panel, name in zip(panels, stages, strict=False):
        values, slope = sample.values, "d1"
        if name == "groups":
            values, slope = np.vstack([sample.sums.means.T[:-1], np.log(sample.group_weights)]), "b1"
        elif sample.two_level:
            values = values - sample.sums.means.T[:, sample.groups]
        values = values - values.mean(axis=1, keepdims=True)
        covariates = values[:-2][np.abs(values[:-2]).max(axis=1) > 1e-9].T
        net = values[-2:].T - covariates @ np.linalg.lstsq(covariates, values[-2:].T, rcond=1e-9)[0]
        _points(panel, net[:, 0], net[:, 1], **({"s": 18, "alpha": 0.7} if name == "groups" else {}))
        _line(panel, (0, 0), -results.selection[slope], BLUE, f"{slope} = {results.selection[slope]:.3g}")
        outcome = results.model.endog_names
        panel.set_xlabel(
            text(f"Group mean of {outcome}, centred" if name == "groups" else f"{outcome}, centred", 45)
        )
        panel.set_ylabel("Log group weight, centred" if name == "groups" else "Log row weight, centred")
        if panel.lines:
            legend_above(panel)
    return panels[0].figure
