"""Cutting text whose cells are parted only by spaces, as a PDF or a console gives it."""

from __future__ import annotations

import re
from collections import Counter

from .layout import NoTableError
from .numerals import is_estimate, is_value, parse
from .sources import Cell, Grid
from .wording import MEASURE, SIZE, are_values, is_note, is_year

Lines = list[tuple[int, str]]

_BRACKETED = r"[(\[][^()\[\]]*[)\]]"
_TAIL = rf"{_BRACKETED}|\u00b1 ?[^ ]+"
_WORD = re.compile(rf"(?:{_TAIL}|[^ (\[\u00b1])+(?:(?<=\d) %)?(?: ?(?!\[[a-z]\])(?:{_TAIL})[^ ]*)*")
_CELL = re.compile(r"\S+(?:[^\S\t]\S+)*")
_TAKES_NUMBER = re.compile(r"(?i)under|over|to|than|above|below|and|or|aged?|[<>\u2264\u2265\u2013-]")


def by_gaps(lines: Lines) -> Grid:
    """Cells parted by two spaces or more. A short row is placed by where its cells stand."""
    found = [list(_CELL.finditer(text)) for _, text in lines]
    rows = [cells for cells in found if len(cells) > 1 and parse(cells[-1][0])]
    width = max(map(len, rows), default=0)
    full = [cells for cells in rows if len(cells) == width]
    spans = [(min(c[j].start() for c in full), max(c[j].end() for c in full)) for j in range(width)]
    return [(line, _placed(cells, spans)) for (line, _), cells in zip(lines, found, strict=True)]


def _placed(cells: list[re.Match[str]], spans: list[tuple[int, int]]) -> list[Cell]:
    texts: list[Cell] = [cell[0] for cell in cells]
    if not 1 < len(cells) < len(spans):
        return texts
    under = [[j for j, (a, b) in enumerate(spans) if cell.start() < b and a < cell.end()] for cell in cells]
    if all(len(each) == 1 for each in under) and len({each[0] for each in under}) == len(cells):
        placed = {each[0]: text for each, text in zip(under, texts, strict=True)}
        return [placed.get(j, "") for j in range(len(spans))]
    is_inner = cells[0].start() > spans[0][0] and not is_value(texts[0]) and parse(texts[-1])
    return [*[""] * (len(spans) - len(cells)), *texts] if is_inner else texts


def _words(text: str) -> list[str]:
    text = re.sub(r"(?<=[^\d\s.])(?: ?\.){4,}", " ", text.replace("+/-", "\u00b1"))  # dot leaders
    return _WORD.findall(re.sub("[ \t]+", " ", text))


def by_words(lines: Lines) -> Grid:
    """Each word a cell, if all rows have as many as the header, or a running number more, as R prints."""
    rows = [(line, _words(text)) for line, text in lines if not is_note([text.strip()])]
    valued = [
        i for i, (_, words) in enumerate(rows) if words and (parse(words[-1]) or are_values(words[-1:]))
    ]
    if not valued or not valued[0]:
        return []
    body = [rows[i][1] for i in valued]
    are_numbered = all(words[0].isdecimal() for words in body)
    extra = {len(words) - len(rows[valued[0] - 1][1]) for words in body}
    if extra != {0} and not (extra == {1} and are_numbered):
        return []
    return [(line, list[Cell](words)) for line, words in rows[valued[0] - 1 :]]


def by_runs(lines: Lines) -> Grid:
    """One space parts the cells and also the words of a label, so values are taken from the right."""
    words = [_words(text) for _, text in lines]
    runs = [0 if _is_note(each) else _run(each) for each in words]
    numeric = [i for i, run in enumerate(runs) if run and any(map(parse, words[i][-run:]))]
    body = [i for i in numeric if runs[i] > 1 or runs[i] == max(runs[k] for k in numeric)]
    if not body:
        return []
    width = _usual_run([words[i] for i in body])
    width -= _labels_end_in_numbers(words[: body[0]], [words[i] for i in body], width, lines[body[0]][0])
    headers = _headers(words[: body[0]], width)
    if headers and not headers[max(headers)][0] and all(map(is_year, words[body[0]][-width:])):
        headers = {}  # a short title above a header of years
    top = max(headers, default=body[0])
    grid: Grid = []
    for i, (line, text) in enumerate(lines):
        is_footnote = i > body[-1] and re.match(r"\w \w+ \w", text.strip()) and not is_estimate(words[i][-1])
        is_row = i >= top and runs[i] and not is_footnote
        cells = headers.get(i) or (_cut(words[i], min(runs[i], width)) if is_row else [text])
        grid.append((line, list[Cell](cells)))
    _check_labels([grid[i] for i in body])
    return grid


def _is_note(words: list[str]) -> bool:
    text = " ".join(words)
    is_test = bool(re.search(r"(?i)\b[pn] ?[=<>] ?[\d.,]+$", text))
    return is_test or is_note([text] if text[:1].isalpha() else _cut(words, _run(words)))


