"""Printed summaries: plain text in a terminal, escaped HTML in a notebook."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as sm_summary
from statsmodels.iolib.table import SimpleTable

from .errors import SurveyError, is_number
from .labels import label_text, readable

Facts = Sequence[tuple[str, Any]]


def format_number(value: Any, digits: int = 4) -> str:
    """So many decimals where they show the number, and scientific notation where they would not."""
    if not isinstance(digits, int | np.integer) or not 0 <= digits <= 17:
        raise SurveyError(f"digits must be a whole number from 0 to 17, not {digits!r}.")
    if not is_number(value):
        return readable(str(value))
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    least = 10.0 ** -max(digits - 1, min(digits, 3))
    return (
        f"{value:.{digits}f}"
        if value == 0 or least <= abs(value) < 1e7
        else f"{value:.{max(digits - 1, 1)}e}"
    )


def format_df(value: float) -> str:
    """Degrees of freedom, with decimals only where they have any."""
    return f"{value:,.2f}".rstrip("0").rstrip(".")


def format_pvalue(value: float, digits: int = 4) -> str:
    """A p-value that never rounds to zero."""
    digits = max(digits, 2)
    return (
        "<1e-300" if value < 1e-300 else f"{value:.{digits}f}" if value >= 10.0**-digits else f"{value:.1e}"
    )


def p_equals(value: float, digits: int = 4) -> str:
    """'p = 0.0312', for a sentence."""
    return f"p = {format_pvalue(value, digits)}".replace("= <", "< ")


def row_facts(
    n_data: int, n_eligible: int, n_used: int, why: str = "missing values"
) -> list[tuple[str, str]]:
    """The summary's account of rows."""
    parts = {why: n_eligible - n_used, "outside the subset or zero weight": n_data - n_eligible}
    detail = ", ".join(f"{reason}: {count:,}" for reason, count in parts.items() if count)
    dropped = f"{n_data - n_used:,}" + (f" ({detail})" if detail else "")
    return [("Rows used", f"{n_used:,}"), ("Rows dropped", dropped)]


def _format_cell(name: Any, value: Any, digits: int) -> str:
    if is_number(value) and (name in ("df", "nobs") or str(name).startswith("df_")):
        return format_df(value)
    return format_pvalue(value, digits) if name == "pvalue" else format_number(value, digits)


def as_csv_text(cell: str) -> str:
    """A cell that a spreadsheet would run as a formula, with the apostrophe that makes it text."""
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if is_formula and not re.fullmatch(r"[-+]([\d.,]+(e[-+]?\d+)?|inf)", cell) else cell


def _wrap(text: str, width: int, indent: str) -> str:
    return textwrap.fill(
        text, width, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )


_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{
        sign: f"\\text{word}{{}}"
        for sign, word in zip(
            "\\~^<>|", ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"), strict=True
        )
    },
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{MINUS SIGN}": "$-$",
    "\N{DAGGER}": r"\dag{}",
    "\N{GREEK SMALL LETTER MU}": r"$\mu$",
    "\n": " ",
}


