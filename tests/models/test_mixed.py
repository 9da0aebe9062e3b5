"""Two-level models with random slopes, and with binary and count responses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime

import surveyglm as sg
from tests import helpers
from tests.helpers import BINOMIAL, MAKERS, close, each_case, family, numerical_covariance
from tests.properties.hostile import listening


@pytest.fixture
def data():
    data = helpers.survey()
    return data.assign(v=data.z + data.x * (data.district % 4) / 2, outer=1 + data.district % 3)


def model_of(formula, data, design=None, **options):
    options = {"groups": "district", "group_weights": "outer", **options}
    return sg.SurveyMixedGLM.from_formula(
        formula, data, design=design or MAKERS["stratified"](data), **options
    )


def schools(formula, within, **options):
    data = sg.datasets.load("apiclus2").assign(outer=757 / 40, x=lambda d: d.ell / 10)
    data["w"] = data.outer * (data.fpc2 / data.groupby("dnum").x.transform("size") if within else 1)
    return model_of(
        formula, data, sg.SurveyDesign(data, weights="w", clusters="dnum"), groups="dnum", **options
    )


def test_random_slopes_against_wemix():
    result = schools("api00 ~ x", True, re_formula="x").fit()
    close(result.params, [746.9639, -40.5623, 10467.5, -752.31, 158.078, 2225.17], 1e-4)
    close(result.bse_fe, [18.0936, 4.9216], 1e-4)


def test_the_logit_against_wemix():
    result = schools("I(api00 > 700) ~ x", False, family=BINOMIAL).fit()
    close(result.params, [3.1908, -2.845, 14.820], 1e-4, 5e-4)
    close(result.bse_fe, [1.2022, 0.876], 1e-4, 5e-4)
    with pytest.warns(sg.SurveyWarning, match="quadrature is not accurate"):
        result.model.fit(n_points=7)


def test_pairs_against_svylme():
    result = schools("api00 ~ x", True).fit("pairwise")
    close(result.params, [841.3390, -53.8046, 1616.84, 4734.03], 1e-5)
    close(result.bse_fe["x"], 5.64, 0, 0.005)
    sizes = sg.datasets.load("apiclus2").groupby("dnum").fpc2.agg(["first", "size"])
    pairs = sizes["first"] ** 2 * (1 - 1 / sizes["size"])
    close(result.df_resid, (pairs**2).sum() ** 2 / (pairs**4).sum(), 0, 0.05)


@each_case("further", "mixed")
def test_against_lme4(data, case):
    exposure = "expo" if case["family"] == "Poisson" else None
    result = model_of(
        case["formula"], data, family=family(case), re_formula=case["random"], exposure=exposure
    ).fit("ml")
    close(np.sort(result.params), np.sort(case["estimate"]), 1e-5)
    close(result.random_effects, case["effects"], 0, 1e-5)


def by_brute_force(loglike, start, data):
    """The maximum of the groups' log-likelihoods, and its sandwich from numerical derivatives."""
    outer, first = data.groupby("district").outer.first().to_numpy(), data.district.drop_duplicates().index

    def scores(at):
        return approx_fprime(at, loglike, 1e-5, centered=True) * outer[:, None]

    information = -approx_fprime(start, lambda at: scores(at).sum(axis=0), 1e-4, centered=True)
    influence = scores(start) @ np.linalg.inv(information)
    return start + influence.sum(axis=0), numerical_covariance(lambda f: f[first] @ influence, data)


def test_pairs_with_slopes_by_their_formula(data):
    result = model_of("v ~ x", data, re_formula="x").fit("pairwise")
    j, k = np.triu_indices(15, 1)
    x, y, w = (each.to_numpy().reshape(24, 15) for each in (data.x, data.v, data.w / data.outer))

    def loglike(at):
        def cov(a, b):
            return at[2] + at[3] * (x[:, a] + x[:, b]) + at[4] * x[:, a] * x[:, b]

        r, first = y - at[0] - at[1] * x, cov(j, j) + at[5]
        rest = stats.norm.logpdf(
            r[:, k], cov(j, k) / first * r[:, j], np.sqrt(cov(k, k) + at[5] - cov(j, k) ** 2 / first)
        )
        weights = 15 * w[:, j] * w[:, k] - (w[:, j] + w[:, k]) / 2
        return (weights * (stats.norm.logpdf(r[:, j], 0, np.sqrt(first)) + rest)).sum(axis=1)

    params, cov = by_brute_force(loglike, result.params.to_numpy(), data)
    close(result.params, params)
    close(result.bse, np.sqrt(cov.diagonal()), 1e-5)


def test_weighted_counts_by_a_fine_grid(data):
    result = model_of("count ~ x", data, family=sm.families.Poisson()).fit(scaling="size")
    x, y, w = (each.to_numpy().reshape(24, 15, 1) for each in (data.x, data["count"], data.w))
    grid = np.linspace(-7, 7, 701)

    def loglike(at):
        rows = stats.poisson.logpmf(y, np.exp(at[0] + at[1] * x + np.sqrt(at[2]) * grid))
        return special.logsumexp((w / w.mean(axis=1, keepdims=True) * rows).sum(axis=1) - grid**2 / 2, axis=1)

    params, cov = by_brute_force(loglike, result.params.to_numpy(), data)
    close(result.params, params)
    close(result.bse, np.sqrt(cov.diagonal()), 1e-4)
    close(result.predict(data, effects="average"), result.predict(data) * np.exp(params[2] / 2))
    own = result.random_effects.Intercept[data.district].to_numpy()
    close(result.predict(data, effects="group"), result.predict(data) * np.exp(own))
    mode = optimize.minimize_scalar(
        lambda b: (
            b * b / params[2] / 2
            - (
                w[0] / w[0].mean() * stats.poisson.logpmf(y[0], np.exp(params[0] + params[1] * x[0] + b))
            ).sum()
        )
    )
    close(own[0], mode.x, 1e-5)


