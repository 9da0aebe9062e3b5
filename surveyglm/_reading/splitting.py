"""Cutting text into cells, in each of the ways that it may have been written."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterator
from functools import partial

from .._base.errors import SurveyError
from .sources import MAX_CELLS, Grid, too_large
from .spacing import by_gaps, by_runs, by_words

_RULE = re.compile(r"[\s|+:=_\u2500-\u257f-]*")


def readings(text: str, is_crosstab: bool) -> Iterator[tuple[str, Callable[[], Grid]]]:
    """Each separator that the text may have, the likeliest first, with the way to its cells."""
    text = re.sub("\r\n?|[\x0b\x0c\x85\u2028\u2029]", "\n", re.sub("[\ufeff\u200b\x00\x1a]", "", text))
    if re.search(r"<(table|html|\?xml)\b", text[:2000], re.IGNORECASE):
        raise SurveyError("The source is HTML or XML. Select the table in a browser, and paste it as text.")
    if text.count("\n") + max(map(text.count, "\t;|, ")) > MAX_CELLS:
        raise too_large("The table is too large")
    stated = re.match(r'"?sep=(.)"?[ \t;,]*\n', text, re.IGNORECASE)
    text = "\n" + text[stated.end() :] if stated else text
    text = _without_markup(text)
    for separator in stated[1] if stated else "\t;|,":
        if sum(separator in line for line in text.split("\n")) > 1:
            yield separator, partial(_delimited, text, separator)
    lines = [(i, line.rstrip()) for i, line in enumerate(text.split("\n"), 1) if not _RULE.fullmatch(line)]
    yield "  ", partial(by_gaps, lines)
    if not is_crosstab:
        yield " ", partial(by_words, lines)
    yield " ", partial(by_runs, lines)


def _without_markup(text: str) -> str:
    """Without knitr's prefix, LaTeX's marks, or Stata's frame and all around it. Lines keep their numbers."""
    if len(re.findall(r"(?m)^#[#>] ", text)) > 2:
        text = re.sub(r"(?m)^#[#>]", "", text)
    if len(re.findall(r"(?m)&.*\\\\", text)) > 1:
        text = re.sub(r"\\\\|\\(hline|\w+rule|(begin|end)\{.*)", "", text).replace("\\%", "%")
        return re.sub(r"(?<!\\)&", "\t", text)
    if re.search(r"(?m)^ *-+\+[-+]+ *$", text) and not re.search(r"(?m)^ *[^|\s].*\|.*\S \| .*\|", text):
        return "\n".join(line.replace("|", " ") if "|" in line else "" for line in text.split("\n"))
    return text


def _delimited(text: str, separator: str) -> Grid:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise SurveyError(
            f"Line {reader.line_num} cannot be read: {error}. Look for a stray quote."
        ) from None
    return [(line, list(row)) for line, row in rows if not _RULE.fullmatch("".join(row))]
