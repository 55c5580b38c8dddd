"""The counts of each column of a table, streamed. A column of many values is counted in several passes."""

import math
from dataclasses import dataclass

import polars as pl

from ldiv_polars.space.values import Table, column, comparable

_FEW_VALUES = 100_000
_VALUES_A_PASS = 250_000
_COLUMNS_A_PASS = 32
_SAMPLE = 300
_VALUE, _ROWS = pl.col("value"), pl.col("rows")


@dataclass(frozen=True, eq=False)
class Profile:
    """One column. It holds some of its values, so it is as private as the table."""

    name: str
    dtype: pl.DataType
    rows: int
    distinct: int
    """Missing is not counted here."""
    missing: int
    commonest: list[int]
    """The rows of the commonest value and of the next. Missing is a value here."""
    values: pl.Series
    """Some of the distinct values, drawn by a hash."""


def profiles(frame: pl.DataFrame | pl.LazyFrame) -> dict[str, Profile]:
    """A profile of each column that holds plain values."""
    table = Table(frame)
    plain = [name for name, dtype in table.schema.items() if not (dtype.is_nested() or dtype.is_object())]
    hashes = {str(place): column(name).hash().approx_n_unique() for place, name in enumerate(plain)}
    rows, *rough = table.summary(rows=pl.len(), **hashes).row(0)
    few = [name for name, distinct in zip(plain, rough, strict=True) if distinct <= _FEW_VALUES]
    found: dict[str, list[pl.DataFrame]] = {}
    for start in range(0, len(few), _COLUMNS_A_PASS):
        names = few[start : start + _COLUMNS_A_PASS]
        counts = pl.collect_all([_counts(table, name) for name in names], engine="streaming")
        found |= {
            name: [_summary(each.lazy(), True).collect()] for name, each in zip(names, counts, strict=True)
        }
    for name, distinct in zip(plain, rough, strict=True):
        if name not in found:
            # The passes, and the values held in each, grow with the square root of the values.
            passes = math.isqrt(distinct // _VALUES_A_PASS) + 1
            parts = (_counts(table, name, _VALUE.hash() % passes == part) for part in range(passes))
            found[name] = [_summary(table.run(part).lazy(), False).collect() for part in parts]
    return {name: _profile(name, table.schema[name], rows, pl.concat(found[name])) for name in plain}


def _counts(table: Table, name: str, wanted: pl.Expr | bool = True) -> pl.LazyFrame:
    cells = comparable(column(name), table.schema[name], fold=False)
    return table.frame.select(value=cells).filter(wanted).group_by("value").agg(rows=pl.len().cast(pl.Int64))


def _summary(counts: pl.LazyFrame, fold: bool) -> pl.LazyFrame:
    """Spellings are folded only where values are few enough for the column to be published."""
    if fold:
        key = comparable(_VALUE, counts.collect_schema()["value"], fold)
        counts = counts.group_by(key=key).agg(_VALUE.min(), _ROWS.sum())
        counts = counts.with_columns(value=pl.when(pl.col("key").is_not_null()).then(_VALUE))
    present = _VALUE.drop_nulls()
    return counts.select(
        distinct=_VALUE.count(),
        missing=_ROWS.filter(_VALUE.is_null()).sum(),
        commonest=_ROWS.top_k(2).implode(),
        values=present.bottom_k_by(present.hash(), _SAMPLE).implode(),
    )


def _profile(name: str, dtype: pl.DataType, rows: int, parts: pl.DataFrame) -> Profile:
    commonest = sorted((count for counts in parts["commonest"] for count in counts), reverse=True)
    distinct, missing = (int(parts[figure].sum()) for figure in ("distinct", "missing"))
    values = parts["values"].explode().drop_nulls()
    return Profile(name, dtype, rows, distinct, missing, [*commonest, 0, 0][:2], values)
