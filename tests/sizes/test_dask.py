"""A Dask DataFrame must give what the same rows give in memory."""

import contextlib
import io
import pickle
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster

import surveyglm as sg
from surveyglm._base.partitions import Partitions
from surveyglm._formula import partitioned
from surveyglm._numerics import solver
from tests.estimators import MODELS, NUMBERS
from tests.helpers import BINOMIAL, MAKERS, STRATIFIED, close, glm, survey

IN_MEMORY_ONLY = ("within", "cox", "fixed_effects", "variance_components", "mixed")


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def spread(data, order=("a", "x"), cuts=(0, 1, 1, 130)):
    """Sorted, so that partitions lack levels and split PSUs. One has a single row, and one has none."""
    data = data.sort_values(list(order), ignore_index=True)
    parts = [data.iloc[start:stop] for start, stop in zip(cuts, [*cuts[1:], None], strict=True)]
    return data, dd.from_map(lambda k: parts[k], range(len(parts)), meta=data.iloc[:0])


@contextlib.contextmanager
def heard():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield (messages := [])
    messages += [str(each.message) for each in caught if each.category is sg.SurveyWarning]


def both(analysis, data, maker=MAKERS["stratified"], **layout):
    """The numbers and the warnings must be the same."""
    found = []
    for frame in spread(data, **layout):
        with heard() as messages:
            numbers = analysis(frame, maker(frame))
        found.append((numbers, messages))
    assert found[0][1] == found[1][1]
    np.testing.assert_allclose(found[1][0], found[0][0], rtol=1e-8, atol=1e-13)
    assert np.isfinite(found[0][0]).any()
    return found[1]


def of_fit(formula, family=None, **options):
    def numbers(data, design):
        result = glm(formula, data, design, family, **options)
        return np.concatenate([result.params, result.bse, result.deff, [result.nobs, result.df_resid]])

    return numbers


@pytest.mark.parametrize("name", [name for name in NUMBERS if name not in IN_MEMORY_ONLY])
def test_every_estimator(data, name):
    both(lambda *given: NUMBERS[name](*given, "u > 0.1"), data)


@pytest.mark.parametrize(
    "design",
    [
        *("weighted", "three_stage", "center", "average", "poststratified", "raked"),
        *("jackknife_poststratified", "generated_brr", "fay", "sdr_raked"),
    ],
)
def test_every_design(data, design):
    def numbers(frame, made):
        return np.concatenate([NUMBERS[name](frame, made, "c != 2") for name in ("glm", "table", "means")])

    both(numbers, data, MAKERS[design])
    ours, theirs = (MAKERS[design](frame) for frame in spread(data))
    assert str(ours.summary()) == str(theirs.summary())
    close(theirs.weights.compute(), ours.weights, 1e-12)


def test_calibration_without_clusters_and_twice(data):
    def maker(frame):
        design = sg.SurveyDesign(frame, weights="w", strata="stratum")
        return design.poststratify("b", {"no": 40, "yes": 35}).poststratify("c", {1: 20, 2: 30, 3: 15, 4: 10})

    both(
        lambda *given: np.concatenate([NUMBERS[name](*given, "u > 0.3") for name in ("glm", "means")]),
        data,
        maker,
    )


def test_a_filtered_frame_a_mask_and_rows_in_memory_are_domains(data):
    data, frame = spread(data)
    design, limit = MAKERS["raked"](frame), 0.3
    expected = NUMBERS["means"](data, MAKERS["raked"](data), data.u > limit)
    close(NUMBERS["means"](frame[frame.u > limit], design), expected, 1e-9)
    close(NUMBERS["means"](frame, design, frame.u > limit), expected, 1e-9)
    close(NUMBERS["means"](data[data.u > limit], design), expected, 1e-9)
    close(
        sg.DomainMeans.from_data(frame, "xm", "a", design=design, subset="u > @limit").params,
        expected[:3],
        1e-9,
    )


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("b ~ a * x + I(x > 0)", BINOMIAL, {}),
        ("z ~ np.log(x) + C(c, Sum)", None, {}),
        ("z ~ bs(x, df=4) + standardize(u)", None, {}),
        ("count ~ a + xm", sm.families.Poisson(), {"exposure": "expo"}),
        ("count + I(c - 1) ~ x", BINOMIAL, {}),
        ("z ~ I(x + 2000) + I((x + 2000)**2)", None, {}),
        ("I(y * (a != 'p')) ~ a + x", BINOMIAL, {}),
        ("I(y * (a != 'p')) ~ a", sm.families.Binomial(sm.families.links.Identity(), check_link=False), {}),
        ("z ~ C(district) + x", None, {}),
    ],
)
def test_formulas_and_their_warnings(data, formula, family, options):
    both(of_fit(formula, family, **options), data)


