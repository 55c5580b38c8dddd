"""Rows with the same point and value collapsed into counted items, in the order of a k-d tree."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Bits, Ints, Longs, Singles
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.primitives import select
from ldiv_polars.engine.problem import Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.space.points import Space

LEAF = 64
SAMPLE = 64
TASK_ITEMS = 1 << 15


class Items(NamedTuple):
    """Node 1 is the tree's root, node k has the children 2k and 2k + 1, and leaves share the items evenly.

    Values are numbered from the commonest. In r-gathering (`plain`) they are all 0, and mean nothing.
    """

    space: Space
    values: Ints
    counts: Longs
    spots: Ints  # a number for each distinct point
    plain: bool
    leaves: int

    def take(self, items: Ints) -> "Items":
        """Some of the items, in a tree of their own. It prunes well where they keep their order."""
        leaves = 1 << _depth(len(items))
        return Items(
            self.space.take(items),
            self.values[items],
            self.counts[items],
            self.spots[items],
            self.plain,
            leaves,
        )


def _depth(count: int) -> int:
    return ((count - 1) // LEAF).bit_length()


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
def _grow(space: Space, order: Ints, keys: Singles, top: int, levels: int) -> None:
    """Halve the nodes of `levels` levels, from the node `top` down, each along its widest axis."""
    points, breadth = space.points, 1
    while breadth * 2 <= top:
        breadth *= 2
    for level in range(levels):
        for node in range(top << level, (top + 1) << level):
            start = (node - breadth) * len(order) // breadth
            end = (node - breadth + 1) * len(order) // breadth
            widest, most, half = 0, 0.0, (end - start) // 2
            for axis in range(points.shape[1]):
                spread = 0.0
                for place in range(start, start + half, 1 + half // SAMPLE):
                    spread += min(abs(points[order[place], axis] - points[order[place + half], axis]), 1.0)
                spread *= space.weights[axis - axis % 3 if axis < 3 * space.spheres else axis]
                if spread > most:
                    widest, most = axis, spread
            for place in range(start, end):
                keys[place] = points[order[place], widest]
            select(keys, order, start, end, (2 * (node - breadth) + 1) * len(order) // (2 * breadth))
        breadth *= 2


def index(problem: Problem, runner: Runner) -> tuple[Items, Ints]:
    """The items of a table whose values are numbered from the commonest, and each row's item."""
    values = np.zeros(problem.rows, np.int32) if problem.values is None else problem.values
    item_of, firsts = _collapse(problem.space.points.view(np.uint64), values)
    depth = _depth(len(firsts))
    order, keys = firsts.copy(), np.empty(len(firsts), np.float32)
    upper = (len(firsts) // TASK_ITEMS).bit_length()
    for level in range(upper + 1):
        levels = 1 if level < upper else depth - upper
        runner.map(
            lambda node, levels=levels: _grow(problem.space, order, keys, node, levels),  # type: ignore[misc]
            range(1 << level, 2 << level),
        )
    place = np.empty(len(firsts), np.int32)
    place[item_of[order]] = np.arange(len(firsts), dtype=np.int32)
    item_of = place[item_of]
    space = problem.space.take(order)
    spots, _ = _collapse(space.points.view(np.uint64), np.zeros_like(order))
    return Items(
        space, values[order], np.bincount(item_of), spots, problem.values is None, 1 << depth
    ), item_of
