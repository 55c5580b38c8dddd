"""A release as CSV cells: lists become JSON, and no text can run as a spreadsheet's formula."""

import json
from pathlib import Path
from typing import BinaryIO

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.release.footer import Footer
from ldiv_polars.space.values import Table

# Text that already starts with the guard is guarded again, so that two values never become one.
_FORMULA = "^'*(?:[\t\r\n]|\\s*[=+\\-@\uff1d\uff0b\uff0d\uff20])"
_NEGATIVE_NUMBER = r"^-[0-9]+(?:\.[0-9]+)?(?:e[+-]?[0-9]+)?$"


def write_csv(release: pl.DataFrame, stream: BinaryIO, separator: str, header: bool = True) -> None:
    Table(release).refuse_infinite_times(release.columns)
    names = _guarded(pl.Series(release.columns))
    cells = pl.DataFrame(
        [_cells(column.alias("")).alias(name) for column, name in zip(release, names, strict=True)]
    )
    cells.write_csv(stream, separator=separator, include_header=header)


def scan_written(path: Path | str | bytes, footer: Footer, separator: str) -> pl.LazyFrame:
    """A file made by `write_csv`, as text, but for the columns that `verify` must count with."""
    cells = pl.scan_csv(path, separator=separator, infer_schema=False, glob=False)
    cells = cells.rename({name: unguarded(name) for name in cells.collect_schema()})
    if footer.form == "centers":
        return cells.cast({"size": pl.UInt32})
    for name in footer.rule.columns if footer.form == "anatomy" else ():
        cells = with_lists(cells, name)
    return cells


def unguarded(name: str) -> str:
    return name.removeprefix("'") if pl.Series([name]).str.contains(_FORMULA).item() else name


def with_lists(cells: pl.LazyFrame, name: str) -> pl.LazyFrame:
    """The table with the JSON lists of one column decoded."""
    text = pl.nth(cells.collect_schema().names().index(name)).cast(pl.String)
    written = cells.select(text.unique()).collect().to_series()
    try:
        lists = [json.loads(cell, parse_float=str, parse_int=str, parse_constant=str) for cell in written]
    except (TypeError, ValueError):
        lists = [None]
    if not all(isinstance(values, list) for values in lists):
        raise InputError(f"Column {name!r} does not hold lists, as the form 'anatomy' would. Check the form.")
    words = [[None if value is None else str(value) for value in values] for values in lists]
    dtype = pl.List(pl.String)
    return cells.with_columns(text.replace_strict(written, pl.Series(words, dtype=dtype), return_dtype=dtype))


def _guarded(text: pl.Series) -> pl.Series:
    risky = (text.str.contains(_FORMULA) & ~text.str.contains(_NEGATIVE_NUMBER)).fill_null(False)
    return ("'" + text).zip_with(risky, text) if risky.any() else text


def _cells(column: pl.Series) -> pl.Series:
    if column.dtype == pl.List(pl.Float32):
        # By way of its digits: Python would widen a Float32 of 1.51 to 1.5099999904632568.
        column = column.cast(pl.List(pl.String)).cast(pl.List(pl.Float64))
    if column.dtype.is_nested():
        return _json(column)
    if column.dtype == pl.Duration:
        return column.dt.to_string("iso")
    if column.dtype == pl.Binary:
        return "0x" + column.bin.encode("hex")
    if column.dtype in (pl.String, pl.Categorical, pl.Enum):
        return _guarded(column.cast(pl.String))
    return column


def _json(column: pl.Series) -> pl.Series:
    if column.dtype == pl.List(pl.String):
        return (
            column.to_frame("a")
            .to_struct()
            .struct.json_encode()
            .str.slice(5)
            .str.head(-1)
            .replace("null", None)
        )
    return pl.Series(
        [
            None
            if cell is None
            else json.dumps(cell, default=_word, ensure_ascii=False, separators=(",", ":"))
            for cell in column.to_list()
        ],
        dtype=pl.String,
    )


def _word(value: object) -> str:
    return "0x" + value.hex() if isinstance(value, bytes) else str(value)
