"""Which files a source names. A disk and an object store are walked by the same rules."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

from ldiv_polars.errors import InputError
from ldiv_polars.files.leftovers import is_system_entry
from ldiv_polars.files.stores import check_profile, locate

T = TypeVar("T")

_ORIGIN = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://[^/]*")
_PATTERN = re.compile(r"[*?\[]")
_OPTIONS = re.compile(r"\?[^/]*=")
# Office's locks, Hadoop's marks of folders, and SAS's catalogs of labels.
_NOT_DATA = re.compile(r"~\$.*|.*_\$folder\$|.*\.sas7bcat", re.IGNORECASE)
_REQUESTS_AT_ONCE = 16


class Listed(NamedTuple):
    """A file of a source. `keys` holds the `key=value` folders between it and the folder that was named."""

    location: str
    size: int
    keys: Mapping[str, str]


class Entry(NamedTuple):
    """A file or, without a size, a folder."""

    location: str
    size: int | None

    @property
    def name(self) -> str:
        return self.location.rpartition("/")[2]


def is_url(location: str) -> bool:
    return bool(_ORIGIN.match(location))


def file_system(location: str) -> tuple[Any, str]:
    """The pyarrow file system of a path or URL, and the path in it. Like Polars, it takes keys literally."""
    from pyarrow import fs

    if not (origin := _ORIGIN.match(location)):
        return fs.LocalFileSystem(), location
    system, bucket = locate(origin[0])
    return system, bucket + location[origin.end() :]


def for_each(work: Callable[[Any], T], items: Sequence[Any], remote: bool) -> list[T]:
    """`work` on each item, in order. Requests to a store wait side by side."""
    if not remote or len(items) < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(work, items))


def entry_at(location: str) -> Entry | None:
    """What stands at a path or URL. A lone file on a disk is found without the cost of importing pyarrow."""
    if is_url(location):
        system, path = file_system(location)
        return _entry(location, system.get_file_info(path))
    if os.path.isfile(location):  # noqa: PTH113 - Path raises for a name that is too long
        return Entry(location, Path(location).stat().st_size)
    return Entry(location, None) if os.path.isdir(location) else None  # noqa: PTH112


def children(folder: str) -> list[Entry]:
    """The files and folders directly in a folder, hidden ones too."""
    from pyarrow import fs

    system, path = file_system(folder)
    found = system.get_file_info(fs.FileSelector(path))
    try:
        entries = [_entry(f"{folder.rstrip('/')}/{info.base_name}", info) for info in found]
    except UnicodeDecodeError:
        # pyarrow takes every name for UTF-8, which those on a disk need not be.
        entries = [entry_at(child.as_posix()) for child in Path(folder).iterdir()]
    return [entry for entry in entries if entry is not None]


def _entry(location: str, info: Any) -> Entry | None:
    if info.type.name not in ("File", "Directory"):
        return None
    return Entry(location, info.size if info.is_file else None)


def split_pattern(source: str) -> tuple[str, tuple[str, ...]]:
    """The fixed start of a path or URL, and the pattern after it. A name that exists is never a pattern."""
    if origin := _ORIGIN.match(source):
        if _OPTIONS.search(source):
            raise InputError("A URL must hold no options or credentials. Set them in the environment.")
        start, parts = origin[0], [part for part in source[origin.end() :].split("/") if part]
    else:
        anchor, *parts = Path(source).absolute().parts
        start = Path(anchor).as_posix()
    for depth, part in enumerate(parts):
        deeper = f"{start.rstrip('/')}/{part}"
        if _PATTERN.search(part) and entry_at(deeper) is None:
            return start, tuple(parts[depth:])
        start = deeper
    return start, ()


def list_source(source: str) -> list[Listed]:
    """A file, the matches of a glob, or all below a folder; hidden and `_` names are not data."""
    check_profile(source)
    root, pattern = split_pattern(source)
    top = entry_at(root)
    if top is None and not is_url(root) and os.path.exists(root):  # noqa: PTH110
        raise InputError(f"{source} is a pipe or a device. Save the table as a file first.")
    files = {} if top is None else _walk(top, pattern)
    if not files:
        cause = "matches no file" if pattern else "does not exist" if top is None else "holds no data file"
        raise InputError(f"The source {source} {cause}. Check the path.")
    return [Listed(location, size, _keys(location[len(root) :])) for location, size in sorted(files.items())]


def source_files(source: str) -> list[Path]:
    """The files of a source on a disk."""
    return [Path(file.location) for file in list_source(source)]


def same_file(first: Path, second: Path) -> bool:
    try:
        return first.resolve() == second.resolve() or first.samefile(second)
    except OSError:
        return False


def is_folder(location: str) -> bool:
    return (entry := entry_at(location.rstrip("/") or "/")) is not None and entry.size is None


def is_data(name: str) -> bool:
    hidden = name.startswith((".", "_")) and "=" not in name
    return not (hidden or is_system_entry(name) or _NOT_DATA.fullmatch(name))


def _walk(top: Entry, pattern: tuple[str, ...]) -> dict[str, int]:
    """Level by level. Each entry goes with what is left of the pattern; nothing left takes all below."""
    files: dict[str, int] = {}
    level = {(top, pattern)}
    while level:
        files |= {entry.location: entry.size for entry, left in level if entry.size is not None and not left}
        folders = list({entry.location for entry, _ in level if entry.size is None})
        inside = dict(zip(folders, for_each(children, folders, is_url(top.location)), strict=True))
        level = {
            (child, rest)
            for entry, left in level
            for child in inside.get(entry.location, ())
            if is_data(child.name)
            for rest in _after(child.name, left)
        }
    return files


def _after(name: str, pattern: tuple[str, ...]) -> list[tuple[str, ...]]:
    """What may be left of a pattern once this name has matched its start."""
    if not pattern:
        return [()]
    if pattern[0] == "**":
        return [pattern, *_after(name, pattern[1:])]
    return [pattern[1:]] if fnmatchcase(os.path.normcase(name), os.path.normcase(pattern[0])) else []


def _keys(below: str) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in below.split("/")[:-1])
    return {
        unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, sign, value in pairs
        if key and sign
    }
