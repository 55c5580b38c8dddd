"""The values that a column of a release can be counted by."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Longs
from ldiv_polars.space.ends import clipped, from_ticks
from ldiv_polars.space.values import cleaned, comparable, plain_dtype

_MOST_STEPS = 4_096


@dataclass(frozen=True, eq=False)
class Domain:
    """Code i stands for `values[i]`. The last value is always missing, whether or not anyone holds it."""

    values: pl.Series
    ordered: bool
    """Whether the values ascend in an order that means something."""
    fold: bool
    clip: pl.Series | None = None
    """Where an end is not null, the value at that end stands for all that lie beyond it too."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def missing(self) -> int:
        return len(self.values) - 1

    def codes(self, cells: pl.Series) -> Longs:
        """The code of each cell, or that of missing for a value that is not here."""
        cells = plain(cells).cast(self.values.dtype, strict=False)
        if self.clip is not None:
            cells = clipped(cells, self.clip)
        known = pl.DataFrame({"key": _keys(self.values, self.fold)}).with_row_index("code")
        distinct = cells.unique()
        codes = pl.DataFrame({"cell": distinct, "key": _keys(distinct, self.fold)}).join(known, on="key")
        found = cells.to_frame().join(codes, on="cell", how="left", maintain_order="left")
        return found["code"].fill_null(self.missing).to_numpy().astype(np.int64)


def plain(cells: pl.Series) -> pl.Series:
    """Cells under a plain name, with text as String and one missing value."""
    return cleaned(cells.alias("cell").cast(plain_dtype(cells.dtype)))


def listed_domain(values: pl.Series, ordered: bool, fold: bool, clip: pl.Series | None = None) -> Domain:
    """These values in this order. Of several spellings, the first stands for all."""
    keys = _keys(values := plain(values), fold)
    kept = values.filter(keys.is_first_distinct() & keys.is_not_null())
    return Domain(kept.extend_constant(None, 1), ordered, fold, clip)


def sorted_domain(parts: list[pl.Series], fold: bool, clip: pl.Series | None = None) -> Domain:
    """The values of these series, ascending, in the dtype and spelling of the first."""
    dtype = plain_dtype(parts[0].dtype)
    values = pl.concat([plain(part).cast(dtype, strict=False).unique().sort() for part in parts])
    if clip is not None:
        values = pl.concat([clipped(values, clip), clip])
    distinct = listed_domain(values, False, fold).values.sort()
    return listed_domain(distinct, dtype.is_numeric() or dtype.is_temporal(), fold, clip)


def steps_between(ends: pl.Series) -> pl.Series:
    """Every whole number or day from the least end to the largest, where the ends are such, and few fit."""
    ends, dtype = ends.drop_nulls(), ends.dtype
    if ends.is_empty() or not (dtype.is_integer() or dtype.is_float() or dtype == pl.Date):
        return ends.clear()
    numbers = ends.to_physical().cast(pl.Float64).to_numpy()
    low, high = float(numbers.min()), float(numbers.max())
    if high - low > _MOST_STEPS or max(-low, high) > 2**52 or (numbers % 1).any():
        return ends.clear()
    return from_ticks(pl.int_range(int(low), int(high) + 1, eager=True), dtype)


def _keys(cells: pl.Series, fold: bool) -> pl.Series:
    return pl.select(key=comparable(pl.lit(cells), cells.dtype, fold)).to_series()
