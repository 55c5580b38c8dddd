"""The parts as staged files, and the audit of those files as a reader would find them.

Each part is checked on its own, and must hold exactly its own range of cluster numbers. Clusters of different
parts may look alike: no value has more than a 1/l share in either, so none has in their union.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import polars as pl

from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files.csv import writing as csv_target
from ldiv_polars.files.formats import SEPARATORS
from ldiv_polars.files.targets import Target
from ldiv_polars.files.work_folder import WorkFolder
from ldiv_polars.jobs.shards.parts import Part
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.release.footer import KEY, Footer, parse_footer
from ldiv_polars.release.verify import verify

ROW_GROUP = 1 << 17
JOINED = "release"


@dataclass(frozen=True)
class Output:
    target: Target
    stage: WorkFolder
    footer: Footer
    fold: bool


@dataclass(frozen=True)
class _Extent:
    """Where a part lies: in rows of a Parquet file, or in bytes of a CSV file with its header."""

    part: Part
    file: str
    start: int
    end: int
    total: int
    header: bytes = b""


def stage_release(
    workers: Workers,
    output: Output,
    spill: WorkFolder,
    parts: list[Part],
    make: Callable[[Part], pl.DataFrame],
) -> list[str]:
    """Write and audit the release. Gives the names of its files in the stage."""
    if output.target.is_folder:
        extents = workers.map("Writing", partial(_write_part, output, make), parts)
    else:
        workers.map("Merging", partial(_keep_part, spill, make), parts)
        extents = workers.run("Writing", partial(_join, output, spill, parts))
    workers.map("Auditing", partial(_audit, output), extents)
    return list(dict.fromkeys(extent.file for extent in extents))


def _write_part(output: Output, make: Callable[[Part], pl.DataFrame], part: Part) -> _Extent:
    with output.stage.create(part.name, sync=True) as stream:
        _write_parquet(make(part).lazy(), stream, output.footer)
    return _Extent(part, part.name, 0, part.rows, part.rows)


def _keep_part(spill: WorkFolder, make: Callable[[Part], pl.DataFrame], part: Part) -> None:
    spill.write_frame(f"merged-{part.first}", make(part))


def _write_parquet(release: pl.LazyFrame, stream: BinaryIO, footer: Footer) -> None:
    try:
        release.sink_parquet(stream, metadata=footer.metadata(), row_group_size=ROW_GROUP)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise OSError(str(error).partition("\n")[0]) from error


def _join(output: Output, spill: WorkFolder, parts: list[Part]) -> list[_Extent]:
    names, ends, header = [f"merged-{part.first}" for part in parts], [0], io.BytesIO()
    with output.stage.create(JOINED, sync=True) as stream:
        if output.target.format == "parquet":
            _write_parquet(spill.scan(names), stream, output.footer)
            for part in parts:
                ends.append(ends[-1] + part.rows)
        else:
            separator = SEPARATORS[output.target.format]
            csv_target.write_csv(spill.read_frame(names[0]).clear(), header, separator)
            ends = [stream.write(header.getvalue())]
            for name in names:
                text = io.BytesIO()
                csv_target.write_csv(spill.read_frame(name), text, separator, header=False)
                ends.append(ends[-1] + stream.write(text.getbuffer()))
    spans = zip(parts, ends, ends[1:], strict=False)
    return [_Extent(part, JOINED, start, end, ends[-1], header.getvalue()) for part, start, end in spans]


def _audit(output: Output, extent: _Extent) -> None:
    try:
        rows = _read_back(output, extent)
        numbers = rows["cluster"].cast(pl.Int64)
    except (OSError, InputError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise AuditError(
            f"A staged file cannot be read back ({type(error).__name__}), so it fails."
        ) from error
    part = extent.part
    if verify(rows, output.footer, fold=output.fold) != part.rows:
        raise AuditError(f"A staged part holds {rows.height:,} rows, and should hold {part.rows:,}.")
    if (numbers.min(), numbers.max(), numbers.n_unique()) != (
        part.first,
        part.first + part.clusters - 1,
        part.clusters,
    ):
        raise AuditError("A staged part does not hold its own cluster numbers, so they may not be unique.")


def _read_back(output: Output, extent: _Extent) -> pl.DataFrame:
    if output.target.format == "parquet":
        location = output.stage.location(extent.file)
        table = pl.scan_parquet(location, glob=False, hive_partitioning=False)
        with output.stage.open(extent.file) as stream:
            stored = _stored_footer(stream)
        sound = stored == output.footer and table.select(pl.len()).collect().item() == extent.total
        table = table.slice(extent.start, extent.end - extent.start)
    else:
        with output.stage.open(extent.file) as stream:
            sound = (
                stream.read(len(extent.header)) == extent.header
                and stream.seek(0, io.SEEK_END) == extent.total
            )
            stream.seek(extent.start)
            text = extent.header + stream.read(extent.end - extent.start)
        table = csv_target.scan_written(text, output.footer, SEPARATORS[output.target.format])
    if not sound:
        raise AuditError("A staged file has not the length, the header or the footer that this job wrote.")
    return table.collect()


def _stored_footer(stream: BinaryIO) -> Footer | None:
    """Only the file's tail is read: its metadata, their length and the closing mark."""
    stream.seek(-8, io.SEEK_END)
    stream.seek(-8 - int.from_bytes(stream.read(4), "little"), io.SEEK_END)
    stored = pl.read_parquet_metadata(io.BytesIO(b"PAR1" + stream.read())).get(KEY)
    return None if stored is None else parse_footer(stored)


def scan_release(output: Output, spill: WorkFolder, parts: list[Part]) -> pl.LazyFrame:
    """The staged release, in its own dtypes whatever the target's format."""
    if not output.target.is_folder:
        return spill.scan([f"merged-{part.first}" for part in parts])
    return pl.scan_parquet(
        [output.stage.location(part.name) for part in parts], glob=False, hive_partitioning=False
    )
