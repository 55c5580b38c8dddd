"""Entries that each have a level, and the search for the lowest one within a distance."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Ints
from ldiv_polars.engine.compiled import as_int, routine
from ldiv_polars.engine.geometry.kd_tree import KdTree
from ldiv_polars.engine.geometry.metric import distance_between, distance_to_box
from ldiv_polars.engine.geometry.tree_search import Subset, first_of, leaf_of, scan_leaf, subset_of
from ldiv_polars.space.points import MATRIX, Space

NO_LEVEL = 1 << 30
"""The level of an entry that no search finds."""


class Levels(NamedTuple):
    """The levels of a tree's entries. They may only rise."""

    tree: KdTree
    subset: Subset
    of_entry: Ints
    of_node: Ints  # the lowest below it


def levels_of(tree: KdTree, of_entry: Ints) -> Levels:
    """Levels that start as these. The array is not copied."""
    rows = [np.minimum.reduceat(of_entry, np.arange(tree.leaves) * len(of_entry) // tree.leaves)]
    while len(rows[0]) > 1:
        rows.insert(0, np.minimum(rows[0][::2], rows[0][1::2]))
    return Levels(tree, subset_of(tree, of_entry < NO_LEVEL), of_entry, np.concatenate([rows[0], *rows]))


@routine
def raise_level(levels: Levels, entry: int, level: int) -> None:
    tree, _, of_entry, of_node = levels
    leaf = leaf_of(tree, entry)
    node, before, of_entry[entry] = tree.leaves + leaf, of_entry[entry], level
    if before == of_node[node]:
        for other in of_entry[first_of(tree, leaf) : first_of(tree, leaf + 1)]:
            level = min(level, other)
        while node and of_node[node] != level:
            of_node[node], level = level, min(level, of_node[node ^ 1])
            node //= 2


@routine
def lowest(levels: Levels, origins: Space, origin: int, limit: float, floor: int) -> int:
    """An entry of the lowest level within `limit` of the origin, or -1. None may be below `floor`."""
    tree, subset, of_entry, of_node = levels
    space, points, stack = tree.space, origins.points, subset.nodes
    found, best, depth, stack[0] = -1, as_int(NO_LEVEL), 0, 1
    while depth >= 0 and best > floor:
        node = stack[depth]
        depth -= 1
        if of_node[node] >= best:
            continue
        if node >= tree.leaves:
            leaf = node - tree.leaves
            most, base = scan_leaf(space, subset, points, origin, leaf, limit), first_of(tree, leaf)
            for entry in range(base, first_of(tree, leaf + 1) if most >= 0 else 0):
                if (
                    of_entry[entry] < best
                    and subset.rough[entry - base] <= most
                    and distance_between(space, points, origin, space.points, entry) <= limit
                ):
                    found, best = entry, of_entry[entry]
            continue
        below, gap, before = depth, 0.0, 0.0
        for child in range(2 * node, 2 * node + 2):
            if of_node[child] < best:
                if space.norm != MATRIX:
                    before, gap = gap, distance_to_box(space, points, origin, subset.low, subset.high, child)
                if gap <= limit:
                    depth += 1
                    stack[depth] = child
        # The child with the lower level goes first, or else the nearer.
        if depth == below + 2:
            left, right = max(of_node[2 * node], floor), max(of_node[2 * node + 1], floor)
            if left < right or (left == right and before < gap):
                stack[depth], stack[depth - 1] = 2 * node, 2 * node + 1
    return found
