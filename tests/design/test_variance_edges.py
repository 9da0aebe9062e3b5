"""The variance engine at its edges. Literal values are from R survey 4.5 unless derived."""

import numpy as np
import pandas as pd
import pytest

import surveyglm as sg
from surveyglm._design import variance
from tests.estimators import NUMBERS
from tests.helpers import A_TOTALS, BINOMIAL, MAKERS, cases, close, close_matrix, glm
from tests.properties.hostile import listening


def mean(data, design, response="z", by=None):
    return sg.DomainMeans.from_data(data, response, by, design=design)


def test_strata_at_a_later_stage_against_r(data):
    (case,) = cases("edges", "stage_strata")
    data = data.assign(half=data.person <= 2, N3=np.where(data.person <= 2, 3, 9))
    roles = {"strata": "stratum", "clusters": ["psu", "ssu", "person"], "fpc": ["N1", "N2", "N3"]}
    design = sg.SurveyDesign(data, **roles, stage_strata=[None, "half"])
    close(design.weights, case["weights"])
    close([mean(data, design).params.item(), mean(data, design).bse.item()], [case["mean"], case["se"]])
    assert design.df == 18 and "half" in str(design)
    with pytest.raises(sg.SurveyError, match="Give one for each"):
        sg.SurveyDesign(data, **roles, stage_strata="half")


def test_crossing_that_splits_psus_draws_a_warning(data):
    with pytest.warns(sg.SurveyWarning, match="b splits the 24 PSUs of 'psu' into 47.*stage_strata"):
        sg.SurveyDesign(data, strata=["stratum", "b"], clusters=["psu", "ssu"])
    assert (
        sg.SurveyDesign(
            data.assign(wave=data.psu > 2), strata=["stratum", "wave"], clusters=["psu", "ssu"]
        ).df
        == 12
    )


def test_totals_in_a_list_follow_patsys_order(data, design):
    with pytest.warns(sg.SurveyWarning, match=r"patsy's order, Intercept, b\[T.yes\], x"):
        listed = design.calibrate("x + b", [7500, 3500, 300])
    close(listed.weights, MAKERS["calibrated"](data).weights)


@pytest.fixture
def five_psus():
    data = pd.DataFrame({"s": np.repeat([1, 1, 2, 2, 3], 4), "psu": np.repeat(range(5), 4)})
    data["a"] = [0, 0, 1, 1, 0, 1, 1, 1, 0, 0, 0, 1, 0, 0, 1, 1, 0, 0, 1, 1]
    data["b"] = [0, 0, 1, 1, 0, 1, 1, 0, 0, 0, 1, 1, 0, 1, 1, 1, 0, 0, 1, 1]
    return data, sg.SurveyDesign(data, strata="s", clusters="psu", single_psu="center")


def test_center_measures_a_lone_psu_from_the_grand_mean(five_psus):
    data, design = five_psus
    wald = sg.SurveyTable.from_data(data, ["a", "b"], design=design).test_independence(statistic="wald")
    score = glm("b ~ a", data, design, BINOMIAL).test_terms("a", statistic="score")
    close([wald.statistic, score.statistic], 31.012658228)


@pytest.mark.parametrize("method", ["jackknife", "brr", "bootstrap"])
def test_replicates_measure_it_from_the_grand_mean_too(method):
    """Every PSU has the same score, so there is no variance, though the scores do not sum to zero."""
    data = pd.DataFrame({"s": np.repeat([1, 1, 2, 2, 3], 2), "psu": np.repeat(range(5), 2), "a": [0, 1] * 5})
    design = sg.SurveyDesign(data, strata="s", clusters="psu", single_psu="center").to_replicates(
        method, seed=1
    )
    with listening() as said:
        assert np.isnan(
            glm("a ~ I(a + 0.)", data, design, BINOMIAL).test_terms("a", statistic="score").pvalue
        )
    assert "no sampling variance" in said[-1]


@pytest.mark.parametrize("dense_limit", [0, 10**6])
@pytest.mark.parametrize("clusters", [None, "row"])
def test_center_by_the_naive_formula(data, monkeypatch, clusters, dense_limit):
    monkeypatch.setattr(variance, "_DENSE_LIMIT", dense_limit)
    data = data.assign(row=data.index, stratum=data.stratum.mask(data.index < 3, -data.index))
    design = sg.SurveyDesign(data, weights="w", strata="stratum", clusters=clusters, single_psu="center")
    rows = pd.get_dummies(data.a + data.b).mul(data.w / data.w.sum(), axis=0)
    expected = sum(
        len(part) * part.cov().to_numpy() if len(part) > 1 else np.outer(*[part.iloc[0] - rows.mean()] * 2)
        for _, part in rows.groupby(data.stratum)
    )
    close_matrix(sg.SurveyTable.from_data(data, ["a", "b"], design=design)._data.count_cov, expected, 1e-10)


