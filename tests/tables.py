"""Awkward columns of every dtype, for the tests of the doors."""

from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

ignore_advice = pytest.mark.filterwarnings("ignore::ldiv_polars.LdivWarning")

FORMS = ["ranges", "labels", "centers", "anatomy"]
TEXTS = ["a", "B", "a, b", "{x}", "*", "null", '"q"', "[1, 2]", "é", "line\nbreak"]


def _ends(low, high, dtype):
    return pl.Series([low, low + 1, high - 2, high - 1, high, (low + high) // 2], dtype=dtype)


MEASURED = {
    "int8": _ends(-128, 127, pl.Int8),
    "int64": _ends(-(2**63), 2**63 - 1, pl.Int64),
    "close int64": _ends(2**62, 2**62 + 9, pl.Int64),
    "uint64": _ends(0, 2**64 - 1, pl.UInt64),
    "int128": _ends(-(2**127), 2**127 - 1, pl.Int128),
    "uint128": _ends(0, 2**128 - 1, pl.UInt128),
    "float16": pl.Series([0.1, -0.0, 0.0, 6e4, float("nan")], dtype=pl.Float16),
    "float32": pl.Series([0.1, 0.7, -0.0, 0.0, 3e38, float("nan")], dtype=pl.Float32),
    "float64": pl.Series([0.1, 0.1 + 2e-17, 1 / 3, -0.0, 0.0, 1.7e308, -1.7e308, float("nan")]),
    "decimal": pl.Series([Decimal(x) for x in ("0.01", "-7.25", "0.02")], dtype=pl.Decimal(5, 2)),
    "wide decimal": pl.Series(
        [
            Decimal("9" * 28 + "." + "9" * 10),
            Decimal("9" * 28 + "." + "9" * 9 + "8"),
            Decimal("-" + "9" * 28),
        ],
        dtype=pl.Decimal(38, 10),
    ),
    "date": pl.Series([date(1, 1, 1), date(1969, 12, 31), date(2024, 2, 29), date(9999, 12, 31)]),
    "datetime": pl.Series([datetime(1960, 1, 1, 0, 0, 0, 1), datetime(2024, 1, 1), datetime(2024, 1, 2)]),
    "zoned": pl.Series([1698539400_000000001 + n * 1800_000000007 for n in range(5)]).cast(
        pl.Datetime("ns", "Europe/Paris")
    ),
    "duration": pl.Series([timedelta(-1), timedelta(0), timedelta(microseconds=1), timedelta(400, 3)]),
    "time": pl.Series([time(0), time(12, 0, 0, 1), time(23, 59, 59, 999999)]),
}
CATEGORIES = {
    "string": pl.Series([*TEXTS, ""]),
    "categorical": pl.Series(TEXTS, dtype=pl.Categorical),
    "enum": pl.Series(TEXTS, dtype=pl.Enum(TEXTS[::-1])),
    "boolean": pl.Series([True, False]),
    "binary": pl.Series([b"\x00", b"\xff,", b"a"]),
    "null": pl.Series([None]),
}
POOLS = MEASURED | CATEGORIES


def drawn(pool, rows, rng, missing=0.15):
    places = pl.Series([None if rng.random() < missing else rng.integers(len(pool)) for _ in range(rows)])
    return pool.gather(places.cast(pl.UInt32))


def shuffled(frame, seed=1):
    return frame[np.random.default_rng(seed).permutation(frame.height)]


def cycling(rows, values=4):
    """A sensitive column that is feasible up to l = values, where that divides the rows."""
    return [f"v{row % values}" for row in range(rows)]
