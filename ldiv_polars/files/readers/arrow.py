"""Arrow IPC files, also known as Feather, read on demand."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import polars as pl

from ldiv_polars.files.listing import for_each, is_url
from ldiv_polars.files.readers.columnar import for_polars, polars_schema, scan_alike
from ldiv_polars.files.readers.parts import Part, join
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import SourceFile


def scan(files: Sequence[SourceFile], request: Request) -> pl.LazyFrame:
    table = scan_alike(pl.scan_ipc, files, request)
    return join(for_each(_part, files, is_url(files[0].location)), request) if table is None else table


def _open(stream: Any, position: int) -> Any:
    from pyarrow import ipc

    return ipc.open_file(stream, options=ipc.IpcReadOptions(included_fields=[position]))


def _part(file: SourceFile) -> Part:
    from pyarrow import ipc

    with file.open_for_arrow() as stream:
        schema = ipc.open_file(stream).schema
        narrow = _open(stream, 0) if schema.names else ipc.open_file(stream)
        rows = [narrow.get_batch(block).num_rows for block in range(narrow.num_record_batches)]
    return Part(file, polars_schema(schema), rows, partial(_read, file, schema.names))


def _read(file: SourceFile, names: list[str], block: int, name: str) -> Any:
    import pyarrow as pa

    with file.open_for_arrow() as stream:
        return for_polars(pa.Table.from_batches([_open(stream, names.index(name)).get_batch(block)]))
