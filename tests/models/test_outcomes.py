"""Ordered, multinomial and negative binomial models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import surveyglm as sg
from surveyglm._models.outcomes.counts import _gamma_terms
from tests.helpers import (
    BINOMIAL,
    MAKERS,
    close,
    glm,
    jackknifed_errors,
    more,
    nudged_errors,
    survey,
)
from tests.properties.hostile import listening
from tests.sizes.test_dask import both, one_thread  # noqa: F401


def graded():
    data = survey()
    return data.assign(
        grade=np.digitize(data.z, [9, 10.2, 11.5]),
        visits=data["count"] * data.failures,
        place=data.index % 20,
    )


def fitter(kind, response, **options):
    return lambda data, design, terms="a + x": kind.from_formula(
        f"{response} ~ {terms}", data, design=design, **options
    ).fit()


KINDS = {
    **{link: fitter(sg.SurveyOrderedModel, "grade", link=link) for link in ("logit", "probit", "cloglog")},
    "multinomial": fitter(sg.SurveyMNLogit, "c", base=3),
    "counts": fitter(sg.SurveyNegativeBinomial, "visits", exposure="expo"),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def banded(name):
    case, data, design = more(name)
    return case, data.assign(band=pd.cut(data.api00, [0, 550, 650, 750, 1000], labels=[1, 2, 3, 4])), design


@pytest.mark.parametrize(
    "name", ["ordinal_logit_clus1", "ordinal_probit_strat", "multinomial_clus1", "multinomial_clus2"]
)
def test_against_r(name):
    case, data, design = banded(name)
    if name.startswith("ordinal"):
        result = sg.SurveyOrderedModel.from_formula(
            "band ~ ell + mobility", data, design=design, link=name.split("_")[1]
        ).fit()
    else:
        result = sg.SurveyMNLogit.from_formula("stype ~ ell + meals", data, design=design).fit()
    close([result.params, result.bse], [case["estimate"], case["se"]])
    assert list(result.params.index) == [each.replace("(Intercept)", "Intercept") for each in case["names"]]


@pytest.mark.parametrize("name", ["negbin_clus1", "negbin_clus1_jk"])
def test_counts_against_r(name):
    case, data, design = more(name)
    result = sg.SurveyNegativeBinomial.from_formula("enroll ~ ell + meals", data, design=design).fit()
    found = result.transform(lambda p: [*p[:3], np.log(p["alpha"])])
    close([found.params, found.bse], [case["estimate"], case["se"]])


def test_parallel_slopes():
    case, data, design = banded("parallel_clus1")
    result = sg.SurveyOrderedModel.from_formula("band ~ ell + mobility", data, design=design).fit()
    test = result.test_parallel()
    close(
        [test.uncorrected, test.statistic, test.df_num, test.df_denom, test.pvalue],
        list(case["test"].values()),
    )
    assert (
        result.test_parallel("ell").df == 2 and result.test_parallel(statistic="modified").correction == "F"
    )


def loglike(kind, params, data, columns):
    """Written with SciPy's distributions."""
    x = np.column_stack([np.ones(len(data)), data.a == "q", data.a == "r", data.x])[:, columns]
    if kind == "counts":
        mu, k = np.exp(x @ params[:-1]) * data.expo, 1 / params[-1]
        each = stats.nbinom.pmf(data.visits, k, k / (k + mu))
    elif kind == "multinomial":
        odds = np.exp(np.insert(x @ params.reshape(3, -1).T, 2, 0, axis=1))
        each = odds[np.arange(len(data)), data.c - 1] / odds.sum(axis=1)
    else:
        law = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}[kind]
        cuts = np.r_[-np.inf, params[-3:], np.inf]
        eta = x[:, 1:] @ params[:-3]
        each = law.cdf(cuts[data.grade + 1] - eta) - law.cdf(cuts[data.grade] - eta)
    return np.log(each) @ data.w / data.w.mean()


