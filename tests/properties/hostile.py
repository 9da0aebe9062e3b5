"""Awkward but ordinary samples: heavy tails, far rows, tiny subgroups, rare outcomes, odd weights."""

import contextlib
import warnings

import numpy as np
import pandas as pd

import surveyglm as sg


@contextlib.contextmanager
def listening():
    """Collects the messages of SurveyWarnings. A RuntimeWarning is a fault."""
    said = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", sg.SurveyWarning)
        warnings.simplefilter("error", RuntimeWarning)
        warnings.showwarning = lambda message, *_: said.append(str(message))
        yield said


def regressor(rng, n):
    kind = rng.choice(["normal", "lognormal", "heavy", "far", "whole"])
    x = {
        "lognormal": rng.lognormal(0, 2, n),
        "heavy": rng.standard_t(1.5, n),
        "whole": rng.integers(0, 4, n) * 1.0,
    }.get(kind, rng.normal(size=n))
    if kind == "far":
        x[0] = rng.choice([-1, 1]) * 10 ** rng.uniform(0.7, 4)
    return x


def rows(rng):
    """Rows in 4 to 8 strata. Stratum 0 is a census in `N`, and in `lonely` one PSU stands alone."""
    n, n_strata = int(rng.choice([30, 80, 300])), rng.integers(4, 9)
    psu = np.concatenate([np.arange(3 * n_strata), rng.integers(0, 3 * n_strata, n - 3 * n_strata)])
    data = pd.DataFrame({"psu": rng.permutation(psu), "x": regressor(rng, n), "u": rng.random(n)})
    data["stratum"] = data.psu // 3
    data["lonely"] = data.stratum.mask(data.psu == 3, 99)
    data["N"] = np.where(data.stratum == 0, 3, 20)
    data["g"] = rng.choice(list("abc"), n, p=rng.permutation([0.6, 0.34, 0.06]))
    data["h"] = rng.choice(list("uv"), n)
    data["w"] = rng.lognormal(3, rng.choice([0.1, 1, 2]), n)
    data.loc[0, "w"] *= rng.choice([1, 1e-3])
    data.loc[data.g == "b", "w"] *= rng.choice([1, 1, 1e-5])
    data["w"] *= rng.random(n) > rng.choice([0, 0.1])
    signal = (
        np.clip(rng.choice([0, 1, 3]) * (data.x - data.x.median()), -4, 4) + rng.normal(size=24)[data.psu] / 2
    )
    data["y"] = 1 * (rng.logistic(size=n) < signal + rng.choice([-3, 0, 2]))
    data["count"] = rng.poisson(np.exp(signal / 2 + rng.choice([-2, 1])))
    data["size"] = rng.gamma(2, np.exp(signal / 3))
    data["z"] = signal + rng.standard_t(3, n)
    data.loc[0, "y"] = 1 * (data.x[0] < data.x.median())  # against the trend
    if rng.random() < 0.4:
        data.loc[data.g == rng.choice(list("abc")), ["y", "count"]] = rng.integers(2), 0
    return data


DESIGNS = {
    "weights": lambda data: sg.SurveyDesign(data, weights="w"),
    "strata": lambda data: sg.SurveyDesign(data, weights="w", strata="stratum"),
    "clusters": lambda data: sg.SurveyDesign(data, weights="w", strata="stratum", clusters="psu"),
    "census": lambda data: sg.SurveyDesign(data, weights="w", strata="stratum", clusters="psu", fpc="N"),
    **{
        rule: lambda data, rule=rule: sg.SurveyDesign(
            data, weights="w", strata="lonely", clusters="psu", single_psu=rule
        )
        for rule in ("certainty", "center", "average")
    },
    "poststratified": lambda data: DESIGNS["clusters"](data).poststratify("h", {"u": 400, "v": 700}),
    "jackknife": lambda data: DESIGNS["census"](data).to_replicates("jackknife"),
    "bootstrap": lambda data: DESIGNS["center"](data).to_replicates("bootstrap", n_replicates=12, seed=1),
    "shipped": lambda data: _shipped(data),
}


def _shipped(data):
    """Successive-difference replicates, some of them negative as in the American Community Survey."""
    factors = np.random.default_rng(0).choice([-0.1, 0.3, 1, 1.7], (24, 10), p=[0.04, 0.23, 0.46, 0.27])
    columns = {f"r{k}": data.w * factors[data.psu, k] for k in range(10)}
    return sg.ReplicateDesign(data.assign(**columns), weights="w", replicates=list(columns), method="sdr")
