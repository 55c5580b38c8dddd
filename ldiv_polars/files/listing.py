"""Which files a source names, and whether an output would land among them."""

import os
import re
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path

from ldiv_polars.errors import InputError

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_PATTERN = re.compile(r"[*?\[]")


def is_url(location: str) -> bool:
    return bool(_URL.match(location))


def split_pattern(source: str) -> tuple[Path, tuple[str, ...]]:
    """The fixed start of a path, and the pattern after it. A name that exists is never a pattern."""
    parts = Path(source).parts
    for depth, part in enumerate(parts):
        if _PATTERN.search(part) and not os.path.lexists(Path(*parts[: depth + 1])):
            return Path(*parts[:depth]), parts[depth:]
    return Path(source), ()


def source_files(source: str) -> list[Path]:
    """A file, the matches of a glob, or all below a folder; hidden and `_` files are not data."""
    root, pattern = split_pattern(source)
    if not pattern and root.is_file():
        return [root]
    if not pattern and root.exists() and not root.is_dir():
        raise InputError(f"{source} is a pipe or a device. Save the table as a file first.")
    matches = [path for path in root.glob("/".join(pattern)) if _is_data(path, root)] if pattern else [root]
    files = {file for match in matches for file in _files_below(match)}
    if not files:
        cause = "matches no file" if pattern else "holds no data file" if root.is_dir() else "does not exist"
        raise InputError(f"The source {source} {cause}. Check the path.")
    return sorted(files)


def _is_data(path: Path, root: Path) -> bool:
    return not any(part.startswith((".", "_")) and "=" not in part for part in path.relative_to(root).parts)


def _files_below(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path] if path.is_file() else []
    return [file for child in path.iterdir() if _is_data(child, path) for file in _files_below(child)]


def same_file(first: Path, second: Path) -> bool:
    try:
        return first.resolve() == second.resolve() or first.samefile(second)
    except OSError:
        return False


def refuse_overlap(role: str, output: Path, sources: Sequence[str]) -> None:
    """Refuse an output that would replace a source, or be read as one by the next run."""
    spellings = (output.resolve(), output.parent.resolve() / output.name)
    for source in sources:
        if is_url(source):
            continue
        root, pattern = split_pattern(source)
        root = root.resolve()
        files = source_files(source)
        if any(same_file(output, file) for file in files):
            raise InputError(f"The {role} {output} is the source, which would be lost. Name another file.")
        if any(file.resolve().is_relative_to(spellings[0]) for file in files):
            raise InputError(f"The {role} {output} is a folder that holds the source. Name another place.")
        if any(
            path.is_relative_to(root) and _matches(path.relative_to(root).parts, pattern)
            for path in spellings
        ):
            raise InputError(
                f"The {role} {output} lies inside the source {source}, so the next run would read it as "
                "private data. Write it somewhere else."
            )


def refuse_url_overlap(target: str, sources: Sequence[str]) -> None:
    """The same for an object store, by the names alone."""
    parts = tuple(target.rstrip("/").split("/")[1:])
    for source in filter(is_url, sources):
        pattern = tuple(source.rstrip("/").split("/")[1:])
        if parts == pattern[: len(parts)] or _matches((*parts, "part-00000-of-00001.parquet"), pattern):
            raise InputError(
                f"The target {target} is, holds or lies inside the source {source}. Part the two."
            )


def _matches(parts: tuple[str, ...], pattern: tuple[str, ...]) -> bool:
    """Whether the pattern matches this path or a folder above it."""
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_matches(parts[skip:], pattern[1:]) for skip in range(len(parts) + 1))
    return bool(parts) and fnmatch(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])
