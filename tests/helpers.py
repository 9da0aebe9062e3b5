"""The designs of tests/reference/generate.R, its output, and a naive variance."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import surveyglm as sg

REFERENCE = Path(__file__).parent / "reference"
A_TOTALS = {"p": 3000, "q": 2500, "r": 2000}
MARGINS = {"a": A_TOTALS, "b": {"no": 4000, "yes": 3500}}
STRATIFIED = {"weights": "w", "strata": "stratum", "clusters": "psu"}
BINOMIAL = sm.families.Binomial()

_BUNDLED = {
    "nhanes": {"weights": "WTMEC2YR", "strata": "SDMVSTRA", "clusters": "SDMVPSU"},
    "apistrat": {"weights": "pw", "strata": "stype", "fpc": "fpc"},
    "apiclus1": {"weights": "pw", "clusters": "dnum", "fpc": "fpc"},
    "apiclus2": {"clusters": ["dnum", "snum"], "fpc": ["fpc1", "fpc2"]},
}


def _plain(**changes):
    return lambda data: sg.SurveyDesign(data, **{**STRATIFIED, **changes})


def _shipped(method, **more):
    return lambda data: sg.ReplicateDesign(data, weights="w", replicates="rw", method=method, **more)


MAKERS = {
    "weighted": _plain(strata=None, clusters=None),
    "stratified": _plain(),
    "three_stage": _plain(weights=None, clusters=["psu", "ssu", "person"], fpc=["N1", "N2", "N3"]),
    **{rule: _plain(strata="lonely", single_psu=rule) for rule in ("certainty", "center", "average")},
    "poststratified": lambda data: _plain()(data).poststratify("a", A_TOTALS),
    "calibrated": lambda data: _plain()(data).calibrate(
        "x + b", {"Intercept": 7500, "x": 300, "b[T.yes]": 3500}
    ),
    "raked": lambda data: _plain()(data).rake(MARGINS),
    "jackknife": lambda data: _plain()(data).to_replicates("jackknife"),
    "jackknife_fpc": lambda data: _plain(fpc="N1")(data).to_replicates("jackknife"),
    "jackknife_poststratified": lambda data: (
        _plain()(data).to_replicates("jackknife").poststratify("a", A_TOTALS)
    ),
    **{method: _shipped(method) for method in ("brr", "jk1", "jk2", "sdr")},
    "fay": _shipped("fay", fay=0.3),
    "jkn": _shipped("jkn", rscales=[0.5, 0.75] * 10),
    "bootstrap": _shipped("bootstrap", center="mean"),
    "other": _shipped("other", scale=0.3),
    "sdr_calibrated": lambda data: _shipped("sdr")(data).calibrate("b + x", [7500, 3500, 300]),
    "sdr_raked": lambda data: _shipped("sdr")(data).rake(MARGINS),
    "adjusted": lambda data: (
        _plain()(data.assign(answered=(data.person > 1) | (data.ssu > 1)))
        .adjust_nonresponse("answered", by="b")
        .trim(upper=45)
        .rake(MARGINS, bounds=(0.3, 2))
    ),
    "generated_brr": lambda data: _plain(strata="pair")(data).to_replicates("brr", fay=0.5),
    "generated_bootstrap": lambda data: _plain()(data).to_replicates("bootstrap", n_replicates=60, seed=1),
}


@functools.cache
def _survey():
    return pd.read_csv(REFERENCE / "survey.csv")


def survey():
    """The synthetic three-stage sample: 6 strata, 24 PSUs, 360 rows."""
    return _survey().copy()


def design(name):
    """The data and the design that the R script has under this name."""
    if name in _BUNDLED:
        data = sg.datasets.load(name)
        return data, sg.SurveyDesign(data, **_BUNDLED[name])
    data = survey()
    return data, MAKERS[name](data)


def cases(file, kind=None):
    found = json.loads((REFERENCE / f"{file}.json").read_text())["cases"]
    found = [case for case in found if kind is None or case["kind"] == kind]
    assert found, f"no {kind} cases in {file}"
    return found


def each_case(file, kind=None):
    def label(case):
        return "-".join(
            str(case[key]) for key in ("design", "family", "link", "formula", "subset") if case.get(key)
        )

    return pytest.mark.parametrize("case", cases(file, kind), ids=label)


def family(case):
    links = sm.families.links
    named = {"identity": "Identity", "inverse": "InversePower", "cloglog": "CLogLog", "cauchit": "Cauchy"}
    named["1/mu^2"] = "InverseSquared"
    link = getattr(links, named.get(case["link"], case["link"].capitalize()))()
    extra = {"alpha": 0.5} if case["family"] == "NegativeBinomial" else {}
    return getattr(sm.families, case["family"])(link, check_link=False, **extra)


def glm(formula, data, design, family=None, **options):
    return sg.SurveyGLM.from_formula(formula, data, design=design, family=family, **options).fit()


def close(actual, expected, rtol=1e-6, atol=0.0):
    """Equal to a relative tolerance. A NaN on either side fails."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def close_matrix(actual, expected, rtol=1e-6):
    """As `close`, relative to the largest entry: a covariance can be zero."""
    close(actual, expected, rtol, atol=rtol * np.abs(np.asarray(expected)).max())


