"""A printed table goes in as printed."""

import io
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest

import surveyglm as sg
from tests.helpers import close
from tests.properties.hostile import listening

ROWS = [
    ["Sex", "Never", "Former", "Now", "Total"],
    ["Men", "24.1 (1.2)", "13.6 (0.9)", "11.0 (0.8)", "48.7 (1.1)"],
    ["Women", "29.3 (1.3)", "12.2 (0.8)", "9.7 (0.8)", "51.3 (1.1)"],
    ["Total", "53.4 (1.6)", "25.8 (1.2)", "20.7 (1.2)", "100.0"],
]
TIDY = pd.DataFrame(
    {
        "Sex": np.repeat(["Men", "Women", "Total"], 4),
        "smokes": ["Never", "Former", "Now", "Total"] * 3,
        "estimate": [24.1, 13.6, 11, 48.7, 29.3, 12.2, 9.7, 51.3, 53.4, 25.8, 20.7, 100],
        "se": [1.2, 0.9, 0.8, 1.1, 1.3, 0.8, 0.8, 1.1, 1.6, 1.2, 1.2, np.nan],
    }
)
TITLE = "Table 3. Smoking by sex, 2019, percent of adults (standard error)\n\n"
NOTES = "\n\n* Interpret with caution; n < 50.\nSource: Health Survey, 2019\n"


def text(separator="\t", rows=ROWS):
    return "\n".join(separator.join(row) for row in rows)


def read(source, **options):
    return sg.read_published(source, across="smokes", **options)


def check(found, expected=TIDY):
    assert found.astype(object).fillna(-1).to_dict("list") == expected.astype(object).fillna(-1).to_dict(
        "list"
    )


def apart(row):
    return [row[0], *(part for cell in row[1:] for part in [*cell.split(" "), ""][:2])]


def bare(row):
    return [cell.strip("()") for cell in apart(row)]


FORMS = {
    **{f"parted by {each!r}": text(each) for each in ("\t", ",", ";", ", ", " | ", "   ", " ")},
    "decimal commas": text(";").replace(".", ","),
    "decimal commas from a PDF": text(" ").replace(".", ","),
    "quoted decimal commas": text(",", [[f'"{cell}"'.replace(".", ",") for cell in row] for row in ROWS]),
    "Windows lines": text().replace("\n", "\r\n"),
    "old Mac lines": text().replace("\n", "\r"),
    "empty rows": text(";").replace("\n", "\n;;;;\n"),
    "empty columns": text(";", [["", row[0], "", *row[1:], ""] for row in ROWS]),
    "Markdown": "| " + text(" | ", [ROWS[0], ["---"] * 5, *ROWS[1:]]).replace("\n", " |\n| ") + " |",
    "marks in front": text().replace("Men", "**Men**").replace("Women", "\u2020Women"),
    "percent": text().replace(" (", "% (").replace(")", " %)"),
    "marks": text()
    .replace("9.7", "9.7*")
    .replace("(1.3)", "(1.3)\u2020")
    .replace("13.6", "13.6\u00b9")
    .replace("24.1", "24.1a")
    .replace("Women", "Women\u00b2")
    .replace("Now", "Now*"),
    "plus or minus": text().replace("(", "\u00b1 ").replace(")", ""),
    "square brackets": text(" ").replace("(", "[").replace(")", "]"),
    "middle dots": text().replace(".", "\u00b7"),
    "no-break spaces": text().replace(" ", "\u00a0"),
    "dot leaders": text(" ").replace("Men", "Men.......").replace("Women", "Women....."),
    "errors in columns": text("\t", [apart(row) for row in ROWS]),
    "headed errors": text(
        ",", [["Sex", *(x for each in ROWS[0][1:] for x in (each, "SE"))], *map(bare, ROWS[1:])]
    ),
    "two headers": text("\t", [["", *apart(ROWS[0])[1:]], ["Sex", *["%", "SE"] * 4], *map(bare, ROWS[1:])]),
    "errors below": text(
        "\t",
        [ROWS[0], *(r for row in ROWS[1:] for r in ([row[0], *apart(row)[1::2]], ["", *apart(row)[2::2]]))],
    ),
    "a stub heading": text("\t", [["", *ROWS[0][1:]], ["Sex"], *ROWS[1:]]),
    "a spanner": text("\t", [["", "Smoking status"], *ROWS]),
}


