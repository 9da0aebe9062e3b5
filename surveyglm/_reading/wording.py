"""What the words of a table mean: notes, totals, units, and headings that name no level."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

from .numerals import MARKS, SUPERSCRIPTS, is_estimate, is_value, parse
from .sources import Cell

_SE = r"s\.? ?e\.?|st(?:d|andard)?\.?[ _]?err(?:ors?|\.)?"
_SPREAD = (
    r"rse|relative standard errors?|moe|margins? of error|cv|sd|std\.? ?dev\.?|deff|design effect|"
    r"(?:9\d ?% ?)?(?:c\.?i\.?|confidence (?:interval|limits))|[lu]c[il]|ci_[lu]"
)
_UNIT = r"%|per ?cent(?:age)?|pct|number|count|estimate|mean|proportion|n"
_MEASURE = rf"{_SE}|{_SPREAD}|{_UNIT}"

ERROR = re.compile(rf"(?i)\(?(?:{_SE})\)?")
SPREAD = re.compile(rf"(?i)\(?(?:{_SE}|{_SPREAD})\)?(?: ?\(?%\)?)?")
MEASURE = re.compile(rf"(?i)\(?(?:{_MEASURE})\)?(?: ?\((?:{_MEASURE})\))?")
SAYS_SE = re.compile(r"(?i)(?<!relative )standard error|\bs\.?e\b")
SAYS_OTHER = re.compile(rf"(?i)\b(?:n|no\.|number) ?\(%\)|\((?:\u00b1 ?)?(?:{_SPREAD})\)|margins? of error")
TOTAL = re.compile(r"(?i)(grand )?totals?\b.*|totale|totaal|all\b.*|both\b.*|overall|(ins)?gesamt|ensemble")
SIZE = re.compile(r"(?i)\(?n\)?|(un)?weighted.*|sample size.*|bases?\b.*|.*\(n\)")
TEST = re.compile(r"(?i)p|p[ _.-]?val(ue)?s?\b.*|p for .*|sig\.?|chi[ -]?(2|squared?)\b.*|\u03c7[2\u00b2]?")
CONTINUED = re.compile(r"(?i)\bcon(t|t'd|tinued)?\b\.?\)?$")

_AFFIXED = (
    re.compile(rf"(?i)(?P<level>.+?)(?:[ _.,]+\(?(?P<measure>{_MEASURE})\)?|_(?P<limit>low|upp|var))"),
    re.compile(rf"(?i)(?P<measure>{_SE}|{_SPREAD})[ _.(]+(?P<level>.+?)\)?"),
)
_NOTE = re.compile(
    r"(?i)(tab(le|leau|elle|la|\.)|exhibit|cuadro):? ?\w?\d|page \d|see (foot)?notes?|[np] ?[=<]|"
    r"(sources?|notes?|footnotes?|data|abbreviations?|key|quelle|fuente|bron|notas?) ?[:.]"
)
# A raised figure after a short word is a unit, as in square metres.
_RAISED = rf"(?<=[^\W\d_]{{3}}) ?[{SUPERSCRIPTS},]*[{SUPERSCRIPTS}]"
_MARKED = re.compile(
    rf"(?: ?[*\u2217\u2020\u2021\u00a7\u00b6]|{_RAISED}|\[\w\d?\]| ?\.{{3}}[. ]*|(?: \.){{3,}}|\u2026)+$"
)


def as_label(cell: Cell) -> str:
    """A cell as a label, without footnote marks, dot leaders or stray spaces."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    text = " ".join(unicodedata.normalize("NFC", cell).split())
    return _MARKED.sub("", text).lstrip("*\u2020\u2021 ") or text


def filled(cells: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in cells if cell != ""]


def is_note(cells: Sequence[Cell]) -> bool:
    """Whether a line is a title or a note. One that starts with a mark is a row if values follow."""
    first, *rest = filled(cells) or [""]
    if not isinstance(first, str):
        return False
    is_marked = bool(re.match(rf"[{MARKS}{SUPERSCRIPTS}]", first))
    is_row = bool(rest) and (all(map(is_value, rest)) or (len(rest) > 1 and any(map(is_estimate, rest))))
    return bool(_NOTE.match(first)) or (is_marked and not is_row)


def are_codes(cells: Sequence[Cell]) -> bool:
    """Whether the numbers among some cells could head columns: years, or codes in even steps."""
    labels = [as_label(cell).removesuffix(".0") for cell in cells if parse(cell)]
    if not all(each.isdecimal() for each in labels):
        return False
    numbers = [int(each) for each in labels]
    steps = {second - first for first, second in pairwise(numbers)}
    if all(1900 <= each < 2100 for each in numbers):
        return 0 not in steps
    is_even = len(steps) == 1 and 0 not in steps and len(numbers) > 2
    return is_even or (steps <= {1} and (numbers[0] < 2 or len(numbers) < len(filled(cells))))


def is_year(cell: Cell) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d", as_label(cell)))


def has_several_values(cell: Cell) -> bool:
    """Whether a cell ends in two values or more, as one that was not cut where it should be does."""
    words = str(cell).split()
    return len(words) > 1 and all(map(is_value, words[-2:])) and any(map(parse, words[-2:]))


def are_values(cells: Sequence[Cell]) -> bool:
    """Whether cells hold only numbers, slips and signs of suppression. 'N, S' and '<5, >5' are headings."""
    labels = [as_label(cell) for cell in filled(cells)]
    if all(map(MEASURE.fullmatch, labels)):
        return False
    are_letters = all(len(each) == 1 and each.isalpha() for each in labels)
    are_bands = any(each[0] in ">\u2265" for each in labels) or are_letters
    return all(map(is_value, labels)) and not (are_bands and len(set(labels)) == len(labels))


def split_heading(heading: str) -> tuple[str, str]:
    """The level and the measure of a heading such as 'Yes SE' or 'se.Yes'. Either may be blank."""
    if SPREAD.fullmatch(heading):
        return "", heading
    for pattern in _AFFIXED:
        if found := pattern.fullmatch(heading):
            return found["level"], found["measure"] or found["limit"]
    return heading, ""
