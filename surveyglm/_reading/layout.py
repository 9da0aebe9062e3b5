"""Finding the header and the body of a table among its title, notes and empty rows."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from .._base.errors import SurveyError
from .numerals import MARKS, SUPERSCRIPTS, is_withheld, parse
from .sources import Cell, Grid

_NOTE = re.compile(
    rf"[{MARKS}{SUPERSCRIPTS}]|(tab(le|leau|elle|la|\.)|exhibit|cuadro) ?\w?\d|"
    r"(sources?|notes?|footnotes?|data|abbreviations?|quelle|fuente|bron|notas?) ?[:.]|n ?=",
    re.IGNORECASE,
)
# A raised figure after a short word is a unit, as in square metres.
_RAISED = rf"(?<=[^\W\d_]{{3}}) ?[{SUPERSCRIPTS},]*[{SUPERSCRIPTS}]"
_MARKED = re.compile(rf"(?: ?[*\u2217\u2020\u2021\u00a7\u00b6]|{_RAISED}| ?\.{{3}}[. ]*|\u2026)+$")


class NoTableError(SurveyError):
    """These cells do not form a table. `rows` is how many looked like a table's, to compare readings by."""

    def __init__(self, message: str, rows: int = 0) -> None:
        super().__init__(message)
        self.rows = rows


@dataclass(frozen=True)
class Layout:
    """A table's rows, all of one width.

    `spanner` is the row above the header, which may group its columns.
    """

    spanner: list[str]
    header: list[str]
    body: Grid


def as_label(cell: Cell) -> str:
    """A cell as a label, without footnote marks, dot leaders or stray spaces."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    text = " ".join(unicodedata.normalize("NFC", cell).split())
    return _MARKED.sub("", text).lstrip("*\u2020\u2021 ") or text


def _trimmed(grid: Grid) -> Grid:
    """Without empty rows, and without spaces around cells or empty cells after them."""
    rows = []
    for line, cells in grid:
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
        while cells and cells[-1] == "":
            cells.pop()
        rows += [(line, cells)] * bool(cells)
    return rows


def _filled(cells: list[Cell]) -> list[Cell]:
    return [cell for cell in cells if cell != ""]


def _has_values(cells: list[Cell]) -> bool:
    """Whether a row has a number after its first cell, and is no title or note."""
    filled = _filled(cells)
    is_marked_row = len(filled) > 2 and all(map(parse, filled[1:]))
    if (
        isinstance(filled[0], str)
        and _NOTE.match(filled[0])
        and (filled[0][0].isalpha() or not is_marked_row)
    ):
        return False
    first = parse(filled[0])
    return any(map(parse, filled[1:])) or bool(first and first.trails)


def is_estimate(cell: Cell) -> bool:
    """Whether a cell holds numbers that could hardly be a label: with decimals, or with an error."""
    found = parse(cell)
    return bool(found and (len(found.parts) > 1 or re.search(r"[.,]\d", as_label(cell))))


def find_layout(grid: Grid) -> Layout:
    rows = _trimmed(grid)
    valued = [i for i, (_, cells) in enumerate(rows) if _has_values(cells)]
    if not valued:
        raise NoTableError(
            "No row has a label and numbers. Part the cells by tabs, semicolons or commas, or in a workbook "
            "choose the sheet=."
        )
    widths = Counter(len(rows[i][1]) for i in valued)
    width = max(each for each, count in widths.items() if count >= max(widths.values()) / 2)
    start = next(
        i for i in valued if len(rows[i][1]) >= width - 1 and len(_filled(rows[i][1])) > width // 2 - 1
    )
    top = start - 1 if _is_header_above(rows, start, width) else start
    while top > 0 and len(_filled(rows[top][1])) == 1:  # a heading of the stub, below the header
        top -= 1
    header, width = rows[top][1], max(width, len(rows[top][1]))
    last = max(i for i in range(top, len(rows)) if i == top or _is_body(rows[i][1], width, i in valued))
    body = rows[max(start, top + 1) : last + 1]
    stub = rows[top + 1 : start]
    if not body or len(_filled(header)) < 2 or sum(map(is_estimate, header)) > len(header) / 2:
        raise NoTableError(
            f"The table needs a header above its numbers, which start at line {rows[start][0]}.", len(body)
        )
    if len(header) < width and 2 * sum(len(cells) == width for _, cells in body) < len(body):
        width = len(header)  # few rows go beyond the header, so they have a cell too many
    for line, cells in body:
        if len(cells) > width or (len(_filled(cells)) == 1 and not _has_values(cells)):
            raise NoTableError(_misfit(line, cells, width), len(valued))
    spanner = rows[top - 1][1] if top else []
    if len(header) == width - 1 and "" not in header and all(len(cells) == width for _, cells in body[:2]):
        header = ["", *header]  # a corner that is blank is often left out
    if stub and header[0] == "":
        header = [stub[-1][1][0], *header[1:]]
    if header[0] == "" and len(_filled(spanner)) > 2:
        header = [spanner[0], *header[1:]]
    return _without_empty_columns(spanner, header, body, width)


def _is_header_above(rows: Grid, start: int, width: int) -> bool:
    """Whether the header is above the first row with numbers. If not, that row is a header of numbers."""
    above = [cells for _, cells in rows[:start] if len(_filled(cells)) > 1]
    if not above or (isinstance(above[-1][0], str) and _NOTE.match(above[-1][0])):
        return False
    return len(above[-1]) >= width - 2 and len(_filled(above[-1])) >= (len(_filled(rows[start][1])) - 1) / 2


def _is_body(cells: list[Cell], width: int, has_values: bool) -> bool:
    """Whether a row at the foot belongs to the table, and is no note that happens to hold a separator."""
    values = [cell for cell in _filled(cells)[1:] if parse(cell) or is_withheld(cell)]
    if not has_values:
        return (
            len(cells) == width
            and len(values) == len(_filled(cells)) - 1 > 0
            and not _NOTE.match(str(cells[0]))
        )
    return (
        len(cells) >= width - 1
        or len(values) >= 2
        or (len(values) == len(_filled(cells)) - 1 and len(str(cells[0])) < 30)
    )


def _misfit(line: int, cells: list[Cell], width: int) -> str:
    if len(cells) > width:
        return f"Line {line} has {len(cells)} cells, and the header has {width}. Look for a stray separator."
    return (
        f"Line {line} has only {_filled(cells)[0]!r}. If that is part of a label, join it to its row. If it "
        "heads another block of the table, read one block at a time."
    )


def _without_empty_columns(spanner: list[Cell], header: list[Cell], body: Grid, width: int) -> Layout:
    def padded(cells: list[Cell]) -> list[Cell]:
        return [*cells, *[""] * width][:width]

    columns = zip(padded(header), *(padded(cells) for _, cells in body), strict=True)
    used = [j for j, column in enumerate(columns) if any(cell != "" for cell in column)]
    labels = ([as_label(padded(cells)[j]) for j in used] for cells in (spanner, header))
    return Layout(
        next(labels), next(labels), [(line, [padded(cells)[j] for j in used]) for line, cells in body]
    )
