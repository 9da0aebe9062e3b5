"""Cutting text into cells, in each of the ways that it may have been written."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator

from .._base.errors import SurveyError
from .numerals import is_withheld, parse
from .sources import MAX_CELLS, Cell, Grid, too_large

_RULE = re.compile(r"[\s|+:=_\u2500-\u257f-]*")
_BRACKETED = r"[(\[][^()\[\]]*[)\]]"


def readings(text: str) -> Iterator[tuple[str, Grid]]:
    """Each separator that the text may have, the likeliest first, with the cells that it gives."""
    text = re.sub("\r\n?|[\x0b\x0c\x85\u2028\u2029]", "\n", re.sub("[\ufeff\u200b\x00\x1a]", "", text))
    if re.search(r"<(table|html|\?xml)\b", text[:2000], re.IGNORECASE):
        raise SurveyError("The source is HTML or XML. Select the table in a browser, and paste it as text.")
    if text.count("\n") + max(map(text.count, "\t;|, ")) > MAX_CELLS:
        raise too_large("The table is too large")
    stated = re.match(r'"?sep=(.)"?[ \t;,]*\n', text, re.IGNORECASE)
    text = "\n" + text[stated.end() :] if stated else text
    for separator in stated[1] if stated else "\t;|,":
        if sum(separator in line for line in text.split("\n")) > 1:
            yield separator, _delimited(text, separator)
    lines = [(i, line.strip()) for i, line in enumerate(text.split("\n"), 1) if not _RULE.fullmatch(line)]
    yield "  ", [(i, list(re.split(r"\s{2,}|\t", line))) for i, line in lines]
    yield " ", _spaced(lines)


def _delimited(text: str, separator: str) -> Grid:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise SurveyError(
            f"Line {reader.line_num} cannot be read: {error}. Look for a stray quote."
        ) from None
    return [(line, list(row)) for line, row in rows if not _RULE.fullmatch("".join(row))]


def _spaced(lines: list[tuple[int, str]]) -> Grid:
    """Text from a PDF, where one space parts the cells and also the words of a label.

    Numbers are taken from the right. The shortest run of them that most lines have is the table's width, so
    that the 4 of 'Grade 4' stays in its label.
    """
    token = (
        rf"(?:{_BRACKETED}|\u00b1 ?[^ ]+|[^ (\[\u00b1])+(?: ?%)?(?: ?(?:{_BRACKETED}|\u00b1 ?[^ ]+)[^ ]*)*"
    )
    words = [re.findall(token, line.replace("\t", " ")) for _, line in lines]
    runs = [_run(each) for each in words]
    body = [i for i, run in enumerate(runs) if run > 1 or (run and run == max(runs))]
    if not body:
        return []
    counts = [runs[i] for i in body]
    width = min(count for count in counts if counts.count(count) >= max(map(counts.count, counts)) / 2)
    # A header of numbers, such as years, follows no line that could be the header instead.
    header = (
        body[0] - 1
        if body[0] and _header(words[body[0] - 1], width) and not _are_years(words[body[0]])
        else body[0]
    )
    grid: Grid = []
    for i, (line, text) in enumerate(lines):
        cut = max(len(words[i]) - min(runs[i], width), 0)
        cells = [" ".join(words[i][:cut]), *words[i][cut:]] if i in body else [text]
        cells = (_header(words[i], width) or cells) if i == header and i not in body else cells
        grid.append((line, list[Cell](cells)))
    return grid


def _run(words: list[str]) -> int:
    """How many words at the end of a line are numbers, or stand for some."""
    is_value = [bool(parse(word)) or (is_withheld(word) and i > 0) for i, word in enumerate(words)]
    run = is_value[::-1].index(False) if False in is_value else len(words)
    return run if any(map(parse, words[len(words) - run :])) else 0


def _are_years(words: list[str]) -> bool:
    return sum(bool(re.fullmatch(r"(19|20)\d\d", word)) for word in words) >= max(len(words) - 2, 2)


def _header(words: list[str], width: int) -> list[str] | None:
    """The labels of a stub and `width` columns, if the words or their capitals leave no doubt."""
    labels = re.split(r" (?=[A-Z\u00c0-\u00de])", " ".join(words))
    for found in (labels, words):
        if len(found) in (width, width + 1):
            return [""] * (width + 1 - len(found)) + found
    return None
