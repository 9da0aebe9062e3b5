"""Reading the user's population totals into `Controls`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from .._base import columns, grouping
from .._base.arrays import Array, divide, last_digit
from .._base.errors import SurveyError, counted, listing, warn
from .._base.labels import own_form
from .._formula import MAX_COLUMNS, Coding, Terms, build
from .._numerics.linalg import column_norms, is_well_conditioned, redundant, takes_part, triangle
from .calibration import Controls, conflict_error

# Margins may differ by the first of these shares, and by up to the second if their last digits explain it.
_ROUNDING_GAPS = 0.002, 0.02


@dataclass(frozen=True, eq=False)
class _Margin:
    """Each row's category, and what is known of the categories. Rows of zero weight join the first."""

    codes: Array
    levels: pd.DataFrame
    labels: tuple[str, ...]
    totals: Array


def post_strata(frame: pd.DataFrame, weights: Array, by: Any, totals: Any) -> Controls:
    names = columns.names_of(by, "by")
    margin = _margin(frame, weights, names, totals)
    matrix = sparse.csr_array(sparse.identity(len(margin.totals)))
    label = f"post-stratified on {listing(names)}"
    return Controls(label, tuple(names), margin.labels, margin.codes, matrix, margin.totals)


def raking_margins(frame: pd.DataFrame, weights: Array, margins: Any) -> Controls:
    if not isinstance(margins, Mapping) or not margins:
        raise SurveyError("margins must map each column to its totals, as in {'sex': {'f': 510, 'm': 490}}.")
    read = [_margin(frame, weights, columns.names_of(by, "margins"), given) for by, given in margins.items()]
    pattern, n_patterns = grouping.cross([each.codes for each in read])
    rows = grouping.one_row_each(pattern, n_patterns)
    sizes = tuple(len(each.totals) for each in read)
    indices = np.column_stack([each.codes[rows] for each in read]) + np.cumsum([0, *sizes[:-1]])
    pointers = np.arange(0, indices.size + 1, len(sizes))
    matrix = sparse.csr_array((np.ones(indices.size), indices.ravel(), pointers), (n_patterns, sum(sizes)))
    variables = tuple(name for each in read for name in each.levels.columns)
    labels = tuple(label for each in read for label in each.labels)
    return Controls(
        f"raked to {listing(margins)}", variables, labels, pattern, matrix, _reconciled(read), sizes
    )


def _reconciled(margins: list[_Margin]) -> Array:
    """The totals, each margin scaled to agree with those before it. A gap would keep raking going."""
    totals, rounded = [each.totals for each in margins], []
    for j, later in enumerate(margins):
        overlaps = [_overlap(earlier, later) for earlier in margins[:j]]
        rounded += [
            _check_gap(earlier, later, codes) for earlier, codes in zip(margins, overlaps, strict=False)
        ]
        for _ in range(100 * (j > 1) + 1):  # agreeing with one margin may undo a little of the one before
            for earlier, (theirs, own) in zip(totals, overlaps, strict=False):
                totals[j] = totals[j] * (np.bincount(theirs, earlier) / np.bincount(own, totals[j]))[own]
    for seen in [each for each in rounded if each][:1]:
        warn(f"The margins differ as if by rounding ({seen}), so each was scaled to those before it.")
    return np.concatenate(totals)


def _overlap(*pair: _Margin) -> list[Array]:
    """For each category of two margins, its level of the variables that they share."""
    shared = [name for name in pair[0].levels if name in pair[1].levels]
    return [
        grouping.group_rows(each.levels[shared])[0] if shared else np.zeros(len(each.totals), dtype=np.intp)
        for each in pair
    ]


