"""A formula for rows in partitions.

It learns from a *witness*: a seeded sample of the rows, and enough others to show every level and every
variable's extremes. Each partition is then coded as new data are.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from patsy.state import Center, Standardize

from .._base import columns, grouping
from .._base.arrays import Array
from .._base.errors import NO_ROWS, NoRowsError, caller_namespace, warn
from .._base.partitions import Partitions, is_dask, needs_memory, stack
from .._base.parts import Parts
from .building import Built, Evaluated, Parsed, assemble, build, evaluate, learn, parse_formula
from .coding import MAX_COLUMNS, Coding, Factor, Value, too_large
from .expressions import Expression
from .reach import is_row_wise, names_other_rows
from .response import Reading, Response, read_response

T = TypeVar("T")

SAMPLE_SIZE = 100_000


def all_variables(formula: str, shape: pd.DataFrame) -> list[str]:
    """The columns that both sides of a formula read."""
    parsed = parse_formula(formula, shape, caller_namespace(), None)
    return list(dict.fromkeys(name for each in parsed.expressions for name in each.variables))


@dataclass(frozen=True, eq=False)
class _Witness:
    """Some `rows`, with the `labels` and `numbers` to be shown.

    Those with `keys` up to `cut` are the sample.
    """

    rows: pd.DataFrame
    labels: pd.DataFrame
    numbers: Array
    keys: Array
    cut: float

    def thinned(self, size: int, positions: Array | None = None) -> _Witness:
        """`positions` are those in `rows` of the labels and numbers, unless they are all."""
        cut = min(self.cut, np.partition(self.keys, size)[size] if len(self.keys) > size else 1.0)
        kept = self.keys <= cut
        for name, series in self.labels.items():
            codes, levels = pd.factorize(series)
            if len(levels) > MAX_COLUMNS:
                raise too_large(str(name), len(levels))
            kept[grouping.one_row_each(codes, len(levels))] = True
        kept[self.numbers.argmin(axis=1)] = kept[self.numbers.argmax(axis=1)] = True
        at = np.flatnonzero(kept)
        rows = self.rows.iloc[at if positions is None else positions[at]]
        return _Witness(rows, self.labels.iloc[at], self.numbers[:, at], self.keys[at], cut)

    def __add__(self, other: _Witness) -> _Witness:
        frames = stack([self.rows, other.rows]), stack([self.labels, other.labels])
        arrays = np.hstack([self.numbers, other.numbers]), np.append(self.keys, other.keys)
        return _Witness(*frames, *arrays, min(self.cut, other.cut)).thinned(SAMPLE_SIZE)


@dataclass(frozen=True, eq=False)
class Reader:
    """Builds any rows by what the witness taught.

    `outcomes` finds the value of a response that has labels.
    """

    parsed: Parsed
    factors: dict[str, Factor]
    coding: Coding
    binary: Reading
    outcomes: tuple[grouping.Lookup, Response] | None

    def evaluate(self, frame: pd.DataFrame, keep: Array) -> Evaluated:
        def known(each: Expression, data: Mapping[str, Any], n_rows: int) -> tuple[Factor, Value]:
            factor = self.factors[each.name]
            return factor, Value.of(factor.evaluate(data), each.name, n_rows, is_plain=each.is_plain)

        return evaluate(self.parsed.expressions, frame, keep, {}, known)

    def __call__(self, frame: pd.DataFrame, keep: Array) -> Built:
        found, values = self.evaluate(frame, keep), {}
        for name, each in self.parsed.right.items():
            value = found.learned[each][1]
            values[name] = (
                self.coding.factors[name].codes(value.labels) if value.numbers is None else value.numbers
            )
        left = found.response_columns(self.parsed.left)
        if self.outcomes is None:
            response = read_response(left, self.parsed.response, self.binary)
        else:
            lookup, seen = self.outcomes
            response = replace(seen, values=seen.values[lookup.find(left[0].to_frame())])
        exog = self.coding.filler(wide=True).fill(values, len(response.values))
        return Built(
            self.coding,
            exog,
            found.mask,
            {name: found.data[name] for name in self.coding.variables},
            response,
        )


@dataclass(frozen=True, eq=False)
class Learned:
    """A formula's `reader` and its `witness`.

    `more` is the sum that was asked for, if the same pass could tell.
    """

    reader: Reader
    witness: pd.DataFrame
    notes: list[str]
    n_rows: int
    n_kept: int
    more: Any


def learn_from_parts(
    formula: str,
    parts: Partitions[T],
    shape: pd.DataFrame,
    read: Callable[[T], tuple[pd.DataFrame, Array]],
    binary: Reading = False,
    also: Callable[[T, Array], Any] = lambda part, mask: None,
) -> Learned:
    """`read` gives a part's frame and the rows to keep.

    `also` is summed over the parts and their fitted rows.
    """
    parsed = parse_formula(formula, shape, caller_namespace(), True)
    for each in parsed.expressions:
        if names_other_rows(each) or any(map(is_dask, each.namespace.values())):
            raise _across_rows(each)
    # What has to learn first, as a spline does, cannot be evaluated yet. Its variables stand in for it.
    stateful = [each for each in parsed.expressions if each.n_passes]
    ready = [each for each in parsed.expressions if each not in stateful]
    ready += [Expression(name, "_v0", (name,), {}) for each in stateful for name in each.variables]
    coded = [each.name for each in parsed.left] if binary == "levels" else []
    quota = 4 * SAMPLE_SIZE // parts.count + 100

    def look(part: T) -> tuple[Any, ...]:
        (frame, keep), dropped = read(part), Counter[str]()
        try:
            found = evaluate(ready, frame, keep, {}, _stateless, dropped)
        except NoRowsError:
            return len(frame), int(keep.sum()), dropped, None, None
        return (
            len(frame),
            int(keep.sum()),
            dropped,
            _witness(frame, found, quota, coded),
            also(part, found.mask),
        )

    n_rows, n_kept, dropped, witness, more = parts.reduce(look) or (0, 0, Counter(), None, None)
    if witness is None:
        raise NoRowsError(NO_ROWS)
    rows = witness.rows.reset_index(drop=True)
    found = evaluate(parsed.expressions, rows, np.ones(len(rows), dtype=bool), {}, learn)
    replace(found, undefined=dropped + found.undefined).warn_of_undefined()
    reader, notes = _reader(formula, parsed, found, binary), []
    if stateful and witness.cut < 1:
        reader, sampled = _with_exact_moments(reader, stateful, parts, read)
        notes = [
            f"{each.name} took its knots or centring from a seeded sample of {len(rows):,} rows."
            for each in sampled
        ]
    return Learned(reader, rows, notes, n_rows, n_kept, None if stateful else more)


def builder(
    formula: str,
    parts: Parts[T],
    shape: pd.DataFrame,
    read: Callable[[T], tuple[pd.DataFrame, Array]],
    binary: Reading = False,
) -> tuple[Callable[[T], Built], Built]:
    """What builds each part, wherever they are, as a function for `map`; and some rows that are built."""
    if not isinstance(parts, Partitions):
        built = build(formula, *read(parts.value), binary=binary)
        return lambda _: built, built
    learned = learn_from_parts(formula, parts, shape, read, binary)
    reader, witness = learned.reader, learned.witness
    for note in learned.notes:
        warn(note)
    return lambda part: reader(*read(part)), reader(witness, np.ones(len(witness), dtype=bool))


def _across_rows(expression: Expression) -> Exception:
    return needs_memory(
        f"{expression.name} looks across rows, so it", "Compute it as a column before fitting"
    )


def _stateless(expression: Expression, data: Mapping[str, Any], n_rows: int) -> tuple[Factor, Value]:
    factor = Factor(expression, {})
    value = Value.of(expression.evaluate(data, {}), expression.name, n_rows)
    if not is_row_wise(factor, value, data):
        raise _across_rows(expression)
    return factor, value


def _witness(frame: pd.DataFrame, found: Evaluated, quota: int, coded: list[str]) -> _Witness:
    """Every value of the expressions `coded` is shown, even if they are numbers."""
    values = {each.name: value for each, (_, value) in found.learned.items()}
    labels = {name: value.labels.array for name, value in values.items() if value.numbers is None}
    labels |= {
        name: each.numbers[:, 0]
        for name, each in values.items()
        if name in coded and each.numbers is not None
    }
    numbers = [column for value in values.values() if value.numbers is not None for column in value.numbers.T]
    positions = np.flatnonzero(found.mask)
    n, rng = len(positions), np.random.default_rng(len(positions))
    whole = _Witness(
        frame, pd.DataFrame(labels, pd.RangeIndex(n)), np.reshape(numbers, (-1, n)), rng.random(n), 1.0
    )
    return whole.thinned(min(quota, SAMPLE_SIZE), positions)


def _reader(formula: str, parsed: Parsed, found: Evaluated, binary: Reading) -> Reader:
    for each, (factor, _) in found.learned.items():
        if not factor.row_wise:
            raise _across_rows(each)
    built = assemble(formula, parsed, found, binary, True)
    left = found.response_columns(parsed.left)
    outcomes = None
    if len(left) == 1 and (
        binary == "levels" or columns.is_categorical(left[0]) or left[0].dtype.kind not in "biuf"
    ):
        outcomes = grouping.Lookup(left[0].to_frame()), built.response
    return Reader(
        parsed,
        {each.name: factor for each, (factor, _) in found.learned.items()},
        built.coding,
        binary,
        outcomes,
    )


def _with_exact_moments(
    reader: Reader,
    stateful: list[Expression],
    parts: Partitions[T],
    read: Callable[[T], tuple[pd.DataFrame, Array]],
) -> tuple[Reader, list[Expression]]:
    """`reader` with the means and deviations of all rows, and what still rests on the sample."""
    first = {each: reader.factors[each.name].transforms for each in stateful}
    exact = [
        e
        for e in stateful
        if e.n_passes == 1 and all(type(t) in (Center, Standardize) for t in first[e].values())
    ]
    if not exact:
        return reader, stateful
    names = [each.name for each in exact]
    centers = [{key: _moments(t, 0)[1] / _moments(t, 0)[0] for key, t in first[e].items()} for e in exact]

    def sums(part: T) -> tuple[Any, ...]:
        data = reader.evaluate(*read(part)).data
        learned = [reader.factors[name].expression.learn(data) for name in names]
        return tuple(
            tuple(_moments(own[key], c) for key, c in about.items())
            for own, about in zip(learned, centers, strict=True)
        )

    factors, coded = dict(reader.factors), dict(reader.coding.factors)
    for each, about, found in zip(exact, centers, parts.reduce(sums), strict=True):
        transforms = {
            key: _from_moments(first[each][key], c, *own)
            for (key, c), own in zip(about.items(), found, strict=True)
        }
        for holder in (held for held in (factors, coded) if each.name in held):
            holder[each.name] = replace(holder[each.name], transforms=transforms)
    made = replace(reader, factors=factors, coding=replace(reader.coding, factors=coded))
    return made, [each for each in stateful if each not in exact]


def _moments(transform: Any, center: Any) -> tuple[int, Array, Array]:
    """The count, and the sums of deviations from `center` and of their squares."""
    if isinstance(transform, Center):
        return transform._count, transform._sum - transform._count * center, np.zeros(1)
    n, gap = transform.current_n, transform.current_mean - center
    return n, n * gap, transform.current_M2 + n * gap**2


def _from_moments(like: Any, center: Array, n: int, total: Array, squares: Array) -> Any:
    made = object.__new__(type(like))
    if isinstance(like, Center):
        vars(made).update(_count=n, _sum=total + n * center)
    else:
        vars(made).update(current_n=n, current_mean=center + total / n, current_M2=squares - total**2 / n)
    return made