@pytest.mark.parametrize("estimator", ["pseudo", "pairwise", "ml"])
@pytest.mark.parametrize("maker", ["stratified", "jackknife"])
def test_an_intercept_alone_gives_the_variance_components(data, estimator, maker):
    options = {"design": MAKERS[maker](data), "groups": "district", "group_weights": "outer"}
    ours, theirs = (
        kind.from_formula("z ~ a + x", data, **options).fit(estimator)
        for kind in (sg.SurveyMixedGLM, sg.SampleLikelihoodVarComp)
    )
    close(ours.params, theirs.params)
    close(ours.conf_int(), theirs.conf_int(), 1e-5)


def test_singular_fits(data):
    data["flat"] = data.z - data.groupby("district").z.transform("mean")
    with pytest.warns(sg.SurveyWarning, match="singular: the random effects have no variance"):
        result = model_of("flat ~ 1", data).fit("ml")
    assert result.params["group_var"] == 0
    assert np.isnan(result.bse["group_var"])
    data["line"] = data.groupby("district").flat.transform(
        lambda z: sm.OLS(z, sm.add_constant(data.x[z.index])).fit().resid
    ) + (1 + data.x) * (data.district % 4)
    with pytest.warns(sg.SurveyWarning, match="has rank 1"):
        result = model_of("line ~ x", data, re_formula="x").fit("ml")
    assert np.linalg.matrix_rank(result.cov_re, 1e-8) == 1


def test_tests_and_pooling(data):
    full, reduced = (
        model_of(formula, data, re_formula="x").fit(scaling="size") for formula in ("v ~ a + x", "v ~ x")
    )
    for statistic in ("wald", "deviance", "score"):
        close(
            full.compare(reduced, statistic=statistic).pvalue,
            full.test_terms("a", statistic=statistic).pvalue,
            1e-5,
        )
    other = model_of("v ~ a + x", data.assign(v=data.v + data.u), re_formula="x").fit(scaling="size")
    close(sg.pool([full, other]).params, (full.params + other.params) / 2)
    with pytest.raises(sg.SurveyError, match="estimator"):
        sg.pool([full, full.model.fit("ml")])


def test_a_separated_level(data):
    data.loc[data.a == "r", "y"] = 0
    with listening() as heard:
        result = model_of("y ~ a + x", data, family=BINOMIAL).fit("ml")
    assert "No finite estimate exists for a[T.r]" in " ".join(map(str, heard))
    rest = model_of("y ~ a + x", data, family=BINOMIAL, subset="a != 'r'").fit("ml")
    close(result.params.dropna(), rest.params, 1e-5)


@pytest.mark.parametrize(
    ("options", "fit", "message"),
    [
        ({"family": BINOMIAL, "re_formula": "x"}, {}, "Random slopes are for the Gaussian"),
        ({"family": BINOMIAL}, {"estimator": "pairwise"}, "for the Gaussian family"),
        ({"family": sm.families.Gamma()}, {}, "A mixed model takes"),
        ({"re_formula": "I(district % 2)"}, {}, "differs within groups"),
        ({"group_weights": None}, {}, "needs group_weights"),
        ({"group_weights": "w"}, {}, "varies within"),
        ({"groups": "a", "group_weights": None}, {}, "span several"),
    ],
)
def test_refusals(data, options, fit, message):
    with pytest.raises(sg.SurveyError, match=message):
        model_of("y ~ x", data, **options).fit(**fit)


def test_the_higher_of_two_maxima():
    rng, group = np.random.default_rng(1), np.repeat(np.arange(6), [30, 1, 2, 2, 3, 1])
    data = pd.DataFrame(
        {"district": group, "outer": 1, "x": rng.normal(size=39) + 4 * rng.normal(size=6)[group]}
    )
    data["y"] = data.x + rng.normal(size=39) - data.groupby("district").x.transform("mean")
    options = {"design": sg.SurveyDesign(data, clusters="district"), "groups": "district"}
    ours, by_grid = (
        kind.from_formula("y ~ x", data, **options).fit("ml")
        for kind in (sg.SurveyMixedGLM, sg.SampleLikelihoodVarComp)
    )
    close(ours.params, by_grid.params)


def test_predictions_keep_the_exposure(data):
    result = model_of("count ~ x", data, family=sm.families.Poisson(), exposure="expo").fit()
    expected = data.expo * np.exp(result.params["Intercept"] + result.params["x"] * data.x)
    close([result.predict(), result.predict(data)], [expected] * 2, 1e-10)
    close(result.predict(data, effects="average"), expected * np.exp(result.params["group_var"] / 2), 1e-10)


def test_only_slopes_are_held_to_a_number_of_pairs(data, monkeypatch):
    monkeypatch.setattr("surveyglm._models.mixed.model._MAX_PAIRS", 100)
    assert model_of("v ~ x", data).fit("pairwise").converged
    with pytest.raises(sg.SurveyError, match="2,520 pairs of rows"):
        model_of("v ~ x", data, re_formula="x").fit("pairwise")
