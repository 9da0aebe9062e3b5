"""Saving, loading, and removing the rows."""

import copy
import datetime
import errno
import functools
import gzip
import io
import json
import os
import pickle
import pickletools
import re
import struct
import subprocess
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.distributions import ECDF

import surveyglm as sg
from surveyglm._base import records
from tests.estimators import MODELS
from tests.helpers import MAKERS, REFERENCE, STRATIFIED, close, glm, survey
from tests.properties.hostile import listening
from tests.reference.save_samples import numbers


@pytest.mark.parametrize("version", range(1, records.FORMAT_VERSION + 1))
def test_files_of_every_format_version_open(version):
    saved = pickle.loads(gzip.decompress((REFERENCE / f"saved_v{version}.pickle.gz").read_bytes()))
    expected = json.loads((REFERENCE / f"saved_v{version}.json").read_text())
    assert saved.keys() == expected.keys()
    if version < 3:  # those releases' estimator had a biased variance, so the errors of a new fit differ
        expected["fixed_effects"][21:26] = json.loads((REFERENCE / "saved_v3.json").read_text())[
            "fixed_effects"
        ][21:26]
    for name, each in saved.items():
        close(numbers(each), expected[name], 1e-8)
        assert str(each.summary() if hasattr(each, "summary") else each)


def test_plain_pickles_of_the_first_release_open():
    """Designs, covariance matrices and the like had no saved form.

    Each is kept with its printout, from pandas 2.
    """
    saved = pickle.loads(gzip.decompress((REFERENCE / "plain_v1.pickle.gz").read_bytes()))
    loaded, data = {name: pickle.loads(content) for name, (content, _) in saved.items()}, survey()
    for name, each in loaded.items():
        printed = str(each).partition("Weights at the start")[0]  # a table that those printouts lack
        assert re.findall(r"\d\.\d{4}", printed) == re.findall(r"\d\.\d{4}", saved[name][1])
    design = MAKERS["raked"](data)
    close(MODELS["glm"](data, loaded["design"]).bse, MODELS["glm"](data, design).bse, 1e-9)
    moments = sg.SurveyCovariance.from_data(data, ["x", "z", "u"], design=design)
    close(*(each.by_stratum()[2].corr_estimates("within").bse for each in (loaded["cov"], moments)), 1e-9)


def test_the_sample_covers_every_kind_of_record():
    content = gzip.decompress((REFERENCE / f"saved_v{records.FORMAT_VERSION}.pickle.gz").read_bytes())
    words = {argument for _, argument, _ in pickletools.genops(content) if isinstance(argument, str)}
    assert set(records._RECORDS) - words == {"unavailable"}
    assert "pickle" not in words  # nothing in it depends on another library's classes


@pytest.mark.parametrize("name", MODELS)
def test_a_round_trip(data, design, name):
    result, file = MODELS[name](data, design), io.BytesIO()
    result.save(file)
    loaded = result.load(io.BytesIO(file.getvalue()))
    assert type(loaded) is type(result)
    assert str(loaded.summary()) == str(result.summary())
    close(numbers(loaded), numbers(result), 1e-12)


def test_a_fresh_process_needs_no_data(data, design, tmp_path):
    def local(values):
        return values**2

    result = sg.SurveyGLM.from_formula("z ~ a + center(x) + local(u)", data, design=design).fit()
    result.save(tmp_path / "fit.pickle")
    code = (
        "import sys, statsmodels.api as sm; print(sm.load(sys.argv[1]).test_terms('a', "
        "statistic='deviance').pvalue)"
    )
    output = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit.pickle"], capture_output=True, text=True, check=True
    )
    close(float(output.stdout), result.test_terms("a", statistic="deviance").pvalue, 1e-12)
    with pytest.raises(sg.SurveyError, match="local was not restored"):
        sm.load(tmp_path / "fit.pickle").predict(data)


