"""Totals, ratios, quantiles, standardisation, ranks and proportions."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surveyglm as sg
from surveyglm._estimates import sums
from surveyglm._estimates.quantiles import distribution
from tests import helpers
from tests.helpers import MAKERS, STRATIFIED, close, close_matrix, each_case, more, nudged_errors
from tests.sizes.test_dask import spread


def agrees(found, case):
    close(found.params, case["estimate"])
    close(found.bse, case["se"])


def test_totals_ratios_and_functions_of_them():
    case, data, design = more("total_clus1")
    agrees(sg.DomainTotals.from_data(data, ["enroll", "api.stu"], design=design), case)
    case, data, design = more("ratio_strat")
    agrees(sg.DomainRatios.from_data(data, "api.stu", "enroll", design=design), case)
    totals = sg.DomainTotals.from_data(data, ["api00", "api99"], design=design)
    agrees(totals.transform(lambda t: t["api00"] / t["api99"] - 1), more("contrast_strat")[0])


@each_case("further", "by_domain")
def test_covariances_between_domains_against_r(case):
    data, design = helpers.design(case["design"])
    for name, found in {
        "totals": sg.DomainTotals.from_data(data, ["x", "count"], "a", design=design),
        "ratios": sg.DomainRatios.from_data(data, "count", "expo", "a", design=design),
        "means": sg.DomainMeans.from_data(data, ["x", "count"], "a", design=design),
    }.items():
        close(found.params, case[name]["estimate"])
        close_matrix(found.cov_params(), case[name]["cov"])


def test_a_psu_without_the_domain_counts_in_a_total():
    data = pd.DataFrame({"psu": [1, 2, 3], "y": [2, 4, np.nan]})
    close(sg.DomainTotals.from_data(data, "y", design=sg.SurveyDesign(data, clusters="psu")).bse ** 2, [12])


def test_a_lonely_psu_is_centred_on_the_mean_of_all(data):
    """R survey 4.1 centres it on zero, which differs for a total."""
    psus = (data.w * data.z).groupby([data.lonely, data.district]).sum()
    within = sum(len(part) * part.var() for _, part in psus.groupby(level=0) if len(part) > 1)
    found = sg.DomainTotals.from_data(data, "z", design=MAKERS["center"](data))
    close(found.bse**2, [within + (psus[7].item() - psus.mean()) ** 2], 1e-10)


def test_a_control_total_has_no_variance(data):
    for name in ("poststratified", "sdr_raked"):
        counts = sg.DomainTotals.from_data(data, by="a", design=MAKERS[name](data))
        close(counts.params, [3000, 2500, 2000], 1e-10)
        assert not counts.bse.any()


def test_a_denominator_of_zero(data):
    data["bottom"] = data.expo * (data.a != "q")
    for name in ("stratified", "jackknife"):
        with pytest.warns(sg.SurveyWarning, match="bottom totals zero in .a=q") as caught:
            ratios = sg.DomainRatios.from_data(data, "count", "bottom", "a", design=MAKERS[name](data))
        assert len(caught) == 1 and ratios.params.isna().tolist() == ratios.bse.isna().tolist() == [
            False,
            True,
            False,
        ]
        assert np.isfinite(ratios.contrast({"p": 1, "r": -1}).bse.item())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("quantile_strat", {"center": "F"}),
        ("quantile_clus2", {"center": "F", "interval": "korn-graubard"}),
        ("quantile_strat_interpolated", {"center": "F", "rule": "interpolate"}),
        ("quantile_ties_strat", {}),
    ],
)
def test_quantiles(name, options):
    case, data, design = more(name)
    found = sg.DomainQuantiles.from_data(
        data, "ell" if "ties" in name else "api00", design=design, q=case["p"], **options
    )
    agrees(found, case)
    close(found.conf_int().T, [case["lower"], case["upper"]])


@pytest.mark.parametrize("weight", [0.3, 1e-9, 7.7e9])
def test_a_share_that_hits_the_probability_exactly(weight):
    data = pd.DataFrame({"y": np.arange(1.0, 101), "w": weight})
    options = {"design": sg.SurveyDesign(data, weights="w"), "q": [0.3, 0.5, 0.705]}
    expected = {"step": [30, 50, 71], "average": [30.5, 50.5, 71], "interpolate": [30, 50, 70.5]}
    for rule, values in expected.items():
        close(sg.DomainQuantiles.from_data(data, "y", rule=rule, **options).params, values, 1e-12)


def test_a_median_at_the_top_of_tied_values_has_a_lower_limit():
    data = pd.DataFrame({"y": np.repeat([0, 1], [196, 204])})
    assert sg.DomainQuantiles.from_data(
        data, "y", design=sg.SurveyDesign(data)
    ).conf_int().to_numpy().tolist() == [[0, 1]]


def test_a_quantile_too_far_out_for_the_sample(data, design):
    with pytest.warns(sg.SurveyWarning, match="too small to bound"):
        frame = sg.DomainQuantiles.from_data(data, "z", design=design, q=0.996).to_frame()
    assert frame[["se", "upper"]].isna().all(axis=None) and frame.lower.item() < frame["quantile"].item()


@pytest.mark.parametrize("rule", distribution.RULES)
def test_partitions_find_quantiles_by_splitting_bins(data, monkeypatch, rule):
    monkeypatch.setattr(distribution, "_PIECES", 8)
    data["far"] = np.exp(4 * data.z).round(2) * np.sign(data.x)
    found = [
        sg.DomainQuantiles.from_data(
            frame, "far", "a", design=sg.SurveyDesign(frame, **STRATIFIED), q=[0.3, 0.5], rule=rule
        )
        for frame in spread(data)
    ]
    close(*(each.to_frame(0.1)[["quantile", "se", "lower", "upper"]] for each in found), 1e-9)
    assert len(found[1]._woodruff.points[0].distribution.steps.bins) < data.far.nunique() * 0.8


def test_saved_quantiles_hold_no_rows_and_keep_their_limits(data, design):
    data.loc[7, "z"] = secret = 1234.56789
    found = sg.DomainQuantiles.from_data(data, "z", "a", design=design)
    content = pickle.dumps(found)
    loaded = sg.load(io.BytesIO(content))
    assert np.float64(secret).tobytes() not in content and str(loaded) == str(found)
    close(loaded.conf_int(1 - 0.9), found.conf_int(0.1), 0)
    with pytest.raises(sg.SurveyError, match="only for alpha"):
        loaded.conf_int(0.07)


@pytest.mark.parametrize("maker", ["weighted", "raked", "average", "sdr"])
def test_many_estimates_keep_their_covariance_as_factors(data, monkeypatch, maker):
    def every():
        options = {"by": "a", "design": MAKERS[maker](data)}
        yield sg.DomainTotals.from_data(data, ["x", "z"], **options)
        yield sg.DomainRatios.from_data(data, ["x", "z"], "expo", **options)
        yield sg.DomainQuantiles.from_data(data, ["x", "z"], q=[0.4, 0.5], **options)

    formed = list(every())
    monkeypatch.setattr(sums, "FACTORED_FROM", 0)
    for found, expected in zip(every(), formed, strict=True):
        close_matrix(found.cov_params(), expected.cov_params(), 1e-9)
        close(found.contrasts().bse, expected.contrasts().bse, 1e-8)


def test_each_of_several_responses_is_as_it_would_be_alone(data):
    design = MAKERS["average"](data)
    together = sg.DomainMeans.from_data(data, ["z", "x"], "c", design=design)
    for name in ("z", "x"):
        close(together.bse[name], sg.DomainMeans.from_data(data, name, "c", design=design).bse, 1e-10)


def test_standardised_means():
    case, data, design = more("standardize_RIAGENDR")
    shares = dict(zip(sorted(data.agecat.unique()), [55901, 77670, 72816, 45364], strict=True))
    means = sg.DomainMeans.from_data(data, "HI_CHOL", ["agecat", "RIAGENDR"], design=design)
    found = means.standardize("agecat", shares)
    agrees(found, case)
    p, n, P = means.params.unstack(), means.nobs.unstack(), pd.Series(shares) / sum(shares.values())
    expected = n.sum() * (p * (1 - p) / n).mul(P**2, axis=0).sum() / found.bse**2
    close(found.reliability().effective_nobs, np.minimum(expected, n.sum()), 1e-10)


def test_standardising_over_an_empty_cell(data, design):
    means = sg.DomainMeans.from_data(data, "z", ["a", "b"], design=design, subset="a != 'p' or b == 'no'")
    with pytest.warns(sg.SurveyWarning, match="no rows in .b=yes"):
        found = means.standardize("a", {"p": 2, "q": 1, "r": 3})
    close(found.params["yes"], (means.params["q", "yes"] + 3 * means.params["r", "yes"]) / 4)
    with pytest.raises(sg.SurveyError, match="shares lacks 'r'"):
        means.standardize("a", {"p": 2, "q": 1})


def test_two_sample_and_paired_tests():
    case, data, design = more("ttest_clus2")
    agrees(sg.DomainMeans.from_data(data, "enroll", "comp.imp", design=design).contrasts(), case)
    case, data, design = more("ttest_clus1")
    means = sg.DomainMeans.from_data(data, ["api99", "api00"], design=design)
    agrees(means.contrast([-1, 1]), case)
    close(means.test_contrast([-1, 1]).statistic, case["t"] ** 2)
    one = sg.DomainMeans.from_data(data, "api00", design=design)
    close(one.test_contrast(value=600).pvalue, 2 * stats.t.sf((one.params.item() - 600) / one.bse.item(), 14))


@pytest.mark.parametrize(
    ("name", "by", "scores"), [("rank_clus1", "comp.imp", "wilcoxon"), ("rank_strat", "awards", "normal")]
)
def test_rank_tests(name, by, scores):
    case, data, design = more(name)
    close(sg.rank_test(data, "ell", by, design=design, scores=scores).uncorrected, case["wald"])


def test_ranks_of_ordered_labels_and_the_median_test(data, design):
    data["grade"] = pd.Categorical.from_codes(data.c - 1, ["poor", "fair", "good", "best"], ordered=True)
    close(*(sg.rank_test(data, name, "a", design=design).pvalue for name in ("grade", "c")), 1e-12)
    ranks = data.z.map(lambda z: (data.w[data.z < z].sum() + data.w[data.z == z].sum() / 2) / data.w.sum())
    expected = sg.DomainMeans.from_data(data.assign(high=ranks > 0.5), "high", "a", design=design).test_terms(
        "a"
    )
    close(sg.rank_test(data, "z", "a", design=design, scores="median").pvalue, expected.pvalue, 1e-10)


def test_limits_of_a_proportion():
    case, data, design = more("proportion_clus1")
    data["none"] = data.ell == 0
    means = sg.DomainMeans.from_data(data, "none", design=design)
    with pytest.warns(sg.SurveyWarning, match="within one PSU"):
        table = sg.SurveyTable.from_data(data, "none", design=design)
    for theirs, ours in zip(
        case["limits"], ["t", "logit", "korn-graubard", "arcsine", "wilson"], strict=True
    ):
        expected = case["limits"][theirs]
        if ours == "arcsine":  # R folds a negative angle back, above zero
            expected = [0, expected[1]]
        close(means.to_frame(interval=ours)[["lower", "upper"]].iloc[0], expected)
        close(table.to_frame(interval=ours)[["lower", "upper"]].iloc[1], expected)
    with pytest.raises(sg.SurveyError, match="is for proportions"):
        sg.DomainMeans.from_data(data.assign(share=data.ell / 100), "share", design=design).to_frame(
            interval="logit"
        )


def test_the_standard_of_nchs():
    case, data, design = more("nchs_strat")
    found = sg.DomainMeans.from_data(data, "sch.wide", "stype", design=design).reliability()
    expected = pd.DataFrame(case["table"])
    close(
        found[["proportion", "se", "effective_nobs", "lower", "upper"]],
        expected[["p", "se", "n_eff", "lower", "upper"]],
    )
    assert found.verdict.tolist() == expected.verdict.tolist()
    assert found.complement_unreliable.tolist() == expected.complement_unreliable.tolist()


@pytest.mark.parametrize(
    ("n", "events", "n_psus", "verdict", "reason"),
    [
        (29, 14, 29, "suppress", "fewer than 30 rows"),
        (40, 20, 40, "suppress", "0.30 wide"),
        (100, 5, 100, "suppress", "130%"),
        (500, 0, 50, "review", "0 or 1"),
        (2000, 1001, 6, "review", "fewer than 8"),
        (2000, 9, 2000, "present", ""),
    ],
)
def test_each_rule_of_the_standard(n, events, n_psus, verdict, reason):
    data = pd.DataFrame({"y": np.arange(n) < events, "psu": np.arange(n) % n_psus})
    found = (
        sg.DomainMeans.from_data(data, "y", design=sg.SurveyDesign(data, clusters="psu"))
        .reliability()
        .iloc[0]
    )
    assert found.verdict == verdict and reason in found.reason


def test_a_function_has_the_errors_that_nudging_shows(data, design):
    def estimate(frame, made):
        totals = sg.DomainTotals.from_data(frame, ["count", "expo"], "b", design=made)
        return totals.transform(lambda t: np.log(t["count"] / t["expo"]) ** 2)

    close(estimate(data, design).bse, nudged_errors(estimate, data), 1e-6)


def test_a_function_that_is_not_smooth_or_not_a_number(data, design):
    means = sg.DomainMeans.from_data(data, "z", "a", design=design)
    at = means.params["p"]
    with pytest.warns(sg.SurveyWarning, match="kink, log is not finite and smooth"):
        found = means.transform(
            lambda m: {
                "kink": abs(m["p"] - at),
                "log": np.log(m["p"] - 99),
                "near": np.log(m["p"] - at + 1e-4),
            }
        )
    assert found.bse.isna().tolist() == [True, True, False]
    close(found.bse["near"], means.bse["p"] / 1e-4)
    with pytest.raises(sg.SurveyError, match="must return a number"):
        means.transform(lambda m: "p")
    with pytest.raises(sg.SurveyError, match="asks for 'P'"):
        means.transform(lambda m: m["P"])


def test_a_comparison_has_the_df_of_its_own_psus(data, design):
    data["k"] = np.select([data.stratum == 1, data.stratum == 2], ["one", "two"], "rest")
    totals = sg.DomainTotals.from_data(data, "z", "k", design=design)
    df = data[data.stratum < 3].district.nunique() - 2
    gap, pair = totals.contrast({"one": 1, "two": -1}), totals.pairwise(adjust="none").loc["one", "two"]
    close(
        [gap.pvalues.item(), pair.pvalue, totals.test_contrast({"one": 1, "two": -1}).pvalue],
        [2 * stats.t.sf(abs(pair.t), df)] * 3,
    )
