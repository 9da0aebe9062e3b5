"""Formulas, families and keywords as people bring them."""

import unicodedata
from collections import OrderedDict

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import stats

import surveyglm as sg
from tests.estimators import MODELS
from tests.helpers import BINOMIAL, close, glm
from tests.properties.hostile import listening

GLM, LINKS = sg.SurveyGLM, sm.families.links


@pytest.fixture(params=["float32", "Float32", "float32[pyarrow]"])
def single(data, request):
    return data.assign(pir=data.c.map({1: 0.5, 2: 1.3, 3: 1.85, 4: 3.1}).astype(request.param))


def test_single_precision_compares_as_typed(single, design):
    expected = glm("z ~ I(c >= 2)", single, design).params
    for term in (
        "I(pir >= 1.3)",
        "np.where(pir >= 1.3, 1, 0)",
        "pir.between(1.3, 4)",
    ):
        result = glm(f"z ~ {term}", single, design)
        close(result.params, expected)
        close(result.predict({"pir": [1.3]}), expected.sum())
    assert glm("z ~ x", single, design, subset="pir >= 1.3 & pir <= 1.85").nobs == single.c.isin([2, 3]).sum()
    close(glm("z ~ I(pir ** 9)", single, design).model.exog[:, 1], single.pir.astype(float) ** 9, 1e-14)


def test_single_precision_levels_are_found_as_typed(single, design):
    result = glm("z ~ C(pir, Treatment(1.3))", single, design)
    close(result.predict({"pir": [1.3]}), glm("z ~ C(c, Treatment(2))", single, design).params.iloc[0])
    weights = (
        design.__class__(single, weights="w").poststratify("pir", {0.5: 1, 1.3: 2, 1.85: 3, 3.1: 4}).weights
    )
    close(weights.groupby(single.c).sum(), [1, 2, 3, 4])
    assert "1.85 " in str(sg.DomainMeans.from_data(single, "z", "pir", design=design))


@pytest.mark.parametrize(
    "term", ["x.shift()", "xm.diff(2)", "x.groupby(district).shift()", "x.rolling(3).mean()", "xm.cumsum()"]
)
def test_a_lag_is_the_column_that_it_would_make(data, design, term):
    made = data.assign(lag=eval(term, dict(data.items())))
    with listening():
        found = glm(f"z ~ {term} + np.sqrt(u + 1) + xm", data, design, subset="c > 1")
        expected = glm("z ~ lag + np.sqrt(u + 1) + xm", made, design, subset="c > 1")
    close([*found.params, found.nobs], [*expected.params, expected.nobs])


def test_a_trim_is_applied_once(data, design):
    term = "x.where(abs(x - x.mean()) < 1.5 * x.std())"
    with listening():
        result = glm(f"z ~ {term} + center(u)", data, design)
    close(result.model.exog[:, 1], patsy.dmatrix(term, data)[:, 1])
    assert abs(result.model.exog[:, 2].mean()) < 1e-12  # what goes row by row learns from the fitted rows


def top_quarter(first, second):
    return (first > first.quantile(0.75)) & (second > second.quantile(0.75))


@pytest.mark.parametrize(
    "term",
    [
        "I((x > x.quantile(.75)) & (u > u.quantile(.75)))",
        "top_quarter(x, u)",
        "x.clip(upper=np.percentile(x, 100))",
        "pd.cut(x, 3)",
        "I(pd.get_dummies(a).iloc[:, 1:] * 1.)",
    ],
)
def test_what_looks_across_rows_fits_and_does_not_predict(data, design, term):
    result = GLM.from_formula(f"z ~ {term}", data, design=design).fit()
    with pytest.raises(sg.SurveyError, match="depends on the other rows"):
        result.predict(data.head())


@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(x, [-9, 0, 9])",
        "np.maximum(x, u)",
        "np.mean([x, u], axis=0)",
        "x.map(abs)",
        "I(o > 'q')",
        "o.cat.codes",
    ],
)
def test_what_goes_row_by_row_predicts(data, design, term):
    result = glm(f"z ~ {term}", data.assign(o=pd.Categorical(data.a, list("rqp"), ordered=True)), design)
    for labels in (data.a, pd.Categorical(data.a, list("pqr"), ordered=True)):
        close(result.predict(data.assign(o=labels).head(9)), result.fittedvalues.head(9))


