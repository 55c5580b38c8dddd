"""Whether an output would replace a source, or land among its files."""

from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path

from ldiv_polars.errors import InputError
from ldiv_polars.files.listing import is_url, same_file, source_files, split_pattern


def refuse_overlap(role: str, output: Path, sources: Sequence[str]) -> None:
    """Refuse an output that would replace a source, or be read as one by the next run."""
    spellings = (output.resolve(), output.parent.resolve() / output.name)
    for source in sources:
        if is_url(source):
            continue
        start, pattern = split_pattern(source)
        root = Path(start).resolve()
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
