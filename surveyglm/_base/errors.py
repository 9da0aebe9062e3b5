"""The public error and warning, and helpers that word them."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np

NO_ROWS = "No rows are left after the subset, missing values and zero weights."


class SurveyError(ValueError):
    """Input that surveyglm cannot analyse. The message names the cause and a remedy."""


class UntestableError(SurveyError):
    """The data allow no test of this hypothesis, though they may of others. A table of tests goes on."""


class NoRowsError(SurveyError):
    """No row is left to analyse. Of one partition among several, that is no error."""


class SurveyWarning(UserWarning):
    """A result that needs care, or a number that is NaN because it cannot be computed."""


def _caller() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and how far up it is."""
    frame, depth = sys._getframe(1), 1
    inside = ("surveyglm._", "surveyglm.plots.", "statsmodels.base.wrapper", "functools", "contextlib")
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(inside):
        if frame.f_code.co_filename.startswith("<doctest"):
            break
        frame, depth = frame.f_back, depth + 1
    return frame, depth


_SCOPE: ContextVar[int | Mapping[str, Any]] = ContextVar("scope", default=0)


def caller_namespace() -> Mapping[str, Any]:
    """The variables that the user's calling code can see, for formulas and queries."""
    scope = _SCOPE.get()
    if not isinstance(scope, int):
        return scope
    frame, _ = _caller()
    for _ in range(scope):
        frame = frame.f_back or frame
    return {**frame.f_globals, **frame.f_locals}


def in_scope(scope: int | Mapping[str, Any]) -> AbstractContextManager[None]:
    """Take variables from a mapping, or from the code so many calls above the user's."""
    return _setting(_SCOPE, scope)


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


_WORDING: ContextVar[Callable[[str], str | None]] = ContextVar("wording", default=str)


def warn(message: str) -> None:
    """Issue a `SurveyWarning` that points at the user's own line."""
    worded = _WORDING.get()(message)
    if worded is not None:
        warnings.warn(worded, SurveyWarning, stacklevel=_caller()[1])


def reworded(wording: Callable[[str], str | None]) -> AbstractContextManager[None]:
    """Pass the warnings of an inner computation through `wording`, which drops one by giving None."""
    outer = _WORDING.get()
    return _setting(_WORDING, lambda message: (worded := wording(message)) and outer(worded))


def listing(items: Iterable[Any], limit: int = 8) -> str:
    """Items joined by commas, with a count in place of those beyond `limit`."""
    shown = [str(item) for item in items]
    rest = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def counted(count: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise SurveyError(f"{name}={value!r} is not one of {', '.join(map(repr, choices))}.")


def is_number(value: Any) -> bool:
    """Whether `value` is one real number, and not a bool."""
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def check_positive(name: str, value: Any) -> float:
    """`value` as a float, if it is a number above zero. Infinity passes."""
    if not is_number(value) or not value > 0:
        raise SurveyError(f"{name} must be a number above zero, not {value!r}.")
    return float(value)


def check_alpha(alpha: float) -> None:
    """Raise unless `alpha` can be the error rate of an interval."""
    if not is_number(alpha) or not 0 < alpha < 1:
        raise SurveyError(f"alpha must lie between 0 and 1 (0.05 gives 95% intervals), not {alpha!r}.")
