"""A column's values grouped into bins, and a cluster's members counted by bin."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Floats, Longs
from ldiv_polars.errors import InputError
from ldiv_polars.release.reading.outlines import Exact, Held, Outline, Spans

_MOST_PAIRS = 100_000_000
_ORDERED_BINS, _UNORDERED_BINS = 16, 1_000


class Counts(NamedTuple):
    """The expected members of each cluster in each bin, ascending by cluster and bin. None is 0."""

    cluster: Longs
    bin: Longs
    members: Floats

    def among(self, clusters: Flags) -> "Counts":
        kept = clusters[self.cluster]
        return Counts(self.cluster[kept], self.bin[kept], self.members[kept])


def totals(codes: Longs, weights: Floats | None = None, size: int = 0) -> Floats:
    """The weight of each code, for at least `size` codes."""
    return np.bincount(codes, weights, size).astype(np.float64, copy=False)


def weights_of(column: Exact | Outline) -> Floats:
    """How common each code is, roughly."""
    if isinstance(column, Outline):
        return column.prior
    return totals(column.codes, size=len(column.domain))


def pooled(weights: Floats, ordered: bool, most: int | None = None) -> Longs:
    """A bin for each code: neighbours share one where there are many. Missing, the last, has its own."""
    most = most or (_ORDERED_BINS if ordered else _UNORDERED_BINS)
    present = weights[:-1]
    if len(present) <= most:
        return np.arange(len(weights))
    # A common value fills several steps, so its middle sets it apart from both neighbours.
    steps = ((np.cumsum(present) - present / 2) * (most / (present.sum() or 1.0))).astype(np.int64)
    return np.unique(np.append(np.minimum(steps, most - 1), most), return_inverse=True)[1]


def most_bins(column: Exact | Outline) -> int | None:
    """Fewer than usual where a hierarchy's labels are wide, so that a cluster spans only a few on average."""
    if isinstance(column, Exact) or column.domain.ordered:
        return None
    width = (column.spans.last - column.spans.first).sum() / len(column.sizes)
    return min(_UNORDERED_BINS, int(_ORDERED_BINS * len(column.domain) / max(width, 1)))


def coarse_bins(column: Exact | Outline) -> Longs:
    return pooled(weights_of(column), column.domain.ordered, most_bins(column))


def runs(starts: Longs, lengths: Longs) -> tuple[Longs, Longs]:
    """Every number of every run, as the run's place and the number."""
    if lengths.sum() > _MOST_PAIRS:
        raise InputError(
            "The clusters span too many values to be counted one by one. Group the values with bands, "
            "or ask for fewer columns."
        )
    place = np.repeat(np.arange(len(lengths)), lengths)
    return place, np.arange(len(place)) + (starts - np.cumsum(lengths) + lengths)[place]


def summed(cluster: Longs, bins: Longs, members: Floats) -> Counts:
    width = int(bins.max(initial=0)) + 1
    keys, place = np.unique(cluster * width + bins, return_inverse=True)
    sums = totals(place, members)
    return Counts(keys[sums > 0] // width, keys[sums > 0] % width, sums[sums > 0])


def spread(outline: Outline, bins: Longs, evenly: bool = False) -> Counts:
    """Known members are counted where they are, and the others by `local_weights`.

    `evenly` takes every value of a range or set to be as likely. `bins` must ascend wherever spans are wide.
    """
    free, held, spans = outline.free(), outline.held, outline.spans
    if evenly:
        free = np.where(np.isin(np.arange(len(free)), spans.cluster), outline.sizes, 0)
        held = Held(*(part[free[held.cluster] == 0] for part in held))
    cluster, found, weight = _by_bin(spans, bins, np.ones(len(bins)) if evenly else local_weights(outline))
    members = free[cluster] * weight / np.bincount(cluster, weight)[cluster]
    return summed(
        np.append(cluster, held.cluster),
        np.append(found, bins[held.code]),
        np.append(members, np.ones(len(held.code))),
    )


def local_weights(outline: Outline) -> Floats:
    """Clusters gather like values, so a rare value that shows in one has more of it than of the table."""
    return np.sqrt(outline.prior)


def by_cluster(column: Exact | Outline, clusters: Longs, bins: Longs, evenly: bool = False) -> Counts:
    if isinstance(column, Outline):
        return spread(column, bins, evenly)
    return summed(clusters, bins[column.codes], np.ones(len(clusters)))


def _by_bin(spans: Spans, bins: Longs, weights: Floats) -> tuple[Longs, Longs, Floats]:
    """Each span cut where the bin changes: the cluster, bin and weight of each piece."""
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    first, last = (np.searchsorted(starts, end, "right") - 1 for end in (spans.first, spans.last))
    span, piece = runs(first, last - first + 1)
    low = np.maximum(starts[piece], spans.first[span])
    high = np.minimum(np.append(starts, len(bins))[piece + 1], spans.last[span] + 1)
    below = np.append(0.0, np.cumsum(weights))
    return spans.cluster[span], bins[low], below[high] - below[low]


def distinct_rows(columns: list[Longs]) -> tuple[list[Longs], Longs, Floats]:
    """The distinct rows, ascending; the one that each row is; and how often each occurs."""
    place = pl.DataFrame(columns).select(pl.struct(pl.all()).rank("dense")).to_series().to_numpy() - 1
    counts = np.bincount(place)
    one = np.empty(len(counts), np.int64)
    one[place] = np.arange(len(place))
    return [column[one] for column in columns], place.astype(np.int64), counts.astype(np.float64)
