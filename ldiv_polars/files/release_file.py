"""A release as a file: how it is written, and how it is read back as a reader would find it."""

import hashlib
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal, TypeAlias

import polars as pl

from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files.csv.writing import scan_written, write_csv
from ldiv_polars.files.listing import is_url
from ldiv_polars.release.footer import KEY, Footer, parse_footer
from ldiv_polars.rules.rule import Rule
from ldiv_polars.space.values import column

TargetFormat: TypeAlias = Literal["parquet", "csv", "tsv"]

FORMATS: dict[str, TargetFormat] = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv", ".tsv": "tsv"}
_SEPARATORS = {"csv": ",", "tsv": "\t"}
_ROW_GROUP = 1 << 17
_POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


def write_rows(
    rows: pl.DataFrame | pl.LazyFrame, stream: BinaryIO, format: TargetFormat, metadata: Mapping[str, str]
) -> None:
    """Write a release. Text has no metadata, and gets its header only at the start of the stream."""
    try:
        if format != "parquet":
            write_csv(rows.lazy().collect(), stream, _SEPARATORS[format], header=not stream.tell())
        elif isinstance(rows, pl.LazyFrame):
            rows.sink_parquet(stream, metadata=dict(metadata), row_group_size=_ROW_GROUP)
        else:
            rows.write_parquet(stream, metadata=dict(metadata))
    except _POLARS_ERRORS as error:
        raise OSError(str(error).partition("\n")[0]) from error


def as_text(rows: pl.DataFrame, format: TargetFormat) -> bytes:
    """Rows as a CSV or TSV file would hold them."""
    stream = io.BytesIO()
    write_rows(rows, stream, format, {})
    return stream.getvalue()


def read_metadata(location: Path | str) -> dict[str, str]:
    if is_url(str(location)):
        return pl.read_parquet_metadata(location)
    with Path(location).open("rb") as stream:  # By its name, Polars would take it for a pattern.
        return pl.read_parquet_metadata(stream)


def read_footer(location: Path | str) -> Footer | None:
    """What a Parquet file says about itself, or None if it is no release of ours."""
    stored = read_metadata(location).get(KEY)
    return None if stored is None else parse_footer(stored)


def scan_rows(file: Path | str | bytes, format: TargetFormat, footer: Footer) -> pl.LazyFrame:
    """The rows of a file made by `write_rows`. A Parquet file must have this footer."""
    if format != "parquet":
        return scan_written(file, footer, _SEPARATORS[format])
    if isinstance(file, bytes) or read_footer(file) != footer:
        raise AuditError("The staged file's footer does not state this job's rule, form and columns.")
    return pl.scan_parquet(file, glob=False, hive_partitioning=False)


def with_values_restored(
    table: pl.LazyFrame, format: TargetFormat, footer: Footer, values: Mapping[str, pl.Series]
) -> pl.LazyFrame:
    """A text file's rows, with the value that each sensitive cell stands for. Any other cell is an error."""
    listed = footer.form == "anatomy"
    for name, known in values.items() if format != "parquet" else ():
        # The values take the same road as the file's cells, so that the two are spelled alike.
        legend = known.drop_nulls().to_frame("value").with_row_index()
        written = as_text(legend.with_columns(pl.concat_list("value")) if listed else legend, format)
        texts = scan_rows(
            written, format, Footer(Rule.of_paper("value", 2), "anatomy" if listed else "labels", ())
        )
        spelled = texts.select(pl.col("value").list.first() if listed else "value").collect().to_series()
        cells = pl.element() if listed else column(name)
        restored = cells.replace_strict(spelled, legend["value"], return_dtype=known.dtype)
        table = table.with_columns(column(name).list.eval(restored) if listed else restored)
    return table


def sha256_of(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextmanager
def reading_back() -> Iterator[None]:
    """A release that cannot be read fails its audit."""
    try:
        yield
    except (OSError, InputError, *_POLARS_ERRORS) as error:
        cause = type(error).__name__
        raise AuditError(f"The staged file cannot be read back ({cause}), so it fails.") from error