@pytest.mark.parametrize("clusters", [None, "district"])
def test_strata_far_apart_cost_no_digits(data, clusters):
    data = data.assign(far=data.z + 1e7 * data.stratum)
    design = sg.SurveyDesign(data, strata="stratum", clusters=clusters)
    close(mean(data, design, "far").bse, mean(data, design).bse, 1e-7)
    close(glm("far ~ 1", data, design).bse, mean(data, design).bse, 1e-7)


@pytest.mark.parametrize("name", NUMBERS)
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_weights_whose_squares_leave_the_floats(data, name, scale):
    scaled = data.assign(w=data.w * scale)
    if name == "totals":
        with pytest.raises(sg.SurveyError, match="no float can hold"):
            NUMBERS[name](scaled, MAKERS["stratified"](scaled))
        return
    close(*(NUMBERS[name](each, MAKERS["stratified"](each)) for each in (scaled, data)), 1e-7)


def test_replicates_of_zero_scale_count_for_nothing():
    data = pd.DataFrame(
        {"w": 1.0, "z": [1, 2, 4, 9.0], "r1": [0, 2, 1, 1], "r2": [2, 0, 1, 1], "r3": [1, 1, 0, 2]}
    )
    roles = {"weights": "w", "replicates": "r", "method": "jkn", "center": "mean"}
    design = sg.ReplicateDesign(data.assign(r4=0), **roles, rscales=[0.5, 0.5, 0, 0])
    close(mean(data, design).bse, 0.25)
    assert design.df == 2
    with pytest.warns(sg.SurveyWarning, match="more than 3 replicates"):
        sg.ReplicateDesign(data, **roles, rscales=1, df=10)


def test_average_with_nothing_to_average():
    data = pd.DataFrame({"psu": [1, 2, 3, 4], "ssu": 1, "N1": 40, "N2": 5, "z": [1, 2, 4, 7.0]})
    design = sg.SurveyDesign(data, clusters=["psu", "ssu"], fpc=["N1", "N2"], single_psu="average")
    with pytest.warns(sg.SurveyWarning, match="nothing to average"):
        assert glm("z ~ 1", data, design).bse.isna().all()


@pytest.mark.parametrize("maker", ["weighted", "stratified", "jackknife"])
@pytest.mark.parametrize("origin", [2020, 1e5])
def test_badly_scaled_controls(data, maker, origin):
    total, first, second = (round(data.w @ data.c**k, -1) for k in range(3))
    plain = MAKERS[maker](data).calibrate("b + c + I(c**2)", [total, 3500, first, second])
    shifted = [total, 3500, first + origin * total, second + 2 * origin * first + origin**2 * total]
    data["year"] = data.c + origin
    design = MAKERS[maker](data).calibrate("b + year + I(year**2)", shifted)
    close(design.weights, plain.weights, 1e-4 if origin > 1e4 else 1e-7)  # the totals hold no more digits
    close(mean(data, design, by="a").bse, mean(data, plain, by="a").bse, 1e-4 if origin > 1e4 else 1e-7)


def test_a_redundant_control_must_agree(data, design):
    close(
        design.calibrate("x + I(2 * x + 1)", [7500, 300, 8100]).weights,
        design.calibrate("x", [7500, 300]).weights,
    )
    with pytest.raises(sg.SurveyError, match=r"conflict: Intercept, x, I\(2 \* x \+ 1\) are collinear"):
        design.calibrate("x + I(2 * x + 1)", [7500, 300, 8101])


@pytest.mark.parametrize(
    "margins",
    [
        {"a": A_TOTALS, "b": {"no": 4001, "yes": 3500}},
        {"a": {"p": 34, "q": 33, "r": 33}, "b": {"no": 53, "yes": 46}},
        {
            "a": A_TOTALS,
            ("b", "a"): {
                (b, a): A_TOTALS[a] / 2 + (a == "q") - (a == "r") for a in "pqr" for b in ("no", "yes")
            },
        },
    ],
)
def test_margins_that_differ_by_rounding(data, design, margins):
    with pytest.warns(sg.SurveyWarning, match="as if by rounding"):
        weights = design.rake(margins).weights
    close(weights.groupby(data.a).sum(), list(margins["a"].values()), 1e-10)
    with pytest.raises(sg.SurveyError, match="margins conflict"):
        design.rake({"a": A_TOTALS, "b": {"no": 4261, "yes": 3500}})


def test_margins_that_overlap_in_several_ways(data, design):
    joint = {(a, b): A_TOTALS[a] / 2 for a in "pqr" for b in ("no", "yes")}
    margins = {"a": {**A_TOTALS, "p": 3001}, "b": {"no": 3749, "yes": 3752}, ("a", "b"): joint}
    with pytest.warns(sg.SurveyWarning, match="as if by rounding"):
        close(design.rake(margins).weights.groupby(data.b).sum(), [3749, 3752], 1e-10)
    with pytest.warns(sg.SurveyWarning, match="as if by rounding"):
        weights = design.calibrate("y + I(1 - y)", [7501, 3000, 4500]).weights
    close([weights.sum(), weights @ data.y], [7501, 3000], 1e-10)
