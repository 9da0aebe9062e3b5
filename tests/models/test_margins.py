"""Predictive margins and marginal effects against refitting under perturbed weights."""

import numpy as np
import pytest
import statsmodels.api as sm

import surveyglm as sg
from tests.helpers import BINOMIAL, STRATIFIED, close, close_matrix, glm, numerical_covariance

FORMULA = "y ~ a * x + I(x**2) + np.log(size)"


def naive(data, factors):
    """Three margins of a, and the average derivatives in x and size, on the rows with c > 1."""
    rows = data[(data.c > 1) & (factors > 0)]
    w = (data.w * factors)[rows.index]
    fit = sm.GLM.from_formula(FORMULA, rows, family=BINOMIAL, var_weights=w).fit(tol=1e-13)
    b, mu = fit.params, fit.predict(rows)
    slope = (
        b["x"]
        + b["a[T.q]:x"] * (rows.a == "q")
        + b["a[T.r]:x"] * (rows.a == "r")
        + 2 * b["I(x ** 2)"] * rows.x
    )
    parts = [*(fit.predict(rows.assign(a=level)) for level in "pqr"), mu * (1 - mu) * slope]
    return np.average([*parts, mu * (1 - mu) * b["np.log(size)"] / rows["size"]], axis=1, weights=w)


def check(result, estimate, cov):
    margins, effects = result.predictive_margins("a"), result.get_margeff()
    close(margins.params, estimate[:3])
    close_matrix(margins.cov_params(), cov[:3, :3])
    assert list(effects.params.index) == ["a[q]", "a[r]", "x", "size"]
    close(effects.margeff, [*(estimate[1:3] - estimate[0]), *estimate[3:]])
    close(effects.margeff_se[2:], np.sqrt(cov.diagonal()[3:]))
    close(effects.bse[:2], margins.contrasts().bse)


def test_linearised_errors_include_the_covariates(data, design):
    result = glm(FORMULA, data, design, BINOMIAL, subset="c > 1")
    check(result, naive(data, np.ones(360)), numerical_covariance(lambda f: naive(data, f), data, 1e-4))


def test_jackknife(data, design):
    estimate = naive(data, np.ones(360))
    factors = [
        np.where(data.district == d, 0, np.where(data.stratum == (d + 3) // 4, 4 / 3, 1))
        for d in range(1, 25)
    ]
    deviations = np.array([naive(data, each) for each in factors]) - estimate
    check(
        glm(FORMULA, data, design.to_replicates("jackknife"), BINOMIAL, subset="c > 1"),
        estimate,
        0.75 * deviations.T @ deviations,
    )


def test_margins_of_a_saturated_model_are_domain_means(data, design):
    margins = glm("y ~ a", data, design, BINOMIAL).predictive_margins("a")
    means = sg.DomainMeans.from_data(data, "y", "a", design=design)
    close_matrix(margins.cov_params(), means.cov_params())


def test_risk_ratios_are_those_of_a_log_link(data, design):
    ratios = glm("y ~ a", data, design, BINOMIAL).predictive_margins("a").ratios("p").summary_frame()
    direct = glm("y ~ a", data, design, sm.families.Poisson()).summary_frame(exponentiate=True)[1:]
    close(ratios, direct.drop(columns="deff"))
    assert list(ratios.index) == ["q / p", "r / p"]


def test_values_splines_and_offsets(data, design):
    result = glm("count ~ bs(x, df=4) + C(c) + y", data, design, sm.families.Poisson(), exposure="expo")
    crossed = result.predictive_margins(["c", "x"], values={"x": [0, 1]})
    close(crossed.params[2, 1], np.average(result.predict(data.assign(c=2, x=1)), weights=data.w))
    effects = result.get_margeff(dummy=True).params
    assert list(effects.index) == ["x", "c[2]", "c[3]", "c[4]", "y[1.0]"]
    close(effects["y[1.0]"], result.predictive_margins("y").contrasts().params.iloc[0])
    with pytest.raises(sg.SurveyError, match="not a variable"):
        result.predictive_margins("C(c)")


@pytest.mark.parametrize("term", ["I(c > 2)", "I(1.0 * (c > 2))", "I(1.0 * (c > 2.5))"])
def test_a_step_has_no_derivative(data, term):
    result = glm(f"z ~ x + {term}", data, sg.SurveyDesign(data, **STRATIFIED))
    with pytest.warns(sg.SurveyWarning, match="jumps in c"):
        effects = result.get_margeff()
    assert np.isnan(effects.params["c"])
    close(effects.bse["x"], result.bse["x"])


def test_margins_under_separation(data, design):
    data.loc[data.a == "r", "y"] = 0
    with pytest.warns(sg.SurveyWarning, match="No finite estimate"):
        result = glm("y ~ a + b", data, design, BINOMIAL)
    with pytest.warns(sg.SurveyWarning, match="no finite estimate are NaN"):
        margins = result.predictive_margins("a")
    assert margins.ratios().summary_frame().upper.isna().tolist() == [False, True]
    assert result.predictive_margins("b").bse.notna().all()
    assert result.predict(which="linear").isna().equals(data.a == "r")


def test_an_exposure_moves_with_its_variable(data, design):
    result = glm("count ~ expo", data, design, sm.families.Poisson(), exposure="expo")
    close(result.predictive_margins("expo", values=[2]).params, result.predict({"expo": 2}))


def test_the_slope_of_a_logarithm_at_zero(data, design):
    data["income"] = 1e4 * data["count"]
    result = glm("z ~ np.log1p(income)", data, design)
    close(
        result.get_margeff().params,
        [result.params.iloc[1] * np.average(1 / (1 + data.income), weights=data.w)],
    )


def test_a_variable_that_separates_some_rows_has_no_marginal_effect(data, design):
    data["y"] = np.where(data.b == "yes", data.x > 0, data.y)
    with pytest.warns(sg.SurveyWarning):
        assert glm("y ~ b * x", data, design, BINOMIAL).get_margeff(variables="x").params.isna().all()


def test_a_square_that_is_written_as_an_interaction(data, design):
    close(*(glm(f"z ~ x + {term}", data, design).get_margeff().bse for term in ('x:Q("x")', "I(x**2)")), 1e-6)
