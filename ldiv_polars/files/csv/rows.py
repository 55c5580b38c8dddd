"""A CSV file's cells as trimmed text. Arrow reads a regular file; the csv module reads the others."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, TypeAlias, cast

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv

from ldiv_polars.errors import InputError
from ldiv_polars.files.csv.layout import PADDING, CsvLayout, find_layout
from ldiv_polars.files.reading import Reading
from ldiv_polars.space.text import decode, detect
from ldiv_polars.wording import counted, warn

Opener: TypeAlias = Callable[[], IO[bytes]]

_BLOCK_BYTES = 1 << 20
_BATCH_ROWS = 50_000
_TOTALS = re.compile(r"[\s,;|\"]*(grand total|totals?|sum|summe|gesamt):?[\s\"]*[,;|\t]", re.IGNORECASE)


def read_cells(path: Path, wanted: Sequence[str] | None, reading: Reading) -> tuple[pl.DataFrame, str]:
    """The `wanted` columns (None for all) without the empty rows, and the file's separator."""
    opener = _utf8_opener(path, reading.encoding)
    with opener() as stream:
        head = stream.read(_BLOCK_BYTES)
    sample = head.decode("utf-8-sig", "replace")
    try:
        layout = find_layout(sample, path.name, wanted, reading)
    except InputError:
        decode(head if len(head) < _BLOCK_BYTES else head.rpartition(b"\n")[0], path.name)
        raise
    lines, last_line = _count_lines(opener)
    above = sum(bool(line.strip("\r\n")) for line in islice(io.StringIO(sample, newline=""), layout.lines))
    cells = None if f'{layout.separator} "' in sample else _read_regular(opener, layout, lines - above)
    if cells is None:
        cells = _read_irregular(opener, layout, path.name)
    if _is_totals(last_line, layout.separator) and cells.height:
        warn(f"The last row of {path.name} holds totals, and was left out.")
        cells = cells.head(-1)
    return cells, layout.separator


def _utf8_opener(path: Path, encoding: str | None) -> Opener:
    opener: Opener = partial(pa.input_stream, str(path), compression="detect")
    with opener() as stream:
        if detect(stream.read(_BLOCK_BYTES), encoding) == "utf-8":
            return opener
    with opener() as stream:
        return partial(pa.BufferReader, decode(stream.read(), path.name, encoding).encode())


def _count_lines(opener: Opener) -> tuple[int, str]:
    """How many lines are not empty, and the last one that holds more than separators."""
    lines, tail, after_break = 0, b"", True
    with opener() as stream:
        block = stream.read(_BLOCK_BYTES).removeprefix(codecs.BOM_UTF8)
        while block:
            data = np.frombuffer(block, np.uint8)
            breaks = (data == 10) | (data == 13)
            lines += int(np.count_nonzero(breaks[:-1] > breaks[1:])) + int(after_break and not breaks[0])
            tail, after_break = tail[-4096:] + block[-65536:], bool(breaks[-1])
            block = stream.read(_BLOCK_BYTES)
    filled = (line for line in reversed(tail.splitlines()) if line.strip(b' ,;|\t"'))
    return lines, next(filled, b"").decode("utf-8", "replace")


def _is_totals(line: str, separator: str) -> bool:
    return bool(_TOTALS.match(line)) and any(not cell.strip(' "') for cell in line.split(separator))


def _trim(cells: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame([column.alias("").str.strip_chars(PADDING).alias(column.name) for column in cells])


def _read_regular(opener: Opener, layout: CsvLayout, rows: int) -> pl.DataFrame | None:
    """None unless each line is one row of the header's width, whose wanted cells look like data."""
    fields = [str(position) for position in layout.positions.values()]
    try:
        with opener() as stream:
            table = pyarrow.csv.read_csv(
                stream,
                pyarrow.csv.ReadOptions(
                    skip_rows=layout.lines, column_names=[str(position) for position in range(layout.width)]
                ),
                pyarrow.csv.ParseOptions(delimiter=layout.separator),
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
        pl.nth(index) == layout.header[position] for index, position in enumerate(layout.positions.values())
    )
    doubtful = pl.all_horizontal(pl.all() == "") | pl.all_horizontal(as_header)
    return None if cells.select(doubtful.any()).item() else cells


def _read_irregular(opener: Opener, layout: CsvLayout, name: str) -> pl.DataFrame:
    with opener() as stream:
        data = stream.read()
    # Bytes of an unknown code page matter only where they lie in a wanted column.
    text = data.decode("utf-8-sig", "replace")
    rows = _rows(text, layout, name)
    schema = dict.fromkeys(layout.positions, pl.String)
    batches = [pl.DataFrame(schema=schema)]
    # The csv module's limit on a cell is shared by the whole process, so it is put back.
    limit = csv.field_size_limit(1 << 30)
    try:
        while batch := list(islice(rows, _BATCH_ROWS)):
            columns = {
                column: [row[position] for row in batch] for column, position in layout.positions.items()
            }
            batches.append(pl.DataFrame(columns, schema=schema))
    finally:
        csv.field_size_limit(limit)
    cells = _trim(pl.concat(batches))
    if any(column.alias("").str.contains("\ufffd", literal=True).any() for column in cells):
        decode(data, name)
    return cells


def _rows(text: str, layout: CsvLayout, name: str) -> Iterator[list[str]]:
    """Rows of the header's width. A row of another width may have its cells in the wrong columns."""
    lines = islice(io.StringIO(_unpad_quotes(text, layout.separator), newline=""), layout.lines, None)
    reader = csv.reader(lines, delimiter=layout.separator, skipinitialspace=True, strict=True)
    line = layout.lines + 1
    try:
        for row in reader:
            if "".join(row).strip(PADDING) and not _repeats_header(row, layout.header):
                if len(row) < layout.named_width or "".join(row[layout.width :]).strip(PADDING):
                    raise InputError(
                        f"Line {line} of {name} has {counted(len(row), 'cell')}, but the header has "
                        f"{layout.named_width}. Put quotes round cells that hold {layout.separator!r}, "
                        "remove lines that are not rows of the table, or give the right --separator."
                    )
                yield row
            line = layout.lines + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {line} of {name} has a quote that is not closed at the end of its cell. "
            'Close it, and write a quote inside a quoted cell twice ("").'
        ) from None


def _repeats_header(row: list[str], header: list[str]) -> bool:
    """Exports that were joined end to end, or cut into pages, hold their header more than once."""
    return (
        len(row) >= len(header) > 1
        and row[1].strip(PADDING) == header[1]
        and [cell.strip(PADDING + '"') for cell in row[: len(header)]] == header
    )


def _unpad_quotes(text: str, separator: str) -> str:
    """Drop the spaces between a quoted cell and the end of its field."""
    mark = re.escape(separator)
    if separator == " " or not re.search(rf'" +(?:[{mark}\r\n]|$)', text):
        return text
    return re.sub(rf'(?<![^{mark}\r\n]) *("(?:[^"]|"")*+") *(?![^{mark}\r\n])', r"\1", text)
