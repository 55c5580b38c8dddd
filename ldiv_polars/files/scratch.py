"""Owner-only working folders that end with their run, or else at the start of the next."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from ldiv_polars.errors import InputError
from ldiv_polars.files.atomic import writing
from ldiv_polars.files.listing import is_url
from ldiv_polars.files.stores import check_profile, locate
from ldiv_polars.files.work_folder import CLAIM, WorkFolder
from ldiv_polars.wording import warn

PREFIX = ".ldiv-work-"
_ENDED = ".ended"


@contextmanager
def scratch(parent: str | None) -> Iterator[WorkFolder]:
    """A new folder under `parent`, or under the system's temporary folder."""
    if parent is not None and is_url(parent):
        with _in_object_store(parent) as remote:
            yield remote
        return
    home = Path(parent or tempfile.gettempdir()).resolve()
    with ExitStack() as stack:
        with writing(home):
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            _sweep(home)
            folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=home))
            stack.callback(_remove, folder)
            # The lock comes first, so a folder that is claimed and not locked has lost its process.
            stack.enter_context(_lock(folder))
            (folder / CLAIM).touch(mode=0o600)
        yield WorkFolder(str(folder))


def _lock(folder: Path) -> AbstractContextManager[object]:
    from filelock import FileLock

    return FileLock(folder / "lock", timeout=0, mode=0o600)


def _sweep(home: Path) -> None:
    """Remove what this user's killed runs left."""
    for folder in home.glob(f"{PREFIX}*"):
        with suppress(OSError):
            if folder.is_symlink() or (hasattr(os, "getuid") and folder.stat().st_uid != os.getuid()):
                continue
            if folder.name.endswith(_ENDED):
                shutil.rmtree(folder, ignore_errors=True)
            elif (folder / CLAIM).exists():
                with _lock(folder):
                    pass
                _remove(folder)


def _remove(folder: Path) -> None:
    # Under another name, tasks that still run can add nothing to it.
    with suppress(OSError):
        folder = folder.rename(folder.with_name(folder.name + _ENDED))
    for _ in range(3):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
    _warn_of_remains(str(folder))


def _warn_of_remains(location: str) -> None:
    warn(f"The working folder {location} could not be removed, and may hold private rows. Remove it.")


@contextmanager
def _in_object_store(parent: str) -> Iterator[WorkFolder]:
    check_profile(parent)
    folder = WorkFolder(f"{parent.rstrip('/')}/ldiv-work-{secrets.token_hex(8)}")
    system, root = locate(folder.root)
    try:
        with folder.create(CLAIM) as claim:
            claim.write(b"open")
    except OSError as error:
        raise InputError(f"Cannot write to spill={parent}: {error}") from error
    try:
        yield folder
    finally:
        try:
            system.delete_file(f"{root}/{CLAIM}")
            system.delete_dir(root)
        except OSError:
            _warn_of_remains(folder.root)
