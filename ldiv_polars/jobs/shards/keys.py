"""Counting the keys of `id` and `keep` for the guards. Equal keys meet in one bucket, by their hash."""

from functools import partial

import polars as pl

from ldiv_polars.files.work_folder import numbered
from ldiv_polars.guards import KeyCounts, key_counts, key_pairs
from ldiv_polars.jobs.shards.intake import Pieces
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.space.values import Table


def count_keys(workers: Workers, pieces: Pieces, name: str, sensitive: str | None, fold: bool) -> KeyCounts:
    numbers = range(pieces.count)
    workers.map("Counting keys", partial(_scatter, pieces, name, sensitive, fold), numbers)
    buckets = workers.map("Checking keys", partial(_count_bucket, pieces), numbers)
    pieces.spill.remove(numbered("keys", pieces.count))
    return KeyCounts(*map(sum, zip(*buckets, strict=True)))


def _scatter(pieces: Pieces, name: str, sensitive: str | None, fold: bool, number: int) -> None:
    pairs = key_pairs(Table(pieces.read(number)), name, sensitive, fold).collect()
    pieces.spill.scatter_by_hash(f"keys-{number}", pairs, pairs["key"].hash(), pieces.count)


def _count_bucket(pieces: Pieces, bucket: int) -> tuple[int, ...]:
    if not (blocks := pieces.spill.gather(numbered("keys", pieces.count), bucket)):
        return KeyCounts(0, 0, 0, 0, 0)
    return key_counts(pl.concat(blocks).lazy().group_by("key", "value").sum()).collect().row(0)
