"""The guards on `id` and `keep`, which count distinct keys. Equal keys meet in one bucket, by their hash."""

from functools import partial

import numpy as np
import polars as pl

from ldiv_polars import guards
from ldiv_polars.files.work_folder import numbered
from ldiv_polars.jobs.shards.intake import Pieces
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.space.roles import Roles
from ldiv_polars.space.values import column, comparable, plain_dtype


def check_keys(workers: Workers, pieces: Pieces, roles: Roles, schema: pl.Schema, fold: bool) -> None:
    if roles.id is not None:
        *_, repeated, unknown = _figures(workers, pieces, roles.id, None, fold)
        guards.judge_people(roles.id, repeated, unknown, fold and schema[roles.id] == pl.String)
    for name in roles.keep:
        distinct, rows, guessed, *_ = _figures(workers, pieces, name, roles.sensitive, False)
        workers.heed(partial(guards.judge_kept_column, name, roles.sensitive, distinct, rows, guessed))


def _figures(workers: Workers, pieces: Pieces, name: str, sensitive: str | None, fold: bool) -> list[int]:
    """Distinct keys, their rows, rows with their key's commonest value, repeated keys, and missing keys."""
    numbers = range(pieces.count)
    missing = workers.map("Counting keys", partial(_scatter, pieces, name, sensitive, fold), numbers)
    sums = np.sum(workers.map("Checking keys", partial(_sums, pieces), numbers), axis=0)
    pieces.spill.remove(numbered("keys", pieces.count))
    return [*sums.tolist(), sum(missing)]


def _scatter(pieces: Pieces, name: str, sensitive: str | None, fold: bool, number: int) -> int:
    rows = pieces.read(number)
    key = comparable(column(name), rows.schema[name], fold).cast(plain_dtype(rows.schema[name]))
    pairs = rows.select(key=key, value=pl.lit(0) if sensitive is None else column(sensitive))
    counts = pairs.drop_nulls("key").group_by("key", "value").agg(rows=pl.len().cast(pl.Int64))
    buckets = (counts["key"].hash() % pieces.count).cast(pl.Int64).to_numpy()
    pieces.spill.scatter(f"keys-{number}", counts, buckets, pieces.count)
    return pairs["key"].null_count()


def _sums(pieces: Pieces, bucket: int) -> tuple[int, ...]:
    blocks = pieces.spill.gather(numbered("keys", pieces.count), bucket)
    if not blocks:
        return 0, 0, 0, 0
    rows = pl.col("rows")
    keys = (
        pl.concat(blocks)
        .group_by("key", "value")
        .agg(rows.sum())
        .group_by("key")
        .agg(rows.sum(), top=rows.max())
    )
    return keys.select(pl.len(), rows.sum(), pl.col("top").sum(), repeated=(rows > 1).sum()).row(0)
