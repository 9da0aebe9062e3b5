"""What must hold of every estimator: on every design, and whatever form the data take."""

import contextlib
import struct
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import surveyglm as sg
from tests.estimators import MODELS, NUMBERS, TWO_LEVEL
from tests.helpers import MAKERS, STRATIFIED, close, survey

every_estimator = pytest.mark.parametrize("name", NUMBERS)
few = settings(max_examples=4)
SHIPPED = ("brr", "fay", "jk", "sdr", "bootstrap", "other")


def numbers(name, data, subset=None, maker="stratified"):
    return NUMBERS[name](data, MAKERS[maker](data), subset)


@every_estimator
@pytest.mark.parametrize("maker", MAKERS)
def test_every_estimator_on_every_design(data, name, maker):
    if name in TWO_LEVEL and maker.startswith(SHIPPED):
        with pytest.raises(sg.SurveyError, match="cannot be split by stage"):
            numbers(name, data, maker=maker)
        return
    design = MAKERS[maker](data)
    with warnings.catch_warnings():
        # With 23 groups, a replicate may find no group variance and so no b1.
        warnings.filterwarnings("ignore", ".*gave no estimate" if name == "variance_components" else "$^")
        if name == "log_linear" and (maker == "adjusted" or "poststratified" in maker or "raked" in maker):
            assert MODELS[name](data, design).test_fit().pvalue > 0  # the margin of a is fixed
            return
        filtered, masked = NUMBERS[name](data[data.c > 1], design), NUMBERS[name](data, design, "c > 1")
    assert np.isfinite(masked).all()
    close(filtered, masked, 1e-9)


@every_estimator
@pytest.mark.parametrize("maker", ["stratified", "sdr", "raked"])
@few
@given(scale=st.sampled_from([1e9, 1e-9, 1 / 7800, 360 / 7800]))
def test_the_scale_of_the_weights(name, maker, scale):
    if (name, maker) in (("variance_components", "sdr"), ("mixed", "sdr"), ("log_linear", "raked")):
        maker = "jackknife_fpc" if name == "log_linear" else "weighted"
    data = survey()
    scaled = data.assign(**(data.filter(regex=r"^(w|rw\d+)$") * scale))
    close(numbers(name, scaled, maker=maker), numbers(name, data, maker=maker), 1e-7)


@every_estimator
@few
@given(seed=st.integers(0, 1000))
def test_row_order_and_labels(name, seed):
    data, rng = survey(), np.random.default_rng(seed)
    expected, shuffled = numbers(name, data), data.sample(frac=1, random_state=seed)
    close(NUMBERS[name](shuffled, MAKERS["stratified"](data)), expected, 1e-7)
    labels = rng.permutation(30)
    for relabel in (
        lambda v: labels[v] + 0.5,
        lambda v: [f"u{k}" for k in labels[v]],
        lambda v: pd.Categorical(labels[v], labels),
    ):
        relabelled = shuffled.assign(psu=relabel(shuffled.district), stratum=relabel(shuffled.stratum))
        close(numbers(name, relabelled), expected, 1e-7)


def write_transport(frame, path):
    """A SAS version 5 transport file, which pandas can read but not write."""

    def header(kind, tail="0" * 30):
        return f"HEADER RECORD*******{kind:<8}HEADER RECORD!!!!!!!{tail}  ".encode()

    def padded(content):
        return content + b" " * (-len(content) % 80)

    def ibm(value):
        if np.isnan(value) or value == 0:
            return (b"." if np.isnan(value) else b"\0") + b"\0" * 7
        exponent = int(np.floor(np.log2(abs(value)) / 4)) + 1
        return bytes([(value < 0) * 128 + exponent + 64]) + round(
            abs(value) / 16.0**exponent * 2**56
        ).to_bytes(7, "big")

    stamp, text = "01JAN20:00:00:00", [not pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]
    names = b"".join(
        struct.pack(
            ">hhhh8s40s8shhh2s8shhl52s",
            1 + text[j],
            0,
            8,
            j + 1,
            name.ljust(8).encode(),
            b"",
            b"",
            0,
            0,
            0,
            b"",
            b"",
            0,
            0,
            8 * j,
            b"",
        )
        for j, name in enumerate(frame)
    )
    rows = b"".join(
        v.ljust(8).encode() if text[j] else ibm(v)
        for row in frame.itertuples(index=False)
        for j, v in enumerate(row)
    )
    parts = [
        header("LIBRARY"),
        f"SAS     SAS     SASLIB  9.4     {'':32}{stamp}{stamp:<80}".encode(),
        header("MEMBER", "000000000000000001600000000140") + header("DSCRPTR"),
        f"SAS     DATA    SASDATA 9.4     {'':32}{stamp}{stamp:<80}".encode(),
        header("NAMESTR", f"000000{frame.shape[1]:04}" + "0" * 20)
        + padded(names)
        + header("OBS")
        + padded(rows),
    ]
    path.write_bytes(b"".join(parts))


def as_stata(data, path):
    data.assign(a=pd.Categorical(data.a), c=data.c.astype("int8")).to_stata(path, write_index=False)
    return pd.read_stata(path)


