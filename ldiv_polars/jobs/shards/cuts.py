"""The paper's problem: one cut of counted rows, whose halves together suppress no more rows than they do.

A set has p clusters and z popular values, and each cluster needs s = l - z other rows, of which there are
fewer than (p + 1) s. Give a half p' of the clusters, at least p' rows of each popular value, at most p' of
each other value, and at least p' s other rows in all. Then p' is exactly that half's quota (Lemmas 4 and 5).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints, Longs
from ldiv_polars.jobs.shards.census import Census
from ldiv_polars.space.axis import Encoded
from ldiv_polars.space.layout import Layout

WATCHED_VALUES = 256
RARE = 0
"""The class of the values of which no shard can hold too many: those that are harmless, or rare enough."""


class Wish(NamedTuple):
    """The cut that is wished for, by entry of counted rows. The entries ascend along its axis."""

    classes: Longs
    counts: Longs
    shares: Floats
    """Of the rows, how many lie to the left."""
    gaps: Floats
    """How far they lie from the other side, up to 1."""
    clusters: int


class Halves(NamedTuple):
    """How many rows of each entry go left, and the most clusters of each half."""

    left: Longs
    left_clusters: int
    right_clusters: int


class CutLimits(NamedTuple):
    popular: Flags
    """By class of values."""
    need: int
    fewest_clusters: int

    def cut(self, wish: Wish) -> Halves:
        first, size = rounded(wish.counts, wish.shares), len(wish.counts)
        twice = np.tile(wish.classes, 2), np.append(first, wish.counts - first)
        taken, *quotas = cut(*twice, size, wish.clusters, self)
        return Halves(taken[:size] + taken[size:], *quotas)


@dataclass(frozen=True, eq=False)
class ValueClasses:
    of_value: Ints
    """For each code of `Layout.values`: RARE, or a number of its own."""
    fewest_clusters: int
    """A shard has none, or at least this many: the rows of the commonest protected RARE value."""

    @property
    def count(self) -> int:
        return int(self.of_value.max()) + 1

    def of(self, layout: Layout, encoded: Encoded, rows: int) -> Longs:
        values = layout.values(encoded)
        return np.full(rows, RARE) if values is None else self.of_value[values].astype(np.int64)

    def limits(self, classes: Longs, counts: Longs, clusters: int, l: int) -> CutLimits:
        """For the cuts of a stratum that holds these rows."""
        if not clusters:
            return CutLimits(np.ones(self.count, np.bool_), 1, 1)
        popular = np.bincount(classes, counts, self.count) > clusters
        popular[RARE] = False
        return CutLimits(popular, l - int(popular.sum()), self.fewest_clusters)


def value_classes(layout: Layout, census: Census, shard_rows: int) -> ValueClasses:
    if not layout.sensitive:
        return ValueClasses(np.array([RARE], np.int32), 1)
    quotas = census.clusters[(census.sizes > shard_rows) & (census.clusters > 0)]
    counts = layout.value_counts
    counts[np.arange(len(counts)) == layout.harmless] = 0
    watched = counts > quotas.min(initial=shard_rows // layout.rule.size) // 16
    watched[np.argsort(-counts, kind="stable")[:WATCHED_VALUES]] = True
    watched &= counts > 0
    classes = np.where(watched, np.cumsum(watched), RARE).astype(np.int32)
    return ValueClasses(classes, int(counts[~watched].max(initial=1)))


def rounded(counts: Longs, shares: Floats) -> Longs:
    """These shares of the counts in whole numbers, with the error carried from each to the next."""
    running = np.rint(np.cumsum(counts * shares))
    return np.asarray(np.diff(running, prepend=0).astype(np.int64).clip(0, counts))


def cut(
    classes: Longs, counts: Longs, wished: int, clusters: int, limits: CutLimits
) -> tuple[Longs, int, int]:
    """How many rows of each entry go left, and the quota of each half.

    Left go the first `wished` entries; but each value has a cut of its own, moved as little as will do.
    """
    totals = np.bincount(classes, counts, len(limits.popular)).astype(np.int64)
    natural = np.bincount(classes[:wished], counts[:wished], len(totals)).astype(np.int64)
    if not limits.popular.any():
        # Halves that need no suppression as they are may lose a cluster, sooner than take in stray rows.
        quotas = [_clusters_of_all(half, limits) for half in (natural, totals - natural)]
        if all(quotas):
            return np.where(np.arange(len(counts)) < wished, counts, 0), quotas[0], quotas[1]
    plain = ~limits.popular
    wanted, rows = int(natural[plain].sum()), int(totals[plain].sum())
    left = _left_clusters(wanted / limits.need, clusters, limits.fewest_clusters)
    right = clusters - left
    least, most = np.maximum(totals - right, 0), np.minimum(totals, left)
    least[RARE], most[RARE] = 0 if right else totals[RARE], totals[RARE] if left else 0
    least[limits.popular] = most[limits.popular] = np.clip(natural, left, totals - right)[limits.popular]
    wanted = min(max(wanted, int(least[plain].sum())), int(most[plain].sum()))
    wanted = min(max(wanted, left * limits.need), rows - right * limits.need)

    # First the rows that must go left, then the nearest that may, until the left half is full.
    by_class = np.argsort(classes, kind="stable")
    before = np.empty_like(counts)
    before[by_class] = np.cumsum(counts[by_class]) - counts[by_class]
    before -= (np.cumsum(totals) - totals)[classes]
    must = np.clip(least[classes] - before, 0, counts)
    may = np.clip(most[classes] - before, 0, counts) - must
    room = wanted - int(least[plain].sum())
    return must + np.clip(room - (np.cumsum(may) - may), 0, may), left, right


def _clusters_of_all(totals: Longs, limits: CutLimits) -> int:
    """The quota of rows without a popular value, if it seats them all; and else 0."""
    clusters = int(totals.sum()) // limits.need
    return clusters if clusters >= np.delete(totals, RARE).max(initial=limits.fewest_clusters) else 0


def _left_clusters(wished: float, clusters: int, fewest: int) -> int:
    """The nearest number that leaves each half with no cluster, or with the fewest at least."""
    choices = [0, clusters]
    if clusters >= 2 * fewest:
        choices.insert(0, min(max(round(wished), fewest), clusters - fewest))
    return min(choices, key=lambda left: abs(left - wished))
