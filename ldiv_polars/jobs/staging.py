"""A release as staged files, and the audit of those files as a reader would find them.

Each part is checked on its own, and must hold exactly its own range of cluster numbers. Clusters of different
parts may look alike: each is valid, so their union is.
"""

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import polars as pl

from ldiv_polars.errors import AuditError
from ldiv_polars.files import atomic
from ldiv_polars.files.release_file import (
    TargetFormat,
    reading_back,
    scan_rows,
    with_values_restored,
    write_rows,
)
from ldiv_polars.files.work_folder import WorkFolder
from ldiv_polars.jobs.draft import Draft, Part
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.verify import value_counts, verify


class Span(NamedTuple):
    """Where a part lies in a file of several: in rows of Parquet, or in bytes of text after its header."""

    start: int
    end: int
    total: int
    header: int


@dataclass(frozen=True)
class StagedPart:
    """Whole clusters in a staged file. Without a `part`, any number of rows will do."""

    folder: WorkFolder
    name: str
    format: TargetFormat
    part: Part | None = None
    span: Span | None = None

    @classmethod
    def of_file(cls, path: Path, format: TargetFormat, part: Part | None = None) -> "StagedPart":
        return cls(WorkFolder(str(path.absolute().parent)), path.name, format, part)


def write_part(metadata: Mapping[str, str], make: Callable[[Part], pl.DataFrame], file: StagedPart) -> None:
    assert file.part is not None
    with atomic.writing(Path(file.folder.root)), file.folder.create(file.name, sync=True) as stream:
        write_rows(make(file.part), stream, file.format, metadata)


def write_joined(
    workers: Workers, spill: WorkFolder, metadata: Mapping[str, str], draft: Draft, file: StagedPart
) -> list[StagedPart]:
    """Write several parts into one file, with one of them in memory at a time."""
    workers.map("Merging", partial(_spill_part, spill, draft.make), draft.parts)
    return workers.run("Writing", partial(_join, spill, metadata, draft.parts, file))


def _spill_part(spill: WorkFolder, make: Callable[[Part], pl.DataFrame], part: Part) -> None:
    spill.write_frame(f"merged-{part.first}", make(part))


def _join(
    spill: WorkFolder, metadata: Mapping[str, str], parts: list[Part], file: StagedPart
) -> list[StagedPart]:
    names = [f"merged-{part.first}" for part in parts]
    with file.folder.create(file.name, sync=True) as stream:
        if file.format == "parquet":
            write_rows(spill.scan(names), stream, file.format, metadata)
            ends = [0, *accumulate(part.rows for part in parts)]
        else:
            ends = []
            for rows in (spill.scan(names).clear(), *(spill.scan([name]) for name in names)):
                write_rows(rows, stream, file.format, metadata)
                ends.append(stream.tell())
    return [
        StagedPart(file.folder, file.name, file.format, part, Span(start, end, ends[-1], ends[0]))
        for part, (start, end) in zip(parts, pairwise(ends), strict=True)
    ]


def audit_parts(
    workers: Workers, parts: list[StagedPart], footer: Footer, fold: bool, values: Mapping[str, pl.Series]
) -> None:
    """Audit a release part by part. For t, the values of all its parts are counted first."""
    if footer.rule.is_plain or parts[0].format == "parquet":
        values = {}
    overall = None
    if len(parts) > 1 and any(setting.t is not None for setting in footer.rule.columns.values()):
        counts = workers.map("Counting values", partial(_value_counts, footer, values), parts)
        overall = {
            name: pl.concat(each[name] for each in counts).group_by("value").sum() for name in counts[0]
        }
    workers.map("Auditing", partial(audit_part, footer, fold, values=values, overall=overall), parts)


def _value_counts(
    footer: Footer, values: Mapping[str, pl.Series], staged: StagedPart
) -> dict[str, pl.DataFrame]:
    with reading_back():
        return value_counts(
            with_values_restored(_read_back(staged, footer), staged.format, footer, values), footer
        )


def audit_part(
    footer: Footer,
    fold: bool,
    staged: StagedPart,
    values: Mapping[str, pl.Series] | None = None,
    overall: Mapping[str, pl.DataFrame] | None = None,
) -> int:
    """Read a part back, and give its number of rows. Raises AuditError unless it is valid and complete."""
    with reading_back():
        table = with_values_restored(_read_back(staged, footer), staged.format, footer, values or {})
        rows, numbers = verify(table, footer, fold=fold, overall=overall), pl.col("cluster").cast(pl.Int64)
        found = table.select(numbers.min(), end=numbers.max() + 1, count=numbers.n_unique()).collect().row(0)
    if (part := staged.part) is not None:
        if rows != part.rows:
            raise AuditError(f"The staged file holds {rows:,} rows, and should hold {part.rows:,}.")
        if found != (part.first, part.first + part.clusters, part.clusters):
            raise AuditError(
                "A staged part does not hold its own cluster numbers, so they may not be unique."
            )
    return rows


def _read_back(staged: StagedPart, footer: Footer) -> pl.LazyFrame:
    location, span = staged.folder.location(staged.name), staged.span
    if span is None:
        return scan_rows(location, staged.format, footer)
    if staged.format == "parquet":
        table = scan_rows(location, staged.format, footer)
        total, table = table.select(pl.len()).collect().item(), table.slice(span.start, span.end - span.start)
    else:
        with staged.folder.open(staged.name) as stream:
            header, total = stream.read(span.header), stream.seek(0, io.SEEK_END)
            stream.seek(span.start)
            table = scan_rows(header + stream.read(span.end - span.start), staged.format, footer)
    if total != span.total:
        raise AuditError("A staged file does not have the length that this job wrote.")
    return table.collect().lazy()
