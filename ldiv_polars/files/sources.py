"""A source as a LazyFrame: a file, a glob, a folder or a Delta table, on a disk or at a URL."""

import codecs
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files.listing import Listed, for_each, is_url, list_source
from ldiv_polars.files.readers import DELTA, Format, format_of
from ldiv_polars.files.reading import Missing, Reading
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import HEAD_BYTES, SourceFile, inspect
from ldiv_polars.files.table_formats import delta_table, refuse_table_formats

Source: TypeAlias = tuple[str, ...] | pl.LazyFrame


@contextmanager
def reading_errors(source: Source) -> Iterator[None]:
    """Turn a failure to read into a typed error. Put it round every `collect` of a source."""
    try:
        yield
    except (Exception, pl.exceptions.PanicException) as error:
        # pyarrow's errors are known by their module, so that it need not be imported.
        of_libraries = type(error).__module__.startswith(("polars", "pyarrow", "pyo3"))
        if isinstance(source, pl.LazyFrame) or not (of_libraries or isinstance(error, OSError)):
            raise
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0].partition(", hint")[0]
        raise InputError(
            f"Cannot read {', '.join(source)}: {cause.rstrip('.')}. "
            "Check that each file is whole and readable."
        ) from error


def scan_source(
    source: Source,
    wanted: Sequence[str] | None,
    reading: Reading,
    measured: Collection[str] = (),
    exact: Collection[str] = (),
    implied: Mapping[str, str] | None = None,
    held: Mapping[str, pl.Series] | None = None,
) -> pl.LazyFrame:
    """The table, with at least its `wanted` columns (None for all). `Request` explains the arguments.

    Parquet, Arrow and Delta are not read yet. The other formats are read now.
    """
    request = Request(wanted, reading, measured, exact, implied or {}, held or {})
    with reading_errors(source):
        if isinstance(source, pl.LazyFrame):
            return _as_declared(source, request)
        if _is_on_web(source):
            return _as_declared(pl.scan_parquet(list(source), glob=False, hive_partitioning=False), request)
        format, files = _find(source)
        table = format.scan(files, request)
        return _as_declared(table, request) if format.typed else table


def _as_declared(table: pl.LazyFrame, request: Request) -> pl.LazyFrame:
    if request.reading.missing == Missing() and not request.reading.types:
        return table
    from ldiv_polars.files.declared import apply_declared

    return apply_declared(table, request)


def is_on_file(source: tuple[str, ...]) -> bool:
    """Whether the source's rows are read from its files on demand, so that any process can read some."""
    with reading_errors(source):
        if _is_on_web(source):
            return True
        format, files = _find(source)
        return format.on_demand and not any(file.packing for file in files)


def is_parquet(listed: Listed) -> bool:
    """By the file's first bytes, whatever its name."""
    file = inspect(listed)
    return format_of(file).name == "Parquet" and file.packing is None


def _is_on_web(source: tuple[str, ...]) -> bool:
    """A web server cannot be listed, so its URLs name Parquet files one by one."""
    return all(location.lower().startswith(("http://", "https://")) for location in source)


def _find(source: tuple[str, ...]) -> tuple[Format, list[SourceFile]]:
    """The source's one format, and its files that are not empty, each once."""
    if len(source) == 1 and (table := delta_table(source[0])) is not None:
        return DELTA, [SourceFile(table, 0, {})]
    listed: dict[str | Path, Listed] = {}
    for file in (file for location in source for file in list_source(location)):
        listed.setdefault(file.location if is_url(file.location) else Path(file.location).resolve(), file)
    refuse_table_formats(list(listed.values()))
    found = for_each(inspect, list(listed.values()), any(map(is_url, source)))
    files = [file for file in found if not _is_blank(file.head)] or found[:1]
    formats = {format_of(file): file for file in files}
    if len(formats) > 1:
        mix = " and ".join(f"{file.name} is {format.name}" for format, file in formats.items())
        raise InputError(
            f"The source mixes formats: {mix}. Pick the data files with a glob, such as *.parquet."
        )
    return next(iter(formats)), files


def _is_blank(head: bytes) -> bool:
    """What Spark and pandas write for a part without rows."""
    return len(head) < HEAD_BYTES and not head.removeprefix(codecs.BOM_UTF8).strip(b' \r\n"')
