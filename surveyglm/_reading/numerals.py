"""Numbers as they are printed: with separators, signs of percent, footnote marks, and errors in brackets."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SurveyError, check_choice, is_number
from .sources import Bracketed, Cell

MARKS = "*\u2217\u2020\u2021\u00a7\u00b6#!^\u2016"
SUPERSCRIPTS = (
    "\u00aa\u00b2\u00b3\u00b9\u00ba\u02b0-\u02b8\u02e1-\u02e3\u1d2c-\u1d61\u1d9c-\u1dbf\u2070-\u207f"
)
_DASHES = "\u2010-\u2015\u2212\\-"
FLAG = re.compile(r"(?!bn\b)[a-fnprsuzE]{1,3}")
# A letter that touches a figure is a mark only if it is no slip for a figure, as o is, and no unit, as k is.
_LETTERS = (
    r"\s*[(\[][a-z][)\]]|(?<=\d)Note \w+:.*|"
    rf"(?:(?<=[)%\]]) ?[a-zE]|(?<=\d)[a-fpruE]|(?<=\d) {FLAG.pattern})(?:,[a-z])*(?![\w+-])"
)
_REFERENCE = re.compile(r"(\d[.,]\d{1,2}%?|\))(?:\[\d{1,3}\])+")
_FOOTNOTE = re.compile(rf"[{MARKS}{SUPERSCRIPTS}](?:,(?=[{SUPERSCRIPTS}]))?|{_LETTERS}")
_NUMBER = r"[-+]?[$\u00a3\u20ac]?(?:\d+(?:[.,']\d+| \d{3}(?!\d))*|[.,]\d+)(?:[eE][-+]?\d+)?"
_ONE = rf"({_NUMBER}) ?([%\u20ac]?)"
_GAP = rf"(?:[{_DASHES}]+|[.\u2026]+|n\.?/?a\.?|x)?"
_RANGE = rf"{_ONE} ?(?:-|to|[,;] |;) ?{_ONE}"
_PLAIN = re.compile(_ONE)
_ERROR = re.compile(
    rf"(?:\u00b1|\+/-) ?{_ONE}|[(\[] ?(?:(?:s\.?e\.?:?|\u00b1) ?)?{_ONE} ?[)\]]", re.IGNORECASE
)
_LIMITS = re.compile(rf"[(\[] ?{_RANGE} ?[)\]]")
_NOTHING = re.compile(rf"[(\[] ?{_GAP} ?[)\]]", re.IGNORECASE)
_SIGNS = rf"[{_DASHES}{MARKS}.:\u2026]+|[<>\u2264\u2265] ?{_NUMBER} ?%?"
_WORDS = r"n\.?/?[adps]\.?|nan|null|[cdfnsuxz]|dsu|supp\.?|suppressed|withheld|too few|#[\w/]+[!?]?"
_WITHHELD = re.compile(rf"[(\[]?(?:{_SIGNS}|{_WORDS})[)\]]?(?: ?[(\[].*)?|: ?[a-z]{{1,3}}", re.IGNORECASE)


@dataclass(frozen=True)
class Printed:
    """The numbers in one cell, still as text. One that is None was left blank.

    Attributes
    ----------
    trails : bool
        Whether the cell is all in brackets, and so belongs to the one before it.
    is_count_and_percent : bool
        Whether it has the form ``120 (24.1%)``.
    """

    parts: tuple[Cell | None, ...]
    trails: bool = False
    is_count_and_percent: bool = False


def parse(cell: Cell) -> Printed | None:
    """The numbers of a cell; None if it holds anything else, or nothing."""
    if not isinstance(cell, str):
        return Printed((float(cell),), isinstance(cell, Bracketed))
    text = _FOOTNOTE.sub("", _REFERENCE.sub(r"\1", cell))
    text = unicodedata.normalize("NFKC", text).replace("\u00b7", ".").replace("\u2019", "'")
    text = " ".join(re.sub(f"[{_DASHES}]", "-", text).split()).removesuffix(" ...")
    text = re.sub(r"(\d\.\d+),(?=-?\d+\.\d)", r"\1, ", text)  # limits with no space between them
    if re.search(r"\d\[\d+\]|\.\d+%? \[\d+\]", text):  # a reference or an error
        return None
    first = _PLAIN.match(text)
    parts: list[Cell | None] = [first[1]] if first else []
    rest, percents = text[first.end() if first else 0 :].strip(), []
    while rest:
        found = _ERROR.match(rest) or _LIMITS.match(rest) or (first and _NOTHING.match(rest))
        if not found:
            return None
        parts += [each for each in found.groups()[::2] if each] or [None]
        percents += [each for each in found.groups()[1::2] if each == "%"]
        rest = rest[found.end() :].strip()
    return Printed(tuple(parts), not first, bool(first and percents and not first[2])) if parts else None


def is_withheld(cell: Cell) -> bool:
    """Whether a cell has one of the signs that stand where a number was suppressed."""
    return isinstance(cell, str) and bool(_WITHHELD.fullmatch(cell.strip()))


def is_garbled(cell: Cell) -> bool:
    """Whether a cell is a number but for letters that look like figures, as '2S.9' is, or for a unit."""
    if not isinstance(cell, str) or parse(cell) or not re.match(r"\d|[OolIS]\d*[.,]\d", cell):
        return False
    return bool(parse(re.sub("[OolIS]", "0", cell)) or re.fullmatch(r"(?i)\d+[.,]\d+ ?(k|m|mn|bn)", cell))


def is_value(cell: Cell) -> bool:
    """Whether a cell is a number, or stands where one should."""
    return bool(parse(cell)) or is_withheld(cell) or is_garbled(cell)


def is_estimate(cell: Cell) -> bool:
    """Whether a cell holds numbers that could hardly be a label: with decimals, or with an error."""
    found = parse(cell)
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    return bool(found and (len(found.parts) > 1 or re.search(r"[.,\u00b7]\d", text)))


def unreadable(cell: Cell, where: str) -> SurveyError:
    if is_withheld(cell) or cell == "":
        return SurveyError(
            f"{where} is {'suppressed or missing (' + repr(cell) + ')' if cell else 'blank'}. Type its "
            "value, or 0 if the cell is empty. If it is unknown, merge its row or column with another, or "
            "leave that out."
        )
    if parse(cell):
        return SurveyError(f"{where} holds {cell!r}, not one plain number. Take out the brackets.")
    return SurveyError(
        f"{where} holds {cell!r}, which is not a number. Correct it, and write it without any unit or mark."
    )


def _decimal_shown(text: str) -> str | None:
    """The decimal mark that a number proves; '?' if it reads both ways, and None if it has no separator."""
    body = re.split("[eE]", text)[0].lstrip("+-$\u00a3\u20ac")
    marks = re.findall("[.,]", body)
    if not marks:
        return None
    if marks.count(marks[-1]) > 1:
        return {".": ",", ",": "."}[marks[-1]]
    return "?" if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", body) else marks[-1]


def choose_decimal(numbers: Iterable[tuple[Cell | None, str]], decimal: str | None, usual: str = "") -> str:
    """The decimal mark of a table, from all its numbers, each with its place.

    `usual` is a mark that is taken as decimal if nothing shows otherwise.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
        return decimal
    shown: dict[str | None, tuple[str, str]] = {}
    for text, where in numbers:
        if isinstance(text, str):
            mark = _decimal_shown(text)
            shown.setdefault(usual + "?" if mark == "?" and usual and usual in text else mark, (text, where))
    if "." in shown and "," in shown:
        point, comma = (
            f"{where[0].lower()}{where[1:]} holds {text!r}" for text, where in map(shown.__getitem__, ".,")
        )
        raise SurveyError(
            f"The table has both a decimal point and a decimal comma: {point}, and {comma}. Correct one."
        )
    if "?" in shown and "." not in shown and "," not in shown:
        text, where = shown["?"]
        raise SurveyError(
            f"{where} holds {text!r}, which may be {re.sub('[.,]', '', text)} or {text.replace(',', '.')}, "
            "and no other number tells. Name the decimal mark, as decimal='.' or decimal=','."
        )
    return "," if "," in shown else "."


