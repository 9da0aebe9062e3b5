"""A table that is laid out for publication."""

from __future__ import annotations

import html
import os
import textwrap
from typing import Any

import pandas as pd

from .._base import records
from .._base.summary import as_csv_text, latex_text
from . import office
from .layout import Layout


class Report:
    """A table for a paper, as `describe` and `regression_table` return it. It prints, and shows as HTML.

    Labels are text in every format, whatever signs they hold.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def to_frame(self) -> pd.DataFrame:
        """The numbers, unrounded, with a row for each estimate."""
        return self._layout.frame.copy()

    def as_text(self) -> str:
        """The table as plain text."""
        layout = self._layout
        heads = [cell.split("\n") for cell in layout.header]
        depth = max(map(len, heads))
        head = [list(row) for row in zip(*([""] * (depth - len(each)) + each for each in heads), strict=True)]
        body = [["  " * row.is_inner + row.label, *row.cells] for row in layout.rows]
        widths = [max(map(len, cells)) for cells in zip(*head, *body, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in head + body
        ]
        rule = sum(widths) + 2 * len(widths) - 2
        notes = [textwrap.fill(note, max(rule, 60), subsequent_indent="  ") for note in layout.notes]
        title = [layout.title] if layout.title else []
        return "\n".join([*title, "=" * rule, *lines[:depth], "-" * rule, *lines[depth:], "=" * rule, *notes])

    def as_html(self) -> str:
        """The table as HTML, with its styles inline."""
        layout, rule, style = self._layout, "1px solid currentColor", "padding:0.15em 0.7em;text-align:"

        def cell(tag: str, text: str, more: str) -> str:
            return f'<{tag} style="{style}{more}">{html.escape(text).replace(chr(10), "<br>")}</{tag}>'

        head = "".join(
            cell("th", text, f"{'right' if j else 'left'};border-bottom:{rule};vertical-align:bottom")
            for j, text in enumerate(layout.header)
        )
        body = "".join(
            "<tr>"
            + cell("th", row.label, "left;font-weight:normal" + ";padding-left:2em" * row.is_inner)
            + "".join(cell("td", text, "right;white-space:nowrap") for text in row.cells)
            + "</tr>"
            for row in layout.rows
        )
        title = (
            f'<caption style="text-align:left">{html.escape(layout.title)}</caption>' if layout.title else ""
        )
        notes = "<br>".join(map(html.escape, layout.notes))
        return (
            f'<div><table style="border-collapse:collapse;border-top:{rule};border-bottom:{rule}">{title}'
            f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table><p><small>{notes}</small></p></div>"
        )

    def as_latex(self) -> str:
        """The table as a ``tabular`` with its notes below, which need no package."""
        layout = self._layout

        def head(text: str) -> str:
            return (
                r"\shortstack[r]{\strut "
                + r" \\ ".join("{" + latex_text(each) + "}" for each in text.split("\n"))
                + "}"
            )

        rows = [
            [
                r"\quad " * row.is_inner + "{" + latex_text(row.label) + "}",
                *(latex_text(_signed(c)) for c in row.cells),
            ]
            for row in layout.rows
        ]
        lines = [" & ".join(row) + r" \\" for row in (list(map(head, layout.header)), *rows)]
        table = [r"\noindent\begin{tabular}{l" + "r" * (len(layout.header) - 1) + "}", r"\hline", lines[0]]
        table += [r"\hline", *lines[1:], r"\hline", r"\end{tabular}"]
        title = [r"\noindent " + latex_text(layout.title)] if layout.title else []
        notes = [r"\noindent{\footnotesize " + latex_text(note) + r"\par}" for note in layout.notes]
        return "\n\n".join([*title, "\n".join(table), "\n".join([r"\smallskip", *notes])]) + "\n"

    def as_csv(self) -> str:
        """The table and its notes as comma-separated text."""
        layout = self._layout
        rows = [[cell.replace("\n", " ") for cell in layout.header]]
        rows += [[row.label, *map(_signed, row.cells)] for row in layout.rows] + [
            [note, *[""] * (len(layout.header) - 1)] for note in layout.notes
        ]
        return pd.DataFrame(rows).map(as_csv_text).to_csv(header=False, index=False)

    def to_excel(self, path: str | os.PathLike[str] | Any) -> None:
        """Write a workbook with the table on one sheet and its numbers on another.

        Needs the extra ``office``.
        """
        office.write_workbook(self._layout, path)

    def to_docx(self, path: str | os.PathLike[str] | Any) -> None:
        """Write a Word document. Needs the extra ``office``."""
        office.write_document(self._layout, path)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def __reduce__(self) -> tuple[Any, ...]:
        return records.reduce(self._layout)


def _signed(cell: str) -> str:
    """With true minus signs, which no spreadsheet takes for the start of a formula."""
    return cell.replace("-", "\N{MINUS SIGN}") if not cell[:1].isalpha() else cell


records.REVIVERS[Layout] = Report
