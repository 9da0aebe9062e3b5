"""Labels as people type and read them."""

from __future__ import annotations

import ast
import contextlib
import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .errors import is_number, listing, warn


def spelling(label: str) -> str:
    """What is left of a label without its case, spaces, invisible marks and Unicode form."""
    folded = label.lower() if label.isascii() else unicodedata.normalize("NFKC", label).casefold()
    return "".join(folded.translate(_INVISIBLE).split())


_INVISIBLE = dict.fromkeys([0x00, 0xAD, 0x200B, 0x200C, 0x200D, 0x200E, 0x200F, 0x2060, 0xFEFF])


def twins(levels: Iterable[Any]) -> str:
    """Words that name the labels which differ only in their `spelling`; empty if there are none."""
    spelled: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spelled.setdefault(spelling(level), []).append(level)

    def shown(alike: list[str]) -> str:
        look_alike = len({unicodedata.normalize("NFKC", each) for each in alike}) < len(alike)
        return " and ".join(map(ascii if look_alike else repr, map(str, alike)))

    return listing((shown(alike) for alike in spelled.values() if len(alike) > 1), 4)


def check_spelling(name: Any, levels: pd.Index) -> None:
    if levels.dtype.kind not in "biufmM" and (found := twins(levels.tolist())):
        warn(
            f"{name} has labels that differ only in case, spaces or Unicode form, and they count as "
            f"different: {found}. If they mean the same, clean the column, as with .str.strip().str.lower()."
        )


def own_form(label: Any, levels: Container[Any]) -> Any:
    """`label`, or its value in single precision if only that is among the `levels`."""
    if (
        isinstance(label, float)
        and abs(label) < 1e38
        and label not in levels
        and float(np.float32(label)) in levels
    ):
        return float(np.float32(label))
    return label


def label_text(label: Any) -> str:
    """A label for people to read, also if it is a tuple of them."""
    if isinstance(label, tuple):
        return (
            f"({', '.join(repr(str(each)) if isinstance(each, str) else label_text(each) for each in label)})"
        )
    if (
        isinstance(label, float)
        and len(str(label)) > 14
        and abs(label) < 1e38
        and float(np.float32(label)) == label
    ):
        return str(np.float32(label))
    return str(label)


def readable(text: str) -> str:
    """Text with intervals and dates as people write them, where patsy's names have Python's ``repr``."""
    text = re.sub(r"np\.(?:float|int)\d+\(([^()]*)\)", r"\1", text)
    text = re.sub(r"Timestamp\('([^']*?)(?: 00:00:00)?'(?:, tz='[^']*')?\)", r"\1", text)
    brackets = {"right": "(]", "left": "[)", "both": "[]", "neither": "()"}
    return re.sub(
        r"Interval\(([^()]*), closed='(\w+)'\)", lambda m: brackets[m[2]][0] + m[1] + brackets[m[2]][1], text
    )


_COMPARING = {"between", "isin", "eq", "ne", "lt", "le", "gt", "ge"}


def compared(node: ast.AST) -> list[ast.expr]:
    """The operands, if this piece of code is a comparison."""
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARING:
        return [node.func.value, *node.args]
    return []


def check_comparisons(code: ast.AST, column: Callable[[str], Any]) -> None:
    """Warn where labels are compared with a number.

    `column` gives the Series or other value that a name stands for, if any.
    """
    for name, number in _against_numbers(code, column):
        series = column(name)
        if not isinstance(series, pd.Series) or pd.api.types.is_numeric_dtype(series.dtype):
            continue
        text = [level for level in series.dropna().unique() if isinstance(level, str)]
        if text:
            warn(
                f"{series.name} is compared with the number {number}, but holds labels such as {text[0]!r}, "
                "which equal no number. Compare with a label, or read a Stata file with "
                "convert_categoricals=False."
            )


def _against_numbers(code: ast.AST, value_of: Callable[[str], Any]) -> Iterator[tuple[str, Any]]:
    for operands in map(compared, ast.walk(code)):
        parts = [part for each in operands for part in getattr(each, "elts", [each])]
        numbers = [value for part in parts for value in _values(part, value_of) if is_number(value)]
        yield from ((each.id, numbers[0]) for each in operands if numbers and isinstance(each, ast.Name))


def _values(node: ast.expr, value_of: Callable[[str], Any]) -> Iterable[Any]:
    """What a literal or a name holds, unless that is a column."""
    with contextlib.suppress(ValueError, TypeError):
        value = value_of(node.id) if isinstance(node, ast.Name) else ast.literal_eval(node)
        return list(value) if isinstance(value, list | tuple | set | range | np.ndarray) else [value]
    return []
