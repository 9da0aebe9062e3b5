"""Margins by subgroup and at given values, measures of fit, and pooling of every kind."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import surveyglm as sg
from tests import helpers
from tests.helpers import (
    BINOMIAL,
    MAKERS,
    STRATIFIED,
    close,
    each_case,
    glm,
    jackknifed_errors,
    nudged_errors,
)

FORMULA = "y ~ a * x + I(x**2) + u"
ASKED = {
    "margins": lambda r: r.predictive_margins("a", by="b", at={"u": [0.2, 0.8]}, subset="c > 1"),
    "effects": lambda r: r.get_margeff({"x": [-1.0, 0.5]}, variables=["x", "a"], by="b"),
    "own values": lambda r: r.predictive_margins(by="c"),
    "second differences": lambda r: r.predictive_margins("a", by="b").contrasts(over=["a", "b"]),
}


def test_margins_are_means_of_predictions(data, design):
    result = glm(FORMULA, data, design, BINOMIAL)
    for (b, u, a), value in ASKED["margins"](result).params.items():
        rows = data[(data.b == b) & (data.c > 1)]
        close(value, np.average(result.predict(rows.assign(a=a, u=u)), weights=rows.w), 1e-10)
    rows = data[data.b == "no"]
    rise = result.predict(rows.assign(x=0.5 + 1e-6)) - result.predict(rows.assign(x=0.5 - 1e-6))
    close(ASKED["effects"](result).params["no", 0.5, "x"], np.average(rise, weights=rows.w) / 2e-6)


@pytest.mark.parametrize("name", ASKED)
def test_their_errors(data, design, name):
    def estimate(frame, made):
        return ASKED[name](glm(FORMULA, frame, made, BINOMIAL))

    close(estimate(data, design).bse, nudged_errors(estimate, data), 1e-5)
    close(estimate(data, MAKERS["jackknife"](data)).bse, jackknifed_errors(estimate, data), 1e-6)


def test_a_saturated_models_subgroups_are_domain_means(data, design):
    data["k"] = np.where(data.stratum == 1, "few", data.b)
    margins = glm("z ~ k", data, design).predictive_margins(by="k")
    means = sg.DomainMeans.from_data(data, "z", "k", design=design)
    close(margins.summary_frame(), means.summary_frame(), 1e-9)


def test_three_ways_to_a_difference_of_differences(data, design):
    result = glm("y ~ a * b + x", data, design, BINOMIAL)
    margins = result.predictive_margins("b", by="a")
    expected = (
        margins.contrast({("q", "yes"): 1, ("q", "no"): -1, ("p", "yes"): -1, ("p", "no"): 1})
        .summary_frame()
        .iloc[0]
    )
    for found in (margins.contrasts(over=["b", "a"]), result.get_margeff(variables="b", by="a").contrasts()):
        close(found.summary_frame().iloc[0], expected, 1e-9)
    assert margins.ratios().params.index.tolist() == [(a, "yes / no") for a in "pqr"]


def test_subgroups_of_saved_results_and_of_a_frame_that_changed(data, design):
    result = glm("y ~ a + x", data, design, BINOMIAL)
    expected, loaded = result.predictive_margins("a", by="b").params, pickle.loads(pickle.dumps(result))
    data["b"] = "no"
    close(result.predictive_margins("a", by="b").params, expected, 0)
    close(*(each.get_margeff(by="a", subset=data.x > 0).bse for each in (loaded, result)), 1e-12)
    with pytest.raises(sg.SurveyError, match="only the formula's variables"):
        loaded.predictive_margins("a", by="b")


def test_the_curve_of_a_spline(data, design):
    curve = glm("z ~ bs(x, df=4)", data, design).predictive_margins("x")
    assert len(curve.params) == 25 and (curve.params.index[0], curve.params.index[-1]) == (
        data.x.min(),
        data.x.max(),
    )


@each_case("further", "fit")
def test_pseudo_rsquared_against_r(case):
    result = glm(case["formula"], *helpers.design(case["design"]), helpers.family(case))
    close([result.pseudo_rsquared(), result.pseudo_rsquared("nagelkerke")], case["values"])


def test_rsquared(data, design):
    result = glm("z ~ a + x", data, design)
    plain = sm.WLS.from_formula("z ~ a + x", data, weights=data.w).fit()
    close([result.rsquared, glm("z ~ 0 + a + x", data, design).rsquared], [plain.rsquared] * 2, 1e-10)
    assert not hasattr(glm("y ~ x", data, design, BINOMIAL), "rsquared")


def test_the_test_of_fit_has_the_covariance_that_nudging_shows(data, design):
    fitted = glm("y ~ a + x", data, design, BINOMIAL)
    risk = fitted.fittedvalues.sort_values()
    share = (data.w[risk.index].cumsum() - data.w[risk.index]) / data.w.sum()
    groups = (share * 5).astype(int).sort_index()

    def residuals(factors):
        moved = data.assign(w=data.w * factors)
        found = glm("y ~ a + x", moved, sg.SurveyDesign(moved, **STRATIFIED), BINOMIAL)
        return (moved.w * found.resid_response).groupby(groups).sum().to_numpy()[1:]

    totals, test = residuals(1.0), fitted.test_fit(groups=5, statistic="wald")
    close(
        test.uncorrected,
        totals @ np.linalg.solve(helpers.numerical_covariance(residuals, data), totals),
        1e-5,
    )
    assert test.df == 4
    with pytest.raises(sg.SurveyError, match="fits each group of risk exactly"):
        glm("y ~ a", data, design, BINOMIAL).test_fit()


@pytest.fixture
def imputations(data):
    rng = np.random.default_rng(0)
    lost = rng.random(len(data)) < 0.3
    return [
        data.assign(
            z=data.z + lost * rng.normal(size=len(data)), y=data.y.where(~lost, rng.integers(0, 2, len(data)))
        )
        for _ in range(4)
    ]


POOLED = {
    "means": lambda d, s: sg.DomainMeans.from_data(d, "z", "a", design=s),
    "totals": lambda d, s: sg.DomainTotals.from_data(d, "z", "a", design=s),
    "ratios": lambda d, s: sg.DomainRatios.from_data(d, "z", "expo", "a", design=s),
    "quantiles": lambda d, s: sg.DomainQuantiles.from_data(d, "z", "a", design=s),
    "margins": lambda d, s: glm("y ~ a + x", d, s, BINOMIAL).predictive_margins("a"),
}


@pytest.mark.parametrize("name", POOLED)
def test_comparing_and_pooling_can_come_in_either_order(imputations, design, name):
    parts = [POOLED[name](each, design) for each in imputations]
    pooled, expected = sg.pool(parts), sg.pool([each.contrasts() for each in parts]).summary_frame()
    pooled = pickle.loads(pickle.dumps(pooled))
    close(pooled.contrasts().summary_frame(), expected, 1e-9)
    close(pooled.transform(lambda p: p["q"] - p["p"]).summary_frame().iloc[0], expected.iloc[0], 1e-8)
    close(pooled.pairwise(adjust="none").pvalue[:2], expected.pvalue, 1e-9)
    close(pooled.test_contrast([1, -1, 0]).pvalue, expected.pvalue.iloc[0], 1e-8)


def test_a_pooled_table_has_the_shares_of_pooled_means(imputations, design):
    table = sg.pool([sg.SurveyTable.from_data(each, ["a", "y"], design=design) for each in imputations])
    means = sg.pool([sg.DomainMeans.from_data(each, "y", "a", design=design) for each in imputations])
    table = pickle.loads(pickle.dumps(table))
    for interval in ("logit", "nchs"):
        shares = table.crosstab("index", interval=interval).xs(1, axis=1, level=1)
        close(shares, means.to_frame(interval=interval)[["mean", "se", "lower", "upper"]], 1e-9)
    single = sg.SurveyTable.from_data(imputations[0], ["a", "y"], design=design)
    assert table.test_independence().factor > single.test_independence().factor and table.df < single.df
    close(table.margin("a").bse, single.margin("a").bse, 1e-9)


def test_pooled_means_can_be_standardised(imputations, design):
    parts = [sg.DomainMeans.from_data(each, "y", ["a", "b"], design=design) for each in imputations]
    shares = {"no": 1, "yes": 3}
    pooled = sg.pool(parts)
    expected = pooled.contrast({("p", "no"): 0.25, ("p", "yes"): 0.75})
    close(pooled.standardize("b", shares).summary_frame().iloc[0], expected.summary_frame().iloc[0], 1e-9)
    assert list(pooled.anova_table().index) == ["a", "b", "a:b"] and len(pooled.reliability()) == 6


def test_pooled_covariances_of_plausible_values(imputations, design):
    frames = [each.rename(columns={"z": f"z{i}"}) for i, each in enumerate(imputations)]
    pooled = sg.pool(
        [sg.SurveyCovariance.from_data(d, [f"z{i}", "x"], design=design) for i, d in enumerate(frames)]
    )
    models = sg.pool([glm("z ~ x", each, design) for each in imputations])
    close(pooled.regress("z0 ~ x").summary_frame().iloc[0], models.summary_frame().loc["x"], 1e-8)
    close(pooled.corr_estimates("within").params, [pooled.corr("within").loc["z0", "x"]])
    close(models.wald_test("x = 1").pvalue, models.t_test("x = 1").pvalues.item(), 1e-8)
    with pytest.raises(sg.SurveyError, match="same order"):
        sg.pool(
            [
                sg.SurveyCovariance.from_data(imputations[0], each, design=design)
                for each in (["x", "z"], ["z", "x"])
            ]
        )
    assert isinstance(pooled.cov_mean, pd.DataFrame) and "Imputations" in str(pooled)


def test_pooling_follows_the_places_of_variables_and_not_their_names(data, design):
    data["other"] = 1 - data.y
    for make in (
        lambda names: sg.SurveyTable.from_data(data, names, design=design),
        lambda names: sg.DomainRatios.from_data(data, *names, design=design),
        lambda names: sg.DomainMeans.from_data(data, names, design=design),
    ):
        with pytest.raises(sg.SurveyError, match="same variables in the same order"):
            sg.pool([make(["y", "other"]), make(["other", "y"])])
    pooled = sg.pool(
        [sg.DomainMeans.from_data(data, names, "b", design=design) for names in (["x", "u"], ["z", "size"])]
    )
    close(
        pooled.params["x", "no"],
        np.average((data.x + data.z)[data.b == "no"], weights=data.w[data.b == "no"]) / 2,
    )


def test_pooled_quantiles_still_warn_of_ties(data, design):
    parts = [sg.DomainQuantiles.from_data(data.assign(v=1 * (data.c > 1)), "v", "b", design=design)] * 2
    with pytest.warns(sg.SurveyWarning, match="Ties leave"):
        sg.pool(parts).contrasts()


def test_a_value_that_the_formula_cannot_take(data, design):
    result = glm("y ~ np.log(expo) + a", data, design, BINOMIAL)
    for ask in (
        lambda: result.predictive_margins("expo", values=[0, 1]),
        lambda: result.get_margeff({"expo": -1}),
    ):
        with pytest.raises(sg.SurveyError, match=r"np.log\(expo\) is not finite at expo="):
            ask()


def test_a_domain_that_negative_weights_outweigh():
    data = pd.DataFrame(
        {"x": np.arange(12.0), "y": [0, 1, 1, 0, 1, 0, 0, 1, 1, 1, 0, 1], "low": np.arange(12) < 4}
    )
    with pytest.warns(sg.SurveyWarning, match="negative weights"):
        design = sg.SurveyDesign(data).calibrate("x", {"Intercept": 12, "x": 102})
    for make in (
        lambda: sg.DomainMeans.from_data(data, "y", "low", design=design),
        lambda: glm("y ~ 1", data, design).predictive_margins(by="low"),
    ):
        with pytest.warns(sg.SurveyWarning, match="outweigh the others"):
            assert make().bse.isna().tolist() == [False, True]
