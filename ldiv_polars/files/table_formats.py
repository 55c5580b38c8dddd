"""Folders that are tables with a log. Their files include superseded and deleted rows."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from ldiv_polars.errors import InputError
from ldiv_polars.files.listing import Listed, children, entry_at, for_each, is_url, split_pattern

_DELTA = "a Delta table"
# The folder that marks each format and, where its name is an ordinary one, a file that it must hold.
_MARKS = (
    (_DELTA, "_delta_log", None),
    ("an Iceberg table", "metadata", r".*\.metadata\.json(\.gz)?"),
    ("a Hudi table", ".hoodie", None),
    ("a Paimon table", "snapshot", r"snapshot-[0-9]+"),
    ("a Lance table", "_versions", r".*\.manifest"),
    ("the output of a Spark stream", "_spark_metadata", None),
)
_HIVE_ACID = re.compile(r"(delete_)?delta_[0-9]{7,}_[0-9]{7,}(_\w+)?|base_[0-9]{7,}(_\w+)?")
_EXPORTS = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".sav", ".dta", ".sas7bdat", ".xpt")


def delta_table(source: str) -> str | None:
    """The location of the Delta table that a source names, if it names one."""
    root, pattern = split_pattern(source)
    return root if not pattern and _has_mark(root, "_delta_log", None) else None


def refuse_table_formats(files: Sequence[Listed]) -> None:
    """Refuse files that belong to a table with a log, whether that stands above the source or below."""
    stored = (file.location for file in files if not file.location.lower().endswith(_EXPORTS))
    holding = {location.rpartition("/")[0] or "/" for location in stored}
    folders = sorted({folder for lowest in holding for folder in _upwards(lowest)})
    for folder, kind in zip(folders, for_each(_kind, folders, any(map(is_url, folders))), strict=True):
        if kind == _DELTA:
            raise InputError(
                f"The source takes files of the Delta table {folder}, and only its log says which rows are "
                "current. Name that folder alone as the source."
            )
        if kind is not None:
            raise InputError(
                f"{folder} is {kind}, whose files may hold superseded and deleted rows. ldiv-polars does not "
                "read its log. Export the current rows to Parquet, or pass them to publish as a LazyFrame."
            )


def _upwards(folder: str) -> list[str]:
    """A folder and all above it."""
    if not is_url(folder):
        real = Path(folder).resolve()
        return [above.as_posix() for above in (real, *real.parents)]
    scheme, _, path = folder.partition("://")
    return [folder, *(f"{scheme}://{above}" for above in PurePosixPath(path).parents[:-1])]


def _kind(folder: str) -> str | None:
    if _HIVE_ACID.fullmatch(folder.rpartition("/")[2]):
        return "part of a transactional Hive table"
    return next((kind for kind, mark, held in _marks_to_try(folder) if _has_mark(folder, mark, held)), None)


def _marks_to_try(folder: str) -> Sequence[tuple[str, str, str | None]]:
    """In a store each look is a request. Partitions are many and small, so each is listed once instead."""
    if is_url(folder) and "=" in folder.rpartition("/")[2]:
        with suppress(OSError):
            names = {entry.name for entry in children(folder)}
            return [mark for mark in _MARKS if mark[1] in names]
    return _MARKS


def _has_mark(folder: str, mark: str, held: str | None) -> bool:
    # A reader may have no right to look at the folders above its own.
    with suppress(OSError):
        found = entry_at(f"{folder.rstrip('/')}/{mark}")
        if found is not None and found.size is None:
            return held is None or any(re.fullmatch(held, entry.name) for entry in children(found.location))
    return False
