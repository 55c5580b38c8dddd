"""A lower bound on r* from single rows, the probes.

A row that must be kept lies within r* of its cluster's centre, and that centre has a whole cluster's
worth of values within r*. So r* >= min over centres c of max(distance(row, c), reach(c)), where reach(c)
is the radius of the smallest ball about c that holds a valid cluster.

The tree may hold only a part of the table: for each probe, the rows that give its own reach, and all rows
nearer than its horizon. A reach is then known only as far as its ball stays inside the horizon.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.compiled import as_int, kernel
from ldiv_polars.engine.geometry.kd_tree import KdTree
from ldiv_polars.engine.geometry.metric import distance, distance_between, distances_to
from ldiv_polars.engine.geometry.tree_search import (
    CLOSEST,
    Query,
    Subset,
    copy_of,
    find,
    neighbour,
    own_bit,
    remove,
    restore,
    subset_of,
)

FEWEST_CENTRES, MOST_CENTRES = 48, 256
EXTREMES = 24
SLICE = 4
WORK, WORK_FOR_ENTRY = 2_000_000, 40
"""The most work, in leaves looked at times axes: with many axes a search looks at nearly every leaf."""

ROUNDING = 1 - 1e-12


class Ball(NamedTuple):
    """A search for l rows with no protected value twice, one of each of the first `popular` among them."""

    subset: Subset
    held: Longs
    taken: Ints
    l: int
    popular: int


def new_ball(tree: KdTree, l: int, popular: int) -> Ball:
    held = np.zeros(int(tree.values.max()) + 1, np.int64)
    return Ball(subset_of(tree, tree.counts > 0), held, np.empty(len(held) + l, np.int32), l, popular)


@kernel
def grow_ball(
    tree: KdTree, ball: Ball, origins: Floats, origin: int, entry: int, limit: float
) -> tuple[float, int]:
    """The reach of origins[origin], or `limit` if that is less; and how many entries are in `ball.taken`.

    `entry` is the entry at the origin, or -1 to search for the nearest.
    """
    subset, held, taken, missing, popular = ball
    wanted, count, reach, others = as_int(-1), 0, 0.0, missing - popular
    while missing > 0:
        query = Query(origin, limit, wanted, as_int(1), as_int(CLOSEST))
        if count or entry < 0:
            entry = find(tree, subset, origins, held, query, as_int(0), len(tree.values))
        if entry < 0:
            reach = limit if limit < np.inf else reach
            break
        value, taken[count] = tree.values[entry], entry
        count += 1
        if value < popular or others > 0:
            rows = min(tree.counts[entry], others) if value == tree.harmless else 1
            missing -= rows
            others -= rows * (value >= popular)
            reach = distance_between(tree.space, origins, origin, tree.space.points, entry)
        if value == tree.harmless and others > 0:
            remove(tree, subset, entry)
        else:
            held[value] = 1
            wanted &= ~own_bit(value) & ((1 << popular) - 1 if others == 0 and popular < 63 else -1)
    for entry in taken[:count]:
        held[tree.values[entry]] = 0
        restore(tree, subset, entry)
    return reach, count


@kernel
def _raise_bound(
    tree: KdTree, ball: Ball, untried: Subset, reaches: Floats, probes: Ints, horizons: Floats, bound: float
) -> float:
    tried = np.empty(MOST_CENTRES, np.int64)
    for index, row in enumerate(probes):
        centre, count, best, gap, horizon = as_int(row), 0, np.inf, 0.0, horizons[index]
        while count < (min(max(FEWEST_CENTRES, ball.l), MOST_CENTRES) if horizon == np.inf else MOST_CENTRES):
            if reaches[centre] < 0:
                reaches[centre] = grow_ball(tree, ball, tree.space.points, centre, centre, np.inf)[0]
            known = max(horizon, reaches[row]) * ROUNDING - gap
            best = min(best, max(gap, min(reaches[centre], known)))
            if best <= bound:
                break
            remove(tree, untried, centre)
            tried[count] = centre
            count += 1
            wanted = -1 if tree.values[row] == tree.harmless else ~own_bit(tree.values[row])
            centre = neighbour(tree, untried, ball.held, row, best, wanted, CLOSEST)
            gap = distance(tree.space, row, centre) if centre >= 0 else best
            if gap >= best:
                break
        # Centres that were not tried are at least `gap` away, and those outside the tree beyond the horizon.
        bound = max(bound, min(best, gap, horizon), reaches[row] / 2)
        for centre in tried[:count]:
            restore(tree, untried, centre)
    return bound


def extremes(tree: KdTree, entries: Ints, l: int, popular: int) -> Ints:
    """Some entries in the table's corners, each the farthest from those before it; by falling reach."""
    space, gaps, found = tree.space.take(entries), np.full(len(entries), np.inf), [0]
    while len(found) <= min(EXTREMES, len(entries)):
        gaps = np.minimum(gaps, distances_to(space, space.points[found[-1:]]))
        found.append(int(gaps.argmax()))
    ball, entries = new_ball(tree, l, popular), entries[found[1:]]
    reaches = [
        grow_ball(tree, ball, tree.space.points, entry, entry, np.inf)[0] for entry in entries.tolist()
    ]
    return entries[np.argsort(-np.array(reaches), kind="stable")]


def row_bound(
    tree: KdTree, probes: Ints, horizons: Floats, l: int, popular: int, bound: float, enough: float
) -> float:
    """The best bound that the probes give, or the first that is `enough`. They must be unpopular entries.

    More work is spent while the bound is below half of that.
    """
    ball = new_ball(tree, l, popular)
    untried, reaches = copy_of(ball.subset), np.full(len(tree.counts), -1.0)
    budget = (WORK + WORK_FOR_ENTRY * len(reaches)) / max(tree.space.points.shape[1], 8)
    for first in range(0, len(probes), SLICE):
        if bound >= enough or ball.subset.work[0] + untried.work[0] > budget * (
            1 if 2 * bound >= enough else 6
        ):
            break
        bound = _raise_bound(
            tree, ball, untried, reaches, probes[first : first + SLICE], horizons[first:], bound
        )
    return bound
