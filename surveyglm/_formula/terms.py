"""Which coefficients belong to which term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from patsy.tokens import normalize_token_spacing

from .._base.columns import suggestion
from .._base.errors import SurveyError, listing
from .._base.labels import readable
from .._base.records import record


@record("terms")
@dataclass(frozen=True)
class Terms:
    """A model's coefficient names; each term's positions and factors; and each factor's variables."""

    names: list[str]
    positions: dict[str, list[int]]
    factors: dict[str, list[str]]
    variables: dict[str, list[str]]

    @classmethod
    def one_each(cls, names: list[str], constant: Sequence[bool]) -> Terms:
        """For a model without a formula, each column is a term. Those that are `constant` have no factor."""
        factors = {name: [] if flat else [name] for name, flat in zip(names, constant, strict=True)}
        return cls(names, {name: [j] for j, name in enumerate(names)}, factors, {n: [n] for n in names})

    @property
    def testable(self) -> list[str]:
        """The terms that have coefficients, other than the intercept."""
        return [term for term, found in self.positions.items() if found and self.factors[term]]

    def as_written(self) -> list[str]:
        """`testable`, with main effects first and otherwise in the formula's order, which patsy changes."""
        return sorted(
            self.testable, key=lambda term: (len(self.factors[term]), list(self.factors).index(term))
        )

    def without(self, dropped: Sequence[int]) -> Terms:
        """The terms after some columns are taken out. One that is left with none goes too."""
        kept = {j: i for i, j in enumerate(j for j in range(len(self.names)) if j not in dropped)}
        positions = {
            term: [kept[j] for j in found if j in kept]
            for term, found in self.positions.items()
            if not found or set(found) & set(kept)
        }
        return Terms([self.names[j] for j in kept], positions, self.factors, self.variables)

    def term_variables(self, term: str) -> frozenset[str]:
        return frozenset(name for factor in self.factors[term] for name in self.variables[factor])

    def containing(self, term: str) -> list[str]:
        """The interactions of which `term` is a part."""
        return [other for other in self.positions if set(self.factors[term]) < set(self.factors[other])]

    def find(self, terms: str | Sequence[str]) -> tuple[list[int], str]:
        """The positions of terms or coefficients, given as a list or joined by ``+``, and their label."""
        asked = [terms] if isinstance(terms, str) else list(terms)
        if not asked or not all(isinstance(each, str) for each in asked):
            raise SurveyError(f"terms must be a term's name or a list of them, not {terms!r}.")
        known = {*self.names, *self.positions}
        parts = [part for each in asked for part in ([each] if each in known else split(each, "+"))]
        found = sorted({j for part in parts for j in self._positions(part)})
        if not found:
            raise SurveyError(
                f"{listing(parts)} has no coefficients to test: it has one level in these rows."
            )
        return found, " + ".join(parts)

    def _positions(self, part: str) -> list[int]:
        if part in self.positions:
            return self.positions[part]
        for names in (self.names, list(map(readable, self.names))):
            if part in names:
                return [names.index(part)]
        wanted = {_normal(factor) for factor in split(part, ":")}
        exact = [term for term in self.positions if set(self.factors[term]) == wanted]
        # "race" may stand for C(race), if it can mean nothing else.
        loose = [term for term in self.positions if self.term_variables(term) == wanted]
        if exact or len(loose) == 1:
            return self.positions[(exact or loose)[0]]
        raise SurveyError(
            f"The model has no term {part!r}. Its terms are {listing(self.positions, 20)}."
            + suggestion(part, self.positions)
        )


def split(text: str, separator: str) -> list[str]:
    """Split at separators that are outside brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if character in "'\"" and quote in ("", character):
            quote = "" if quote else character
        elif not quote:
            depth += (character in "([") - (character in ")]")
        if character == separator and depth == 0 and not quote:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _normal(factor: str) -> str:
    try:
        return normalize_token_spacing(factor)
    except Exception:  # not Python, so it matches nothing and is reported as unknown
        return factor