@pytest.mark.parametrize("dressed", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(form, dressed):
    check(read(TITLE + FORMS[form] + NOTES if dressed else FORMS[form]))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    path, written = tmp_path / "table.csv", "sep=;\n" + text(";").replace("Men", "M\u00e4nner")
    path.write_bytes(
        (unicodedata.normalize("NFD", written) if encoding == "utf-8" else written).encode(encoding)
    )
    with listening() as said, path.open("rb") as handle:
        for source in (path, str(path), handle):
            check(read(source), TIDY.replace("Men", "M\u00e4nner"))
    assert bool(said) == (encoding == "cp1252")
    assert (
        read(io.BytesIO(text().replace("Men", "\u041c\u0443\u0436").encode("koi8-r")), encoding="koi8-r").Sex[
            0
        ]
        == "\u041c\u0443\u0436"
    )


@pytest.mark.parametrize("kind", ["text", "numbers", "percent", "accounting"])
def test_workbooks(tmp_path, kind):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Smoking")
    for row in ([TITLE.strip()], [], ROWS[0] if kind == "text" else apart(ROWS[0])):
        sheet.append([None, *row])
    for row in ROWS[1:]:
        cells = row[1:] if kind == "text" else [float(each) if each else None for each in bare(row)[1:]]
        sheet.append([None, row[0], *cells])
        for j, cell in enumerate(sheet[sheet.max_row][2:]):
            if cell.value and kind == "percent":
                cell.value, cell.number_format = cell.value / 100, "0.0%"
            elif cell.value and kind == "accounting":
                cell.value, cell.number_format = cell.value * (-1) ** j, "#,##0.0_);(#,##0.0)"
    book.save(tmp_path / "table.xlsx")
    for name in (1, "Smoking"):
        check(read(tmp_path / "table.xlsx", sheet=name))
    with pytest.raises(sg.SurveyError, match="The workbook has 'Sheet', 'Smoking'"):
        read(tmp_path / "table.xlsx", sheet="smoking")


def test_labels_of_several_words_and_with_numbers():
    pasted = """Age group Never smoked Smokes now
    18 to 24 years 24.1 (1.2) 25.9 (1.0)
    25 to 44 30.0 (1.1) 5.0 (0.4)
    45 and over 5.0 (0.5) 10.0 (0.9)"""
    found = read(pasted)
    assert found["Age group"].unique().tolist() == ["18 to 24 years", "25 to 44", "45 and over"]
    assert found.smokes[:2].tolist() == ["Never smoked", "Smokes now"] and found.estimate[2] == 30


@pytest.mark.parametrize("separator", ["\t", ",", " "])
def test_a_header_of_numbers(separator):
    found = sg.read_published(
        TITLE + text(separator, [["Region", "2018", "2019"], ["N", "7", "9"], ["S", "5", "4"]]), across="year"
    )
    assert found.to_numpy().tolist() == [
        ["N", "2018", 7],
        ["N", "2019", 9],
        ["S", "2018", 5],
        ["S", "2019", 4],
    ]


def test_two_factors_down_the_side():
    found = sg.read_published(
        "Sex\tAge\tYes\tNo\nMen\t1\t10.5\t14.5\n\t2\t11\t14\nWomen\t1\t12\t13\n\t2\t9\t16", across="v"
    )
    assert found.iloc[6].tolist() == ["Women", "2", "Yes", 9]


def test_a_table_with_a_row_for_each_cell():
    found = sg.read_published(
        "Means\n\nsex;age;n;mean;deff\nM;young;1.204;2,5 (0,1);1,9\nM;old;998;\u22123,1 (0,2);\nF;young;1 "
        "310;2,0 (0,1);2"
    )
    assert list(found) == ["sex", "age", "n", "estimate", "se", "deff"]
    np.testing.assert_array_equal(
        found.iloc[:, 2:], [[1204, 2.5, 0.1, 1.9], [998, -3.1, 0.2, np.nan], [1310, 2, 0.1, 2]]
    )
    check(sg.read_published(TIDY.to_csv(index=False)))


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,204", "12,345,678"], {}, [1204, 12345678]),
        (["1,204", "0,35"], {}, [1.204, 0.35]),
        (["1.204", "1.310,5"], {}, [1204, 1310.5]),
        (["1'204", "1\u202f310"], {}, [1204, 1310]),
        (["1,204", "98"], {"decimal": "."}, [1204, 98]),
        (["1,204", "98"], {"decimal": ","}, [1.204, 98]),
    ],
)
def test_separators(cells, options, expected):
    assert read(text("\t", [["g", "a", "b"], ["x", *cells]]), **options).estimate.tolist() == expected


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        *(
            (each, r"\(Women, Now\) in line 3 is suppressed")
            for each in ("*", "\u2014", "..", "x", "n/a", "<0.1", "(D)")
        ),
        ("", r"\(Women, Now\) in line 3 is blank"),
        ("9.l (0.8)", "'9.l \\(0.8\\)', which is not a number"),
        ("9,7 (0,8)", "both a decimal point and a decimal comma"),
        ("9.7 (8.1\u201311.3)", "values=\\('estimate', 'lower', 'upper'\\)"),
        ("233 (9.7%)", "a count and a percentage"),
        ("9.7 (0.8)\t1", "Line 3 has 6 cells"),
    ],
)
def test_a_cell_that_cannot_be_read_is_named(cell, message):
    with pytest.raises(sg.SurveyError, match=message):
        read(text().replace("9.7 (0.8)", cell))


