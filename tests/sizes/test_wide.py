"""Factors that stay as codes, many domains, and sums over threads, each against the plain route."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm

import surveyglm as sg
from surveyglm._base import arrays
from surveyglm._base.matrix import ModelMatrix
from surveyglm._design import variance
from surveyglm._estimates import sums
from surveyglm._formula import filling
from tests.estimators import NUMBERS
from tests.helpers import BINOMIAL, MAKERS, STRATIFIED, close, close_matrix, glm, survey
from tests.properties.hostile import listening


def large(n, n_levels):
    rng = np.random.default_rng(0)
    psu = rng.integers(200, size=n)
    columns = {
        "psu": psu,
        "stratum": psu // 4,
        "w": rng.lognormal(size=n),
        "g": rng.integers(n_levels, size=n),
    }
    return pd.DataFrame({**columns, "x": rng.normal(size=n), "y": rng.integers(2, size=n)})


def peak(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "terms",
    ["a + x", "0 + a:b + u", "a * C(c, Helmert) + x", "b + a:x + C(c, Poly):bs(u, df=3)", "0 + a:x:u + b:a"],
)
def test_codes_give_patsys_matrix(data, design, terms, monkeypatch):
    monkeypatch.setattr(filling, "_WIDE", 0)
    model = sg.SurveyGLM.from_formula(f"z ~ {terms}", data, design=design)
    assert isinstance(model._rows.exog, ModelMatrix)
    expected = patsy.dmatrix(terms, data, return_type="dataframe")
    close(model.exog, expected, 1e-12, 1e-14)
    pd.testing.assert_frame_equal(model.data.orig_exog, expected)


@pytest.mark.parametrize(
    ("design", "formula"),
    [
        *((name, "y ~ a * xm + C(c)") for name in ("stratified", "weighted", "three_stage", "raked", "fay")),
        ("stratified", "y ~ a + C(c) + I(xm + 3000) + I((xm + 3000)**2)"),
        ("stratified", "I(y * (c != 2)) ~ a + C(c) + xm"),
    ],
)
def test_codes_give_the_dense_fit(data, design, formula, monkeypatch):
    def numbers():
        with listening():
            result = glm(formula, data, MAKERS[design](data), BINOMIAL)
            small = glm("count ~ a + xm", data, MAKERS[design](data), sm.families.Poisson(), within="stratum")
            more = [
                result.anova_table(statistic="score").pvalue,
                result.get_margeff().bse,
                small.bse,
                small.deff,
            ]
            predicted = [result.predict(), result.get_prediction(data).se, result.predictive_margins("a").bse]
            return np.concatenate([result.params, result.bse, result.deff, *more, *predicted])

    expected = numbers()
    monkeypatch.setattr(filling, "_WIDE", 0)
    np.testing.assert_allclose(numbers(), expected, rtol=1e-6)


@pytest.mark.parametrize("contrast", ["Sum", "Poly"])
def test_a_level_without_events_is_predicted_at_zero_under_any_contrast(contrast):
    data = large(900, 19).assign(y=lambda frame: frame.y * (frame.g != 6))
    with listening():
        result = glm(f"y ~ 0 + C(g, {contrast}) + x", data, sg.SurveyDesign(data, **STRATIFIED), BINOMIAL)
    close(result.predict(data), result.fittedvalues, 1e-9, 1e-15)


def test_a_row_with_a_missing_value_has_no_error():
    data = large(900, 19)
    result = glm("y ~ C(g) + x", data, sg.SurveyDesign(data, **STRATIFIED))
    assert np.isnan(result.get_prediction({"g": [0, 5], "x": [1, np.nan]}).se).tolist() == [False, True]


def test_a_wide_factor_takes_no_memory_for_each_level():
    data = large(200_000, 400)
    design = sg.SurveyDesign(data, **STRATIFIED)
    result, taken = peak(lambda: glm("x ~ C(g) + y", data, design))
    assert taken < 200_000 * 400 * 8 / 8
    within = glm("x ~ y", data, design, within="g")
    close([result.params["y"], result.bse["y"]], [within.params["y"], within.bse["y"]], 1e-9)
    close(pickle.loads(pickle.dumps(result)).predict(data.head()), within.predict(data.head()), 1e-8)


def test_collinear_codes_are_named():
    data = large(150_000, 200).assign(region=lambda frame: frame.g // 50)
    with pytest.raises(sg.SurveyError, match=r"C\(region\)\[T.1\].* collinear"):
        glm("x ~ C(region) + C(g)", data, sg.SurveyDesign(data, **STRATIFIED))


@pytest.mark.parametrize("limit", [0, 10**7])
@pytest.mark.parametrize(
    "name", ["weighted", "three_stage", "center", "average", "raked", "calibrated", "jackknife", "sdr"]
)
def test_a_factored_covariance_is_the_formed_one(data, name, limit, monkeypatch):
    def means():
        with listening():
            made = sg.DomainMeans.from_data(
                data, "xm", ["a", "c", "b"], design=MAKERS[name](data), subset="u > 0.2"
            )
        return pickle.loads(pickle.dumps(made))

    formed, contrast = means(), np.random.default_rng(0).normal(size=(2, 24))
    monkeypatch.setattr(sums, "FACTORED_FROM", 0)
    monkeypatch.setattr(variance, "_DENSE_LIMIT", limit)
    factored = means()
    assert factored._data.cov is None
    close(factored.bse, formed.bse, 1e-9)
    close_matrix(factored.cov_params(), formed.cov_params(), 1e-9)
    close(factored.contrast(contrast).cov_params(), formed.contrast(contrast).cov_params(), 1e-9)
    close(factored.test_terms("a").pvalue, formed.test_terms("a").pvalue, 1e-8)


def test_many_domains():
    data = large(150_000, 12_000)
    design = sg.SurveyDesign(data, **STRATIFIED)
    with listening():
        means, taken = peak(lambda: sg.DomainMeans.from_data(data, "x", "g", design=design))
    assert taken < 12_000**2 * 8 / 10
    with listening():
        few = sg.DomainMeans.from_data(data, "x", "g", design=design, subset="g < 3")
    close(means.to_frame().head(3)[["mean", "se"]], few.to_frame()[["mean", "se"]], 1e-9)
    close(means.contrast({0: 1, 2: -1}).bse, few.contrast({0: 1, 2: -1}).bse, 1e-9)
    with listening():
        close(
            means.test_contrast({0: 1, 2: -1}).uncorrected, few.test_contrast({0: 1, 2: -1}).uncorrected, 1e-9
        )
    for attempt in (means.cov_params, means.anova_table):
        with pytest.raises(sg.SurveyError, match="limit is 5,000"):
            attempt()


@pytest.mark.parametrize("design", ["center", "jackknife", "generated_bootstrap"])
def test_totals_by_psu_are_those_of_the_replicates_rows(data, design):
    made = MAKERS[design](data)
    made = made.to_replicates("jackknife") if design == "center" else made
    weights = made._plan.read(slice(None), slice(0, len(data)))
    frame = data.drop(columns=data.filter(like="rw")).join(
        pd.DataFrame(weights.T).add_prefix("r_").add_suffix("0")
    )
    names = list(frame.filter(like="r_"))
    by_rows = sg.ReplicateDesign(
        frame, weights="w", replicates=names, method="other", scale=1, rscales=made._plan.scales
    )
    close(
        *(sg.DomainMeans.from_data(frame, "z", "a", design=each).cov_params() for each in (made, by_rows)),
        1e-10,
    )


@pytest.mark.parametrize("design", ["raked", "weighted", "sdr"])
def test_blocks_and_threads_change_nothing(design, monkeypatch):
    data = pd.concat([survey()] * 15, ignore_index=True)

    def numbers(threads):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        return np.concatenate(
            [
                NUMBERS[name](data, MAKERS[design](data))
                for name in ("glm", "glm_more", "within", "covariance")
            ]
        )

    whole = numbers("1")
    monkeypatch.setattr(arrays, "BLOCK_SIZE", 8000)
    in_blocks = numbers("1")
    close(in_blocks, whole, 1e-8)
    assert np.array_equal(numbers("3"), in_blocks)