def to_number(part: Cell | None, decimal: str, where: str) -> float:
    if not isinstance(part, str):
        return np.nan if part is None else part
    text, group = re.sub("[$\u00a3\u20ac]", "", part), "[' " + {".": ",", ",": "."}[decimal] + "]"
    whole = rf"\d*|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}"
    if not re.fullmatch(rf"[-+]?(?:{whole})(?:[{decimal}]\d+(?: \d{{3}})*)?(?:[eE][-+]?\d+)?", text):
        raise SurveyError(f"{where} holds {part!r}, which is no number if the decimal mark is {decimal!r}.")
    return float(re.sub(group, "", text).replace(",", "."))


def read_column(series: pd.Series, places: Sequence[str]) -> Array:
    """A column that was typed as printed, with one number to a cell. A blank is NaN."""
    parts: list[Cell | None] = []
    for cell, where in zip(series, places, strict=True):
        text = float(cell) if is_number(cell) else "" if pd.isna(cell) else str(cell).strip()
        found = parse(text)
        if text != "" and (found is None or len(found.parts) > 1):
            raise unreadable(text, where)
        parts.append(None if found is None else found.parts[0])
    try:
        decimal = choose_decimal(zip(parts, places, strict=True), None, ".")
    except SurveyError as error:
        raise SurveyError(f"{error} That argument belongs to read_published.") from None
    return np.array([to_number(part, decimal, where) for part, where in zip(parts, places, strict=True)])
