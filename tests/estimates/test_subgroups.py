"""A subgroup gets its own uncertainty, and a cell without a design effect does not count as one of zero."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surveyglm as sg
from tests import helpers
from tests.helpers import MAKERS, cases, close, each_case
from tests.properties.hostile import listening


def shares(data, design, by, interval="logit"):
    table = pickle.loads(pickle.dumps(sg.SurveyTable.from_data(data, [by, "y"], design=design)))
    return table.crosstab("index", interval=interval).xs(1, axis=1, level=1)


@each_case("edges", "shares")
def test_row_shares_against_r(case):
    found = shares(*helpers.design(case["design"]), "a")
    close([found.proportion, found.se], [case["share"], case["se"]])


@pytest.mark.parametrize(("interval", "name"), [("logit", "logit"), ("korn-graubard", "beta")])
def test_a_row_in_few_psus_has_their_df(data, design, interval, name):
    found = shares(data.assign(few=data.district <= 7), design, "few", interval)
    close(found.loc[True, ["lower", "upper"]], cases("edges", "limits")[0][name])


@pytest.mark.parametrize("maker", ["weighted", "stratified", "sdr"])
@pytest.mark.parametrize("k", [2, 3, 6])
def test_k_of_k_has_the_limits_of_clopper_and_pearson(data, maker, k):
    data["chosen"] = data.index.isin(data[data.y == 1].drop_duplicates("stratum").index[:k])
    with listening():
        found = shares(data, MAKERS[maker](data), "chosen", "korn-graubard")
    close(found.loc[True, ["lower", "upper"]], [0.025 ** (1 / k), 1])


def test_few_rows_never_raise_the_effective_size(data):
    data["chosen"] = data.index.isin([0, 20, 40, 70, 130])
    row = shares(data, MAKERS["sdr"](data), "chosen", "korn-graubard").loc[True]
    size = row.proportion * (1 - row.proportion) / row.se**2
    close(row.upper, stats.beta.isf(0.025, size * row.proportion + 1, size * (1 - row.proportion)))


@pytest.mark.parametrize("kind", ["four PSUs", "one PSU", "generated", "shipped"])
def test_a_census_stratum_is_exact(data, kind):
    census = data.stratum == 1
    data.loc[census, ["N1", "psu"]] = (1, 1) if kind == "one PSU" else np.c_[[4] * 60, data.psu[census]]
    design = sg.SurveyDesign(data, weights="w", strata="stratum", clusters="psu", fpc="N1")
    if kind == "generated":
        design = design.to_replicates("jackknife")
    elif kind == "shipped":
        data = data.assign(**{name: data[name].mask(census, data.w) for name in data.filter(like="rw")})
        design = MAKERS["sdr"](data)
    for interval in ("logit", "korn-graubard"):
        row = shares(data, design, "stratum", interval).loc[1]
        close(row, [row.proportion, 0, row.proportion, row.proportion], 1e-12)
    means = sg.DomainMeans.from_data(data, "z", "stratum", design=design)
    close(means.conf_int().loc[1], means.params[1], 1e-12)


@pytest.mark.parametrize("maker", ["stratified", "jackknife", "brr"])
def test_a_row_within_one_psu_has_no_limits(data, maker):
    data = data.assign(
        **{
            name: data.w * data.groupby("district")[name].transform("sum") / 300
            for name in data.filter(like="rw")
        }
    )
    data = data.assign(**data.filter(like="w").round(2))
    data["y"] = data.y.mask(data.district == 2, 0)
    with listening() as said:
        found = shares(data.assign(own=data.district == 2), MAKERS[maker](data), "own", "korn-graubard")
    assert found.loc[True, ["se", "lower", "upper"]].isna().all() and found.loc[False].notna().all()
    assert "lies within one PSU" in said[-1]


def test_shares_that_the_design_fixes():
    data, design = helpers.design("apistrat")
    raked = design.rake({"stype": {"E": 4421, "H": 755, "M": 1018}, "awards": {"No": 2194, "Yes": 4000}})
    for table in (
        sg.SurveyTable.from_data(data, "stype", design=design),
        sg.SurveyTable.from_data(data, ["both", "awards"], design=raked).margin("awards"),
    ):
        cells = table.to_frame(interval="korn-graubard")
        assert (cells.se == 0).all()
        close([cells.lower, cells.upper], [cells.proportion] * 2)


def test_a_mean_without_variance_is_not_compared_in_silence(data, design):
    means = sg.DomainMeans.from_data(data.assign(y=data.y * (data.a != "r")), "y", "a", design=design)
    for call in (means.pairwise, lambda: means.test_terms("a"), lambda: means.contrast([1, 0, -1])):
        with pytest.warns(sg.SurveyWarning, match=r"\(a=r\) shows no variance"):
            call()
    assert means.contrast([1, -1, 0]).bse.item() > 0


def test_an_analysis_of_means_goes_on_past_a_term_with_too_many_constraints(data, design):
    data["k"] = data.index % 30
    with listening():
        table = sg.DomainMeans.from_data(
            data.assign(h=data.stratum > 3), "z", ["h", "k"], design=design
        ).anova_table()
    assert table.pvalue.isna().tolist() == [False, True, True]


def published_logit(**given):
    frame = pd.DataFrame({"a": list("abcdef"), "p": [0, 0, 0.05, 0.025, 0.075, 0.05], "n": 40})
    frame = frame.assign(
        blank=[np.nan] * 2 + [2] * 4, zero=[0] * 2 + [2] * 4, se=np.sqrt(frame.p * (1 - frame.p) / 20)
    )
    means = sg.DomainMeans.from_published(frame, "p", "a", nobs="n", **given)
    return sg.SurveyLogitQL.from_formula("p ~ 1", means).fit().test_fit()


@pytest.mark.parametrize("given", [{"deff": "blank"}, {"deff": "zero"}, {"se": "se"}])
def test_a_proportion_of_zero_gets_the_mean_deff(given):
    close(published_logit(**given).factor, 2 * 6 / 5)


def test_it_leaves_no_zero_among_the_eigenvalues():
    close(published_logit(eigenvalues=[3, 2, 2, 1, 0, 0]).factor, (3 + 2 + 2 + 2 + 2) / 5)


def test_the_default_is_the_tightest_bound():
    assert published_logit(deff="blank", eigenvalues=[3]).correction == "conservative"
    assert published_logit(deff="blank", eigenvalues=[2.1]).correction == "eigenvalue-bound"


@pytest.mark.parametrize("lost", ["cell", "error"])
def test_a_printed_table_with_a_zero(lost):
    p = np.array([40.1, 9.2, 0.0 if lost == "cell" else 0.2, 41.0, 9.2, 0.3])
    frame = pd.DataFrame({"a": list("xxxyyy"), "b": list("pqrpqr"), "p": p / p.sum()})
    frame["se"] = np.sqrt(2 * frame.p * (1 - frame.p) / 5e4) * (frame.index != 2)
    margins = [pd.DataFrame({name: frame[name].unique(), "deff": 2.0}) for name in "ab"]
    with listening() as said:
        table = sg.SurveyTable.from_published(
            frame, ["a", "b"], proportion="p", nobs=5e4, se="se", margin_deffs=margins
        )
        factors = table.test_independence().summary_frame().factor
    close(factors[["first-order", "mean-deff", "conservative"]], [2, 2, 2 * 5 / 2])
    assert any("taken as rounded" in each for each in said) == (lost == "error")


def test_published_eigenvalues_stay_a_bound_with_shares():
    n, p = np.array([100, 100, 900, 900]), np.array([0.3, 0.4, 0.3, 0.4])
    frame = pd.DataFrame({"a": list("abcd"), "p": p, "n": n, "share": 0.25})

    def factor(**given):
        means = sg.DomainMeans.from_published(frame, "p", "a", nobs="n", shares="share", **given)
        return sg.SurveyLogitQL.from_formula("p ~ 1", means).fit().test_fit().factor

    close(factor(eigenvalues=[1] * 4), (5 + 5 + 5 / 9) / 3)  # each domain's weight over its own size
    assert factor(eigenvalues=[1] * 4) > factor(cov=np.diag(p * (1 - p) / n))


def test_beside_an_empty_cell_design_effects_are_those_of_the_fitted_cells(data, design):
    data["y"] *= (data.a != "r") | (data.b == "no")
    result = sg.SurveyLogitQL.from_formula("y ~ a", data, design=design, by=["a", "b"]).fit()
    close(result.test_fit().eigenvalues, result.test_fit(deff_at="fitted").eigenvalues)
    factors = result.test_fit().summary_frame().factor
    assert factors["first-order"] <= factors["eigenvalue-bound"] <= factors["conservative"]


def test_cells_that_the_null_model_empties_take_their_df_with_them(data, design):
    data["y"] *= data.a != "r"
    options = {"design": design, "by": ["a", "b"]}
    with listening():
        found = (
            sg.SurveyLogitQL.from_formula("y ~ a", data, **options).fit().test_fit(correction="first-order")
        )
    expected = sg.SurveyLogitQL.from_formula("y ~ a", data, subset="a != 'r'", **options).fit()
    expected = expected.test_fit(correction="first-order", deff_at="fitted")
    close([found.df, found.pvalue], [2, expected.pvalue])


def test_sparse_published_design_effects_draw_a_warning():
    """Each cell has one event. A light one shows a small deff, and a heavy one a large deff."""
    frame = pd.DataFrame({"a": list("abcdef"), "p": [0, 0.005, 0.005, 0.005, 0.01, 0.15], "n": 40})
    means = sg.DomainMeans.from_published(frame.assign(se=frame.p), "p", "a", nobs="n", se="se")
    result = sg.SurveyLogitQL.from_formula("p ~ 1", means).fit()
    with pytest.warns(sg.SurveyWarning, match="deff_at='fitted' is safer"):
        assert result.test_fit().pvalue < result.test_fit(deff_at="fitted").pvalue


def test_two_psus_with_the_same_share_do_not_fix_it():
    data = pd.DataFrame({"psu": np.repeat(range(10), 4), "g": list("ssoo" * 2 + "o" * 32), "y": [0, 1] * 20})
    design = sg.SurveyDesign(data, clusters="psu")
    row = shares(data, design, "g", "korn-graubard").loc["s"]
    assert row.se == 0 and row.lower < stats.beta.ppf(0.025, 2, 3) and row.upper > stats.beta.isf(0.025, 3, 2)
    assert shares(data, design, "g").loc["s", ["lower", "upper"]].isna().all()
