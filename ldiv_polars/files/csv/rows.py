"""A CSV file's cells as trimmed text. Arrow reads a regular file; the csv module reads the others."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, cast

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv

from ldiv_polars.errors import InputError
from ldiv_polars.files.csv.layout import PADDING, CsvLayout, find_layout
from ldiv_polars.files.csv.quotes import LITERAL_ADVICE, StrayQuotes, unpad_quotes
from ldiv_polars.files.csv.types import Cells
from ldiv_polars.files.reading import Reading
from ldiv_polars.files.source_file import SourceFile
from ldiv_polars.space.text import decode, detect
from ldiv_polars.wording import counted, warn

_BLOCK_BYTES = 1 << 20
_BATCH_ROWS = 50_000
_NARROW = 3
_MOST_NOTES = 20
_EMPTY = ' ,;|\t\x1f"'
_TOTALS = re.compile(r"[\s,;|\"]*(grand total|totals?|sum|summe|gesamt):?[\s\"]*[,;|\t\x1f]", re.IGNORECASE)


def read_cells(file: SourceFile, wanted: Sequence[str] | None, reading: Reading) -> Cells:
    """The `wanted` columns (None for all) of UTF-8 text, without the rows that are no person's."""
    name = file.name
    with file.open() as stream:
        head = stream.read(_BLOCK_BYTES)
    if len(head) == _BLOCK_BYTES:
        head = head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1] or head
    sample = head.decode("utf-8-sig", "replace")
    try:
        layout = find_layout(sample, name, wanted, reading, optional=file.keys)
    except InputError:
        decode(head, name)
        raise
    lines, tail = _survey(file)
    above = sum(bool(line.strip("\r\n")) for line in islice(io.StringIO(sample, newline=""), layout.lines))
    notes = _count_notes(tail, layout)
    irregular = notes or f'{layout.separator} "' in sample
    cells = None if irregular else _read_regular(file, layout, lines - above)
    if cells is None:
        strays = None if reading.quotes else StrayQuotes(sample, layout.separator, name)
        cells = _read_irregular(file, layout, strays, notes)
    if notes:
        warn(f"Left out {counted(notes, 'line')} of notes below the table in {name}.")
    filled = [line for line in tail[: len(tail) - notes] if line.strip(_EMPTY)]
    if filled and _is_totals(filled[-1], layout.separator) and cells.height:
        warn(f"The last row of {name} holds totals, and was left out.")
        cells = cells.head(-1)
    return Cells(cells, layout.separator, name)


def as_utf8(file: SourceFile, encoding: str | None) -> SourceFile:
    with file.open() as stream:
        if detect(stream.read(_BLOCK_BYTES), encoding) == "utf-8":
            return file
    return file.with_content(decode(file.read(), file.name, encoding).encode())


def _survey(file: SourceFile) -> tuple[int, list[str]]:
    """How many lines are not empty, and the last lines, up to one that holds more than separators."""
    lines, tail, after_break = 0, b"", True
    with file.open() as stream:
        block = stream.read(_BLOCK_BYTES).removeprefix(codecs.BOM_UTF8)
        while block:
            data = np.frombuffer(block, np.uint8)
            breaks = (data == 10) | (data == 13)
            lines += int(np.count_nonzero(breaks[:-1] > breaks[1:])) + int(after_break and not breaks[0])
            tail, after_break = tail[-4096:] + block[-65536:], bool(breaks[-1])
            block = stream.read(_BLOCK_BYTES)
    last = [line.decode("utf-8", "replace") for line in tail.splitlines()]
    while last and not last[-1].strip(_EMPTY):
        last.pop()
    return lines, last


def _count_notes(tail: list[str], layout: CsvLayout) -> int:
    """How many lines end the file that follow an empty row, and hold one cell each: a phrase."""
    if sum(map(bool, layout.headings[0])) < _NARROW:
        return 0
    notes, column = 0, [bool(cell) for cell in layout.headings[0]].index(True)
    mark = re.escape(layout.separator)
    phrase = re.compile(rf'{mark}{{{column}}}("[^"]* [^"]*"|[^"{mark}]*\S [^"{mark}]*\w[^"{mark}]*){mark}*')
    for count, line in enumerate(reversed(tail[-_MOST_NOTES:])):
        if not line.strip(_EMPTY):
            notes = count
        elif not phrase.fullmatch(line):
            break
    return notes


def _is_totals(line: str, separator: str) -> bool:
    return bool(_TOTALS.match(line)) and any(not cell.strip(' "') for cell in line.split(separator))


