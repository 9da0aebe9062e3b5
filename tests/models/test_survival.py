"""Cox models and Kaplan-Meier curves."""

import pickle

import numpy as np
import pandas as pd
import pytest

import surveyglm as sg
from surveyglm._estimates.survival import results as survival
from tests import helpers
from tests.helpers import MAKERS, close, close_matrix, each_case, jackknifed_errors, more, nudged_errors
from tests.properties.hostile import listening


def cox(data, design, terms="b + x", **options):
    options = {"status": "y", "entry": "entry", "baseline": "a", **options}
    return sg.SurveyPHReg.from_formula(f"failures ~ {terms}", data, design=design, **options).fit()


@pytest.fixture
def data():
    data = helpers.survey()
    return data.assign(entry=np.minimum(data.person - 2, data.failures - 1))


@pytest.mark.parametrize("name", ["cox_breslow", "cox_efron", "cox_entry_breslow"])
def test_against_r(name):
    case, data, design = more(name)
    options = {"entry": "entry", "baseline": "site", "subset": "dom == 1"} if "entry" in name else {}
    formula = "time ~ x + z" + " + grp" * (not options)
    result = sg.SurveyPHReg.from_formula(
        formula, data, design=design, status="status", ties=name.split("_")[-1], **options
    ).fit()
    order = ["x", "z", "grp[T.b]", "grp[T.c]"][: len(case["names"])]
    close([result.params[order], result.bse[order]], [case["estimate"], case["se"]])
    assert result.df_resid == case["design_df"]


@each_case("further", "cox")
def test_designs_against_r(case):
    data, design = helpers.design(case["design"])
    result = cox(data.assign(entry=data.person / 10), design, ties=case["link"])
    close(result.params, case["estimate"])
    close_matrix(result.cov_params(), case["cov"])


def breslow(data, result, row, time):
    """A row's survival, by a loop over the event times of its baseline."""
    own, total = data[data.a == row.a.item()], 0
    for t in own.failures[(own.y == 1) & (own.failures <= time)].unique():
        at_risk = own[(own.entry < t) & (own.failures >= t)]
        total += own.w[(own.failures == t) & (own.y == 1)].sum() / (at_risk.w @ result.predict(at_risk))
    return np.exp(-total * result.predict(row).item())


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_curves_and_their_errors(data, design, ties):
    new, result = data.iloc[[3, 8, 200]], cox(data, design, ties=ties)
    if ties == "breslow":
        close(
            result.predict_survival(new, [4]).params,
            [breslow(data, result, new.iloc[[i]], 4) for i in range(3)],
            1e-10,
        )
    each = result.predict_survival(data.assign(b="yes"), [2, 5]).params.unstack()
    close(result.predictive_margins("b", times=[2, 5]).params["yes"], np.average(each, 0, data.w), 1e-10)

    def adjusted(frame, made):
        return cox(frame, made, ties=ties).predictive_margins("b", times=[5, 2])

    def predicted(frame, made):
        return cox(frame, made, ties=ties).predict_survival(new, [2, 5.5])

    for estimate in (adjusted, predicted):
        close(estimate(data, design).bse, nudged_errors(estimate, data), 1e-6)
    close(adjusted(data, MAKERS["jackknife"](data)).bse, jackknifed_errors(adjusted, data), 1e-6)
    with pytest.warns(sg.SurveyWarning, match="last follow-up"):
        assert result.predict_survival(new, 99).params.isna().all()


def test_proportional_hazards_is_the_score_test_of_a_drift(data, design):
    """Split at each time, the rows can have a covariate that changes."""
    split = data.loc[data.index.repeat(data.failures - np.maximum(data.entry, 0))].reset_index()
    split["stop"] = split.failures - split.groupby("index").cumcount()
    split = split.assign(
        y=split.y * (split.stop == split.failures), failures=split.stop, entry=split.stop - 1
    )
    expected = cox(split, MAKERS["stratified"](split), "b + x + x:failures").test_terms(
        "x:failures", statistic="score"
    )
    close(cox(data, design).test_proportional("x", transform="identity").pvalue, expected.pvalue, 1e-7)
    assert cox(data, design).test_proportional().df == 2


def test_nested_models(data, design):
    large, small = cox(data, design), cox(data, design, "x")
    for statistic in ("wald", "deviance", "score"):
        close(
            large.compare(small, statistic=statistic).pvalue,
            large.test_terms("b", statistic=statistic).pvalue,
            1e-8,
        )
    close(
        large.anova_table(statistic="deviance", sequential=True).pvalue["b"],
        cox(data, design, "b").test_terms("b", statistic="deviance").pvalue,
    )


