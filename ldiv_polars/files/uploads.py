"""Audited files to an object store. Each goes up under a hidden name, and gets its own once all are there.

A store cannot rename a folder. So each part's name says how many there are, and a marker is written last.
"""

import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeAlias

from ldiv_polars.errors import InputError
from ldiv_polars.files.stores import locate
from ldiv_polars.files.work_folder import WorkFolder

TaskRunner: TypeAlias = Callable[[str, Callable[[Any], None], Iterable[Any]], object]
"""Given the name of a step, runs a function on each task."""

MARKER = "_SUCCESS"
_HIDDEN = "_ldiv-upload-"
_MOST_COPIED = 5 << 30


@contextmanager
def _writing(url: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {url}: {error}. Check the bucket and the credentials.") from error


def names_in(url: str) -> list[str]:
    from pyarrow import fs

    system, path = locate(url)
    return sorted(
        found.base_name for found in system.get_file_info(fs.FileSelector(path, allow_not_found=True))
    )


def check_free(url: str, is_folder: bool) -> None:
    from pyarrow import fs

    system, path = locate(url)
    with _writing(url):
        bucket = path.partition("/")[0]
        if bucket and system.get_file_info(bucket).type == fs.FileType.NotFound:
            raise InputError(f"Cannot write {url}: there is no bucket {bucket!r}.")
        if is_folder and any(not name.startswith(_HIDDEN) for name in names_in(url)):
            raise InputError(
                f"The folder {url} is not empty, and an object store cannot replace a folder in one step. "
                "Name a new one, or remove it first."
            )


def upload(run_tasks: TaskRunner, stage: WorkFolder, names: list[str], url: str, is_folder: bool) -> None:
    system, path = locate(url)
    folder = url.rstrip("/") if is_folder else url.rpartition("/")[0]
    root, token = locate(folder)[1], secrets.token_hex(8)
    hidden = [f"{_HIDDEN}{token}-{number}" for number in range(len(names))]
    finals = [f"{root}/{name}" for name in names] if is_folder else [path]
    moved: list[str] = []
    try:
        run_tasks("Uploading", partial(_send, stage, folder), zip(names, hidden, strict=True))
        check_free(url, is_folder)
        with _writing(url):
            for name, final in zip(hidden, finals, strict=True):
                if is_folder:
                    moved.append(final)
                system.copy_file(f"{root}/{name}", final)
            if is_folder:
                system.open_output_stream(f"{root}/{MARKER}").close()
        moved.clear()
    finally:
        for leftover in (*moved, *(f"{root}/{name}" for name in hidden)):
            with suppress(OSError):
                system.delete_file(leftover)


def _send(stage: WorkFolder, folder: str, names: tuple[str, str]) -> None:
    system, root = locate(folder)
    with _writing(folder), stage.open(names[0]) as source:
        size = source.seek(0, 2)
        source.seek(0)
        _check_size(system, size)
        with system.open_output_stream(f"{root}/{names[1]}", compression=None) as sink:
            shutil.copyfileobj(source, sink, 8 << 20)
        if system.get_file_info(f"{root}/{names[1]}").size != size:
            raise OSError("the upload is incomplete")


def _check_size(system: Any, size: int) -> None:
    if system.type_name == "s3" and size > _MOST_COPIED:
        raise InputError(
            f"A file of the release has {size / 2**30:.1f} GB, and S3 gives a name in one step to "
            "5 GB at most. Name a folder as the target, by ending it with a slash."
        )
