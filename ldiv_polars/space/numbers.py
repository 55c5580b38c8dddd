"""Numbers and times, scaled to [0, 1]."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats
from ldiv_polars.errors import InputError
from ldiv_polars.space.axis import Axis, Encoded, SortKey, Weighted
from ldiv_polars.space.ends import clip_ends, clipped, physical
from ldiv_polars.space.groups import Groups
from ldiv_polars.space.kinds import Numeric
from ldiv_polars.space.points import MISSING
from ldiv_polars.space.scales import LogScale, RankScale, fit_log, fit_rank
from ldiv_polars.space.tails import Tail, tail_of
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
    clip: pl.Series
    """The two ends of `clip_ends`."""
    scale: LogScale | RankScale | None = None
    """None where gaps are linear."""
    tail: Tail = Tail()  # noqa: RUF009

    @property
    def is_clipped(self) -> bool:
        return self.clip.null_count() < 2

    def cells(self, rows: pl.DataFrame) -> pl.Series:
        """The column as it may be published: no value lies beyond the clip."""
        cells = cells_of(rows, self.name)
        return clipped(cleaned(cells), self.clip) if self.is_clipped else cells

    def encode(self, rows: pl.DataFrame) -> Encoded:
        cells = self.cells(rows).to_physical()
        unit = self._linear(cells) if self.scale is None else self.scale.place(cells)
        unit += 0.0  # No -0.0, whose bits differ from those of 0.0.
        unit[np.isnan(unit)] = MISSING
        return {self.name: unit}

    def _linear(self, cells: pl.Series) -> Floats:
        low, high = self.low, self.high
        if cells.dtype.is_integer() and max(-low, high) >= _EXACT:
            # Subtracting modulo 2^128 is exact, where floats would merge neighbouring integers.
            start = pl.Series([int(low) % 2**128], dtype=pl.UInt128)
            cells, low, high = cells.cast(pl.UInt128, wrap_numerical=True) - start, 0, high - low
        numbers = cells.cast(pl.Float64).to_numpy()
        if math.isinf(high - low):
            numbers, low, high = numbers / 2, low / 2, high / 2
        unit: Floats = numbers - float(low)
        unit /= float(high - low) or 1.0
        return unit

    def sort_keys(self, rows: pl.DataFrame, encoded: Encoded) -> list[SortKey]:
        cells, span = self.cells(rows), self.high - self.low
        if cells.dtype.is_float() or span > 2**32 or self.scale is not None:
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


def extremes(table: Table, name: str, clip: pl.Series | None = None) -> tuple[Any, Any]:
    """The least and largest physical value, or None twice where all are missing."""
    found = table.summary(low=column(name).min(), high=column(name).max())
    ends = cleaned(pl.concat([found["low"], found["high"]]))
    low, high = (ends if clip is None else clipped(ends, clip)).to_physical()
    if low is None:
        return None, None
    if math.isinf(low) or math.isinf(high):
        raise InputError(
            f"Column {name!r} holds an infinite value, so it has no range to measure by. "
            "Replace infinities with null or with a finite limit."
        )
    return low + 0, high + 0


def fit_numeric(table: Table, name: str, kind: Numeric) -> NumericAxis:
    dtype = table.schema[name]
    clip = clip_ends(name, kind.clip, dtype)
    least, most = extremes(table, name, clip)
    if least is None:
        return NumericAxis(kind.weight, name, 0, 0, 1.0, clip)
    bounds = kind.bounds or (None, None)
    low = least if bounds[0] is None else physical(name, bounds[0], dtype, upper=False)
    high = most if bounds[1] is None else physical(name, bounds[1], dtype, upper=True)
    if least < low or most > high:
        raise InputError(
            f"Column {name!r} holds values {'below' if least < low else 'above'} its bounds {kind.bounds}. "
            "Widen the bounds, or clip the column."
        )
    scale: LogScale | RankScale | None = None
    reach, tail = 1.0, tail_of(table, name, least, most, clip)
    if kind.scale == "rank":
        scale = fit_rank(table, name, clip)
    elif kind.scale == "log":
        scale = fit_log(name, dtype, low, high)
        reach = float(np.ptp(scale.place(pl.Series([float(least), float(most)]))))
    elif kind.bounds is not None:
        reach = float((Fraction(most) - Fraction(least)) / ((Fraction(high) - Fraction(low)) or 1))
    return NumericAxis(kind.weight, name, low, high, reach, clip, scale, tail)
