"""Hierarchies as people write them, brought to one shape: equally long paths from each leaf to one root."""

import csv
import io
import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.limits import MOST_LEVELS
from ldiv_polars.space.near_duplicates import warn_of_near_duplicates
from ldiv_polars.wording import listed

Paths: TypeAlias = tuple[tuple[str, ...], ...]

ROOT = "*"
_SEPARATORS = ";,\t|"


def paths_of(tree: object) -> Paths:
    """The checked paths of a mapping, a frame, rows of labels or an ARX file."""
    if isinstance(tree, str | os.PathLike):
        return _levelled(read_arx(tree))
    if isinstance(tree, pl.DataFrame | pl.LazyFrame):
        return _levelled(tree.lazy().collect().iter_rows())
    if isinstance(tree, Mapping):
        return _from_mapping(tree)
    if isinstance(tree, Iterable):
        rows = list(tree)
        if all(_is_many(row) for row in rows):
            return _levelled(rows)
    raise InputError(
        "A Hierarchy is made from a mapping, a Polars frame, rows of labels or the path of an ARX file, "
        f"not from this {type(tree).__name__}."
    )


def read_arx(path: str | os.PathLike[str], encoding: str | None = None) -> list[list[str]]:
    """The rows of an ARX hierarchy file."""
    from ldiv_polars.space.text import decode

    name = os.fspath(path)
    try:
        text = decode(Path(path).expanduser().read_bytes(), name, encoding)
        declared, _, rest = text.partition("\n")
        if declared.lower().startswith("sep=") and len(declared.rstrip("\r")) == 5:
            readings = [_split(rest, declared[4])]
        else:
            readings = [_split(text, separator) for separator in _SEPARATORS]
    except OSError as error:
        raise InputError(f"Cannot read the hierarchy file {name!r}: {error.strerror}.") from error
    except csv.Error as error:
        raise InputError(f"The hierarchy file {name!r} is not delimited text: {error}.") from error
    lines = max(readings, key=_plausibility)
    while lines and len(lines[0][1]) == 1:  # A title or a comment.
        lines = lines[1:]
    if not lines:
        raise InputError(
            f"The hierarchy file {name!r} has no line such as 'leaf;group;*'. "
            "Give one leaf a line, followed by its ancestors, parted by ';' or ','."
        )
    lines = _leaves_first(lines)
    if len(lines) > 2 and lines[0][1][-1] != ROOT and all(cells[-1] == ROOT for _, cells in lines[1:]):
        lines = lines[1:] if len(lines[0][1]) == len(lines[1][1]) else lines  # A header.
    width = max(len(cells) for _, cells in lines)
    for number, cells in lines:
        if not cells[0] and any(cell not in ("", ROOT) for cell in cells):
            raise InputError(f"Line {number} of the hierarchy file {name!r} has no leaf in its first cell.")
        if len(cells) == 1 and width > 1:
            raise InputError(
                f"Line {number} of the hierarchy file {name!r} has a leaf without ancestors. "
                "Add them, with the separator of the other lines, or remove the line."
            )
    # An accent may be stored as a character of its own, and must not split a group in two.
    paths = [[leaf, *(unicodedata.normalize("NFC", label) for label in above)] for _, (leaf, *above) in lines]
    groups = pl.Series([label for path in paths for label in path[1:-1]], dtype=pl.String)
    warn_of_near_duplicates(f"The hierarchy file {name!r}", groups.unique())
    return paths


