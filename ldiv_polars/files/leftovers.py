"""Staged files whose writer was killed, told apart from those of writers that still run.

A writer shares a lock on the folder while it stages, and the system drops that lock when the writer dies.
"""

import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_STAGED = re.compile(r"\..+\.[0-9a-f]{16}\.staged(\.[0-9a-f]{8}\.partial)?")
_DAY = 24 * 60 * 60
_TRIES = 20

RECOVERED = "lost+found"
_SYSTEM_NAMES = (RECOVERED, ".ds_store", ".directory", "thumbs.db", "desktop.ini")


def is_system_entry(name: str) -> bool:
    """Whether a file system or a file browser puts this name into a folder unasked."""
    return name.lower() in _SYSTEM_NAMES or name.startswith(("._", ".nfs"))


@contextmanager
def staging_in(staged: Path) -> Iterator[None]:
    """Clear the folder of what killed runs left, and keep other runs from clearing `staged` in the block."""
    with ExitStack() as stack:
        # Where this fails, so does the write, with a better message; or the system has no such locks.
        with suppress(OSError):
            staged.parent.mkdir(parents=True, exist_ok=True)
            _sweep(staged)
        for _ in range(_TRIES):
            try:
                stack.enter_context(_locked(staged.parent, alone=False))
            except BlockingIOError:
                time.sleep(0.005)
                continue
            except OSError:
                pass
            break
        yield


def _sweep(staged: Path) -> None:
    """A lock may not reach other machines, so the files of other targets get a day's grace."""
    own = staged.name.rsplit(".", 2)[0]
    found = [file for file in staged.parent.glob(".*.staged*") if _STAGED.fullmatch(file.name)]
    idle = bool(found) and _is_idle(staged.parent)
    for file in found:
        with suppress(OSError):
            if (idle and file.name.startswith(f"{own}.")) or time.time() - file.lstat().st_mtime > _DAY:
                file.unlink()


def _is_idle(folder: Path) -> bool:
    with suppress(OSError), _locked(folder, alone=True):
        return True
    return False


@contextmanager
def _locked(folder: Path, alone: bool) -> Iterator[None]:
    if sys.platform == "win32":
        raise OSError("Windows cannot lock a folder.")
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        yield
    finally:
        os.close(handle)
