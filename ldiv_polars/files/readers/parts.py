"""Typed files as one table, though their columns may differ in number, order and width."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files import memory
from ldiv_polars.files.request import Request
from ldiv_polars.files.source_file import SourceFile
from ldiv_polars.space.values import is_text
from ldiv_polars.wording import warn

_HELD_BLOCKS = 2


class Part(NamedTuple):
    """One file, as blocks of rows. A column's dtype is None where Polars has none for it."""

    file: SourceFile
    schema: Mapping[str, pl.DataType | None]
    block_rows: Sequence[int]
    read: Callable[[int, str], Any]
    """Gives one column of one block, as an Arrow table or a Polars frame."""


def join(parts: Sequence[Part], request: Request) -> pl.LazyFrame:
    """Each column is a function of the row number, so a slice reads only the blocks that hold it."""
    filled = [part for part in parts if sum(part.block_rows)] or parts[:1]
    names = list(dict.fromkeys(name for part in filled for name in part.schema))
    files = [part.file for part in filled]
    # Where a name is unknown, the caller needs all the columns to suggest another.
    known = {*names, *(key for file in files for key in file.keys)}
    offered = names if not known.issuperset(request.wanted or ()) else list(filter(request.takes, names))
    row, columns = pl.col("row"), []
    for name in offered:
        dtype = _common_dtype(name, filled, request)
        columns.append(row.map_batches(_Column(filled, name, dtype), dtype, is_elementwise=True).alias(name))
    ends = pl.Series(np.cumsum([sum(part.block_rows) for part in filled]))
    for keys in folder_columns(files, names, request):
        find = partial(_keys_of, ends, keys.alias(""))
        columns.append(row.map_batches(find, keys.dtype, is_elementwise=True).alias(keys.name))
    return pl.select(row=pl.int_range(ends[-1]), eager=False).select(columns)


def join_whole(
    files: Sequence[SourceFile], read: Callable[[SourceFile], Part], request: Request
) -> pl.LazyFrame:
    """Files that must be read whole, as one table in memory. Those that would not fit are refused unread."""
    memory.check_whole_files(sum(file.size for file in files))
    return join([read(file) for file in files], request).collect().lazy()


def folder_columns(files: Sequence[SourceFile], real: Sequence[str], request: Request) -> pl.DataFrame:
    """The folders' keys, typed, with a row for each file. A `real` column wins over a key of its name."""
    from ldiv_polars.files.csv.types import Cells, type_columns

    found = dict.fromkeys(key for file in files for key in file.keys)
    names = [name for name in found if name not in real and request.takes(name)]
    for name in names:
        if lacking := next((file for file in files if name not in file.keys), None):
            _cannot_read(f"{lacking.name} lies in no folder {name}=..., as other files do.", name, request)
    cells = {name: [file.keys.get(name, "") for file in files] for name in names}
    # The folder country=NA names a value, since a missing one has a spelling of its own.
    missing = replace(request.reading.missing, everywhere=request.reading.missing.everywhere or ())
    plain = replace(request, reading=replace(request.reading, missing=missing), measured=(), exact=names)
    return type_columns([Cells(pl.DataFrame(cells), ",", None)], names, plain)


def _cannot_read(cause: str, name: str, request: Request) -> None:
    """A column that cannot be read in full stops the run if it was asked for by name."""
    if request.wanted is None:
        warn(f"{cause} Column {name!r} is read as missing there.")
    elif name in request.wanted:
        raise InputError(f"{cause} Correct that file, pick the others with a glob, or give {name!r} no role.")


