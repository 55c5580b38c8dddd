"""ORC files. The columns that are asked for are read whole."""

from collections.abc import Sequence
from functools import partial

import polars as pl
import pyarrow as pa
from pyarrow import orc

from ldiv_polars.errors import InputError
from ldiv_polars.files.readers.columnar import for_polars, polars_schema
from ldiv_polars.files.readers.parts import Part, join_whole
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import SourceFile


def scan(files: Sequence[SourceFile], request: Request) -> pl.LazyFrame:
    return join_whole(files, partial(_part, request=request), request)


def _part(file: SourceFile, request: Request) -> Part:
    with file.open_for_arrow() as stream:
        opened, columns = orc.ORCFile(stream), {}
        schema = polars_schema(opened.schema)
        for name in filter(request.takes, schema):
            try:
                columns[name] = for_polars(opened.read([name]))
            except pa.ArrowInvalid as error:
                if "timestamp" not in str(error):
                    raise
                # pyarrow's own message quotes the time.
                raise InputError(
                    f"In {file.name}, column {name!r} holds a time outside the years 1678 to 2261, which "
                    "cannot be read from ORC. Export the table as Parquet."
                ) from None
        offered = {name: dtype if name in columns else pl.Null() for name, dtype in schema.items()}
        return Part(file, offered, [opened.nrows], lambda _, name: columns[name])
