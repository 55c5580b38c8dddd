"""Delta tables, read through their log. Polars' own scan would clamp Spark's times to the year 2262."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import polars as pl
import pyarrow as pa
from deltalake import DeltaTable
from polars.io.plugins import register_io_source

from ldiv_polars.errors import InputError
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import SourceFile
from ldiv_polars.space.values import column


def scan(files: Sequence[SourceFile], request: Request) -> pl.LazyFrame:
    """The version that is current now, whenever it is collected. Its rows come in no fixed order."""
    (folder,) = files
    with _log_errors(folder.location):
        table = DeltaTable(folder.location)
        schema = dict(pl.Schema(table.schema()))
    if set(request.wanted or ()) <= set(schema):
        schema = {name: dtype for name, dtype in schema.items() if request.takes(name)}

    def batches(
        columns: list[str] | None, predicate: pl.Expr | None, rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        names = columns or list(schema)
        with _log_errors(folder.location):
            # pyarrow lets other threads run while it waits for a batch.
            for batch in pa.RecordBatchReader.from_stream(table.scan(columns=names)):
                frame = pl.DataFrame(batch).select(column(name).cast(schema[name]) for name in names)
                if rows is not None:
                    frame, rows = frame.head(rows), max(0, rows - frame.height)
                yield frame if predicate is None else frame.filter(predicate)
                if rows == 0:
                    return

    return register_io_source(batches, schema=schema)


@contextmanager
def _log_errors(location: str) -> Iterator[None]:
    try:
        yield
    # The library's Rust layers raise plain Exception too.
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"Cannot read the Delta table {location}: {cause}. Check that its log and its files are whole."
        ) from error
