"""The rows of a crosstab along one column: its values, or the bands that a reader asks for."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from ldiv_polars.arrays import Longs
from ldiv_polars.errors import InputError
from ldiv_polars.release.reading.domain import Domain
from ldiv_polars.space.ends import physical

_MOST_BANDS = 10_000


@dataclass(frozen=True, eq=False)
class Binning:
    """`of` holds each code's bin. A clipped end may truly lie in any bin from `first` to `last`."""

    labels: pl.Series
    of: Longs
    first: Longs
    last: Longs


def binning(name: str, domain: Domain, bands: Any) -> Binning:
    """`bands` is None, a width or a list of breaks. A band holds its lower break, and not its upper one."""
    if bands is None:
        return Binning(domain.values, *[np.arange(len(domain))] * 3)
    if not domain.ordered:
        raise InputError(
            f"Column {name!r} has no order that the release states, so it cannot be cut into bands. "
            "Count it by its values, or give its order with kinds=."
        )
    values = domain.values.drop_nulls()
    breaks = _every(name, bands, values) if isinstance(bands, Real | Decimal) else list(bands)
    starts = _starts(name, breaks, domain)
    of = np.append(np.searchsorted(starts, np.arange(len(values)), "right"), len(breaks) + 1)
    first, last = of.copy(), of.copy()
    if domain.clip is not None and domain.clip[0] is not None:
        first[0] = 0
    if domain.clip is not None and domain.clip[1] is not None:
        last[-2] = len(breaks)
    labels = [f"[{low}, {high})" for low, high in pairwise(["-inf", *breaks, "inf"])]
    return Binning(pl.Series([*labels, None], dtype=pl.Enum(labels)), of, first, last)


def _every(name: str, width: Any, values: pl.Series) -> list[Any]:
    if not values.dtype.is_numeric() or isinstance(width, bool) or not 0 < width < math.inf:
        raise InputError(f"A width must be above 0, and suits only numbers. Give {name!r} a list of breaks.")
    step, finite = Decimal(str(width)), values.cast(pl.Float64).filter(values.cast(pl.Float64).is_finite())
    low, high = (math.floor(Decimal(str(end or 0)) / step) for end in (finite.min(), finite.max()))
    if high - low > _MOST_BANDS:
        raise InputError(f"A width of {width} cuts {name!r} into {high - low:,} bands. Give a larger one.")
    return [step * multiple for multiple in range(low, high + 2)]


def _starts(name: str, breaks: list[Any], domain: Domain) -> Longs:
    """For each break, the first code that is not below it."""
    values, dtype = domain.values.drop_nulls(), domain.values.dtype
    if (dtype.is_numeric() or dtype.is_temporal()) and values.is_sorted():
        places = [physical(name, end, dtype, upper=not dtype.is_float()) for end in breaks]
        numbers = values.to_physical().to_list()
        starts = [bisect_left(numbers, place) for place in places]
    else:
        starts = places = domain.codes(pl.Series(breaks, strict=False)).tolist()
        if domain.missing in starts:
            raise InputError(f"The breaks of {name!r} must be values of its order.")
    if not breaks or sorted(places) != places or len(set(breaks)) < len(breaks):
        raise InputError(f"The bands of {name!r} must be a width, or a list of breaks that ascend.")
    return np.array(starts, np.int64)
