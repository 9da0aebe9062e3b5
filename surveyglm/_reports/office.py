"""Reports as Excel workbooks and Word documents."""

from __future__ import annotations

import importlib
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from .._base import files
from .layout import Layout


def _library(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(f"This needs {package}. Install it, or surveyglm's extra 'office'.") from None


def _legal(text: str) -> str:
    """Without the control characters that XML cannot hold."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "", text)


def _write(save: Any, path: Any) -> None:
    content = io.BytesIO()
    save(content)
    files.write(content.getvalue(), path)


def write_workbook(layout: Layout, path: Any) -> None:
    book = _library("openpyxl", "openpyxl").Workbook()
    styles, sheet = importlib.import_module("openpyxl.styles"), book.active
    sheet.title = "Table"
    line = styles.Side(style="thin")
    bold = styles.Font(bold=True)
    top = 1 + bool(layout.title)
    if layout.title:
        _put(sheet, 1, 1, layout.title).font = bold
    table = [layout.header, *([row.label, *row.cells] for row in layout.rows)]
    for i, texts in enumerate(table):
        for j, text in enumerate(texts):
            cell = _put(sheet, top + i, j + 1, text)
            indent = int(i > 0 and j == 0 and layout.rows[i - 1].is_inner)
            cell.alignment = styles.Alignment(
                horizontal="right" if j else "left", indent=indent, wrap_text=i == 0
            )
            cell.border = styles.Border(
                top=line if i == 0 else None, bottom=line if i in (0, len(table) - 1) else None
            )
            cell.font = bold if i == 0 else styles.Font()
    for j, column in enumerate(zip(*table, strict=True)):
        width = max(len(part) for text in column for part in text.split("\n"))
        sheet.column_dimensions[sheet.cell(top, j + 1).column_letter].width = min(width + 4, 80)
    sheet.row_dimensions[top].height = 17 * max(text.count("\n") + 1 for text in layout.header)
    for i, note in enumerate(layout.notes, top + len(table)):
        _put(sheet, i, 1, note).font = styles.Font(size=9)
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    numbers = book.create_sheet("Numbers")
    for i, values in enumerate([layout.frame.columns, *layout.frame.itertuples(index=False)], 1):
        for j, value in enumerate(values, 1):
            if not pd.isna(value):
                _put(numbers, i, j, value)
    _write(book.save, path)


def _put(sheet: Any, row: int, column: int, value: Any) -> Any:
    if isinstance(value, int | float | np.number) and np.isfinite(value):
        return sheet.cell(row, column, value)
    cell = sheet.cell(row, column, _legal(str(value)))
    cell.data_type = "s"  # or one that starts with = would be a formula
    return cell


def write_document(layout: Layout, path: Any) -> None:
    docx = _library("docx", "python-docx")
    points, document = docx.shared.Pt, docx.Document()
    texts = [layout.header, *([row.label, *row.cells] for row in layout.rows)]
    sizes = np.array(
        [max(len(part) for text in each for part in text.split("\n")) for each in zip(*texts, strict=True)]
    )
    sizes[0] = min(sizes[0] + 2, 36)
    widths, section = np.maximum(4.9 * sizes, 6.6 * np.minimum(sizes, 7)) + 13, document.sections[0]
    section.left_margin = section.right_margin = points(54)
    if widths.sum() > section.page_width.pt - 108:
        section.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    wide = widths > 60  # the others would break in the middle of a number
    widths[wide] *= np.clip(
        (section.page_width.pt - 108 - widths[~wide].sum()) / max(widths[wide].sum(), 1), 0.4, 1
    )
    normal = document.styles["Normal"]
    normal.font.size, normal.paragraph_format.space_after = points(9), points(1)
    if layout.title:
        document.add_paragraph().add_run(_legal(layout.title)).bold = True
    table = document.add_table(len(texts), len(layout.header))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = points(width)
    for i, (row, own) in enumerate(zip(table.rows, texts, strict=True)):
        for j, (cell, text) in enumerate(zip(row.cells, own, strict=True)):
            cell.width, paragraph = points(widths[j]), cell.paragraphs[0]
            run, shape = paragraph.add_run(_legal(text)), paragraph.paragraph_format
            run.bold = i == 0
            shape.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.RIGHT if j else None
            shape.left_indent = points(10) if i and not j and layout.rows[i - 1].is_inner else None
            _rule(docx, cell, ["top"] * (i == 0) + ["bottom"] * (i in (0, len(texts) - 1)))
    table.rows[0]._tr.get_or_add_trPr().append(docx.oxml.OxmlElement("w:tblHeader"))  # repeated on each page
    for note in layout.notes:
        paragraph = document.add_paragraph()
        paragraph.add_run(_legal(note)).font.size = points(8)
        paragraph.paragraph_format.space_after = points(0)
    _write(document.save, path)


def _rule(docx: Any, cell: Any, sides: list[str]) -> None:
    if sides:
        lines = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
        borders = docx.oxml.parse_xml(f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>")
        cell._tc.get_or_add_tcPr().append(borders)
