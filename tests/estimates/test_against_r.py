"""Tables, log-linear models, domain means and covariances beside R survey."""

import re

import numpy as np
import pytest
from statsmodels.stats.moment_helpers import cov2corr

import surveyglm as sg
from tests.helpers import cases, close, close_matrix, design, each_case


def table_of(case):
    data, made = design(case["design"])
    return sg.SurveyTable.from_data(data, case["by"], design=made, subset=case["subset"])


@each_case("estimates", "table")
def test_table(case):
    table, expected = table_of(case), case["tests"]
    close(table.proportions, case["p"])
    close_matrix(table.cov, case["cov"])
    assert table.df == case["df"]
    f = table.test_independence()
    close(
        [f.statistic, f.df_num, f.df_denom, f.pvalue],
        [expected["F"]["statistic"], *expected["F"]["df"], expected["F"]["p"]],
    )
    first = table.test_independence(correction="first-order")
    close([first.uncorrected, first.pvalue], [expected["Chisq"]["statistic"], expected["Chisq"]["p"]])


@each_case("estimates", "table")
@pytest.mark.parametrize(("name", "correction"), [("Wald", "F"), ("adjWald", "adjusted")])
def test_table_wald(case, name, correction):
    if case["design"] == "center":
        pytest.skip("survey 4.1 measures a lone PSU's counts from zero; test_edges.py has the value of 4.5")
    test = table_of(case).test_independence(statistic="wald", correction=correction)
    expected = case["tests"][name]
    close([test.statistic, test.df_num, test.df_denom], [expected["statistic"], *expected["df"]])


def test_empty_cell(data, design):
    (case,) = cases("estimates", "empty")
    table = sg.SurveyTable.from_data(data, ["a", "c"], design=design, subset="~((a == 'p') & (c == 1))")
    test = table.test_independence()
    assert len(table.proportions) == 12
    close(
        [test.statistic, test.df_num, test.df_denom, test.pvalue], [case["statistic"], *case["df"], case["p"]]
    )


def test_intervals_and_row_shares(data, design):
    (case,) = cases("estimates", "intervals")
    table = sg.SurveyTable.from_data(data, ["a", "b"], design=design)
    close(table.to_frame().loc[0, ["lower", "upper"]], case["logit"])
    close(table.to_frame(interval="korn-graubard").loc[0, ["lower", "upper"]], case["beta"])
    close(table.crosstab("index")["proportion"], case["rows"])
    close(table.crosstab("index")["se"], case["rows_se"])
    close(table.margin(["b", "a"]).crosstab("columns")["se"].T, case["rows_se"])


@each_case("estimates", "loglin")
def test_log_linear(case):
    data, made = design(case["design"])
    table = sg.SurveyTable.from_data(data, ["a", "b", "c"], design=made)
    result = sg.SurveyLogLinear.from_formula(case["formula"], table).fit()
    for statistic in ("deviance", "pearson"):
        test = result.test_fit(statistic=statistic, correction="first-order")
        close([test.uncorrected, test.pvalue], [case[statistic], case[f"p_{statistic}"]])
    summed = sg.SurveyLogLinear.from_formula(
        re.sub(r"\b([abc])\b", r"C(\1, Sum)", case["formula"]), table
    ).fit()
    numbers = {"p": 1, "q": 2, "no": 1, "1": 1, "2": 2, "3": 3}
    names = [
        re.sub(r"C\((.), Sum\)\[S\.(\w+)\]", lambda m: f"{m[1]}{numbers[m[2]]}", n)
        for n in summed.params.index[1:]
    ]
    order = [case["names"].index(name) for name in names]
    close(summed.params[1:], np.array(case["params"])[order])
    close(summed.bse[1:], np.array(case["bse"])[order])


@each_case("estimates", "means")
def test_domain_means(case):
    data, made = design(case["design"])
    means = sg.DomainMeans.from_data(data, "z", ["a", "b"], design=made, subset=case["subset"])
    close(means.params, case["params"])
    close(means.bse, case["bse"])
    close(means.deff, case["deff"])
    if case["cov"] is not None:
        # As correlations: under lonely.psu="average", the diagonal of R's covariance is not its SE squared.
        close_matrix(cov2corr(means.cov_params()), cov2corr(case["cov"]))


@each_case("estimates", "moments")
def test_covariance(case):
    data, made = design(case["design"])
    moments = sg.SurveyCovariance.from_data(data, ["x", "z", "u"], design=made)
    close(moments.mean, case["mean"])
    close_matrix(moments.cov_mean, case["cov_mean"])
    shrink = (len(data) - 1) / len(data)  # svyvar has the divisor n - 1
    close(moments.cov("total"), np.array(case["cov"]) * shrink)
    close(moments.cov_estimates("total").bse, np.reshape(case["se"], (3, 3))[np.triu_indices(3)] * shrink)
