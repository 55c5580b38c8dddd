"""The clusters of all shards, merged into parts in the order of a hash of what each cluster shows.

Were a part a shard, a member who lies beyond its shard's edge would be known to hold one of the values whose
cut was moved. So order, numbers and parts follow from the published content alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from ldiv_polars.arrays import Longs
from ldiv_polars.errors import InputError
from ldiv_polars.files.work_folder import WorkFolder
from ldiv_polars.jobs.draft import Part
from ldiv_polars.jobs.shards.cells import content_hashes
from ldiv_polars.space.axis import Array

_SHIFT = np.uint64(44)
_BINS = 1 << 20


@dataclass(frozen=True, eq=False)
class ShardedPart(Part):
    """The rows from starts[i] to ends[i] of each shard i."""

    starts: Longs
    ends: Longs


def _hashes(release: pl.DataFrame, starts: Longs) -> Array:
    shown = [name for name in release.columns if name != "cluster"]
    return np.add.reduceat(content_hashes(release, shown), starts)


def _by_hash(release: pl.DataFrame) -> tuple[pl.DataFrame, Array, Longs]:
    """Whole clusters in the order of their hashes; those hashes; and the clusters' sizes."""
    sizes = release["cluster"].rle().struct.field("len").to_numpy().astype(np.int64)
    starts = np.cumsum(sizes) - sizes
    hashes = _hashes(release, starts)
    order = np.argsort(hashes, kind="stable")
    sizes = sizes[order]
    rows = np.arange(release.height) + np.repeat(starts[order] - (np.cumsum(sizes) - sizes), sizes)
    return release[rows], hashes[order], sizes


def write_clusters(spill: WorkFolder, shard: int, release: pl.DataFrame, block_rows: int) -> None:
    release, hashes, sizes = _by_hash(release)
    ends = np.append(np.arange(block_rows, release.height, block_rows), release.height)
    spill.write_blocks(f"clusters-{shard}", release, ends)
    spill.write_arrays(f"hashes-{shard}", {"hashes": hashes, "sizes": sizes.astype(np.int32)})


def divide(spill: WorkFolder, shards: list[int], part_rows: int) -> list[ShardedPart]:
    """Parts with equal numbers of clusters. One shard's hashes are held at a time."""

    def each() -> Iterator[dict[str, Array]]:
        return (spill.read_arrays(f"hashes-{shard}") for shard in shards)

    tally, rows = np.zeros(_BINS, np.int64), 0
    for found in each():
        np.add.at(tally, found["hashes"] >> _SHIFT, 1)
        rows += int(found["sizes"].sum())
    running = np.cumsum(tally)
    clusters = int(running[-1])
    if clusters >= 2**32:
        raise InputError(f"The release has {clusters:,} clusters, too many to number in 32 bits. Raise l.")
    count = min(-(-rows // part_rows), clusters)
    firsts = np.arange(count + 1) * clusters // count

    # The hash at each part's first rank, from the few hashes in its bin.
    bins = np.searchsorted(running, firsts[:-1], side="right")
    edges = (found["hashes"][np.isin(found["hashes"] >> _SHIFT, bins)] for found in each())
    near = pl.concat(pl.Series("hash", edge).value_counts() for edge in edges)
    near = near.group_by("hash").agg(pl.col("count").cast(pl.Int64).sum()).sort("hash")
    hashes, counts = near["hash"].to_numpy(), near["count"].to_numpy()
    before, of_bin = np.cumsum(counts) - counts, hashes >> _SHIFT
    ranks = (running - tally)[of_bin] + before - before[np.searchsorted(of_bin, of_bin)]
    positions = np.searchsorted(ranks, firsts[:-1], side="right") - 1
    limits, ties = hashes[positions], firsts[:-1] - ranks[positions]

    cuts = np.empty((count + 1, len(shards)), np.int64)
    for position, found in enumerate(each()):
        below, through = (np.searchsorted(found["hashes"], limits, side=side) for side in ("left", "right"))
        # Clusters with one hash show the same, so it does not matter which of them come first.
        taken = np.minimum(ties, through - below)
        ties = ties - taken
        cuts[:, position] = np.cumsum(np.append(0, found["sizes"]))[np.append(below + taken, -1)]
    return [
        ShardedPart(int(first), int(last - first), int((ends - starts).sum()), starts, ends)
        for (first, last), (starts, ends) in zip(pairwise(firsts), pairwise(cuts), strict=True)
    ]


def assemble(spill: WorkFolder, shards: list[int], block_rows: int, part: ShardedPart) -> pl.DataFrame:
    slices, numbered = [], 0
    for shard, start, end in zip(shards, part.starts.tolist(), part.ends.tolist(), strict=True):
        if end > start:
            first = start // block_rows
            blocks = spill.read_blocks(f"clusters-{shard}", first, (end - 1) // block_rows - first + 1)
            rows = pl.concat(blocks).slice(start - first * block_rows, end - start)
            numbers = rows["cluster"].rle_id() + numbered
            slices.append(rows.with_columns(numbers))
            numbered = numbers[-1] + 1
    release, _, sizes = _by_hash(pl.concat(slices).rechunk())
    numbers = pl.Series("cluster", np.repeat(part.first + np.arange(len(sizes)), sizes), dtype=pl.UInt32)
    return release.with_columns(numbers)
