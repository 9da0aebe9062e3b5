"""SurveyGLM: naive oracles, and inputs that break solvers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import surveyglm as sg
from surveyglm._numerics import solver
from tests.helpers import BINOMIAL, MAKERS, close, close_matrix, glm, naive_covariance

POISSON = sm.families.Poisson()
STATISTICS = ["wald", "deviance", "score"]


def test_the_deff_of_an_intercept_is_that_of_the_mean(data, design):
    close(glm("z ~ 1", data, design).deff, sg.DomainMeans.from_data(data, "z", design=design).deff)
    close(glm("y ~ 1", data, design, BINOMIAL).deff, sg.DomainMeans.from_data(data, "y", design=design).deff)


def test_deffs_are_one_in_a_simple_random_sample(data):
    close(glm("y ~ a + x", data, sg.SurveyDesign(data), BINOMIAL).deff, np.ones(4))


def test_score_test_against_its_formula(data, design):
    full, null = (glm(formula, data, design, BINOMIAL) for formula in ("y ~ a + x", "y ~ x"))
    x, mu, w = full.model.exog, null.fittedvalues.to_numpy(), (data.w / data.w.mean()).to_numpy()
    inverse = np.linalg.inv(x.T @ (x * (w * mu * (1 - mu))[:, None]))
    influence = (x * (w * (data.y.to_numpy() - mu))[:, None] @ inverse)[:, 1:3]
    step, model = influence.sum(axis=0), inverse[1:3, 1:3]
    test = full.test_terms("a", statistic="score")
    close(test.uncorrected, step @ np.linalg.solve(model, step))
    close(
        test.eigenvalues,
        sorted(np.linalg.eigvals(np.linalg.solve(model, naive_covariance(influence, data))))[::-1],
    )


def test_score_test_of_a_factor_is_pearsons(data, design):
    table = sg.SurveyTable.from_data(data, ["a", "y"], design=design)
    close(
        glm("y ~ a", data, design, BINOMIAL).test_terms("a", statistic="score").uncorrected,
        table.test_independence().uncorrected,
    )


def test_gaussian_aic_in_a_simple_random_sample(data):
    result, ordinary = glm("z ~ x", data, sg.SurveyDesign(data)), sm.OLS.from_formula("z ~ x", data).fit()
    squares = ordinary.resid**2
    penalty = (
        ordinary.get_robustcov_results("HC0").bse[1] ** 2 / ordinary.bse.iloc[1] ** 2 * 360 / 359 * 360 / 358
    )
    close(result.aic, -2 * ordinary.llf + 2 * (penalty + squares.var() / (2 * squares.mean() ** 2)))


@pytest.mark.parametrize("statistic", STATISTICS)
def test_compare_uses_the_larger_models_rows(data, design, statistic):
    full, reduced = (glm(formula, data, design, BINOMIAL) for formula in ("y ~ a + xm", "y ~ a"))
    assert reduced.nobs > full.nobs
    close(
        full.compare(reduced, statistic=statistic).pvalue, full.test_terms("xm", statistic=statistic).pvalue
    )


@pytest.mark.parametrize("statistic", STATISTICS)
def test_compare_needs_only_nested_spans(data, design, statistic):
    full, trend = (glm(formula, data, design, POISSON) for formula in ("count ~ C(c)", "count ~ c"))
    expected = glm("count ~ c + I(c**2) + I(c**3)", data, design, POISSON).test_terms(
        "I(c**2) + I(c**3)", statistic=statistic
    )
    close(full.compare(trend, statistic=statistic).pvalue, expected.pvalue)


def test_compare_refuses_other_models(data, design):
    full = glm("count ~ a + x", data, design, POISSON)
    for other, message in [
        (glm("count ~ u", data, design, POISSON), "not nested"),
        (full, "not nested"),
        (glm("count ~ x", data, design), "family"),
        (glm("failures ~ x", data, design, POISSON), "response"),
        (glm("count ~ x", data, design, POISSON, exposure="expo"), "offset"),
        (glm("count ~ x", data, design, POISSON, subset="c > 1"), "lacks"),
        (glm("count ~ x", data, MAKERS["weighted"](data), POISSON), "different designs"),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            full.compare(other)


def test_anova_respects_marginality(data, design):
    full = glm("y ~ x + a * b", data, design, BINOMIAL)
    additive = glm("y ~ x + a + b", data, design, BINOMIAL)
    table = full.anova_table(statistic="deviance")
    assert list(table.index) == ["x", "a", "b", "a:b"]
    close(table.pvalue["a"], additive.test_terms("a", statistic="deviance").pvalue)
    close(table.pvalue["a:b"], full.test_terms("b:a", statistic="deviance").pvalue)
    first = full.anova_table(statistic="deviance", sequential=True).pvalue["x"]
    close(first, glm("y ~ x", data, design, BINOMIAL).test_terms("x", statistic="deviance").pvalue)


def test_wald_anova_does_not_depend_on_the_coding(data, design):
    tables = [
        glm(formula, data, design).anova_table() for formula in ("z ~ a * b", "z ~ C(a, Sum) * C(b, Helmert)")
    ]
    close(tables[0].pvalue, tables[1].pvalue)


@pytest.mark.parametrize(("df", "expected"), [("design", 18), ("residual", 15), (7.5, 7.5), (np.inf, np.inf)])
def test_one_df_drives_everything(data, design, df, expected):
    result = sg.SurveyGLM.from_formula("z ~ a + x", data, design=design).fit(df=df)
    p, reach = 2 * stats.t.sf(abs(result.tvalues["x"]), expected), stats.t.isf(0.025, expected)
    close(
        [
            result.pvalues["x"],
            result.t_test("x").pvalue,
            result.test_terms("x").pvalue,
            result.wald_test("x = 0").pvalue,
        ],
        [p] * 4,
    )
    close(result.conf_int()[1], result.params + reach * result.bse)
    prediction = result.get_prediction(data.head(2))
    close(prediction.conf_int()[:, 1], prediction.predicted_mean + reach * prediction.se_mean)
    assert result.test_terms("x", statistic="deviance").df_denom == pytest.approx(expected)
    assert f"{expected:g}" in str(result.summary().tables[0])


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("family", [None, BINOMIAL])
def test_badly_scaled_regressors(data, design, statistic, family):
    data["t"] = data.c + data.person
    plain = glm("y ~ x + t + I(t**2)", data, design, family)
    awkward = glm("y ~ x + t + I(t**2)", data.assign(x=data.x * 1e9, t=data.t + 2010), design, family)
    for terms in ("x", "I(t**2)", "t + I(t**2)"):
        close(
            awkward.test_terms(terms, statistic=statistic).pvalue,
            plain.test_terms(terms, statistic=statistic).pvalue,
        )
    close(awkward.get_prediction().se_mean, plain.get_prediction().se_mean)
    close(awkward.get_margeff().tvalues, plain.get_margeff().tvalues, 1e-5)  # differences lose a digit


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_the_response_does_not_matter(data, design, scale):
    for family in (None, sm.families.Gamma(), sm.families.Gamma(sm.families.links.Log()), POISSON):
        close(
            glm("size ~ x", data.assign(size=data["size"] * scale), design, family).tvalues["x"],
            glm("size ~ x", data, design, family).tvalues["x"],
        )


@pytest.mark.parametrize(
    ("link", "family", "response"),
    [
        ("LogLog", "Binomial", "y"),
        ("LogC", "Binomial", "y"),
        ("Identity", "Binomial", "y"),
        ("Log", "Tweedie", "count"),
        ("Sqrt", "Gaussian", "z"),
    ],
)
def test_links_that_r_lacks_solve_the_score_equations(data, design, link, family, response):
    extra = {"var_power": 1.5} if family == "Tweedie" else {}
    made = getattr(sm.families, family)(link=getattr(sm.families.links, link)(), check_link=False, **extra)
    result = glm(f"{response} ~ b + u", data, design, made)
    mu, x = result.fittedvalues.to_numpy(), result.model.exog
    gain = 1 / (made.link.deriv(mu) * made.variance(mu))
    bread = np.linalg.inv(x.T @ (x * (data.w.to_numpy() * gain / made.link.deriv(mu))[:, None]))
    influence = x * (data.w * (data[response] - mu) * gain).to_numpy()[:, None] @ bread
    assert np.abs(influence.sum(axis=0) / result.bse).max() < 1e-7
    close_matrix(result.cov_params(), naive_covariance(influence, data))


def test_a_pilot_start_changes_nothing(monkeypatch):
    data = sg.datasets.load("nhanes")
    design = sg.SurveyDesign(data, weights="WTMEC2YR")
    expected = glm("HI_CHOL ~ C(race) + agecat", data, design, BINOMIAL).params
    monkeypatch.setattr(solver, "_PILOT_ROWS", 100)
    close(glm("HI_CHOL ~ C(race) + agecat", data, design, BINOMIAL).params, expected, 1e-9)


def test_collinear_columns_are_named(data, design):
    with pytest.raises(sg.SurveyError, match=r"^x, u, I\(x - 2 \* u\) are collinear"):
        glm("z ~ a + x + u + I(x - 2 * u)", data, design)
    with pytest.raises(sg.SurveyError, match=r"^N1 is zero or constant.*within groups"):
        glm("z ~ x + N1", data, design, within=True)


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog"])
def test_separation_of_one_level(data, design, link):
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    data.loc[data.a == "r", "y"] = 0
    with pytest.warns(
        sg.SurveyWarning, match=r"No finite estimate exists for a\[T.r\], because of separation"
    ):
        result = glm("y ~ a + x", data, design, family)
    rest = glm("y ~ a + x", data, design, family, subset="a != 'r'")
    assert result.params.isna().tolist() == result.bse.isna().tolist() == [False, False, True, False]
    close(result.params.dropna(), rest.params)
    close(result.bse.dropna(), rest.bse)
    assert result.test_terms("a", statistic="score").pvalue < 0.01
    with pytest.raises(sg.SurveyError, match="no finite estimate"):
        result.test_terms("a")


def test_separation_of_the_reference_level_and_complete_separation(data, design):
    with pytest.warns(sg.SurveyWarning, match=r"exists for Intercept, a\[T.q\], a\[T.r\], because"):
        result = glm("count ~ a + x", data.assign(count=data["count"] * (data.a != "p")), design, POISSON)
    close(
        result.t_test("a[T.q] - a[T.r]").sd,
        glm("count ~ a + x", data, design, POISSON, subset="a != 'p'").bse["a[T.r]"],
    )
    with pytest.warns(sg.SurveyWarning, match="exists for Intercept, x, because"):
        assert glm("I(x > 0.3) ~ x", data, design, BINOMIAL).params.isna().all()


def test_no_convergence_is_reported(data, design):
    with pytest.warns(sg.SurveyWarning, match="did not converge in 1 iterations: .*x"):
        result = sg.SurveyGLM.from_formula("y ~ x", data, design=design, family=BINOMIAL).fit(maxiter=1)
    assert not result.converged
    assert "did not converge" in str(result.summary())


def test_more_coefficients_than_design_df(data, design):
    data["cell"] = np.arange(len(data)) % 23
    result = glm("z ~ C(cell)", data, design)
    assert result.pvalues.notna().all()
    with pytest.raises(sg.SurveyError, match=r"has rank 18.*Rao-Scott"):
        result.test_terms("C(cell)")
    assert 0 < result.test_terms("C(cell)", statistic="deviance").pvalue < 1
    with pytest.warns(sg.SurveyWarning, match="leaves no df"):
        assert (
            sg.SurveyGLM.from_formula("z ~ C(cell)", data, design=design)
            .fit(df="residual")
            .pvalues.isna()
            .all()
        )


def test_prediction_keeps_the_offset(data, design):
    result = glm("count ~ x", data, design, POISSON, exposure="expo", offset="u")
    expected = data.expo * np.exp(result.params["Intercept"] + result.params["x"] * data.x + data.u)
    for predicted in (
        result.predict(),
        result.predict(data),
        result.get_prediction(data).predicted_mean,
        result.model.predict(result.params),
    ):
        close(predicted, expected)
    close(result.predict(data, exposure=1), expected / data.expo)
    with pytest.raises(sg.SurveyError, match="no column 'u'"):
        result.predict(data[["x", "expo"]])


def test_prediction_of_new_rows(data, design):
    result = glm("y ~ a + center(x)", data, design, BINOMIAL)
    new = data.iloc[[7, 3, 5]].assign(x=lambda d: d.x.mask(d.index == 3))
    predicted = result.predict(new)
    assert predicted.index.tolist() == [7, 3, 5]
    assert np.isnan(predicted[3])
    close(predicted.dropna(), result.fittedvalues[[7, 5]])
    close(result.predict({"a": data.a[7], "x": data.x[7]}), [predicted[7]])
    with pytest.raises(sg.SurveyError, match="has the level 's'"):
        result.predict(new.assign(a="s"))


def test_arrays_and_frames(data, design):
    expected = glm("count ~ x + xm", data, design, POISSON, exposure="expo")
    exog = sm.add_constant(data[["x", "xm"]])
    framed = sg.SurveyGLM(
        data["count"][::-1], exog[::-1], design=design, family=POISSON, exposure=data.expo
    ).fit()
    bare = sg.SurveyGLM(
        data["count"].to_numpy(),
        exog.to_numpy(),
        design=design,
        family=POISSON,
        exposure=data.expo.to_numpy(),
    ).fit()
    assert list(framed.params.index) == ["const", "x", "xm"]
    assert isinstance(bare.params, np.ndarray)
    for result in (framed, bare):
        close(result.bse, expected.bse)
        close(result.aic, expected.aic)
        close(result.get_margeff().bse, expected.get_margeff().bse)
    with pytest.raises(sg.SurveyError, match="arrays have 10 rows"):
        sg.SurveyGLM(np.ones(10), np.ones((10, 1)), design=design)
    with pytest.raises(sg.SurveyError, match="pass exposure="):
        bare.predict(exog.to_numpy())


def test_ratios(data, design):
    result = glm("y ~ x", data, design, BINOMIAL)
    frame = result.summary_frame(exponentiate=True)
    close(frame["odds_ratio"], np.exp(result.params))
    close(frame[["lower", "upper"]], np.exp(result.conf_int()))
    assert "rate_ratio" in glm("count ~ x", data, design, POISSON).summary_frame(exponentiate=True)
    with pytest.raises(sg.SurveyError, match="logit, log or cloglog"):
        glm("z ~ x", data, design).summary_frame(exponentiate=True)


def test_summary_accounts_for_rows(data, design):
    text = str(glm("z ~ xm", data, design, subset="c > 1").summary())
    outside, missing = (data.c == 1).sum(), data.xm[data.c > 1].isna().sum()
    assert f"Rows used     {360 - outside - missing}" in text
    assert f"missing values: {missing}, outside the subset or zero weight: {outside}" in text


def test_unknown_keywords_raise(data, design):
    with pytest.raises(TypeError, match="weights"):
        sg.SurveyGLM.from_formula("z ~ x", data, design=design, weights=data.w)
    with pytest.raises(TypeError, match="cov_type"):
        sg.SurveyGLM.from_formula("z ~ x", data, design=design).fit(cov_type="HC0")


@pytest.mark.filterwarnings("ignore:.*district.* lies within one PSU")
@pytest.mark.parametrize("statistic", STATISTICS)
def test_within_has_the_tests_of_explicit_indicators(data, design, statistic):
    absorbed = glm("count ~ a + x", data, design, POISSON, within=True)
    explicit = glm("count ~ a + x + C(district)", data, design, POISSON)
    close(
        absorbed.test_terms("a + x", statistic=statistic).pvalue,
        explicit.test_terms("a + x", statistic=statistic).pvalue,
    )
    close(absorbed.predict(data[::-1]), explicit.predict(data[::-1]))
    close(absorbed.deff, explicit.deff[absorbed.deff.index])
    close(glm("count ~ a + x", data, design, POISSON, within="psu").params, absorbed.params)


@pytest.mark.filterwarnings("ignore:.*district.* lies within one PSU")
def test_within_drops_groups_without_information(data, design):
    data.loc[data.district <= 2, "count"] = 0
    result = glm("count ~ x", data, design, POISSON, within=True)
    close(result.bse, glm("count ~ x + C(district)", data, design, POISSON, subset="district > 2").bse[["x"]])
    assert "2 groups with 30 rows dropped out" in str(result.summary())
    with pytest.raises(sg.SurveyError, match="No intercept was fitted"):
        result.predict(data)
    with pytest.raises(sg.SurveyError, match="variance of the intercepts"):
        result.get_margeff()
    with pytest.raises(sg.SurveyError, match="needs all columns"):
        result.t_test_pairwise("x")
    with pytest.raises(sg.SurveyError, match="no clusters"):
        glm("z ~ x", data, sg.SurveyDesign(data), within=True)


def test_residuals(data, design):
    result = glm("y ~ x", data, design, BINOMIAL)
    mu = result.fittedvalues
    assert isinstance(result.resid_response, pd.Series)
    close(result.resid_pearson, (data.y - mu) / np.sqrt(mu * (1 - mu)))
    close(result.resid_working, (data.y - mu) / (mu * (1 - mu)))
    close(result.resid_deviance**2, -2 * np.log(np.where(data.y == 1, mu, 1 - mu)))


def test_a_level_within_one_psu(data, design):
    data["t"], data["one"] = data.district == 3, 1 * (data.district == 3)
    with pytest.warns(sg.SurveyWarning, match=r"\(t=True\) lies within one PSU"):
        result = glm("z ~ 0 + t", data, design)
        fixed = sg.SampleLikelihoodFixedEffects.from_formula("z ~ 0 + t", data, design=design).fit("pseudo")
    for se in (result.bse, result.predictive_margins("t").bse, fixed.bse_fe):
        assert se.isna().tolist() == [False, True]
    with pytest.warns(sg.SurveyWarning, match=r"\(one=1.0\) lies within one PSU"):
        glm("z ~ x + one", data, design)


def test_within_for_arrays(data, design):
    exog = sm.add_constant(data[["x", "u"]], prepend=False)
    close(
        sg.SurveyGLM(data.z, exog, design=design, within="a").fit().bse,
        glm("z ~ x + u", data, design, within="a").bse,
    )


def test_aic_does_not_depend_on_the_coding(data, design):
    close(glm("z ~ 0 + a + x", data, design).aic, glm("z ~ a + x", data, design).aic)
    assert not hasattr(glm("z ~ x", data, design, within=True), "aic")
