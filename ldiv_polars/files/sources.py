"""A source as a LazyFrame: Parquet, Arrow IPC, CSV or TSV; a file, a glob or a folder."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, TypeAlias
from urllib.parse import unquote

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files import memory
from ldiv_polars.files.listing import is_url, source_files, split_pattern
from ldiv_polars.files.reading import Reading

Source: TypeAlias = tuple[str, ...] | pl.LazyFrame
Format: TypeAlias = Literal["Parquet", "Arrow", "Arrow stream", "CSV"]

_MAGIC: dict[bytes, Format] = {b"PAR1": "Parquet", b"ARROW1": "Arrow", b"\xff\xff\xff\xff": "Arrow stream"}
_SUFFIXES: dict[str, Format] = {".parquet": "Parquet", ".pq": "Parquet", ".arrow": "Arrow", ".ipc": "Arrow"}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@contextmanager
def reading_errors(source: Source) -> Iterator[None]:
    """Turn a failure to read into a typed error. Put it round every `collect` of a source."""
    try:
        yield
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        if isinstance(source, pl.LazyFrame):
            raise
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0].partition(", hint")[0]
        raise InputError(
            f"Cannot read {', '.join(source)}: {cause.rstrip('.')}. Check that each file is whole and "
            "readable, and that all have the same columns."
        ) from error


def file_format(path: Path) -> Format:
    """By the file's first bytes, whatever its name."""
    with path.open("rb") as stream:
        start = stream.read(8)
    for magic, found in _MAGIC.items():
        if start.startswith(magic):
            return found
    if start.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or a zip archive. Save the table as CSV or Parquet.")
    if named := _SUFFIXES.get(path.suffix.lower()):
        cause = "is empty" if not start else f"is not in the {named} format"
        raise InputError(f"{path} {cause}. Export it again; if it is a CSV file, end its name with .csv.")
    return "CSV"


def is_on_file(source: tuple[str, ...]) -> bool:
    """Whether the source's rows are read from its files on demand, so that any process can read some."""
    with reading_errors(source):
        return any(map(is_url, source)) or file_format(source_files(source[0])[0]) in ("Parquet", "Arrow")


def scan_source(
    source: Source, wanted: Sequence[str] | None, reading: Reading, measured: Collection[str] = ()
) -> pl.LazyFrame:
    """Parquet and Arrow files are not read yet, and offer all their columns.

    CSV files are read now, and only their `wanted` columns (None for all). `measured` names the
    quasi-identifiers, whose types must be beyond doubt.
    """
    if isinstance(source, pl.LazyFrame):
        return source
    with reading_errors(source):
        if any(map(is_url, source)):
            table = pl.scan_parquet(source[0] if len(source) == 1 else list(source))
        else:
            table = _scan_files(_partitions(source), wanted, reading, measured)
        table.collect_schema()
    return table


def _partitions(source: tuple[str, ...]) -> dict[Path, dict[str, str]]:
    """Each file once, with the `key=value` folders between it and the folder that was named."""
    files: dict[Path, tuple[Path, dict[str, str]]] = {}
    for location in source:
        root, _ = split_pattern(location)
        for file in source_files(location):
            pairs = (part.partition("=") for part in file.relative_to(root).parts[:-1])
            keys = {unquote(key): unquote(value) for key, sign, value in pairs if sign}
            files.setdefault(file.resolve(), (file.absolute(), keys))
    return dict(files.values())


def _scan_files(
    files: dict[Path, dict[str, str]],
    wanted: Sequence[str] | None,
    reading: Reading,
    measured: Collection[str],
) -> pl.LazyFrame:
    formats = {file_format(file): file for file in files}
    if len(formats) > 1:
        mix = " and ".join(
            f"{file.name} is {'text' if kind == 'CSV' else kind}" for kind, file in formats.items()
        )
        raise InputError(
            f"The source mixes formats: {mix}. Pick the data files with a glob, such as *.parquet."
        )
    if "CSV" in formats or "Arrow stream" in formats:
        memory.check_whole_files(sum(file.stat().st_size for file in files))
    if "CSV" in formats:
        return _read_csv(files, wanted, reading, measured).lazy()
    if "Arrow stream" in formats:
        return pl.concat(pl.read_ipc_stream(file.read_bytes()) for file in files).lazy()
    scan = pl.scan_parquet if "Parquet" in formats else pl.scan_ipc
    # Polars would read the folder zip=01234 as a number.
    codes = {key: pl.String for keys in files.values() for key in keys if re.fullmatch("0[0-9]+", keys[key])}
    hive = any(files.values())
    return scan(list(files), glob=False, hive_partitioning=hive, hive_schema=_hive_schema(files, codes))


def _hive_schema(
    files: dict[Path, dict[str, str]], codes: dict[str, type[pl.String]]
) -> dict[str, pl.DataType] | None:
    if not codes:
        return None
    folders = (part.partition("=") for file in files for part in file.parts[:-1])
    values: dict[str, set[str]] = {}
    for key, sign, value in folders:
        if sign:
            values.setdefault(unquote(key), set()).add(value)
    return {
        key: pl.Int64()
        if key not in codes and all(re.fullmatch("-?[0-9]{1,18}", value) for value in found - {_HIVE_NULL})
        else pl.String()
        for key, found in values.items()
    }


def _read_csv(
    files: dict[Path, dict[str, str]],
    wanted: Sequence[str] | None,
    reading: Reading,
    measured: Collection[str],
) -> pl.DataFrame:
    from ldiv_polars.files.csv.rows import read_cells
    from ldiv_polars.files.csv.types import type_columns

    parts, separator = [], ","
    for file, keys in files.items():
        inside = None if wanted is None else [name for name in wanted if name not in keys]
        cells, separator = read_cells(file, inside, reading)
        folders = {key: "" if value == _HIVE_NULL else value for key, value in keys.items()}
        parts.append(cells.with_columns(pl.lit(value).alias(key) for key, value in folders.items()))
        if set(parts[-1].columns) != set(parts[0].columns):
            raise InputError(f"{file} has other columns than {next(iter(files))}. Give them the same header.")
    return type_columns(pl.concat(parts, how="diagonal"), separator, reading, measured)
