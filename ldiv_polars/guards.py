"""Guards against a release that passes its audit and still protects nobody. All work on lazy frames."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.space.layout import Layout
from ldiv_polars.space.roles import Roles
from ldiv_polars.space.values import Table, column, comparable, plain_dtype
from ldiv_polars.wording import counted, warn

_NEARLY_ALL = 0.9
_FEW_ROWS = 10
_FEW_VALUES = 20
_MANY_VALUES = 2_000
_HIGH_LOSS = 0.5


class KeyCounts(NamedTuple):
    """How a column's values repeat. The counts of tables that share no key add up."""

    keys: int
    rows: int
    guessed: int
    """The rows that hold the commonest sensitive value of their key."""
    repeated: int
    """The keys with several rows."""
    missing: int
    """The rows without a key, which the other counts leave out."""


KeyCounter: TypeAlias = Callable[[str, str | None, bool], KeyCounts]
"""Counts a column of one table, against a sensitive column or none, with spellings folded or not."""


def key_pairs(table: Table, name: str, sensitive: str | None, fold: bool) -> pl.LazyFrame:
    """The `rows` of each `key` and sensitive `value`."""
    key = comparable(column(name), table.schema[name], fold).cast(plain_dtype(table.schema[name]))
    pairs = table.frame.select(key=key, value=pl.lit(0) if sensitive is None else column(sensitive))
    return pairs.group_by("key", "value").agg(rows=pl.len().cast(pl.Int64))


def key_counts(pairs: pl.LazyFrame) -> pl.LazyFrame:
    """The fields of `KeyCounts`, from pairs that are all distinct."""
    rows, known = pl.col("rows"), pl.col("key").is_not_null()
    keys = pairs.group_by("key").agg(rows.sum(), top=rows.max())
    sums = [known, rows * known, pl.col("top") * known, known & (rows > 1), rows * ~known]
    return keys.select(**{name: cells.sum() for name, cells in zip(KeyCounts._fields, sums, strict=True)})


def counter_of(frame: pl.DataFrame | pl.LazyFrame) -> KeyCounter:
    table = Table(frame)
    return lambda *asked: KeyCounts(*table.run(key_counts(key_pairs(table, *asked))).row(0))


def check_people(count: KeyCounter, id: str | None, schema: pl.Schema, fold: bool) -> None:
    """Refuse a table where one person could fill a cluster with their own rows."""
    if id is None:
        return
    *_, repeated, unknown = count(id, None, fold)
    if unknown:
        raise InputError(
            f"Column {id!r} (id) is missing in {counted(unknown, 'row')}, so they may all be one person's. "
            "Fill in the key, or drop these rows."
        )
    if repeated:
        aside = " (letter case and padding aside)" if fold and schema[id] == pl.String else ""
        raise InputError(
            f"Column {id!r} (id) has {counted(repeated, 'key')} with several rows{aside}. One person's rows "
            "could fill a cluster, which would then hide nobody. Keep one row for each person first: "
            f"df.unique({id!r}, keep='last', maintain_order=True)."
        )


def count_kept(count: KeyCounter, roles: Roles) -> dict[str, KeyCounts]:
    return {name: count(name, roles.sensitive, False) for name in roles.keep}


def review(layout: Layout, kept: Mapping[str, KeyCounts], ncp: float) -> None:
    """Give every warning that a release deserves. `kept` comes from `count_kept`."""
    _warn_of_fine_values(layout)
    for name, counts in kept.items():
        _warn_of_kept_column(name, layout.roles.sensitive, counts)
    if ncp > _HIGH_LOSS:
        warn(
            f"The release has lost most of its information: its NCP is {ncp:.3f}, above {_HIGH_LOSS}. "
            "Lower l, or use fewer quasi-identifiers."
        )


def _warn_of_fine_values(layout: Layout) -> None:
    sensitive = layout.sensitive
    if sensitive is None or not (sensitive.values.dtype.is_numeric() or sensitive.values.dtype.is_temporal()):
        return
    present = int(sensitive.counts[: len(sensitive.present)].sum())
    if len(sensitive) > min(max(_FEW_VALUES, present / 2), _MANY_VALUES):
        warn(
            f"The sensitive column {sensitive.name!r} is numeric and nearly unique, with {len(sensitive):,} "
            "distinct values. A cluster's values can all differ and still be almost equal. "
            "Bin it into bands first, for instance with qcut."
        )


def _warn_of_kept_column(name: str, sensitive: str | None, counts: KeyCounts) -> None:
    distinct, rows, guessed, *_ = counts
    if rows < _FEW_ROWS:
        return
    if distinct >= _NEARLY_ALL * rows:
        warn(
            f"The keep column {name!r} looks like a key: nearly all of its values are unique. Whoever "
            "knows one finds that person's row. Leave it out of keep, or make it a quasi-identifier."
        )
    # One row of each group is guessed right by construction, so it is not counted.
    elif sensitive is not None and guessed - distinct >= _NEARLY_ALL * (rows - distinct) >= _FEW_ROWS / 2:
        warn(
            f"The keep column {name!r} determines the sensitive column {sensitive!r} in nearly every "
            "row, so it gives away what the clusters hide. Leave it out of keep."
        )
