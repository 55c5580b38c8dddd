"""A release on its way to disk: written under a hidden name, then checked as a reader would find it."""

import os
from pathlib import Path, PurePath
from typing import Literal, TypeAlias

import polars as pl

from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files.atomic import create_private, writing
from ldiv_polars.files.csv import writing as csv_target
from ldiv_polars.release.footer import KEY, Footer, parse_footer
from ldiv_polars.release.verify import verify

TargetFormat: TypeAlias = Literal["parquet", "csv", "tsv"]

_FORMATS: dict[str, TargetFormat] = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv", ".tsv": "tsv"}
SEPARATORS = {"csv": ",", "tsv": "\t"}


def target_format(target: str) -> TargetFormat:
    suffix = PurePath(target).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"The target {target} has no known format. End its name with .parquet, .csv or .tsv; "
            "or with a slash, for a folder of Parquet parts."
        )
    return _FORMATS[suffix]


def names_folder(target: str, sharded: bool) -> bool:
    """By a closing slash; or, without a file's suffix, by an existing folder or in shards a bare name."""
    if target.endswith(("/", os.sep)):
        return True
    suffix = PurePath(target).suffix.lower()
    return suffix not in _FORMATS and ((sharded and not suffix) or Path(target).is_dir())


def stage(
    release: pl.DataFrame,
    footer: Footer,
    staged: Path,
    format: TargetFormat = "parquet",
    more_metadata: dict[str, str] | None = None,
) -> None:
    """Write a release to a new, owner-only file, and sync it. After an error the file is gone."""
    with writing(staged.parent), create_private(staged) as stream:
        try:
            if format == "parquet":
                release.write_parquet(stream, metadata=footer.metadata() | (more_metadata or {}))
            else:
                csv_target.write_csv(release, stream, SEPARATORS[format])
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise OSError(str(error).partition("\n")[0]) from error


def read_footer(path: Path) -> Footer | None:
    """What a Parquet file says about itself, or None if it is no release of ours."""
    with path.open("rb") as stream:
        stored = pl.read_parquet_metadata(stream).get(KEY)
    return None if stored is None else parse_footer(stored)


def verify_staged(
    staged: Path,
    footer: Footer,
    rows: int | None = None,
    *,
    fold: bool = True,
    format: TargetFormat = "parquet",
) -> int:
    """Read the file back. Raise AuditError unless it is a valid release with this footer and `rows` rows."""
    try:
        if format != "parquet":
            table = csv_target.scan_written(staged, footer, SEPARATORS[format])
        elif read_footer(staged) == footer:
            table = pl.scan_parquet(staged, glob=False, hive_partitioning=False)
        else:
            raise AuditError("The staged file's footer does not state this job's l, form and columns.")
        found = verify(table, footer, fold=fold)
    except (OSError, InputError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise AuditError(
            f"The staged file cannot be read back ({type(error).__name__}), so it fails."
        ) from error
    if rows is not None and found != rows:
        raise AuditError(f"The staged file holds {found:,} rows, and should hold {rows:,}.")
    return found
