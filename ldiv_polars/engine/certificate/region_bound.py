"""A lower bound on d* from regions that need more clusters than their own rows can fill.

If the rows of a box that must be kept lie in k or more clusters, then those clusters' rows, k * l of
them with at most k of a protected value and k of each popular value, all lie within d* of the box.
"""

from itertools import combinations_with_replacement

import numpy as np

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.certificate.flow_edges import UNLIMITED
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.geometry.kd_tree import KdTree
from ldiv_polars.engine.geometry.metric import distance_to_box
from ldiv_polars.space.points import MATRIX, Space

SAMPLE = 6_000
SLICES = 8
LEVELS = 6
MOST_AXES = 24
SHORTLIST = 64
FINALISTS = 3


@kernel
def box_gaps(space: Space, low: Floats, high: Floats, box: int) -> Floats:
    gaps = np.empty(len(space.points))
    for row in range(len(gaps)):
        gaps[row] = distance_to_box(space, space.points, row, low, high, box)
    return gaps


@kernel
def _last_needed(values: Ints, counts: Longs, room: Longs, clusters: int, l: int, popular: int) -> int:
    """How far into these entries one must go to fill the clusters, which have `room` by value."""
    others, common = clusters * (l - popular), clusters * popular
    for entry, value in enumerate(values):
        taken = min(counts[entry], room[value])
        room[value] -= taken
        if value < popular:
            common -= taken
        else:
            others -= taken
        if others <= 0 and common <= 0:
            return entry
    return len(values) - 1


def _room(tree: KdTree, clusters: int, values: int) -> Longs:
    """How many rows of each value so many clusters can hold."""
    return np.where(np.arange(values) == tree.harmless, UNLIMITED, clusters)


def held_in(tree: KdTree, gaps: Floats, popular: int) -> Longs:
    """The rows of each value in a region, from which the entries have these gaps."""
    return np.bincount(tree.values[gaps == 0], tree.counts[gaps == 0], popular + 1).astype(np.int64)


def must_part(tree: KdTree, held: Longs, popular: int) -> Longs:
    """By value: how many of these rows must be kept, each in a cluster of its own."""
    values = np.arange(len(held))
    return np.where((values >= popular) & (values != tree.harmless), held, 0)


def demand(tree: KdTree, gaps: Floats, l: int, popular: int) -> tuple[int, int]:
    """The clusters that the rows in a region need, and how many rows these must fetch from outside it."""
    held = held_in(tree, gaps, popular)
    # With popular values there are exactly p clusters, and fewer than l - popular rows to spare in all.
    clusters = int(
        max(must_part(tree, held, popular).max(), held[popular:].sum() // (l - popular) if popular else 0)
    )
    held = np.minimum(held, _room(tree, clusters, len(held)))
    unmet = (
        max(clusters * (l - popular) - held[popular:].sum(), 0) + clusters * popular - held[:popular].sum()
    )
    return clusters, int(unmet)


def filled_at(tree: KdTree, gaps: Floats, clusters: int, l: int, popular: int) -> float:
    """The least gap within which there are the rows for so many clusters."""
    order = np.argsort(gaps)  # The order of equal gaps does not change the answer.
    room = _room(tree, clusters, int(tree.values.max()) + 1)
    last = _last_needed(tree.values[order], tree.counts[order], room, clusters, l, popular)
    return float(gaps[order[last]])


def reach(tree: KdTree, gaps: Floats, l: int, popular: int) -> float:
    """How far the clusters of a region must reach beyond it. This is at most d*."""
    clusters, unmet = demand(tree, gaps, l, popular)
    return filled_at(tree, gaps, clusters, l, popular) if unmet else 0.0


def candidate_boxes(space: Space) -> tuple[Floats, Floats]:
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


def crowded_boxes(tree: KdTree, l: int, popular: int) -> tuple[KdTree, Floats, Floats]:
    """A sample of the entries, and the few boxes that reach farthest in it, by falling reach."""
    sample = tree.take(np.arange(0, len(tree.counts), 1 + len(tree.counts) // SAMPLE, dtype=np.int32))
    low, high = candidate_boxes(sample.space)
    if (tree.values == tree.harmless).all() or tree.space.norm == MATRIX:
        return sample, low[:0], high[:0]
    unmet = [demand(sample, box_gaps(sample.space, low, high, box), l, popular)[1] for box in range(len(low))]
    boxes = [int(box) for box in np.argsort(-np.array(unmet), kind="stable")[:SHORTLIST] if unmet[box]]
    boxes.sort(key=lambda box: -reach(sample, box_gaps(sample.space, low, high, box), l, popular))
    return sample, low[boxes[:FINALISTS]], high[boxes[:FINALISTS]]


def region_bound(tree: KdTree, l: int, popular: int) -> float:
    """A distance that d* is at least. Boxes are chosen on a sample, and then measured on the whole table."""
    _, low, high = crowded_boxes(tree, l, popular)
    reaches = (reach(tree, box_gaps(tree.space, low, high, box), l, popular) for box in range(len(low)))
    return max(reaches, default=0.0)
