"""The rotation test, and the law of a quadratic form with weights of both signs."""

import pickle

import numpy as np
import pytest
from scipy import stats

import surveyglm as sg
from surveyglm._inference.quadratic_form import weighted_chi2_sf
from tests.estimators import MODELS
from tests.helpers import STRATIFIED, close


@pytest.mark.parametrize(("k", "v"), [(1, 1), (1, 7.5), (4, 2), (30, 200)])
@pytest.mark.parametrize("p", [1 - 1e-6, 0.7, 0.05, 1e-6, 1e-14])
def test_two_weights_give_the_f_law(k, v, p):
    x = v / k * (1 / stats.beta.ppf(p, v / 2, k / 2) - 1)
    close(weighted_chi2_sf(0.0, np.array([1 / k, -x / v]), np.array([k, v])), p, 1e-7)


@pytest.mark.parametrize("weights", [[3.0, -1.0], [0.01, 0.002, -1.0, -7.0], [2.0, 1.0, -1e-7]])
@pytest.mark.parametrize("x", [0, 0.3, 5])
def test_paired_weights_of_both_signs(weights, x):
    terms = [
        np.exp(-x / (2 * w)) * np.prod([w / (w - v) for v in weights if v != w]) for w in weights if w > 0
    ]
    close(weighted_chi2_sf(x, np.repeat(weights, 2)), sum(terms), 1e-7)


def test_the_p_value_is_the_share_of_rotations(data):
    design = sg.SurveyDesign(data, weights="w", strata="pair", clusters="psu")
    table = sg.SurveyTable.from_data(data, ["a", "c"], design=design)
    p = table.proportions.to_numpy()
    rows, columns = p.reshape(3, 4).sum(axis=1), p.reshape(3, 4).sum(axis=0)
    expected = np.outer(rows, columns).ravel()
    net = np.kron(*(np.eye(len(each)) - np.sqrt(np.outer(each, each)) for each in (rows, columns)))
    totals = data.pivot_table("w", "district", ["a", "c"], "sum", fill_value=0).to_numpy() / data.w.sum()
    totals -= np.outer(totals.sum(axis=1), p)
    contrasts = np.sqrt(12) * (totals[::2] - totals[1::2]) / np.sqrt(expected) @ net
    draws = np.vstack([(p - expected) / np.sqrt(expected), contrasts])
    turns = np.random.default_rng(0).normal(size=(200_000, 13))
    lengths = ((turns @ draws) ** 2).sum(axis=1) / (turns**2).sum(axis=1)
    share = np.mean(lengths >= draws[0] @ draws[0])
    test = table.test_independence(correction="rotation")
    close(test.pvalue, share, 0, 4 * np.sqrt(share * (1 - share) / len(turns)))
    close(stats.f.sf(test.statistic, test.df_num, test.df_denom), test.pvalue)
    assert "correction='rotation'" in " ".join(str(table.test_independence()).split())
    close(
        pickle.loads(pickle.dumps(table.test_independence())).summary_frame().pvalue["rotation"], test.pvalue
    )


@pytest.mark.parametrize("name", ["glm", "ordered", "cox"])
@pytest.mark.parametrize("statistic", ["deviance", "score", "wald"])
def test_one_constraint_gives_the_f_test(data, design, name, statistic):
    result = MODELS[name](data, design)
    close(
        *(result.test_terms("xm", statistic=statistic, correction=each).pvalue for each in ("rotation", "F"))
    )


def test_a_published_covariance_and_many_df(data, design):
    means = sg.DomainMeans.from_data(data, "z", "c", design=design)

    def pvalue(df, correction):
        given = sg.DomainMeans.from_published(
            means.to_frame(), "mean", "c", nobs="nobs", cov=means.cov_params().to_numpy(), df=df
        )
        return given.test_terms("c", statistic="modified", weighting="se", correction=correction).pvalue

    close(
        pvalue(18, "rotation"),
        means.test_terms("c", statistic="modified", weighting="se", correction="rotation").pvalue,
    )
    close(pvalue(1e7, "rotation"), pvalue(1e7, "exact"), 1e-5)
    with pytest.raises(sg.SurveyError, match="degrees of freedom"):
        pvalue(None, "rotation")


def test_effective_df(data):
    data["w"] *= data.stratum**2
    design = sg.SurveyDesign(data, **STRATIFIED, df="effective")
    variances = data.groupby("stratum").w.sum() ** 2.0
    close(design.df, variances.sum() ** 2 / (variances**2 / 3).sum())
    close(design.to_replicates("jackknife").df, design.df)
    close(
        sg.DomainMeans.from_data(data.assign(later=data.stratum > 1), "z", "later", design=design)._df,
        [3, design.df],
    )


def test_means_are_not_pointed_to_rotation(data, design):
    means = sg.DomainMeans.from_data(data, "z", ["a", "c"], design=design)
    assert "rotation" not in str(means.test_terms("a:c", statistic="modified"))
    assert "rotation" in str(sg.SurveyTable.from_data(data, ["a", "c"], design=design).test_independence())
