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
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_equal(found[name].tolist(), expected[name].tolist())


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


HEAD, MEN, WOMEN = "Sex  Yes  No\n", "Men  24.1 (0.8)  25.9 (0.9)\n", "Women  30.2 (1.1)  19.8 (0.7)\n"
APART = "\nMen,24.1,0.8,25.9,0.9\nWomen,30.2,1.1,19.8,0.7"
SMALL = [
    ["Men", "Yes", 24.1, 0.8],
    ["Men", "No", 25.9, 0.9],
    ["Women", "Yes", 30.2, 1.1],
    ["Women", "No", 19.8, 0.7],
]
STATA = """Number of strata   =        31                  Number of obs     =     10,349
Number of PSUs     =        62                  Population size   = 117,131,111

-----------------------------
          |      smokes
      sex |     Yes       No
----------+------------------
      Men |    24.1     25.9
          |    (.8)     (.9)
          |
    Women |    30.2     19.8
          |   (1.1)     (.7)
-----------------------------
  Key:  cell percentage
    Design-based  F(1.52, 47.26)  =   15.0056     P = 0.0000"""
WITH_ERRORS = {
    "Stata": STATA,
    "NCHS": "Sex Yes No\nPercent (standard error)\n"
    + (MEN + WOMEN).replace("  ", " ").replace("en", "en . . . . ."),
    "a line of units": (HEAD + "% (SE) % (SE)\n" + MEN + WOMEN).replace("  ", " "),
    "two headers from a PDF": "Yes No\nSex % SE % SE" + APART.replace(",", " "),
    "Yes SE": "Sex,Yes,Yes SE,No,No SE" + APART,
    "srvyr": "Sex,Yes,Yes_se,No,No_se" + APART,
    "svyby": "Sex,Yes,No,se.Yes,se.No\nMen,24.1,25.9,0.8,0.9\nWomen,30.2,19.8,1.1,0.7",
    "rows of errors": "Sex,Yes,No\nMen,24.1,25.9\nSE,0.8,0.9\nWomen,30.2,19.8\nSE,1.1,0.7",
    "+/-": (HEAD + MEN + WOMEN).replace("  ", " ").replace("(", "+/- ").replace(")", ""),
    "a new page": HEAD + MEN + "See footnotes at end of table.\n\nTable 1. Smoking, Con.\n" + HEAD + WOMEN,
}
WITHOUT_ERRORS = {
    "references": "Sex\tYes\tNo\nMen[1]\t24.1[2]\t25.9[2]\nWomen\t30.2[3]\t19.8[a]",
    "columns of flags": "Sex\tYes\t\tNo\t\nMen\t24.1\tu\t25.9\t\nWomen\t30.2\t\t19.8\tb",
    "flags": "Sex\tYes\tNo\nMen\t24.1Note E: Use with caution\t25.9\nWomen\t30.2 u\t19.8 bp",
    "LaTeX": "Sex & Yes & No \\\\\n\\hline\nMen & 24.1 & 25.9 \\\\\nWomen & 30.2 & 19.8 \\\\",
    "knitr": "##        smokes\n## sex      Yes   No\n##   Men   24.1 25.9\n##   Women 30.2 19.8",
}


def rows_of(source):
    return read(source).to_numpy().tolist()


@pytest.mark.parametrize("form", [*WITH_ERRORS, *WITHOUT_ERRORS])
def test_what_agencies_and_programs_print(form):
    assert rows_of({**WITH_ERRORS, **WITHOUT_ERRORS}[form]) == [
        row[: 3 + (form in WITH_ERRORS)] for row in SMALL
    ]


@pytest.mark.parametrize(
    ("source", "first"),
    [
        ("\tSmokes\t\tTotal\n\tYes\tNo\t\nMen\t120\t230\t350", ["Men", "Total", 350]),
        ("Sex,Total,Smokes,\n,,Yes,No\nMen,350,120,230", ["Men", "Total", 350]),
        ("sex      Yes   No\n  Men   1204 2310\n  Women 1530  980", ["Men", "No", 2310]),
        ("cars    0    1\nkids\n0     120  230\n1     150   98", ["0", "1", 230]),
        ("Age Yes No\nUnder 18 24.1 25.9\nOver 18 30.2 19.8", ["Under 18", "No", 25.9]),
        ("Group Yes No\nQuintile 1 24 25\nQuintile 2 30 19", ["Quintile 1", "No", 25]),
        ("Table 1. Kids by cars\nKids 0 1\nNone 120 230\nSome 150 98", ["None", "1", 230]),
        ("      Never   Former\nSex   smoker  drinker\nMen   24.1    25.9", ["Men", "Former drinker", 25.9]),
        ("Sex    Age    Yes  No\nMen    Young    1   2\n       Old      3   4", ["Men", "Old", "No", 4]),
    ],
)
def test_a_number_stays_with_its_labels(source, first):
    with listening():
        assert first in rows_of(source)


