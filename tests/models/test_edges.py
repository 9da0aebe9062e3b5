"""Far rows, boundaries, separation and negative weights. Literal values are from R survey 4.5."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

import surveyglm as sg
from surveyglm._numerics import solver
from tests import helpers
from tests.helpers import BINOMIAL, MAKERS, cases, close, each_case, glm, numerical_covariance
from tests.properties.certificates import MODELS, family_of, imbalance
from tests.properties.hostile import listening

LINKS = sm.families.links


def one_far_row(x):
    weights = [600, 2400, 1500, 1500, 2400, 600, 1]
    data = pd.DataFrame({"x": [-1, -1, 0, 0, 1, 1, x], "y": [1, 0, 1, 0, 1, 0, 0], "w": weights})
    return data, sg.SurveyDesign(data, weights="w")


def test_a_logit_with_one_badly_fitted_row():
    result = glm("y ~ x", *one_far_row(99), BINOMIAL)
    close([result.params, result.bse], [[-5.656855934e-04, 1.286180605], [0.8869036065, 1.056885662]])


@pytest.mark.parametrize(("name", "x"), [("cloglog", 5), ("probit", 20), ("loglog", 60), ("cauchit", 999)])
def test_a_row_fitted_at_the_wrong_edge_still_counts(name, x):
    data, design = one_far_row(x)

    def loss(params):
        return -data.w @ MODELS[name][3](data.y, params[0] + params[1] * data.x.to_numpy() + 0j).real

    with np.errstate(all="ignore"):
        best = optimize.minimize(
            loss, [0, 0.5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
        )
    result = glm("y ~ x", data, design, family_of(name))
    close(result.params, best.x, atol=1e-6)
    gap = loss([glm("y ~ 1", data, design, family_of(name)).params.item(), 0]) - best.fun
    close(result.test_terms("x", statistic="deviance").uncorrected, 2 * gap / data.w.mean())


def test_a_far_row_that_the_pilot_misses(monkeypatch, data):
    data = pd.concat([data] * 8, ignore_index=True)
    data.loc[1, ["x", "count"]] = 400, 0
    expected = glm("count ~ x", data, sg.SurveyDesign(data), sm.families.Poisson()).params
    monkeypatch.setattr(solver, "_PILOT_ROWS", 100)
    close(glm("count ~ x", data, sg.SurveyDesign(data), sm.families.Poisson()).params, expected, 1e-9)


def test_least_squares_with_a_negative_weight():
    data = pd.DataFrame({"x": [1, 2, 3, 4, 5, 6, 7, 20.0], "y": [1, 3, 2, 5, 4, 6, 9, 2.0], "w": 10.0})
    with listening() as said:
        design = sg.SurveyDesign(data, weights="w").calibrate("x", [80, 250])
        result = glm("y ~ x", data, design)
    x, w = result.model.exog, design.weights.to_numpy()
    close(result.params, np.linalg.solve(x.T * w @ x, x.T * w @ data.y))
    assert "no best fit" in said[-1]
    with pytest.raises(sg.SurveyError, match="no maximum, as weights are negative"):
        result.test_terms("x", statistic="deviance")


def test_a_replicate_whose_level_has_a_negative_total():
    data = pd.DataFrame({"g": list("aaabbb"), "y": [1, 2, 4, 3, 5, 9.0], "w": 2})
    data = data.assign(r1=[3, 1, 2, -4, 1, 1], r2=[1, 3, 2, 4, 1, 2], r3=[2, 1, 3, 1, 4, 1])
    design = sg.ReplicateDesign(data, weights="w", replicates="r", method="sdr")
    close(glm("y ~ 0 + g", data, design).bse, sg.DomainMeans.from_data(data, "y", "g", design=design).bse)


@pytest.mark.parametrize("maker", ["stratified", "jackknife", "raked"])
@pytest.mark.parametrize("level", ["p", "r"])
@pytest.mark.parametrize(
    ("name", "value"),
    [("identity binomial", 0), ("identity binomial", 1), ("log binomial", 1), ("sqrt poisson", 0)],
)
def test_a_level_on_a_boundary_leaves_the_others_alone(data, name, value, level, maker):
    data.loc[data.a == level, "y"] = value
    design, family = MAKERS[maker](data), family_of(name)
    with pytest.warns(sg.SurveyWarning, match="on the boundary"):
        result, cells = glm("y ~ a", data, design, family), _of_cells("y ~ a", data, design, family)
    means, new = sg.DomainMeans.from_data(data, "y", "a", design=design), pd.DataFrame({"a": list("pqr")})
    assert result.params.notna().all()
    close(result.predict(new), means.params, atol=1e-12)
    close(cells.get_prediction(new).se_mean, means.bse)
    close(result.predictive_margins("a").bse, means.bse, atol=1e-12)
    if maker != "jackknife":  # whose errors differ by the curvature of the link
        close(result.get_prediction(new).se_mean, means.bse)


def _of_cells(formula, data, design, family):
    return sg.SurveyDomainGLM.from_formula(formula, data, design=design, family=family).fit()


@pytest.mark.parametrize("name", ["identity binomial", "log binomial", "identity poisson"])
def test_absorbed_groups_on_a_boundary_are_indicators(data, design, name):
    data.loc[data.stratum == 2, ["y", "x", "b"]] = int(name == "log binomial"), 0.0, "no"
    data.loc[(data.stratum == 3) & (data.b == "no"), "y"] = 0
    with listening():
        within = glm("y ~ b + x", data, design, family_of(name), within="stratum")
        plain = glm("y ~ b + x + C(stratum)", data, design, family_of(name))
    close(
        [within.params, within.bse],
        [each[within.params.index] for each in (plain.params, plain.bse)],
        1e-6,
        1e-9,
    )


def test_what_a_boundary_fixes_cannot_be_tested(data, design):
    data.loc[data.a != "r", "y"] = 0
    with pytest.warns(sg.SurveyWarning, match="on the boundary"):
        result = glm("y ~ a", data, design, family_of("identity binomial"))
    assert result.bse["Intercept"] == 0 and result.summary_frame().loc["a[T.q]"][1:].isna().all()
    with pytest.raises(sg.SurveyError, match="held fixed"):
        result.test_terms("a")


@pytest.fixture
def separated(data, design):
    data.loc[data.a == "r", "y"] = 0
    with pytest.warns(sg.SurveyWarning, match="No finite estimate"):
        return glm("y ~ a + b + x", data, design, BINOMIAL)


@pytest.mark.parametrize("statistic", ["wald", "deviance", "score"])
@pytest.mark.parametrize("level", ["p", "r"])
def test_a_sound_term_is_tested_as_without_the_separated_rows(data, design, level, statistic):
    data.loc[data.a == level, "y"] = 0
    with listening():
        found = glm("y ~ a + b + x", data, design, BINOMIAL).test_terms("b + x", statistic=statistic)
    expected = glm("y ~ a + b + x", data, design, BINOMIAL, subset=data.a != level)
    expected = expected.test_terms("b + x", statistic=statistic)
    close([found.statistic, found.pvalue], [expected.statistic, expected.pvalue])


def test_a_table_goes_on_past_a_separated_term(separated):
    with pytest.warns(sg.SurveyWarning, match="The test of a is NaN.*no finite estimate"):
        table = separated.anova_table()
    assert table.loc["a", ["statistic", "pvalue"]].isna().all() and "no finite estimate" in table.note["a"]
    close(table.pvalue[["b", "x"]], [separated.test_terms(term).pvalue for term in "bx"])
    assert separated.anova_table(statistic="score").pvalue.notna().all()
    with pytest.raises(sg.SurveyError, match="not one of"):
        separated.anova_table(correction="exact")


def test_the_margins_of_a_separated_level_are_nan(separated):
    with pytest.warns(sg.SurveyWarning, match="no finite estimate"):
        effects = separated.get_margeff()
    assert effects.params.isna().to_dict() == {"a[q]": False, "a[r]": True, "b[yes]": False, "x": False}
    assert effects.pvalues.isna().equals(effects.params.isna())


def test_a_margin_does_not_spread_a_separated_cell_over_the_sample(data, design):
    data["g"] = np.where(data.index % 30 == 0, "rare", "usual")
    data.loc[data.g == "rare", "b"] = ["no", "no"] + ["yes"] * 10
    data.loc[data.g == "rare", "y"] = [1, 1] + [0, 1] * 5
    with listening():
        effects = glm("y ~ g * b", data, design, BINOMIAL).get_margeff()
    assert effects.params.isna().tolist() == [True, False]


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_prediction_between_two_infinities_is_nan(data, design, remove_data):
    data = data[(data.a != "r") | (data.c != 1)].copy()
    data.loc[data.a == "r", "y"], data.loc[data.c == 1, "y"] = 0, 1
    with listening():
        result, file = glm("y ~ a + C(c)", data, design, BINOMIAL), io.BytesIO()
    result.save(file, remove_data=remove_data)
    predicted = sm.load(io.BytesIO(file.getvalue())).predict({"a": list("rpr"), "c": [2, 1, 1]})
    np.testing.assert_array_equal(predicted, [0, 1, np.nan])


def test_predictions_under_complete_separation():
    data = pd.DataFrame({"x": [1, 2, 3, 7, 8, 9.0], "y": [0, 0, 0, 1, 1, 1]})
    with listening():
        result = glm("y ~ x", data, sg.SurveyDesign(data), BINOMIAL)
    np.testing.assert_array_equal(result.predict({"x": [0, 2.5, 3.1, 6.9, 50]}), [0, 0, np.nan, np.nan, 1])


def test_a_light_level_is_separated_too(data):
    data.loc[data.a == "r", ["y", "w"]] = 0, 1e-12
    with pytest.warns(sg.SurveyWarning, match="No finite estimate"):
        assert np.isnan(glm("y ~ a", data, MAKERS["stratified"](data), BINOMIAL).params["a[T.r]"])


def test_separation_within_groups_and_in_their_replicates(data):
    data["rare"], data["pair"] = (data.index % 40 == 0) & (data.y == 0), data.index % 60
    design = MAKERS["jackknife"](data)
    with listening():
        within = glm("y ~ rare + x", data, design, BINOMIAL, within="pair")
        plain = glm("y ~ rare + x + C(pair)", data, design, BINOMIAL)
    assert np.isnan(within.params["rare[T.True]"])
    close([within.params["x"], within.bse["x"]], [plain.params["x"], plain.bse["x"]])


@each_case("edges", "sequential")
def test_sequential_wald_rows_against_r(case):
    data, design = helpers.design(case["design"])
    table = glm(case["formula"], data, design, helpers.family(case)).anova_table(sequential=True)
    close(table.uncorrected, case["wald"])


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "pseudo"}, {"cov_type": "bootstrap", "n_replicates": 20, "seed": 3}]
)
@pytest.mark.parametrize("two_level", [False, True])
def test_rows_of_a_sample_likelihood_table_are_fits_of_their_own(data, design, two_level, options):
    data["group_weight"] = np.exp(data.N2 / 9 - data.N1 / 20)
    model = sg.SampleLikelihoodVarComp if two_level else sg.SampleLikelihoodFixedEffects
    groups = {"groups": "district", "group_weights": "group_weight"} if two_level else {}

    def fit(formula):
        return model.from_formula(formula, data, design=design, **groups).fit(**options)

    with listening():
        table = fit("z ~ x + a * b").anova_table(sequential=True)
        expected = [
            fit(f"z ~ {terms}").test_terms(terms[-1]).statistic for terms in ("x", "x + a", "x + a + b")
        ]
    close(table.statistic[:3], expected)


def test_rows_that_need_a_fit_are_nan_without_the_data(data, design):
    result = glm("z ~ a * x", data, design)
    expected = result.anova_table().pvalue["a:x"]
    result.remove_data()
    with pytest.warns(sg.SurveyWarning, match="remove_data"):
        np.testing.assert_array_equal(result.anova_table().pvalue, [np.nan, np.nan, expected])


def test_rows_without_trials_add_nothing(data, design):
    (case,) = cases("edges", "trials")
    data = data.assign(wins=data["count"] * (data.person > 1), losses=data.failures * (data.person > 1))
    result = glm("wins + losses ~ x", data, design, BINOMIAL)
    close([result.params, result.bse], [case["params"], case["bse"]])
    assert result.nobs == (data.wins + data.losses > 0).sum()


def test_residual_df_do_not_depend_on_the_coding(data, design):
    def df(formula, **options):
        return sg.SurveyGLM.from_formula(formula, data, design=design, **options).fit(df="residual").df_resid

    assert df("z ~ a + x") == df("z ~ 0 + a + x") == df("z ~ a + x", within="stratum") == 18 - 3


def test_pooling_needs_one_meaning(data, design):
    def fits(formula, *frames, family=None):
        return [glm(formula, frame, design, family) for frame in frames]

    other_base = [data.assign(g=data.a.mask(data.index % 50 == 0, first)) for first in "AB"]
    other_event = [data.assign(b=pd.Categorical(data.b, order)) for order in (["no", "yes"], ["yes", "no"])]
    other_x = [data, data.assign(x=data.x + data.u / 5)]
    for parts, message in [
        (fits("z ~ g", *other_base), "levels of g"),
        ([each.get_margeff() for each in fits("z ~ g", *other_base)], "reference level of g"),
        (fits("b ~ x", *other_event, family=BINOMIAL), "event: yes against no"),
        (
            [each.predictive_margins("a").ratios() for each in fits("b ~ a", *other_event, family=BINOMIAL)],
            "event",
        ),
        ([sg.DomainMeans.from_data(each, "b", design=design) for each in other_event], "event"),
        (fits("z ~ bs(x, df=5)", *other_x), "knots of bs"),
        ([glm("count ~ x", data, design, sm.families.NegativeBinomial(alpha=a)) for a in (1, 2)], "family"),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            sg.pool(parts)
    with pytest.warns(sg.SurveyWarning, match="centring of center"):
        sg.pool(fits("z ~ center(x)", *other_x))
    same_knots = fits("z ~ bs(x, knots=[0], lower_bound=-9, upper_bound=9)", *other_x)
    close(sg.pool(same_knots).params, np.mean([each.params for each in same_knots], axis=0))


def test_a_link_of_ones_own_runs_its_own_inverse(data, design):
    class Logit(LINKS.Logit):
        def __call__(self, p):
            return 2 * special.logit(p)

        def inverse(self, z):
            return special.expit(z / 2)

    own, plain = (glm("y ~ x", data, design, sm.families.Binomial(link)) for link in (Logit(), LINKS.Logit()))
    close([own.params, own.bse], [2 * plain.params, 2 * plain.bse])


def eventless_level(seed):
    rng, n = np.random.default_rng(seed), 400
    data = pd.DataFrame(
        {"g": rng.choice(list("abc"), n, p=[0.1, 0.45, 0.45]), "h": rng.choice(list("uv"), n)}
    )
    data = data.assign(x=rng.normal(size=n), w=rng.uniform(1, 3, n), psu=np.arange(n) % 20, stratum=1)
    data["y"] = np.where(data.g == "a", 1, rng.binomial(1, 0.3 + 0.1 * (data.h == "v")))
    data["count"] = np.where(data.g == "a", 0, rng.poisson(3 + (data.h == "v")))
    return data, sg.SurveyDesign(data, weights="w", clusters="psu")


def test_errors_beside_a_boundary_are_those_of_nudging():
    data, _ = eventless_level(0)

    def fit(factors):
        nudged = data.assign(w=data.w * factors)
        design = sg.SurveyDesign(nudged, weights="w", clusters="psu")
        return glm("count ~ g + h", nudged, design, family_of("identity poisson"))

    with listening():
        close(
            fit(1).bse[1:],
            np.sqrt(numerical_covariance(lambda f: fit(f).params, data, 1e-4).diagonal()[1:]),
            1e-4,
        )


def test_a_difference_that_a_boundary_holds_has_no_error():
    data, design = eventless_level(0)
    with listening():
        result = glm("y ~ g + h", data, design, family_of("log binomial"))
        cells = _of_cells("y ~ g + h", data, design, family_of("log binomial"))
    errors = (
        result.bse["h[T.v]"],
        result.get_margeff().bse["h[v]"],
        result.predictive_margins("h").contrasts().bse.item(),
    )
    assert np.isnan(errors).all()
    assert cells.test_fit().df == 2  # the four other cells have two parameters left
    expected = glm("y ~ g + h", data, design, family_of("log binomial"), subset="g != 'a'")
    close(*(each.test_terms("h", statistic="score").pvalue for each in (result, expected)))


@pytest.mark.parametrize("seed", range(4))
def test_a_wall_with_an_infinite_score(seed):
    data, design = eventless_level(seed)
    with listening():
        result = glm(
            "count ~ g + h + x", data, design, sm.families.Tweedie(LINKS.Identity(), 1.5, check_link=False)
        )
    assert result.converged
    close(
        result.fittedvalues.groupby(data.g).mean(),
        sg.DomainMeans.from_data(data, "count", "g", design=design).params,
        atol=1e-9,
    )


def test_a_start_that_an_offset_puts_out_of_range(data, design):
    data["known"] = np.where(data.index % 50 == 0, 3.0, 0.0)
    with listening():
        result = glm("y ~ b", data, design, family_of("log binomial"), offset="known")
    eta = result.predict(data, which="linear").to_numpy()
    assert imbalance("log binomial", result.model.exog, data.y.to_numpy(), data.w.to_numpy(), eta) < 1e-7


@pytest.mark.parametrize("family", [None, sm.families.Poisson()])
def test_a_level_that_does_not_vary_or_has_few_psus_draws_a_warning(data, design, family):
    rare = data.index.isin(data[data.y == 1].drop_duplicates("district").index[:6])
    with pytest.warns(sg.SurveyWarning, match=r"does not vary in \(rare=True\)"):
        glm("y ~ rare", data.assign(rare=rare), design, family)
    with pytest.warns(sg.SurveyWarning, match=r"\(few=True\) rests on 3 PSUs or fewer"):
        glm("y ~ few", data.assign(few=data.district <= 3), design, family)


def test_pooling_notices_swapped_counts_and_a_lost_exposure(data, design):
    data["failures"] += 1
    with pytest.raises(sg.SurveyError, match="event among"):
        sg.pool(
            [glm(f"{left} ~ x", data, design, BINOMIAL) for left in ("count + failures", "failures + count")]
        )
    with pytest.raises(sg.SurveyError, match="exposure"):
        sg.pool(
            [glm("count ~ x", data, design, sm.families.Poisson(), exposure=each) for each in ("expo", None)]
        )