def test_a_monotone_likelihood(data, design):
    data["y"] *= data.c != 4
    with pytest.warns(sg.SurveyWarning, match=r"C\(c\)\[T.4\], because of a monotone likelihood"):
        result = cox(data, design, "C(c) + x")
    without = cox(data[data.c != 4], design, "C(c) + x")
    close(
        result.summary_frame().dropna()[["estimate", "se"]], without.summary_frame()[["estimate", "se"]], 1e-7
    )
    with listening():
        curves = result.predict_survival(data.groupby("c").head(1).sort_values("c"), 4)
        assert cox(data.assign(k=-data.failures), design, "k + x").params.isna().tolist() == [True, False]
    assert curves.params.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(y=d.y + 1), "holds 1, 2"),
        (lambda d: d.assign(entry=d.entry.mask(d.index < 3, d.failures)), "not after the entry in 3 rows"),
        (lambda d: d.assign(y=0), "has the event"),
    ],
)
def test_bad_histories(data, design, change, message):
    with pytest.raises(sg.SurveyError, match=message):
        cox(change(data), design)
    with pytest.raises(sg.SurveyError, match=message):
        sg.SurveySurvfunc.from_data(change(data), "failures", "y", design=design, entry="entry")


@pytest.mark.parametrize("name", ["km", "km_jk"])
def test_kaplan_meier(name):
    case, data, design = more(name)
    curve = sg.SurveySurvfunc.from_data(data, "time", "status", design=design)
    for found in (curve.at([2, 5, 10, 15]), pickle.loads(pickle.dumps(curve)).at([2, 5, 10, 15])):
        close([found.params, found.bse], [case["estimate"], case["se"]])
    close(curve.bse[[2, 5, 10, 15]], case["se"])
    assert found.nobs.tolist() == [(data.time >= t).sum() for t in (2, 5, 10, 15)]


def test_the_log_rank_test():
    case, data, design = more("logrank_entry")
    test = sg.SurveySurvfunc.from_data(
        data, "time", "status", "grp", design=design, entry="entry", baseline="site"
    ).test_logrank()
    close(
        [test.uncorrected, test.statistic, test.df_num, test.df_denom, test.pvalue],
        list(case["test"].values()),
    )


def test_groups_with_delayed_entry(data, design):
    def estimate(frame, made):
        return sg.SurveySurvfunc.from_data(frame, "failures", "y", "b", design=made, entry="entry").at(
            [5, 2.5, 3]
        )

    close(estimate(data, design).bse, nudged_errors(estimate, data), 1e-6)
    alone = sg.SurveySurvfunc.from_data(
        data, "failures", "y", design=design, entry="entry", subset="b == 'yes'"
    )
    close(estimate(data, design).conf_int().loc["yes"], alone.at([5, 2.5, 3]).conf_int(), 1e-9)
    with pytest.warns(sg.SurveyWarning, match="nobody is at risk"):
        late = data.assign(entry=100.0 * (data.c == 1), failures=data.failures + 100 * (data.c == 1))
        sg.SurveySurvfunc.from_data(late, "failures", "y", design=design, entry="entry")


def test_without_censoring_the_curve_is_the_distribution(data, design, monkeypatch):
    monkeypatch.setattr(survival, "MAX_POINTS", 40)
    curves = sg.SurveySurvfunc.from_data(data.assign(one=True), "z", "one", "b", design=design)
    expected = sg.DomainMeans.from_data(data.assign(late=data.z > 10), "late", "b", design=design)
    close(curves.at(10).cov_params(), expected.cov_params(), 1e-9)
    close(
        curves.quantiles([0.3, 0.5]).params,
        sg.DomainQuantiles.from_data(data, "z", "b", design=design, q=[0.3, 0.5]).params,
        0,
    )
    assert "40 of the" in str(curves.summary())
    assert len(curves.params) == 40 and len(curves.steps) == len(data[["z", "b"]].drop_duplicates())
    assert curves.to_frame().groupby("b").tail(1)[["lower", "upper"]].isna().all(axis=None)


def test_a_median_that_is_not_reached(data, design):
    with pytest.warns(sg.SurveyWarning, match="do not fall far enough"):
        found = sg.SurveySurvfunc.from_data(
            data.assign(y=data.y * (data.failures < 4)), "failures", "y", design=design
        ).quantiles()
    assert pd.isna(found.params.item())


