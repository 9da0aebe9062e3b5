"""Arithmetic that a formula's operators would swallow without a word."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from .._base.errors import SurveyError, warn


def check_operators(formula: str, frame: pd.DataFrame) -> None:
    """Refuse a power that is none, and warn of a difference or ratio that is none. The formula must parse."""
    for node in _operations(parse_formula(formula)):
        text, (left, right) = node.origin.relevant_code(), map(_terms, node.args)
        if (node.type == "**" and len(left) == 1 and node.args[1].token.extra != "1") or (
            node.type in ("*", ":") and len(left) == 1 and left == right
        ):
            raise SurveyError(
                f"In a formula, {node.type} crosses terms, so {text} is only {left[0]}. For a power write "
                f"I({text.replace(':', '*')})."
            )
        if node.type == "-" and left and right and not set(right) & set(left):
            warn(
                f"In a formula, - takes a term out, and {right[0]} is not in, so it does nothing. For a "
                f"difference write I({left[-1]} - {right[0]})."
            )
        if node.type == "/" and all(_is_numeric(term, frame) for term in [*left, *right]):
            warn(f"In a formula, / nests terms, so {text} holds a product. For a ratio write I({text}).")


def _operations(node: Any) -> Iterator[Any]:
    if len(node.args) == 2 and node.type != "~":
        yield node
    for each in node.args:
        yield from _operations(each)


def _terms(node: Any) -> list[str]:
    if node.type == "NUMBER":
        return []
    terms = Evaluator().eval(node).terms
    return [":".join(sorted(factor.name() for factor in term.factors)) for term in terms]


def _is_numeric(name: str, frame: pd.DataFrame) -> bool:
    return name in frame.columns and getattr(frame[name], "dtype", pd.CategoricalDtype()).kind in "iuf"