@every_kind
def test_the_maximum_its_errors_and_its_deviance(design, kind):
    data, fit = graded(), KINDS[kind]
    large, small = fit(data, design), fit(data, design, "x")
    params = large.params.to_numpy()
    slopes = optimize.approx_fprime(params - 5e-7, lambda p: loglike(kind, p, data, [0, 1, 2, 3]), 1e-6)
    assert np.abs(slopes).max() < 2e-3
    close(large.bse, nudged_errors(fit, data), 1e-6)
    gap = 2 * (
        loglike(kind, params, data, [0, 1, 2, 3]) - loglike(kind, small.params.to_numpy(), data, [0, 3])
    )
    close(large.test_terms("a", statistic="deviance").uncorrected, gap, 1e-8)
    for statistic in ("wald", "deviance", "score"):
        expected = large.test_terms("a", statistic=statistic).pvalue
        close(
            [
                large.compare(small, statistic=statistic).pvalue,
                fit(data, design, "a + x + a:x").anova_table(statistic=statistic).pvalue["a"],
            ],
            [expected] * 2,
            1e-7,
        )


@pytest.mark.parametrize("kind", ["cloglog", "multinomial", "counts"])
def test_margins_and_predictions(design, kind):
    data, fit = graded(), KINDS[kind]
    result, rows = fit(data, design), data[data.b == "no"]
    close(
        result.predictive_margins("a", by="b").params["no"].loc[["q"]],
        np.atleast_1d(np.average(result.predict(rows.assign(a="q")), 0, rows.w)),
        1e-10,
    )
    rise = (
        result.predict(data.assign(x=data.x + 1e-6)) - result.predict(data.assign(x=data.x - 1e-6))
    ) / 2e-6
    close(result.get_margeff(variables="x").params, np.atleast_1d(np.average(rise, 0, data.w)), 1e-6)

    def effects(frame, made):
        return fit(frame, made).get_margeff()

    close(effects(data, design).bse, nudged_errors(effects, data), 1e-5)
    close(effects(data, MAKERS["jackknife"](data)).bse, jackknifed_errors(effects, data), 1e-6)
    one = data.iloc[[5]]
    errors = nudged_errors(
        lambda frame, made: pd.DataFrame({"params": np.ravel(fit(frame, made).predict(one))}), data
    )
    close(result.get_prediction(one).summary_frame().mean_se, errors, 1e-6)


@pytest.mark.parametrize("maker", ["stratified", "raked", "sdr"])
@pytest.mark.parametrize("model", [sg.SurveyOrderedModel, sg.SurveyMNLogit])
def test_two_levels_are_a_logit(data, model, maker):
    design = MAKERS[maker](data)
    ours = model.from_formula("y ~ a + x", data, design=design).fit()
    logit = glm("y ~ a + x", data, design, BINOMIAL)
    order = [0, 1, 2, 3] if model is sg.SurveyMNLogit else [1, 2, 3, 0]
    close(
        ours.summary_frame()[["se", "pvalue", "deff"]],
        logit.summary_frame()[["se", "pvalue", "deff"]].iloc[order],
        1e-6,
    )
    for statistic in ("deviance", "score"):
        close(*(each.test_terms("a", statistic=statistic).pvalue for each in (ours, logit)), 1e-6)
    close(
        ours.predictive_margins("a").summary_frame().xs(1, level="outcome"),
        logit.predictive_margins("a").summary_frame(),
        1e-6,
    )
    close([ours.aic, ours.pseudo_rsquared()], [logit.aic, logit.pseudo_rsquared()], 1e-7)


@every_kind
def test_scale_and_wide_factors_change_nothing(design, kind):
    data, fit = graded(), KINDS[kind]
    expected = fit(data, design, "a + x + I(x**2)").test_terms("a", statistic="score").pvalue
    close(
        fit(data, design, "a + I(x + 2000) + I(1e9 * (x + 2000)**2)")
        .test_terms("a", statistic="score")
        .pvalue,
        expected,
        1e-5,
    )
    dummies = pd.get_dummies(data.place, prefix="p", drop_first=True, dtype=float)
    with listening():
        coded = fit(data, design, "C(place) + x")
        dense = fit(data.join(dummies), design, " + ".join([*dummies, "x"]))
    np.testing.assert_allclose(
        coded.summary_frame()[["estimate", "se", "deff"]],
        dense.summary_frame()[["estimate", "se", "deff"]],
        1e-6,
        1e-9,
    )


