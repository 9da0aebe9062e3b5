"""From a printed table to a frame with a row for each cell."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.columns import names_of
from .._base.errors import SurveyError, listing, warn
from .headings import with_whole_headings
from .layout import Layout, NoTableError, find_layout
from .numerals import choose_decimal, parse, to_number
from .reshaping import DEFAULT, long, wide, with_errors_beside
from .sources import Cell, Grid, read_source
from .splitting import readings
from .wording import SAYS_OTHER, SAYS_SE

_Readings = list[tuple[str, Callable[[], Grid]]]


def read_published(
    source: Any,
    *,
    across: Hashable = None,
    values: Sequence[Hashable] = DEFAULT,
    sheet: int | str = 0,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table as it was printed, for `SurveyTable.from_published` or `DomainMeans.from_published`.

    A title, notes, empty rows, signs of percent, thousands separators and footnote marks are passed over. A
    cell that is suppressed, or that reads in two ways, is an error that names it.

    Parameters
    ----------
    source : path, handle or str
        A CSV, TSV or xlsx file of up to 10 MB, or text pasted from a page, a PDF or a spreadsheet.
    across : name, optional
        For a crosstab, a name for the factor whose levels are in the header. Left out, the table has a row
        for each cell already, and the header names its columns.
    values : sequence of names
        The columns that the numbers of a cell such as ``24.1 (0.8)`` fill. Those that no cell has are left
        out.
    sheet : int or str
        The sheet of a workbook.
    decimal : {".", ","}, optional
        The decimal mark. By default the numbers show it.
    encoding : str, optional
        By default that of a byte-order mark, or UTF-8, or else a guess with a warning.

    Returns
    -------
    DataFrame
        The labels as text, and the numbers as they are shown: ``24.1%`` is 24.1. Rows of totals are kept.

    Examples
    --------
    >>> text = "Sex;Yes;No\\nMen;24,1 (0,8);25,9 (0,9)\\nWomen;30,2* (1,1);19,8 (0,7)"
    >>> sg.read_published(text, across="smokes")
         Sex smokes  estimate   se
    0    Men    Yes      24.1  0.8
    1    Men     No      25.9  0.9
    2  Women    Yes      30.2  1.1
    3  Women     No      19.8  0.7
    """
    names = names_of(values, "values")
    if not names:
        raise SurveyError("values must name at least one column.")
    content = read_source(source, sheet, encoding)
    ways: _Readings = (
        list(readings(content, across is not None)) if isinstance(content, str) else [("", lambda: content)]
    )
    separator, layout = _best_layout(ways)
    frame, notes = _tidy(layout, separator, across, names, decimal)
    if separator == "  ":
        _check_unambiguous(
            frame, layout, lambda: _tidy(find_layout(ways[-1][1](), " "), " ", across, names, decimal)[0]
        )
    for note in notes:
        warn(note)
    return frame


def _check_unambiguous(frame: pd.DataFrame, layout: Layout, reread: Callable[[], pd.DataFrame]) -> None:
    """Raise if a space within a number could as well part two cells. `reread` takes it that way."""
    spaced = [
        (line, cell) for line, cells in layout.body for cell in cells if _has_space(cell) and parse(cell)
    ]
    try:
        other = reread() if spaced else frame
    except SurveyError:
        return
    if not frame.select_dtypes("number").equals(other.select_dtypes("number")):
        raise SurveyError(
            "Line {} holds {!r}, which may be one number or two. Part the cells by tabs.".format(*spaced[0])
        )


def _has_space(cell: Cell) -> bool:
    return bool(re.search(r"\d \d", str(cell)))


def _named_stub(layout: Layout, across: Hashable) -> tuple[Layout, list[str]]:
    """A lone label under the header names the rows if the corner does not. Others are reported."""
    stub, header = layout.stub, layout.header
    if stub and header[0] in ("", across):
        stub, header = stub[:-1], [stub[-1][1], *header[1:]]
    return replace(layout, header=header), [
        f"Line {line} has only {label!r}, and was passed over as a heading. If it is a row, type its numbers."
        for line, label in stub
    ]


def _tidy(
    layout: Layout, separator: str, across: Hashable, names: list[Hashable], decimal: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """The frame of one reading, and its warnings."""
    layout, notes = _named_stub(with_errors_beside(with_whole_headings(layout)), across)
    labels, fields, omitted = (*long(layout, names), []) if across is None else wide(layout, across, names)
    if omitted:
        notes.append(
            f"{listing(omitted)} was taken for sample sizes or a test, and left out. Rename it if it is a "
            "level."
        )
    has_errors = any(len(entry.parts) > 1 for entry in fields.get(DEFAULT, []))
    if has_errors and not SAYS_SE.search(layout.caption) and (said := SAYS_OTHER.search(layout.caption)):
        raise SurveyError(
            f"The heading says {said[0]!r}, so a cell's second number is no standard error. Say what the "
            "numbers are, as in values=('n', 'estimate') or values=('estimate', 'moe')."
        )
    numbers = [
        (part, entry.where) for entries in fields.values() for entry in entries for part in entry.parts
    ]
    mark = choose_decimal(numbers, decimal, "." if separator == "," else "")
    frame = dict(labels)
    for own, entries in fields.items():
        for k, name in enumerate(own[: max(len(entry.parts) for entry in entries)]):
            if name in frame:
                raise SurveyError(
                    f"Two columns would be named {name!r}. Rename one, in the table or in values=."
                )
            frame[name] = [
                to_number((*each.parts, *[None] * k, None)[k], mark, each.where) for each in entries
            ]
    return pd.DataFrame(frame), notes


def _best_layout(ways: _Readings) -> tuple[str, Layout]:
    """The first reading that gives a table of clean numbers, or failing that, the one nearest to it."""
    found, failures = [], []
    for separator, cut in ways:
        try:
            layout = find_layout(cut(), separator)
        except NoTableError as error:
            if separator in ("\t", ";", "|") and error.rows > 1:  # these are seldom there by chance
                raise
            failures.append(error)
            continue
        share = np.mean([_looks_whole(cell) for _, cells in layout.body for cell in cells])
        if separator == "  " and _is_ragged(layout):
            share /= 2
        if share == 1:
            return separator, layout
        found.append((share, separator, layout))
    if not found:
        raise max(failures, key=lambda error: error.rows)
    return max(found, key=lambda each: each[0])[1:]


def _is_ragged(layout: Layout) -> bool:
    """Whether a row lacks a cell and has one with a space in its figures, as when columns are set close."""
    return any("" in cells[1:] and any(map(_has_space, cells)) for _, cells in layout.body)


def _looks_whole(cell: Cell) -> bool:
    """Whether a cell is numbers or a label, and not a piece that the wrong separator cut out of several."""
    if not isinstance(cell, str) or parse(cell):
        return True
    return cell.count("(") == cell.count(")") and not re.search(
        r"[\t;|]|\d[.,]\d.*[\s,]\(?\d|\s\d+[.,]\d+%?$|^\d+( +\d+)+$", cell
    )
