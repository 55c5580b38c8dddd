"""What the counts settle before any cut: which strata share a shard, and which must be cut."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Longs
from ldiv_polars.jobs.shards.census import Census
from ldiv_polars.space.axis import Encoded
from ldiv_polars.space.layout import Layout
from ldiv_polars.strata import stratum_codes


@dataclass(frozen=True, eq=False)
class Regions:
    """A region is one stratum that must be cut, or several small ones that make one shard together."""

    codes: pl.DataFrame
    """The codes of each stratum, and its `region`. The other fields are by region."""
    rows: Longs
    clusters: Longs
    uncut: Flags
    """Whether it becomes one shard."""
    provable: Flags
    """As in `Census`."""

    def regions_of(self, layout: Layout, encoded: Encoded, rows: int) -> Longs:
        if not layout.strata:
            return np.zeros(rows, np.int64)
        codes = stratum_codes(layout, encoded, rows)
        found = codes.join(self.codes, on=codes.columns, how="left", maintain_order="left")
        return found["region"].to_numpy(writable=True)


def make_regions(census: Census, shard_rows: int) -> Regions:
    sizes, provable = census.sizes, census.provable
    regions = np.empty(len(sizes), np.int64)
    regions[provable] = _packed(sizes[provable], shard_rows)
    first = regions[provable].max(initial=-1) + 1
    regions[~provable] = first + _packed(sizes[~provable], shard_rows)
    rows, clusters = (np.bincount(regions, each).astype(np.int64) for each in (sizes, census.clusters))
    codes = census.codes.with_columns(region=regions)
    return Regions(codes, rows, clusters, rows <= shard_rows, np.arange(len(rows)) < first)


def _packed(sizes: Longs, shard_rows: int) -> Longs:
    regions = np.empty(len(sizes), np.int64)
    count, filling, room = 0, 0, 0
    for stratum, size in enumerate(sizes.tolist()):
        if size > shard_rows:
            regions[stratum], count = count, count + 1
            continue
        if size > room:
            filling, room, count = count, shard_rows, count + 1
        regions[stratum], room = filling, room - size
    return regions