def test_summaries_are_the_same(data):
    data.loc[data.a == "r", "b"] = None
    for make in (
        MODELS["glm"],
        lambda frame, design: sg.SurveyTable.from_data(frame, ["a", "b"], design=design),
        lambda frame, design: sg.DomainMeans.from_data(frame, "b", "a", design=design, subset="c > 1"),
        lambda frame, design: sg.SurveyCovariance.from_data(frame, ["x", "xm"], design=design).by_stratum()[
            2
        ],
    ):
        with heard():
            first, second = (
                str(make(frame, MAKERS["stratified"](frame)).summary()) for frame in spread(data)
            )
        assert first == second


def test_unknown_categories_do_not_follow_the_order_of_rows(data):
    frame = spread(data.assign(later=data.a != "r", yes=data.b == "no"), ("yes", "later"), (0, 20, 250))[1]
    frame = frame.astype({"a": "category", "b": "category"})
    result = glm("b ~ a", frame, MAKERS["stratified"](frame), BINOMIAL)
    pd.testing.assert_series_equal(
        result.params, glm("b ~ a", data, MAKERS["stratified"](data), BINOMIAL).params
    )


def test_nested_models(data):
    def numbers(frame, design):
        large, small = (glm(each, frame, design, BINOMIAL) for each in ("y ~ a * x + C(c)", "y ~ x + c"))
        tests = [large.compare(small, statistic=name).pvalue for name in ("wald", "deviance", "score")]
        return [*tests, *large.anova_table(statistic="deviance").pvalue]

    both(numbers, data)


def test_only_a_sample_is_gathered(data, monkeypatch):
    monkeypatch.setattr(partitioned, "SAMPLE_SIZE", 40)
    both(of_fit("y ~ center(x) + standardize(xm) + a", BINOMIAL), data)
    frame = spread(data)[1]
    result = glm("z ~ bs(x, df=5)", frame, MAKERS["stratified"](frame))
    assert len(result.model._spec.source.parts.sample) < 50
    assert result.nobs == 360
    assert "from a seeded sample" in " ".join(str(result.summary()).split())


def test_only_the_columns_needed_are_read(data, tmp_path, monkeypatch):
    for k in range(3):
        data[k::3].astype({"a": "category"}).to_parquet(tmp_path / f"{k}.parquet")
    frame, seen, reduce = dd.read_parquet(tmp_path), set(), Partitions.reduce
    monkeypatch.setattr(
        Partitions, "reduce", lambda self, *given: seen.update(self.narrow.names) or reduce(self, *given)
    )
    result = glm("z ~ a + x", frame, MAKERS["stratified"](frame))
    assert seen == {"w", "stratum", "psu", "z", "a", "x"}
    close(result.bse, glm("z ~ a + x", data, MAKERS["stratified"](data)).bse, 1e-9)


def test_results_predict_and_are_saved_without_rows(data):
    data, frame = spread(data)
    result, expected = (MODELS["glm"](each, MAKERS["stratified"](each)) for each in (frame, data))
    np.testing.assert_allclose(result.predict(frame).compute(), expected.predict(data), rtol=1e-9)
    result.save(file := io.BytesIO())
    loaded = pickle.loads(file.getvalue())
    assert str(loaded.summary()) == str(expected.summary())
    assert len(file.getvalue()) < 10_000
    with pytest.raises(sg.SurveyError, match="predict"):
        result.fittedvalues  # noqa: B018


