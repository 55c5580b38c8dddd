"""Improving an assignment on a small square matrix, by cancelling negative cycles (Bellman-Ford).

Costs are 32-bit integers and the inner loop is branch-free, so that it compiles to vector code.
"""

import numpy as np

from ldiv_polars.arrays import Ints
from ldiv_polars.engine.compiled import helper, routine

FORBIDDEN = 1 << 27
"""The cost of a pair that must not be chosen. No cost may reach twice this."""

WORK_ROWS = 4


@helper
def _relax(costs: Ints, reach: Ints, via: Ints, source: int, offset: int) -> None:
    for place in range(len(costs)):
        length = np.int32(costs[place] + np.int32(offset))
        known, before = reach[place], via[place]
        via[place] = np.int32(source) if length < known else before
        reach[place] = min(length, known)


@routine
def assign(costs: Ints, holder: Ints, work: Ints, sweeps: int) -> None:
    """Fill holder[place] with an item, so that the sum of costs[item, place] is at most the identity's.

    With enough sweeps it is the least sum. `work` has WORK_ROWS rows as long as `holder`.
    """
    size = len(holder)
    reach, scanned, via, walk = work[0], work[1], work[2], work[3]
    for place in range(size):
        holder[place], reach[place], scanned[place], via[place] = place, 0, 1, -1
    for _ in range(sweeps):
        changed = False
        for place in range(size):
            if reach[place] != scanned[place] and reach[place] > -8 * FORBIDDEN:
                changed = True
                scanned[place] = reach[place]
                item = np.uint32(holder[place])
                _relax(costs[item], reach, via, place, reach[place] - costs[item, place])
        if not changed:
            break
        walk[:] = -1
        cancelled = False
        for first in range(size):
            place = first
            while place >= 0 and walk[place] < 0:
                walk[place] = first
                place = via[place]
            if place >= 0 and walk[place] == first:
                cancelled = True
                last_item = holder[place]
                while via[place] >= 0:
                    source = via[place]
                    via[place], scanned[place] = -1, 1
                    holder[place] = holder[source] if via[source] >= 0 else last_item
                    place = source
        for place in range(size if cancelled else 0):
            if via[place] >= 0 and scanned[via[place]] == 1:
                via[place] = -1
