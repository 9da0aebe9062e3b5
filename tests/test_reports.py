"""Tables of characteristics and of models, in every format."""

import csv
import io
import pickle

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import surveyglm as sg
from tests.helpers import BINOMIAL, close, glm

AWKWARD = ["=1+1", "<script>&", "50% {of} $_#", "[x]\x07"]


def test_the_numbers_are_those_of_the_estimators(data, design):
    data.loc[:9, "b"] = None
    options = {"design": design}
    frame = sg.describe(data, ["a", "xm", "z"], "b", median=["z"], smd=True, **options).to_frame()
    rows = {name: part.set_index("group") for name, part in frame.groupby("variable")}
    table = sg.SurveyTable.from_data(data, ["b", "a"], **options)
    means = sg.DomainMeans.from_data(data, "xm", "b", **options)
    close(
        rows["a"].loc["no", ["estimate", "se"]].T,
        100 * table.crosstab("index").loc["no"].unstack().loc[["proportion", "se"]],
    )
    close(rows["xm"].loc[["no", "yes"], ["estimate", "se"]].T, [means.params, means.bse])
    close(rows["xm"].estimate["Overall"], sg.DomainMeans.from_data(data, "xm", **options).params.item())
    close(
        rows["z"].q75[["no", "yes"]], sg.DomainQuantiles.from_data(data, "z", "b", q=0.75, **options).params
    )
    expected = [table.test_independence(), means.test_terms("b"), sg.rank_test(data, "z", "b", **options)]
    close([rows[name].pvalue.iloc[0] for name in ("a", "xm", "z")], [each.pvalue for each in expected])
    assert rows["xm"].missing.tolist() == [data.xm.isna().sum(), *data.xm.isna().groupby(data.b).sum()]
    known = data.dropna(subset=["xm", "b"]).groupby("b")
    variances = [np.cov(part.xm, aweights=part.w, ddof=0) * len(part) / (len(part) - 1) for _, part in known]
    close(rows["xm"].smd.iloc[0], abs(means.params.diff().iloc[1]) / np.sqrt(np.mean(variances)))


def test_variables_that_are_constant_absent_or_thin(data, design):
    data = data.assign(one=1.5, none=np.nan, part=data.x.where(data.a == "p"), rare=data.index % 120 == 0)
    report = sg.describe(data, ["one", "none", "part", "rare"], "a", design=design)
    lines = {line.split(",")[0]: line for line in report.as_text().splitlines()}
    assert lines["one"].endswith("—") and lines["part"].count("—") == 3 and lines["none"].count("—") == 5
    assert "* Unreliable" in report.as_text() or "Needs review" in report.as_text()
    with pytest.raises(sg.SurveyError, match="must be among the variables"):
        sg.describe(data, ["x"], design=design, median=["z"])


def test_models_side_by_side(data, design):
    small = glm("y ~ C(c, Treatment(3))", data, design, BINOMIAL)
    large = glm("y ~ x * a + C(c)", data, design, BINOMIAL)
    report = sg.regression_table(
        {"Crude": small, "Pooled": sg.pool([large, large])}, exponentiate=True, labels={"c": "Class"}
    )
    frame = report.to_frame()
    crude = frame[(frame.model == "Crude") & (frame.term != "Intercept")]
    assert crude.reference.tolist() == [False, False, True, False] and crude.level.tolist() == list("1234")
    close(crude.estimate[~crude.reference], np.exp(small.params[1:]))
    close(crude.pvalue_term, [small.test_terms("c").pvalue] * 4)
    rows = list(csv.reader(io.StringIO(report.as_csv())))
    assert rows[0][1] == "Crude Odds ratio (95% CI)" and [row[0] for row in rows[1:6]] == ["Class", *"1234"]
    assert (rows[2][3], rows[4][1]) == (
        "reference",
        "reference",
    ) and "x \N{MULTIPLICATION SIGN} a" in report.as_text()


@pytest.fixture(params=["describe", "regression_table"])
def report(request, data, design):
    data["k"] = np.array(AWKWARD)[data.c - 1]
    if request.param == "describe":
        return sg.describe(data, ["k", "x"], "a", design=design, labels={"x": "=SUM(A1)"})
    return sg.regression_table(glm("z ~ k + x", data, design), labels={"x": "=SUM(A1)"})


def test_labels_are_text_in_every_format(report, tmp_path):
    assert "<script>" not in report.as_html() and "&lt;script&gt;&amp;" in report.as_html()
    assert r"{50\% \{of\} \$\_\#}" in report.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(report.as_csv())) for cell in row]
    assert "'=1+1" in cells and not any(cell.startswith(("=", "-")) for cell in cells)
    report.to_excel(tmp_path / "table.xlsx")
    book = openpyxl.load_workbook(tmp_path / "table.xlsx")
    for sheet in book:
        found = [cell for row in sheet.iter_rows() for cell in row]
        assert "=1+1" in [cell.value for cell in found] and "f" not in {cell.data_type for cell in found}
    close(pd.read_excel(tmp_path / "table.xlsx", "Numbers").estimate, report.to_frame().estimate, 1e-14)
    report.to_docx(tmp_path / "table.docx")
    texts = [cell.text for cell in docx.Document(tmp_path / "table.docx").tables[0].columns[0].cells]
    assert {*AWKWARD[:3], "[x]"} <= set(texts)
    assert pickle.loads(pickle.dumps(report)).as_text() == report.as_text()


@pytest.mark.parametrize("terms", ["C(c, Poly) * b", "a:b", "x + a:b:x", "C(c, Sum) + bs(x, df=3)", "0 + k"])
def test_every_coefficient_has_a_row_of_its_own(data, design, terms):
    result = glm(
        f"z ~ {terms}", data.assign(k=(data.c / 10).astype("float32")).astype({"k": "category"}), design
    )
    report = sg.regression_table(result, digits=6)
    assert (
        all(f"{value:.6f} (" in report.as_text() for value in result.params)
        and "0000000" not in report.as_text()
    )


def test_an_interaction_written_both_ways_and_the_event(data, design):
    text = sg.regression_table(
        [glm(f"b ~ {terms}", data, design, BINOMIAL) for terms in ("a * C(y)", "C(y) * a")]
    ).as_text()
    assert (
        text.count("q \N{MULTIPLICATION SIGN} 1") == 1
        and "1 \N{MULTIPLICATION SIGN} q" not in text
        and "The event is b = yes" in text
    )


def test_more_groups_than_design_df(data):
    data["g"] = data.index % 8
    design = sg.SurveyDesign(data, weights="w", clusters="stratum")
    report = sg.describe(data, ["x", "z"], "g", design=design, median=["z"])
    expected = [
        sg.DomainMeans.from_data(data, "x", "g", design=design).test_terms("g", statistic="modified"),
        sg.rank_test(data, "z", "g", design=design, statistic="modified"),
    ]
    close(report.to_frame().groupby("variable").pvalue.first(), [each.pvalue for each in expected])
    assert "Rao-Scott tests for means, Rao-Scott rank tests for medians" in " ".join(report.as_text().split())