def _leaves_first(lines: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Where the root stands in one column of all lines, it shows their direction, and where remarks begin."""
    below_header = lines[len(lines) > 2 :]
    shared = set.intersection(
        *({at for at, cell in enumerate(cells) if cell == ROOT} for _, cells in below_header)
    )
    if not shared or any(cells[-1] == ROOT for _, cells in below_header):
        return lines
    return [(number, cells[::-1] if 0 in shared else cells[: max(shared) + 1]) for number, cells in lines]


def _split(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """The lines that hold anything, numbered, without padding, trailing separators or empty columns."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    for _, cells in lines:
        while cells and not cells[-1]:
            cells.pop()
    lines = [(number, cells) for number, cells in lines if cells]
    margin = min((next(at for at, cell in enumerate(cells) if cell) for _, cells in lines), default=0)
    return [(number, cells[margin:]) for number, cells in lines]


def _plausibility(lines: list[tuple[int, list[str]]]) -> tuple[int, int]:
    """The right separator splits the most lines, and leaves the root alone in the last cell."""
    split = [cells for _, cells in lines if len(cells) > 1]
    return len(split), sum(cells[-1] == ROOT for cells in split)


def _is_many(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _from_mapping(mapping: Mapping[Any, Any]) -> Paths:
    values = list(mapping.values())
    if not any(_is_many(value) for value in values):
        return _levelled(_climbed(mapping))
    if any(isinstance(value, Mapping | set | frozenset) for value in values):
        return _levelled(_descended(mapping, ()))
    lists = {key: list(value) if _is_many(value) else [value] for key, value in mapping.items()}
    labels = [label for value in lists.values() for label in value]
    # Ancestors are shared between leaves, while children are not shared between parents.
    lasts = [value[-1] for value in lists.values() if value]
    if ROOT in labels or len(set(lasts)) < len(lasts):
        return _levelled([leaf, *ancestors] for leaf, ancestors in lists.items())
    parents: dict[Any, Any] = {}
    for parent, children in lists.items():
        for child in children:
            if parents.setdefault(child, parent) != parent:
                raise _two_parents(child, parents[child], parent)
    return _levelled(_climbed(parents))


def _climbed(parents: Mapping[Any, Any]) -> Iterator[list[Any]]:
    """Paths from a mapping of child to parent. A label that is its own parent is also a leaf."""
    inner = {parent for child, parent in parents.items() if child != parent}
    for start in parents:
        path = [start]
        while parents.get(path[-1]) not in (None, path[-1]):
            if parents[path[-1]] in path:
                raise InputError(
                    f"The hierarchy has a cycle through {listed(path)}. Remove one of its links."
                )
            path.append(parents[path[-1]])
        if start not in inner:
            yield path
        elif parents[start] == start:
            yield [start, start]


def _descended(branch: Any, above: tuple[Any, ...]) -> Iterator[tuple[Any, ...]]:
    if len(above) > MOST_LEVELS:
        raise _too_high()
    if isinstance(branch, Mapping) and branch:
        for label, below in branch.items():
            yield from _descended(below, (label, *above))
    elif _is_many(branch) and len(branch):
        for below in sorted(branch, key=str) if isinstance(branch, set | frozenset) else branch:
            yield from _descended(below, above)
    else:
        yield above if branch is None or _is_many(branch) else (branch, *above)


def _levelled(rows: Iterable[Iterable[Any]]) -> Paths:
    """Paths under one root. A short path repeats its leaf, so that levels count from the root."""
    cells = [["" if label is None else str(label) for label in row] for row in rows]
    paths = [[label for label in row if label.strip()] for row in cells if row and row[0].strip()]
    if not paths:
        raise InputError("The hierarchy is empty. Give each value of the column with its ancestors.")
    if len({path[-1] for path in paths}) > 1 or max(map(len, paths)) == 1:
        paths = [path if path[-1] == ROOT and len(path) > 1 else [*path, ROOT] for path in paths]
    length = max(map(len, paths))
    if length > MOST_LEVELS:
        raise _too_high()
    levelled = tuple(dict.fromkeys((*[path[0]] * (length - len(path)), *path) for path in paths))
    for level in range(length - 1):
        seen: dict[str, tuple[str, ...]] = {}
        for path in levelled:
            first = seen.setdefault(path[level], path)
            if first[level + 1] != path[level + 1]:
                raise _two_parents(path[level], first[level + 1], path[level + 1])
    return levelled


def _two_parents(node: object, one: object, other: object) -> InputError:
    if node == ROOT:
        return InputError(
            f"In the hierarchy, labels such as {one!r} and {other!r} follow the root {ROOT!r}. "
            "Each line must start with the leaf and end with the root: reorder or remove columns."
        )
    return InputError(
        f"In the hierarchy, {node!r} has two parents, {one!r} and {other!r}. Keep one, or rename a node."
    )


def _too_high() -> InputError:
    return InputError(f"The hierarchy has more than {MOST_LEVELS} levels, which is the limit. Merge some.")
