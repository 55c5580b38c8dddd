"""CSV and TSV files, and whatever else comes as cells of text."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files import memory
from ldiv_polars.files.csv.rows import as_utf8, read_cells
from ldiv_polars.files.csv.types import Cells, type_columns
from ldiv_polars.files.readers import not_a_table
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import SourceFile
from ldiv_polars.space.text import is_binary
from ldiv_polars.wording import warn


def scan(files: Sequence[SourceFile], request: Request) -> pl.LazyFrame:
    def read(file: SourceFile) -> Cells:
        if is_binary(file.head, request.reading.encoding):
            raise not_a_table(file, "a binary file")
        return read_cells(as_utf8(file, request.reading.encoding), request.wanted, request.reading)

    return join_cells(files, read, request)


def join_cells(
    files: Sequence[SourceFile], read: Callable[[SourceFile], Cells], request: Request
) -> pl.LazyFrame:
    """The files' cells and their folders' keys as one typed table."""
    memory.check_whole_files(sum(file.size for file in files))
    parts = [_with_keys(read(file), file, request) for file in files]
    names = list(dict.fromkeys(name for part in parts for name in part.frame.columns))
    for name in names:
        lacking = next((part for part in parts if part.frame.height and name not in part.frame), None)
        if lacking is not None:
            message = f"Column {name!r} is in some files of the source, but not in {lacking.name}."
            if request.wanted is not None:
                raise InputError(f"{message} Give all the files the same header.")
            warn(f"{message} It is read as missing there.")
    exact = {*request.exact, *(key for file in files for key in file.keys)}
    return type_columns(parts, names, replace(request, exact=exact)).lazy()


def _with_keys(cells: Cells, file: SourceFile, request: Request) -> Cells:
    """A column of the file itself wins over a folder's key."""
    frame = cells.frame
    keys = {key: value for key, value in file.keys.items() if request.takes(key) and key not in frame}
    added = frame.with_columns(pl.lit(value, pl.String).alias(key) for key, value in keys.items())
    return cells._replace(frame=added)
