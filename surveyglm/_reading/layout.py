"""Finding the header and the body of a table among its title, notes and empty rows.

A line that could be a row is never passed over in silence, and a header is never made of values.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from .._base.errors import SurveyError
from .numerals import FLAG, is_estimate, is_garbled, is_value, is_withheld, parse
from .sources import Cell, Grid
from .wording import (
    CONTINUED,
    MEASURE,
    SIZE,
    are_codes,
    are_values,
    as_label,
    filled,
    has_several_values,
    is_note,
    is_year,
)


class NoTableError(SurveyError):
    """These cells do not form a table. `rows` is how many looked like a table's, to compare readings by."""

    def __init__(self, message: str, rows: int = 0) -> None:
        super().__init__(message)
        self.rows = rows


@dataclass(frozen=True)
class Layout:
    """A table's rows, all of one width.

    Attributes
    ----------
    spanner : list of str
        The row above the header, which may group its columns.
    stub : list of (int, str)
        The lines between the header and the body that hold only a label.
    caption : str
        All the text above the body.
    """

    spanner: list[str]
    header: list[str]
    body: Grid
    stub: list[tuple[int, str]]
    caption: str


def find_layout(grid: Grid, separator: str = "") -> Layout:
    rows = _trimmed(grid)
    valued = [i for i, (_, cells) in enumerate(rows) if _has_numbers(cells)]
    if not valued:
        raise NoTableError(
            "No row has a label and numbers. Part the cells by tabs, semicolons or commas, or in a workbook "
            "choose the sheet=."
        )
    widths = Counter(len(rows[i][1]) for i in valued)
    width = max(each for each, count in widths.items() if count >= max(widths.values()) / 2)
    start = next(
        (i for i in valued if len(rows[i][1]) >= width - 1 and len(filled(rows[i][1])) >= width // 2),
        valued[0],
    )
    top = _header_row(rows, start, width)
    header, width = rows[top][1], max(width, len(rows[top][1]))
    first = next((i for i in range(top + 1, len(rows)) if not _is_heading(rows[i][1])), len(rows))
    body = _body(rows[first:], header, width)
    if not body or not _could_head(header):
        raise NoTableError(
            f"The table needs a header above its numbers, which start at line {rows[start][0]}. If it has "
            "one, part its cells by tabs, and if its levels are numbers, leave its first cell blank.",
            len(body),
        )
    body = [(line, _without_last_flag(cells, len(header))) for line, cells in body]
    if len(header) < width and 2 * sum(len(cells) == width for _, cells in body) < len(body):
        width = len(header)  # few rows go beyond the header, so they have a cell too many
    _check_rows(body, width)
    if len(header) == width - 1 and "" not in header and all(len(cells) == width for _, cells in body[:2]):
        _check_not_cut(body, separator)
        header = ["", *header]  # a corner that is blank is often left out
    spanner = rows[top - 1][1] if top and not is_note(rows[top - 1][1]) else []
    if separator == "  " and len(spanner) == width - 1 > 1 and "" not in spanner:
        spanner = ["", *spanner]  # spaces cannot show a blank corner
    stub = [(line, as_label(cells[0])) for line, cells in rows[top + 1 : first] if len(cells) == 1]
    caption = " ".join(as_label(cell) for _, cells in rows[:first] for cell in cells)
    above, headings, body = _used_columns(spanner if len(filled(spanner)) > 1 else [], header, body, width)
    return Layout(above, headings, body, [each for each in stub if not MEASURE.fullmatch(each[1])], caption)


def _trimmed(grid: Grid) -> Grid:
    """Without empty rows, and without spaces around cells or empty cells after them."""
    rows = []
    for line, cells in grid:
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
        while cells and cells[-1] == "":
            cells.pop()
        rows += [(line, cells)] * bool(cells)
    return rows


def _has_numbers(cells: list[Cell]) -> bool:
    """Whether a row has a number after its first cell, and is no title or note."""
    first, *rest = map(parse, filled(cells))
    return not is_note(cells) and (any(rest) or bool(first and first.trails))


def _is_heading(cells: list[Cell]) -> bool:
    """Whether a line holds one label or unit, and nothing like a row's numbers."""
    first, *rest = filled(cells)
    return not (rest or has_several_values(first) or any(map(is_estimate, str(first).split())))


def _header_row(rows: Grid, start: int, width: int) -> int:
    """The header above the first row with numbers, or that row itself if nothing above could be one."""
    line, own = rows[start][0], filled(rows[start][1])
    top = _words_above(rows, start, width)
    if top == start or not are_codes(own[1:] if rows[start][1][0] else own):
        return top
    if not all(map(is_year, own[1:])):
        return start if rows[start][1][0] == "" and all(map(parse, own[1:])) else top
    has_decimals = any(is_estimate(cell) for _, cells in rows[start + 1 : start + 2] for cell in cells)
    if has_decimals or rows[start][1][0] == "" or len(set(filled(rows[top][1]))) < len(own) - 1:
        return start
    if len(own) > 2 and abs(int(as_label(own[1])) - int(as_label(own[2]))) <= 10:
        raise NoTableError(
            f"Line {line} may be a header of years or a row of counts. Take out what is above the header, or "
            f"write the counts with a decimal, as in {as_label(own[1])}.0.",
            len(rows),
        )
    return top


def _words_above(rows: Grid, start: int, width: int) -> int:
    """The nearest row above `start` that has headings for its columns; failing that, `start`."""
    for i in reversed(range(start)):
        cells = rows[i][1]
        if is_note(cells):
            break
        if len(filled(cells)) > 1 and not _lacks_numbers(cells, rows[i - 1][1] if i else [], rows[start][1]):
            fits = len(cells) >= width - 2 and 2 * len(filled(cells)) >= len(filled(rows[start][1])) - 1
            return i if fits else start
    return start


def _lacks_numbers(cells: list[Cell], above: list[Cell], below: list[Cell]) -> bool:
    """Whether a line without numbers is a row all the same, whose values are suppressed or mistyped."""
    over = [cell for cell, under in zip(cells[::-1], below[:0:-1], strict=False) if parse(under)]
    if are_values(cells[1:]) or any(map(is_garbled, cells[1:])):
        return True
    if len(filled(above)) < len(cells) - 1 or is_note(above) or not over:
        return False
    is_alike = len(over) > 1 == len(set(over)) and "" not in (cells[0], above[0]) and len(above) == len(cells)
    return (all(map(is_value, over)) or is_alike) and not all(MEASURE.fullmatch(str(each)) for each in over)


def _could_head(cells: list[Cell]) -> bool:
    headings = cells[1:]
    if len(filled(cells)) < 2 or any(map(is_garbled, headings)):
        return False
    if not any(map(parse, headings)):
        return not are_values([word for cell in headings for word in str(cell).split()])
    if cells[0] == "":
        return not any(len(found.parts) > 1 for found in map(parse, headings) if found)
    return are_codes(headings) or (bool(parse(cells[0])) and are_codes(cells))


def _body(rows: Grid, header: list[Cell], width: int) -> Grid:
    """The rows down to the last that could be one, without what a break of the page puts between them."""
    last = -1
    for i, (line, cells) in enumerate(rows):
        adjoins = i > 0 and last == i - 1 and line == rows[last][0] + 1 and len(filled(rows[last][1])) > 1
        last = i if _could_be_row(cells, width, adjoins) else last
    body = rows[: last + 1]
    if any(is_note(cells) and CONTINUED.search(str(cells[-1])) for _, cells in body):
        words = " ".join(map(str, header)).split()
        return [row for row in body if not is_note(row[1]) and " ".join(map(str, row[1])).split() != words]
    return body


def _could_be_row(cells: list[Cell], width: int, adjoins: bool) -> bool:
    """Whether a line could belong to the table. Less is asked of one that `adjoins` the body."""
    if is_note(cells):
        return False
    first, *rest = filled(cells)
    values, label = [cell for cell in rest if is_value(cell)], as_label(first)
    if not rest:
        is_label = len(label.split()) <= 3 and not re.search(r"[.:]$|[:=]|^\w ", label)
        has_values = any(map(is_estimate, label.split())) and len(label.split()) <= width + 3
        is_suppressed = is_withheld(" ".join(label.split()[-2:]))
        return _has_numbers(cells) or (adjoins and (is_label or has_values or is_suppressed))
    if _has_numbers(cells) and (len(cells) >= width - 1 or len(values) >= 2):
        return True
    is_full = len(cells) == width and (adjoins or are_values(cells[-1:]))
    return is_full or (len(values) == len(rest) and len(label) < 30)


def _without_last_flag(cells: list[Cell], headed: int) -> list[Cell]:
    is_flag = len(cells) == headed + 1 and FLAG.fullmatch(str(cells[-1])) and parse(cells[-2])
    return cells[:-1] if is_flag else cells


def _check_rows(body: Grid, width: int) -> None:
    for line, cells in body:
        if len(cells) > width:
            message = f"has {len(cells)} cells, and the header has {width}. Look for a stray separator."
        elif len(filled(cells)) == 1 and not _has_numbers(cells):
            message = (
                f"has only {filled(cells)[0]!r}. If that is a row, type its numbers; if part of a label, "
                "join it to its row; if a note, take it out. If it heads another block of the table, read "
                "one block at a time."
            )
        else:
            continue
        raise NoTableError(f"Line {line} {message}", len(body))
    if _ends_in_footer(body):
        raise NoTableError(
            f"Line {body[-1][0]} has a year where other rows have decimals, as the foot of a page does. "
            "Take it out, or if it is a row, write its numbers with decimals.",
            len(body),
        )


def _ends_in_footer(body: Grid) -> bool:
    label, *cells = body[-1][1]
    if not any(map(is_year, cells)) or any(map(is_estimate, cells)) or SIZE.fullmatch(as_label(label)):
        return False
    others = [cell for _, row in body[:-1] for cell in row[1:] if parse(cell)]
    return bool(others) and all(map(is_estimate, others))


def _check_not_cut(body: Grid, separator: str) -> None:
    """Rows that are wider than their header may have had a number cut at its thousands."""
    line, cells = body[0]
    if separator == "," and (cut := re.search(r",(\d{1,3},\d{3})(,|$)", ",".join(map(str, cells)))):
        raise NoTableError(
            f"Line {line} has a cell more than the header. If {cut[1]} is one number, put it in quotes. If "
            "not, start the header with a comma.",
            len(body),
        )


def _used_columns(
    spanner: list[Cell], header: list[Cell], body: Grid, width: int
) -> tuple[list[str], list[str], Grid]:
    """Without the columns that have no heading, and are empty or hold only the flags of their neighbour."""

    def padded(cells: list[Cell]) -> list[Cell]:
        return [*cells, *[""] * width][:width]

    above = padded(spanner)
    headings = padded(header)
    rows = [padded(cells) for _, cells in body]

    def is_used(j: int) -> bool:
        own = [row for row in rows if row[j] != ""]
        are_flags = j > 1 and all(FLAG.fullmatch(str(row[j])) and is_value(row[j - 1]) for row in own)
        return headings[j] != "" or (bool(own) and (above[j] != "" or not are_flags))

    used = list(filter(is_used, range(width)))
    return (
        [as_label(above[j]) for j in used],
        [as_label(headings[j]) for j in used],
        [(line, [row[j] for j in used]) for (line, _), row in zip(body, rows, strict=True)],
    )
