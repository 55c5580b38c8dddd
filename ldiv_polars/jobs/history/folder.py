"""The history's folder, its lock, and the one commit that a history and a release share.

A commit writes `outbox.zip`, which holds the release, and then replaces `state.zip`. That rename is the
commit. Only then is the release copied to its target. Whoever next takes the lock delivers an outbox
that the state knows, and discards any other.

A lock can be lost, so a commit does not rest on it. It writes its files under hidden names, removes the
hidden files of every other job, and only then reads the state again and renames. Of two jobs that race,
one therefore finds either its files gone or the state changed.
"""

import hashlib
import json
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

import polars as pl
from filelock import FileLock, Timeout

from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files import atomic
from ldiv_polars.files.leftovers import is_system_entry
from ldiv_polars.files.release_file import sha256_of
from ldiv_polars.jobs import reporting
from ldiv_polars.jobs.history import series_tag
from ldiv_polars.jobs.history.state import (
    RESTORE,
    Record,
    State,
    packed,
    reading_archive,
    state_from,
    state_parts,
    write_archive,
)

LOCK_SECONDS = 3600

_NAMES = ("lock", "state.zip", "outbox.zip")
_PREFIXES = ("stage-", "seats-", ".")


class StaleError(AuditError):
    """The history has moved past a staged release, which must be staged again.

    Examples:
        >>> from ldiv_polars import AuditError
        >>> from ldiv_polars.jobs.history import StaleError
        >>> issubclass(StaleError, AuditError)
        True
    """


class Change(NamedTuple):
    """What one more release makes of a history."""

    state: State
    memberships: pl.DataFrame
    """Each published `person` with their `cluster`, as the release numbers it. Beyond the plain rule it also
    holds the known people who are withheld, each one's `value`, and whether they were `cleared` before.
    """
    page: str | None


class _Outbox(NamedTuple):
    number: int
    release: bytes
    memberships: bytes
    report: str | None
    page: str | None

    @classmethod
    def of(cls, parts: dict[str, bytes]) -> Self:
        label = json.loads(parts["label.json"])
        return cls(label["number"], parts["release"], parts["seats.parquet"], label["report"], _page(parts))


