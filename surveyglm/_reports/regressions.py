"""`regression_table`: models side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import SurveyError, UntestableError, check_alpha, listing, warn
from .._base.summary import format_df
from .._models.core.outline import Line
from .._models.core.results import SurveyResults, unwrap
from .._models.pooled.estimates import PooledResults
from .layout import BLANK, Layout, Row, check_digits, decimals_for, number, pvalue, read_labels
from .report import Report

_NUMBERS = ["estimate", "se", "lower", "upper", "pvalue"]


@dataclass(frozen=True, eq=False)
class _Model:
    name: str
    lines: list[Line]
    frame: pd.DataFrame
    measure: str
    tests: dict[str, float]
    facts: dict[str, str]
    notes: list[str]

    @classmethod
    def of(cls, name: str, results: Any, exponentiate: bool, alpha: float) -> _Model:
        if isinstance(results, SurveyResults):
            lines = results._outline()
            df = results.df_resid
            notes = [*results.model._spec.notes, *results._fit.notes]
        elif isinstance(results, PooledResults) and results._lines is not None:
            lines = results._lines
            df = float(np.min(results._complete_df))
            notes = list(results._notes)
        else:
            raise SurveyError(
                f"regression_table takes fitted or newly pooled models, and {name} is a "
                f"{type(results).__name__}."
            )
        frame, measure = results.summary_frame(alpha)[_NUMBERS].copy(), "Estimate"
        if exponentiate:
            ratios = results.summary_frame(alpha, exponentiate=True)
            measure = ratios.columns[0].replace("_", " ").capitalize()
            frame.iloc[: len(ratios)] = ratios[[ratios.columns[0], *_NUMBERS[1:]]].to_numpy()
            if others := [factors[0] for _, term, factors, *_ in lines if term is None]:
                notes.append(f"Shown as estimated, and not as ratios: {listing(others)}.")
        tests = {}
        for term in dict.fromkeys(term for _, term, factors, *_ in lines if term and factors):
            try:
                tests[term] = results.test_terms(term, statistic="wald").pvalue
            except UntestableError as error:
                tests[term] = np.nan
                notes.append(f"There is no joint test of {term}. {error}")
                warn(notes[-1])
        said = dict(results._facts if isinstance(results, PooledResults) else results.model._spec.facts)
        notes = [f"The event is {said['Event']}.", *notes] if "Event" in said else notes
        facts = {"Rows": f"{results.nobs:,.0f}", "Design df": format_df(df)}
        facts |= {"Imputations": str(results.n_imputations)} if isinstance(results, PooledResults) else {}
        return cls(name, lines, frame, measure, tests, facts, notes)

    @property
    def equations(self) -> list[Any]:
        return list(dict.fromkeys(line[0] for line in self.lines if line[1])) or [None]


def regression_table(
    results: Any,
    *,
    exponentiate: Any = False,
    labels: Any = None,
    digits: int | None = None,
    alpha: float = 0.05,
    intercept: bool | None = None,
    title: str | None = None,
) -> Report:
    """Models side by side, with limits, a reference row for each factor, and a joint test of each term.

    Parameters
    ----------
    results : results, or a list or dict of them
        Fitted or pooled models. The keys of a dict head their columns.
    exponentiate : bool, or one for each model
        Show odds, rate, risk or hazard ratios. Cuts, dispersions and variances stay as they are.
    labels : dict, optional
        The words for each variable or term.
    digits : int, optional
        The decimals. By default two, or as many as an interval needs.
    alpha : float
    intercept : bool, optional
        Whether to show intercepts. By default they are shown unless all models give ratios.
    title : str, optional

    Notes
    -----
    A term's p-value is that of the adjusted Wald test of its coefficients, in the model as it was fitted.

    Examples
    --------
    >>> data = sg.datasets.load("apistrat")
    >>> design = sg.SurveyDesign(data, weights="pw", strata="stype", fpc="fpc")
    >>> result = sg.SurveyGLM.from_formula("api00 ~ stype + meals", data, design=design).fit()
    >>> sg.regression_table(result).to_frame().level.tolist()
    ['', 'E', 'H', 'M', '']
    """
    check_alpha(alpha)
    check_digits(digits)
    named = results if isinstance(results, Mapping) else None
    given = (
        list(named.values())
        if named is not None
        else list(results)
        if isinstance(results, list | tuple)
        else [results]
    )
    if not given or np.shape(exponentiate) not in ((), (len(given),)):
        raise SurveyError("regression_table needs at least one model, and exponentiate once or for each.")
    names = [f"Model {i + 1}" for i in range(len(given))] if named is None else list(map(str, named))
    ratios, words = np.broadcast_to(exponentiate, len(given)), read_labels(labels)
    models = [
        _Model.of(name, unwrap(each), own, alpha)
        for name, each, own in zip(names, given, ratios, strict=True)
    ]
    orders: dict[frozenset[str], tuple[str, ...]] = {}
    frame = pd.DataFrame([row for model in models for row in _numbers(model, orders)])
    shown = frame[(frame.factors != ()) | (not ratios.all() if intercept is None else intercept)]
    columns = [(model, equation) for model in models for equation in model.equations]
    rows = _rows(shown, columns, words, digits)
    for fact in dict.fromkeys(fact for model in models for fact in model.facts):
        rows.append(
            Row(
                fact,
                [text for m, e in columns for text in (m.facts.get(fact, "") * (e == m.equations[0]), "")],
            )
        )
    header, is_named = [""], named is not None or len(models) > 1
    for model, equation in columns:
        above = [model.name] * is_named + [str(equation)] * (equation is not None)
        header += ["\n".join([*above, f"{model.measure} ({100 * (1 - alpha):g}% CI)"]), "p"]
    notes = [
        "Limits and tests are design-based. The p-value beside a variable's name tests all its coefficients."
    ]
    shared = [note for note in models[0].notes if all(note in model.notes for model in models)]
    notes += shared + [f"{m.name}: {note}" for m in models for note in m.notes if note not in shared]
    return Report(Layout(title, header, rows, notes, frame.drop(columns="factors")))


def _numbers(model: _Model, orders: dict[frozenset[str], tuple[str, ...]]) -> list[dict[str, Any]]:
    """`orders` gathers the order in which each term's factors first came."""
    reference = dict.fromkeys(_NUMBERS, np.nan) | {"estimate": float(model.measure != "Estimate")}
    rows = []
    for equation, term, factors, levels, position in model.lines:
        order = orders.setdefault(frozenset(factors), factors)
        own = dict(zip(factors, levels, strict=True))
        level = " \N{MULTIPLICATION SIGN} ".join(own[name] for name in order if own[name])
        rows.append(
            {
                "model": model.name,
                "outcome": equation,
                "term": term or factors[0],
                "factors": order,
                "level": level,
            }
            | {"reference": position is None}
            | (reference if position is None else dict(model.frame.iloc[position]))
            | {"pvalue_term": model.tests.get(term or "", np.nan), "is_coefficient": term is not None}
        )
    return rows


