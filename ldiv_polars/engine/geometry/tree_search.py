"""Sets of items that can be searched by place and value while items leave them."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Longs, Singles
from ldiv_polars.engine.compiled import helper, kernel, routine, shorthand, truth, whole
from ldiv_polars.engine.geometry.kd_tree import LEAF, Items
from ldiv_polars.engine.geometry.metric import distance_between, distance_to_box
from ldiv_polars.space.points import EUCLIDEAN, GOWER, MATRIX, Space


class Live(NamedTuple):
    """A set of items that can be searched by place and value, and the scratch for searching it."""

    present: Flags
    masks: Longs  # by node: the bits of the values present below it
    low: Floats  # by node: the box around the items present below it
    high: Floats
    sizes: Longs  # by leaf
    columns: Singles  # by leaf, axis and item: rounded points, for a first look that compiles to vector code
    absent: Singles  # by leaf and item: 0, or infinity for an item that is not present
    by_value: Longs  # the items of the values that share a bit, as sorted value * 2³² + item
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
def _leaf_of(items: Items, item: int) -> int:
    return ((item + 1) * items.leaves - 1) // len(items.values)


@helper
def _first_of(items: Items, leaf: int) -> int:
    return leaf * len(items.values) // items.leaves


@routine
def _describe(items: Items, live: Live, node: int, boxes: bool) -> bool:
    """Bring a node's mask, and perhaps its box, up to date. Says whether they changed."""
    leaf, mask = node - items.leaves, 0
    start, end = _first_of(items, leaf), _first_of(items, leaf + 1)
    if leaf < 0:
        mask = live.masks[2 * node] | live.masks[2 * node + 1]
    else:
        values, present = items.values[start:end], live.present[start:end]
        for item in range(len(values)):
            mask |= whole(present[item]) << min(values[item], 63)
    changed = mask != live.masks[node]
    live.masks[node] = mask
    for axis in range(live.low.shape[1] if boxes else 0):
        low, high = np.inf, -np.inf
        if leaf < 0:
            low = min(live.low[2 * node, axis], live.low[2 * node + 1, axis])
            high = max(live.high[2 * node, axis], live.high[2 * node + 1, axis])
        else:
            for item in range(start, end):
                if live.present[item]:
                    low, high = (
                        min(low, items.space.points[item, axis]),
                        max(high, items.space.points[item, axis]),
                    )
        changed |= low != live.low[node, axis] or high != live.high[node, axis]
        live.low[node, axis], live.high[node, axis] = low, high
    return changed  # type: ignore[no-any-return]


@kernel
def _fill(items: Items, live: Live) -> None:
    for leaf in range(items.leaves):
        start = _first_of(items, leaf)
        for item in range(start, _first_of(items, leaf + 1)):
            if live.present[item]:
                live.sizes[leaf] += 1
                live.absent[leaf, item - start] = 0
                for axis in range(live.columns.shape[1]):
                    live.columns[leaf, axis, item - start] = items.space.points[item, axis]
    for node in range(len(live.masks) - 1, 0, -1):
        _describe(items, live, node, truth(True))


def live_set(items: Items, present: Flags) -> Live:
    """The set of these items. Only they can be put back after leaving it."""
    leaves, axes = items.leaves, items.space.points.shape[1]
    rare = np.flatnonzero(present & (items.values >= 63))
    live = Live(
        present=present.copy(),
        masks=np.zeros(2 * leaves, np.int64),
        low=np.zeros((2 * leaves, axes)),
        high=np.zeros((2 * leaves, axes)),
        sizes=np.zeros(leaves, np.int64),
        columns=np.zeros((leaves, axes, LEAF), np.float32),
        absent=np.full((leaves, LEAF), np.inf, np.float32),
        by_value=np.sort((items.values[rare].astype(np.int64) << 32) + rare),
        work=np.zeros(1, np.int64),
        rough=np.empty(LEAF, np.float32),
        depth=np.full(1, -1, np.int64),
        nodes=np.empty(64, np.int64),
        heights=np.empty(64, np.int64),
        gaps=np.empty(64),
    )
    _fill(items, live)
    return live


@routine
def _mark(items: Items, live: Live, item: int, present: int) -> None:
    if live.present[item] != present:
        leaf = _leaf_of(items, item)
        live.present[item] = present
        live.absent[leaf, item - _first_of(items, leaf)] = 0 if present else np.inf
        live.sizes[leaf] += 1 if present else -1
        # A box that is too large is still right, so it shrinks only now and then.
        boxes = present == 1 or live.sizes[leaf] < 4 or live.sizes[leaf] % 8 == 0
        node = items.leaves + leaf
        while node and _describe(items, live, node, boxes):
            node //= 2


@helper
def _gap(one: np.float32, other: np.float32) -> np.float32:
    gap = abs(one - other)
    return gap if gap < np.float32(1) else np.float32(1)


