"""Non-response, bounded calibration, trimming, collapsed strata, zones and published replicates."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

import surveyglm as sg
from tests.helpers import (
    A_TOTALS,
    BINOMIAL,
    MAKERS,
    MARGINS,
    STRATIFIED,
    close,
    glm,
    jackknifed_errors,
    more,
    nudged_errors,
    survey,
)

SCHOOLS = {"Intercept": 6194, "stype[T.H]": 755, "stype[T.M]": 1018, "api99": 3914069}
STEPS = {
    "classes": lambda design: design.adjust_nonresponse("answered", by=["a", "b"]),
    "propensity": lambda design: design.adjust_nonresponse("again", formula="x + C(c)"),
    "poststrata": lambda design: design.poststratify("a", A_TOTALS),
    "raking": lambda design: design.rake(MARGINS, bounds=(0.5, 1.9)),
    "trimming": lambda design: design.trim(upper=50, lower=11),
}


@pytest.fixture
def data():
    data = survey()
    return data.assign(
        answered=data.u < 0.85 - 0.15 * (data.b == "yes"),
        again=(7 * data.u % 1 < 0.85 + data.x / 20).astype(int),
    )


@pytest.fixture
def design(data):
    return sg.SurveyDesign(data, **STRATIFIED)


def chained(design, names):
    for name in names:
        design = STEPS[name](design)
    return design


def school_figures(data, design):
    found = (
        sg.DomainMeans.from_data(data, "api00", design=design),
        sg.DomainTotals.from_data(data, "enroll", design=design),
    )
    return np.array([[each.params.item(), each.bse.item()] for each in found]).T


@pytest.mark.parametrize(("method", "bounds"), [("linear", (0.6, 1.6)), ("logit", (0.5, 1.8))])
def test_bounded_calibration_against_r(method, bounds):
    case, data, design = more(f"calibrate_{method}_clus1")
    made = design.calibrate("stype + api99", SCHOOLS, method=method, bounds=bounds)
    close(school_figures(data, made), [case["estimate"], case["se"]])
    factors = made.weights / design.weights
    close([*factors[:5], factors.min(), factors.max()], case["g_first"] + case["g_range"])


def test_trimming_against_r():
    case, data, design = more("trim_strat")
    with pytest.warns(sg.SurveyWarning, match="Trimming moves 7% of the weight"):
        made = design.trim(upper=40)
    close(school_figures(data, made)[:, 0], np.ravel([case["estimate"], case["se"]]))
    close(
        [made.weights.min(), made.weights.max(), made.weights.sum()],
        [*case["weight_range"], case["weight_sum"]],
    )


def test_classes_against_r():
    case, data, _ = more("nonresponse_class")
    data["answered"] = data.snum % 4 != 0
    design = sg.SurveyDesign(data, weights="pw", clusters="dnum", fpc="fpc")
    for start, errors in ((design, "se"), (design.to_replicates("jackknife"), "se_jackknife")):
        close(
            school_figures(data, start.adjust_nonresponse("answered", by="stype")),
            [case["estimate"], case[errors]],
        )


def test_the_propensity_is_a_weighted_logit(data, design):
    rates = (
        sm.GLM.from_formula("again ~ x + C(c)", data, family=BINOMIAL, var_weights=data.w).fit().fittedvalues
    )
    close(chained(design, ["propensity"]).weights, data.w * data.again / rates)


@pytest.mark.parametrize(
    "names", list(itertools.permutations(["classes", "propensity", "poststrata"])), ids="-".join
)
@pytest.mark.parametrize("kind", [sg.DomainTotals, sg.DomainMeans])
def test_chains_against_nudging_and_a_naive_jackknife(data, design, names, kind):
    def estimate(data, design):
        return kind.from_data(data, "z", "b", design=chained(design, names), subset="c > 1")

    close(estimate(data, design).bse, nudged_errors(estimate, data))
    close(estimate(data, design.to_replicates("jackknife")).bse, jackknifed_errors(estimate, data))


@pytest.mark.filterwarnings("ignore:The trimmed rows")
@pytest.mark.parametrize(
    "names", list(itertools.permutations(["classes", "raking", "trimming"])), ids="-".join
)
def test_replicates_before_or_after_and_read_back(data, design, names):
    early = chained(design.to_replicates("jackknife"), names)
    late = chained(design, names).to_replicates("jackknife")
    close(early.replicate_weights, late.replicate_weights)
    file = data[["z", "a"]].join(early.replicate_weights).assign(final=early.weights)
    read = sg.ReplicateDesign(file, weights="final", **early.replicate_settings)
    close(*(sg.DomainMeans.from_data(file, "z", "a", design=each).cov_params() for each in (early, read)))
    assert read.df == early.df
    linearised, replicated = (
        sg.DomainMeans.from_data(data, "z", design=each).bse for each in (chained(design, names), early)
    )
    close(linearised, replicated, 0.06)


def trimmed(weights, lower, upper):
    weights, held = np.array(weights), np.zeros(len(weights), dtype=bool)
    while (outside := (weights < lower) | (weights > upper)).any():
        excess = (weights - weights.clip(lower, upper)).sum()
        weights = weights.clip(lower, upper)
        held = held | outside
        weights[~held] += excess / (~held).sum()
    return weights


@pytest.mark.parametrize("limits", [(11, 30), (19, 60)])
def test_a_replicate_trims_each_copy_of_a_row(data, limits):
    data.loc[:9, "w"] = 0
    design = sg.SurveyDesign(data, weights="w", strata="pair", clusters="psu").to_replicates("brr")
    made = design.trim(lower=limits[0], upper=limits[1])
    close(made.weights, [0] * 10 + [*trimmed(data.w[10:], *limits)])
    for name, before in design.replicate_weights.items():
        close(made.replicate_weights[name][before > 0], 2 * trimmed(data.w[before > 0], *limits))
        assert not made.replicate_weights[name][before == 0].any()


@pytest.mark.parametrize("method", ["linear", "raking", "logit"])
@pytest.mark.parametrize("seed", range(6))
def test_bounds_are_met_just_if_they_can_be(data, design, method, seed):
    x = np.column_stack([np.ones(360), data.b == "yes", data.x, 2000 + data.c]) * data[["w"]].to_numpy()
    totals = np.random.default_rng(seed).lognormal(0.03 * (seed - 3) * data.x, 0.3) @ x
    rows = np.block([[np.eye(360), -np.ones((360, 1))], [-np.eye(360), -np.ones((360, 1))]])
    least = optimize.linprog(
        np.eye(361)[-1], rows, np.repeat([1, -1], 360), np.pad(x.T, [(0, 0), (0, 1)]), totals
    ).fun

    def calibrated(width):
        return design.calibrate("b + x + I(2000 + c)", totals, method=method, bounds=(1 - width, 1 + width))

    factors = calibrated(1.002 * least).weights / data.w
    close(factors @ x, totals, 1e-8)
    assert np.abs(factors - 1).max() <= 1.002 * least + 1e-12
    with pytest.raises(sg.SurveyError, match="cannot meet the total"):
        calibrated(0.998 * least)


def test_three_routes_to_raking(data):
    design, totals = sg.SurveyDesign(data.assign(w=data.w / 1e4), **STRATIFIED), [7500, 2500, 2000, 3500]
    for made in (
        design.rake(MARGINS, bounds=(100, None)),
        design.calibrate("a + b", totals, method="raking"),
    ):
        close(made.weights, design.rake(MARGINS).weights, 1e-9)


def test_the_summary_lists_the_steps(data, design):
    with pytest.warns(sg.SurveyWarning, match="no longer follow the calibration"):
        made = chained(design, ["classes", "raking"]).trim(upper=35)
    misses = [made.weights.groupby(data[by]).sum() / pd.Series(totals) - 1 for by, totals in MARGINS.items()]
    used, text = made.weights[made.weights > 0], str(made.summary())
    figures = [
        used.min(),
        35,
        len(used) * (used**2).sum() / used.sum() ** 2,
        100 * pd.concat(misses).abs().max(),
    ]
    assert text.splitlines()[-2].split()[3:] == [f"{each:.4f}" for each in figures]
    rate = np.average(data.answered, weights=data.w)
    assert f"non-response within a, b; the weighted response rate is {rate:.1%}" in " ".join(text.split())


def test_collapsed_strata(data):
    data["s"] = (
        data.stratum.mask(data.district == 1, 0)
        .mask(data.district == 9, 2.3)
        .mask(data.district == 10, 2.6)
        .mask(data.district == 24, 7)
    )
    data["population"], data["back"] = 10 * data.groupby("s").district.transform("nunique"), -data.s
    options = {"weights": "w", "clusters": "district", "fpc": "population"}
    design = sg.SurveyDesign(data, strata="s", single_psu="center", **options).poststratify("a", A_TOTALS)
    for order in (None, "back", sorted(set(data.s))):
        data["joined"] = data.s.replace({0: 1, 2.3: 2.6, 7: 6})
        by_hand = data.assign(population=10 * data.groupby("joined").district.transform("nunique"))
        expected = sg.SurveyDesign(by_hand, strata="joined", **options).poststratify("a", A_TOTALS)
        pairs = [
            (design.collapse_strata(order), expected),
            (design.to_replicates("jackknife").collapse_strata(order), expected.to_replicates("jackknife")),
        ]
        for pair in pairs:
            close(*(sg.DomainMeans.from_data(data[["z"]], "z", design=each).conf_int() for each in pair))
    assert "2.6 + 2.3" in str(design.collapse_strata("back").summary())


@pytest.mark.parametrize("twice", [False, True])
def test_zones(data, twice):
    data["half"] = data.district % 2
    design = sg.ReplicateDesign.from_zones(data, weights="w", zone="pair", half="half", both=twice)
    sides = [data.half, 1 - data.half][: 1 + twice]
    means = [
        np.average(data.z, weights=data.w * (2 * side).where(data.pair == zone, 1))
        for side in sides
        for zone in range(1, 13)
    ]
    found = sg.DomainMeans.from_data(data, "z", design=design)
    close(found.bse, np.sqrt(((np.array(means) - found.params.item()) ** 2).sum() / len(sides)))
    assert design.df == 12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.rake(MARGINS, bounds=(0.99, 1.01)), r"cannot meet the total of \(a=.*mean factor"),
        (lambda d: d.to_replicates("jackknife").rake(MARGINS, bounds=(0.65, 1.4)), r"in replicate \d"),
        (lambda d: d.calibrate("x", [7500, 0], method="logit"), "bounds must be"),
        (lambda d: d.calibrate("u", [7500, 8000], method="raking"), "Positive weights cannot meet"),
        (lambda d: d.trim(upper=15), "below the mean weight"),
        (
            lambda d: d.to_replicates("jackknife").trim(upper=d.weights.mean() + 0.01),
            r"mean weight in replicate \d",
        ),
        (lambda d: d.trim(), "Give upper="),
        (lambda d: d.adjust_nonresponse("c"), "must be True or 1"),
        (lambda d: d.adjust_nonresponse("y", by="district"), "no respondents in \\(district="),
        (lambda d: d.adjust_nonresponse("y", formula="I(y == 1)"), "no chance of responding"),
        (lambda d: d.adjust_nonresponse("y", formula="xm"), "missing values"),
        (lambda d: d.collapse_strata([1, 2]), "lacks 3"),
    ],
)
def test_refusals(data, call, message):
    data.loc[data.district == 2, "y"] = 0
    with pytest.raises(sg.SurveyError, match=message):
        call(sg.SurveyDesign(data, **STRATIFIED))


@pytest.mark.parametrize("maker", ["stratified", "jackknife", "sdr"])
def test_adjustments_of_partitions(data, maker):
    dd = pytest.importorskip("dask.dataframe")
    data.loc[~data.answered, "c"] = np.nan
    frames = data, dd.from_pandas(data, npartitions=3)
    designs = [
        chained(MAKERS[maker](each), ["classes"]).rake(
            {"c": dict.fromkeys([1, 2, 3, 4], 2000)}, bounds=(0.2, 3)
        )
        for each in frames
    ]
    close(
        *(
            sg.DomainMeans.from_data(each, "z", "b", design=own).conf_int()
            for each, own in zip(frames, designs, strict=True)
        )
    )
    assert str(designs[0].summary()) == str(designs[1].summary())
    if maker != "stratified":
        close(designs[1].replicate_weights.compute(), designs[0].replicate_weights)


@pytest.mark.parametrize("population", [360, 900])
def test_an_fpc_does_not_shrink_the_variance_of_response(data, population):
    """With one class, the respondents are a simple random sample of the population."""
    made = sg.SurveyDesign(data.assign(N=population), fpc="N").adjust_nonresponse("answered")
    count, share, spread = data.answered.sum(), 360 / population, data.z[data.answered].var(ddof=0)
    expected = spread / count * ((1 - share) * 360 / 359 + share * (1 - count / 360))
    close(sg.DomainMeans.from_data(data, "z", design=made).bse ** 2, expected, 1e-10)
    means = sg.DomainMeans.from_data(data.assign(one=data.c == 1), "one", "b", design=made)
    table = sg.SurveyTable.from_data(data, ["b", "c"], design=made)
    close(table.crosstab("index")["se"][1], means.bse, 1e-9)
    close(glm("I(1.0 * (c == 1)) ~ 0 + b", data, made).bse, means.bse, 1e-9)


@pytest.mark.parametrize("sampled", [1, 0.5])
def test_response_in_two_steps_from_a_small_population(sampled):
    rng, found = np.random.default_rng(5), []
    people = pd.DataFrame({"x": rng.normal(size=600), "g": rng.integers(3, size=600), "N": 600})
    people["y"] = people.x + people.g + rng.normal(size=600)
    counts = (people.x > 0).value_counts()
    for _ in range(300):
        data = people.sample(frac=sampled, random_state=rng).assign(high=people.x > 0)
        data["reached"] = rng.random(len(data)) < 0.5 + 0.1 * data.g
        data["answered"] = rng.random(len(data)) < special.expit(0.5 + 0.5 * data.x)
        made = sg.SurveyDesign(data, fpc="N").adjust_nonresponse("reached", by="g")
        made = made.adjust_nonresponse("answered", formula="x").poststratify("high", counts)
        total = sg.DomainTotals.from_data(data, "y", design=made, subset="g > 0")
        found.append([total.params.item(), total.bse.item()])
    estimates, errors = np.transpose(found)
    close(np.sqrt(np.mean(errors**2)), estimates.std(), 0.1)  # the Monte Carlo error is 0.04


@pytest.mark.parametrize("method", ["linear", "raking"])
def test_starting_weights_on_another_scale(data, design, method):
    def calibrated(scale):
        start = sg.SurveyDesign(data.assign(w=data.w * scale), **STRATIFIED)
        return start.calibrate("b + x", [7500, 3500, 300], method=method).weights

    for scale in (1e-9, 1e9):
        close(calibrated(scale), calibrated(1))
    if method == "linear":
        with pytest.raises(sg.SurveyError, match="Scale them to the population"):
            calibrated(1e14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: MAKERS["jackknife_fpc"](d).adjust_nonresponse("answered"), "shrink the variance"),
        (lambda d: MAKERS["sdr"](d.drop(columns="rw7")), "jump from rw6 to rw8"),
    ],
)
def test_warnings(data, call, message):
    with pytest.warns(sg.SurveyWarning, match=message):
        call(data)


def test_published_settings_name_each_column(data, design):
    made = design.to_replicates("jackknife")
    file = data.join(made.replicate_weights).assign(rep2020=data.y)
    read = sg.ReplicateDesign(file, weights="w", **made.replicate_settings)
    close(*(sg.DomainTotals.from_data(file, "z", design=each).bse for each in (made, read)))


@pytest.mark.parametrize("method", ["linear", "raking", "logit"])
def test_tight_bounds_on_a_skewed_control(method):
    data = pd.DataFrame({"w": [31, 11, 5, 9, 5, 4, 11, 14], "x": [110, 30, 165970, 442, 6, 35, 10, 24]})
    weights = data.w * np.where(data.x > 100, 1.999, 0.501)
    totals = [weights.sum(), weights @ data.x]
    made = sg.SurveyDesign(data, weights="w").calibrate("x", totals, method=method, bounds=(0.5, 2))
    close([made.weights.sum(), made.weights @ data.x], totals, 1e-9)


def test_raking_that_all_but_empties_a_cell():
    design = sg.SurveyDesign(pd.DataFrame({"a": [0, 0, 1], "b": [0, 1, 1]}))
    close(design.rake({"a": {0: 1.003, 1: 1}, "b": {0: 1, 1: 1.003}}).weights, [1, 0.003, 1])


def test_logit_factors_without_an_intercept(data, design):
    factors = 0.5 + 2.5 * special.expit(0.3 * data.x + np.log(0.5 / 2))
    made = design.calibrate("0 + x", [(data.w * factors) @ data.x], method="logit", bounds=(0.5, 3))
    close(made.weights, data.w * factors, 1e-9)


def test_the_control_that_is_out_of_reach_is_named(data, design):
    totals = data.w.groupby(data.c).sum() * [1, 1.1, 1.6, 0.9]
    with pytest.raises(sg.SurveyError, match=r"total of \(c=3\), which needs a mean factor of 1.6\."):
        design.rake({"c": totals}, bounds=(0.5, 1.5))


def test_the_weight_that_ends_on_a_bound_of_zero(data, design):
    with pytest.warns(sg.SurveyWarning, match="on the bound of 0") as caught:
        made = design.calibrate("u", [7500, 6000], bounds=(0, 9))
    assert f"{100 * np.average(made.weights < 1e-6, weights=data.w):.3g}%" in str(caught[0].message)
