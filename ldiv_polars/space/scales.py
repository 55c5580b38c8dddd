"""Scales for numbers with a long tail. Each places physical values in [0, 1], and missing ones at NaN."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats
from ldiv_polars.errors import InputError
from ldiv_polars.space.elementary import log, log1p
from ldiv_polars.space.ends import clipped
from ldiv_polars.space.values import Table, cleaned

_MOST_KNOTS = 1 << 16
_TICKS_A_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}


@dataclass(frozen=True)
class LogScale:
    low: float
    high: float
    unit: float
    """The physical value that stands for 1."""

    def place(self, cells: pl.Series) -> Floats:
        low, high = self._logs(pl.Series([self.low, self.high]))
        return np.asarray(np.clip((self._logs(cells) - low) / ((high - low) or 1.0), 0.0, 1.0))

    def _logs(self, cells: pl.Series) -> Floats:
        numbers = cells.cast(pl.Float64).to_numpy() / self.unit
        return log(numbers) if self.low > 0 else np.asarray(log1p(np.abs(numbers)) * np.sign(numbers))


@dataclass(frozen=True, eq=False)
class RankScale:
    """The middle rank of each knot, from 0 to 1. A value between two knots is placed in proportion."""

    knots: Floats
    ranks: Floats

    def place(self, cells: pl.Series) -> Floats:
        numbers = _halves(cells)
        # np.interp may fuse its product and its sum, which changes the last bit on some processors.
        below = (np.searchsorted(self.knots, numbers, "right") - 1).clip(0)
        above = np.minimum(below + 1, len(self.knots) - 1)
        gaps = np.where(above > below, self.knots[above] - self.knots[below], np.inf)
        steps = (numbers - self.knots[below]) / gaps * (self.ranks[above] - self.ranks[below])
        return np.asarray((self.ranks[below] + steps).clip(0.0, 1.0))


def fit_log(name: str, dtype: pl.DataType, low: float, high: float) -> LogScale:
    unit = 10.0**dtype.scale if isinstance(dtype, pl.Decimal) else 1.0
    if isinstance(dtype, pl.Duration):
        unit = _TICKS_A_SECOND[dtype.time_unit]
    elif dtype.is_temporal():
        raise InputError(
            f"Column {name!r} is {dtype.base_type()}, which has no zero to take ratios from. "
            "Use the scale 'rank' in place of 'log'."
        )
    return LogScale(float(low), float(high), unit)


def fit_rank(table: Table, name: str, clip: pl.Series) -> RankScale:
    found = table.counts(name)
    numbers = _halves(clipped(cleaned(found["value"]), clip).to_physical())
    present = ~np.isnan(numbers)
    knots, codes = np.unique(numbers[present], return_inverse=True)
    counts = np.bincount(codes, found["count"].to_numpy()[present])
    middles = np.cumsum(counts) - counts / 2
    ranks = (middles - middles[0]) / ((middles[-1] - middles[0]) or 1.0)
    if len(knots) > _MOST_KNOTS:  # A layout travels to every worker, so it must stay small.
        after = np.searchsorted(ranks, np.linspace(0, 1, _MOST_KNOTS // 2))
        kept = np.union1d(after, np.maximum(after - 1, 0))
        knots, ranks = knots[kept], ranks[kept]
    return RankScale(knots, ranks)


def _halves(cells: pl.Series) -> Floats:
    """Halved, so that no difference of two floats overflows."""
    return np.asarray(cells.cast(pl.Float64).to_numpy() / 2)
