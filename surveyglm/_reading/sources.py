"""From a path, a handle or pasted text to decoded text, or to the cells of a workbook."""

from __future__ import annotations

import codecs
import io
import os
import re
import zipfile
from pathlib import Path
from typing import Any

from .._base.errors import SurveyError, listing, warn

MAX_BYTES = 10_000_000
MAX_CELLS = 1_000_000

# A cell is its text, or a number that a workbook holds as one.
Cell = str | float
# The rows of a table, each with its line number.
Grid = list[tuple[int, list[Cell]]]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook. Save it as .xlsx or CSV",
    b"%PDF": "a PDF. Copy the table out of it, and pass that text",
    b"\x1f\x8b": "compressed. Unpack it first",
}


def too_large(what: str) -> SurveyError:
    return SurveyError(
        f"{what}, and a published table may have up to {MAX_BYTES // 10**6} MB and {MAX_CELLS:,} cells. Read "
        "rows of data with pandas, and analyse them with from_data."
    )


def read_source(source: Any, sheet: int | str, encoding: str | None) -> str | Grid:
    content = _content(source)
    if len(content) > MAX_BYTES:
        raise too_large("The source is too large")
    if isinstance(content, str):
        return content
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, sheet)
    for start, what in _NOT_READ.items():
        if content.startswith(start):
            raise SurveyError(f"The file is {what}.")
    return _decode(content, encoding)


def _content(source: Any) -> str | bytes:
    if isinstance(source, bytes) or (isinstance(source, str) and ("\n" in source or "\r" in source)):
        return source
    if hasattr(source, "read"):
        try:
            return source.read(MAX_BYTES + 1)
        except UnicodeDecodeError as error:
            raise SurveyError(
                f"The handle's encoding does not fit ({error}). Pass the path instead."
            ) from None
    if isinstance(source, str) and not source.strip():
        raise SurveyError("source is empty. Pass a path, a handle or the pasted table.")
    if not isinstance(source, str | os.PathLike):
        raise SurveyError(f"source must be a path, a handle or pasted text, not {type(source).__name__}.")
    try:
        with Path(source).expanduser().open("rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_BYTES:
                raise too_large(f"{source} is too large")
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SurveyError(
            f"{str(source)[:200]!r} cannot be opened: {error.strerror}. Pasted text needs two lines or more."
        ) from error


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content.count(0) > len(content) / 8:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise SurveyError(
                f"The file cannot be read as {encoding}: {error}. Name its encoding=."
            ) from None
    from charset_normalizer import from_bytes  # slow to import, and seldom needed

    # A table has few words to guess from. Accents that stand singly are most likely Western European.
    is_latin = not re.search(rb"[\x80-\xff]{3}", content)
    western = from_bytes(content, threshold=1, cp_isolation=["cp1252"]).best() if is_latin else None
    best = western or from_bytes(content, threshold=1).best()
    if best is None:
        raise SurveyError(
            "The file is not text in any known encoding. Save it as CSV, or name its encoding=."
        )
    words = dict.fromkeys(word for word in re.split(r"[\x00-@]+", str(best)) if not word.isascii())
    warn(
        f"The file is not UTF-8, and was read as {best.encoding}. If {listing(map(repr, words), 3)} looks "
        "wrong, name its encoding=."
    )
    return str(best)


def _workbook(content: bytes, sheet: int | str) -> Grid:
    try:
        import openpyxl
    except ImportError:
        raise SurveyError(
            "Reading a workbook needs openpyxl. Install it, or save the sheet as CSV."
        ) from None
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 10 * MAX_BYTES:
            raise too_large("The workbook is too large once unpacked")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        names = [each.title for each in book.worksheets]
        if sheet not in (*names, *range(-len(names), len(names))):
            raise SurveyError(f"There is no sheet {sheet!r}. The workbook has {listing(map(repr, names))}.")
        return _cells(book[sheet] if isinstance(sheet, str) else book.worksheets[sheet])
    except SurveyError:
        raise
    except Exception as error:  # a damaged file fails in the zip, the XML or openpyxl
        raise SurveyError(
            f"The file is not an .xlsx workbook that can be read ({error}). Save it again."
        ) from error


def _cells(sheet: Any) -> Grid:
    sheet.reset_dimensions()  # some programs state them wrongly
    grid, count = [], 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        count += len(row)
        if count > MAX_CELLS:
            raise too_large("The sheet is too large")
        if row:
            grid.append((line, [_as_shown(cell) for cell in row]))
    return grid


def _as_shown(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).removesuffix(" 00:00:00")
    forms = re.sub(r'"%"|\\%|_.|\[[^]]*\]', "", cell.number_format or "").split(";")
    form = forms[min(value < 0, len(forms) - 1)]
    value = float(f"{value * 100:.15g}") if "%" in form else float(value)
    # A spreadsheet stores a typed "(0.8)" as -0.8, and shows it in brackets.
    return Bracketed(abs(value)) if "(" in form else value


class Bracketed(float):
    """A workbook's number that is shown in brackets, as standard errors are."""
