"""The user's missing codes and types, applied to a table that has types of its own. It stays lazy."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files.csv.layout import PADDING
from ldiv_polars.files.csv.missing import is_coded, is_coded_number
from ldiv_polars.files.csv.types import Cells, type_columns
from ldiv_polars.files.request import Request
from ldiv_polars.space.values import column, is_infinite_time, is_text


def apply_declared(table: pl.LazyFrame, request: Request) -> pl.LazyFrame:
    changed = []
    for name, dtype in table.collect_schema().items():
        codes, declared = request.missing_codes(name), request.reading.types.get(name)
        if request.takes(name) and (codes or declared):
            cells = without_codes(column(name), dtype, codes)
            changed.append(
                (cells if declared is None else _converted(table, cells, name, request)).alias(name)
            )
    return table.with_columns(changed) if changed else table


def without_codes(cells: pl.Expr, dtype: pl.DataType, codes: Sequence[str]) -> pl.Expr:
    """The cells, with null for each that equals one of the codes as a value of its own type."""
    if not codes:
        return cells
    if is_text(dtype):
        coded = is_coded(cells.cast(pl.String).str.strip_chars(PADDING), codes)
    elif dtype.is_numeric():
        coded = is_coded_number(cells, dtype, codes)
    elif dtype in (pl.Date, pl.Datetime):
        coded = pl.any_horizontal(pl.lit(False), *_coded_times(cells, dtype, codes))
    else:
        return cells
    return pl.when(~coded).then(cells)


def as_text(cells: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """A code that was stored as a float loses the .0 that it gained by that."""
    return cells.cast(pl.String).str.strip_suffix(".0") if dtype.is_float() else cells.cast(pl.String)


def _coded_times(cells: pl.Expr, dtype: pl.DataType, codes: Sequence[str]) -> Iterator[pl.Expr]:
    """A day stands for every time on it, and "infinity" for both infinite times."""
    infinite = is_infinite_time(cells, dtype)
    finite = pl.when(~infinite).then(cells)
    clock = finite.cast(pl.Datetime("us")) if dtype == pl.Date else finite.dt.replace_time_zone(None)
    for code in codes:
        if code.lower().lstrip("+-") in ("inf", "infinity"):
            yield infinite
        elif "-" in code[1:]:
            with suppress(ValueError):
                if ":" in code:
                    moment = datetime.fromisoformat(code).replace(tzinfo=None)
                    yield clock.dt.cast_time_unit("us").eq_missing(moment)
                else:
                    yield clock.dt.date().eq_missing(date.fromisoformat(code))


def _converted(table: pl.LazyFrame, cells: pl.Expr, name: str, request: Request) -> pl.Expr:
    dtype, declared = table.collect_schema()[name], request.reading.types[name]
    if (declared == "number" and dtype.is_numeric()) or (declared == "date" and dtype.is_temporal()):
        return cells
    if declared == "number" and dtype == pl.Boolean:
        return cells.cast(pl.Int64)
    if not (is_text(dtype) or dtype.is_numeric() or dtype in (pl.Boolean, pl.Date, pl.Datetime, pl.Time)):
        raise InputError(
            f"Column {name!r} is {dtype.base_type()}, and cannot be read as {declared}. Cast it."
        )
    if (
        dtype in (pl.Date, pl.Datetime)
        and table.select(is_infinite_time(cells, dtype).any()).collect().item()
    ):
        raise InputError(f"Column {name!r} holds an infinite date. Name it with missing='infinity'.")
    text = as_text(cells, dtype)
    if declared == "text":
        return text
    # Each distinct cell is parsed once, now, by the rules for CSV files.
    words = table.select(word=text.unique()).collect(engine="streaming").to_series().drop_nulls()
    trimmed = Cells(words.str.strip_chars(PADDING).to_frame(name), ",", None)
    values = type_columns([trimmed], [name], replace(request, measured=[name])).get_column(name).alias("")
    return text.replace_strict(words, values, default=None, return_dtype=values.dtype)
