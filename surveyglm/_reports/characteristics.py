"""`describe`: the table of characteristics with which a paper begins."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base import columns, grouping
from .._base.arrays import Array
from .._base.errors import NO_ROWS, NoRowsError, SurveyError, check_choice, counted, listing, reworded, warn
from .._base.labels import label_text, readable
from .._base.partitions import shape_of
from .._design import Located, locate_parts
from .._estimates.microdata import factor_frame
from .layout import BLANK, Layout, Row, check_digits, decimals_for, number, pvalue, read_labels
from .report import Report
from .variables import Variable, count_missing, is_coded, standardized_difference

_MARKS = {"present": "", "suppress": "*", "review": "\N{DAGGER}"}
_MAX_GROUPS, _MAX_LEVELS = 30, 100
_COLUMNS = [
    "variable",
    "level",
    "group",
    "statistic",
    "nobs",
    "missing",
    "estimate",
    "se",
    "sd",
    "q25",
    "q75",
]


def describe(
    data: Any,
    variables: Any,
    by: Hashable = None,
    *,
    design: Any,
    subset: Any = None,
    median: Any = (),
    labels: Any = None,
    digits: int | None = None,
    mean: Any = (),
    categorical: Any = (),
    spread: str = "sd",
    smd: bool = False,
    tests: bool = True,
    title: str | None = None,
) -> Report:
    """A "Table 1": each variable overall and in each group, with a design-based test.

    Parameters
    ----------
    data : pandas, polars or Dask DataFrame
    variables : list of names
        Labels, booleans, and whole numbers with fewer than 10 values get counts and weighted percents. Other
        numbers get a mean. Each variable uses all the rows that it has.
    by : name, optional
        The factor whose levels are the columns. Rows that lack it count in the overall column alone.
    design, subset
        As for `DomainMeans.from_data`.
    median, mean, categorical : lists of names, optional
        The variables to show by their median and quartiles, by their mean, or by their levels.
    labels : dict, optional
        The words for each variable.
    digits : int, optional
        The decimals. By default one, or as many as a variable's spread needs.
    spread : {"sd", "se"}
        What stands beside a mean.
    smd : bool
        Add a column of standardised differences between the groups.
    tests : bool
        False leaves out the p-values.
    title : str, optional

    Examples
    --------
    >>> data = sg.datasets.load("nhanes")
    >>> design = sg.SurveyDesign(data, weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU")
    >>> table = sg.describe(data, ["agecat", "HI_CHOL"], "RIAGENDR", design=design)
    >>> table.to_frame().query("variable == 'HI_CHOL' and level == 1").estimate.round(1).tolist()
    [11.2, 10.1, 12.3]
    """
    check_choice("spread", spread, ("sd", "se"))
    check_digits(digits)
    names = columns.names_of(variables, "variables")
    factors = columns.names_of(by, "by")
    words = read_labels(labels)
    if not names or len(factors) > 1:
        raise SurveyError(
            "describe needs some variables, and at most one column in by=. Combine several first."
        )
    if factors and factors[0] in names:
        raise SurveyError(f"{factors[0]} is in by=, so leave it out of the variables.")
    located = locate_parts(design, data, subset, {"variables": names, "by": factors})[0]
    for name in names:
        columns.column(shape_of(data), name, "variables")
    kinds = _kinds(names, {"median": median, "mean": mean, "percent": categorical})
    codes, groups, sizes = _groups(located, factors)
    options, rows, frames = {"design": design, "subset": subset}, [], []
    notes: dict[str, None] = {}
    methods: dict[tuple[str, str], None] = {}
    extras = ["p"] * (tests and len(groups) > 2) + ["SMD"] * (smd and len(groups) > 2)
    for name in names:
        label = str(words.get(name, name))
        missing = count_missing(located, codes, len(groups) - 1, name)
        variable = Variable(
            data, name, kinds.get(name) or ("percent" if is_coded(located, name) else "mean"), options
        )
        with reworded(lambda message, label=label: notes.setdefault(f"{label}: {message}")):  # type: ignore[misc]
            frame, method = _measure(variable, factors, missing < sizes, extras)
        methods[variable.kind, method] = None
        rows += _rows(frame, label, variable.kind, groups, extras, digits, spread)
        if missing.any():
            rows.append(Row("Missing, n", [*(f"{count:,}" for count in missing), *[""] * len(extras)], True))
        frames.append(
            frame.assign(
                variable=[name] * len(frame),
                statistic=variable.kind,
                missing=missing[list(map(groups.index, frame.group))],
            )
        )
    for note in notes:
        warn(note)
    frame = pd.concat([each for each in frames if len(each)] or frames, ignore_index=True)
    frame["group"] = pd.Series([each[0] if each else "Overall" for each in frame.group], dtype=object)
    frame = frame.reindex(columns=[*_COLUMNS, "verdict", "pvalue", *["smd"] * ("SMD" in extras)])
    heads = [
        f"{_level_text(each[0]) if each else 'Overall'}\n(n = {n:,})"
        for each, n in zip(groups, sizes, strict=True)
    ]
    if factors and not all(isinstance(each[0], str) and len(each[0]) > 3 for each in groups[1:]):
        heads[1:] = [f"{words.get(factors[0], factors[0])}: {head}" for head in heads[1:]]
    said = _legend(rows, methods, extras)
    if factors and (unplaced := sizes[0] - sizes[1:].sum()):
        said.append(
            f"Overall includes {counted(unplaced, 'row')} without {words.get(factors[0], factors[0])}."
        )
    return Report(Layout(title, ["", *heads, *extras], rows, [*said, *notes], frame))


def _kinds(names: list[Hashable], asked: dict[str, Any]) -> dict[Hashable, str]:
    kinds = {}
    for kind, given in asked.items():
        for name in columns.names_of(given, kind):
            if name not in names or name in kinds:
                raise SurveyError(
                    f"{name!r} must be among the variables, and in only one of median=, mean= and "
                    "categorical=."
                )
            kinds[name] = kind
    return kinds


def _groups(located: Any, factors: list[Hashable]) -> tuple[Any, list[tuple[Any, ...]], Array]:
    """What gives each row's group or -1; the columns' labels, the overall one first; and their rows."""

    def own(part: Located) -> pd.DataFrame:
        frame = factor_frame(part.frame, factors).reset_index(drop=True)
        return frame.assign(__used__=part.keep & ~columns.incomplete(frame))

    def number_them(frame: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
        codes, used = np.full(len(frame), -1), frame["__used__"].to_numpy()
        if not used.any():
            raise NoRowsError(NO_ROWS)
        codes[used], labels = grouping.read_groups(frame[factors], used)
        return codes if factors else np.full(len(frame), -1), labels

    codes, labels = located.learn(own, number_them)
    if len(labels) > _MAX_GROUPS:
        raise SurveyError(
            f"{listing(factors)} has {len(labels):,} levels, and a table takes {_MAX_GROUPS}. Cut it into "
            "bands."
        )
    groups = [(), *(labels.itertuples(index=False, name=None) if factors else ())]
    sizes = located.reduce(lambda part: np.bincount(codes(part)[part.keep] + 1, minlength=len(groups)))
    return codes, groups, np.append(sizes.sum(), sizes[1:])


def _measure(
    variable: Variable, by: list[Hashable], has_rows: Array, extras: list[str]
) -> tuple[pd.DataFrame, str]:
    """A variable's estimates in all columns, and the name of its test."""
    if not has_rows[0]:
        return pd.DataFrame(columns=["group", "level", "estimate"]), ""
    overall, n_groups, method = variable.estimates([]), int(has_rows[1:].sum()), ""
    if len(overall) > _MAX_LEVELS:
        raise SurveyError(
            f"{variable.name} has {len(overall):,} levels, and a table takes {_MAX_LEVELS}. Convert it to "
            "numbers, or merge levels."
        )
    if not n_groups:
        return overall, ""
    own = variable.estimates(by)
    frame = pd.concat([overall, own], ignore_index=True)
    varies = own.level.nunique() > 1 or own.get("sd", pd.Series([0])).max() > 0
    if "p" in extras and n_groups > 1 and varies:
        test, method = variable.test(by, n_groups)
        frame["pvalue"] = np.nan if test is None else test.pvalue
    if "SMD" in extras and n_groups > 1:
        frame["smd"] = standardized_difference(own, variable.kind)
    return frame, method


def _rows(
    frame: pd.DataFrame,
    label: str,
    kind: str,
    groups: list[tuple[Any, ...]],
    extras: list[str],
    digits: int | None,
    spread: str,
) -> list[Row]:
    first = frame.iloc[0] if len(frame) else pd.Series(dtype=float)
    shown = {"p": pvalue(first.get("pvalue", np.nan)), "SMD": number(first.get("smd", np.nan), 2)}
    ends = [shown[name] for name in extras]
    found = {(row.group, row.level): row for row in frame.itertuples()}
    if digits is None:
        digits = (
            1 if kind == "percent" else decimals_for(first.get(spread if kind == "mean" else "sd", np.nan), 1)
        )

    def cell(row: Any) -> str:
        if kind == "percent":
            text = f"{row.nobs:,} ({number(row.estimate, digits)}; {number(row.se, digits)})"
        else:
            beside = [getattr(row, spread)] if kind == "mean" else [row.q25, row.q75]
            text = f"{number(row.estimate, digits)} ({', '.join(number(each, digits) for each in beside)})"
        return text + _MARKS[row.verdict]

    def cells(level: Any) -> list[str]:
        return [cell(found[group, level]) if (group, level) in found else BLANK for group in groups]

    what = {"percent": "n (%; SE)", "mean": f"mean ({spread.upper()})", "median": "median (Q1, Q3)"}[kind]
    head = Row(f"{label}, {what}", [*[""] * len(groups), *ends])
    levels = list(dict.fromkeys(frame.level))
    if kind != "percent" or levels in ([0, 1], [1], []):
        return [replace(head, cells=[*cells(1 if kind == "percent" else None), *ends])]
    return [head, *(Row(_level_text(level), [*cells(level), *[""] * len(ends)], True) for level in levels)]


def _level_text(level: Any) -> str:
    return readable(label_text(int(level) if isinstance(level, float) and level.is_integer() else level))


def _legend(rows: list[Row], methods: dict[tuple[str, str], None], extras: list[str]) -> list[str]:
    notes = ["Counts are unweighted. All other figures are weighted."]
    marks = {c[-1:] for row in rows for c in row.cells}
    if tested := [f"{method} tests for {kind}s" for kind, method in methods if method]:
        notes.append(f"p: design-based {listing(tested)}.")
    notes += ["SMD: standardised mean difference, averaged over pairs of groups."] * ("SMD" in extras)
    if "*" in marks:
        notes.append(
            "* Unreliable: fewer than 30 rows, no standard error, or a percent that fails NCHS's standard."
        )
    if _MARKS["review"] in marks:
        notes.append(f"{_MARKS['review']} Needs review: fewer than 8 design df, or a percent of 0 or 100.")
    return notes
