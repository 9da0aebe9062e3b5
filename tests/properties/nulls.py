"""Every default test under its null hypothesis, in samples that are sparse, unbalanced or misspecified."""

import functools

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import surveyglm as sg
from tests.properties import hostile

SETTINGS = ("balanced", "sparse", "unbalanced", "misspecified")
N_PSUS = 80


def sample(rng, setting):
    """40 strata of 2 PSUs. The factors a, b and c are independent and clustered, and only b has effects.

    Sparse samples have a 4% outcome and a rare level of each factor. Unbalanced ones have PSUs of 3 to 90
    rows, very unequal weights and one rare level. Misspecified ones have unequal variances and wild counts.
    """
    sizes = np.clip(rng.lognormal(2.5, 0.9, N_PSUS), 3, 90).astype(int) if setting == "unbalanced" else 15
    psu = np.repeat(np.arange(N_PSUS), sizes)
    n = len(psu)

    def factor(shares, rare):
        shares = np.array([*shares[:-1], 0.04 * sum(shares)] if rare else shares, dtype=float)
        own = rng.dirichlet(19 * shares / shares.sum(), N_PSUS)
        return (rng.random(n)[:, None] > own.cumsum(axis=1)[psu, :-1]).sum(axis=1)

    a = factor([1] * 5, setting in ("sparse", "unbalanced"))
    b, c = factor([1] * 4, setting == "sparse"), factor([1] * 3, setting == "sparse")
    w = rng.lognormal(0, {"balanced": 0.2, "unbalanced": 0.9}.get(setting, 0.5), n)
    effect, wild = rng.normal(0, 0.3, N_PSUS)[psu], setting == "misspecified"
    x = rng.normal(size=n)
    base = -3.3 if setting == "sparse" else -0.7
    frailty = rng.gamma(0.7, 1 / 0.7, n) if wild else 1
    return pd.DataFrame(
        {
            **{"stratum": psu // 2, "psu": psu, "w": w, "a": a, "b": b, "c": c, "x": x},
            "y": 1 * (rng.random(n) < special.expit(base + 0.2 * b + effect)),
            "count": rng.poisson(np.exp(base + 0.3 + 0.2 * b + effect) * frailty),
            "z": 0.2 * b + effect + rng.normal(size=n) * (0.5 + 0.5 * a if wild else 1),
            "u": rng.normal(size=n),
        }
    )


def _tests(data):
    design = sg.SurveyDesign(data, weights="w", strata="stratum", clusters="psu")
    logit, poisson = sm.families.Binomial(), sm.families.Poisson()

    @functools.cache
    def fit(model, formula, **options):
        return model.from_formula(formula, data, design=design, **options).fit()

    def table(*by):
        return sg.SurveyTable.from_data(data, by, design=design)

    def printed():
        whole = table("a", "b")
        margins = [whole.margin(name).to_frame() for name in "ab"]
        given = {"proportion": "proportion", "nobs": len(data), "deff": "deff", "margin_deffs": margins}
        return sg.SurveyTable.from_published(whole.to_frame(), ["a", "b"], **given).test_independence()

    def printed_logit():
        means = sg.DomainMeans.from_data(data, "y", ["a", "b"], design=design).to_frame().fillna({"se": 0})
        published = sg.DomainMeans.from_published(means, "mean", ["a", "b"], nobs="nobs", se="se")
        return sg.SurveyLogitQL.from_formula("mean ~ C(b)", published).fit().test_fit()

    # Over everyone, v does not depend on u and t not on x, though both do given the other regressor.
    data["v"], data["t"] = data.z + 3 * data.u * data.x, data.z + 3 * data.u
    data["m"] = data.u + data.x
    return {
        "Two-way table": lambda: table("a", "b").test_independence(),
        "Three-way table": lambda: table("a", "b", "c").test_independence(),
        "Printed table, with margins": printed,
        "Log-linear fit": lambda: fit(sg.SurveyLogLinear, "a*b + c").test_fit(),
        "Log-linear term": lambda: fit(sg.SurveyLogLinear, "a*b + a*c").test_terms("a:c"),
        "Logit of cells, fit": lambda: fit(sg.SurveyLogitQL, "y ~ C(b)", by=("a", "b")).test_fit(),
        "Logit of cells, term": lambda: fit(sg.SurveyLogitQL, "y ~ C(b) + C(a)").test_terms("a"),
        "Logit of printed cells, fit": printed_logit,
        "Poisson of cells, fit": lambda: fit(sg.SurveyPoissonQL, "count ~ C(b)", by=("a", "b")).test_fit(),
        "Linear model of cells, fit": lambda: fit(sg.SurveyDomainGLM, "z ~ C(b)", by=("a", "b")).test_fit(),
        "Means": lambda: sg.DomainMeans.from_data(data, "z", "a", design=design).test_terms("a"),
        "Proportions as means": lambda: sg.DomainMeans.from_data(data, "y", "a", design=design).test_terms(
            "a"
        ),
        "Linear term": lambda: fit(sg.SurveyGLM, "z ~ C(a) + C(b)").test_terms("a"),
        "Logit term": lambda: fit(sg.SurveyGLM, "y ~ C(a) + C(b)", family=logit).test_terms("a"),
        "Poisson term": lambda: fit(sg.SurveyGLM, "count ~ C(a) + C(b)", family=poisson).test_terms("a"),
        "Row beside an interaction": lambda: fit(sg.SurveyGLM, "v ~ u * x").anova_table().loc["u"],
        "Sequential row": lambda: fit(sg.SurveyGLM, "t ~ x + m").anova_table(sequential=True).loc["x"],
        "Fixed effects, term": lambda: fit(sg.SampleLikelihoodFixedEffects, "z ~ C(a) + C(b)").test_terms(
            "a"
        ),
        "Informativeness": lambda: fit(sg.SampleLikelihoodFixedEffects, "z ~ C(b)").test_informativeness(),
    }


def one_draw(rng, setting):
    """By test: whether it rejected at 5%, and whether it did so without a warning. NaN if it was refused."""
    found = {}
    for name, test in _tests(sample(rng, setting)).items():
        with hostile.listening() as said:
            try:
                pvalue = test().pvalue
            except sg.SurveyError:
                pvalue = np.nan
        rejected = np.nan if np.isnan(pvalue) else float(pvalue < 0.05)
        found[name, "rejected"], found[name, "silently"] = rejected, rejected * (not said)
    return found
