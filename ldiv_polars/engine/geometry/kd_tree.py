"""Rows with the same point and value collapsed into counted entries, in the order of a k-d tree."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Bits, Floats, Ints, Longs, Singles
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.primitives import select
from ldiv_polars.engine.problem import Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.space.points import Space

LEAF = 64
SAMPLE = 64
TASK_ENTRIES = 1 << 15


class KdTree(NamedTuple):
    """Node 1 is the tree's root, node k has the children 2k and 2k + 1, and leaves share the entries evenly.

    Values are numbered with the popular ones first. In r-gathering they are all 0, which is harmless.
    """

    space: Space
    values: Ints
    counts: Longs
    harmless: int  # the value of which a cluster may hold any number of rows, or -1
    leaves: int

    def without_values(self) -> "KdTree":
        """The same entries, all of them harmless."""
        return self._replace(values=np.zeros_like(self.values), harmless=0)

    def take(self, entries: Ints) -> "KdTree":
        """Some of the entries, in a tree of their own. It prunes well where they keep their order."""
        values, counts, leaves = self.values[entries], self.counts[entries], 1 << _depth(len(entries))
        return KdTree(self.space.take(entries), values, counts, self.harmless, leaves)


def _depth(count: int) -> int:
    return ((count - 1) // LEAF).bit_length()


@kernel
def _collapse(points: Bits, values: Ints) -> tuple[Ints, Ints]:
    """Each row's entry, and each entry's first row."""
    table = np.full(2 * len(values) + 1, -1, np.int32)
    entry_of, firsts = np.empty(len(values), np.int32), np.empty(len(values), np.int32)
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
                entry_of[row] = entry_of[table[slot]]
                break
            slot = (slot + 1) % len(table)
        if table[slot] < 0:
            table[slot], entry_of[row], firsts[count] = row, count, row
            count += 1
    return entry_of, firsts[:count]


def distinct_points(points: Floats) -> tuple[Ints, Ints]:
    """For each point a number that its equals share, and the first point of each number."""
    return _collapse(points.view(np.uint64), np.zeros(len(points), np.int32))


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
                for index in range(start, start + half, 1 + half // SAMPLE):
                    spread += min(abs(points[order[index], axis] - points[order[index + half], axis]), 1.0)
                spread *= space.weights[axis - axis % 3 if axis < 3 * space.spheres else axis]
                if spread > most:
                    widest, most = axis, spread
            for index in range(start, end):
                keys[index] = points[order[index], widest]
            select(keys, order, start, end, (2 * (node - breadth) + 1) * len(order) // (2 * breadth))
        breadth *= 2


def tree_order(space: Space, rows: Ints, runner: Runner) -> Ints:
    """These rows in the order of a k-d tree of their own."""
    order, keys = rows.copy(), np.empty(len(rows), np.float32)
    upper = (len(rows) // TASK_ENTRIES).bit_length()
    for level in range(upper + 1):
        levels = 1 if level < upper else _depth(len(rows)) - upper
        runner.map(
            lambda node, levels=levels: _grow(space, order, keys, node, levels),  # type: ignore[misc]
            range(1 << level, 2 << level),
        )
    return order


def build_tree(problem: Problem, runner: Runner) -> tuple[KdTree, Ints]:
    """The entries of a table whose values are numbered from the commonest, and each row's entry."""
    values = np.zeros(problem.rows, np.int32) if problem.values is None else problem.values
    entry_of, firsts = _collapse(problem.space.points.view(np.uint64), values)
    order = tree_order(problem.space, firsts, runner)
    index = np.empty(len(firsts), np.int32)
    index[entry_of[order]] = np.arange(len(firsts), dtype=np.int32)
    entry_of = index[entry_of]
    harmless, leaves = 0 if problem.values is None else int(problem.harmless), 1 << _depth(len(order))
    return KdTree(problem.space.take(order), values[order], np.bincount(entry_of), harmless, leaves), entry_of