@pytest.mark.parametrize("name", MODELS)
def test_no_row_remains(data, name):
    secrets = {"xm": 0.123456789, "z": 9.87654321, "w": 23.456789, "expo": 1.23456789}
    data.loc[17, list(secrets)] = list(secrets.values())
    data.index = [f"person-{i}" for i in data.index]
    result = MODELS[name](data, sg.SurveyDesign(data, **STRATIFIED))
    text = str(result.summary())
    predicted = result.predict(data.dropna())
    test = result.test_terms("a", statistic="wald")
    file = io.BytesIO()
    result.save(file, remove_data=True)
    assert result.model.exog is not None
    result.remove_data()
    for content in (file.getvalue(), pickle.dumps(result)):
        assert b"person-" not in content
        assert not any(np.float64(value).tobytes() in content for value in secrets.values())
        assert len(content) < 20_000
    for each in (result, pickle.loads(file.getvalue())):
        assert str(each.summary()) == text
        close(each.predict(data.dropna()), predicted)
        close(each.test_terms("a", statistic="wald").pvalue, test.pvalue)


def test_what_needs_the_rows_says_so(data, design):
    result = sg.SurveyGLM.from_formula(
        "z ~ a + I(x - data.x.mean())", data[["z", "a", "x"]][1:], design=design
    ).fit()
    result.remove_data()
    assert len(pickle.dumps(result)) < 10_000
    for call in (result.predict, result.get_margeff, lambda: result.test_terms("a", statistic="score")):
        with pytest.raises(sg.SurveyError, match="remove_data"):
            call()


def test_a_cell_of_one_row_is_a_row(data, design):
    rare = (data.a == "p") & (data.c == 1)
    with pytest.warns(sg.SurveyWarning, match="within one PSU|very few PSUs"):
        result = sg.SurveyDomainGLM.from_formula(
            "z ~ a + C(c)", data, design=design, subset=~rare | (rare.cumsum() == 1)
        ).fit()
    secret, text = data.z[rare].iloc[0].tobytes(), str(result.summary())
    assert secret in pickle.dumps(result)
    result.remove_data()
    assert secret not in pickle.dumps(result)
    assert str(pickle.loads(pickle.dumps(result)).summary()) == text


def test_a_newer_format_is_refused(data, design):
    restore, (version, payload) = glm("z ~ x", data, design).__reduce__()
    with pytest.raises(sg.SurveyError, match="Upgrade surveyglm"):
        restore(version + 1, payload)


def test_a_group_of_one_row_is_a_row(data, design):
    data["person_id"] = np.where(data.index == 17, "alone", data.a)
    result = glm("z ~ x", data, design, within="person_id")
    expected = result.predict(data.drop(17))
    result.remove_data()
    assert b"alone" not in pickle.dumps(result)
    close(result.predict(data.drop(17)), expected)


def reloaded(result, **options):
    file = io.BytesIO()
    result.save(file, **options)
    return sg.load(io.BytesIO(file.getvalue()))


