"""What the counts settle before any cut: each stratum's quota, and which values need watching."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.jobs.shards.intake import Pieces
from ldiv_polars.rules.feasibility import feasibility_of, infeasible, together
from ldiv_polars.space.axis import Encoded
from ldiv_polars.space.layout import Layout

WATCHED_VALUES = 256
RARE = 0
"""The class of the values so rare that no shard can hold too many of one."""


@dataclass(frozen=True, eq=False)
class Strata:
    """A region is one stratum that must be cut, or several small ones that make one shard together."""

    codes: pl.DataFrame
    """The codes of each stratum, and its `region`."""
    rows: Longs
    clusters: Longs
    uncut: Flags
    """These three are by region. A region that is whole is not cut."""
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
        codes = _codes(layout, encoded)
        return (
            codes.join(self.codes, on=codes.columns, how="left", maintain_order="left")["region"]
            .to_numpy()
            .copy()
        )


def _codes(layout: Layout, encoded: Encoded) -> pl.DataFrame:
    return pl.DataFrame(
        {str(position): encoded[stratum.name] for position, stratum in enumerate(layout.strata)}
    )


def count_strata(pieces: Pieces, layout: Layout, number: int) -> pl.DataFrame:
    """The rows of each stratum and value in one piece."""
    rows = pieces.read(number)
    codes = _codes(layout, {stratum.name: stratum.codes(rows) for stratum in layout.strata})
    value = pl.lit(0) if layout.sensitive is None else pl.Series(layout.sensitive.codes(rows))
    return codes.with_columns(value=value).group_by(pl.all()).agg(rows=pl.len().cast(pl.Int64))


def settle_strata(layout: Layout, counted: list[pl.DataFrame], shard_rows: int, suppress: bool) -> Strata:
    """Raises if rows would be lost against the options. Without `by`, nothing need be `counted`."""
    codes, values, counts, starts = _merged(layout, counted)
    each: list[Longs | int] = [
        int(counts[start]) if layout.sensitive is None else counts[start:end]
        for start, end in pairwise(starts)
    ]
    parts = [feasibility_of(part, layout.l) for part in each]
    uncut = together(parts)
    if not uncut.clusters or (uncut.outliers and not suppress):
        worst = max(range(len(parts)), key=lambda position: parts[position].outliers)
        span = slice(starts[worst], starts[worst + 1])
        names = [f"{by.name}={by.values[codes[worst, at]]!r}" for at, by in enumerate(layout.strata)]
        by_code = np.bincount(values[span], counts[span]).astype(np.int64)
        raise infeasible(uncut, layout.l, layout.sensitive, by_code, ", ".join(names) or None)
    sizes, clusters = np.add.reduceat(counts, starts[:-1]), np.array([part.clusters for part in parts])
    regions = _packed(sizes, shard_rows)
    rows = np.bincount(regions, sizes).astype(np.int64)
    rare_rows = int(clusters[(sizes > shard_rows) & (clusters > 0)].min(initial=shard_rows // layout.l)) // 16
    return Strata(
        pl.DataFrame([*codes, pl.Series("region", regions)]),
        rows,
        np.bincount(regions, clusters).astype(np.int64),
        rows <= shard_rows,
        uncut.outliers,
        *_classes(layout, rare_rows),
    )


def _merged(layout: Layout, counted: list[pl.DataFrame]) -> tuple[pl.DataFrame, Longs, Longs, Longs]:
    """The strata in order; the values and their counts, stratum after stratum; and where each starts."""
    if not counted:
        counts = np.array([layout.rows]) if layout.sensitive is None else layout.sensitive.counts
        return pl.DataFrame(), np.arange(len(counts)), counts, np.array([0, len(counts)])
    keys = counted[0].columns[:-2]
    table = pl.concat(counted).group_by(*keys, "value").agg(pl.col("rows").sum()).sort(*keys, "value")
    firsts = table.select(pl.struct(keys).is_first_distinct().arg_true()).to_series().to_numpy()
    starts = np.append(firsts.astype(np.int64), table.height)
    return table[firsts].select(keys), table["value"].to_numpy(), table["rows"].to_numpy(), starts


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
    if layout.sensitive is None:
        return np.array([RARE], np.int32), 1
    counts = layout.sensitive.counts
    watched = counts > rare_rows
    watched[np.argsort(-counts, kind="stable")[:WATCHED_VALUES]] = True
    return np.where(watched, np.cumsum(watched), RARE).astype(np.int32), int(counts[~watched].max(initial=1))
