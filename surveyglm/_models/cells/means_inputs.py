"""From domain means to the `Spec` of a model of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns
from ..._base.arrays import Array, divide
from ..._base.errors import SurveyError, check_choice, counted, listing, warn
from ..._base.partitions import shape_of
from ..._design import Located, count_rows, is_spread, locate_parts
from ..._estimates.domains import Cut
from ..._estimates.means.data import MeansData, from_rows
from ..._estimates.means.results import DomainMeans
from ..._estimates.microdata import Observed, check_cell_count, factor_frame
from ..._estimates.observing import Sample
from ..._estimates.published import check_plausible
from ..._formula import all_variables, builder, formula_columns
from ..._formula.terms import split
from ..._inference.cells import Cells
from ..._numerics.families import Kernel, kernel_of
from ..core.fitting import check_response, describe_family
from .inputs import CellRows, CellSpec, Options, build_on_cells, check_source, make_spec


def domain_glm(
    formula: str, means: Any, design: Any, by: Any, subset: Any, family: Any, domain_weights: str
) -> CellSpec:
    check_choice("domain_weights", domain_weights, ("share", "sample"))
    kernel = kernel_of(family)
    if check_source(means, DomainMeans, design, by=by, subset=subset):
        data = means._data
        if data.is_list:
            raise SurveyError(f"A model takes the means of one response, and these are of {data.response}.")
        _check_left_side(formula, data.response)
    else:
        data = _means_of_rows(formula, means, design, by, subset, kernel.is_binomial)
    check_cell_count(len(data.means), dict(data.labels.nunique()), "For a model of so many use SurveyGLM.")
    if data.counts is None:
        raise SurveyError(
            "A model weights the domains by their sample sizes: give nobs= with the published table."
        )
    check_response(family, data.means, data.response, data.where)
    total = data.counts.sum()
    weights = data.counts if data.shares is None or domain_weights == "sample" else total * data.shares
    if (weights <= 0).any():
        raise SurveyError(
            f"Calibration leaves {data.where(weights <= 0)} without a positive weight. Use rake()."
        )
    cells = _cells(data, weights, kernel)
    built = build_on_cells(formula, data.labels, np.ones(len(weights), dtype=bool), bare_factors=False)
    rows = CellRows(cells, data.labels, None if data.published else int(data.counts.min()))
    nobs = int(total) if float(total).is_integer() else total
    facts = [("Family", describe_family(family))]
    spec = make_spec(data.response, built, rows, nobs, data, facts, Options(family))
    return replace(spec, notes=[*spec.notes, *_thin_domains(data)], confined=bool(data.unestimable.any()))


def _cells(data: MeansData, weights: Array, kernel: Kernel) -> Cells:
    assert data.counts is not None
    own, srs = kernel.variance(data.means), data.srs_variances()
    cov, variances = data.uncertainty(None if kernel.has_dispersion else own)
    if kernel.has_dispersion and variances is None and data.deff is not None:
        raise SurveyError(
            f"The {type(kernel.family).__name__} family has a dispersion, so deff needs variance= or se=."
        )
    dispersion, scaled = _dispersion(data, own, variances) if kernel.has_dispersion else (1.0, True)
    if data.published and kernel.is_binomial and variances is not None:
        check_plausible(
            divide(variances * data.counts, own)[own > 0], "se or cov is in the units of the proportions"
        )
    eigenvalues = data.eigenvalues if scaled else None
    if eigenvalues is not None and own.any():
        # They refer to the domains' own variances and sizes. Where the model's reference is smaller they can
        # grow, and at the most if the largest of them meets the largest ratio.
        ratios = divide(weights * (own / data.counts if srs is None else srs / dispersion), own)
        ratios = np.where(ratios > 0, ratios, weights / data.counts)
        eigenvalues = eigenvalues * np.sort(ratios)[::-1][: len(eigenvalues)]
    return Cells(
        data.means,
        weights / dispersion,
        kernel.family,
        cov,
        variances,
        eigenvalues,
        len(own),
        None,
        data.deff,
        scaled,
        data.counts / dispersion,
    )


def _thin_domains(data: MeansData) -> list[str]:
    """A domain's variance about its own mean is too small by one part in its number of PSUs."""
    thin = data.unestimable
    if not data.published and data.support is not None:
        df, n_psus = data.support.df, data.support.n_psus
        if np.mean(df < 3) > 0.25:
            thin = thin | (df < 3)
        # Over many domains a small bias adds up, here to 0.4 standard deviations of the test of fit.
        if data.df != df.min() and np.mean(1 / n_psus) * np.sqrt(len(df) / 2) > 0.4:
            thin = thin | (n_psus <= np.median(n_psus))
    if not thin.any() or data.df == 0:
        return []
    note = (
        f"The variance of {data.where(thin)} is unknown or rests on very few PSUs, so the model's errors and "
        "p-values are too small. Merge domains, or use SurveyGLM."
    )
    warn(note)
    return [note]