def _check_gap(earlier: _Margin, later: _Margin, codes: list[Array]) -> str | None:
    """Raise if two margins disagree by more than rounding, and give words for a smaller gap."""
    pair = list(zip(codes, (earlier, later), strict=True))
    sums = [np.bincount(own, each.totals) for own, each in pair]
    rounding = sum(np.bincount(own) * last_digit(each.totals) / 2 for own, each in pair)
    gap = np.abs(sums[0] - sums[1]) / sums[0]
    excess = gap - np.clip(rounding / sums[0], *_ROUNDING_GAPS)
    worst = np.argmax(excess if excess.max() > 0 else gap)
    seen = listing(
        f"{listing(m.levels)} sums to {s[worst]:,.10g}" for m, s in zip((earlier, later), sums, strict=True)
    )
    seen += " in a level that they share" * (len(gap) > 1)
    if excess.max() > 0:
        raise SurveyError(f"The margins conflict: {seen}. Scale them to one population size.")
    return seen if gap.max() > 1e-6 else None


def formula_controls(
    frame: pd.DataFrame, weights: Array, formula: str, role: str, totals: Any = None
) -> Controls:
    """The columns of a formula. For calibration they come with `totals`."""
    weighted = weights != 0
    built = build(formula, frame, weighted, response=False)
    lost = int(weighted.sum() - built.mask.sum())
    if lost:
        raise SurveyError(f"{role}: {formula!r} has missing values in {counted(lost, 'row')}. Impute them.")
    names, pattern = built.coding.column_names, np.maximum(np.cumsum(built.mask) - 1, 0)
    values = _read_totals(totals, built.coding) if role == "calibrate" else built.exog.sum(axis=0)
    kept, matrix, values = _well_conditioned(built.exog, values, names)
    return Controls(
        f"calibrated to {formula}",
        tuple(built.coding.variables),
        kept,
        pattern,
        sparse.csr_array(matrix),
        values,
    )


def _read_totals(totals: Any, coding: Coding) -> Array:
    names = coding.column_names
    if isinstance(totals, Mapping | pd.Series):
        given = dict(totals)
        if set(given) != set(names):
            raise SurveyError(
                f"calibrate: totals must be given for exactly {listing(names, 30)}, not {listing(given, 30)}."
            )
        totals = [given[name] for name in names]
    else:
        _check_order(coding.terms)
    values = _finite(totals, "calibrate")
    if values.shape != (len(names),):
        raise SurveyError(f"calibrate: give one total for each of {listing(names, 30)}.")
    return values


def _check_order(terms: Terms) -> None:
    written = [term for term in terms.factors if terms.positions.get(term)]
    by_degree = sorted(written, key=lambda term: len(terms.factors[term]))
    if not written == by_degree == [term for term, found in terms.positions.items() if found]:
        warn(
            f"calibrate: the totals are read in patsy's order, {listing(terms.names, 30)}, which is not that "
            "of the formula as it is written or as R reads it. Give them by name, as a dict."
        )


def _well_conditioned(matrix: Array, totals: Array, names: list[str]) -> tuple[tuple[str, ...], Array, Array]:
    """The same controls, less any that are redundant, and with each quantity net of those before it.

    The cross-products of a year and its square would lose every digit that parts them. Indicators are left as
    they are, which keeps them sparse.
    """
    norms = column_norms(matrix)
    if is_well_conditioned(matrix, norms):
        return tuple(names), matrix, totals
    factor = triangle(matrix, norms)
    is_indicator = ((matrix == 0) | (matrix == 1)).all(axis=0)
    order = np.argsort(~is_indicator, kind="stable").tolist()
    dropped = redundant(factor, order)
    kept = [j for j in order if j not in dropped]
    relations = np.linalg.lstsq(factor[:, kept], factor[:, dropped], rcond=None)[0]
    ours, theirs = (totals / norms)[kept], (totals / norms)[dropped]
    gap = divide(np.abs(ours @ relations - theirs), np.abs(ours) @ np.abs(relations) + np.abs(theirs))
    for j in np.flatnonzero(gap > 1e-9):
        involved = sorted([*np.array(kept)[takes_part(relations[:, [j]])], dropped[j]])
        if not is_indicator[involved].all() or gap[j] > _ROUNDING_GAPS[0] / 2:
            raise conflict_error(listing(names[k] for k in involved), "")
        warn(
            f"The totals of {listing(names[k] for k in involved)} differ as if by rounding. That of "
            f"{names[dropped[j]]} is not used."
        )
    basis = (
        linalg.solve_triangular(np.linalg.qr(factor[:, kept], mode="r"), np.eye(len(kept)))
        / norms[kept, None]
    )
    basis[:, is_indicator[kept]] = np.eye(len(kept))[:, is_indicator[kept]]
    return tuple(names[j] for j in kept), matrix[:, kept] @ basis, totals[kept] @ basis


