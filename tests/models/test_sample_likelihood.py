"""The models under informative sampling, against lme4, Eideh's formulas and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import surveyglm as sg
from benchmarks import informative_samples
from tests import helpers
from tests.helpers import STRATIFIED, close, close_matrix, each_case, glm

ESTIMATORS = ["sample", "ml", "pseudo", "anova"]


def model_of(data, formula="y ~ x", design=None, group_weights="group_weight"):
    design = design or sg.SurveyDesign(data, weights="weight", clusters="group")
    return sg.SampleLikelihoodVarComp.from_formula(
        formula, data, design=design, groups="group", group_weights=group_weights
    )


def fixed_of(data, formula="z ~ a + x", design=None):
    return sg.SampleLikelihoodFixedEffects.from_formula(
        formula, data, design=design or sg.SurveyDesign(data, **STRATIFIED)
    )


@pytest.fixture
def sample():
    """Unbalanced groups, some of one row."""
    data = informative_samples.draw(np.random.default_rng(0), rows=10, covariate=True)
    return data[data.index % 10 <= data.group % 10].reset_index(drop=True)


@each_case("mixed")
def test_ml_is_lme4s(case):
    data = helpers.survey() if case["data"] == "survey" else sg.datasets.load(case["data"])
    result = sg.SampleLikelihoodVarComp.from_formula(
        case["formula"], data, design=sg.SurveyDesign(data), groups=case["groups"]
    ).fit("ml")
    close(result.params, [*case["params"], *case["variances"]])
    close(result.llf, case["llf"], 1e-10)
    close_matrix(result.random_effects, case["effects"])
    p = len(case["params"])  # lme4's errors hold the variances fixed
    close(np.sqrt(np.linalg.inv(result.model.information(result.params)[:p, :p]).diagonal()), case["bse"])


def test_pseudo_is_ml_on_expanded_data(sample):
    rng = np.random.default_rng(1)
    sample["group_weight"], sample["copies"] = 1 + sample.group % 3, rng.integers(1, 4, len(sample))
    sample["weight"] = sample.group_weight * sample.copies
    rows = sample.loc[sample.index.repeat(sample.copies)]
    expanded = pd.concat(
        [rows[rows.group_weight > k].assign(group=lambda d, k=k: d.group + 1000 * k) for k in range(3)],
        ignore_index=True,
    )
    close(
        model_of(sample).fit("pseudo").params, model_of(expanded, group_weights=None).fit("ml").params, 1e-9
    )


@pytest.mark.parametrize("scaling", ["size", "effective"])
def test_scalings(sample, scaling):
    w = sample.weight / sample.group_weight
    by = w.groupby(sample.group)
    factor = (
        1 / by.transform("mean")
        if scaling == "size"
        else by.transform("sum") / (w**2).groupby(sample.group).transform("sum")
    )
    with pytest.warns(sg.SurveyWarning, match="well under 1"):
        expected = model_of(sample.assign(weight=sample.weight * factor)).fit("pseudo")
    close(model_of(sample).fit("pseudo", scaling=scaling).summary_frame(), expected.summary_frame())


def test_equations_16_17_20_and_21(sample):
    groups, log_w = sample.groupby("group"), np.log(sample.weight / sample.group_weight)
    means, m, big_w, n = groups.y.mean(), groups.size(), np.log(groups.group_weight.first()), len(sample)
    deviations = sample.y - groups.y.transform("mean")
    mse = (deviations**2).sum() / (n - 100)
    b1 = -means.cov(big_w) / (means.var() - (mse / m).mean())
    d1 = {
        "pooled": -sample.y.cov(log_w) / sample.y.var(),
        "within": -(deviations @ log_w) / (deviations @ deviations),
    }
    group_var = (m @ (means - sample.y.mean()) ** 2 - 99 * mse) / (n - m @ m / n)
    model, ml = model_of(sample, "y ~ 1"), model_of(sample, "y ~ 1").fit("ml")
    for name, slope in d1.items():
        result = model.fit(selection=name)
        close(
            result.selection,
            [-big_w.mean() - b1 * means.mean(), b1, -log_w.mean() - slope * sample.y.mean(), slope],
        )
        close(result.params, ml.params - [b1 * ml.group_var + slope * ml.resid_var, 0, 0])
        mean = np.average(means, weights=1 / (group_var + mse / m)) - b1 * group_var - slope * mse
        close(model.fit("anova", selection=name).params, [mean, group_var, mse])
    close(
        model_of(sample, "y ~ 1", group_weights=None).fit("anova").params.iloc[0],
        np.average(means, weights=1 / (group_var + mse / m)),
    )


def test_slopes_are_net_of_covariates(sample):
    sample["log_w"] = np.log(sample.weight / sample.group_weight)
    means, result = sample.groupby("group").mean(), model_of(sample).fit()
    within = sm.OLS.from_formula("y ~ x + C(group)", sample).fit()
    close(result.selection["d1"], -sm.OLS.from_formula("log_w ~ y + x + C(group)", sample).fit().params["y"])
    y, w = (sm.OLS.from_formula(f"{name} ~ x", means).fit().resid for name in ("y", "np.log(group_weight)"))
    close(
        result.selection["b1"],
        -(y @ w / 98) / (y @ y / 98 - within.scale * (1 / sample.groupby("group").size()).mean()),
    )
    close(model_of(sample).fit("anova").resid_var, within.scale)


def test_fixed_effects_formulas(data):
    log_w, ordinary = np.log(data.w), sm.OLS.from_formula("z ~ 0 + a", data).fit()
    model, variance = fixed_of(data, "z ~ 0 + a"), ordinary.ssr / 357
    for name, d1 in [
        ("within", -(ordinary.resid @ log_w) / ordinary.ssr),
        ("pooled", -data.z.cov(log_w) / data.z.var()),
    ]:
        close(model.fit(selection=name).params, [*(ordinary.params - d1 * variance), variance])
        close(
            model.fit("anova", selection=name).params,
            [*(ordinary.params - d1 * ordinary.scale), ordinary.scale],
        )
    close(model.fit("ml", "fisher").bse_fe, ordinary.bse * np.sqrt(357 / 360))
    close(model.fit("ml").llf, ordinary.llf)
    pooled = fixed_of(data).fit(selection="pooled").selection["d1"]
    close(pooled, -sm.OLS.from_formula("np.log(w) ~ z + x", data).fit().params["z"])


@pytest.mark.parametrize("name", ["three_stage", "jackknife", "sdr", "raked", "sdr_calibrated"])
def test_fixed_effects_pseudo_is_a_survey_glm(name):
    data, design = helpers.design(name)
    result, expected = fixed_of(data, design=design).fit("pseudo"), glm("z ~ a + x", data, design)
    close(result.fe_params, expected.params)
    close(result.bse_fe, expected.bse)
    close(result.test_terms("a").pvalue, expected.test_terms("a").pvalue)
    close(result.predict(data), expected.predict(data))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("two_level", [True, False])
def test_analytic_derivatives(sample, data, estimator, two_level):
    model = model_of(sample) if two_level else fixed_of(data)
    result = model.fit(estimator)
    if estimator != "anova" and (two_level or estimator != "sample"):
        assert np.abs(model.score(result.params) * result.bse).max() < 1e-8
    at = result.params.to_numpy() * 1.1
    close_matrix(model.score(at), approx_fprime(at, model.loglike, centered=True))
    close_matrix(model.hessian(at), approx_fprime(at, model.score, centered=True))


def test_the_sample_likelihood_is_equation_12(sample):
    result = model_of(sample).fit()
    shift = result.selection["b1"] * 0.3 + result.selection["d1"] * 0.7
    parts = [
        stats.multivariate_normal(1 + 0.4 * g.x + shift, 0.3 + 0.7 * np.eye(len(g))).logpdf(g.y)
        for _, g in sample.groupby("group")
    ]
    close(result.model.loglike([1, 0.4, 0.3, 0.7]), sum(parts))
    fisher = model_of(sample).fit(cov_type="fisher")
    close_matrix(fisher.cov_params(), np.linalg.inv(-fisher.model.hessian(fisher.params)))
    close(fisher.deff, np.ones(4))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("selection", ["within", "pooled"])
def test_the_sandwich_agrees_with_a_jackknife(estimator, selection):
    # The two differ by terms of order 1 / PSUs; at 500 PSUs of two groups that leaves under 2%.
    data = informative_samples.draw(np.random.default_rng(2), rows=5, covariate=True, n_groups=1000)
    data = data.assign(psu=data.group // 2, stratum=data.group // 100)
    data["weight"] *= np.random.default_rng(0).lognormal(0, 0.2, len(data))  # or d1 would have no error
    design = sg.SurveyDesign(data, weights="weight", strata="stratum", clusters="psu")
    ours, theirs = (
        model_of(data, design=each).fit(estimator, selection=selection)
        for each in (design, design.to_replicates("jackknife"))
    )
    close(ours.bse, theirs.bse, 0.02)
    close(ours.selection_frame().se, theirs.selection_frame().se, 0.02)
    assert ours.df_resid == theirs.df_resid == 490


@pytest.mark.parametrize("two_level", [True, False])
def test_bootstraps(sample, data, two_level):
    model = model_of(sample) if two_level else fixed_of(data)
    design, draws = model.fit().bse_fe, {"n_replicates": 300, "seed": 0}
    one, two = (model.fit(cov_type=kind, **draws).bse_fe for kind in ("bootstrap", "two-stage-bootstrap"))
    close(one, design, 0.15)  # three times the bootstrap's own error
    assert (one < two).all()
    assert (two < 1.7 * one).all()
    close(model.fit(cov_type="two-stage-bootstrap", **draws).bse_fe, two, 1e-15)


@pytest.mark.parametrize(("rows", "expected"), [(100, [0.324, -0.003, -0.003]), (10, [0.642, 0.0, 0.116])])
def test_the_papers_simulation_in_small(rows, expected):
    rng, errors, hits, alarms = np.random.default_rng(3), [], [], []
    for _ in range(150):
        model = model_of(informative_samples.draw(rng, rows=rows), "y ~ 1")
        fits = [model.fit("ml"), model.fit(), model.fit(selection="pooled")]
        errors.append([each.params.iloc[0] - 1 for each in fits])
        hits.append(np.prod(fits[1].conf_int().iloc[0] - 1) < 0)
        alarms.append(fits[1].compare_estimators().test.pvalue < 0.05)
    assert np.mean(alarms) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 150)
    close(np.mean(errors, axis=0), expected, 0, atol=3 * 0.082 / np.sqrt(150))
    assert np.mean(hits) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 150)


def test_random_effects_are_unbiased_for_the_groups_selected():
    data = informative_samples.draw(np.random.default_rng(4), rows=10, n_groups=1000)
    result = model_of(data, "y ~ 1").fit()
    close(result.random_effects.mean(), 0.9 * 0.36, atol=0.06)
    close(
        result.params.iloc[0] + result.random_effects.mean() + result.selection["d1"] * result.resid_var,
        data.y.mean(),
    )


def test_intervals_respect_their_range(sample):
    result = model_of(sample[sample.group < 14]).fit("ml")
    frame = result.variance_frame(alpha=1e-6)
    assert (frame.lower > 0).all()
    assert frame.upper["icc"] < 1
    close(frame.estimate, [result.group_var, result.resid_var, result.icc])
    close(result.conf_int(1e-6).iloc[-2:], frame[["lower", "upper"]][:2])


def test_informativeness_and_comparison(sample):
    result = model_of(sample).fit()
    assert (result.test_informativeness().df, result.test_informativeness().pvalue < 1e-6) == (2, True)
    table = result.compare_estimators()
    for name in ESTIMATORS:
        close(table[name], model_of(sample).fit(name).params)
        close(table.bse[name], model_of(sample).fit(name).bse)
    assert table.test.df == 2
    assert "same coefficients" in " ".join(repr(table).split())
    wrong = informative_samples.draw(np.random.default_rng(0), rows=30, exponential=False, n_groups=1000)
    assert model_of(wrong, "y ~ 1").fit().compare_estimators().test.pvalue < 0.01


@pytest.mark.parametrize(
    ("estimator", "message"), [("sample", "boundary at zero"), ("anova", r"negative \(-0\.")]
)
def test_no_group_variance(sample, estimator, message):
    sample["y"] -= sample.groupby("group").y.transform("mean") * 0.9
    with pytest.warns(sg.SurveyWarning) as caught:
        result = model_of(sample, "y ~ 1").fit(estimator)
    assert (
        pd.Series([str(each.message) for each in caught])
        .str.contains(f"{message}|b1 is not identified")
        .sum()
        == 2
    )
    assert result.group_var == result.icc == 0
    assert np.isnan(result.selection["b1"])
    assert result.bse.isna().tolist() == [False, True, False]
    assert result.test_informativeness().df == 1
    assert "not identified" in str(result.summary())


def test_constant_weights(sample):
    model = model_of(sample.assign(group_weight=3.3, weight=3.3))
    result = model.fit()
    close(result.summary_frame(), model.fit("ml").summary_frame())
    assert result.selection[["b1", "d1"]].tolist() == [0, 0]
    with pytest.raises(sg.SurveyError, match="weights are constant"):
        result.test_informativeness()


def test_bad_input(sample, data):
    shipped = sg.ReplicateDesign(data, weights="w", replicates="rw", method="sdr")
    small = sample.assign(weight=sample.weight / 1e4)
    for call, message in [
        (lambda: model_of(sample, "y ~ 0 + x").fit(), "the formula has none"),
        (lambda: model_of(sample, group_weights="weight"), r"varies within \(group=1\)"),
        (lambda: model_of(sample, group_weights=None).fit(), "needs group_weights"),
        (lambda: model_of(sample, group_weights=None).fit("pseudo"), "needs group_weights"),
        (lambda: model_of(small).fit("pseudo"), "well under 1"),
        (lambda: model_of(sample.drop_duplicates("group")), "more than one row"),
        (lambda: model_of(sample, "x ~ I(2 * x)").fit(), "fits the response exactly"),
        (lambda: model_of(sample, "group_weight ~ x").fit("ml"), "fits the response exactly"),
        (
            lambda: model_of(sample, design=sg.SurveyDesign(sample.assign(p=sample.index % 7), clusters="p")),
            "span several",
        ),
        (
            lambda: sg.SampleLikelihoodVarComp.from_formula("z ~ x", data, design=shipped, groups="district"),
            "cannot be split by stage",
        ),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            call()
    close(model_of(small).fit().params, model_of(sample).fit().params)
    close(
        model_of(sample, "y ~ 0 + C(group % 2) + x").fit().params.iloc[0],
        model_of(sample, "y ~ C(group % 2) + x").fit().params.iloc[0],
    )


def test_calibrated_weights_are_used(sample):
    design = sg.SurveyDesign(sample.assign(high=sample.y > 1), weights="weight", clusters="group")
    calibrated = design.poststratify("high", {False: 4e5, True: 2e5})
    expected = model_of(sample.assign(weight=calibrated.weights)).fit()
    close(model_of(sample, design=calibrated).fit().summary_frame(), expected.summary_frame())