def test_times_in_single_precision(data, design):
    tenths = data.assign(failures=(data.failures / 10).astype("float32"), entry=data.entry / 10)
    curves = (
        sg.SurveySurvfunc.from_data(each, "failures", "y", design=design, entry="entry")
        for each in (tenths, data)
    )
    close(*(each.at(times).params for each, times in zip(curves, ([0.3, 0.7], [3, 7]), strict=True)))
    close(
        cox(tenths, design).predict_survival(data[:1], 0.3).params,
        cox(data, design).predict_survival(data[:1], 3).params,
    )


def test_a_baseline_is_a_domain(data, design):
    data["site"] = np.where(data.district == 3, "alone", np.where(data.stratum == 2, "few", "many"))
    result = cox(data, design, "x", baseline="site", entry=None)
    with pytest.warns(sg.SurveyWarning, match="one PSU"):
        curves = result.predict_survival({"x": 0, "site": ["alone", "few", "many"]}, 4)
    assert np.isnan(curves.bse).tolist() == [True, False, False]
    assert curves._df[1:].tolist() == [3, 14]


def test_a_gap_in_the_risk_set_of_a_cox_model(data, design):
    data[["entry", "failures"]] += 10
    data.loc[0, ["entry", "failures", "y"]] = [0, 1, 1]
    with pytest.warns(sg.SurveyWarning, match="nobody is at risk"):
        cox(data, design, baseline=None).predict_survival(data[:1], 13)


def test_margins_of_subgroups_and_of_a_baseline_factor(data, design):
    result, chosen = cox(data, design), data[data.u > 0.3]

    def adjusted(frame, made):
        options = {"by": "c", "at": {"x": 0.5}, "subset": "u > 0.3"}
        return cox(frame, made).predictive_margins(["a", "b"], times=[2, 5], **options)

    found = adjusted(data, design)
    for c, a, b in [(1, "q", "yes"), (3, "r", "no")]:
        own = chosen[chosen.c == c]
        each = result.predict_survival(own.assign(a=a, b=b, x=0.5), [2, 5]).params.unstack()
        close(found.params[c, a, b], np.average(each, 0, own.w), 1e-10)

    def mixed(frame, made):
        return cox(frame, made).predictive_margins("a", times=[2, 5], by="c", subset="u > 0.3")

    for estimate in (adjusted, mixed):
        close(estimate(data, design).bse, nudged_errors(estimate, data), 1e-6)
    close(mixed(data, MAKERS["jackknife"](data)).bse, jackknifed_errors(mixed, data), 1e-6)
    assert mixed(data, design).contrasts().params.index[0] == (1, "q - p", 2)
    with pytest.raises(sg.SurveyError, match="no level 's'"):
        result.predictive_margins("a", values="s", times=2)


def test_margins_take_the_df_of_the_baseline_that_they_set(data, design):
    data["site"] = np.where(data.district == 3, "alone", np.where(data.stratum == 2, "few", "many"))
    result = cox(data, design, "x", baseline="site", entry=None)
    with pytest.warns(sg.SurveyWarning, match="one PSU"):
        curves = result.predictive_margins("site", times=4, at={"x": 0})
        same = result.predict_survival({"x": 0, "site": ["alone", "few", "many"]}, 4)
    assert np.isnan(curves.bse).tolist() == [True, False, False]
    close(curves.conf_int()[1:], same.conf_int()[1:], 1e-9)


@pytest.mark.parametrize(("rho", "gamma"), [(1, 0), (0.5, 2)])
def test_a_weighted_log_rank_test_by_a_loop(data, design, rho, gamma):
    second, survival, scores = 1.0 * (data.b == "yes"), 1.0, 0
    for time in np.unique(data.failures[data.y == 1]):
        at_risk, fails = data.failures >= time, (data.failures == time) & (data.y == 1)
        hazard, mean = data.w @ fails / (data.w @ at_risk), np.average(second, weights=data.w * at_risk)
        scores += survival**rho * (1 - survival) ** gamma * (second - mean) * (fails - at_risk * hazard)
        survival *= 1 - hazard
    expected = (data.w @ scores) ** 2 / helpers.naive_covariance(data.w * scores, data).item()
    curves = sg.SurveySurvfunc.from_data(data, "failures", "y", "b", design=design)
    close(curves.test_logrank(rho=rho, gamma=gamma).uncorrected, expected, 1e-9)


def test_a_curve_that_lands_on_one_half():
    data = pd.DataFrame({"time": np.arange(1, 41), "died": 1})
    curve = sg.SurveySurvfunc.from_data(data, "time", "died", design=sg.SurveyDesign(data))
    assert curve.quantiles([0.25, 0.5]).params.tolist() == [10, 20]
