"""Replicate weights, shipped and generated."""

import time

import numpy as np
import pandas as pd
import pytest

import surveyglm as sg
from surveyglm._base import progress
from surveyglm._design.resampling import _hadamard
from tests.helpers import BINOMIAL, MAKERS, STRATIFIED, close, close_matrix, glm

REPS = [f"rw{k}" for k in range(1, 21)]


def sdr(data, **changes):
    return sg.ReplicateDesign(data, **{"weights": "w", "replicates": "rw", "method": "sdr", **changes})


def se_of_mean(data, design, **options):
    return sg.DomainMeans.from_data(data, "z", design=design, **options).bse.iloc[0]


def test_a_prefix_matches_only_the_replicates(data):
    expected = se_of_mean(data, sdr(data, replicates=REPS))
    crowded = data.assign(rw=1, rw0=data.w, rwx1=5.0)
    close(se_of_mean(crowded, sdr(crowded, weights="rw0")), expected)
    close(se_of_mean(crowded, sdr(crowded)), expected)
    assert sdr(crowded).df == 19


def test_multipliers_draw_a_warning(data):
    data[REPS] = data[REPS].div(data.w, axis=0)
    with pytest.warns(sg.SurveyWarning, match="look like multipliers"):
        sdr(data)


def test_negative_replicate_weights_are_used(data):
    data.loc[::7, REPS[:5]] *= -0.5
    estimates = data.z @ data[REPS] / data[REPS].sum()
    expected = np.sqrt(4 / 20 * ((estimates - np.average(data.z, weights=data.w)) ** 2).sum())
    close(se_of_mean(data, sdr(data)), expected)
    close(glm("z ~ 1", data, sdr(data)).bse, [expected])
    share = sg.DomainMeans.from_data(data, "y", design=sdr(data)).params.iloc[0]
    logits = np.log(data.y @ data[REPS] / ((1 - data.y) @ data[REPS]))
    close(
        glm("y ~ 1", data, sdr(data), BINOMIAL).bse,
        [np.sqrt(0.2 * ((logits - np.log(share / (1 - share))) ** 2).sum())],
    )


def test_a_replicate_that_is_empty_in_the_domain(data):
    data.loc[data.a == "p", "rw3"] = 0
    others = data.loc[data.a == "p", [name for name in REPS if name != "rw3"]]
    estimates = data.z[data.a == "p"] @ others / others.sum()
    mean = np.average(data.z[data.a == "p"], weights=data.w[data.a == "p"])
    expected = np.sqrt(4 / 19 * ((estimates - mean) ** 2).sum())
    with pytest.warns(sg.SurveyWarning, match="1 replicate of 20 gave no estimate"):
        means = sg.DomainMeans.from_data(data, "z", "a", design=sdr(data))
    close(means.bse["p"], expected)
    close(means.bse["q"], se_of_mean(data, sdr(data), subset="a == 'q'"))
    with pytest.warns(sg.SurveyWarning, match="1 replicate of 20"):
        result = glm("z ~ 1", data, sdr(data), subset="a == 'p'")
    close(result.bse["Intercept"], expected)
    assert "gave no estimate" in str(result.summary())


def test_a_replicate_with_separation_is_counted(data):
    data.loc[(data.a == "p") & (data.y == 1), "rw3"] = 0
    with pytest.warns(sg.SurveyWarning, match="1 replicate gave no estimate of some"):
        assert glm("y ~ a", data, sdr(data), BINOMIAL).bse.max() < 1


def test_one_psu_is_seen_through_shipped_replicates(data):
    factors = np.random.default_rng(0).choice([0.5, 1.5], (25, 20))
    data[REPS] = data.w.to_numpy()[:, None] * factors[data.district]
    with pytest.warns(sg.SurveyWarning, match="within one PSU"):
        assert np.isnan(se_of_mean(data, sdr(data), subset="district == 3"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicates": "nope"}, "matches no column"),
        ({"replicates": ["w", "rw1"]}, "includes the main weight"),
        ({"method": "fay"}, "needs fay="),
        ({"fay": 0.5}, "belongs to method='fay'"),
        ({"method": "jkn"}, "needs rscales"),
        ({"method": "other"}, "needs scale"),
        ({"rscales": [1, 2]}, "one number or 20"),
        ({"center": "median"}, "not one of"),
        ({"df": 0}, "above zero"),
        ({"replicates": ["rw1", "xm"]}, "'xm' has .* missing values"),
    ],
)
def test_bad_arguments(data, changes, message):
    with pytest.raises(sg.SurveyError, match=message):
        sdr(data, **changes)


def linear(data):
    """Data whose mean is a total, as each PSU has the same sum of weights. Replication is then exact."""
    return data.assign(w=data.w / data.groupby("district").w.transform("sum"))


@pytest.mark.parametrize("fay", [None, 0.3])
@pytest.mark.parametrize("fpc", [None, "N1"])
def test_brr_is_exact_for_a_total(data, fay, fpc):
    data = linear(data)
    design = sg.SurveyDesign(data, weights="w", strata="pair", clusters="psu", fpc=fpc)
    replicated = design.to_replicates("brr", fay=fay)
    close(se_of_mean(data, replicated), se_of_mean(data, design), 1e-12)
    assert replicated.df == design.df == 12


