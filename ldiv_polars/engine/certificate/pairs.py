"""Clusters that must be pairs, as with two values: the optimum is a bottleneck matching (section 3).

Every row of the other values needs its own partner of the commonest value. When a threshold fails,
some set of them has too few partners in reach (Hall), and the next threshold is the least at which that
set has enough. Each is a lower bound on r*, so the first that passes is r* itself.
"""

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints
from ldiv_polars.engine.certificate.flow import seat
from ldiv_polars.engine.certificate.stars import Stars, centred_on
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.geometry.kd_tree import Items
from ldiv_polars.engine.geometry.metric import distance
from ldiv_polars.engine.geometry.tree_search import CLOSEST, Live, live_set, neighbour

SLICE = 10_000


@kernel
def _nearest(items: Items, live: Live, origins: Ints, ceiling: float) -> Floats:
    gaps, held = np.full(len(origins), ceiling), np.zeros(items.values.max() + 1, np.int64)
    for place, origin in enumerate(origins):
        item = neighbour(items, live, held, origin, ceiling, -1, CLOSEST)
        if item >= 0:
            gaps[place] = distance(items.space, origin, item)
    return gaps


def _enough_at(items: Items, wanting: Flags, reached: Flags, ceiling: float) -> float:
    """The least distance within which the `wanting` items have a partner for each row."""
    missing = items.counts[wanting].sum() - items.counts[reached].sum()
    live, others = live_set(items, wanting), np.flatnonzero((items.values == 0) & ~reached).astype(np.int32)
    parts = np.array_split(others, 1 + len(others) // SLICE)
    gaps = np.concatenate([_nearest(items, live, part, ceiling) for part in parts])
    order = np.argsort(gaps)
    return float(gaps[order[np.searchsorted(np.cumsum(items.counts[others[order]]), missing)]])


def bottleneck(items: Items, bound: float, ceiling: float) -> tuple[float, Stars | None]:
    """r*, given a bound below it and a radius that was reached; and stars, if r* is less than that."""
    supply = np.where(items.values == 0, items.counts, 0)
    centres = np.flatnonzero(items.values).astype(np.int32)
    stars = centred_on(items, centres, items.counts[centres])
    while bound < ceiling:
        seats, unreached = seat(items, supply, stars.sites, stars.copies, bound, stars.seats, shortfall=0)
        stars = stars._replace(seats=seats)
        short = seats.by_site(len(centres)) < stars.copies
        if not short.any():
            return bound, stars
        reached = (supply > 0) & ~unreached
        short[seats.sites[reached[seats.items]]] = True
        wanting = np.zeros(len(supply), np.bool_)
        wanting[centres[short]] = True
        bound = _enough_at(items, wanting, reached, ceiling)
    return ceiling, None
