"""The layout of a model's summary."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.errors import SurveyError, listing
from ..._base.summary import Summary, format_df
from ..._inference.estimates import level_caption


def model_summary(
    results: Any,
    alpha: float,
    exponentiate: bool,
    digits: int,
    title: str | None,
    xname: Any,
    yname: str | None,
) -> Summary:
    spec, fit = results.model._spec, results._fit
    own_facts, own_tables, own_notes = results._summary_parts(alpha)
    facts = [("Response", yname or spec.response)] * bool(yname or spec.coding is None)
    facts += [] if spec.coding is None else [("Formula", spec.coding.formula)]
    facts += [*own_facts, *spec.facts, ("Design df", _df(spec.design_df))]
    if fit.df != spec.design_df:
        facts.append(("Df of tests", _df(fit.df)))
    frame = results._frame(alpha, exponentiate).iloc[: len(spec.terms.names)]
    if xname is not None:
        if isinstance(xname, str) or len(xname) not in (len(frame), len(results.params)):
            raise SurveyError(f"xname must have a name for each of {listing(frame.index, 30)}.")
        frame = frame.set_axis(list(xname)[: len(frame)])
    table = (level_caption(alpha, "Coefficients"), frame)
    if fit.coefficients.cov is None:
        table = ("Coefficients", frame.iloc[:, :2])
    return Summary(
        title or results._title, facts, [table, *own_tables], [*own_notes, *spec.notes, *fit.notes], digits
    )


def _df(df: float | None) -> str:
    if df is None:
        return "unknown, taken as infinite"
    return "inf (normal and chi-square)" if np.isinf(df) else format_df(df)
