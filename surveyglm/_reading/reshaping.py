"""From a table's layout to its columns of labels and the numbers of each cell."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from .._base.errors import SurveyError, counted, listing
from .headings import column_groups
from .layout import Layout
from .numerals import Printed, is_estimate, is_garbled, is_value, is_withheld, parse, unreadable
from .sources import Cell
from .wording import ERROR, SIZE, TEST, TOTAL, as_label

DEFAULT = ("estimate", "se")


def with_errors_beside(layout: Layout) -> Layout:
    """Lines that hold only errors become columns, each after that of its estimates."""
    # One row labelled SE among others is Sweden or the south-east.
    is_level = sum("SE" in cells for _, cells in layout.body) < max((len(layout.body) - 1) / 2, 2)

    def holds_errors(cells: list[Cell]) -> bool:
        labels = [cell for cell in cells if cell != "" and not is_value(cell)]
        if len(labels) == 1 and ERROR.fullmatch(str(labels[0])) and not (is_level and labels == ["SE"]):
            return True
        found = [parse(cell) for cell in cells if cell != "" and not ERROR.fullmatch(str(cell))]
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
            if parse(cell) or is_garbled(cell):
                above[j] = (above[j], cell)
    return replace(layout, body=body)


@dataclass(frozen=True)
class _Entry:
    parts: tuple[Cell | None, ...]
    where: str


Labels = dict[Hashable, list[Any]]
Fields = dict[tuple[Hashable, ...], list[_Entry]]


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
        if found.is_count_and_percent and tuple(names) == DEFAULT:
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


def _label_columns(layout: Layout, chosen: Sequence[int]) -> Labels:
    """Columns of labels. An outer one that is blank repeats the label above, and an inner one is a total."""
    labels: Labels = {}
    for j in chosen:
        name = layout.header[j] or f"row{j + 1 if j else ''}"
        column: list[str] = []
        for line, cells in layout.body:
            label, outer = as_label(cells[j]), [as_label(cells[k]) for k in chosen if k < j]
            if not label and outer and TOTAL.fullmatch(outer[-1]):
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
    if any(is_estimate(cell) or is_garbled(cell) for cell in cells):
        return True
    if all(cell == "" or is_withheld(cell) for cell in cells):  # such signs label only rows that need them
        before = {tuple(row[:j]) for _, row in layout.body}
        return len(before) == len(cells) or len(set(cells)) == 1
    return sum(bool(parse(cell)) for cell in cells) > sum(
        not (cell == "" or is_value(cell)) for cell in cells
    )


def long(layout: Layout, names: list[Hashable]) -> tuple[Labels, Fields]:
    """A table with a row for each cell. Whole numbers among words are labels."""

    def is_numeric(j: int) -> bool:
        cells = _pieces([cells[j] for _, cells in layout.body])
        has_words = any(cell != "" and not is_value(cell) for cell in cells)
        return _column_is_numeric(layout, j) and (not has_words or any(map(is_estimate, cells)))

    width = len(layout.header)
    numeric = list(filter(is_numeric, range(1, width)))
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


def wide(layout: Layout, across: Hashable, names: list[Hashable]) -> tuple[Labels, Fields, list[str]]:
    """A crosstab, whose first columns label its rows; with the rows and columns that were left out."""
    labels = _row_labels(layout)
    if across in labels:
        raise SurveyError(f"across={across!r} names the rows' own factor. Name that of the header.")
    groups = column_groups(layout, len(labels), tuple(names) != DEFAULT)
    rows = list(zip(*labels.values(), strict=True))
    down, along = _no_levels([row[-1] for row in rows]), _no_levels([*groups])
    keys = itertools.product(
        [i for i, row in enumerate(rows) if row[-1] not in down],
        [each for each in groups if each not in along],
    )

    def entry(i: int, level: str) -> _Entry:
        line, cells = layout.body[i]
        is_margin = any(TOTAL.fullmatch(each) for each in (*rows[i], level))
        where = f"The cell ({', '.join([*rows[i], level])}) in line {line}"
        return _entry([cells[j] for j, _ in groups[level]], names, where, is_margin)

    entries = {(i, level): entry(i, level) for i, level in keys}
    if not entries:
        raise SurveyError(f"The table has only {listing(sorted(down | along))}. Rename it if it is a level.")
    tidy = {name: [column[i] for i, _ in entries] for name, column in labels.items()}
    tidy[across] = [level for _, level in entries]
    return tidy, {tuple(names): list(entries.values())}, sorted(down | along)


def _row_labels(layout: Layout) -> Labels:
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
            any(is_estimate(cell) or is_garbled(cell) or is_withheld(cell) for cell in following)
            or len(set(following)) > len(following) / 2 + 1
            or count == width - 1
        ):
            break
    labels = _label_columns(layout, range(count))
    repeated = pd.DataFrame(labels).duplicated()
    if repeated.any():
        raise SurveyError(f"Line {layout.body[repeated.argmax()][0]} repeats the label of an earlier row.")
    return labels


def _no_levels(labels: Sequence[str]) -> set[str]:
    """The labels of sample sizes and tests. 'N' beside 'Y' or 'S' is a level, as is 'P' among letters."""
    is_answer = bool({"y", "s"} & {each.lower() for each in labels})
    levels = {"n", "N"} if is_answer else set()
    levels |= {"p", "P"} if sum(len(each) == 1 for each in labels) > 1 else set()
    return {each for each in labels if SIZE.fullmatch(each) or TEST.fullmatch(each)} - levels
