"""What Parquet, Arrow and ORC files share. Polars scans alike files itself; pyarrow reads the others."""

import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import polars as pl
import polars.selectors as cs

from ldiv_polars.files.listing import for_each, is_url
from ldiv_polars.files.readers.parts import folder_columns
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import SourceFile
from ldiv_polars.space.values import column

_REFUSALS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
_STDERR = threading.Lock()


def scan_alike(
    scan: Callable[..., pl.LazyFrame], files: Sequence[SourceFile], request: Request
) -> pl.LazyFrame | None:
    """One scan of all the files. None unless Polars can open each, and finds the same columns in all."""
    if any(file.packing for file in files):
        return None
    locations = [file.location for file in files]

    def scanned(some: list[str], path: str | None = None) -> pl.LazyFrame:
        return scan(some, glob=False, hive_partitioning=False, include_file_paths=path)

    try:
        with _without_panic_text():
            schemas = for_each(lambda one: scanned([one]).collect_schema(), locations, is_url(locations[0]))
    except _REFUSALS:
        return None
    if any(schema != schemas[0] for schema in schemas) or any(map(_is_too_wide, schemas[0].values())):
        return None
    if not any(file.keys for file in files):
        return scanned(locations)
    keys = folder_columns(files, schemas[0].names(), request)
    path = "_" + max([*schemas[0], *keys.columns], key=len)
    found = (column(path).replace_strict(locations, cells.alias("")).alias(cells.name) for cells in keys)
    return scanned(locations, path).with_columns(found).drop(cs.by_name(path))


def polars_schema(schema: Any) -> dict[str, pl.DataType | None]:
    """The Polars dtype of each field of an Arrow schema. None where it has none, or shares its name."""
    import pyarrow as pa

    dtypes: dict[str, pl.DataType | None] = {}
    with _without_panic_text():
        for field in schema:
            shared, dtypes[field.name] = field.name in dtypes, None
            if not shared and not _is_too_wide(field.type):
                with suppress(*_REFUSALS, pa.ArrowException):
                    dtypes[field.name] = pl.DataFrame(for_polars(pa.schema([field]).empty_table())).dtypes[0]
    return dtypes


def for_polars(table: Any) -> Any:
    """An Arrow table of one column, with an offset such as +05:30 as UTC: Polars knows zones by name only."""
    import pyarrow as pa

    field = table.field(0)
    if pa.types.is_timestamp(field.type) and re.match("[+-]", field.type.tz or ""):
        return table.cast(pa.schema([field.with_type(pa.timestamp(field.type.unit, "UTC"))]))
    return table


def _is_too_wide(dtype: object) -> bool:
    """Polars takes a decimal of more than 38 digits into its schema, and fails on its cells."""
    return (getattr(dtype, "precision", None) or 0) > 38


@contextmanager
def _without_panic_text() -> Iterator[None]:
    """Polars panics at a type that it lacks, and prints a trace on its way. All other output is passed on."""
    with _STDERR, ExitStack() as stack:
        with suppress(OSError, AttributeError, ValueError):
            sys.stderr.flush()
            held, saved = stack.enter_context(tempfile.TemporaryFile()), os.dup(2)

            @stack.callback
            def restore() -> None:
                os.dup2(saved, 2)
                os.close(saved)
                held.seek(0)
                if (text := held.read()) and b"panicked at" not in text:
                    os.write(2, text)

            os.dup2(held.fileno(), 2)
        yield
