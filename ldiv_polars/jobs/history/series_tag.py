"""The tag that says a release belongs to a series, by which a lost or stale history is noticed."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files.release_file import FORMATS, sha256_of
from ldiv_polars.jobs.history.state import RESTORE, Record
from ldiv_polars.release.footer import KEY, parse_footer
from ldiv_polars.wording import warn

TAG, _TAG_VERSION = "ldiv.history", 1

_NEWEST = 50
_LARGE = 4 << 20
"""Above this many bytes, a file with a recorded name and size is not read again for each new release."""


def tag(counterfeits: int) -> dict[str, str]:
    """For a Parquet footer. It tells readers how many rows are counterfeit, and not which."""
    return {TAG: json.dumps({"version": _TAG_VERSION, "counterfeits": counterfeits})}


def leave_beside(target: Path, record: Record) -> None:
    """A text file has no footer, so a hidden file beside it holds the same."""
    if record.format != "parquet":
        stored = {KEY: record.footer, **tag(record.manifest["counterfeits"])}
        _companion(target).write_text(json.dumps(stored))


def refuse_strangers(target: Path, history: Path, sensitive: str, releases: Sequence[Record]) -> None:
    """Refuse to publish beside a release of this column that was made under a history, but not this one."""
    known = {
        ((history / record.target).resolve(), record.size) for record in releases if record.size > _LARGE
    }
    for path in _tables_beside(target):
        if (path, path.stat().st_size) in known:
            continue
        columns, in_series = _claims(path)
        if sensitive not in columns:
            continue
        if in_series and sha256_of(path) not in {record.sha256 for record in releases}:
            cause = "does not know it" if releases else "is missing or empty"
            raise InputError(
                f"{path} was published under a history, but the history {history} {cause}. Check the "
                f"path. {RESTORE} For a series about other people, publish to a folder of its own. "
                "If the file was edited, move it away."
            )
        if not in_series and not releases:
            warn(
                f"{path} was published without a history. If it is about the same people, it can be "
                "intersected with this series, and the history does not prevent that."
            )


def warn_of_a_forgotten_history(target: Path, sensitive: str) -> None:
    """For a release without a history. Only the newest tables beside it are looked at."""
    with suppress(OSError):
        for path in sorted(_tables_beside(target), key=lambda path: -path.stat().st_mtime)[:_NEWEST]:
            columns, in_series = _claims(path)
            if in_series and sensitive in columns:
                warn(
                    f"{path} was published under a history, and this release is not. If they are about the "
                    "same people, the two can be intersected: give id= and history=."
                )
                return


def _tables_beside(target: Path) -> list[Path]:
    folder = target.resolve().parent
    return [
        path
        for path in (sorted(folder.iterdir()) if folder.is_dir() else ())
        if not path.name.startswith(".") and path.suffix.lower() in FORMATS and path.is_file()
    ]


def _companion(target: Path) -> Path:
    return target.with_name(f".{target.name}.ldiv")


def _claims(path: Path) -> tuple[set[str], bool]:
    """The sensitive columns of a release, and whether it has the tag. Other files claim nothing."""
    try:
        if _companion(path).exists():
            stored = json.loads(_companion(path).read_text())
        else:
            with path.open("rb") as stream:
                stored = pl.read_parquet_metadata(stream)
        return set(parse_footer(stored[KEY]).rule.columns), TAG in stored
    except (OSError, KeyError, TypeError, ValueError, pl.exceptions.PolarsError):
        return set(), False
