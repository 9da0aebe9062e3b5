"""The corrections engine: each correction turns the evidence into a statistic and its reference law."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import special, stats

from .._base.arrays import Array
from .._base.errors import UntestableError
from .._base.records import Deferred, record
from .quadratic_form import weighted_chi2_sf


@record("mean-deff")
@dataclass(frozen=True)
class MeanDeff:
    """A mean design effect, or a bound on it, and the information that it came from."""

    value: float
    source: str


@record("departures")
@dataclass(frozen=True, eq=False)
class Departures:
    """The vector whose squared length is a statistic, along the axes of its design covariance."""

    components: Array
    variances: Array

    @classmethod
    def of(cls, vector: Array, cov: Array) -> Departures:
        if not (np.isfinite(cov).all() and np.isfinite(vector).all()):
            return cls(np.full(1, np.nan), np.full(1, np.nan))
        values, vectors = np.linalg.eigh(cov)
        components, varies = vector @ vectors, np.abs(values) > 1e-12 * np.abs(values).max()
        return cls(
            np.append(components[varies], np.linalg.norm(components[~varies])), np.append(values[varies], 0)
        )


@record("evidence")
@dataclass(frozen=True, eq=False)
class Evidence:
    """A raw statistic, and all that is known of its design effects.

    Attributes
    ----------
    statistic : str
        Its name. A ``"wald"`` statistic already uses the design's covariance.
    design_df : float or None
        None if unknown.
    eigenvalues : ndarray or None
        The generalised design effects, if the covariance is known.
    factors : dict
        By correction: the factor that partial information gives, or words for what it lacks.
    deviances : tuple or None
        For nested models on cells: their difference in deviance, and the larger one's deviance and df.
    covariance_df : float or None
        For a pooled Wald test, the df of the sampling covariance alone.
    scaled : bool
        Whether the statistic would be chi-square in a simple random sample. If not, it has units.
    rows_per_cell : float
        Only in files of the first two formats.
    caution : str or None
        A warning that goes with any correction by `factors`.
    departures : Departures or None
        What the rotation test needs. It may be `Deferred`.
    """

    hypothesis: str
    statistic: str
    value: float
    df: int
    design_df: float | None
    eigenvalues: Array | None = None
    factors: dict[str, MeanDeff | str] = field(default_factory=dict)
    deviances: tuple[float, float, int] | None = None
    covariance_df: float | None = None
    scaled: bool = True
    rows_per_cell: float = np.inf
    caution: str | None = None
    departures: Departures | Deferred | None = None


@record("outcome")
@dataclass(frozen=True)
class Outcome:
    statistic: float
    df_num: float
    df_denom: float
    pvalue: float
    factor: float
    source: str


class MissingInputError(UntestableError):
    """A correction needs something that the input lacks. The message says what."""


def _chi2(value: float, df: float, factor: float, source: str) -> Outcome:
    return Outcome(value, df, np.inf, float(stats.chi2.sf(value, df)), factor, source)


def _f(value: float, df_num: float, df_denom: float, factor: float, source: str) -> Outcome:
    if np.isinf(df_denom):
        return _chi2(value * df_num, df_num, factor, source)
    return Outcome(value, df_num, df_denom, float(stats.f.sf(value, df_num, df_denom)), factor, source)


def _eigenvalues(evidence: Evidence) -> Array:
    values = evidence.eigenvalues
    if values is None:
        raise MissingInputError("the covariance of the estimates (cov=)")
    if values.min() < -1e-8 * np.abs(values).max():
        raise MissingInputError(f"design effects that are not negative, and one is {values.min():.3g}")
    return np.maximum(values, 0)


def _design_df(evidence: Evidence) -> float:
    if evidence.design_df is None:
        raise MissingInputError("the design's degrees of freedom (df=)")
    return evidence.design_df


def _moments(evidence: Evidence) -> tuple[float, float]:
    """The sum of the eigenvalues, and Satterthwaite's degrees of freedom."""
    values = _eigenvalues(evidence)
    return float(values.sum()), float(values.sum() ** 2 / (values**2).sum())


def _none(evidence: Evidence) -> Outcome:
    return _chi2(evidence.value, evidence.df, 1.0, "nothing: it assumes simple random sampling")


def _by_factor(name: str, evidence: Evidence) -> Outcome:
    known = evidence.factors.get(name, "a table of cells")
    if name == "first-order" and evidence.eigenvalues is not None:
        known = MeanDeff(float(evidence.eigenvalues.mean()), "the full covariance")
    if isinstance(known, str):
        raise MissingInputError(known)
    if known.value <= 0:
        raise MissingInputError(f"a positive factor, and {known.source} gave {known.value:.3g}")
    return _chi2(evidence.value / known.value, evidence.df, known.value, known.source)


def _second_order(evidence: Evidence) -> Outcome:
    total, k0 = _moments(evidence)
    return _chi2(evidence.value * k0 / total, k0, total / evidence.df, "the full covariance")


def _rao_scott_f(evidence: Evidence, small_sample: bool = False) -> Outcome:
    (total, k0), v = _moments(evidence), _design_df(evidence)
    if small_sample and np.isfinite(v):
        k0 = float(np.clip(((v + 1) * k0 - 2) / (v - k0), 1, evidence.df)) if v > k0 else evidence.df
    return _f(evidence.value / total, k0, k0 * v, total / evidence.df, "the full covariance and design df")


