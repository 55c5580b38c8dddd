"""Rows with the same point and value collapsed into counted items, and the k-d tree over them."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.engine.compiled import helper, kernel, routine
from ldiv_polars.engine.metric import distance, distance_to_box
from ldiv_polars.engine.primitives import select
from ldiv_polars.engine.problem import MATRIX, Bits, Flags, Floats, Ints, Longs, Problem, Singles, Space
from ldiv_polars.engine.runner import Runner

LEAF = 16
TASK_ITEMS = 1 << 15
ANY = -1


class Items(NamedTuple):
    """Items stand in the tree's order. Node 1 is the root, and node k has the children 2k and 2k + 1.

    Values are numbered from the commonest. In r-gathering (`plain`) they are all 0, and mean nothing.
    """

    space: Space
    values: Ints
    counts: Longs
    plain: bool
    low: Floats
    high: Floats


class Live(NamedTuple):
    """A set of items that can be searched by place and value, and the scratch for searching it."""

    present: Flags
    masks: Longs  # by node: the bits of the values present below it
    nodes: Longs
    gaps: Floats


@helper
def value_bit(value: int) -> int:
    """The commonest 63 values have a bit each, and the rest share the last."""
    return 1 << min(value, 63)


@helper
def own_bit(value: int) -> int:
    """The bit that stands for this value alone, or 0."""
    return 1 << value if 0 <= value < 63 else 0


@kernel
def _collapse(points: Bits, values: Ints) -> tuple[Ints, Ints]:
    """Each row's item, and each item's first row."""
    table = np.full(2 * len(values) + 1, -1, np.int32)
    item_of, firsts = np.empty(len(values), np.int32), np.empty(len(values), np.int32)
    count = 0
    for row, value in enumerate(values):
        mixed = np.uint64(value)
        for axis in range(points.shape[1]):
            mixed = (mixed ^ points[row, axis]) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(32)
        slot = np.int64(((mixed & np.uint64(0xFFFFFFFF)) * np.uint64(len(table))) >> np.uint64(32))
        while table[slot] >= 0:
            same = values[table[slot]] == value
            for axis in range(points.shape[1] if same else 0):
                same &= points[table[slot], axis] == points[row, axis]
            if same:
                item_of[row] = item_of[table[slot]]
                break
            slot = (slot + 1) % len(table)
        if table[slot] < 0:
            table[slot], item_of[row], firsts[count] = row, count, row
            count += 1
    return item_of, firsts[:count]


@kernel
def _grow(space: Space, order: Ints, keys: Singles, low: Floats, high: Floats, top: int, levels: int) -> None:
    """Box and halve the nodes of `levels` levels, from the node `top` down."""
    points, leaves, breadth = space.points, len(low) // 2, 1
    while breadth * 2 <= top:
        breadth *= 2
    for level in range(levels):
        for node in range(top << level, (top + 1) << level):
            start = (node - breadth) * len(order) // breadth
            end = (node - breadth + 1) * len(order) // breadth
            widest, most = 0, 0.0
            for axis in range(points.shape[1]):
                least, greatest, spread, last = np.inf, -np.inf, 0.0, points[order[start], axis]
                for row in order[start:end]:
                    least, greatest = min(least, points[row, axis]), max(greatest, points[row, axis])
                    spread += min(abs(points[row, axis] - last), 1.0)
                low[node, axis], high[node, axis] = least, greatest
                spread *= space.weights[axis - axis % 3 if axis < 3 * space.spheres else axis]
                if spread > most:
                    widest, most = axis, spread
            if node < leaves:
                for place in range(start, end):
                    keys[place] = points[order[place], widest]
                select(keys, order, start, end, (2 * (node - breadth) + 1) * len(order) // (2 * breadth))
        breadth *= 2


def index(problem: Problem, runner: Runner) -> tuple[Items, Ints]:
    """The items of a table whose values are numbered from the commonest, and each row's item."""
    values = np.zeros(problem.rows, np.int32) if problem.values is None else problem.values
    item_of, firsts = _collapse(problem.space.points.view(np.uint64), values)
    depth = ((len(firsts) - 1) // LEAF).bit_length()
    low, high = np.empty((2, 2 << depth, problem.space.points.shape[1]))
    order, keys = firsts.copy(), np.empty(len(firsts), np.float32)
    upper = (len(firsts) // TASK_ITEMS).bit_length()
    for level in range(upper + 1):
        levels = 1 if level < upper else depth + 1 - upper
        runner.map(
            lambda node, levels=levels: _grow(problem.space, order, keys, low, high, node, levels),  # type: ignore[misc]
            range(1 << level, 2 << level),
        )
    place = np.empty(len(firsts), np.int32)
    place[item_of[order]] = np.arange(len(firsts), dtype=np.int32)
    item_of = place[item_of]
    plain = problem.values is None
    return Items(problem.space.take(order), values[order], np.bincount(item_of), plain, low, high), item_of


def live_set(items: Items, present: Flags) -> Live:
    leaves = len(items.low) // 2
    masks = np.zeros(2 * leaves, np.int64)
    bits = present.astype(np.int64) << np.minimum(items.values, 63)
    masks[leaves:] = np.bitwise_or.reduceat(bits, np.arange(leaves) * len(bits) // leaves)
    while leaves := leaves // 2:
        masks[leaves : 2 * leaves] = (
            masks[2 * leaves : 4 * leaves : 2] | masks[2 * leaves + 1 : 4 * leaves : 2]
        )
    return Live(present.copy(), masks, np.empty(64, np.int64), np.empty(64))


@routine
def mark(values: Ints, live: Live, item: int, present: bool) -> None:
    """Put an item into the set, or take it out."""
    live.present[item] = present
    leaves, count = len(live.masks) // 2, len(values)
    leaf = ((item + 1) * leaves - 1) // count
    mask = 0
    for other in range(leaf * count // leaves, (leaf + 1) * count // leaves):
        mask |= value_bit(values[other]) if live.present[other] else 0
    node = leaves + leaf
    while node and live.masks[node] != mask:
        live.masks[node] = mask
        mask |= live.masks[node ^ 1]
        node //= 2


CLOSEST, NEAR, FAR = range(3)


@routine
def find(
    items: Items, live: Live, origin: int, limit: float, wanted: int, held: Longs, room: int, manner: int
) -> int:
    """A live item within `limit` of the item `origin`, or -1: the closest, or any that is near or far.

    Its value has a bit in `wanted`, and held[value] < room.
    """
    space, leaves, count = items.space, len(live.masks) // 2, len(items.values)
    found, depth = -1, 0
    live.nodes[0], live.gaps[0] = 1, 0.0
    while depth >= 0:
        node, gap = live.nodes[depth], live.gaps[depth]
        depth -= 1
        if gap > limit or (found >= 0 and gap == limit):
            continue
        if node >= leaves:
            for item in range((node - leaves) * count // leaves, (node - leaves + 1) * count // leaves):
                value = items.values[item]
                if live.present[item] and wanted & value_bit(value) and held[value] < room:
                    gap = distance(space, origin, item)
                    if gap < limit or (gap == limit and found < 0):
                        found, limit = item, gap
            if found >= 0 and manner != CLOSEST:
                break
            continue
        below = depth
        for child in range(2 * node, 2 * node + 2):
            if live.masks[child] & wanted:
                gap = (
                    0.0
                    if space.norm == MATRIX
                    else distance_to_box(space, space.points, origin, items.low, items.high, child)
                )
                if gap <= limit:
                    depth += 1
                    live.nodes[depth], live.gaps[depth] = child, gap
        if depth == below + 2 and (live.gaps[depth] > live.gaps[depth - 1]) != (manner == FAR):
            live.nodes[depth], live.nodes[depth - 1] = live.nodes[depth - 1], live.nodes[depth]
            live.gaps[depth], live.gaps[depth - 1] = live.gaps[depth - 1], live.gaps[depth]
    return found
