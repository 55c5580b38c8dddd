"""The audit of a table that need not fit in memory. It is judged in batches that hold whole groups.

Nothing is assumed of the order of the rows: those of one group may be anywhere, and meet in a working folder.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise

import polars as pl

from ldiv_polars.files import memory
from ldiv_polars.files.scratch import scratch
from ldiv_polars.files.work_folder import WorkFolder, numbered
from ldiv_polars.release.audit import Audit, audit_table, joined, value_weights
from ldiv_polars.release.counting import added
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.verify import verify, verify_batches
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.values import column, plain_dtype

BATCH_BYTES = 400 << 20
"""A batch has as many rows as could be clustered in this much memory."""

_KEYS, _ROWS = ["ldiv: one hash of the group", "ldiv: another"], "ldiv: the rows"


def _ends(table: pl.LazyFrame) -> list[int]:
    """Where the batches start, and where the last ends."""
    rows = table.select(pl.len()).collect(engine="streaming").item()
    return [*range(0, max(rows, 1), max(BATCH_BYTES // memory.row_bytes(table), 1)), rows]


def _slices(table: pl.LazyFrame, ends: list[int]) -> Iterator[pl.DataFrame]:
    return (table.slice(start, end - start).collect(engine="streaming") for start, end in pairwise(ends))


def _plain(table: pl.LazyFrame, names: Sequence[str]) -> list[pl.Expr]:
    """A Categorical counts by its text, since its codes may differ between batches."""
    schema = table.collect_schema()
    return [column(name).cast(plain_dtype(schema[name])) for name in names]


def _gathered(folder: WorkFolder, count: int) -> Iterator[pl.DataFrame]:
    buckets = (folder.gather(numbered("batch", count), bucket) for bucket in range(count))
    return (pl.concat(blocks) for blocks in buckets if blocks)


def _between_clusters(table: pl.LazyFrame, ends: list[int]) -> list[int] | None:
    """The ends, moved back to where a cluster starts; or None unless the cluster numbers ascend."""
    found, last = [0], None
    for start, rows in zip(ends, _slices(table.select("cluster"), ends), strict=False):
        numbers = rows.to_series()
        if numbers.dtype not in (pl.UInt32, pl.Int32, pl.Int64) or numbers.has_nulls():
            return None
        values = numbers.to_numpy()  # A Series may take the file's word for its order.
        if (values[1:] < values[:-1]).any() or (last is not None and values[0] < last):
            return None
        if values[-1] != last:
            found.append(start + int(values.searchsorted(last := values[-1])))
    return sorted({*found, ends[-1]})


def verify_in_batches(table: pl.LazyFrame, footer: Footer, fold: bool) -> None:
    """Like `verify`, for a table that has the columns which its footer names."""
    ends = _ends(table)
    if (count := len(ends) - 1) == 1:
        verify(table, footer, fold=fold)
    elif (whole := _between_clusters(table, ends)) is not None:
        verify_batches(partial(_slices, table, whole), footer, fold)
    else:
        with scratch(None) as folder:
            plain = table.select(_plain(table, table.collect_schema().names()))
            for number, rows in enumerate(_slices(plain, ends)):
                folder.scatter_by_hash(f"batch-{number}", rows, rows["cluster"].hash(), count)
            verify_batches(partial(_gathered, folder, count), footer, fold)


def audit_in_batches(
    table: pl.LazyFrame, keys: Sequence[str], sensitive: Mapping[str, Sensitive], fold: bool
) -> Audit:
    """Like `audit_table`, and with the same figures. A group is known by 128 bits of hashes of its keys."""
    table = table.select(_plain(table, [*keys, *sensitive]))
    if (count := len(ends := _ends(table)) - 1) == 1:
        return audit_table(table, keys, sensitive, fold)
    look = pl.struct(column(name).alias(str(position)) for position, name in enumerate(keys))
    hashes = [look.hash(seed).alias(name) for seed, name in enumerate(_KEYS)]
    overall: dict[str, pl.DataFrame] = {}
    with scratch(None) as folder:
        for number, rows in enumerate(_slices(table, ends)):
            found = rows.select(*hashes, *map(column, sensitive)).group_by(pl.all()).len(_ROWS)
            folder.scatter_by_hash(f"batch-{number}", found, found[_KEYS[0]], count)
            for name, setting in sensitive.items():
                weights = value_weights(found.select(value=column(name), rows=_ROWS))
                overall[name] = added(overall.get(name), weights, setting, fold)
        return joined(
            [audit_table(rows, _KEYS, sensitive, fold, _ROWS, overall) for rows in _gathered(folder, count)]
        )
