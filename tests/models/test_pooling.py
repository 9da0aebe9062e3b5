import numpy as np
import pytest

import surveyglm as sg
from tests.helpers import BINOMIAL, cases, close, close_matrix, glm


def fits(data, design, df="design"):
    return [
        sg.SurveyGLM.from_formula(f"I(z + rw{k} / w) ~ a + x", data, design=design).fit(df=df)
        for k in range(1, 6)
    ]


def test_against_mitools(data, design):
    (case,) = cases("glm_more", "pool")
    pooled = sg.pool(fits(data, design, np.inf))
    close(pooled.params, case["params"])
    close_matrix(pooled.cov_params(), case["cov"])
    close(pooled.df, case["df"])
    close(pooled.fmi, case["fmi"])


def test_barnard_rubin(data, design):
    (case,), each = cases("glm_more", "pool"), fits(data, design)
    within = np.mean([f.bse**2 for f in each], axis=0)
    between = np.var([f.params for f in each], axis=0, ddof=1)

    def df(inflation):
        return 1 / (1 / np.array(case["df"]) + 1 / (19 / 21 * 18 * within / (within + inflation * between)))

    close(sg.pool(each).df, df(1.2))
    close(case["df_finite"], df(1.0))  # mitools leaves 1 + 1/m out of the observed-data df


def test_within_first(data, design):
    each = fits(data, design)
    close(
        sg.pool(each, within="first").bse ** 2,
        each[0].bse ** 2 + 1.2 * np.var([f.params for f in each], axis=0, ddof=1),
    )


def test_joint_test_is_d1(data, design):
    each = fits(data, design, np.inf)
    estimates = np.array([f.params.iloc[1:3] for f in each])
    within, mean = np.mean([f.cov_params().iloc[1:3, 1:3] for f in each], axis=0), estimates.mean(axis=0)
    r = 1.2 * np.trace(np.linalg.solve(within, np.cov(estimates.T))) / 2
    test = sg.pool(each).test_terms("a")
    close(
        [test.statistic, test.df_denom],
        [mean @ np.linalg.solve(within, mean) / (2 * (1 + r)), 4 + 4 * (1 + 0.75 / r) ** 2],
    )
    pooled = sg.pool(fits(data, design))
    close(pooled.test_terms("x").pvalue, pooled.pvalues["x"])
    assert list(pooled.anova_table().index) == ["a", "x"]
    assert "fmi" in str(pooled.summary())


def test_identical_imputations_change_only_the_df(data, design):
    means = sg.DomainMeans.from_data(data, "z", "a", design=design)
    pooled = sg.pool([means] * 3)
    close(pooled.bse, means.bse)
    close(pooled.df, means.df * (means.df + 1) / (means.df + 3))
    close(pooled.test_terms("a").statistic, means.test_terms("a").statistic)


def test_mismatches(data, design):
    one = glm("z ~ a", data, design)
    for results, message in [
        ([one], "at least two"),
        ([one, glm("z ~ b", data, design)], r"b\[T.yes\]"),
        ([one, 3], "item 1"),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            sg.pool(results)


def test_margins_and_ratios(data, design):
    margins = [each.predictive_margins("a") for each in fits(data, design)]
    close(sg.pool(margins).params, np.mean([each.params for each in margins], axis=0))
    ratios = [each.ratios() for each in margins]
    close(sg.pool(ratios).params, np.exp(np.mean([np.log(each.params) for each in ratios], axis=0)))
    close(sg.pool([ratios[0]] * 2).tvalues, ratios[0].tvalues)


def test_pooled_variances_keep_positive_limits(data, design):
    result = sg.SampleLikelihoodVarComp.from_formula("z ~ x", data, design=design, groups="district").fit(
        "ml", df=np.inf
    )
    close(sg.pool([result] * 2).conf_int(), result.conf_int())


def test_odds_ratios(data, design):
    result = sg.SurveyGLM.from_formula("y ~ x", data, design=design, family=BINOMIAL).fit(df=np.inf)
    shown = ["odds_ratio", "se", "lower", "upper"]
    close(
        sg.pool([result] * 2).summary_frame(exponentiate=True)[shown],
        result.summary_frame(exponentiate=True)[shown],
    )
