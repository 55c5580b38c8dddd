"""A lower bound on r* from single rows.

A row that must be kept lies within r* of its cluster's centre, and that centre has a whole cluster's
worth of values within r*. So r* >= min over centres c of max(distance(row, c), reach(c)), where reach(c)
is the radius of the smallest ball about c that holds a valid cluster.
"""

import numpy as np

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.compiled import kernel, routine, whole
from ldiv_polars.engine.geometry.kd_tree import Items
from ldiv_polars.engine.geometry.metric import distance
from ldiv_polars.engine.geometry.tree_search import (
    CLOSEST,
    Live,
    live_set,
    neighbour,
    own_bit,
    remove,
    restore,
)

CENTRES_TRIED = 48
SLICE = 4
WORK, WORK_FOR_ITEM = 2_000_000, 40
"""The most work, in leaves looked at times axes: with many axes a search looks at nearly every leaf."""


@routine
def _reach(items: Items, live: Live, held: Longs, taken: Ints, centre: int, l: int, popular: int) -> float:
    """The reach of an item. A cluster has each of the first `popular` values, and l - popular others."""
    wanted, count, missing, reach = whole(-1), 0, l, 0.0
    others = l - popular
    item = centre
    while item >= 0:
        value = items.values[item]
        taken[count] = item
        count += 1
        if items.plain:
            remove(items, live, item)
            missing -= items.counts[item]
            reach = distance(items.space, centre, item)
        else:
            held[value] = 1
            wanted &= ~own_bit(value)
            if value < popular or others > 0:
                missing -= 1
                others -= value >= popular
                reach = distance(items.space, centre, item)
            if others == 0 and popular < 63:
                wanted &= (1 << popular) - 1
        if missing <= 0:
            break
        item = neighbour(items, live, held, centre, np.inf, wanted, CLOSEST)
    for item in taken[:count]:
        held[items.values[item]] = 0
        if items.plain:
            restore(items, live, item)
    return reach


@kernel
def _raise_bound(
    items: Items,
    live: Live,
    untried: Live,
    reaches: Floats,
    held: Longs,
    taken: Ints,
    rows: Ints,
    l: int,
    popular: int,
    bound: float,
) -> float:
    tried = np.empty(CENTRES_TRIED, np.int64)
    for row in rows:
        centre, count, best, gap = whole(row), 0, np.inf, 0.0
        while count < CENTRES_TRIED:
            if reaches[centre] < 0:
                reaches[centre] = _reach(items, live, held, taken, centre, l, popular)
            best = min(best, max(gap, reaches[centre]))
            if best <= bound:
                break
            remove(items, untried, centre)
            tried[count] = centre
            count += 1
            wanted = -1 if items.plain else ~own_bit(items.values[row])
            centre = neighbour(items, untried, held, row, best, wanted, CLOSEST)
            gap = distance(items.space, row, centre) if centre >= 0 else best
            if gap >= best:
                break
        # Centres that were not tried are at least `gap` away.
        bound = max(bound, min(best, gap), reaches[row] / 2)
        for centre in tried[:count]:
            restore(items, untried, centre)
    return bound


def row_bound(items: Items, suspects: Ints, l: int, popular: int, bound: float, enough: float) -> float:
    """The best bound that the suspects give, or the first that is `enough`. They must be unpopular items.

    More work is spent while the bound is below half of that.
    """
    everything = np.ones(len(items.counts), np.bool_)
    live, untried = live_set(items, everything), live_set(items, everything)
    reaches = np.full(len(everything), -1.0)
    held = np.zeros(int(items.values.max()) + 1, np.int64)
    taken = np.empty(len(held) + l, np.int32)
    budget = (WORK + WORK_FOR_ITEM * len(everything)) / max(items.space.points.shape[1], 8)
    for first in range(0, len(suspects), SLICE):
        if bound >= enough or live.work[0] + untried.work[0] > budget * (1 if 2 * bound >= enough else 6):
            break
        bound = _raise_bound(
            items, live, untried, reaches, held, taken, suspects[first : first + SLICE], l, popular, bound
        )
    return bound
