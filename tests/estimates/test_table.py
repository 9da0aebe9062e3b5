"""SurveyTable from rows and as published."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surveyglm as sg
from surveyglm._design import variance
from tests.helpers import MAKERS, close, close_matrix, naive_covariance

BY = ["a", "c"]


@pytest.fixture
def table(data, design):
    return sg.SurveyTable.from_data(data, BY, design=design)


def publish(table, frame=None, **given):
    frame = table.to_frame() if frame is None else frame
    return sg.SurveyTable.from_published(frame, BY, proportion="proportion", nobs=table.nobs, **given)


def test_deffs_and_eigenvalues(table):
    p, cov = table.proportions.to_numpy(), table.cov.to_numpy()
    close(table.deff, 360 * cov.diagonal() / (p * (1 - p)))
    multinomial = (np.diag(p) - np.outer(p, p)) / 360
    close(
        table.eigenvalues,
        sorted(np.linalg.eigvals(np.linalg.solve(multinomial[1:, 1:], cov[1:, 1:])).real)[::-1],
    )
    assert list(table.to_frame()) == [*BY, "proportion", "se", "deff", "nobs", "lower", "upper"]


def test_margins(data, design):
    margin = sg.SurveyTable.from_data(data, ["c", "b", "a"], design=design).margin(BY)
    direct = sg.SurveyTable.from_data(data, BY, design=design)
    pd.testing.assert_frame_equal(margin.to_frame(), direct.to_frame())
    close(
        margin.test_independence(statistic="wald").pvalue, direct.test_independence(statistic="wald").pvalue
    )


@pytest.mark.parametrize("name", ["weighted", "three_stage", "raked"])
def test_sparse_totals_give_the_same_covariance(data, name, monkeypatch):
    expected = sg.SurveyTable.from_data(data, BY, design=MAKERS[name](data)).cov
    monkeypatch.setattr(variance, "_DENSE_LIMIT", 0)
    close_matrix(sg.SurveyTable.from_data(data, BY, design=MAKERS[name](data)).cov, expected, 1e-10)


def test_given_proportions(data, design):
    table = sg.SurveyTable.from_data(data, "a", design=design)
    p, null = table.proportions.to_numpy(), np.array([0.3, 0.3, 0.4])
    cov = naive_covariance(
        (pd.get_dummies(data.a) - p).mul(data.w / data.w.sum(), axis=0).to_numpy(dtype=float), data
    )
    test = table.test_proportions({"r": 40, "p": 30, "q": 30}, deff_at="fitted")
    close(
        [test.uncorrected, test.factor],
        [stats.chisquare(360 * p, 360 * null)[0], 360 * (cov.diagonal() / null).sum() / 2],
    )
    gap = (p - null)[1:]
    close(table.test_proportions(null, statistic="wald").uncorrected, gap @ np.linalg.solve(cov[1:, 1:], gap))
    close(table.test_proportions(null, statistic="deviance").uncorrected, 720 * p @ np.log(p / null))
    for expected, message in [
        ({"p": 1, "q": 1}, "'r' is not in expected"),
        ([1, 1], "shape"),
        ([1, 1, 0], "positive"),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            table.test_proportions(expected)


def test_three_factors_are_mutually_independent(data, design):
    table = sg.SurveyTable.from_data(data, ["a", "b", "y"], design=design)
    model = sg.SurveyLogLinear.from_formula("a + b + y", table).fit()
    close(table.test_independence().summary_frame(), model.test_fit().summary_frame())
    assert table.test_independence(statistic="wald").df == 7


def test_empty_cells_stay_and_empty_levels_go(data, design):
    data["a"] = pd.Categorical(data.a, ["r", "none", "q", "p"])
    table = sg.SurveyTable.from_data(data, BY, design=design, subset="c < 4 and not (a == 'p' and c == 1)")
    assert table.proportions.index.tolist() == [(a, c) for a in "rqp" for c in (1, 2, 3)]
    assert table.test_independence().df == 4
    text = str(table.summary())
    assert "Levels of a that are empty were left out: none" in text
    assert "Levels of c that are empty were left out: 4" in text
    empty = table.to_frame(interval="korn-graubard").iloc[6]
    assert empty.proportion == empty.lower == 0 < empty.upper < 0.05


def test_too_many_cells(data, design):
    with pytest.raises(sg.SurveyError, match=r"limit is 5,000 \(x has 3.. levels"):
        sg.SurveyTable.from_data(data, ["x", "z", "u"], design=design)


def test_a_round_trip_loses_nothing(table):
    shuffled = table.to_frame().sample(frac=1, random_state=0)
    for cov in (table.cov, table.cov.to_numpy()[np.ix_(shuffled.index, shuffled.index)]):
        again = publish(table, shuffled, cov=cov, df=table.df)
        pd.testing.assert_frame_equal(
            again.to_frame().drop(columns="nobs"), table.to_frame().drop(columns="nobs")
        )
        close(again.test_independence().summary_frame(), table.test_independence().summary_frame())
    for given in ({"se": "se"}, {"deff": "deff"}):
        close(publish(table, shuffled, **given).deff, table.deff)


def test_the_default_is_the_best_that_the_input_allows(table):
    margins = [table.margin(name).to_frame() for name in BY]
    full = table.test_independence().summary_frame()
    for given, name in [
        ({"cov": table.cov}, "second-order"),
        ({"deff": "deff", "margin_deffs": margins}, "first-order"),
        ({"eigenvalues": table.eigenvalues[:6]}, "eigenvalue-bound"),
        ({"se": "se"}, "conservative"),
    ]:
        published = publish(table, **given)
        test = published.test_independence()
        assert test.correction == name
        assert f"The correction is {name!r}, from" in str(published.summary())
        if name != "first-order":  # (2.4) is the trace only at the fitted cells
            close(test.factor, full.factor[name])
    assert (
        publish(table, deff="deff", margin_deffs=margins[:1]).test_independence().correction
        == "nearly-conservative"
    )
    with pytest.raises(sg.SurveyError, match="margin_deffs="):
        publish(table, deff=2).test_independence(correction="first-order")
    with pytest.raises(sg.SurveyError, match="needs the covariance"):
        publish(table, deff=2).test_independence(statistic="wald")


def test_percentages_and_counts(table):
    frame = table.to_frame()
    expected = publish(table, se="se").test_independence().statistic
    percent = frame.assign(proportion=99.9 * frame.proportion, se=99.9 * frame.se)
    close(publish(table, percent, se="se").test_independence().statistic, expected)
    close(
        publish(table, frame.assign(proportion=7e6 * frame.proportion), deff="deff")
        .test_independence()
        .statistic,
        expected,
    )
    with pytest.warns(sg.SurveyWarning, match="units of the proportion column"):
        publish(table, percent.assign(se=frame.se), se="se")


def test_a_missing_row_is_an_empty_cell_with_a_warning(table):
    with pytest.warns(sg.SurveyWarning, match=r"no row for \(a=p, c=1\)|sum to 0.929") as caught:
        assert publish(table, table.to_frame()[1:], deff="deff").proportions.iloc[0] == 0
    assert len(caught) == 2


def with_total(frame, label):
    return pd.concat([frame, frame.groupby("c", as_index=False).proportion.sum().assign(a=label, deff=1.0)])


@pytest.mark.parametrize(
    ("change", "given", "message"),
    [
        (lambda f: with_total(f, "Total"), {}, "still has its total: a = 'Total'"),
        (lambda f: with_total(f, "All ages"), {}, "still has its total: a = 'All ages'"),
        (lambda f: with_total(f, None), {}, "blank label"),
        (lambda f: pd.concat([f, f[:1]]), {}, r"more than one row for \(a=p, c=1\)"),
        (
            lambda f: f.assign(proportion=100 * f.proportion / f.groupby("a").proportion.transform("sum")),
            {},
            "sum to 100 within each level of a",
        ),
        (
            lambda f: f.assign(deff=f.deff.mask(f.index == 1, -2)),
            {"deff": "deff"},
            r"negative \(-2\) for \(a=p, c=2\)",
        ),
        (lambda f: f.assign(se=f.se.mask(f.index == 1)), {"se": "se"}, "missing"),
        (lambda f: f, {"deff": -1}, "negative"),
        (lambda f: f, {"cov": np.eye(3)}, r"shape \(3, 3\)"),
        (lambda f: f, {"cov": np.triu(np.ones((12, 12)))}, "not symmetric"),
        (lambda f: f[::-1], {"cov": pd.DataFrame(np.eye(12))}, "unclear which order"),
        (lambda f: f, {"eigenvalues": [1, -1]}, "none negative"),
        (
            lambda f: f,
            {"deff": 1, "margin_deffs": [pd.DataFrame({"a": ["p"], "deff": [1]})]},
            r"no deff for \(a=q\)",
        ),
    ],
)
def test_bad_published_tables(table, change, given, message):
    with pytest.raises(sg.SurveyError, match=message):
        publish(table, change(table.to_frame()), **given)


def test_row_shares_need_a_covariance(table):
    with pytest.warns(sg.SurveyWarning, match="need the covariance"):
        shares = publish(table, deff="deff").crosstab("row")
    close(shares["proportion"].sum(axis=1), np.ones(3))
    assert shares["se"].isna().all(axis=None)


def test_empty_cells_do_not_shrink_the_factor():
    frame = pd.DataFrame({"a": np.repeat([1, 2, 3], 4), "c": [1, 2, 3, 4] * 3})
    frame["count"] = [30, 20, 4, 0, 25, 30, 0, 2, 40, 10, 0, 0]
    margins = [frame[[name]].drop_duplicates().assign(deff=2) for name in BY]
    for deff in (2, np.where(frame["count"] > 0, 2, np.nan)):
        table = sg.SurveyTable.from_published(
            frame.assign(deff=deff), BY, proportion="count", nobs=161, deff="deff", margin_deffs=margins
        )
        close(table.test_independence().factor, 2)


def test_a_row_within_one_psu(data, design):
    with pytest.warns(sg.SurveyWarning, match=r"\(t=True\) lies within one PSU.*too small"):
        table = sg.SurveyTable.from_data(data.assign(t=data.district == 3), ["t", "y"], design=design)
    with pytest.warns(sg.SurveyWarning, match=r"\(t=True\) lies within one PSU"):
        assert table.crosstab("index")["se"].isna().sum(axis=1).tolist() == [0, 2]
    close(
        table.margin("t").test_proportions({1: 1, 0: 20}).pvalue,
        table.margin("t").test_proportions([20, 1]).pvalue,
    )


def test_labels_outrank_positions(table):
    margin = table.margin("c")
    frame = margin.to_frame().assign(c=range(4))[::-1].reset_index(drop=True)
    index = pd.Index(range(4), name="c")
    cov = margin.cov.set_axis(index).set_axis(index, axis=1)
    again = sg.SurveyTable.from_published(frame, "c", proportion="proportion", nobs=360, cov=cov)
    close(again.deff, margin.deff)
    with pytest.warns(sg.SurveyWarning, match="read in the order 0, 1, 2, 3"):
        again.test_proportions([1, 2, 3, 4])


def test_implausible_published_input_draws_a_warning(table):
    with pytest.warns(sg.SurveyWarning, match="pass se= instead"):
        publish(table, cov=np.diag(table.to_frame().se ** 2))
    with pytest.warns(sg.SurveyWarning, match="sum to 0.6"):
        publish(table, table.to_frame().assign(proportion=0.05), deff=1)


def test_a_continuous_column(data, design):
    with pytest.raises(sg.SurveyError, match="If it is continuous"):
        sg.SurveyTable.from_data(data, ["a", "x"], design=design)


def test_labels_that_only_look_like_totals():
    frame = pd.DataFrame({"a": ["All of the time", "Both parents", "Neither"], "p": [50, 30, 20]})
    close(sg.SurveyTable.from_published(frame, "a", proportion="p", nobs=900).proportions, [0.5, 0.3, 0.2])