def _common_dtype(name: str, parts: Sequence[Part], request: Request) -> pl.DataType:
    if lacking := next((part for part in parts if name not in part.schema), None):
        _cannot_read(
            f"Column {name!r} is in some files of the source, but not in {lacking.file.name}.", name, request
        )
    if odd := next((part for part in parts if name in part.schema and part.schema[name] is None), None):
        _cannot_read(
            f"In {odd.file.name}, column {name!r} has a type that Polars cannot hold.", name, request
        )
    found = {dtype: part for part in parts if (dtype := part.schema.get(name)) not in (None, pl.Null)}
    dtypes = cast(list[pl.DataType], list(found))
    if len(dtypes) < 2:
        return dtypes[0] if dtypes else pl.Null()
    if (wider := _wider(dtypes)) is not None:
        return wider
    if name in request.reading.types and not any(dtype.is_nested() for dtype in dtypes):
        return pl.String()
    clash = " and ".join(f"{dtype.base_type()} in {found[dtype].file.name}" for dtype in dtypes[:3])
    if request.wanted is not None and name in request.wanted:
        raise InputError(
            f"Column {name!r} is {clash}, and no type or time zone holds them all. "
            f"Give it one in every file, or say what it holds, as with types={{{name!r}: 'text'}}."
        )
    _cannot_read(f"Column {name!r} is {clash}.", name, request)
    return pl.Null()


def _wider(dtypes: list[pl.DataType]) -> pl.DataType | None:
    """A dtype that holds the values of all these, if they are of one kind."""
    if all(map(is_text, dtypes)):
        return pl.String()
    if all(dtype in (pl.Date, pl.Datetime) for dtype in dtypes):
        zones = {getattr(dtype, "time_zone", None) for dtype in dtypes}
        if len(zones) > 1 and None in zones:
            return None
        return pl.Datetime("us", zones.pop() if len(zones) == 1 else "UTC")
    if all(dtype.is_numeric() for dtype in dtypes) or len({dtype.base_type() for dtype in dtypes}) == 1:
        empty = (pl.DataFrame(schema={"cell": dtype}) for dtype in dtypes)
        try:
            return pl.concat(empty, how="vertical_relaxed").schema["cell"]
        except pl.exceptions.PolarsError:
            return None
    return None


def _keys_of(ends: pl.Series, keys: pl.Series, rows: pl.Series) -> pl.Series:
    """From row numbers to their files' keys."""
    return keys.gather(ends.search_sorted(rows, side="right"))


class _Column:
    """From row numbers to one column's cells. Batches come nearly in order, so the last blocks are kept."""

    def __init__(self, parts: Sequence[Part], name: str, dtype: pl.DataType) -> None:
        self._parts, self._name, self._dtype = parts, name, dtype
        self._blocks = [(part, block) for part in parts for block in range(len(part.block_rows))]
        self._starts = np.cumsum([0, *(rows for part in parts for rows in part.block_rows)])
        self._held: dict[int, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Column, (self._parts, self._name, self._dtype)

    def __call__(self, rows: pl.Series) -> pl.Series:
        numbers = rows.to_numpy()
        blocks = np.searchsorted(self._starts, numbers, side="right") - 1
        runs = np.split(numbers, cuts := np.flatnonzero(np.diff(blocks)) + 1)
        cells = [
            self._cells(int(blocks[at]), run) for at, run in zip([0, *cuts], runs, strict=True) if len(run)
        ]
        return pl.concat([pl.Series("", dtype=self._dtype), *cells], rechunk=True)

    def _cells(self, number: int, rows: Any) -> pl.Series:
        part, block = self._blocks[number]
        if self._dtype == pl.Null or part.schema.get(self._name) is None:
            return pl.Series("", dtype=self._dtype).clear(len(rows))
        with self._lock:
            if number not in self._held:
                if len(self._held) == _HELD_BLOCKS:
                    del self._held[next(iter(self._held))]
                self._held[number] = part.read(block, self._name)
            whole = self._held[number]
        first, last = int(rows.min()), int(rows.max())
        span = pl.DataFrame(whole.slice(first - int(self._starts[number]), last - first + 1))
        cells = span.to_series().alias("").gather(rows - first)
        if cells.dtype.is_float() and cells.dtype != self._dtype:
            # By way of its digits, so that a Float32 of 1.51 meets the 1.51 of another file.
            cells = cells.cast(pl.String)
        return cells.cast(self._dtype)