def _rows(
    frame: pd.DataFrame, columns: list[tuple[_Model, Any]], words: Mapping[Any, Any], digits: int | None
) -> list[Row]:
    rows = []
    blocks: dict[Any, Any] = {}
    for row in frame.sort_values("is_coefficient", ascending=False, kind="stable").itertuples():
        has_levels = bool(row.level)  # a variable may be a number in one model and a factor in the next
        own = blocks.setdefault((frozenset(row.factors), has_levels), (row, {}))[1]
        own.setdefault(row.level, {})[row.model, None if pd.isna(row.outcome) else row.outcome] = row
    for (_, has_levels), (first, levels) in blocks.items():
        label = (
            " \N{MULTIPLICATION SIGN} ".join(str(words.get(name, name)) for name in first.factors)
            or "Intercept"
        )
        label = str(words.get(first.term, label))
        every = [row for own in levels.values() for row in own.values()]
        decimals = digits
        if decimals is None:
            decimals = decimals_for(
                min((r.upper - r.lower for r in every if r.upper > r.lower), default=1), 2
            )
        if has_levels:
            tests = {row.model: pvalue(row.pvalue_term) for row in every}
            rows.append(
                Row(
                    label,
                    [c for m, e in columns for c in ("", tests.get(m.name, "") * (e == m.equations[0]))],
                )
            )
        for level, own in levels.items():
            found = [
                own.get((m.name, e)) or (own.get((m.name, None)) if e == m.equations[0] else None)
                for m, e in columns
            ]
            rows.append(Row(level or label, [c for row in found for c in _cells(row, decimals)], has_levels))
    return rows


def _cells(row: Any, decimals: int) -> tuple[str, str]:
    if row is None or row.reference:
        return "" if row is None else "reference", ""
    if np.isnan(row.estimate):
        return BLANK, BLANK
    estimate, lower, upper = (number(each, decimals) for each in (row.estimate, row.lower, row.upper))
    return f"{estimate} ({lower}, {upper})", pvalue(row.pvalue) if row.is_coefficient else ""