def _lag(values):
    return values.shift()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        *((MODELS[name], "in memory") for name in IN_MEMORY_ONLY),
        (lambda frame, design: glm("z ~ I(x - x.mean())", frame, design), "looks across rows"),
        (lambda frame, design: glm("z ~ pd.qcut(x, 3)", frame, design), "looks across rows"),
        (lambda frame, design: glm("z ~ x.shift()", frame, design), "looks across rows"),
        (
            lambda frame, design: sg.SurveyGLM.from_formula(
                "z ~ f(x)", frame, design=design, eval_env={"f": _lag}
            ),
            "looks across",
        ),
        (lambda frame, design: glm("z ~ x", frame, design, subset="x > x.mean()"), "boolean Dask Series"),
        (lambda frame, design: glm("z ~ x", frame, design, subset="x > 99"), "No rows"),
        (lambda frame, design: glm("z ~ x", frame.drop(columns="psu"), design), "no column 'psu'"),
        (
            lambda frame, design: glm("z ~ x", frame.assign(psu=frame.psu + 50), design),
            "build the design again",
        ),
        (lambda frame, design: glm("z ~ x", frame, MAKERS["stratified"](survey())), "Build it from the Dask"),
        (lambda frame, design: glm("z ~ x", frame, design, subset="psu in person"), "Membership"),
        (lambda frame, design: glm("z ~ x", frame, design, subset="index < 9"), "The index"),
        (lambda frame, design: glm("z ~ x", frame.assign(w=frame.w / 2), design), "weights differ"),
        (
            lambda frame, design: glm("z ~ x", dd.concat([frame, frame[frame.x > 1]]), design),
            "rows that it lacks",
        ),
        (
            lambda frame, design: glm("z ~ x", frame[frame.u > 0.5], design, subset=frame.x > 0),
            "the very frame",
        ),
        (lambda frame, design: glm("z ~ x", frame, design).get_prediction(frame), "compute"),
        (lambda frame, design: design.calibrate("x", [1, 1]), "rake"),
        (lambda frame, design: MAKERS["weighted"](frame).to_replicates("bootstrap"), "clusters"),
        (lambda frame, design: sg.SurveyDesign(frame, weights="xm"), "missing value"),
    ],
)
def test_what_cannot_work_says_what_to_do(data, attempt, message):
    frame = spread(data)[1]
    with pytest.raises(sg.SurveyError, match=message):
        attempt(frame, MAKERS["stratified"](frame))


def test_a_cluster_that_loses_a_worker(data, tmp_path):
    data, frame = spread(data, cuts=(0, 90, 180, 270))
    armed, lost = tmp_path / "armed", tmp_path / "lost"

    def fragile(part):
        import os

        with contextlib.suppress(FileNotFoundError):
            armed.rename(lost)  # which only one task can do
            os._exit(1)
        return part

    frame = frame.map_partitions(fragile, meta=frame._meta)
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set(scheduler=None),
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster,
        Client(cluster),
    ):
        formula, design = "y ~ a + center(x) + np.exp(u)", sg.SurveyDesign(frame, **STRATIFIED)
        model = sg.SurveyGLM.from_formula(formula, frame, design=design, family=BINOMIAL)
        armed.touch()
        result = model.fit()
        margins, means = result.get_margeff(), NUMBERS["means"](frame, MAKERS["sdr_raked"](frame))
    assert lost.exists()
    expected = glm(formula, data, sg.SurveyDesign(data, **STRATIFIED), BINOMIAL)
    close([result.params, result.bse], [expected.params, expected.bse], 1e-8)
    close(margins.bse, expected.get_margeff().bse, 1e-8)
    close(means, NUMBERS["means"](data, MAKERS["sdr_raked"](data)), 1e-8)


@pytest.mark.parametrize("tolerance", [3e-4, 0.3])
@pytest.mark.parametrize("design", ["stratified", "raked", "fay"])
def test_the_last_step_is_checked_during_the_pass_for_the_variance(data, monkeypatch, design, tolerance):
    """A tolerance that is far too loose must fail that check, and so change nothing."""
    monkeypatch.setattr(solver, "MANY_ROWS", 10)
    monkeypatch.setattr(solver.Proof, "TOLERANCE", tolerance)
    both(of_fit("y ~ a + x", BINOMIAL), data, MAKERS[design])
