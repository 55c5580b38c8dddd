"""One cut of a set of counted rows, such that its halves together suppress no more rows than it does.

A set has p clusters and z popular values, and each cluster needs s = l - z other rows, of which there are
fewer than (p + 1) s. Give a half p' of the clusters, at least p' rows of each popular value, at most p' of
each other value, and at least p' s other rows in all. Then p' is exactly that half's quota (Lemmas 4 and 5).
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Longs
from ldiv_polars.jobs.shards.regions import RARE


class CutLimits(NamedTuple):
    popular: Flags
    """By class of values."""
    need: int
    fewest_clusters: int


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
