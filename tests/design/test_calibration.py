"""Post-stratification, raking and linear calibration. tests/models and tests/estimates compare with R."""

import numpy as np
import pandas as pd
import pytest

import surveyglm as sg
from tests.helpers import (
    A_TOTALS,
    MAKERS,
    MARGINS,
    STRATIFIED,
    cases,
    close,
    close_matrix,
    glm,
    numerical_covariance,
)


def mean_of(data, design):
    return sg.DomainMeans.from_data(data, "z", design=design)


def test_raked_weights_are_those_of_r(data, design):
    (case,) = cases("glm_more", "rake")
    raked = design.rake(MARGINS)
    close(raked.weights, case["weights"])
    # R's rake() takes residuals from unweighted margin means. Its calibrate(calfun="raking") agrees to 1e-6.
    close(mean_of(data, raked).bse, [case["se"]], 0.01)


@pytest.mark.parametrize("name", ["poststratified", "raked", "jackknife_poststratified", "sdr_raked"])
def test_a_calibrated_margin_has_no_variance(data, name):
    table = sg.SurveyTable.from_data(data, "a", design=MAKERS[name](data))
    close(table.proportions, np.array([3000, 2500, 2000]) / 7500)
    assert table.to_frame().se.max() < 1e-8


def test_successive_calibrations_follow_the_chain_rule(data):
    def calibrated(frame):
        return sg.SurveyDesign(frame, **STRATIFIED).calibrate("x", [7500, 900]).poststratify("a", A_TOTALS)

    def estimate(factors):
        return np.array([np.average(data.z, weights=calibrated(data.assign(w=data.w * factors)).weights)])

    close_matrix(mean_of(data, calibrated(data)).cov_params(), numerical_covariance(estimate, data))
    close_matrix(glm("z ~ 1", data, calibrated(data)).cov_params(), numerical_covariance(estimate, data))


def test_calibrating_before_or_after_replication(data, design):
    before = design.rake(MARGINS).to_replicates("jackknife")
    after = design.to_replicates("jackknife").rake(MARGINS)
    close(mean_of(data, before).bse, mean_of(data, after).bse, 1e-12)


def test_several_columns_and_any_scale(data, design):
    totals = data.groupby(["b", "a"]).w.sum() * 1e9
    close(design.poststratify(["a", "b"], totals).weights, data.w * 1e9)
    close(design.rake({("b", "a"): totals, "c": data.groupby("c").w.sum() * 1e9}).weights, data.w * 1e9)


def test_zero_weights_need_no_category(data):
    data.loc[0, ["w", "a", "x"]] = [0, None, np.nan]
    design = sg.SurveyDesign(data, **STRATIFIED)
    for made in (design.poststratify("a", A_TOTALS), design.calibrate("x", [7500, 300])):
        close(made.weights.sum(), 7500)
        assert made.weights[0] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.poststratify("a", {**A_TOTALS, "s": 10}), r"empty for \(a=s\)"),
        (lambda d: d.poststratify("a", {"p": 1, "q": 1}), r"no total for \(a=r\)"),
        (lambda d: d.poststratify("a", {**A_TOTALS, "p": 0}), "must be positive"),
        (lambda d: d.poststratify("a", [1, 2, 3]), "Series or dict"),
        (lambda d: d.poststratify("xm", {}), "missing values"),
        (lambda d: d.rake({"a": A_TOTALS, "b": {"no": 1, "yes": 1}}), "a sums to 7,500, b sums to 2"),
        (
            lambda d: d.rake(
                {
                    "stratum": dict.fromkeys(range(1, 7), 2),
                    "pair": {**dict.fromkeys(range(1, 13), 1), 1: 1.5, 12: 0.5},
                }
            ),
            "did not converge.*stratum=",
        ),
        (lambda d: d.calibrate("x + I(2 * x)", [7500, 1, 5]), r"totals conflict: x, I\(2 \* x\)"),
        (lambda d: d.calibrate("x", {"x": 1}), "exactly Intercept, x"),
        (lambda d: d.calibrate("xm", [1, 1]), "missing values"),
        (
            lambda d: d.to_replicates("jackknife").poststratify("district", dict.fromkeys(range(1, 25), 1)),
            r"empty in replicate 1 for \(district=1\)",
        ),
    ],
)
def test_impossible_totals(design, call, message):
    with pytest.raises(sg.SurveyError, match=message):
        call(design)


def test_negative_weights_are_reported(data, design):
    with pytest.warns(sg.SurveyWarning, match="negative weights"):
        made = design.calibrate("x", pd.Series({"x": 6000, "Intercept": 7500}))
    close(glm("z ~ 1", data, made).params, [made.weights @ data.z / 7500])


@pytest.mark.parametrize("name", ["sdr_raked", "sdr_calibrated"])
def test_replicate_weights_of_rows_without_a_main_weight_do_not_count(data, name):
    zeroed, dropped = data.assign(w=data.w * (data.c > 1)), data[data.c > 1]
    close(mean_of(zeroed, MAKERS[name](zeroed)).bse, mean_of(dropped, MAKERS[name](dropped)).bse)


def test_calibration_spreads_a_domain_over_all_strata(data):
    average, certain = (MAKERS[rule](data).poststratify("a", A_TOTALS) for rule in ("average", "certainty"))
    part = data[data.stratum < 4]
    close(mean_of(part, average).bse, mean_of(part, certain).bse * np.sqrt(7 / 6))


@pytest.mark.parametrize("name", ["poststratified", "raked", "jackknife_poststratified"])
def test_what_the_design_fixes_cannot_be_tested(data, name):
    table = sg.SurveyTable.from_data(data, "a", design=MAKERS[name](data))
    with pytest.warns(sg.SurveyWarning, match="design fixes what is tested"):
        assert np.isnan(table.test_proportions(A_TOTALS).pvalue)