def test_a_failed_save_keeps_the_earlier_file(data, design, tmp_path, monkeypatch):
    result, path = glm("z ~ x", data, design), tmp_path / "fit.pickle"
    result.save(path)
    path.chmod(0o600)
    result.save(str(path))
    before = path.read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*fit.pickle"):
        glm("z ~ u", data, design).save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before
    assert path.stat().st_mode & 0o777 == 0o600 or os.name == "nt"
    close([sg.load(path).params, sm.load(path).params], [result.params] * 2)
    path.write_bytes(before[: len(before) // 2])
    for load in (sg.load, result.load):
        with pytest.raises(sg.SurveyError, match="truncated"):
            load(path)


@pytest.mark.parametrize(
    "term",
    [
        "row.map(lookup)",
        "row.map(lookup.get)",
        "row.map(series)",
        "I(row.map(few).astype(float).fillna(0))",
        "row.isin(flagged)",
        "ecdf(x)",
        "I(first.predict(pd.DataFrame({'x': x})))",
        "I(x - pd.Series(categorical).astype(float).mean())",
        "shifted(x)",
    ],
)
def test_nothing_of_the_users_scope_leaks(data, design, term):
    secrets = np.random.default_rng(0).lognormal(10, 1, len(data))
    data["row"] = [f"person-{i}" for i in data.index]
    lookup = dict(zip(data.row, secrets, strict=True))
    scope = {
        "lookup": lookup,
        "series": pd.Series(lookup),
        "few": dict(list(lookup.items())[::40]),
        "flagged": list(lookup)[::40],
        "ecdf": ECDF(np.append(secrets, data.x)),
        "first": sm.OLS.from_formula("secret ~ x", data.assign(secret=secrets)).fit(),
        "categorical": pd.Categorical(secrets[:100]),
        "shifted": functools.partial(np.interp, xp=np.sort(data.x), fp=secrets),
    }
    with listening():
        result = sg.SurveyGLM.from_formula(f"z ~ {term}", data, design=design, eval_env=scope).fit()
    result.remove_data()
    content = pickle.dumps(result)
    assert b"person-" not in content
    assert not any(struct.pack(order, value) in content for value in secrets for order in ("<d", ">d"))
    with pytest.raises(sg.SurveyError, match=r"remove_data|other rows"):
        pickle.loads(content).predict(data)


@pytest.mark.parametrize(
    "term",
    [
        "a.map(recode)",
        "pd.cut(x, bins)",
        "spline(x, knots=knots)",
        "C(a, coding)",
        "C(a, contrast)",
        "I(x * factor) + exp(u)",
        "standardize(x) + center(u)",
        "I(rank > 'q')",
        "C(zoned)",
        "C(fixed)",
        "C(period)",
        "spells",
        "C(waited)",
    ],
)
def test_what_is_free_of_rows_stays_and_needs_no_other_library_to_open(data, design, term):
    day = pd.Timestamp("2020-03-07") + pd.to_timedelta(data.c, "D")
    data = data.assign(
        rank=pd.Categorical(data.a, list("rqp"), ordered=True),
        zoned=day.dt.tz_localize("America/New_York"),
        fixed=day.dt.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5))),
        period=day.dt.to_period("D"),
        spells=pd.cut(day, pd.date_range("2020-03-07", periods=3, freq="2D")),
        waited=day - day.min(),
    )
    scope = {
        "recode": {"p": 1, "q": 5, "r": 2},
        "bins": np.array([-9, 0, 9]),
        "spline": patsy.bs,
        "knots": [float(data.x[0])],
        "coding": patsy.ContrastMatrix(np.eye(3)[:, :2], ["p", "q"]),
        "contrast": patsy.Sum("p"),
        "factor": np.float32(2),
        "exp": patsy.builtins.I,
    }
    family = sm.families.Binomial(sm.families.links.Probit())
    result = sg.SurveyGLM.from_formula(
        f"y ~ {term}", data, design=design, family=family, eval_env=scope
    ).fit()
    for remove_data in (False, True):
        loaded = reloaded(result, remove_data=remove_data)
        close(loaded.predict(data), result.predict(data), 1e-12)
        assert str(loaded.summary()) == str(result.summary())
    words = {
        argument for _, argument, _ in pickletools.genops(pickle.dumps(result)) if isinstance(argument, str)
    }
    assert not words & {"pickle", "<f16", "unavailable"}


def test_a_probit_of_version_1_opens_without_its_pickled_distribution():
    payload = (
        "pickle",
        ("norm_gen", b"\x80\x04\x95\x00\x8c\x1escipy.stats._continuous_distns, of another NumPy"),
    )
    assert records.restore(1, payload) is stats.norm


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_local_functions_and_stands_alone(data, design, duplicate):
    def square(values):
        return values**2

    result = sg.SurveyGLM.from_formula("z ~ square(x) + np.exp(u)", data, design=design).fit()
    twin = duplicate(result)
    twin.remove_data()
    assert type(twin) is type(result)
    close([twin.predict(data), duplicate(result.model).fit().predict(data)], [result.fittedvalues] * 2)


@pytest.mark.parametrize(
    "term",
    [
        "C(number.isin(flagged), levels=[False, True])",
        "text.astype(int).isin(flagged)",
        "np.interp(c, xs, ys)",
        "np.digitize(x, xs)",
        "np.digitize(x, few)",
        "curve(c)",
    ],
)
def test_short_lists_of_respondents_do_not_stay(data, design, term):
    data = data.assign(number=7_700_000 + data.index, text=(7_700_000 + data.index).astype(str))
    xs, ys = np.sort(data.x[:40]), data.z[:40].to_numpy()
    scope = {"flagged": data.number[::20].tolist(), "xs": xs, "ys": ys, "few": xs[::10]}
    scope["curve"] = functools.partial(np.interp, xp=xs, fp=ys)
    with listening():
        result = sg.SurveyGLM.from_formula(f"z ~ {term}", data, design=design, eval_env=scope).fit()
    with pytest.raises(sg.SurveyError, match="remove_data"):
        reloaded(result, remove_data=True).predict(data)


