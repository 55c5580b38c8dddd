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


def held_in(tree: KdTree, gaps: Floats, popular: int, within: float = 0.0) -> Longs:
    """The rows of each value in or near a region, from which the entries have these gaps."""
    near = np.flatnonzero(gaps <= within)
    return np.bincount(tree.values[near], tree.counts[near], popular + 1).astype(np.int64)


def must_part(tree: KdTree, held: Longs, popular: int) -> Longs:
    """By value: how many of these rows must be kept, each in a cluster of its own."""
    values = np.arange(len(held))
    return np.where((values >= popular) & (values != tree.harmless), held, 0)


def clusters_of(tree: KdTree, held: Longs, l: int, popular: int) -> int:
    """The fewest clusters that these rows lie in."""
    # With popular values there are exactly p clusters, and fewer than l - popular rows to spare in all.
    full = held[popular:].sum() // (l - popular) if popular else 0
    return int(max(must_part(tree, held, popular).max(), full))


def lacking(tree: KdTree, held: Longs, clusters: int, l: int, popular: int) -> int:
    """How many rows beside these it takes to fill so many clusters."""
    held = np.minimum(held, _room(tree, clusters, len(held)))
    others = max(clusters * (l - popular) - held[popular:].sum(), 0)
    return int(others + clusters * popular - held[:popular].sum())


def filled_at(tree: KdTree, gaps: Floats, clusters: int, l: int, popular: int) -> float:
    """The least gap within which there are the rows for so many clusters."""
    order = np.argsort(gaps, kind="stable")
    room = _room(tree, clusters, int(tree.values.max()) + 1)
    last = _last_needed(tree.values[order], tree.counts[order], room, clusters, l, popular)
    return float(gaps[order[last]])


def reach(tree: KdTree, gaps: Floats, l: int, popular: int, known: float = 0.0) -> float:
    """How far the clusters of a region must reach beyond it, or 0 if `known` is enough. It is at most d*."""
    clusters = clusters_of(tree, held_in(tree, gaps, popular), l, popular)
    if not lacking(tree, held_in(tree, gaps, popular, known), clusters, l, popular):
        return 0.0
    return filled_at(tree, gaps, clusters, l, popular)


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
    held = (held_in(sample, box_gaps(sample.space, low, high, box), popular) for box in range(len(low)))
    unmet = [lacking(sample, rows, clusters_of(sample, rows, l, popular), l, popular) for rows in held]
    boxes = [int(box) for box in np.argsort(-np.array(unmet), kind="stable")[:SHORTLIST] if unmet[box]]
    boxes.sort(key=lambda box: -reach(sample, box_gaps(sample.space, low, high, box), l, popular))
    return sample, low[boxes[:FINALISTS]], high[boxes[:FINALISTS]]


def region_bound(tree: KdTree, l: int, popular: int, known: float = 0.0) -> float:
    """A distance that d* is at least, or 0 if none above `known` is found.

    Boxes are chosen on a sample, and then measured on the whole table.
    """
    _, low, high = crowded_boxes(tree, l, popular)
    found = 0.0
    for box in range(len(low)):
        found = max(found, reach(tree, box_gaps(tree.space, low, high, box), l, popular, max(known, found)))
    return found
