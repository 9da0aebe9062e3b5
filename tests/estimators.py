"""Every estimator as a function of (data, design, subset), for tests that must hold of all of them."""

import numpy as np
import statsmodels.api as sm

import surveyglm as sg
from tests.helpers import BINOMIAL


def _fitter(kind, formula, **fixed):
    return lambda data, design, subset=None: kind.from_formula(
        formula, data, design=design, subset=subset, **fixed
    ).fit()


def _two_level(kind, formula, **fixed):
    def fit(data, design, subset=None):
        data = data.assign(group_weight=np.exp(data["N2"].astype(float) / 9 - data["N1"].astype(float) / 20))
        options = {"groups": "district", "group_weights": "group_weight", "subset": subset, **fixed}
        return kind.from_formula(formula, data, design=design, **options).fit(scaling="size")

    return fit


TWO_LEVEL = ("variance_components", "mixed")

MODELS = {
    "glm": _fitter(sg.SurveyGLM, "y ~ a + C(c) + xm", family=BINOMIAL),
    "within": _fitter(
        sg.SurveyGLM, "count ~ a + xm", family=sm.families.Poisson(), within="stratum", exposure="expo"
    ),
    "ordered": _fitter(sg.SurveyOrderedModel, "c ~ a + xm", link="probit"),
    "multinomial": _fitter(sg.SurveyMNLogit, "I(count % 3) ~ a + xm"),
    "negative_binomial": _fitter(sg.SurveyNegativeBinomial, "I(count * failures) ~ a + xm", exposure="expo"),
    "cox": _fitter(sg.SurveyPHReg, "failures ~ a + xm", status="y", baseline="b", ties="efron"),
    "log_linear": _fitter(sg.SurveyLogLinear, "a + b * y"),
    "poisson_ql": _fitter(sg.SurveyPoissonQL, "count ~ a + b"),
    "logit_ql": _fitter(sg.SurveyLogitQL, "y ~ a + b"),
    "domain_glm": _fitter(sg.SurveyDomainGLM, "z ~ a + c"),
    "fixed_effects": _fitter(sg.SampleLikelihoodFixedEffects, "z ~ a + xm"),
    "variance_components": _two_level(sg.SampleLikelihoodVarComp, "z ~ a + xm"),
    "mixed": _two_level(sg.SurveyMixedGLM, "count ~ a + xm", family=sm.families.Poisson()),
}


def _flat(*parts):
    return np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts])


def _of_model(fit):
    def numbers(*arguments):
        result = fit(*arguments)
        return _flat(result.params, result.bse, result.deff, result.conf_int(), result.test_terms("a").pvalue)

    return numbers


def _glm_more(*arguments):
    result = MODELS["glm"](*arguments)
    tests = [result.test_terms("a", statistic=name) for name in ("deviance", "score")]
    return _flat(
        result.predictive_margins("a").bse,
        result.get_margeff().bse,
        [[t.uncorrected, t.pvalue] for t in tests],
        result.aic,
    )


def _table(data, design, subset=None):
    table = sg.SurveyTable.from_data(data, ["b", "y"], design=design, subset=subset)
    return _flat(
        table.proportions,
        table.deff,
        table.test_independence().pvalue,
        table.test_independence(statistic="wald").pvalue,
    )


def _means(data, design, subset=None):
    means = sg.DomainMeans.from_data(data, "xm", "a", design=design, subset=subset)
    return _flat(means.params, means.bse, means.deff, means.test_terms("a").pvalue)


def _covariance(data, design, subset=None):
    moments = sg.SurveyCovariance.from_data(
        data, ["x", "z", "xm"], design=design, subset=subset, groups="district"
    )
    return _flat(
        moments.cov_mean,
        moments.cov("between"),
        moments.corr_estimates("within").bse,
        moments.regress("z ~ x").bse,
    )


def _descriptive(data, design, subset=None):
    options = {"design": design, "subset": subset}
    ratios = sg.DomainRatios.from_data(data, "count", "expo", "a", **options)
    several = sg.DomainMeans.from_data(data, ["y", "b"], ["a", "c"], **options).standardize(
        "a", {"p": 1, "q": 2, "r": 3}
    )
    quantiles = sg.DomainQuantiles.from_data(
        data, ["xm", "z"], "b", q=[0.4, 0.5], rule="interpolate", **options
    )
    return _flat(
        ratios.conf_int(),
        ratios.transform(lambda r: r["p"] / r["q"]).bse,
        several.to_frame(interval="nchs")[["mean", "se", "lower"]],
        quantiles.params,
        np.nan_to_num(quantiles.cov_params()),
        sg.rank_test(data, "count", "a", **options).pvalue,
    )


def _totals(data, design, subset=None):
    return _flat(sg.DomainTotals.from_data(data, ["expo", "y"], "b", design=design, subset=subset).cv)


def _curves(data, design, subset=None):
    curves = sg.SurveySurvfunc.from_data(data, "failures", "y", "b", design=design, subset=subset, entry="u")
    return _flat(curves.at([3, 4]).conf_int(), curves.quantiles(0.15).params, curves.test_logrank().pvalue)


def _subgroups(*arguments):
    result = MODELS["glm"](*arguments)
    margins = result.predictive_margins("a", by="b", at={"xm": 0.2}, subset="u > 0.2")
    return _flat(
        margins.bse,
        margins.contrasts(over=["a", "b"]).pvalues,
        result.pseudo_rsquared(),
        result.test_fit(groups=4).pvalue,
    )


def _described(data, design, subset=None):
    frame = sg.describe(
        data, ["a", "xm", "z"], "y", design=design, subset=subset, median=["z"], smd=True
    ).to_frame()
    return _flat(frame[["nobs", "missing", "estimate", "pvalue", "smd"]])


NUMBERS = {name: _of_model(fit) for name, fit in MODELS.items()}
NUMBERS.update(glm_more=_glm_more, table=_table, means=_means, covariance=_covariance)
NUMBERS.update(
    curves=_curves, totals=_totals, descriptive=_descriptive, subgroups=_subgroups, described=_described
)