@every_kind
def test_a_separated_level_leaves_the_others_as_without_it(design, kind):
    data, fit = graded(), KINDS[kind]
    data.loc[data.a == "r", ["grade", "c", "visits"]] = 3, 3, 0
    with listening() as said:
        result = fit(data, design)
        margins = result.predictive_margins("a")
    without = fit(data[data.a != "r"], design)
    assert (
        any("No finite estimate exists for" in each and "a[T.r]" in each for each in said)
        and result.converged
    )
    close(
        result.summary_frame().loc[without.params.index, ["estimate", "se"]],
        without.summary_frame()[["estimate", "se"]],
        1e-6,
    )
    assert result.params.drop(without.params.index).isna().all() and margins.params.loc[["r"]].isna().all()
    assert (
        np.isin(result.predict(data[data.a == "r"]), (0, 1)).all()
        and result.test_terms("a", statistic="score").pvalue < 0.01
    )


@pytest.mark.filterwarnings("ignore:.*rests on 3 PSUs")
@pytest.mark.parametrize("kind", ["logit", "multinomial"])
def test_a_level_that_is_empty_in_a_replicate(kind):
    data = graded()
    data.loc[data.grade == 1, "grade"], data.loc[data.c == 2, "c"] = 2, 1
    data.loc[data.index[:6], ["grade", "c"]] = 1, 2
    with listening() as said:
        result = KINDS[kind](data, MAKERS["jackknife"](data), "x")
    name = "x" if kind == "logit" else "4:x"
    expected = jackknifed_errors(
        lambda frame, made: pd.DataFrame({"params": KINDS[kind](frame, made, "x").params[[name]]}), data
    )
    close(result.bse[[name]], expected, 1e-6 if kind == "logit" else 0.01)
    assert any("held at their full-sample values" in each for each in said) == (kind == "multinomial")


def test_levels_need_an_order_and_rows(data, design):
    for column in (data.a, data.a.astype("category")):
        with pytest.raises(sg.SurveyError, match="ordered=True"):
            sg.SurveyOrderedModel.from_formula("k ~ x", data.assign(k=column), design=design)
    data["k"] = pd.Categorical(data.a, ["r", "none", "p", "q"], ordered=True)
    with pytest.warns(sg.SurveyWarning, match="left out: none"):
        result = sg.SurveyOrderedModel.from_formula("k ~ x", data, design=design).fit()
    assert list(result.params.index) == ["x", "r|p", "p|q"] and list(result.predict()) == ["r", "p", "q"]
    with pytest.raises(sg.SurveyError, match="base='s' is not among"):
        sg.SurveyMNLogit.from_formula("a ~ x", data, design=design, base="s")


def test_underdispersion_gives_poisson(data, design):
    with pytest.warns(sg.SurveyWarning, match="alpha is 0"):
        result = sg.SurveyNegativeBinomial.from_formula("c ~ a + x", data, design=design).fit()
    poisson = glm("c ~ a + x", data, design, sm.families.Poisson())
    close(result.summary_frame()[:-1], poisson.summary_frame(), 1e-7)
    close(result.get_margeff().bse, poisson.get_margeff().bse, 1e-7)
    close(*(each.test_terms("a", statistic="deviance").pvalue for each in (result, poisson)), 1e-6)
    assert result.params["alpha"] == 0 and np.isnan(result.bse["alpha"])


@pytest.mark.parametrize("k", [39.0, 41.0, 1e4])
def test_the_series_near_poisson(k):
    steps = np.arange(7)
    value, slope, bend = _gamma_terms(np.array([7.0]), k)
    close([value, slope], [[np.log1p(steps / k).sum()], [(1 / (k + steps)).sum() - np.log1p(7 / k)]], 1e-9)
    close(bend, [7 / (k * (k + 7)) - (1 / (k + steps) ** 2).sum()], 1e-9)