@helper
def _look(space: Space, live: Live, origins: Floats, origin: int, leaf: int, limit: float) -> float:
    """Fill `rough` for a leaf. Gives what no item within the limit exceeds there, or -1 for none."""
    rough, absent = live.rough, live.absent[leaf]
    live.work[0] += 1
    for item in range(LEAF):
        rough[item] = absent[item]
    slack = 0.0
    for axis in range(3 * space.spheres, 0 if space.norm == MATRIX else origins.shape[1]):
        column, here, weight = (
            live.columns[leaf, axis],
            np.float32(origins[origin, axis]),
            np.float32(space.weights[axis]),
        )
        slack += float(weight) * min(1e-6 * (1 + abs(float(here))), 1.0)
        if space.norm == GOWER:
            for item in range(LEAF):
                rough[item] += weight * _gap(column[item], here)
        elif space.norm == EUCLIDEAN:
            for item in range(LEAF):
                rough[item] += weight * _gap(column[item], here) * _gap(column[item], here)
        else:
            for item in range(LEAF):
                rough[item] = max(rough[item], weight * _gap(column[item], here))
    most = np.float32(min((limit * limit if space.norm == EUCLIDEAN else limit) * 1.001 + 2 * slack, 1e30))
    near = np.int32(0)
    for item in range(LEAF):
        near = np.int32(near + np.int32(rough[item] <= most))
    return most if near else -1.0  # type: ignore[return-value]


FIRST, NEXT, CLOSEST = range(3)
"""The manners of a search. NEXT goes on from the last, which must have been the same query or a wider one."""


class Query(NamedTuple):
    """Items within `limit` of origins[origin], whose value has a bit in `wanted` and held[value] < room."""

    origin: int
    limit: float
    wanted: int
    room: int
    manner: int


@routine
def find(items: Items, live: Live, origins: Floats, held: Longs, query: Query, start: int, end: int) -> int:
    """A live item from `start` up to `end` that answers the query, or -1. Near ones are tried first."""
    space, leaves = items.space, items.leaves
    origin, limit, wanted, room, manner = query
    if start >= end:
        return -1
    # The lowest node over the whole range is the root of the search; `shift` is a node's height.
    first, last = leaves + _leaf_of(items, start), leaves + _leaf_of(items, end - 1)
    shift = 0
    while first >> shift != last >> shift:
        shift += 1
    found, depth = -1, live.depth[0]
    if manner != NEXT:
        depth, live.nodes[0], live.heights[0], live.gaps[0] = 0, first >> shift, shift, 0.0
    live.depth[0] = -1
    while depth >= 0:
        node, shift, gap = live.nodes[depth], live.heights[depth] - 1, live.gaps[depth]
        depth -= 1
        if gap > limit or (found >= 0 and gap == limit):
            continue
        if node >= leaves:
            most, base = (
                _look(space, live, origins, origin, node - leaves, limit),
                _first_of(items, node - leaves),
            )
            for item in range(
                max(base, start), min(_first_of(items, node - leaves + 1), end) if most >= 0 else 0
            ):
                value = items.values[item]
                if live.rough[item - base] <= most and wanted & value_bit(value) and held[value] < room:
                    gap = distance_between(space, origins, origin, space.points, item)
                    if gap < limit or (gap == limit and found < 0):
                        found, limit = item, gap
                        if manner != CLOSEST:
                            live.depth[0] = depth + 1
                            return found
            continue
        below = depth
        for child in range(max(2 * node, first >> shift), min(2 * node + 1, last >> shift) + 1):
            if live.masks[child] & wanted:
                gap = 0.0
                if space.norm != MATRIX:
                    gap = distance_to_box(space, origins, origin, live.low, live.high, child)
                if gap <= limit:
                    depth += 1
                    live.nodes[depth], live.heights[depth], live.gaps[depth] = child, shift, gap
        if depth == below + 2 and live.gaps[depth] > live.gaps[depth - 1]:
            live.nodes[depth], live.nodes[depth - 1] = live.nodes[depth - 1], live.nodes[depth]
            live.gaps[depth], live.gaps[depth - 1] = live.gaps[depth - 1], live.gaps[depth]
    return found


@routine
def find_rare(
    items: Items, live: Live, origins: Floats, query: Query, value: int, start: int, end: int
) -> int:
    """Like `find`, for one value that has no bit of its own. Its few items are simply tried in turn."""
    keys, low, high = live.by_value, 0, len(live.by_value)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < (value << 32) + start else (low, middle)
    while low < len(keys) and keys[low] < (value << 32) + end:
        item = whole(keys[low] - (value << 32))
        if (
            live.present[item]
            and distance_between(items.space, origins, query.origin, items.space.points, item) <= query.limit
        ):
            return item
        low += 1
    return -1


@shorthand
def neighbour(
    items: Items, live: Live, held: Longs, origin: int, limit: float, wanted: int, manner: int
) -> int:
    """A live item within `limit` of the item `origin`, of a wanted value that is not held, or -1."""
    query = Query(whole(origin), limit, whole(wanted), whole(1), whole(manner))
    return find(items, live, items.space.points, held, query, whole(0), len(items.values))


@shorthand
def remove(items: Items, live: Live, item: int) -> None:
    _mark(items, live, whole(item), whole(0))


@shorthand
def restore(items: Items, live: Live, item: int) -> None:
    _mark(items, live, whole(item), whole(1))