def _finite(totals: Any, role: str) -> Array:
    values = columns.as_floats(totals, f"{role}: the totals").ravel()
    if not np.isfinite(values).all():
        raise SurveyError(f"{role}: every total must be a finite number, not {listing(np.ravel(totals))}.")
    return values


def _margin(frame: pd.DataFrame, weights: Array, names: list[Hashable], totals: Any) -> _Margin:
    role = f"totals of {listing(names)}"
    if not names or not isinstance(totals, Mapping | pd.Series):
        raise SurveyError(f"{role}: give a column, and a Series or dict from each of its levels to a total.")
    if isinstance(totals, pd.Series) and len(names) > 1 and set(totals.index.names) == set(names):
        totals = totals.reorder_levels(names)
    given = {key if isinstance(key, tuple) else (key,): value for key, value in totals.items()}
    if len(given) < len(totals):
        raise SurveyError(f"{role}: a level is given twice.")
    weighted = weights != 0
    found, levels = categories(frame, weighted, names)
    keys = list(levels.itertuples(index=False, name=None))
    known = [grouping.encode(series)[1].tolist() for _, series in levels.items()]
    given = {_as_levels(key, known): value for key, value in given.items()}

    def label(key: tuple[Any, ...]) -> str:
        return f"({grouping.describe_row(dict(zip(names, key, strict=False)))})"

    unknown = [key for key in keys if key not in given]
    if unknown:
        raise SurveyError(
            f"{role}: there is no total for {listing(map(label, unknown))}. The data have "
            f"{listing((repr(key[0] if len(key) == 1 else key) for key in keys), 4)}, and totals has "
            f"{listing(map(repr, totals.keys()), 4)}."
        )
    empty = [key for key in given.keys() - set(keys) if given[key] != 0]
    if empty:
        raise SurveyError(
            f"{role}: the sample is empty for {listing(sorted(map(label, empty)))}, so no weights can meet "
            "the total. Merge it with a neighbouring category."
        )
    values = _finite([given[key] for key in keys], role)
    if (values <= 0).any():
        bad = (label(key) for key, value in zip(keys, values, strict=True) if value <= 0)
        raise SurveyError(f"{role}: the sample has rows in {listing(bad)}, so the total must be positive.")
    codes = np.zeros(len(frame), dtype=np.intp)
    codes[weighted] = found
    return _Margin(codes, levels, tuple(map(label, keys)), values)


def _as_levels(key: tuple[Any, ...], levels: list[list[Any]]) -> tuple[Any, ...]:
    """A key of the totals, with the data's own form of each number."""
    if len(key) != len(levels):
        return key
    return tuple(own_form(label, own) for label, own in zip(key, levels, strict=True))


def categories(frame: pd.DataFrame, keep: Array, names: list[Hashable]) -> tuple[Array, pd.DataFrame]:
    chosen = pd.DataFrame({name: columns.column(frame, name, "by") for name in names})[keep]
    for name, series in chosen.items():
        absent = int(columns.missing(series).sum())
        if absent:
            raise SurveyError(f"Column {name!r} has {counted(absent, 'missing value')}. Impute them first.")
    codes, labels = grouping.read_groups(chosen)
    if len(labels) > MAX_COLUMNS:
        raise SurveyError(f"{listing(names)} has {len(labels):,} categories; the limit is {MAX_COLUMNS:,}.")
    return codes, labels
