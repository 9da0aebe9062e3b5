"""A model's coefficients as a reader knows them: by variable and level, with the references."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from ..._base.labels import label_text, readable
from ..._formula import Coding, Terms

# A coefficient's equation or None, its term or None, the names of the term's factors, its level, and its
# position. A reference level has no position. These are plain tuples, which can be saved.
Line = tuple[Any, str | None, tuple[str, ...], str, int | None]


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
            levels = {_level(columns[j], terms.factors[term]): j + e * len(columns) for j in own}
            lines += [
                (equation, term, factors, level, levels.get(level))
                for level in _order(coding, terms, term, levels)
            ]
    rest = range(len(equations) * len(columns), len(names))
    return lines + [(None, None, (names[j],), "", j) for j in rest]


def _plain_name(coding: Coding | None, name: str) -> str:
    """The variable, if a factor is no more than that."""
    own = None if coding is None else coding.factors[name].expression
    return str(own.variables[0]) if own and re.fullmatch(r"_v0|C\(_v0(,.*)?\)", own.code) else name


def _level(column: str, factors: list[str]) -> str:
    """What a column's name holds beyond the names of its factors."""
    found = re.fullmatch(":".join(re.escape(name) + r"(?:\[(.*)\])?" for name in factors), column, re.DOTALL)
    parts = (
        []
        if found is None
        else [readable(each.removeprefix("T.")) for each in found.groups() if each is not None]
    )
    return " \N{MULTIPLICATION SIGN} ".join(parts)


def _order(coding: Coding | None, terms: Terms, term: str, levels: dict[str, int]) -> list[str]:
    """The levels that have a column, and for a main effect with treatment contrasts its reference too."""
    names = terms.factors[term]
    own = None if coding is None or len(names) != 1 else coding.factors[names[0]].levels
    for form in (str, repr, label_text):
        every = [readable(each if isinstance(each, str) else form(each)) for each in own or ()]
        if len(every) == len(levels) + 1 and set(levels) < set(every):
            return every
    return list(levels)
