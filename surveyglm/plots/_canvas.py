"""Axes, labels and colours that all pictures share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import Any

from .._base.errors import SurveyError
from .._base.labels import label_text, readable

# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE, GREY = COLORS[0], COLORS[1], "#8C8C8C"


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it, or surveyglm's extra 'plot'.") from None
    return matplotlib.pyplot


def axes(ax: Any, width: float = 6.8, height: float = 4.2) -> Any:
    """The user's axes, or new ones on a figure that makes room for its labels."""
    if ax is None:
        ax = pyplot().subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    if not hasattr(ax, "plot"):
        raise SurveyError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def text(label: Any, width: int = 32, lines: int = 3) -> str:
    """A label wrapped to fit, with dollar signs kept from starting mathematics."""
    joined = readable(", ".join(map(label_text, label if isinstance(label, tuple) else [label])))
    joined = joined.replace(" 00:00:00", "")
    parts = textwrap.wrap(joined, width)
    if len(parts) > lines:  # labels often differ only at their end
        parts = [*parts[: lines - 1], "..." + joined[3 - width :]]
    shown = "\n".join(parts).replace("$", r"\$")
    return " " * shown.startswith("_") + shown  # which a legend would take as hidden


def row_axes(ax: Any, labels: Iterable[Any]) -> Any:
    """Axes with a labelled row for each item, the first on top."""
    shown = [text(label) for label in labels]
    lines = max(each.count("\n") + 1 for each in shown)
    ax = axes(ax, height=min(1.4 + len(shown) * (0.12 + 0.18 * lines), 60))
    ax.set_yticks(range(len(shown)), shown)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    return ax


def legend_above(ax: Any, columns: int = 2) -> None:
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False)


def expect(value: Any, kinds: Any, what: str) -> None:
    if not isinstance(value, kinds):
        raise SurveyError(f"This picture needs {what}, not {type(value).__name__}.")
