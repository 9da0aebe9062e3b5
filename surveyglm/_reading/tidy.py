"""From a printed table to a frame with a row for each cell."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.columns import names_of
from .._base.errors import SurveyError, counted, listing, warn
from .layout import Layout, NoTableError, as_label, find_layout, is_estimate
from .numerals import Printed, choose_decimal, is_withheld, parse, to_number, unreadable
from .sources import Cell, read_source
from .splitting import readings

_TOTAL = re.compile(r"(?i)(grand )?totals?\b.*|totale|totaal|all\b.*|both\b.*|overall|(ins)?gesamt|ensemble")
_SIZE = re.compile(r"(?i)\(?n\)?|(un)?weighted.*|sample size.*|bases?\b.*|.*\(n\)")
_ERROR = re.compile(r"(?i)\(?(s\.? ?e\.?|st(d|andard)?\.? ?err(or|\.)?)\)?")
_DEFAULT = ("estimate", "se")


def read_published(
    source: Any,
    *,
    across: Hashable = None,
    values: Sequence[Hashable] = _DEFAULT,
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
    separator, layout = _best_layout(read_source(source, sheet, encoding))
    layout = _with_errors_beside(layout)
    labels, fields = _long(layout, names) if across is None else _wide(layout, across, names)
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
    return pd.DataFrame(frame)


def _best_layout(content: Any) -> tuple[str, Layout]:
    """The first reading that gives a table of clean numbers, or failing that, the one nearest to it."""
    found, failures = [], []
    for separator, grid in readings(content) if isinstance(content, str) else [("", content)]:
        try:
            layout = find_layout(grid)
        except NoTableError as error:
            if separator in ("\t", ";", "|") and error.rows > 1:  # these are seldom there by chance
                raise
            failures.append(error)
            continue
        share = np.mean([_looks_whole(cell) for _, cells in layout.body for cell in cells])
        if share == 1:
            return separator, layout
        found.append((share, separator, layout))
    if not found:
        raise max(failures, key=lambda error: error.rows)
    return max(found, key=lambda each: each[0])[1:]


def _looks_whole(cell: Cell) -> bool:
    """Whether a cell is numbers or a label, and not a piece that the wrong separator cut out of several."""
    if not isinstance(cell, str) or parse(cell):
        return True
    return cell.count("(") == cell.count(")") and not re.search(
        r"[\t;|]|\d[.,]\d.*[\s,]\(?\d|\s\d+[.,]\d+%?$", cell
    )


def _with_errors_beside(layout: Layout) -> Layout:
    """Lines that hold only errors in brackets become columns, each after that of its estimates."""

    def holds_errors(cells: list[Cell]) -> bool:
        found = [parse(cell) for cell in cells if cell != "" and not _ERROR.fullmatch(str(cell))]
        return bool(found) and all(each and each.trails for each in found)

    body: list[tuple[int, list[Any]]] = []
    for line, cells in layout.body:
        if not (body and holds_errors(cells)):
            body.append((line, list(cells)))
            continue
        above = body[-1][1]
        if parse(cells[0]):  # the line has lost its empty label
            first = next(j for j, cell in enumerate(above) if j and parse(cell))
            cells = ([""] * first + cells)[: len(above)]
        for j, cell in enumerate(cells):
            if parse(cell):
                above[j] = (above[j], cell)
    return Layout(layout.spanner, layout.header, body)


@dataclass(frozen=True)
class _Entry:
    parts: tuple[Cell | None, ...]
    where: str


_Labels = dict[Hashable, list[Any]]
_Fields = dict[tuple[Hashable, ...], list[_Entry]]


def _pieces(cells: Sequence[Any]) -> list[Cell]:
    return [piece for cell in cells for piece in (cell if isinstance(cell, tuple) else [cell])]


def _entry(cells: Sequence[Any], names: Sequence[Hashable], where: str, optional: bool) -> _Entry:
    """The numbers of one cell, which may be spread over several.

    Unless it is `optional`, the first is needed.
    """
    parts: list[Cell | None] = []
    for k, cell in enumerate(_pieces(cells)):
        found = parse(cell)
        if found is None and (cell == "" or is_withheld(cell)) and (optional or k):
            found = Printed((None,))
        if found is None or (found.trails and not k and len(names) > 1):
            raise unreadable(cell, where)
        if found.is_count_and_percent and tuple(names) == _DEFAULT:
            raise SurveyError(
                f"{where} holds {cell!r}, which looks like a count and a percentage, not an estimate and its "
                "error. Say what the numbers are, as in values=('n', 'estimate')."
            )
        parts += found.parts
    if any(part is not None for part in parts[len(names) :]):
        raise SurveyError(
            f"{where} holds {counted(len(parts), 'number')}, and values names {len(names)}. Name them all, "
            "as in values=('estimate', 'lower', 'upper')."
        )
    return _Entry(tuple(parts), where)


def _label_columns(layout: Layout, chosen: Sequence[int]) -> _Labels:
    """Columns of labels. An outer one that is blank repeats the label above, and an inner one is a total."""
    labels: _Labels = {}
    for j in chosen:
        name = layout.header[j] or f"row{j + 1 if j else ''}"
        column: list[str] = []
        for line, cells in layout.body:
            label, outer = as_label(cells[j]), [as_label(cells[k]) for k in chosen if k < j]
            if not label and outer and _TOTAL.fullmatch(outer[-1]):
                label = outer[-1]
            elif not label and (j == chosen[-1] or not column):
                raise SurveyError(
                    f"Line {line} has no label under {name!r}. Fill it in, or take the line out."
                )
            if re.search(r" \d+[.,]\d+%? ?\([\d.,]+%?\)$", label):
                raise SurveyError(f"Line {line} has a cell too many, or its label {label!r} holds one.")
            column.append(label or column[-1])
        if name in labels:
            raise SurveyError(f"Two columns are named {name!r}. Rename one.")
        labels[name] = column
    return labels


def _column_is_numeric(layout: Layout, j: int) -> bool:
    cells = [_pieces([cells[j]])[0] for _, cells in layout.body]
    return any(map(is_estimate, cells)) or sum(bool(parse(cell)) for cell in cells) > sum(
        not (cell == "" or parse(cell) or is_withheld(cell)) for cell in cells
    )


def _long(layout: Layout, names: list[Hashable]) -> tuple[_Labels, _Fields]:
    """A table with a row for each cell. Columns that hold anything but numbers are labels."""

    def is_value(cell: Any) -> bool:
        return isinstance(cell, tuple) or cell == "" or bool(parse(cell)) or is_withheld(cell)

    width = len(layout.header)
    numeric = [
        j
        for j in range(1, width)
        if _column_is_numeric(layout, j) and all(is_value(c[j]) for _, c in layout.body)
    ]
    if not numeric:
        raise _first_unreadable(layout)
    labels, fields = _label_columns(layout, [j for j in range(width) if j not in numeric]), {}
    for j in numeric:
        column = [(line, cells[j]) for line, cells in layout.body]
        sizes = [
            sum(len(getattr(parse(each), "parts", "")) for each in _pieces([cell])) for _, cell in column
        ]
        own = tuple(names) if max(sizes) > 1 else (layout.header[j] or names[-1],)
        if own in fields:
            raise SurveyError(
                f"Two columns would both fill {listing(own)}. If the header holds the levels of a factor, "
                "name it in across=."
            )
        fields[own] = [
            _entry([cell], own, f"Line {line}, under {layout.header[j]!r},", cell == "")
            for line, cell in column
        ]
    return labels, fields


def _first_unreadable(layout: Layout) -> SurveyError:
    line, cell = next((line, cells[-1]) for line, cells in layout.body if not parse(_pieces(cells)[-1]))
    return unreadable(cell, f"Line {line}, under {layout.header[-1]!r},")


def _wide(layout: Layout, across: Hashable, names: list[Hashable]) -> tuple[_Labels, _Fields]:
    """A crosstab, whose first columns label its rows."""
    labels = _row_labels(layout)
    if across in labels:
        raise SurveyError(f"across={across!r} names the rows' own factor. Name that of the header.")
    groups, rows = _column_groups(layout, len(labels)), list(zip(*labels.values(), strict=True))
    under = [layout.header[j] for columns in groups.values() for j in columns[1:]]
    if tuple(names) == _DEFAULT and (odd := [each for each in under if each and not _ERROR.fullmatch(each)]):
        raise SurveyError(
            f"Each level has a column {odd[0]!r}, which does not look like a standard error. Say what the "
            "columns are, as in values=('n', 'estimate')."
        )
    keys = list(itertools.product(range(len(rows)), groups))

    def entry(i: int, level: str) -> _Entry:
        line, cells = layout.body[i]
        is_margin = any(_TOTAL.fullmatch(each) or _SIZE.fullmatch(each) for each in (*rows[i], level))
        where = f"The cell ({', '.join([*rows[i], level])}) in line {line}"
        return _entry([cells[j] for j in groups[level]], names, where, is_margin)

    entries = _without_sizes({(i, level): entry(i, level) for i, level in keys}, rows)
    tidy = {name: [column[i] for i, _ in entries] for name, column in labels.items()}
    return {**tidy, across: [level for _, level in entries]}, {tuple(names): list(entries.values())}


def _row_labels(layout: Layout) -> _Labels:
    """The leading columns of text, and as many of numbers as it takes to tell the rows apart."""
    width = len(layout.header)
    if all(is_estimate(cells[0]) for _, cells in layout.body):
        raise SurveyError(
            f"The first column must label the rows, and holds numbers such as {layout.body[0][1][0]!r}."
        )
    least = next((j for j in range(1, width) if _column_is_numeric(layout, j)), width - 1)
    for count in range(least, width):
        rows = [tuple(as_label(cell) for cell in cells[:count]) for _, cells in layout.body]
        following = [_pieces([cells[count]])[0] for _, cells in layout.body]
        if all(row[-1] for row in rows) and len(set(rows)) == len(rows):
            break
        if (
            any(map(is_estimate, following))
            or len(set(following)) > len(following) / 2 + 1
            or count == width - 1
        ):
            break
    labels = _label_columns(layout, range(count))
    repeated = pd.DataFrame(labels).duplicated()
    if repeated.any():
        raise SurveyError(f"Line {layout.body[repeated.argmax()][0]} repeats the label of an earlier row.")
    return labels


def _column_groups(layout: Layout, first: int) -> dict[str, list[int]]:
    """The columns of each level. Estimates and errors may stand apart, under one heading."""
    header, chosen = layout.header, range(first, len(layout.header))
    own = [header[j] for j in chosen if not _ERROR.fullmatch(header[j]) and header[j]]
    headings = layout.spanner if len(set(own)) < len(own) and any(layout.spanner[first:]) else header
    groups: dict[str, list[int]] = {}
    for j in chosen:
        level = headings[j]
        if groups and (
            not level or _ERROR.fullmatch(level) or (headings is not header and level == [*groups][-1])
        ):
            groups[[*groups][-1]].append(j)
        elif level in groups or not level:
            raise SurveyError(
                f"The header {'repeats ' + repr(level) if level else 'has a blank'}. Give each column a "
                "level."
            )
        else:
            groups[level] = [j]
    return groups


def _without_sizes(entries: dict[tuple[int, str], _Entry], rows: list[tuple[str, ...]]) -> dict[Any, _Entry]:
    """A row or column of sample sizes is no level. An 'N' beside a 'Y' or an 'S' is one."""

    def size_among(labels: Sequence[str]) -> set[str]:
        is_answer = bool({"y", "s"} & {each.lower() for each in labels})
        return {each for each in labels if _SIZE.fullmatch(each) and not (is_answer and each.lower() == "n")}

    down, along = size_among([row[-1] for row in rows]), size_among([level for _, level in entries])
    sizes = sorted(down | along)
    if sizes:
        warn(f"{listing(sizes)} was taken for sample sizes, and left out. Rename it if it is a level.")
    return {
        key: entry for key, entry in entries.items() if rows[key[0]][-1] not in down and key[1] not in along
    }