def test_a_reference_that_is_no_level(data, design):
    for term in ("C(c, Treatment(1))", "C(c, Sum(1))"):
        with pytest.raises(sg.SurveyError, match=r"no level 1. The fitted rows have 2, 3, 4"):
            glm(f"z ~ {term}", data, design, subset="c > 1")
    with pytest.warns(sg.SurveyWarning, match="read as a position, and stands for 1"):
        glm("z ~ C(c, Treatment(0))", data, design)
    assert "[T.p]" in glm("z ~ C(a, Treatment(1))", data, design).params.index[1]


@pytest.mark.parametrize("term", ["x + x**2", "x**3", "x*x", "a + np.exp(x):np.exp(x)"])
def test_a_power_outside_i(data, design, term):
    with pytest.raises(sg.SurveyError, match=r"For a power write I\("):
        glm(f"z ~ {term}", data, design)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("z - u ~ x", r"I\(z - u\)"),
        ("z ~ x / expo", r"I\(x / expo\)"),
        ("z ~ xm.fillna(0)", "left out before"),
    ],
)
def test_other_arithmetic_that_is_none(data, design, formula, message):
    with pytest.warns(sg.SurveyWarning, match=message):
        glm(formula, data, design)
    assert len(glm("z ~ (a + b + x)**2 - a:b + b/u - 1", data, design).params) == 10


def test_the_advice_for_a_natural_spline_works(data, design):
    for term in ("ns(x, df=4)", "cr(x, df=4)"):
        with pytest.raises(sg.SurveyError) as error:
            glm(f"z ~ {term}", data, design)
        advice = str(error.value)[str(error.value).rindex("cr(x, df=4, ") : -1]
        assert len(glm(f"z ~ {advice}", data, design).params) == 5


def test_things_from_the_users_scope(data, design):
    name, band, by_row = "a b", pd.qcut(data.x.to_numpy(), 3), pd.Series(data.u.to_numpy()[::-1])  # noqa: F841
    data = data.assign(**{"a b": data.x, "np": data.c, "row": data.index[::-1], "cut": band})
    for term, same in {
        "Q(name)": "x",
        "band": "cut",
        "row.map(by_row)": "u",
        "np.exp(np)": "np.exp(c)",
        "C(y == 1, levels=[1, 0])": "C(y, levels=[1, 0])",
    }.items():
        if same:
            found = GLM.from_formula(f"z ~ {term}", data, design=design, subset="c > 1").fit()
            close(found.params, glm(f"z ~ {same}", data, design, subset="c > 1").params)


def test_the_levels_of_a_response_choose_its_event(data, design):
    close(
        glm("C(y, levels=[1, 0]) ~ x", data, design, BINOMIAL).params,
        -glm("y ~ x", data, design, BINOMIAL).params,
    )
    with pytest.raises(sg.SurveyError, match="not listed"):
        glm("C(c, levels=[1, 2]) ~ x", data, design, BINOMIAL)


def test_a_family_is_not_shared_with_statsmodels(data, design):
    family, formula = sm.families.Binomial(), "count + I(failures + 1) ~ a + x"
    fitted = glm(formula, data, design, family)
    cells = sg.SurveyDomainGLM.from_formula("y ~ a + b", data, design=design, family=family).fit()
    expected = [
        fitted.test_terms("a", statistic="deviance").pvalue,
        cells.test_fit(statistic="deviance").pvalue,
    ]
    sm.GLM.from_formula(formula, data, family=family)
    for each in (fitted, glm(formula, data, design, family)):
        close(
            [each.test_terms("a", statistic="deviance").pvalue, cells.test_fit(statistic="deviance").pvalue],
            expected,
        )
        assert each.family.n == 1


def test_a_replaced_variance_function(data, design):
    family = sm.families.Poisson()
    family.variance = sm.families.varfuncs.mu_squared
    found, expected = (
        glm("size ~ a + x", data, design, each) for each in (family, sm.families.Gamma(LINKS.Log()))
    )
    close([found.params, found.bse], [expected.params, expected.bse])
    close(*(each.test_terms("a", statistic="deviance").uncorrected for each in (found, expected)))
    assert "variance mean^2" in str(found.summary())
    family.variance = sm.families.varfuncs.nbinom
    with pytest.raises(sg.SurveyError, match="variance function of this Poisson family was replaced"):
        glm("size ~ x", data, design, family)


def test_a_link_is_not_known_by_its_name(data, design):
    renamed, impostor = type("Mine", (LINKS.Log,), {})(), type("Log", (LINKS.Sqrt,), {})()
    result = glm("count ~ x", data, design, sm.families.Poisson(renamed), exposure="expo")
    assert "rate_ratio" in result.summary_frame(exponentiate=True)
    with pytest.raises(sg.SurveyError, match="exposure needs the log link"):
        glm("count ~ x", data, design, sm.families.Poisson(impostor), exposure="expo")