@pytest.mark.parametrize(
    "term", ["norm.cdf(x)", "law.cdf(x)", "a.astype(kind)", "clipped(x)", "poly(x)", "np.digitize(row, grid)"]
)
def test_objects_without_rows_stay(data, design, term):
    scope = {
        "norm": stats.norm,
        "law": stats.norm(0.5, scale=2),
        "kind": pd.CategoricalDtype(list("rqp"), ordered=True),
        "clipped": functools.partial(np.clip, a_min=-1, a_max=1),
        "grid": np.arange(0, 300, 20),
        "poly": np.poly1d([0.5, 0.25]),
    }
    data = data.assign(row=data.index)
    result = sg.SurveyGLM.from_formula(f"z ~ {term}", data, design=design, eval_env=scope).fit()
    close(reloaded(result, remove_data=True).predict(data), result.fittedvalues)


@pytest.mark.parametrize(
    "zone", ["dateutil/Europe/London", "dateutil/UTC", datetime.timezone(datetime.timedelta(hours=1), "Ours")]
)
def test_a_zone_without_a_standard_name(data, design, zone):
    try:
        data = data.assign(day=pd.to_datetime(100 * data.c, unit="D").dt.tz_localize(zone))
    except AttributeError:
        pytest.skip("this pandas cannot use this dateutil's zones")
    result = glm("z ~ C(day)", data, design)
    close(reloaded(result).predict(data), result.fittedvalues)


def test_a_time_of_version_1_opens_without_pytz(monkeypatch):
    monkeypatch.setitem(sys.modules, "pytz", None)
    start = b"cpandas._libs.tslibs.timestamps\n_unpickle_timestamp\n(I1577854800000000000\nN"
    for zone, content in {
        "America/New_York": b"cpytz\n_p\n(VAmerica/New_York\nI-18000\nI0\nVEST\ntR",
        "UTC": b"cpytz\n_UTC\n(tR",
        "+05:30": b"cpytz\nFixedOffset\n(I330\ntR",
    }.items():
        found = records.restore(1, ("pickle", ("Timestamp", start + content + b"I10\ntR.")))
        assert repr(found) == repr(pd.Timestamp("2020-01-01 05:00Z").tz_convert(zone))


def test_what_another_scipy_pickled():
    assert records.restore(1, ("pickle", ("expit", b"cscipy.special._moved\nexpit\n."))) is special.expit
    content = pickle.dumps(stats.t(5), protocol=2).replace(b"MT19937", b"MT00000")
    law = records.restore(1, ("pickle", ("rv_continuous_frozen", content)))
    assert law.ppf(0.9) == stats.t(5).ppf(0.9)
    with pytest.raises(sg.SurveyError, match="law was not restored"):
        records.restore(1, ("pickle", ("law", b"cnowhere\nlaw\n."))).ppf(0.9)


def test_margins_and_pooled_results_need_no_other_library_to_open(data, design):
    fits = [glm("y ~ a + x", data, design, sm.families.Binomial(), subset=f"c != {c}") for c in (1, 2)]
    margins = fits[0].predictive_margins("a")
    means = sg.pool([sg.DomainMeans.from_data(data, name, "a", design=design) for name in "zx"])
    for each in (margins, margins.ratios(), margins.contrasts(), fits[0].get_margeff(), sg.pool(fits), means):
        content = pickle.dumps(each)
        assert b"pandas" not in content and b"numpy" not in content
        loaded = pickle.loads(content)
        assert type(loaded) is type(each) and str(loaded.summary()) == str(each.summary())
    assert pickle.loads(pickle.dumps(means)).test_terms("a").pvalue == means.test_terms("a").pvalue
    assert "odds_ratio" in pickle.loads(pickle.dumps(sg.pool(fits))).summary_frame(exponentiate=True)
    assert len(sg.pool([margins, pickle.loads(pickle.dumps(margins))]).params) == 3