def test_other_refusals(tmp_path):
    (tmp_path / "big.csv").write_bytes(b"1,2\n" * 2_600_000)
    for source, message in [
        ("g\ta\tb\nx\t1,204\t98", r"\(x, a\) in line 2 holds '1,204', which may be 1204 or 1.204.*decimal="),
        (tmp_path / "big.csv", "too large"),
        ("\ta\t\tb\ng\tn\t%\tn\t%\nx\t5\t10\t45\t90", "'%', which does not look like a standard error"),
        (text("\t", ROWS[1:]), "needs a header"),
        (text("\t", [row[1:] for row in ROWS]), "first column must label the rows"),
        ("g,a,b\nx,about 5.5,6\ny,7.5,8", "'about 5.5', which is not a number"),
        ("nowhere.csv", "cannot be opened"),
        (io.BytesIO(b"%PDF-1.7"), "a PDF"),
        (io.BytesIO(b"PK\x03\x04 and no more"), "not an .xlsx workbook"),
        ("Some words\nand some more", "No row has a label and numbers"),
        (text("\t", [*ROWS[:2], ["By age"], *ROWS[2:]]), "Line 3 has only 'By age'"),
        (text("\t", [*ROWS[:3], ROWS[1]]), "Line 4 repeats"),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            read(source)


def test_limits_and_sample_sizes():
    with pytest.warns(sg.SurveyWarning, match="N was taken for sample sizes"):
        found = read("g\ta\tN\nx\t9.7 (8.1\u201311.3)\t512\ny\t5 (4, 6)\t700", values=("p", "lower", "upper"))
    assert found.to_numpy().tolist() == [["x", "a", 9.7, 8.1, 11.3], ["y", "a", 5, 4, 6]]


def table(frame, **options):
    given = {"proportion": "estimate", "se": "se", "nobs": 2400, "total": "Total", **options}
    return sg.SurveyTable.from_published(frame, ["Sex", "smokes"], **given)


def test_totals_give_the_margins_deffs():
    """Rao and Scott's (2.4), by hand."""
    p, se = (TIDY[name].to_numpy().reshape(3, 4) / 99.9 for name in ("estimate", "se"))
    cells = p[:2, :3]
    expected = (
        2400
        * (
            (se[:2, :3] ** 2 / cells).sum()
            - se[:2, 3] ** 2 @ (1 / cells.sum(1))
            - se[2, :3] ** 2 @ (1 / cells.sum(0))
        )
        / 2
    )
    test = table(read(text())).test_independence()
    assert (test.correction, test.df) == ("first-order", 2)
    close(test.factor, expected)


def test_totals_of_three_factors_from_their_deffs(data, design):
    whole = sg.SurveyTable.from_data(data, ["a", "b", "y"], design=design)
    margins = [whole.margin(by).to_frame() for by in ("a", "b", "y", ["a", "b"])]
    printed = pd.concat([each.astype(object) for each in [whole.to_frame(), *margins]]).fillna(
        dict.fromkeys("aby", "All")
    )
    given = {"proportion": "proportion", "nobs": 360, "deff": "deff"}
    tables = [
        sg.SurveyTable.from_published(printed, list("aby"), **given, total="all"),
        sg.SurveyTable.from_published(whole.to_frame(), list("aby"), **given, margin_deffs=margins),
    ]
    close(
        *(
            sg.SurveyLogLinear.from_formula("a*b + y", each).fit().test_fit(correction="first-order").factor
            for each in tables
        )
    )


@pytest.mark.parametrize(
    ("column", "row", "value", "message"),
    [
        ("Sex", 1, "men", "'Men' and 'men'"),
        ("Sex", 1, "Mne", "'Men' and 'Mne'.*slip"),
        ("smokes", 6, "Current", "'Current' and 'Now'.*slip"),
        ("estimate", 1, 31.6, "printed as"),
    ],
)
def test_a_slip_is_refused(column, row, value, message):
    frame = TIDY.copy()
    frame.loc[row, column] = value
    with listening(), pytest.raises(sg.SurveyError, match=message):
        table(frame)


def test_numbers_typed_as_printed_and_a_total_that_is_not_there():
    typed = TIDY.assign(estimate=[f"{each}%".replace(".", ",") for each in TIDY.estimate])
    close(table(typed).proportions, table(TIDY).proportions)
    for total, message in [
        (None, "pass total='Total'"),
        (["Total", "Men", "Women"], "must label some of the rows"),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            table(TIDY, total=total)