@pytest.mark.parametrize("kind", ["logit", "multinomial", "counts"])
def test_partitions_pooling_and_reports(kind, design):
    def numbers(frame, made):
        result = KINDS[kind](frame, made)
        return np.r_[
            result.bse, result.predictive_margins("a").bse, result.test_terms("a", statistic="score").pvalue
        ]

    both(numbers, graded(), MAKERS["fay"] if kind == "logit" else MAKERS["stratified"])
    result = KINDS[kind](graded(), design)
    pooled = sg.pool([result, result])
    close(
        pooled.summary_frame(exponentiate=True).iloc[:, :2],
        result.summary_frame(exponentiate=True).iloc[:, :2],
    )
    frame = (
        sg.regression_table([result, pooled], exponentiate=True)
        .to_frame()
        .query("model == 'Model 1' and not reference")
    )
    close(
        frame.estimate.sort_values(),
        np.sort(
            [
                *np.exp(result.params[: frame.is_coefficient.sum()]),
                *result.params[frame.is_coefficient.sum() :],
            ]
        ),
    )


def test_a_far_row_that_is_fitted_changes_nothing():
    data = graded()
    far = data.assign(x=data.x.mask(data.index == data.grade.argmin(), -1000.0))
    ours, rest = (KINDS["cloglog"](each, MAKERS["stratified"](far)) for each in (far, far[far.x > -1000]))
    close([ours.params, ours.bse], [rest.params, rest.bse])


def test_a_large_count_does_not_hide_the_dispersion():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=40)})
    data["y"] = rng.negative_binomial(1, 1 / (1 + np.exp(0.5 + 0.5 * data.x)))
    data.loc[0] = [8, 1000]
    result = sg.SurveyNegativeBinomial.from_formula("y ~ x", data, design=sg.SurveyDesign(data)).fit()
    best = optimize.minimize(
        lambda b: -stats.nbinom.logpmf(data.y, 1 / b[2], 1 / (1 + b[2] * np.exp(b[0] + b[1] * data.x))).sum(),
        [0.5, 0.5, 1],
        method="Nelder-Mead",
        tol=1e-9,
    )
    close(result.params, best.x, 1e-5)


@pytest.mark.parametrize("kind", [sg.SurveyNegativeBinomial, sg.SurveyGLM])
def test_margins_at_an_exposure(data, design, kind):
    options = {"family": sm.families.Poisson()} if kind is sg.SurveyGLM else {}
    data["years"] = 0.5 + data.u

    def rates(frame, made):
        result = kind.from_formula("count ~ a + x", frame, design=made, exposure="years", **options).fit()
        return result.predictive_margins("a", at={"years": [1, 10]})

    result = kind.from_formula("count ~ a + x", data, design=design, exposure="years", **options).fit()
    expected = np.average(result.predict(data.assign(a="q", years=10)), weights=data.w)
    close(rates(data, design).params[10, "q"], expected, 1e-10)
    close(rates(data, design).bse[10], 10 * rates(data, design).bse[1], 1e-10)
    slope = result.get_margeff({"years": 10, "a": "q"}, variables="x").params.item()
    close(slope, result.params["x"] * expected, 1e-9)
    with pytest.raises(sg.SurveyError, match="years is the exposure, and cannot be 0"):
        result.predictive_margins(at={"years": 0})


def test_an_outcome_in_few_psus(data, design):
    data["choice"] = data.a.mask((data.district == 3) & (data.person < 4), "rare")
    with pytest.warns(sg.SurveyWarning, match="choice=rare.* rests on 3 PSUs or fewer"):
        result = sg.SurveyMNLogit.from_formula("choice ~ x", data, design=design).fit()
    assert "rests on 3 PSUs" in str(result.summary())


def test_the_table_says_which_figures_are_no_ratios(data, design):
    result = sg.SurveyOrderedModel.from_formula("c ~ x", data, design=design).fit()
    assert "not as ratios: Cut 1|2, Cut 2|3" in sg.regression_table(result, exponentiate=True).as_text()


def test_pearson_residuals_of_counts(data, design):
    data["visits"] = np.random.default_rng(0).negative_binomial(2, 0.3, len(data))
    result = sg.SurveyNegativeBinomial.from_formula("visits ~ x", data, design=design).fit()
    size = 1 / result.params["alpha"]
    law = stats.nbinom(size, size / (size + result.fittedvalues))
    close(result.resid_pearson, (data.visits - law.mean()) / law.std())
