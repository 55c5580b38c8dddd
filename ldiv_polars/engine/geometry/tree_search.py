"""Sets of entries that can be searched by position and value while entries leave them."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Longs, Singles
from ldiv_polars.engine.compiled import as_bool, as_int, helper, kernel, routine
from ldiv_polars.engine.geometry.kd_tree import LEAF, KdTree
from ldiv_polars.engine.geometry.metric import distance_between, distance_to_box
from ldiv_polars.space.points import EUCLIDEAN, GOWER, MATRIX, Space


class Subset(NamedTuple):
    """A set of entries that can be searched by position and value, and the scratch for searching it."""

    present: Flags
    masks: Longs  # by node: the bits of the values present below it
    low: Floats  # by node: the box around the entries present below it
    high: Floats
    sizes: Longs  # by leaf
    columns: Singles  # by leaf, axis and entry: rounded points, for a first look that compiles to vector code
    absent: Singles  # by leaf and entry: 0, or infinity for an entry that is not present
    by_value: Longs  # the entries of the values that share a bit, as sorted value * 2³² + entry
    work: Longs  # one counter: leaves looked at
    rough: Singles
    depth: Longs  # the top of the stack that the last search left
    nodes: Longs
    heights: Longs
    gaps: Floats


@helper
def value_bit(value: int) -> int:
    """The commonest 63 values have a bit each, and the rest share the last."""
    return 1 << min(value, 63)


@helper
def own_bit(value: int) -> int:
    """The bit that stands for this value alone, or 0."""
    return 1 << value if 0 <= value < 63 else 0


@helper
def leaf_of(tree: KdTree, entry: int) -> int:
    return ((entry + 1) * tree.leaves - 1) // len(tree.values)


@helper
def first_of(tree: KdTree, leaf: int) -> int:
    return leaf * len(tree.values) // tree.leaves


@routine
def _update_node(tree: KdTree, subset: Subset, node: int, boxes: bool) -> bool:
    """Bring a node's mask, and perhaps its box, up to date. Says whether they changed."""
    leaf, mask = node - tree.leaves, 0
    start, end = first_of(tree, leaf), first_of(tree, leaf + 1)
    if leaf < 0:
        mask = subset.masks[2 * node] | subset.masks[2 * node + 1]
    else:
        values, present = tree.values[start:end], subset.present[start:end]
        for entry in range(len(values)):
            mask |= as_int(present[entry]) << min(values[entry], 63)
    changed = mask != subset.masks[node]
    subset.masks[node] = mask
    for axis in range(subset.low.shape[1] if boxes else 0):
        low, high = np.inf, -np.inf
        if leaf < 0:
            low = min(subset.low[2 * node, axis], subset.low[2 * node + 1, axis])
            high = max(subset.high[2 * node, axis], subset.high[2 * node + 1, axis])
        else:
            for entry in range(start, end):
                if subset.present[entry]:
                    low = min(low, tree.space.points[entry, axis])
                    high = max(high, tree.space.points[entry, axis])
        changed |= low != subset.low[node, axis] or high != subset.high[node, axis]
        subset.low[node, axis], subset.high[node, axis] = low, high
    return changed  # type: ignore[no-any-return]


@kernel
def _fill(tree: KdTree, subset: Subset) -> None:
    for leaf in range(tree.leaves):
        start = first_of(tree, leaf)
        for entry in range(start, first_of(tree, leaf + 1)):
            if subset.present[entry]:
                subset.sizes[leaf] += 1
                subset.absent[leaf, entry - start] = 0
                for axis in range(subset.columns.shape[1]):
                    subset.columns[leaf, axis, entry - start] = tree.space.points[entry, axis]
    for node in range(len(subset.masks) - 1, 0, -1):
        _update_node(tree, subset, node, as_bool(True))


def subset_of(tree: KdTree, present: Flags) -> Subset:
    """The set of these entries. Only they can be put back after leaving it."""
    leaves, axes = tree.leaves, tree.space.points.shape[1]
    rare = np.flatnonzero(present & (tree.values >= 63))
    subset = Subset(
        present=present.copy(),
        masks=np.zeros(2 * leaves, np.int64),
        low=np.zeros((2 * leaves, axes)),
        high=np.zeros((2 * leaves, axes)),
        sizes=np.zeros(leaves, np.int64),
        columns=np.zeros((leaves, axes, LEAF), np.float32),
        absent=np.full((leaves, LEAF), np.inf, np.float32),
        by_value=np.sort((tree.values[rare].astype(np.int64) << 32) + rare),
        work=np.zeros(1, np.int64),
        rough=np.empty(LEAF, np.float32),
        depth=np.full(1, -1, np.int64),
        nodes=np.empty(64, np.int64),
        heights=np.empty(64, np.int64),
        gaps=np.empty(64),
    )
    _fill(tree, subset)
    return subset


def copy_of(subset: Subset) -> Subset:
    """The same set, to be changed apart. The points are shared."""
    return Subset(*(part if part is subset.columns else part.copy() for part in subset))  # type: ignore[arg-type]


@routine
def _set_present(tree: KdTree, subset: Subset, entry: int, present: int) -> None:
    if subset.present[entry] != present:
        leaf = leaf_of(tree, entry)
        subset.present[entry] = present
        subset.absent[leaf, entry - first_of(tree, leaf)] = 0 if present else np.inf
        subset.sizes[leaf] += 1 if present else -1
        # A box that is too large is still right, so it shrinks only now and then.
        boxes = present == 1 or subset.sizes[leaf] < 4 or subset.sizes[leaf] % 8 == 0
        node = tree.leaves + leaf
        while node and _update_node(tree, subset, node, boxes):
            node //= 2


