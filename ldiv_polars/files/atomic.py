"""Files that appear whole or not at all: write beside the target, sync, rename."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ldiv_polars.errors import InputError
from ldiv_polars.files.access import Access
from ldiv_polars.files.leftovers import staging_in

_OWNER_ONLY = 0o600
_TRUST = "LDIV_TRUST_FOLDERS"


def staging_path(target: Path) -> Path:
    """A fresh hidden name in the folder of the file that `target` is or links to."""
    target = target.resolve()
    return target.with_name(f".{target.name[:50]}.{secrets.token_hex(8)}.staged")


@contextmanager
def staged_beside(target: Path) -> Iterator[Path]:
    """A staging path for a block. What has that name afterwards is removed: after a kill, by the next run."""
    staged = staging_path(target)
    with staging_in(staged):
        try:
            yield staged
        finally:
            with suppress(OSError):
                staged.unlink()


def check_writable(target: Path) -> None:
    """Refuse before the long work what could not be written after it. Absent folders are made later."""
    with writing(target):
        target = target.resolve()
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {target}: it is a folder or a device. Name a file.")
        folder = next(parent for parent in target.parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write {target}: {folder} is not a folder that you may write to.")


@contextmanager
def writing(target: Path) -> Iterator[None]:
    """Turn what the system says of a failed write into a typed error."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error


@contextmanager
def create_private(path: Path, *, sync: bool = True, make_folder: bool = True) -> Iterator[BinaryIO]:
    """A new file that only its owner can read. It is synced after the block, or removed if that fails."""
    if make_folder:
        path.parent.mkdir(parents=True, exist_ok=True)
    stream = open(path, "xb", opener=lambda name, flags: os.open(name, flags, _OWNER_ONLY))  # noqa: SIM115
    try:
        with stream:
            yield stream
            if sync:
                stream.flush()
                os.fsync(stream.fileno())
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def require_private(folder: Path, what: str) -> None:
    """Refuse a folder whose files cannot be kept from other users, as on Windows and on some shares."""
    if os.environ.get(_TRUST) == "1":
        return
    probe = folder / f".{secrets.token_hex(8)}.probe"
    with writing(folder):
        with create_private(probe, sync=False) as stream:
            mode = os.fstat(stream.fileno()).st_mode
        probe.unlink()
    if mode & 0o077:
        raise InputError(
            f"The folder {folder} cannot hold {what}, because its files cannot be made readable by their "
            f"owner alone. Name a folder on another disk; or restrict this one yourself, and set {_TRUST}=1."
        )


@contextmanager
def replace_private(path: Path) -> Iterator[BinaryIO]:
    """A file that only its owner can read, which takes this name only if the block ends well."""
    with writing(path), staged_beside(path) as staged:
        with create_private(staged) as stream:
            yield stream
        commit(staged, path, private=True)


def commit(staged: Path, target: Path, *, private: bool = False) -> None:
    """Give a synced file its name, and then the access of the file that it replaces or of a new one."""
    target = target.resolve()
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        access = None if private else _public_access(target).with_group_set(staged, target)
        staged.replace(target)
        if access is not None:
            access.grant(target)
        sync_folder(target.parent)


def sync_folder(folder: Path) -> None:
    """Make a rename last. Windows and some network file systems cannot sync a folder."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _public_access(target: Path) -> Access:
    if target.exists():
        return Access.of(target)
    # os.umask can only be read by setting it, which would race with other threads.
    probe = staging_path(target)
    probe.touch(exist_ok=False)
    try:
        return Access.of(probe)
    finally:
        probe.unlink()
