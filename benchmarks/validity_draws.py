"""One simulated survey, and every test and interval on it."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import surveyglm as sg

ROWS_PER_PSU = 30
SHAPES = [(2, 2), (3, 3), (5, 4), (6, 6)]


def clustered(rng, shares, psu, icc):
    """A category for each row, from shares that each PSU draws from a Dirichlet law about `shares`."""
    own = rng.dirichlet(shares * (1 / icc - 1), psu.max() + 1).cumsum(axis=1)
    return np.minimum((rng.random((len(psu), 1)) > own[psu]).sum(axis=1), len(shares) - 1)


def margin(size):
    return np.linspace(1, 2, size) / (1.5 * size)


def draw(rng, df, icc, effect):
    """`df` strata of two PSUs. `effect` is zero under the null, and shrinks as the sample grows."""
    psu = np.repeat(np.arange(2 * df), ROWS_PER_PSU)
    n, step = len(psu), effect * np.sqrt((1 + 8 * icc) / df)

    def noise():
        return np.sqrt(icc) * rng.normal(size=2 * df)[psu] + np.sqrt(1 - icc) * rng.normal(size=n)

    data = {
        "stratum": psu // 2,
        "psu": psu,
        "w": rng.lognormal(0, 0.4, n) * rng.lognormal(0, 0.2, 2 * df)[psu],
    }
    for r, c in SHAPES:
        tilt = 1 + step * np.outer(np.linspace(-1, 1, r), np.linspace(-1, 1, c)) * (
            0.45 if r == 2 else 1 + r / 12
        )
        shares = np.maximum(np.outer(margin(r), margin(c)) * tilt, 1e-4).ravel()
        data[f"row{r}"], data[f"column{r}"] = np.divmod(clustered(rng, shares / shares.sum(), psu, icc), c)
    data["g"], data["h"] = (clustered(rng, margin(size), psu, icc) for size in (6, 2))
    data["x"], signal = noise(), step * (data["g"] - 2.5) / 3
    data["z"] = 0.5 * data["x"] + signal + noise()
    data["y"] = rng.random(n) < special.expit(0.5 * data["x"] + 2.2 * signal + 1.5 * noise())
    return pd.DataFrame(data)


def pvalues(label, test):
    return {(label, name): p for name, p in test.summary_frame().pvalue.items()}


def wald_pvalues(label, run):
    """A Wald test needs more design df than constraints."""
    try:
        return pvalues(label, run(statistic="wald"))
    except sg.SurveyError:
        return {}


def survey(rng, df, icc, kind, effect):
    """The data and their design. `kind` makes the strata's weights unequal, or keeps a domain."""
    data = draw(rng, df, icc, effect)
    if kind in ("unequal", "effective"):
        data["w"] *= np.geomspace(1, 5.5, df)[data.stratum]
    counted = "effective" if kind == "effective" else "design"
    design = sg.SurveyDesign(data, weights="w", strata="stratum", clusters="psu", df=counted)
    if kind == "domain":  # each PSU has its own share of it, and some have none
        data = data[rng.random(len(data)) < rng.beta(1, 1, 2 * df)[data.psu]]
    return data, design


def tests(rng, *setting):
    (data, design), out = survey(rng, *setting), {}
    for r, c in SHAPES:
        table = sg.SurveyTable.from_data(data, [f"row{r}", f"column{r}"], design=design)
        out |= pvalues(f"{r} x {c} table, Pearson", table.test_independence())
        out |= wald_pvalues(f"{r} x {c} table, Wald", table.test_independence)
        if r == 3:
            out |= pvalues("3 x 3 table, deviance", table.test_independence(statistic="deviance"))
    nested = sg.SurveyLogLinear.from_formula("row3 * column3 + h", data, design=design).fit()
    out |= pvalues("Log-linear term, Pearson", nested.test_terms("row3:column3"))
    logit = fit_logit(data, design)
    out |= wald_pvalues("Logit term, Wald", partial(logit.test_terms, "g"))
    for name in ("deviance", "score"):
        out |= pvalues(f"Logit term, {name}", logit.test_terms("g", statistic=name))
    means = sg.DomainMeans.from_data(data, "z", "g", design=design)
    out |= wald_pvalues("Six means, Wald", partial(means.test_terms, "g"))
    out |= pvalues("Six means, modified Wald", means.test_terms("g", statistic="modified"))
    return out


def fit_logit(data, design):
    return sg.SurveyGLM.from_formula("y ~ C(g) + x", data, design=design, family=sm.families.Binomial()).fit()


def intervals(rng, *setting):
    data, design = survey(rng, *setting)
    table, logit = sg.SurveyTable.from_data(data, ["row3", "column3"], design=design), fit_logit(data, design)
    means = sg.DomainMeans.from_data(data, "z", "g", design=design)
    moments = sg.SurveyCovariance.from_data(data, ["x", "z"], design=design)
    share, naive = margin(3)[0] ** 2, 1.96 * means.bse[0] / means.deft[0]
    limits = {
        "Domain mean, ignoring the design": (means.params[0] + np.array([-naive, naive]), 0),
        "Domain mean": (means.conf_int().iloc[0], 0),
        "Proportion of 5%, logit": (table.to_frame().loc[0, ["lower", "upper"]], share),
        "Proportion of 5%, Korn-Graubard": (
            table.to_frame(interval="korn-graubard").loc[0, ["lower", "upper"]],
            share,
        ),
        "Logit coefficient": (logit.conf_int().iloc[1], 0),
        "Predictive margin": (logit.predictive_margins("g", values=[0]).conf_int().iloc[0], 0.5),
    }
    for level in ("total", "within", "between"):
        limits[f"Correlation, {level}"] = (
            moments.corr_estimates(level).conf_int().iloc[0],
            0.5 / np.sqrt(1.25),
        )
        limits[f"Slope, {level}"] = (moments.regress("z ~ x", level).conf_int().iloc[0], 0.5)
    return {name: float(lower <= truth <= upper) for name, ((lower, upper), truth) in limits.items()}