@helper
def _gap(one: np.float32, other: np.float32) -> np.float32:
    gap = abs(one - other)
    return gap if gap < np.float32(1) else np.float32(1)


@helper
def scan_leaf(space: Space, subset: Subset, origins: Floats, origin: int, leaf: int, limit: float) -> float:
    """Fill `rough` for a leaf. Gives what no entry within the limit exceeds there, or -1 for none."""
    rough, absent = subset.rough, subset.absent[leaf]
    subset.work[0] += 1
    for entry in range(LEAF):
        rough[entry] = absent[entry]
    slack = 0.0
    for axis in range(3 * space.spheres, 0 if space.norm == MATRIX else origins.shape[1]):
        column, here = subset.columns[leaf, axis], np.float32(origins[origin, axis])
        weight = np.float32(space.weights[axis])
        slack += float(weight) * min(1e-6 * (1 + abs(float(here))), 1.0)
        if space.norm == GOWER:
            for entry in range(LEAF):
                rough[entry] += weight * _gap(column[entry], here)
        elif space.norm == EUCLIDEAN:
            for entry in range(LEAF):
                rough[entry] += weight * _gap(column[entry], here) * _gap(column[entry], here)
        else:
            for entry in range(LEAF):
                rough[entry] = max(rough[entry], weight * _gap(column[entry], here))
    most = np.float32(min((limit * limit if space.norm == EUCLIDEAN else limit) * 1.001 + 2 * slack, 1e30))
    near = np.int32(0)
    for entry in range(LEAF):
        near = np.int32(near + np.int32(rough[entry] <= most))
    return most if near else -1.0  # type: ignore[return-value]


FIRST, NEXT, CLOSEST = range(3)
"""The modes of a search. NEXT goes on from the last, which must have been the same query or a wider one."""


class Query(NamedTuple):
    """Entries within `limit` of origins[origin], whose value has a bit in `wanted` and held[value] < room."""

    origin: int
    limit: float
    wanted: int
    room: int
    mode: int


@routine
def find(
    tree: KdTree, subset: Subset, origins: Floats, held: Longs, query: Query, start: int, end: int
) -> int:
    """An entry from `start` up to `end` that answers the query, or -1. Near ones are tried first."""
    space, leaves = tree.space, tree.leaves
    origin, limit, wanted, room, mode = query
    if start >= end:
        return -1
    # The lowest node over the whole range is the root of the search; `shift` is a node's height.
    first, last = leaves + leaf_of(tree, start), leaves + leaf_of(tree, end - 1)
    shift = 0
    while first >> shift != last >> shift:
        shift += 1
    found, depth = -1, subset.depth[0]
    if mode != NEXT:
        depth, subset.nodes[0], subset.heights[0], subset.gaps[0] = 0, first >> shift, shift, 0.0
    subset.depth[0] = -1
    while depth >= 0:
        node, shift, gap = subset.nodes[depth], subset.heights[depth] - 1, subset.gaps[depth]
        depth -= 1
        if gap > limit or (found >= 0 and gap == limit):
            continue
        if node >= leaves:
            most = scan_leaf(space, subset, origins, origin, node - leaves, limit)
            base, stop = first_of(tree, node - leaves), first_of(tree, node - leaves + 1)
            for entry in range(max(base, start), min(stop, end) if most >= 0 else 0):
                value = tree.values[entry]
                if subset.rough[entry - base] <= most and wanted & value_bit(value) and held[value] < room:
                    gap = distance_between(space, origins, origin, space.points, entry)
                    if gap < limit or (gap == limit and found < 0):
                        found, limit = entry, gap
                        if mode != CLOSEST:
                            subset.depth[0] = depth + 1
                            return found
            continue
        below = depth
        for child in range(max(2 * node, first >> shift), min(2 * node + 1, last >> shift) + 1):
            if subset.masks[child] & wanted:
                gap = 0.0
                if space.norm != MATRIX:
                    gap = distance_to_box(space, origins, origin, subset.low, subset.high, child)
                if gap <= limit:
                    depth += 1
                    subset.nodes[depth], subset.heights[depth], subset.gaps[depth] = child, shift, gap
        if depth == below + 2 and subset.gaps[depth] > subset.gaps[depth - 1]:
            subset.nodes[depth], subset.nodes[depth - 1] = subset.nodes[depth - 1], subset.nodes[depth]
            subset.gaps[depth], subset.gaps[depth - 1] = subset.gaps[depth - 1], subset.gaps[depth]
    return found


@routine
def find_rare(
    tree: KdTree, subset: Subset, origins: Floats, query: Query, value: int, start: int, end: int
) -> int:
    """Like `find`, for one value that has no bit of its own. Its few entries are simply tried in turn."""
    keys, low, high = subset.by_value, 0, len(subset.by_value)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < (value << 32) + start else (low, middle)
    while low < len(keys) and keys[low] < (value << 32) + end:
        entry = as_int(keys[low] - (value << 32))
        if (
            subset.present[entry]
            and distance_between(tree.space, origins, query.origin, tree.space.points, entry) <= query.limit
        ):
            return entry
        low += 1
    return -1


@helper
def neighbour(
    tree: KdTree, subset: Subset, held: Longs, origin: int, limit: float, wanted: int, mode: int
) -> int:
    """An entry within `limit` of the entry `origin`, of a wanted value that is not held, or -1."""
    query = Query(as_int(origin), limit, as_int(wanted), as_int(1), as_int(mode))
    return find(tree, subset, tree.space.points, held, query, as_int(0), len(tree.values))


@helper
def remove(tree: KdTree, subset: Subset, entry: int) -> None:
    _set_present(tree, subset, as_int(entry), as_int(0))


@helper
def restore(tree: KdTree, subset: Subset, entry: int) -> None:
    _set_present(tree, subset, as_int(entry), as_int(1))