def latex_text(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


class Table(SimpleTable):
    """A statsmodels table of text whose first `n_labels` columns name the rows."""

    def __init__(self, rows: list[list[str]], *, n_labels: int, header: bool, caption: str | None) -> None:
        super().__init__(rows, title=caption)
        self.rows, self.n_labels, self.header, self.caption = rows, n_labels, header, caption

    def lines(self) -> list[str]:
        widths = [max(map(len, cells)) for cells in zip(*self.rows, strict=True)]
        pads = [str.ljust] * self.n_labels + [str.rjust] * (len(widths) - self.n_labels)
        return [
            "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)).rstrip()
            for row in self.rows
        ]

    def as_text(self, **unused: Any) -> str:
        return "\n".join(self.lines())

    def as_csv(self, **unused: Any) -> str:
        return pd.DataFrame(self.rows).map(as_csv_text).to_csv(header=False, index=False)

    def as_html(self, **unused: Any) -> str:
        caption = (
            f'<caption style="text-align:left;white-space:nowrap">{html.escape(self.caption)}</caption>'
            if self.caption
            else ""
        )
        body = "".join(self._html_row(row, self.header and i == 0) for i, row in enumerate(self.rows))
        return f'<table class="dataframe" style="margin:0.6em 0">{caption}{body}</table>'

    def _html_row(self, row: list[str], is_header: bool) -> str:
        cells = []
        for j, text in enumerate(row):
            tag = "th" if is_header or j == 0 else "td"
            side = "left" if j < self.n_labels else "right;white-space:nowrap"
            cells.append(f'<{tag} style="text-align:{side};padding:0.2em 0.6em">{html.escape(text)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"

    def as_latex_tabular(self, *unused: Any, **also_unused: Any) -> str:
        layout = "l" * self.n_labels + "r" * (len(self.rows[0]) - self.n_labels)
        lines = [" & ".join(f"{{{latex_text(cell)}}}" for cell in row) + r" \\" for row in self.rows]
        lines.insert(1 if self.header else 0, r"\hline")
        return "\n".join([f"\\begin{{tabular}}{{{layout}}}", *lines, r"\hline", r"\end{tabular}"])


def _frame_table(caption: str | None, frame: pd.DataFrame, digits: int) -> Table:
    head = ["" if name is None else str(name) for name in frame.index.names] + list(map(str, frame.columns))
    rows = [head]
    for label, values in zip(frame.index, frame.itertuples(index=False, name=None), strict=True):
        labels = label if frame.index.nlevels > 1 else (label,)
        cells = [_format_cell(name, value, digits) for name, value in zip(frame.columns, values, strict=True)]
        rows.append([*(readable(label_text(each)) for each in labels), *cells])
    return Table(rows, n_labels=frame.index.nlevels, header=True, caption=caption)


class Summary(sm_summary.Summary):
    """A title, a list of facts, captioned tables and notes. ``tables[0]`` holds the facts."""

    def __init__(
        self,
        title: str,
        facts: Facts,
        frames: Iterable[tuple[str | None, pd.DataFrame]] = (),
        notes: Iterable[str] = (),
        digits: int = 4,
    ) -> None:
        super().__init__()
        self.title, self.notes = title, list(map(readable, notes))
        rows = [[name, format_number(value, digits)] for name, value in facts]
        self.tables = [Table(rows, n_labels=2, header=False, caption=None)]
        self.tables += [_frame_table(caption, frame, digits) for caption, frame in frames]

    @property
    def _lines_below(self) -> list[str]:
        return self.notes + (self.extra_txt or "").splitlines()

    def add_extra_txt(self, etext: str | Iterable[str]) -> None:
        """Add lines of your own below the tables."""
        self.notes.extend([etext] if isinstance(etext, str) else etext)

    def as_text(self) -> str:
        """The summary as plain text."""
        parts = [(table, table.lines()) for table in self.tables]
        width = max([78, *(len(line) for _, lines in parts[1:] for line in lines)])
        out = [self.title, "=" * width]
        for table, lines in parts:
            if table.header:
                out += ["", *filter(None, [table.caption]), lines[0], "-" * width, *lines[1:]]
            else:
                hang = " " * (max(len(row[0]) for row in table.rows) + 2)
                out += [_wrap(line, width, hang) for line in lines]
        out.append("=" * width)
        return "\n".join(out + [_wrap(note, width, "  ") for note in self._lines_below])

    def as_html(self) -> str:
        """The summary as HTML, with every label escaped."""
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self._lines_below)
        tables = "".join(table.as_html() for table in self.tables)
        return f"<div><p><strong>{html.escape(self.title)}</strong></p>{tables}{notes}</div>"

    def as_csv(self) -> str:
        """The tables as comma-separated text."""
        return "\n".join(table.as_csv() for table in self.tables)

    def as_latex(self) -> str:
        """The summary as LaTeX tabulars."""
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n\n".join([latex_text(self.title), *tables, *map(latex_text, self._lines_below)])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Notebooks that prefer LaTeX would try to set the tables as mathematics."""


class Printable:
    """Shows ``summary()`` when printed, or when last in a notebook cell."""

    def summary(self, *, digits: int = 4, title: str | None = None) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
