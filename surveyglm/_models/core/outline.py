"""A model's coefficients as a reader knows them: by variable and level, with the references."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from ..._base.labels import label_text, readable
from ..._formula import Coding, Terms

# A coefficient's equation or None, its term or None, the names of the term's factors, their levels, and its
# position. A reference level has no position. These are plain tuples, which can be saved.
Line = tuple[Any, str | None, tuple[str, ...], tuple[str, ...], int | None]


def outline(
    coding: Coding | None,
    terms: Terms,
    columns: list[str],
    names: list[str],
    equations: Sequence[Any] = (None,),
) -> list[Line]:
    """`names` are those of the `columns` in each of the `equations`, and then of any other parameters."""
    lines: list[Line] = []
    constant = [term for term, found in terms.positions.items() if found and not terms.factors[term]]
    for e, equation in enumerate(equations):
        for term in [*constant, *terms.as_written()]:
            factors = tuple(_plain_name(coding, name) for name in terms.factors[term])
            own = [j for j in terms.positions[term] if j < len(columns)]
            levels = {_levels(coding, columns[j], terms.factors[term]): j + e * len(columns) for j in own}
            if len(levels) < len(own):  # a contrast may give two columns one name
                levels = {(f"{columns[j]} ({j})",) * len(factors): j + e * len(columns) for j in own}
            lines += [
                (equation, term, factors, level, levels.get(level))
                for level in _order(coding, terms, term, levels)
            ]
    rest = range(len(equations) * len(columns), len(names))
    return lines + [(None, None, (names[j],), ("",), j) for j in rest]


def _plain_name(coding: Coding | None, name: str) -> str:
    """The variable, if a factor is no more than that."""
    own = None if coding is None else coding.factors[name].expression
    return str(own.variables[0]) if own and re.fullmatch(r"_v0|C\(_v0(,.*)?\)", own.code) else name


def _shown(coding: Coding | None, name: str) -> dict[str, str]:
    """Each level of a factor as patsy writes it, and as people do."""
    levels = None if coding is None else coding.factors[name].levels
    return {
        each if isinstance(each, str) else repr(each): readable(label_text(each)) for each in levels or ()
    }


def _levels(coding: Coding | None, column: str, factors: list[str]) -> tuple[str, ...]:
    """What a column's name holds beyond the name of each factor.

    In some codings a factor has no part in it.
    """
    pattern = "".join(rf"(?:(?:^|:){re.escape(name)}(\[.*?\]|[.^].*?)?)?" for name in factors)
    if (found := re.fullmatch(pattern, column, re.DOTALL)) is None:
        return tuple(column if j == 0 else "" for j in range(len(factors)))
    levels = []
    for name, suffix in zip(factors, found.groups(""), strict=True):
        shown = _shown(coding, name)
        text = suffix[1:-1] if suffix.startswith("[") else suffix.lstrip(".")
        levels.append(shown.get(text.removeprefix("T.")) or shown.get(text) or readable(text))
    return tuple(levels)


def _order(
    coding: Coding | None, terms: Terms, term: str, levels: dict[tuple[str, ...], int]
) -> list[tuple[str, ...]]:
    """The levels that have a column, and for a main effect with treatment contrasts its reference too."""
    names = terms.factors[term]
    every: list[tuple[str, ...]] = (
        [(each,) for each in _shown(coding, names[0]).values()] if len(names) == 1 else []
    )
    return every if len(every) == len(levels) + 1 and set(levels) < set(every) else list(levels)