def as_transport(data, path):
    write_transport(data, path)
    read = pd.read_sas(path, format="xport", encoding=None)
    assert read.y.min() == 2.0**-260
    return read


FORMS = {
    "nullable": lambda data, _: data.convert_dtypes(),
    "arrow": lambda data, _: data.convert_dtypes(dtype_backend="pyarrow"),
    "arrow_dictionary": lambda data, path: (
        data.astype({"a": "category"}).to_parquet(path),
        pd.read_parquet(path, dtype_backend="pyarrow"),
    )[1],
    "boolean": lambda data, _: data.assign(y=data.y.astype("boolean")),
    "csv": lambda data, path: (data.to_csv(path, index=False), pd.read_csv(path))[1],
    "parquet": lambda data, path: (data.to_parquet(path), pd.read_parquet(path))[1],
    "stata": as_stata,
    "transport": as_transport,
}


@every_estimator
@pytest.mark.parametrize("form", FORMS)
def test_dtypes_and_file_formats(data, name, form, tmp_path):
    data = data.drop(columns=data.filter(like="rw")).assign(
        w=lambda d: d.w * (d.index != 5), b=lambda d: d.b.mask(d.index == 9)
    )
    source = data.fillna({"b": ""}) if form in ("stata", "transport") else data
    read = FORMS[form](source, tmp_path / "file")
    before = read.copy()
    with (
        pytest.warns(sg.SurveyWarning, match="read_sas") if form == "transport" else contextlib.nullcontext()
    ):
        found = numbers(name, read, "count != 0 or c > 1")
    close(found, numbers(name, data, "count != 0 or c > 1"), 1e-8)
    pd.testing.assert_frame_equal(read, before)


@pytest.mark.parametrize("name", [name for name in NUMBERS if name not in TWO_LEVEL])
def test_polars(data, name):
    frame = pl.from_pandas(data)
    close(numbers(name, frame, frame["c"] > 1), numbers(name, data, "c > 1"), 1e-12)
    with pytest.raises(sg.SurveyError, match="polars frame has no index"):
        NUMBERS[name](frame.filter(pl.col("c") > 1), sg.SurveyDesign(frame, **STRATIFIED))


@pytest.mark.parametrize("maker", ["stratified", "jackknife"])
def test_a_domain_within_one_psu(data, maker):
    options = {"design": MAKERS[maker](data), "subset": "district == 2"}
    for make in (
        lambda: sg.SurveyGLM.from_formula("z ~ x", data, **options).fit().summary_frame(),
        lambda: sg.SampleLikelihoodFixedEffects.from_formula("z ~ x", data, **options).fit().summary_frame(),
        lambda: sg.SurveyLogLinear.from_formula("b + y", data, **options).fit().summary_frame(),
        lambda: sg.SurveyPoissonQL.from_formula("count ~ b", data, **options).fit().summary_frame(),
        lambda: sg.DomainMeans.from_data(data, "z", "b", **options).to_frame(),
        lambda: sg.SurveyTable.from_data(data, "b", **options).to_frame(),
        lambda: sg.SurveyCovariance.from_data(data, ["x", "z"], **options).corr_estimates().summary_frame(),
    ):
        with pytest.warns(sg.SurveyWarning) as caught:
            frame = make()
        assert any("within one PSU" in str(each.message) for each in caught)
        assert frame[["se", "lower", "upper"]].isna().all(axis=None)
    with pytest.warns(sg.SurveyWarning):
        result = sg.SurveyGLM.from_formula("z ~ x", data, **options).fit()
        tests = [result.test_terms("x", statistic=name) for name in ("wald", "deviance", "score")]
        tests.append(sg.SurveyTable.from_data(data, ["b", "y"], **options).test_independence())
        assert "within one PSU" in str(result.summary())
    assert all(np.isnan(test.pvalue) for test in tests)


def test_labels_are_text_in_html(data):
    evil = "<script>&"
    data = data.assign(a=data.a.replace("q", evil), **{evil: data.x})
    design = sg.SurveyDesign(data.assign(**{evil + "w": data.w}), **{**STRATIFIED, "weights": evil + "w"})
    fits = {name: fit(data, design) for name, fit in MODELS.items()}
    means = sg.DomainMeans.from_data(data.assign(a=data.a.replace("p", evil + "2")), "z", "a", design=design)
    moments = sg.SurveyCovariance.from_data(data, [evil, "z"], design=design)
    data["a"] = data.a.replace("r", "z" + evil)
    shown = [
        design,
        means,
        moments,
        moments.pca(),
        sg.pool([means, means]),
        sg.SurveyTable.from_data(data, "a", design=design),
    ]
    shown += [fits["glm"].predictive_margins("a"), MODELS["glm"](data, design).test_terms(f"a[T.z{evil}]")]
    shown += [
        MODELS["fixed_effects"](data, design).compare_estimators(),
        *(fit(data, design).summary() for fit in MODELS.values()),
    ]
    for each in shown:
        html = each._repr_html_()
        assert "<script>" not in html
        assert "&lt;script&gt;&amp;" in html