def _trim(cells: pl.DataFrame) -> pl.DataFrame:
    trimmed = [column.alias("").str.strip_chars(PADDING).alias(column.name) for column in cells]
    return pl.DataFrame(trimmed, height=cells.height)


def _read_regular(file: SourceFile, layout: CsvLayout, rows: int) -> pl.DataFrame | None:
    """None unless each line is one row of the header's width, whose wanted cells look like data."""
    fields = [str(position) for position in layout.positions.values()]
    if not fields:
        return None
    try:
        with file.stream_for_arrow() as stream:
            table = pyarrow.csv.read_csv(
                stream,
                pyarrow.csv.ReadOptions(
                    skip_rows=layout.lines, column_names=[str(position) for position in range(layout.width)]
                ),
                pyarrow.csv.ParseOptions(delimiter=layout.separator, quote_char=layout.quoted and '"'),
                pyarrow.csv.ConvertOptions(
                    include_columns=fields, column_types=dict.fromkeys(fields, pa.string())
                ),
            )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != rows:
        return None
    cells = _trim(cast(pl.DataFrame, pl.from_arrow(table.rename_columns(list(layout.positions)))))
    as_header = (
        pl.nth(index) == layout.headings[0][position]
        for index, position in enumerate(layout.positions.values())
    )
    doubtful = pl.all_horizontal(pl.all() == "") | pl.all_horizontal(as_header)
    return None if cells.select(doubtful.any()).item() else cells


def _read_irregular(
    file: SourceFile, layout: CsvLayout, strays: StrayQuotes | None, notes: int
) -> pl.DataFrame:
    data = file.read()
    # Bytes of an unknown code page matter only where they lie in a wanted column.
    text = data.decode("utf-8-sig", "replace")
    if notes:
        text = re.sub(r"\r\n?", "\n", text).rstrip(_EMPTY + "\n").rsplit("\n", notes)[0]
    rows = _rows(text, layout, file.name, strays)
    schema = dict.fromkeys(layout.positions, pl.String)
    batches = [pl.DataFrame(schema=schema)]
    # The csv module's limit on a cell is shared by the whole process, so it is put back.
    limit = csv.field_size_limit(1 << 30)
    try:
        while batch := list(islice(rows, _BATCH_ROWS)):
            columns = {
                column: [row[position] for row in batch] for column, position in layout.positions.items()
            }
            batches.append(pl.DataFrame(columns, schema=schema, height=len(batch)))
    finally:
        csv.field_size_limit(limit)
    cells = _trim(pl.concat(batches))
    if any(column.alias("").str.contains("\ufffd", literal=True).any() for column in cells):
        decode(data, file.name)
    return cells


def _rows(text: str, layout: CsvLayout, name: str, strays: StrayQuotes | None) -> Iterator[list[str]]:
    """Rows of the header's width. A row of another width may have its cells in the wrong columns."""
    unpadded = unpad_quotes(text, layout.separator) if layout.quoted else text
    lines = islice(io.StringIO(unpadded, newline=""), layout.lines, None)
    quoting: Any = csv.QUOTE_MINIMAL if layout.quoted else csv.QUOTE_NONE
    reader = csv.reader(
        lines, delimiter=layout.separator, skipinitialspace=True, strict=True, quoting=quoting
    )
    line = layout.lines + 1
    try:
        for row in reader:
            if strays is not None and layout.lines + reader.line_num > line:
                strays.refuse(row, layout.named_width, line)
            if "".join(row).strip(PADDING) and not any(_repeats(row, cells) for cells in layout.headings):
                if len(row) < layout.named_width or "".join(row[layout.width :]).strip(PADDING):
                    raise InputError(
                        f"Line {line} of {name} has {counted(len(row), 'cell')}, but the header has "
                        f"{layout.named_width}. Put quotes round cells that hold {layout.separator!r}, "
                        "remove lines that are not rows of the table, or give the right separator=."
                    )
                yield row
            line = layout.lines + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {line} of {name} has a quote that is not closed at the end of its cell. "
            f'Close it, and write a quote inside a quoted cell twice (""). {LITERAL_ADVICE}'
        ) from None


def _repeats(row: list[str], header: list[str]) -> bool:
    """Exports that were joined end to end, or cut into pages, hold their header more than once."""
    return (
        len(row) >= len(header) > 1
        and row[1].strip(PADDING) == header[1]
        and [cell.strip(PADDING + '"') for cell in row[: len(header)]] == header
    )
