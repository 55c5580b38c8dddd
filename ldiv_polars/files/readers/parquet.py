"""Parquet files, read on demand."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import polars as pl

from ldiv_polars.files.listing import for_each, is_url
from ldiv_polars.files.readers.columnar import for_polars, polars_schema, scan_alike
from ldiv_polars.files.readers.parts import Part, join
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import SourceFile


def scan(files: Sequence[SourceFile], request: Request) -> pl.LazyFrame:
    remote = is_url(files[0].location)
    table = scan_alike(pl.scan_parquet, files, request)
    if table is not None:
        # Polars reads INT96 as nanoseconds, and moves every time after the year 2262 back to it.
        schema = table.collect_schema()
        doubtful = {name for name in filter(request.takes, schema) if "time_unit='ns'" in repr(schema[name])}
        if not doubtful or not any(for_each(partial(_has_int96, doubtful), files, remote)):
            return table
    return join(for_each(_part, files, remote), request)


def _open(stream: Any, metadata: Any = None) -> Any:
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(stream, metadata=metadata, coerce_int96_timestamp_unit="us")


def _has_int96(names: set[str], file: SourceFile) -> bool:
    # pyarrow does not know the 128-bit integers of Polars, which in turn writes no INT96.
    with suppress(NotImplementedError), file.open_for_arrow() as stream:
        paths = [leaf.path for leaf in _open(stream).schema if leaf.physical_type == "INT96"]
        return any(path == name or path.startswith(f"{name}.") for path in paths for name in names)
    return False


def _part(file: SourceFile) -> Part:
    with file.open_for_arrow() as stream:
        opened = _open(stream)
    metadata = opened.metadata
    intervals = [leaf.path for leaf in opened.schema if leaf.converted_type == "INTERVAL"]
    schema = polars_schema(opened.schema_arrow)
    schema |= {name: None for name in intervals if name in schema}
    rows = [metadata.row_group(block).num_rows for block in range(metadata.num_row_groups)]
    return Part(file, schema, rows, partial(_read, file, metadata))


def _read(file: SourceFile, metadata: Any, block: int, name: str) -> Any:
    with file.open_for_arrow() as stream:
        return for_polars(_open(stream, metadata).read_row_group(block, [name]).select([name]))