@pytest.mark.parametrize("separator", ["\t", ",", "  ", " "])
@pytest.mark.parametrize(
    "cells", ["*  *", "x  F", "[c]  [c]", "<0.1  <0.1", "24.l  2S.9", "1.O  2.0", "1.2 (0.3)"]
)
@pytest.mark.parametrize("line", [2, 4])
def test_a_first_or_last_row_is_never_dropped(separator, cells, line):
    lines = [HEAD, MEN, WOMEN]
    lines.insert(line - 1, f"Other  {cells}\n")
    with pytest.raises(sg.SurveyError, match=rf"\(Other, \w+\) in line {line}"):
        read("".join(lines).replace("  ", separator))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("Sex,Yes,No\nMen,24.1,25.9\nOther,,", "Line 3 has only 'Other'"),
        ("Men,120,230\nWomen,150,98\nOther,10,12", "needs a header"),
        ("Table 1. Smoking status\nMen 24.1 25.9\nWomen 30.2 19.8", "needs a header"),
        ("Sex Yes No\nMen 1 204 2 310\nWomen 1 530 2 980", "part its cells by tabs"),
        ("Sex Yes No\nMen 1 204 310\nWomen 530 980", "line 2, '1' may end the label"),
        ("Sex,Yes,No\nMen,1,204,310\nWomen,1,530,980", "If 1,204 is one number"),
        ("Sex Yes No\nMen 24.1 25.9\nWomen 30.2 19.8\nNHSR No. 12 2019", "Line 4 has a year"),
        ("Sex,Yes,No\nMen,120,23o\nWomen,150,98", "'23o', which is not a number"),
        ("Sex,Yes,No\nMen,1.2m,5\nWomen,1.5m,6", "'1.2m', which is not a number"),
        ("Sex,Yes,No,Maybe\nMen,<5,25,10\nWomen,<5,19,20", r"\(Men, Yes\) in line 2 is suppressed"),
        ("Sex,NW,NE,SW,SE" + APART, "'SE' after 'SW' may be a level"),
        ("Sex,Yes,,No," + APART, "after 'Yes' has no heading"),
        ("Sex,Yes,RSE,No,RSE" + APART, "'RSE', which does not look like a standard error"),
        ("Sex,Yes,No\n,n (%),n (%)\nMen,120 (24.1),230 (25.9)", r"says 'n \(%\)'"),
        ("Sex;Yes;No\nMen;24.1;25,9", r"comma: the cell \(Men, Yes\)"),
        ("", "source is empty"),
    ],
)
def test_what_could_be_misread_is_refused(source, message):
    with pytest.raises(sg.SurveyError, match=message):
        read(source)


def test_a_test_is_no_level():
    with pytest.warns(sg.SurveyWarning, match="P value was taken for"):
        found = rows_of("Sex,Yes,No,P value\nMen,24.1,25.9,0.03\nWomen,30.2,19.8,")
    assert found == [row[:3] for row in SMALL]


def test_long_tables_parted_by_spaces():
    aligned = (
        "Sex  Smokes  % (SE)\nMen  Yes  24.1 (0.8)\n     No  25.9 (0.9)\n"
        "Women  Yes  30.2 (1.1)\n     No  19.8 (0.7)"
    )
    printed = pd.DataFrame(SMALL, columns=["sex", "smokes", "pct", "se"]).to_string(index=False)
    for source in (aligned, printed):
        assert sg.read_published(source).to_numpy().tolist() == SMALL
    for source, message in [
        (printed.replace("25.9", "2S.9"), "Line 3, under 'pct', holds '2S.9'"),
        ("sex,smokes,pct\nM,a,*\nM,b,2.5\nF,a,1.5", "Line 2, under 'pct', is suppressed"),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            sg.read_published(source)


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


def test_a_total_is_known_by_its_sum():
    with pytest.raises(sg.SurveyError, match="Pass total='Yhteensa'"):
        table(TIDY.replace("Total", "Yhteensa"), total=None)
    for honest in ([25, 15, 10, 25, 15, 10], [600, 360, 240, 600, 360, 240]):
        frame = TIDY.iloc[[0, 1, 2, 4, 5, 6]].assign(estimate=honest)
        close(table(frame, total=None, se=None, deff=2).proportions.max(), 0.25)


def test_rounding_that_moves_the_statistic_is_reported():
    """Sex by race in NHANES II, where the rows give 2.49."""
    printed = """Sex  White  Black  Other  Total
    Male  42.3 (0.8)  4.3 (0.6)  1.3 (0.7)  47.9 (0.6)
    Female  45.7 (1.1)  5.2 (0.7)  1.2 (0.4)  52.1 (0.6)
    Total  87.9 (1.7)  9.6 (1.3)  2.5 (1.1)  100.0 (0.0)"""
    with pytest.warns(sg.SurveyWarning, match="rounded too coarsely.*about 4.29"):
        table(read(printed), nobs=10351)


def test_margins_whose_errors_cannot_be_are_reported():
    with pytest.warns(sg.SurveyWarning, match="errors of the margins are too large"):
        found = table(read(text().replace("(1.6)", "(6.1)")))
    assert found.test_independence().correction == "conservative"