class History:
    """A history under its lock, made by `opened`. `state` is None until the first commit."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.state: State | None = None
        self._remove_hidden()
        # Read before the state, so that a commit between the two cannot pass for this one.
        self._seen = self._state_digest()
        if holds_releases(folder):
            with reading_archive(folder / "state.zip") as parts:
                self.state = state_from(parts)
        # Seats are written after the state that knows them.
        if self._memberships_file(len(self.releases)).exists():
            raise InputError(f"The history {folder} is older than its last commit. {RESTORE}")

    @property
    def releases(self) -> tuple[Record, ...]:
        return () if self.state is None else self.state.releases

    def relative(self, location: str | Path) -> str:
        try:
            return Path(os.path.relpath(Path(location).resolve(), self.folder)).as_posix()
        except ValueError:  # Another drive.
            return str(Path(location).resolve())

    def number_of(self, sha256: str, target: str | Path) -> int | None:
        """The last release with this content; one that went to this target, if there is any."""
        relative = self.relative(target)
        found = [(one.target == relative, n) for n, one in enumerate(self.releases) if one.sha256 == sha256]
        return max(found)[1] if found else None

    def memberships(self, number: int) -> pl.DataFrame:
        with reading_archive(self._memberships_file(number)) as parts:
            return pl.read_parquet(parts["seats.parquet"])

    def keep_stage(self, target: str, staged: Path, change: Change) -> None:
        write_archive(self._stage(target, staged), state_parts(change.state) | _outgoing(change))

    def stage(self, target: str, staged: Path) -> Change | None:
        """The change that waits with this staged file, unless the history has moved past it."""
        if not self._stage(target, staged).exists():
            return None
        with reading_archive(self._stage(target, staged)) as parts:
            change = Change(state_from(parts), pl.read_parquet(parts["seats.parquet"]), _page(parts))
        return change if change.state.releases[:-1] == self.releases else None

    def commit(self, change: Change, release: bytes, report: Path | None) -> None:
        """Raises StaleError unless the stored state is still the one that this history read."""
        label = {"number": len(self.releases), "report": report and self.relative(report)}
        outgoing = {"label.json": json.dumps(label).encode(), "release": release, **_outgoing(change)}
        outbox, state = (atomic.staging_path(self.folder / name) for name in ("outbox.zip", "state.zip"))
        try:
            write_archive(outbox, outgoing)
            write_archive(state, state_parts(change.state))
            self._remove_hidden(but=(outbox, state))
            if self._state_digest() != self._seen:
                raise self._lost_lock()
            written = sha256_of(state)
            atomic.commit(outbox, self.folder / "outbox.zip", private=True)
            atomic.commit(state, self.folder / "state.zip", private=True)
        except (InputError, FileNotFoundError) as error:
            if isinstance(error.__cause__ or error, FileNotFoundError):
                raise self._lost_lock() from None
            raise
        finally:
            outbox.unlink(missing_ok=True)
            state.unlink(missing_ok=True)
        self.state, self._seen = change.state, written
        self._complete(_Outbox.of(outgoing))

    def finish(self) -> None:
        """Complete the last commit, or remove the traces of one that did not happen."""
        file = self.folder / "outbox.zip"
        if not file.exists():
            return
        with reading_archive(file) as parts:
            outbox = _Outbox.of(parts)
        if outbox.number > len(self.releases):
            raise InputError(f"The history {self.folder} is older than its last commit. {RESTORE}")
        if outbox.number == len(self.releases):
            file.unlink(missing_ok=True)
        else:
            self._complete(outbox)

    def _complete(self, outbox: _Outbox) -> None:
        file = self.folder / "outbox.zip"
        write_archive(self._memberships_file(outbox.number), {"seats.parquet": outbox.memberships})
        self._deliver(self.releases[outbox.number], outbox.release)
        for stale in self.folder.glob("stage-*"):
            stale.unlink(missing_ok=True)
        try:
            reporting.write(self.folder / outbox.report if outbox.report else None, outbox.page)
        except InputError:
            file.unlink(missing_ok=True)
            raise
        file.unlink(missing_ok=True)
        atomic.sync_folder(self.folder)

    def _remove_hidden(self, but: Collection[Path] = ()) -> None:
        for hidden in self.folder.glob(".*.staged*"):
            if hidden not in but:
                hidden.unlink(missing_ok=True)

    def _state_digest(self) -> str | None:
        try:
            return sha256_of(self.folder / "state.zip")
        except (FileNotFoundError, PermissionError):
            return None

    def _lost_lock(self) -> StaleError:
        return StaleError(
            f"The history {self.folder} changed while this job held its lock, so nothing was published. "
            "The lock file was removed, or the disk dropped the lock. Run the job again."
        )

    def _deliver(self, record: Record, release: bytes) -> None:
        target = (self.folder / record.target).resolve()
        # A fixed name, so that the next try clears away what a killed one left.
        copy = target.with_name(f".{record.sha256[:16]}.staged")
        try:
            with atomic.writing(target):
                copy.unlink(missing_ok=True)
                with atomic.create_private(copy) as stream:
                    stream.write(release)
                series_tag.leave_beside(target, record)
            atomic.commit(copy, target)
        except InputError as error:
            raise InputError(f"{error} The history holds the release, and its next use writes it.") from error

    def _memberships_file(self, number: int) -> Path:
        return self.folder / f"seats-{number:06}.zip"

    def _stage(self, target: str, staged: Path) -> Path:
        names = json.dumps([self.relative(target), self.relative(staged)])
        return self.folder / f"stage-{hashlib.sha256(names.encode()).hexdigest()[:32]}.zip"


def holds_releases(folder: Path) -> bool:
    """Whether anything was ever committed to a history in this folder, damaged or not."""
    return (folder / "state.zip").exists() or any(folder.glob("seats-*"))


def _outgoing(change: Change) -> dict[str, bytes]:
    page = {} if change.page is None else {"report.html": change.page.encode(errors="replace")}
    return {"seats.parquet": packed(change.memberships), **page}


def _page(parts: dict[str, bytes]) -> str | None:
    return parts["report.html"].decode() if "report.html" in parts else None


@contextmanager
def opened(folder: Path) -> Iterator[History]:
    """The history, with its last commit complete. Waits while another process has it."""
    folder = folder.resolve()
    lock = FileLock(folder / "lock", timeout=LOCK_SECONDS, mode=0o600)
    with atomic.writing(folder):
        _make_private(folder)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"Another job holds the history {folder}. Run again when it ends.") from None
    try:
        store = History(folder)
        store.finish()
        yield store
    finally:
        lock.release()


def _make_private(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"The history {folder} is a file, and a history is a folder. Name another place.")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    names = [path.name for path in folder.iterdir() if not is_system_entry(path.name)]
    if "state.zip" not in names and not all(name in _NAMES or name.startswith(_PREFIXES) for name in names):
        raise InputError(f"The folder {folder} holds other files, and no history. Name a folder of its own.")
    # Some mounted file systems have no permissions.
    with suppress(OSError):
        folder.chmod(0o700)
    atomic.require_private(folder, "the history")