@pytest.mark.parametrize("kind", [GLM, sg.SurveyDomainGLM, sg.SampleLikelihoodFixedEffects])
def test_keywords_of_statsmodels(data, design, kind):
    def fit(formula="z ~ a", **keywords):
        return kind.from_formula(formula, data, design=design, **keywords).fit(disp=0, start_params=[0, 0, 0])

    result = fit(missing="drop")
    test = result.wald_test("a[T.q] = 0, a[T.r] = 0", scalar=True)
    close(
        [test.fvalue, result.wald_test(np.eye(len(result.params))[1:3], use_f=False).fvalue],
        [test.statistic, test.uncorrected / 2],
    )
    for scope in ({"twice": lambda v: 2 * v}, patsy.EvalEnvironment([{"twice": lambda v: 2 * v}])):
        close(fit("twice(z) ~ a", eval_env=scope).params[:3], 2 * result.params[:3])
    twice = np.negative  # noqa: F841
    close(fit("twice(z) ~ a", eval_env=1).params[:3], -result.params[:3])
    for keywords, message in [
        ({"var_weights": data.w}, "weights belong to the design"),
        ({"freq_weights": data.w}, "weights belong to the design"),
        ({"famly": 1}, "unexpected keyword argument 'famly'"),
        ({"formula": "xm ~ a", "missing": "raise"}, "rows would be dropped"),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            fit(**keywords)


def test_what_belongs_to_the_design(data, design):
    with pytest.raises(TypeError, match="weights belong to the design"):
        GLM.from_formula("z ~ x", data, freq_weights=data.w)
    with pytest.raises(TypeError, match="design= is required"):
        GLM.from_formula("z ~ x", data)
    with pytest.raises(sg.SurveyError, match="errors come from the design"):
        GLM.from_formula("z ~ x", data, design=design).fit(cov_type="cluster", cov_kwds={"groups": data.psu})


def test_matrices_keep_their_names_and_their_constant(data, design):
    model = GLM(*patsy.dmatrices("z ~ x", data), design=design)
    assert (model.endog_names, model.exog_names) == ("z", ["Intercept", "x"])
    result = GLM(data.z, data[["x"]].assign(one=1.0, const=data.u), design=design).fit()
    assert result.k_constant == 1 and list(result.anova_table().index) == ["x", "const"]
    single = GLM(data.z, data[["x"]], design=design).fit()
    close(single.predict(data.x.head(3)), single.fittedvalues.head(3))
    with pytest.raises(sg.SurveyError, match="2 columns"):
        single.predict(data[["x", "u"]].to_numpy())


def test_pairs_beside_a_separated_level(data, design):
    with listening():
        result = glm("y ~ C(c)", data.assign(y=data.y * (data.c != 4)), design, BINOMIAL)
    table = result.t_test_pairwise("C(c)", method="bonferroni").result_frame
    np.testing.assert_allclose(table["pvalue-bonferroni"], np.minimum(3 * table["P>|t|"], 1))


@pytest.mark.parametrize("twin", ["P", "p ", "\u200bp", "\uff50"])
@pytest.mark.parametrize("role", ["strata", "clusters", "factor", "table", "means", "within"])
def test_labels_that_differ_only_in_spelling(data, design, role, twin):
    data["a"] = data.a.mask((data.a == "p") & (data.index % 2 == 0), twin)
    calls = {
        "factor": lambda: glm("z ~ a", data, design),
        "table": lambda: sg.SurveyTable.from_data(data, "a", design=design),
        "means": lambda: sg.DomainMeans.from_data(data, "z", "a", design=design),
        "within": lambda: glm("z ~ x", data, design, within="a"),
    }
    with pytest.warns(sg.SurveyWarning, match="differ only in case, spaces or Unicode form.*'p'"):
        calls.get(role, lambda: sg.SurveyDesign(data, **{role: "a"}))()


def test_two_unicode_forms_are_shown_apart(data):
    data["a"] = np.where(data.y, "\u00e9", unicodedata.normalize("NFD", "\u00e9"))
    with pytest.warns(sg.SurveyWarning, match=r"\\u0301"):
        sg.SurveyDesign(data, strata="a")


def test_labelled_stata_numbers(data, design, tmp_path):
    labels = {"age": {49: "49 or older"}, "sex": {1: "male", 2: "female"}}
    data.assign(age=20 + data.index % 30, sex=data.y + 1).to_stata(tmp_path / "a.dta", value_labels=labels)
    read = pd.read_stata(tmp_path / "a.dta")
    with pytest.warns(sg.SurveyWarning, match="labelled numbers.*30 levels.*convert_categoricals"):
        glm("z ~ age", read, design)
    for formula, subset in [
        ("z ~ x", "sex != 1"),
        ("z ~ x", "c > 0 | `sex` in [1, 2]"),
        ("z ~ I(x + (sex == 2))", None),
    ]:
        with pytest.warns(sg.SurveyWarning, match="sex is compared with the number"):
            glm(formula, read, design, subset=subset)
    assert glm("z ~ x", read, design, subset="sex == 'male' & c > 0").nobs == (data.y == 0).sum()


def test_every_summary_takes_digits_a_title_and_extra_text(data, design):
    fits = [fit(data, design) for fit in MODELS.values()]
    moments = sg.SurveyCovariance.from_data(data, ["x", "z", "u"], design=design)
    others = [
        design,
        moments,
        moments.pca(),
        moments.cancorr("x", "z"),
        moments.discriminant("a"),
        sg.pool(fits[:1] * 2),
    ]
    others += [fits[0].test_terms("a"), fits[0].get_prediction(), fits[0].get_margeff()]
    others += [
        sg.SurveyTable.from_data(data, "a", design=design),
        sg.DomainMeans.from_data(data, "z", design=design),
    ]
    for each in fits + others:
        summary = each.summary(digits=7, title="Table 9")
        summary.add_extra_txt(["Source: wave 3"])
        for text in (str(summary), summary.as_html(), summary.as_latex()):
            assert "Table 9" in text and "wave 3" in text
        assert pd.Series(str(summary)).str.contains(r"\.\d{7}\b").item()
    assert "slope" in str(glm("z ~ x", data, design).summary(xname=["level", "slope"], yname="score"))
    assert "odds_ratio" in str(sg.pool(fits[:1] * 2).summary(exponentiate=True))


def test_printouts_are_for_people(data, design):
    data["band"] = pd.cut(data.x, [-9, 0, 9])
    means = sg.DomainMeans.from_data(data, "z", ["c", "band"], design=design)
    result = glm("z ~ band", data, design)
    texts = [
        str(result.summary()),
        str(means.contrast(np.eye(8)[0])),
        str(result.predictive_margins("band").contrasts()),
    ]
    assert all("(0, 9]" in each or "(-9, 0]" in each for each in texts) and "Interval" not in "".join(texts)
    assert result.test_terms("band[T.(0, 9]]").pvalue == result.test_terms("band").pvalue
    assert list(
        sg.DomainMeans.from_data(data, "z", "c", design=design).contrast([-1, 1, 0, 0]).params.index
    ) == ["2 - 1"]
    assert "p < 1e-300" in str(glm("I(x + u / 1000) ~ x", data, sg.SurveyDesign(data)).test_terms("x"))


def test_a_probabilitys_limits_are_within_0_and_1(data, design):
    data["y"] *= data.index % 25 == 3
    with listening():
        margins = glm("y ~ x", data, design, BINOMIAL).predictive_margins("x", values=[-3, 0])
        linear = glm("y ~ b", data, design, sm.families.Binomial(LINKS.Identity(), check_link=False))
    assert (margins.params < 2 * margins.bse).any()
    assert (margins.conf_int() > 0).all(axis=None) and (sg.pool([margins] * 2).conf_int() > 0).all(axis=None)
    assert linear.get_prediction().conf_int(1e-4).min() == 0


def test_a_label_is_no_spreadsheet_formula(data, design):
    data["a"] = data.a.map({"p": "=1+1", "q": "@x", "r": "-2+3"})
    text = sg.DomainMeans.from_data(data.assign(z=-data.z), "z", "a", design=design).summary().as_csv()
    assert all(f"\n'{label},-" in text for label in data.a)


def fit_with(formula, data, design, subset=None, **scope):
    with listening():
        return GLM.from_formula(formula, data, design=design, subset=subset, eval_env=scope).fit()


def poor(ratio):
    return ratio < 1.3


@pytest.mark.parametrize(
    "term", ["poor(pir)", "pir.pipe(poor)", "np.less(pir, 1.3)", "less(pir, 1.3)", "pir.replace(1.3, 0)"]
)
def test_a_function_gets_single_precision(single, design, term):
    scope = {"poor": poor, "less": np.less, "np": np}
    result = fit_with(f"z ~ {term}", single, design, **scope)
    expected = eval(term, {**scope, "pir": single.pir.astype("float32")})
    close(result.model.exog[:, 1], expected.astype(float))
    close(result.predict(single), result.fittedvalues)
    if "replace" not in term:  # pandas 2 finds no 1.3 to replace in single precision
        close(result.predict({"pir": [1.3]}), result.fittedvalues[single.c == 2].iloc[0])


def test_single_precision_does_not_blur_a_derivative(single, design):
    found = fit_with("z ~ square(pir)", single, design, square=lambda v: v**2).get_margeff()
    close(found.params, glm("z ~ I(pir**2)", single, design).get_margeff().params, 1e-5)


@pytest.mark.parametrize(
    "lag",
    [
        lambda v, t: v.shift(),
        lambda v, t: np.r_[np.nan, v.to_numpy()[:-1]],
        lambda v, t: v[t.sort_values().index].shift().reindex(v.index),
    ],
)
def test_a_lag_in_a_function_sees_the_whole_frame(data, design, lag):
    found = fit_with("xm ~ lag(x, u)", data, design, "c > 1", lag=lag)
    expected = glm("xm ~ made", data.assign(made=lag(data.x, data.u)), design, subset="c > 1")
    close([*found.params, found.nobs], [*expected.params, expected.nobs])


def test_other_functions_see_the_fitted_rows(data, design):
    centred = fit_with("z ~ f(x)", data, design, "x > 0", f=lambda v: v - v.mean())
    assert abs(centred.model.exog[:, 1].mean()) < 1e-12
    whole = fit_with("z ~ f(xm)", data, design, f=lambda v: (9 * v).astype(int) * np.diff([1, 3]))
    assert whole.nobs == data.xm.count()


@pytest.mark.parametrize("statistic", ["d.x.median()", "ref.mean()", "np.quantile(d['x'], .7)", "len(d)"])
def test_a_statistic_of_an_outside_column_is_of_all_its_rows(data, design, statistic):
    scope = {"d": data, "ref": data.x.copy(), "np": np}
    result = fit_with(f"z ~ I(x - {statistic})", data, design, "x > 0", **scope)
    close(result.model.exog[:, 1], data.x[data.x > 0] - eval(statistic, scope))
    close(result.predict(data[data.x > 0]), result.fittedvalues)


@pytest.mark.parametrize(
    "term",
    [
        "I(x + a.str.count('p'))",
        "np.max([x, u], 0)",
        "np.column_stack([x, u]).sum(1)",
        "stats.norm(x, 1).cdf(0)",
    ],
)
def test_a_name_alone_does_not_stop_prediction(data, design, term):
    result = fit_with(f"z ~ {term}", data, design, stats=stats)
    close(result.predict(data.head()), result.fittedvalues.head())


@pytest.mark.parametrize(
    "term", ["I(x / np.linalg.norm(x))", "I(x - np.max([x, u]))", "I(x - np.column_stack([x, u]).sum(0)[0])"]
)
def test_the_same_names_across_rows_do_not_predict(data, design, term):
    with pytest.raises(sg.SurveyError, match="depends on the other rows"):
        glm(f"z ~ {term}", data, design).predict(data.head())


@pytest.mark.parametrize("kind", [dict, OrderedDict, pd.Series])
def test_a_table_is_not_shared_with_the_user(data, design, kind):
    recode = kind({"p": 1, "q": 5, "r": 2})
    result = fit_with("z ~ a.map(recode)", data, design, recode=recode)
    recode["p"] = 9
    close(result.predict(data), result.fittedvalues)


@pytest.mark.parametrize(
    ("term", "subset"),
    [
        ("I(x + (a == two))", None),
        ("I(x + a.isin(few))", None),
        ("I(x + (a == -1))", None),
        ("x", "a != @two"),
    ],
)
def test_labels_against_a_named_number(data, design, term, subset):
    with pytest.warns(sg.SurveyWarning, match="a is compared with the number"):
        GLM.from_formula(
            f"z ~ {term}", data, design=design, subset=subset, eval_env={"two": 2, "few": [1, 2]}
        )


def test_statsmodels_defaults_pass(data, design):
    model = GLM.from_formula("z ~ x", data, design=design)
    close(model.fit(cov_type="nonrobust", optim_hessian="eim", skip_hessian=True).bse, model.fit().bse)


@pytest.mark.parametrize("term", ["x.apply(lambda v: v**2)", "I([v for v in x])"])
def test_a_lambda_is_refused_as_one(data, design, term):
    with pytest.raises(sg.SurveyError, match="no lambdas or comprehensions"):
        glm(f"z ~ {term}", data, design)
