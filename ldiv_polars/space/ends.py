"""The ends that an owner declares for a number or a time, as values of its column."""

import math
from datetime import date, datetime, time
from fractions import Fraction
from typing import Any

import polars as pl

from ldiv_polars.errors import InputError


def clip_ends(name: str, clip: tuple[Any, Any] | None, dtype: pl.DataType) -> pl.Series:
    """The low and the high end in the column's dtype. Null where none is given, or no value can reach it."""
    ends = pl.Series("cell", dtype=dtype)
    for end, upper in zip(clip or (None, None), (False, True), strict=True):
        unbounded = end is None or end == (math.inf if upper else -math.inf)
        ends.append(ends.clear(1) if unbounded else _value(name, end, dtype, upper))
    return ends


def clipped(cells: pl.Series, ends: pl.Series) -> pl.Series:
    """Each value beyond an end as that end. Missing must be null, and not NaN."""
    for end, beyond in ((ends[:1], pl.Series.lt), (ends[1:], pl.Series.gt)):
        if not end.has_nulls():
            cells = pl.select(cell=pl.when(beyond(cells, end)).then(end).otherwise(cells)).to_series()
    return cells


def from_ticks(ticks: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Physical values in their dtype, or null where it cannot hold them."""
    if isinstance(dtype, pl.Decimal):
        return (ticks.cast(pl.String) + f"e-{dtype.scale}").cast(dtype, strict=False)
    return (ticks.cast(pl.Int64, strict=False) if dtype.is_temporal() else ticks).cast(dtype, strict=False)


def _value(name: str, end: Any, dtype: pl.DataType, upper: bool) -> pl.Series:
    number = physical(name, end, dtype, upper)
    wide = pl.Float64 if dtype.is_float() else pl.Int128 if number < 0 else pl.UInt128
    value = from_ticks(pl.Series([number], dtype=wide, strict=False), dtype)
    if value.has_nulls() and (number > 0) != upper:
        raise InputError(
            f"The clip of column {name!r} ends at {end!r}, which {dtype} cannot hold. Change it."
        )
    return value


def physical(name: str, bound: Any, dtype: pl.DataType, upper: bool) -> float:
    """A declared end in the column's own units: ticks for a time, the unscaled integer for a Decimal."""
    try:
        if dtype.is_temporal():
            return _ticks(bound, dtype)
        exact = Fraction(str(bound))
        if dtype.is_float():
            return (max if upper else min)(float(exact), _as_stored(float(exact), dtype))
        exact *= 10 ** (dtype.scale if isinstance(dtype, pl.Decimal) else 0)
        return int(math.ceil(exact) if upper else math.floor(exact))
    except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError) as error:
        raise InputError(
            f"The end {bound!r} does not suit column {name!r}, which is {dtype.base_type()}. "
            "Give finite bounds, or a clip, of the column's own type."
        ) from error


def _as_stored(number: float, dtype: pl.DataType) -> float:
    stored = float(pl.Series([number]).cast(dtype).item())
    return stored if math.isfinite(stored) else number


def _ticks(bound: Any, dtype: pl.DataType) -> int:
    if isinstance(bound, str):
        bound = time.fromisoformat(bound) if dtype == pl.Time else datetime.fromisoformat(bound)
    if isinstance(bound, date) and not isinstance(bound, datetime):
        bound = datetime.combine(bound, time())
    cell = pl.Series([bound])
    if cell.dtype.base_type() != (pl.Datetime if dtype == pl.Date else dtype.base_type()):
        raise TypeError(bound)
    if isinstance(dtype, pl.Datetime) and bound.tzinfo is None:
        cell = cell.dt.replace_time_zone(dtype.time_zone)
    return int(cell.cast(dtype).to_physical().item())
