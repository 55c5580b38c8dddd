"""Numbers and times, scaled to [0, 1]."""

import math
from dataclasses import dataclass
from datetime import date, datetime, time
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats
from ldiv_polars.errors import InputError
from ldiv_polars.space.axis import Axis, Encoded, SortKey, Weighted
from ldiv_polars.space.groups import Groups
from ldiv_polars.space.kinds import Numeric
from ldiv_polars.space.points import MISSING
from ldiv_polars.space.values import Table, cells_of, cleaned, column

_EXACT = 2**53


@dataclass(frozen=True, eq=False)
class NumericAxis(Axis):
    """`low` and `high` are physical values: ticks for a time, and the unscaled integer for a Decimal."""

    name: str
    low: float
    high: float
    reach: float
    """The share of the scale that the data covers. Loss is measured against the data, not the bounds."""

    def encode(self, rows: pl.DataFrame) -> Encoded:
        cells = cells_of(rows, self.name).to_physical()
        low, high = self.low, self.high
        if cells.dtype.is_integer() and max(-low, high) >= _EXACT:
            # Subtracting modulo 2^128 is exact, where floats would merge neighbouring integers.
            start = pl.Series([int(low) % 2**128], dtype=pl.UInt128)
            cells, low, high = cells.cast(pl.UInt128, wrap_numerical=True) - start, 0, high - low
        numbers = cells.cast(pl.Float64).to_numpy()
        if math.isinf(high - low):
            numbers, low, high = numbers / 2, low / 2, high / 2
        unit = numbers - float(low)
        unit /= float(high - low) or 1.0
        unit += 0.0  # No -0.0, whose bits differ from those of 0.0.
        unit[np.isnan(unit)] = MISSING
        return {self.name: unit}

    def sort_keys(self, rows: pl.DataFrame, encoded: Encoded) -> list[SortKey]:
        cells, span = cells_of(rows, self.name), self.high - self.low
        if cells.dtype.is_float() or span > 2**32:
            return [cleaned(cells)]
        steps = np.rint(encoded[self.name] * (span or 1)).astype(np.int64)
        return [(np.minimum(steps, int(span) + 1, out=steps), int(span) + 2)]

    def coordinates(self, encoded: Encoded, norm: int) -> Weighted:
        yield encoded[self.name], 1.0

    def spans(self, encoded: Encoded) -> Weighted:
        yield encoded[self.name], 1.0

    def loss(self, encoded: Encoded, groups: Groups) -> dict[str, float]:
        return {self.name: span_loss(groups, groups.widths(encoded[self.name]), self.reach)}


def span_loss(groups: Groups, widths: Floats, reach: float) -> float:
    return groups.over_rows(np.minimum(widths / (reach or 1.0), 1.0))


def extremes(table: Table, name: str) -> tuple[Any, Any]:
    """The least and largest physical value, or None twice where all are missing."""
    cells = column(name).to_physical()
    low, high = table.summary(low=cells.min(), high=cells.max()).row(0)
    if low is None or (isinstance(low, float) and math.isnan(low)):
        return None, None
    if math.isinf(low) or math.isinf(high):
        raise InputError(
            f"Column {name!r} holds an infinite value, so it has no range to measure by. "
            "Replace infinities with null or with a finite limit."
        )
    return low + 0, high + 0


def fit_numeric(table: Table, name: str, kind: Numeric) -> NumericAxis:
    least, most = extremes(table, name)
    if least is None:
        return NumericAxis(kind.weight, name, 0, 0, 1.0)
    if kind.bounds is None:
        return NumericAxis(kind.weight, name, least, most, 1.0)
    dtype = table.schema[name]
    low = least if kind.bounds[0] is None else _physical(name, kind.bounds[0], dtype, upper=False)
    high = most if kind.bounds[1] is None else _physical(name, kind.bounds[1], dtype, upper=True)
    if least < low or most > high:
        raise InputError(
            f"Column {name!r} holds values {'below' if least < low else 'above'} its bounds {kind.bounds}. "
            "Widen the bounds, or clip the column."
        )
    reach = (Fraction(most) - Fraction(least)) / ((Fraction(high) - Fraction(low)) or 1)
    return NumericAxis(kind.weight, name, low, high, float(reach))


def _physical(name: str, bound: Any, dtype: pl.DataType, upper: bool) -> float:
    """A bound in the column's own units."""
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
            f"The bound {bound!r} does not suit column {name!r}, which is {dtype.base_type()}. "
            "Give finite bounds of the column's own type."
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