@pytest.mark.parametrize("rule", ["certainty", "center", "average"])
@pytest.mark.parametrize(("method", "tolerance"), [("jackknife", 0.01), ("bootstrap", 0.03)])
def test_single_psu_rules_carry_over(data, rule, method, tolerance):
    # The bootstrap's own error is 1% here; dropping the lone PSU changes the mean's denominator by 4%.
    design = sg.SurveyDesign(linear(data), weights="w", strata="lonely", clusters="psu", single_psu=rule)
    more = {"n_replicates": 5000, "seed": 0} if method == "bootstrap" else {}
    close(
        se_of_mean(linear(data), design.to_replicates(method, **more)),
        se_of_mean(linear(data), design),
        tolerance,
    )


def test_bootstrap_is_seeded_and_kept_by_psu(data, design):
    first, again, other = (
        design.to_replicates("bootstrap", n_replicates=50, seed=seed) for seed in (1, 1, 2)
    )
    assert se_of_mean(data, first) == se_of_mean(data, again) != se_of_mean(data, other)
    factors = first._plan.source.factors
    assert factors.shape == (50, 24)
    close(factors.reshape(50, 6, 4).sum(axis=2), np.full((50, 6), 4))
    assert glm("z ~ x", data, first, subset="stratum > 2").df_resid == 12


@pytest.mark.parametrize("order", [2, 4, 12, 16, 20, 24, 40, 80, 104])
def test_hadamard(order):
    matrix = _hadamard(order)
    close(matrix.T @ matrix, order * np.eye(order))
    assert (matrix[:, 0] == 1).all()


def test_generation_refuses_what_it_cannot_do(data, design):
    for call, message in [
        (lambda: design.to_replicates("brr"), "two PSUs in each stratum"),
        (lambda: design.to_replicates("jackknife", n_replicates=5), "takes no n_replicates"),
        (lambda: design.to_replicates("bootstrap", fay=0.5), "belongs to method='brr'"),
        (
            lambda: sg.SurveyDesign(data, strata="pair", clusters="psu").to_replicates("brr", n_replicates=8),
            "can is 16",
        ),
        (lambda: sg.SurveyDesign(pd.DataFrame({"y": np.zeros(30_000)})).to_replicates("jackknife"), "limit"),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            call()
    with pytest.warns(sg.SurveyWarning, match="first stage only"):
        MAKERS["three_stage"](data).to_replicates("jackknife")


@pytest.mark.parametrize("link", ["Logit", "Probit"])
def test_replicates_stepped_together_equal_separate_fits(data, link):
    import statsmodels.api as sm

    family = sm.families.Binomial(getattr(sm.families.links, link)())
    result = glm("y ~ a + x", data, sdr(data), family)
    each = [
        glm("y ~ a + x", data, sg.SurveyDesign(data, **{**STRATIFIED, "weights": name}), family).params
        for name in REPS
    ]
    deviations = np.array(each) - result.params.to_numpy()
    close_matrix(result.cov_params(), 0.2 * deviations.T @ deviations, 1e-7)


def test_progress_shows_only_when_slow(data, capsys, monkeypatch):
    glm("z ~ x", data, sdr(data))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    glm("z ~ x", data, sdr(data))
    assert "Replicates" in capsys.readouterr().err


def test_a_separated_level_costs_only_its_own_coefficient(data):
    data.loc[(data.a == "r") & (data.y == 1), "rw3"] = 0
    with pytest.warns(sg.SurveyWarning, match="1 replicate gave no estimate of some"):
        result = glm("y ~ a + x", data, sdr(data), BINOMIAL)
    slopes = []
    for name in REPS:
        subset = "a != 'r'" if name == "rw3" else None
        slopes.append(
            glm("y ~ a + x", data, sg.SurveyDesign(data, weights=name), BINOMIAL, subset=subset).params["x"]
        )
    close(result.bse["x"], np.sqrt(0.2 * ((slopes - result.params["x"]) ** 2).sum()))


def test_a_level_that_a_replicate_lacks_is_the_same_in_any_coding(data):
    data.loc[data.a == "p", "rw3"] = 0
    with pytest.warns(sg.SurveyWarning, match="held at their full-sample values"):
        plain = glm("z ~ c + I(c**2) + a", data, sdr(data))
        other = glm("z ~ C(a, Sum) + c + I(c**2)", data.assign(c=data.c + 2000), sdr(data))
    close(other.bse["I(c ** 2)"], plain.bse["I(c ** 2)"])
    close(other.get_prediction().se_mean, plain.get_prediction().se_mean)


def test_a_log_gets_one_line_of_progress(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    with progress.progress_bar(3, "Replicates") as bar:
        for _ in range(3):
            time.sleep(0.12)  # longer than a terminal's bar waits
            bar.update()
    assert capsys.readouterr().err.count("Replicates") == 1
