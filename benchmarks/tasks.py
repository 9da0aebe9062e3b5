"""What is timed: each task from a DataFrame to standard errors or a test, design included.

A task returns one number, so that the programs can be seen to compute the same thing.
"""

from functools import partial

import numpy as np
import statsmodels.api as sm

import surveyglm as sg
from benchmarks.workloads import GLM_FORMULA, NUMERIC

BINOMIAL = sm.families.Binomial()


def design(data):
    return sg.SurveyDesign(data, weights="w", strata="stratum", clusters="psu")


def logit(data, made=None, formula=GLM_FORMULA, **options):
    model = sg.SurveyGLM.from_formula(formula, data, design=made or design(data), family=BINOMIAL, **options)
    return model.fit().bse["x0"]


def logit_within(data):
    return logit(data, within=True)


def occupations(data):
    model = sg.SurveyGLM.from_formula(f"{GLM_FORMULA} + C(occ)", data, design=design(data), family=BINOMIAL)
    return model.fit().params["x0"]


def _with_response(model, response, data, **options):
    return model.from_formula(response + GLM_FORMULA[1:], data, design=design(data), **options).fit()


def ordered(data):
    return _with_response(sg.SurveyOrderedModel, "grade", data).params["x0"]


def multinomial(data):
    return _with_response(sg.SurveyMNLogit, "grade", data).params["1:x0"]


def cox(data):
    return _with_response(sg.SurveyPHReg, "months", data, status="died").bse["x0"]


def counties(data):
    return sg.DomainMeans.from_data(data, "z", ["county", "d"], design=design(data)).to_frame().se[0]


def follow_ups(data):
    """What comes after a fit or a design, each with what it should be compared with."""
    result = sg.SurveyGLM.from_formula(GLM_FORMULA, data, design=design(data), family=BINOMIAL).fit()
    yield "``get_margeff()`` of the logit", result.get_margeff, "the logit", lambda: logit(data)
    yield (
        "Its deviance ``anova_table()``",
        lambda: result.anova_table(statistic="deviance"),
        "the logit",
        lambda: logit(data),
    )
    few = data.head(200_000)
    means = [
        partial(sg.DomainMeans.from_data, few, "z", "dom", design=each)
        for each in (design(few).to_replicates("jackknife"), design(few))
    ]
    yield "200 means of 200,000 rows, jackknife", means[0], "linearised ones", means[1]


def replicates(data):
    return logit(
        data, sg.ReplicateDesign(data, weights="w", replicates="rw", method="fay", fay=0.3, center="mean")
    )


def table(data):
    return sg.SurveyTable.from_data(data, ["a", "b"], design=design(data)).test_independence().pvalue


def big_table(data):
    cells = data.assign(tenth=data.psu % 10)
    unclustered = sg.SurveyDesign(cells, weights="w", strata="stratum")
    return sg.SurveyTable.from_data(cells, ["dom", "tenth"], design=unclustered).test_independence().pvalue


def log_linear(data):
    result = sg.SurveyLogLinear.from_formula("(a + b + c + d)**2", data, design=design(data)).fit()
    return result.test_fit(statistic="deviance").uncorrected


def means(data):
    return np.sqrt(sg.DomainMeans.from_data(data, "z", "dom", design=design(data)).cov_params().iloc[0, 0])


def totals(data):
    return sg.DomainTotals.from_data(data, "z", "dom", design=design(data)).to_frame().se[0]


def ratios(data):
    return sg.DomainRatios.from_data(data, "z", "y", "dom", design=design(data)).to_frame().se[0]


def medians(data):
    return sg.DomainQuantiles.from_data(data, "z", "dom", design=design(data)).to_frame()["quantile"][0]


def covariance(data):
    moments = sg.SurveyCovariance.from_data(data, NUMERIC, design=design(data))
    matrices = {level: moments.cov(level) for level in ("total", "within", "between")}
    return matrices["total"].iloc[0, 0]


def mixed(data, estimator="ml"):
    data = data.assign(group_weight=1.0 + data.psu % 5)
    options = {"design": design(data), "groups": "psu", "group_weights": "group_weight"}
    return (
        sg.SampleLikelihoodVarComp.from_formula("z ~ x0 + x1 + x2", data, **options).fit(estimator).group_var
    )


def raking(data):
    margins = {name: data.w.groupby(data[name]).sum() for name in ["a", "b", "c", "d", "grade"]}
    tilted = {name: totals * np.linspace(1, 1.3, len(totals)) for name, totals in margins.items()}
    scaled = {name: totals * data.w.sum() / totals.sum() for name, totals in tilted.items()}
    return design(data).rake(scaled, bounds=(0.7, 1.3)).weights.iloc[0]


def _two_level(formula, data, **options):
    model = sg.SurveyMixedGLM.from_formula(formula, data, design=design(data), groups="psu", **options)
    return model.fit("ml", n_points=7).params["x0"]


def slopes(data):
    return _two_level("v ~ x0 + x1 + x2", data, re_formula="x0")


def mixed_logit(data):
    return _two_level("y ~ x0 + x1 + x2", data, family=BINOMIAL)


# ---- Peers. Converting the data to the form that a peer wants is not timed.


def numpy_covariance(data):
    values, weights = data[NUMERIC].to_numpy(), data.w.to_numpy()
    return lambda: np.cov(values, rowvar=False, aweights=weights, ddof=0)[0, 0]


def glum_task(data):
    """The estimates alone, with no errors."""
    import glum

    x = data[[*NUMERIC, "a", "b", "occ"]].astype(dict.fromkeys(["a", "b", "occ"], "category"))
    model = glum.GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True)
    return lambda: model.fit(x, data.y, sample_weight=data.w).coef_[0]


def svy_task(name, data):
    import polars
    import svy

    frame = polars.from_pandas(data)

    def sample():
        if name != "replicates":
            return svy.Sample(frame, svy.Design(stratum="stratum", psu="psu", wgt="w"))
        weights = svy.RepWeights(method="brr", prefix="rw", n_reps=80, fay_coef=0.3)
        return svy.Sample(frame, svy.Design(wgt="w", rep_wgts=weights))

    def regression():
        method = "replication" if name == "replicates" else "taylor"
        fit = sample().glm.fit(
            "y", x=[*NUMERIC, svy.Cat("a"), svy.Cat("b")], family="binomial", method=method
        )
        return next(each.se for each in fit.fitted.coefs if each.term == "x0")

    def crosstab():
        return sample().categorical.tabulate("a", "b").stats.f.p_value

    def first(method, *variables):
        found = getattr(sample().estimation, method)(*variables, by="dom").estimates
        return next(
            each.est if method == "median" else each.se for each in found if str(each.by_level[0]) == "0"
        )

    return {
        "logit": regression,
        "replicates": regression,
        "table": crosstab,
        "means": partial(first, "mean", "z"),
        "totals": partial(first, "total", "z"),
        "ratios": partial(first, "ratio", "z", "y"),
        "medians": partial(first, "median", "z"),
    }[name]
