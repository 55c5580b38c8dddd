"""Where a release goes: a file or a folder of parts, on a disk or in an object store."""

import ctypes
import os
import re
import secrets
import shutil
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath

from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files import atomic, uploads
from ldiv_polars.files.access import Access
from ldiv_polars.files.leftovers import RECOVERED, is_system_entry
from ldiv_polars.files.listing import is_url
from ldiv_polars.files.release_file import FORMATS, TargetFormat
from ldiv_polars.files.work_folder import WorkFolder

_PART = re.compile(r"part-\d+-of-(\d+)\.parquet$")
_HERE, _EXCHANGE = -100, 2


@dataclass(frozen=True)
class Target:
    location: str
    is_folder: bool
    format: TargetFormat


def part_name(number: int, count: int) -> str:
    return f"part-{number:05}-of-{count:05}.parquet"


def check_complete(files: list[str]) -> None:
    """Fail a folder that lacks some of the parts that its files' names promise."""
    counts = [int(found[1]) for found in map(_PART.search, files) if found]
    if any(count != len(counts) for count in counts):
        raise AuditError(
            f"The folder is not one whole release: it holds {len(counts):,} of {max(counts):,} parts."
        )


def target_format(location: str) -> TargetFormat:
    if (format := FORMATS.get(PurePath(location).suffix.lower())) is None:
        raise InputError(
            f"The target {location} has no known format. End its name with .parquet, .csv or .tsv; "
            "or with a slash, for a folder of Parquet parts."
        )
    return format


def checked_target(location: str, sharded: bool) -> Target:
    """Refuse before the long work what could not be published after it.

    A folder is named by a closing slash; or, without a file's suffix, by being one, or in shards by a
    bare name.
    """
    suffix = PurePath(location).suffix.lower()
    is_folder = location.endswith(("/", os.sep)) or (
        suffix not in FORMATS and ((sharded and not suffix) or Path(location).is_dir())
    )
    target = Target(location, is_folder, "parquet" if is_folder else target_format(location))
    if is_url(location):
        uploads.check_free(location, is_folder)
    elif is_folder:
        _check_folder(Path(location).resolve())
    else:
        atomic.check_writable(Path(location))
    return target


def _check_folder(folder: Path) -> None:
    with atomic.writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"Cannot write the folder {folder}: a file has that name.")
        if folder.exists() and not all(
            is_system_entry(file.name) or (_PART.fullmatch(file.name) and file.is_file())
            for file in folder.iterdir()
        ):
            raise InputError(
                f"The folder {folder} holds files that are not parts of a release, and a release replaces "
                "its whole folder. Name a new folder, or a file."
            )
        if os.path.ismount(folder) or folder == Path.cwd():
            raise InputError(
                f"The folder {folder} is in use, and cannot be replaced. Name a folder inside it."
            )
    atomic.check_writable(atomic.staging_path(folder))


def commit(target: Target, stage: WorkFolder, names: list[str], run_tasks: uploads.TaskRunner) -> None:
    """Give audited files the target's name, all or none."""
    if is_url(target.location):
        uploads.upload(run_tasks, stage, names, target.location, target.is_folder)
    elif target.is_folder:
        _commit_folder(Path(stage.root), names, Path(target.location).resolve())
    else:
        atomic.commit(Path(stage.location(names[0])), Path(target.location))


def _commit_folder(stage: Path, names: list[str], target: Path) -> None:
    _check_folder(target)
    with atomic.writing(target):
        ready = stage / "ready"
        ready.mkdir()
        (probe := ready / "probe").touch()
        of_folder, of_part = _access_in(target) if target.exists() else (Access.of(ready), Access.of(probe))
        probe.unlink()
        for name in names:
            part = (stage / name).rename(ready / name)
            of_part.with_group_set(part, target).grant(part)
        of_folder.with_group_set(ready, target).grant(ready)
        atomic.sync_folder(ready)
        target.parent.mkdir(parents=True, exist_ok=True)
        if not target.exists():
            ready.rename(target)
        elif _exchange(ready, target):
            _keep_recovered(ready, target)
        else:
            _replace_in_two_steps(ready, target)
        atomic.sync_folder(target.parent)


def _access_in(folder: Path) -> tuple[Access, Access]:
    """That of a folder, and that of its parts."""
    access, part = Access.of(folder), min(folder.glob("part-*"), default=None)
    if part is not None:
        return access, Access.of(part)
    return access, access._replace(mode=access.mode & (0o606 if access.lists else 0o666), lists={})


def _keep_recovered(old: Path, new: Path) -> None:
    """What a disk check recovered is somebody's data. The system's other entries go with the old folder."""
    with suppress(OSError):
        (old / RECOVERED).rename(new / RECOVERED)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return swap is not None and not swap(_HERE, os.fsencode(one), _HERE, os.fsencode(other), _EXCHANGE)


def _replace_in_two_steps(ready: Path, target: Path) -> None:
    """A kill between the steps leaves no folder of that name, and the old release whole beside it."""
    old = target.rename(target.with_name(f"{target.name[:50]}.{secrets.token_hex(4)}.replaced"))
    try:
        ready.rename(target)
    except BaseException:
        old.rename(target)
        raise
    _keep_recovered(old, target)
    shutil.rmtree(old, ignore_errors=True)