def _dispersion(data: MeansData, own: Array, variances: Array | None) -> tuple[float, bool]:
    """The pooled unit variance over the variance function, and whether that is what it is."""
    assert data.counts is not None
    srs = data.srs_variances()
    basis = variances if srs is None else srs
    if basis is None:
        return 1.0, False
    within = np.maximum(data.counts - 1, 0) * (own > 0)
    pooled = float(divide(within @ divide(basis * data.counts, own), within.sum()))
    return (pooled, srs is not None) if pooled > 0 else (1.0, False)


def _check_left_side(formula: Any, response: str) -> None:
    if not isinstance(formula, str):
        raise SurveyError(f"The formula must be a string, not {type(formula).__name__}.")
    left = split(formula, "~")[0] if len(split(formula, "~")) > 1 else ""
    accepted = ("", "mean", response, f'Q("{response}")', f"Q('{response}')")
    if left not in accepted and not (response == "mean" and left.isidentifier()):
        raise SurveyError(f"The formula's response is {left}, but these are means of {response}.")


def _means_of_rows(formula: str, data: Any, design: Any, by: Any, subset: Any, binary: bool) -> MeansData:
    shape = shape_of(data)
    left, variables = formula_columns(formula, shape)
    if left is None:
        raise SurveyError(f"The formula {formula!r} needs a response, as in 'y ~ C(a)'.")
    names = list(factor_frame(shape, variables if by is None else by))
    outside = [name for name in variables if name not in names]
    if outside:
        raise SurveyError(f"by must include every variable of the formula, and lacks {listing(outside)}.")
    located, domain = locate_parts(
        design,
        data,
        subset,
        {"by": names, "The formula": all_variables(f"{left} ~ 1", shape) if is_spread(design, data) else []},
    )

    def complete(part: Located) -> tuple[pd.DataFrame, Array]:
        return part.frame, part.keep & ~columns.incomplete(factor_frame(part.frame, names))

    make, seen = builder(f"{left} ~ 1", located, shape, complete, binary)
    if seen.response.trials is not None:
        raise SurveyError(
            "A model on cells takes one response for each row. For counts of trials use SurveyGLM."
        )

    def observed(part: Located) -> Observed:
        built = make(part)
        return Observed.of(part, built.mask, built.response.values, names)

    def check(labels: pd.DataFrame, n_rows: int) -> None:
        if len(labels) > n_rows / 2:
            raise SurveyError(
                f"{counted(n_rows, 'row')} fall into {len(labels):,} cells, so most are a cell of their own. "
                f"If {labels.nunique().idxmax() if names else 'a variable'} is continuous, use SurveyGLM, or "
                "cut it into bands."
            )

    cut = Cut.of(Sample([seen.response], located.map(observed), domain, count_rows(located)))
    check(cut.labels, cut.domain.n)
    return from_rows(cut)
