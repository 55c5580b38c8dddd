"""What the counts settle before any cut: each stratum's quota, and which values need watching."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.space.axis import Encoded
from ldiv_polars.space.layout import Layout
from ldiv_polars.strata import Strata, stratum_codes

WATCHED_VALUES = 256
RARE = 0
"""The class of the values so rare that no shard can hold too many of one."""


@dataclass(frozen=True, eq=False)
class Regions:
    """A region is one stratum that must be cut, or several small ones that make one shard together."""

    codes: pl.DataFrame
    """The codes of each stratum, and its `region`."""
    rows: Longs
    clusters: Longs
    uncut: Flags
    """These three are by region. A region that is `uncut` becomes one shard."""
    outliers: int
    classes: Ints
    """For each sensitive value: RARE, or a number of its own."""
    fewest_clusters: int
    """A shard has none, or at least this many: the rows of the commonest RARE value."""

    @property
    def class_count(self) -> int:
        return int(self.classes.max()) + 1

    def regions_of(self, layout: Layout, encoded: Encoded, rows: int) -> Longs:
        if not layout.strata:
            return np.zeros(rows, np.int64)
        codes = stratum_codes(layout, encoded, rows)
        found = codes.join(self.codes, on=codes.columns, how="left", maintain_order="left")
        return found["region"].to_numpy(writable=True)


def make_regions(strata: Strata, shard_rows: int) -> Regions:
    sizes, clusters = strata.sizes, np.array([part.clusters for part in strata.parts])
    regions = _packed(sizes, shard_rows)
    rows = np.bincount(regions, sizes).astype(np.int64)
    fewest = clusters[(sizes > shard_rows) & (clusters > 0)].min(
        initial=shard_rows // strata.layout.rule.size
    )
    return Regions(
        strata.counted[strata.starts[:-1], : 1 + len(strata.layout.strata)].with_columns(region=regions),
        rows,
        np.bincount(regions, clusters).astype(np.int64),
        rows <= shard_rows,
        sum(part.outliers for part in strata.parts),
        *_classes(strata.layout, int(fewest) // 16),
    )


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


def _classes(layout: Layout, rare_rows: int) -> tuple[Ints, int]:
    if not layout.sensitive:
        return np.array([RARE], np.int32), 1
    counts = layout.value_counts
    watched = counts > rare_rows
    watched[np.argsort(-counts, kind="stable")[:WATCHED_VALUES]] = True
    return np.where(watched, np.cumsum(watched), RARE).astype(np.int32), int(counts[~watched].max(initial=1))
