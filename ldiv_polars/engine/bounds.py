"""A lower bound on r* from single rows.

A row that must be kept lies within r* of its cluster's centre, and that centre has a whole cluster's
worth of values within r*. So r* >= min over centres c of max(distance(row, c), reach(c)), where reach(c)
is the radius of the smallest ball about c that holds a valid cluster.
"""

import numpy as np

from ldiv_polars.engine.compiled import kernel, routine
from ldiv_polars.engine.items import CLOSEST, Items, Live, find, live_set, mark, own_bit
from ldiv_polars.engine.metric import distance
from ldiv_polars.engine.problem import Floats, Ints, Longs

CENTRES_TRIED = 48
SLICE = 16


@routine
def _reach(items: Items, live: Live, held: Longs, taken: Ints, centre: int, l: int, popular: int) -> float:
    """The reach of an item. A cluster has each of the first `popular` values, and l - popular others."""
    wanted, count, missing, reach = np.int64(-1), 0, l, 0.0
    others = l - popular
    item = centre
    while item >= 0:
        value = items.values[item]
        taken[count] = item
        count += 1
        if items.plain:
            mark(items.values, live, item, np.bool_(False))  # type: ignore[arg-type]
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
        item = find(items, live, centre, np.inf, wanted, held, np.int64(1), np.int64(CLOSEST))  # type: ignore[arg-type]
    for item in taken[:count]:
        held[items.values[item]] = 0
        if items.plain:
            mark(items.values, live, np.int64(item), np.bool_(True))  # type: ignore[arg-type]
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
        centre, count, best, gap = np.int64(row), 0, np.inf, 0.0
        while count < CENTRES_TRIED:
            if reaches[centre] < 0:
                reaches[centre] = _reach(items, live, held, taken, centre, l, popular)  # type: ignore[arg-type]
            best = min(best, max(gap, reaches[centre]))
            if best <= bound:
                break
            mark(items.values, untried, centre, np.bool_(False))  # type: ignore[arg-type]
            tried[count] = centre
            count += 1
            wanted = -1 if items.plain else ~own_bit(items.values[row])
            centre = find(items, untried, np.int64(row), best, wanted, held, np.int64(1), np.int64(CLOSEST))  # type: ignore[arg-type, assignment]
            gap = distance(items.space, row, centre) if centre >= 0 else best
            if gap >= best:
                break
        # Centres that were not tried are at least `gap` away.
        bound = max(bound, min(best, gap), reaches[row] / 2)
        for centre in tried[:count]:
            mark(items.values, untried, centre, np.bool_(True))  # type: ignore[arg-type]
    return bound


def row_bound(items: Items, suspects: Ints, l: int, popular: int, bound: float, enough: float) -> float:
    """The best bound that the suspects give, or the first that is `enough`. They must be unpopular items."""
    everything = np.ones(len(items.counts), np.bool_)
    live, untried = live_set(items, everything), live_set(items, everything)
    reaches = np.full(len(everything), -1.0)
    held = np.zeros(int(items.values.max()) + 1, np.int64)
    taken = np.empty(len(held) + l, np.int32)
    for first in range(0, len(suspects), SLICE):
        if bound >= enough:
            break
        bound = _raise_bound(
            items, live, untried, reaches, held, taken, suspects[first : first + SLICE], l, popular, bound
        )
    return bound
