"""Arrow IPC streams, which have no index and are read whole."""

from collections.abc import Sequence

import polars as pl
from pyarrow import ipc

from ldiv_polars.files.readers.columnar import for_polars, polars_schema
from ldiv_polars.files.readers.parts import Part, join_whole
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import SourceFile


def scan(files: Sequence[SourceFile], request: Request) -> pl.LazyFrame:
    return join_whole(files, _part, request)


def _part(file: SourceFile) -> Part:
    try:
        with file.open_for_arrow() as stream:
            table = ipc.open_stream(stream).read_all()
    except NotImplementedError:
        # pyarrow does not know the 128-bit integers of Polars.
        frame = pl.read_ipc_stream(file.read())
        return Part(file, frame.schema, [frame.height], lambda _, name: frame.get_column(name).to_frame())
    schema = polars_schema(table.schema)
    return Part(file, schema, [table.num_rows], lambda _, name: for_polars(table.select([name])))
