"""A k-d tree grown on a sample, whose leaves are the cells that a plan of shards is made of.

A row's keys are its spans, its codes and a hash, which parts rows that are otherwise equal.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.engine.compiled import kernel

LEAF = -1


class CellTree(NamedTuple):
    """By node. A row goes to `left` if its key on the axis is at most the limit, else to `left` + 1."""

    axes: Longs
    limits: Floats
    left: Longs


@kernel
def spreads(keys: Floats, rows: Longs, sizes: Floats, weights: Floats, spans: int) -> Floats:
    """For each weighted axis, the loss between rows that are drawn at random, each by its size."""
    running = np.cumsum(sizes[rows])
    draws = min(256, 8 * len(rows))
    found = np.zeros(len(weights))
    for draw in range(draws):
        one = rows[np.searchsorted(running, (draw + 0.5) / draws * running[-1])]
        other = rows[np.searchsorted(running, (draw * 0.6180339887498949 % 1.0) * running[-1])]
        for axis in range(len(weights)):
            gap = abs(keys[one, axis] - keys[other, axis])
            found[axis] += weights[axis] * (min(gap, 1.0) if axis < spans else min(2 * gap, 1.0))
    return found


@kernel
def _varying_axis(keys: Floats, rows: Longs) -> int:
    for axis in range(keys.shape[1]):
        for row in rows:
            if keys[row, axis] != keys[rows[0], axis]:
                return axis
    return LEAF


@kernel
def _grow(
    tree: CellTree,
    count: int,
    root: int,
    keys: Floats,
    sizes: Floats,
    weights: Floats,
    spans: int,
    most: float,
) -> int:
    order = np.arange(len(keys))
    waiting = [(root, 0, len(keys))]
    while waiting:
        node, start, end = waiting.pop()
        rows = order[start:end]
        total = sizes[rows].sum()
        if total <= most:
            continue
        losses = spreads(keys, rows, sizes, weights, spans)
        axis = int(losses.argmax()) if losses.any() else _varying_axis(keys, rows)
        if axis == LEAF:
            continue
        rows[:] = rows[np.argsort(keys[rows, axis], kind="mergesort")]
        middle, below, best = 0, 0.0, np.inf
        for index in range(1, len(rows)):
            below += sizes[rows[index - 1]]
            if keys[rows[index], axis] > keys[rows[index - 1], axis] and abs(2 * below - total) < best:
                middle, best = index, abs(2 * below - total)
        tree.axes[node], tree.limits[node], tree.left[node] = axis, keys[rows[middle - 1], axis], count
        waiting.append((count, start, start + middle))
        waiting.append((count + 1, start + middle, end))
        count += 2
    return count


def leaves(count: int) -> CellTree:
    return CellTree(np.full(count, LEAF), np.zeros(count), np.zeros(count, np.int64))


def grown(
    tree: CellTree, nodes: Longs, keys: Floats, sizes: Floats, weights: Floats, spans: int, most: float
) -> CellTree:
    """The tree with leaves cut until each holds at most `most` rows, or one sampled row.

    The sample is sorted by its `nodes`, and each sampled row stands for `sizes` rows.
    """
    count = len(tree.axes)
    room = (0, 2 * len(keys))
    tree = CellTree(
        np.pad(tree.axes, room, constant_values=LEAF), np.pad(tree.limits, room), np.pad(tree.left, room)
    )
    roots, starts = np.unique(nodes, return_index=True)
    for root, start, end in zip(roots, starts, [*starts[1:], len(keys)], strict=True):
        count = _grow(tree, count, int(root), keys[start:end], sizes[start:end], weights, spans, most)
    return CellTree(tree.axes[:count].copy(), tree.limits[:count].copy(), tree.left[:count].copy())


@kernel
def descend(tree: CellTree, keys: Floats, nodes: Longs) -> None:
    """Move each row from its node down to its leaf."""
    for row, node in enumerate(nodes):
        while tree.axes[node] != LEAF:
            node = tree.left[node] + (keys[row, tree.axes[node]] > tree.limits[node])
        nodes[row] = node


@kernel
def boxes(keys: Floats, nodes: Longs, count: int) -> tuple[Floats, Floats]:
    """The least and the largest keys in each node."""
    low, high = np.full((count, keys.shape[1]), np.inf), np.full((count, keys.shape[1]), -np.inf)
    for row, node in enumerate(nodes):
        for axis in range(keys.shape[1]):
            low[node, axis] = min(low[node, axis], keys[row, axis])
            high[node, axis] = max(high[node, axis], keys[row, axis])
    return low, high
