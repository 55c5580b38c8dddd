"""Excel and OpenDocument workbooks. A sheet becomes cells of text, so the rules of CSV files apply to it."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, time
from functools import partial
from typing import Any

import openpyxl
import polars as pl
from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from ldiv_polars.errors import InputError
from ldiv_polars.files import memory
from ldiv_polars.files.csv.layout import SAMPLE_ROWS, fold
from ldiv_polars.files.csv.rows import read_cells
from ldiv_polars.files.csv.types import Cells
from ldiv_polars.files.readers.text import join_cells
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import SourceFile, archive_members
from ldiv_polars.wording import listed, unknown

_SEPARATOR = "\x1f"
_PADDED = re.compile(r"(00+)(?:\.(0+))?")
_STYLES = "xl/styles.xml"


def scan(files: Sequence[SourceFile], request: Request) -> pl.LazyFrame:
    return join_cells(files, partial(_read, request), request)


def _read(request: Request, file: SourceFile) -> Cells:
    data = file.read()
    members = archive_members(io.BytesIO(data), file.name) if data.startswith(b"PK") else {}
    memory.check_whole_files(sum(member.file_size for member in members.values()) // 2)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = _choose(book, file.name, request)
    except PasswordError:
        raise InputError(f"The workbook {file.name} has a password. Save a copy without one.") from None
    except CalamineError as error:
        raise InputError(
            f"Cannot read {file.name} as a workbook. Check that it is whole and has no stray cell far "
            "from the table, or save it again as .xlsx."
        ) from error
    styles = (
        zipfile.Path(io.BytesIO(data), _STYLES).read_text("utf-8", "replace") if _STYLES in members else ""
    )
    if re.search(f'formatCode="{_PADDED.pattern}"', styles):
        rows = _padded_rows(data, sheet.name)
    else:
        rows = sheet.to_python(skip_empty_area=False)
    _fill_merged(rows, sheet.merged_cell_ranges or [])
    text = io.StringIO()
    spelled = ([_spelled(cell, request.reading.decimal) for cell in row] for row in rows)
    csv.writer(text, delimiter=_SEPARATOR).writerows(spelled)
    reading = replace(request.reading, separator=_SEPARATOR, quotes="enclosing")
    return read_cells(file.with_content(text.getvalue().encode("utf-8", "replace")), request.wanted, reading)


def _choose(book: CalamineWorkbook, name: str, request: Request) -> CalamineSheet:
    """The sheet that was named, or else the only one that can hold the table."""
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if (asked := request.reading.sheet) is not None:
        spellings = {str(at + 1): one for at, one in enumerate(names)} | {fold(one): one for one in names}
        if fold(asked) not in spellings:
            raise InputError(f"In {name}: {unknown('sheet', asked, names)}")
        names = [spellings[fold(asked)]]
    else:
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    found = {one: book.get_sheet_by_name(one) for one in names}
    filled = [one for one in names if found[one].height]
    likely = [one for one in filled if _may_be_table(found[one], request.wanted)] or filled
    if len(likely) > 1:
        raise InputError(f"{name} has several sheets: {listed(likely)}. Choose one with sheet=.")
    if not likely:
        raise InputError(f"{name} has no sheet with cells, or the chosen sheet is empty.")
    return found[likely[0]]


def _may_be_table(sheet: CalamineSheet, wanted: Sequence[str] | None) -> bool:
    """Whether one row names several of the columns. Notes name none, and a codebook has one to a row."""
    filled = [[str(cell) for cell in row if cell != ""] for row in sheet.to_python(nrows=SAMPLE_ROWS)]
    if not wanted:
        return sum(len(cells) > 1 for cells in filled) > 1
    keys = set(map(fold, wanted))
    return any(len(keys & set(map(fold, cells))) >= min(2, len(keys)) for cells in filled)


def _padded_rows(data: bytes, name: str) -> list[list[Any]]:
    """A postcode may be the number 1234 in the format 00000. Only openpyxl, which is slow, sees formats."""

    def shown(cells: Iterable[Any]) -> Iterator[Any]:
        for cell in cells:
            padded = _PADDED.fullmatch(cell.number_format or "") if type(cell.value) in (int, float) else None
            decimals = len(padded[2] or "") if padded else 0
            if padded and round(cell.value, decimals) == cell.value:
                yield f"{cell.value:0{len(padded[0])}.{decimals}f}"
            else:
                yield "" if cell.value is None or cell.data_type == "e" else cell.value

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        sheet = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)[name]
        # The size that a sheet states may be too small, and would cut rows off.
        sheet.reset_dimensions()
        rows = [list(shown(cells)) for cells in sheet.iter_rows()]
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) for row in rows]


def _fill_merged(rows: list[list[Any]], ranges: Iterable[tuple[tuple[int, int], tuple[int, int]]]) -> None:
    """A cell that is merged down a column holds its value for each row that has another cell."""
    for (top, left), (bottom, right) in ranges:
        for row in rows[top + 1 : bottom + 1] if left == right else ():
            if left < len(row) and any(cell != "" for cell in row):
                row[left] = rows[top][left]


def _spelled(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, float):
        return (
            str(int(cell))
            if cell.is_integer() and abs(cell) < 1e18
            else repr(cell).replace(".", decimal or ".")
        )
    return str(cell.date() if isinstance(cell, datetime) and cell.time() == time() else cell)