def naive_covariance(weighted_influence, data):
    """The with-replacement covariance of a total over the strata and PSUs of `survey`, by loops."""
    totals = (
        pd.DataFrame(weighted_influence).groupby([data["stratum"].to_numpy(), data["psu"].to_numpy()]).sum()
    )
    return sum(len(part) * part.cov().to_numpy() for _, part in totals.groupby(level=0))


def numerical_covariance(estimate, data, step=1e-5):
    """The same for any function of the weights, whose influence is found by nudging each PSU in turn."""
    influence = None
    for rows in data.groupby(["stratum", "psu"]).indices.values():
        nudge = np.zeros(len(data))
        nudge[rows] = step
        change = (estimate(1 + nudge) - estimate(1 - nudge)) / (2 * step)
        influence = np.zeros((len(data), len(change))) if influence is None else influence
        influence[rows[0]] = change
    return naive_covariance(influence, data)


def more(name):
    """A figure of more.json, from R survey 4.5 or a direct implementation in R, with its data and design."""
    case = json.loads((REFERENCE / "more.json").read_text())[name]
    kind, _, replicated = case["design"].partition("_")
    if kind == "surv":
        data = pd.read_csv(REFERENCE / "survival.csv")
        made = sg.SurveyDesign(data, **STRATIFIED)
    else:
        bundled = kind if kind == "nhanes" else f"api{kind}"
        data = sg.datasets.load(bundled)
        made = sg.SurveyDesign(data, **{"weights": "pw", **_BUNDLED[bundled]})
    return case, data, made.to_replicates("jackknife") if replicated else made


def nudged_errors(estimate, data):
    """The errors of ``estimate(data, design).params`` that nudging the weights of each PSU shows."""

    def params(factors):
        moved = data.assign(w=data.w * factors)
        return np.asarray(estimate(moved, sg.SurveyDesign(moved, **STRATIFIED)).params)

    return np.sqrt(numerical_covariance(params, data).diagonal())


def jackknifed_errors(estimate, data):
    """Its errors by a jackknife that drops each PSU and starts again."""
    whole, squares = np.asarray(estimate(data, sg.SurveyDesign(data, **STRATIFIED)).params), 0
    for (stratum, _), rows in data.groupby(["stratum", "psu"]).indices.items():
        size = data.psu[data.stratum == stratum].nunique()
        moved = data.assign(w=data.w * np.where(data.stratum == stratum, size / (size - 1), 1))
        moved.loc[moved.index[rows], "w"] = 0
        found = np.asarray(estimate(moved, sg.SurveyDesign(moved, **STRATIFIED)).params)
        squares += (size - 1) / size * (found - whole) ** 2
    return np.sqrt(squares)