def _exact(evidence: Evidence) -> Outcome:
    values = _eigenvalues(evidence)
    if not np.isfinite(values).all():
        return _chi2(np.nan, evidence.df, np.nan, "the full covariance")
    pvalue = weighted_chi2_sf(evidence.value, values)
    # Reported as the chi-square that has this p-value, so that the two belong together.
    equivalent = stats.chi2.isf(pvalue, evidence.df) if pvalue > 0 else evidence.value / values.max()
    return Outcome(
        float(equivalent), evidence.df, np.inf, pvalue, float(values.mean()), "the full covariance"
    )


def _rotation(evidence: Evidence) -> Outcome:
    values, v, found = _eigenvalues(evidence), _design_df(evidence), evidence.departures
    if (found := found.get() if isinstance(found, Deferred) else found) is None:
        raise MissingInputError("a test that was made by this release")
    x, k, source = evidence.value, evidence.df, "the full covariance and design df"
    if v == 0 or not np.isfinite([*values, *found.variances, x]).all():
        return _f(np.nan, k, v, np.nan, source)
    variances = _eigenvalues(replace(evidence, eigenvalues=found.variances))
    length = np.linalg.norm(found.components)
    if not length or x <= 1e-100 * values.sum():
        return _f(0.0, k, v, float(values.mean()), source)
    if np.isinf(v):
        pvalue = weighted_chi2_sf(x, variances)
    else:
        departures = found.components * np.sqrt(x) / length
        spectrum = np.linalg.eigvalsh(np.outer(departures, departures) + np.diag(v * variances))[::-1]
        kept = spectrum[: int(v + 1)]
        kept = kept * spectrum.sum() / kept.sum()
        pvalue = weighted_chi2_sf(
            0.0, np.append(kept - x, -x), np.append(np.ones(len(kept)), v + 1 - len(kept))
        )
    # Reported as the F that has this p-value, so that the two belong together.
    if np.isinf(v):
        return Outcome(
            float(stats.chi2.isf(max(pvalue, 1e-300), k)), k, v, pvalue, float(values.mean()), source
        )
    share = special.betaincinv(v / 2, k / 2, max(pvalue, 1e-300))
    return Outcome(float(v / k * (1 / max(share, 1e-300) - 1)), k, v, pvalue, float(values.mean()), source)


def _glim(evidence: Evidence) -> Outcome:
    if evidence.deviances is None or evidence.deviances[2] == 0 or evidence.deviances[1] <= 0:
        raise MissingInputError("nested models on cells, the larger of which leaves some residual deviance")
    difference, residual, df = evidence.deviances
    factor = residual / df
    return _f(difference / evidence.df / factor, evidence.df, df, factor, "the larger model's deviance")


def _wald(kind: str, evidence: Evidence) -> Outcome:
    k, value = evidence.df, evidence.value
    factor = np.nan if evidence.eigenvalues is None else float(evidence.eigenvalues.mean())
    if kind == "none":
        return _chi2(value, k, factor, "the full covariance")
    v = _design_df(evidence)
    if kind == "F" or np.isinf(v) or v == 0:
        return _f(value / k, k, v, factor, "the full covariance and design df")
    own = v if evidence.covariance_df is None else evidence.covariance_df
    if own < k:
        raise MissingInputError(
            f"as many design df as constraints, and has {own:g} for {k}; a Rao-Scott test has no such limit"
        )
    shrink = 1 - (k - 1) / own
    return _f(value * shrink / k, k, round(v * shrink, 9), factor, "the full covariance and design df")


Correction = Callable[[Evidence], Outcome]

_RAO_SCOTT: dict[str, Correction] = {
    "none": _none,
    "first-order": partial(_by_factor, "first-order"),
    "second-order": _second_order,
    "F": _rao_scott_f,
    "small-sample": partial(_rao_scott_f, small_sample=True),
    "exact": _exact,
    "rotation": _rotation,
    **{
        name: partial(_by_factor, name)
        for name in ("nearly-conservative", "eigenvalue-bound", "conservative", "mean-deff")
    },
    "glim": _glim,
}
_WALD: dict[str, Correction] = {name: partial(_wald, name) for name in ("none", "F", "adjusted")}
# In a Wald statistic's own metric, the rotation test is Hotelling's.
_WALD["rotation"] = _WALD["adjusted"]

# Of corrections that are equally good, the one with the least factor is the best.
_BEST_FIRST = (
    ("F",),
    ("second-order",),
    ("first-order",),
    ("nearly-conservative", "eigenvalue-bound", "conservative"),
    ("glim",),
)


def corrections(evidence: Evidence) -> dict[str, Correction]:
    """The corrections that belong to this kind of statistic, whether or not the input allows them."""
    return _WALD if evidence.statistic == "wald" else _RAO_SCOTT


def best_correction(evidence: Evidence) -> str:
    """The default: the best correction that the input allows."""
    if evidence.statistic == "wald":
        return "none" if evidence.design_df is None else "adjusted"
    for names in _BEST_FIRST:
        factors = {name: found.factor for name in names if (found := attempt(evidence, name))}
        if factors:
            return next(
                name for name, factor in factors.items() if not factor > min(factors.values()) * (1 + 1e-9)
            )
    return "none"


def attempt(evidence: Evidence, name: str) -> Outcome | None:
    """The outcome, or None if the input does not allow it or it would mean nothing."""
    if name == "none" and not evidence.scaled:
        return None
    try:
        return corrections(evidence)[name](evidence)
    except MissingInputError:
        return None
