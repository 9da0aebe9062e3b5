"""Analysis of variance of domain means (Bellhouse and Rao)."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from ..._base import grouping
from ..._base.arrays import Array, divide
from ..._base.errors import SurveyError, UntestableError, check_choice, listing, warn
from ..._formula import MAX_COLUMNS
from ..._formula.terms import split
from ..._inference.bounds import bounds, total_deff, without_zeros
from ..._inference.corrections import Evidence
from ..._inference.hypotheses import Contrasts, rao_scott_advice, relative_eigenvalues
from ..._numerics.linalg import span
from ..microdata import check_cell_count, grid_labels
from .data import MeansData

_NEEDS = {
    "se": "standard errors (se=, cov=, or deff= with variance= and nobs=)",
    "srs": "the domains' unit variances and sizes (variance= and nobs=, or se= with deff=)",
    "share": "the domains' shares of the population (shares=)",
    "equal": "",
}


def all_terms(data: MeansData) -> list[str]:
    names = [str(name) for name, series in data.labels.items() if series.nunique() > 1]
    if not names:
        raise SurveyError("There is one domain, so nothing to compare. Name factors in by=.")
    return [":".join(each) for k in range(len(names)) for each in itertools.combinations(names, k + 1)]


def term_contrasts(data: MeansData, terms: str | Sequence[str]) -> tuple[Array, str]:
    """Contrasts for main effects and interactions, where margins are unweighted averages of cells."""
    names = list(map(str, data.labels.columns))
    asked = [terms] if isinstance(terms, str) else list(terms)
    parts = [part for each in asked for part in ([each] if each in names else split(each, "+"))]
    effects = {frozenset([part] if part in names else split(part, ":")) for part in parts}
    if not effects or not all(effect <= set(names) for effect in effects):
        raise SurveyError(
            f"terms={terms!r} must be made of the factors {listing(names)}, as in 'a' or 'a:b'."
        )
    check_cell_count(
        len(data.means), dict(data.labels.nunique()), "An analysis of variance needs their covariance."
    )
    levels = [grouping.encode(series)[1] for _, series in data.labels.items()]
    sizes = dict(zip(names, map(len, levels), strict=True))
    if math.prod(sizes.values()) != len(data.labels):
        where = "some combinations"
        if math.prod(sizes.values()) < 1e6:
            grid = grid_labels(data.labels, levels)
            where = grouping.describe_rows(
                grid[~grouping.as_index(grid).isin(grouping.as_index(data.labels))]
            )
        raise SurveyError(
            f"There are no rows for {where}, so this layout's effects are not defined. Merge levels, or fit "
            "the cells that exist with SurveyDomainGLM."
        )
    rows = [
        functools.reduce(
            np.kron,
            [linalg.helmert(k) if name in effect else np.ones((1, k)) / k for name, k in sizes.items()],
        )
        for effect in sorted(effects, key=sorted)
    ]
    return np.vstack(rows), " + ".join(parts)


def contrast_df(data: MeansData, involved: Array) -> Any:
    """For each row of `involved`, the df of the PSUs and strata that its domains touch."""
    return None if data.support is None else data.support.unions(involved).df


def check_estimable(data: MeansData, matrix: Array) -> None:
    involved = matrix.any(axis=0)
    if (involved & data.unestimable).any() and not data.unestimable.all():
        raise UntestableError(
            f"The variance of {data.where(involved & data.unestimable)} is unknown, as when it lies "
            "within one PSU. Merge that domain with another, or leave it out."
        )


def warn_if_constant(data: MeansData, involved: Array) -> None:
    """A domain whose response happens not to vary shows no sampling error, though it has one."""
    variances, srs = data.known_variances(), data.srs_variances()
    if variances is None:
        return
    constant = involved & (variances == 0) & ~data.unestimable & (True if srs is None else srs == 0)
    constant &= True if data.support is None else ~data.support.exact
    if constant.any() and variances.any():
        warn(
            f"{data.where(constant)} shows no variance, so comparisons take its mean as exact, and their "
            "p-values may be far too small. For proportions use SurveyTable.test_independence() or "
            "SurveyLogitQL."
        )


def contrast_evidence(
    data: MeansData, matrix: Array, value: Any, hypothesis: str, statistic: str | None, weighting: str | None
) -> Evidence:
    if data.factored is not None and len(data.means) > MAX_COLUMNS and matrix.any():
        used = np.flatnonzero(matrix.any(axis=0))
        data, matrix = data.among(used), matrix[:, used]
    cov, variances = data.uncertainty()
    statistic = statistic or ("wald" if cov is not None and weighting is None else "modified")
    check_choice("statistic", statistic, ("wald", "modified"))
    if not matrix.any():
        raise SurveyError(
            f"There is nothing to test for {hypothesis}: a factor has one level, or the contrast is zero."
        )
    involved = np.asarray(matrix.any(axis=0))
    check_estimable(data, matrix)
    df, effects = contrast_df(data, involved[None]), matrix @ data.means - value
    df = None if df is None else float(df[0])
    if statistic == "wald":
        if weighting is not None:
            raise SurveyError("weighting belongs to statistic='modified'.")
        if cov is None:
            raise SurveyError(
                "A Wald test needs the covariance between domains (cov=). Use statistic='modified'."
            )
        srs = data.srs_variances()
        relative = srs is not None and bool(srs[involved].all())
        reference = srs if relative else np.full(len(cov), np.nan_to_num(cov.diagonal().mean()) or 1.0)
        contrasts = Contrasts.of(matrix, effects, cov, np.diag(np.sqrt(np.asarray(reference))))
        constant = involved & (cov.diagonal() == 0)
        advice = f"{data.where(constant)} has no variance. " if constant.any() else ""
        evidence = contrasts.wald(hypothesis, df, advice + rao_scott_advice("modified"), relative)
        warn_if_constant(data, involved)
        return evidence
    weighting = weighting or (
        "srs" if data.srs_variances() is not None else "se" if variances is not None else "equal"
    )
    evidence = _modified(data, matrix, effects, hypothesis, df, weighting)
    if weighting in ("se", "srs"):
        warn_if_constant(data, involved)
    return evidence


def _modified(
    data: MeansData, matrix: Array, effects: Array, hypothesis: str, df: Any, weighting: str
) -> Evidence:
    """The Wald statistic with a diagonal matrix in place of the covariance."""
    check_choice("weighting", weighting, _NEEDS)
    (cov, variances), n, k = data.uncertainty(), len(data.means), len(matrix)
    shares = None if data.shares is None else 1 / data.shares
    choices = {"se": variances, "srs": data.srs_variances(), "share": shares, "equal": np.ones(n)}
    reference = choices[weighting]
    if reference is None:
        raise SurveyError(f"weighting={weighting!r} needs {_NEEDS[weighting]}.")
    if variances is None:
        raise SurveyError(
            f"A test of means needs {_NEEDS['se']}. For counts or proportions use SurveyDomainGLM."
        )
    reference = np.nan_to_num(reference, nan=1.0)
    if span((matrix * np.sqrt(reference)).T).shape[1] < span(matrix.T).shape[1]:
        raise UntestableError(
            f"{data.where(matrix.any(axis=0) & (reference == 0))} have no variance to weight by. Use "
            "weighting='equal'."
        )
    contrasts = Contrasts.of(
        matrix, effects, np.zeros((n, n)) if cov is None else cov, np.diag(np.sqrt(reference))
    )
    scale = np.sqrt(divide(1, reference))
    largest = data.eigenvalues if weighting == "srs" else None
    if cov is not None:
        largest = relative_eigenvalues(cov, scale)
    seen = (scale > 0) & ((variances > 0) | (cov is not None))
    if largest is not None:
        largest = without_zeros(largest, int((~seen).sum()))
    factors = bounds(total_deff(np.where(seen, variances * scale**2, np.nan), np.ones(n)), largest, k, n)
    factors["first-order"] = "the covariance between domains (cov= or diff_deff=)"
    factors["nearly-conservative"] = "a table of proportions"
    hypothesis, scaled = f"{hypothesis} (weighting={weighting!r})", weighting in ("se", "srs")
    evidence = replace(contrasts.rao_scott(hypothesis, df), factors=factors, scaled=scaled)
    return replace(evidence, eigenvalues=None, departures=None) if cov is None else evidence
