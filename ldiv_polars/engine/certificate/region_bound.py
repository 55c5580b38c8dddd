"""A lower bound on d* from crowds: regions that need more clusters than their own rows can fill.

If the rows of a box that must be kept lie in k or more clusters, then those clusters' rows, k * l of
them with at most k of a value and k of each popular value, all lie within d* of the box.
"""

from itertools import combinations_with_replacement

import numpy as np

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.geometry.kd_tree import Items
from ldiv_polars.engine.geometry.metric import distance_to_box
from ldiv_polars.space.points import MATRIX, Space

SAMPLE = 6_000
SLICES = 8
LEVELS = 6
MOST_AXES = 24
SHORTLIST = 64
FINALISTS = 3


@kernel
def _gaps(space: Space, low: Floats, high: Floats, box: int) -> Floats:
    gaps = np.empty(len(space.points))
    for row in range(len(gaps)):
        gaps[row] = distance_to_box(space, space.points, row, low, high, box)
    return gaps


@kernel
def _last_needed(values: Ints, counts: Longs, held: Longs, clusters: int, l: int, popular: int) -> int:
    """How far into these items one must go to fill the clusters."""
    others, common = clusters * (l - popular), clusters * popular
    for item, value in enumerate(values):
        taken = min(counts[item], clusters - held[value])
        held[value] += taken
        if value < popular:
            common -= taken
        else:
            others -= taken
        if others <= 0 and common <= 0:
            return item
    return len(values) - 1


def _demand(items: Items, gaps: Floats, l: int, popular: int) -> tuple[int, int]:
    """The clusters that the rows in a box need, and how many rows these must fetch from outside it."""
    held = np.bincount(items.values[gaps == 0], items.counts[gaps == 0], popular + 1).astype(np.int64)
    # With popular values there are exactly p clusters, and fewer than l - popular rows to spare in all.
    clusters = int(max(held[popular:].max(), held[popular:].sum() // (l - popular) if popular else 0))
    held = held.clip(max=clusters)
    lack = max(clusters * (l - popular) - held[popular:].sum(), 0) + clusters * popular - held[:popular].sum()
    return clusters, int(lack)


def _reach(items: Items, gaps: Floats, l: int, popular: int) -> float:
    clusters, _ = _demand(items, gaps, l, popular)
    order = np.argsort(gaps)
    held = np.zeros(int(items.values.max()) + 1, np.int64)
    return float(
        gaps[order[_last_needed(items.values[order], items.counts[order], held, clusters, l, popular)]]
    )


def _boxes(space: Space) -> tuple[Floats, Floats]:
    """The top nodes of the tree, and slabs across each axis."""
    points = space.points
    nodes = [
        node for level in range(1, LEVELS + 1) for node in np.array_split(points, 1 << level) if len(node)
    ]
    lows, highs = [node.min(axis=0) for node in nodes], [node.max(axis=0) for node in nodes]
    least, greatest = points.min(axis=0), points.max(axis=0)
    for axis in np.argsort(-space.weights, kind="stable")[:MOST_AXES]:
        cuts = np.unique(np.quantile(points[:, axis], np.linspace(0, 1, SLICES + 1), method="nearest"))
        for low, high in combinations_with_replacement(cuts, 2):
            lows.append(least.copy())
            highs.append(greatest.copy())
            lows[-1][axis], highs[-1][axis] = low, high
    return np.array(lows), np.array(highs)


def crowd_bound(items: Items, l: int, popular: int) -> float:
    """A distance that d* is at least. Boxes are chosen on a sample, and then measured on the whole table."""
    if items.plain or items.space.norm == MATRIX:
        return 0.0
    sample = items.take(np.arange(0, len(items.counts), 1 + len(items.counts) // SAMPLE, dtype=np.int32))
    low, high = _boxes(sample.space)
    lacks = np.array(
        [_demand(sample, _gaps(sample.space, low, high, box), l, popular)[1] for box in range(len(low))]
    )
    boxes = [int(box) for box in np.argsort(-lacks, kind="stable")[:SHORTLIST] if lacks[box]]
    boxes.sort(key=lambda box: -_reach(sample, _gaps(sample.space, low, high, box), l, popular))
    return max(
        (_reach(items, _gaps(items.space, low, high, box), l, popular) for box in boxes[:FINALISTS]),
        default=0.0,
    )