def _cut(words: list[str], count: int) -> list[str]:
    at = len(words) - count
    return [" ".join(words[:at]), *words[at:]]


def _run(words: list[str]) -> int:
    """How many words at the end of a line are numbers, or stand for some."""
    found = [bool(parse(word)) or (i > 0 and is_value(word)) for i, word in enumerate(words)]
    return found[::-1].index(False) if False in found else len(words)


def _usual_run(body: list[list[str]]) -> int:
    """The shortest run of values that most rows have after a label, so that 'Grade 4' keeps its 4."""
    if len(body) > 1 and _run(body[0]) == len(body[0]) < len(body[1]):  # a header with no corner
        body = body[1:]
    labelled = [words for words in body if words[0][0] not in "(["] or body
    counts = Counter(max(min(_run(words), len(words) - 1), 1) for words in labelled)
    return min(run for run, count in counts.items() if count >= max(counts.values()) / 2)


def _labels_end_in_numbers(above: list[list[str]], body: list[list[str]], width: int, line: int) -> bool:
    """Whether the first of `width` numbers belongs to the label, as in 'Under 18'."""
    full = [_cut(words, width) for words in body if _run(words) >= width < len(words)]
    own, fewer = _headers(above, width), _headers(above, width - 1) if width > 1 else {}
    if not fewer or not all(row[1].isdecimal() for row in full):
        return False
    heading = fewer[max(fewer)][0]
    if not heading or SIZE.fullmatch(heading) or max(own, default=-1) > max(fewer):
        return False
    labels = [row[0] for row in full]
    if len(set(labels)) < len(labels) or any(_TAKES_NUMBER.fullmatch(x.split()[-1]) for x in labels):
        return True
    if own and own[max(own)][0]:
        return False
    if all(is_estimate(row[2]) for row in full) or any(_is_cut(row[1], row[2]) for row in full):
        raise NoTableError(
            f"In line {line}, {full[0][1]!r} may be a cell, the end of the label or the thousands of the "
            "next cell. Part the cells by tabs or two spaces.",
            len(body),
        )
    return False


def _is_cut(first: str, second: str) -> bool:
    return bool(re.fullmatch(r"[1-9]\d? \d{3}(\D.*)?", f"{first} {second}"))


def _check_labels(body: Grid) -> None:
    """A label may end in a number only where that cannot be a cell, or the thousands of one."""
    rows = [(line, *str(cells[0]).rpartition(" ")[::2], str(cells[1])) for line, cells in body]
    stems = Counter(stem for _, stem, _, _ in rows)
    with_figures = sum(any(map(str.isdigit, stem + end)) for _, stem, end, _ in rows)
    for line, stem, end, following in rows:
        is_doubtful = is_estimate(end) or _is_cut(end, following) or (end.isdecimal() and with_figures == 1)
        if stem and is_doubtful and stems[stem] == 1 and not _TAKES_NUMBER.fullmatch(stem.split()[-1]):
            raise NoTableError(
                f"In line {line}, {end!r} may end the label {stem!r} or belong to the numbers. Part the "
                "cells by tabs or two spaces.",
                len(body),
            )


def _headers(above: list[list[str]], width: int) -> dict[int, list[str]]:
    """The lines of the header, by position: the nearest with `width` headings, and one of units below it."""
    units: dict[int, list[str]] = {}
    for i, words in reversed(list(enumerate(above))):
        if is_note([" ".join(words)]):
            break
        is_row = are_values(words[-width:]) or is_estimate(words[-1])
        if is_row or (len(words) == 1 and (width > 1 or MEASURE.fullmatch(words[0]))):
            continue
        if (
            all(map(is_value, words[-width:])) and i and _headings(above[i - 1], width)
        ):  # letters, as in 'x F'
            continue
        if not units and len(words) >= width > 1 and all(map(MEASURE.fullmatch, words[-width:])):
            units = {i: _cut(words, width)}
            continue
        each = _columns_per_level(*units.values()) if units else 1
        if labels := _headings(words, width // each):
            return {
                i: [labels[0], *(x for label in labels[1:] for x in [label, *[""] * (each - 1)])],
                **units,
            }
        break
    return units


def _columns_per_level(units: list[str]) -> int:
    """The period of a line of units: 2 for 'Sex % SE % SE'."""
    return (len(units) - 1) // units[1:].count(units[1])


def _headings(words: list[str], width: int) -> list[str] | None:
    """The labels of a stub and `width` columns, if the words or their capitals leave no doubt."""
    text = " ".join(words)
    by_capitals = re.split(r" (?=[A-Z\u00c0-\u00de])(?![^(]*\))", text)
    by_figures = re.split(r"(?<! to)(?<! and)(?<!nder)(?<!ver)(?<!than) (?=[A-Z\d<>])(?![^(]*\))", text)
    for found in (by_capitals, words, by_figures):
        if len(found) in (width, width + 1) and (len(by_capitals) > 1 or found is not by_capitals):
            return [""] * (width + 1 - len(found)) + found
    return None
