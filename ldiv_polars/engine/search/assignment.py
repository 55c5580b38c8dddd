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
def _relax(costs: Ints, distance: Ints, via: Ints, source: int, offset: int) -> None:
    for column in range(len(costs)):
        length = np.int32(costs[column] + np.int32(offset))
        known, before = distance[column], via[column]
        via[column] = np.int32(source) if length < known else before
        distance[column] = min(length, known)


@routine
def assign(costs: Ints, assigned: Ints, work: Ints, sweeps: int) -> None:
    """Fill assigned[column] with a row, so that the sum of costs[row, column] is at most the identity's.

    With enough sweeps it is the least sum. `work` has WORK_ROWS rows as long as `assigned`.
    """
    size = len(assigned)
    distance, scanned, via, walk = work[0], work[1], work[2], work[3]
    for column in range(size):
        assigned[column], distance[column], scanned[column], via[column] = column, 0, 1, -1
    for _ in range(sweeps):
        changed = False
        for column in range(size):
            if distance[column] != scanned[column] and distance[column] > -8 * FORBIDDEN:
                changed = True
                scanned[column] = distance[column]
                row = np.uint32(assigned[column])
                _relax(costs[row], distance, via, column, distance[column] - costs[row, column])
        if not changed:
            break
        walk[:] = -1
        cancelled = False
        for first in range(size):
            column = first
            while column >= 0 and walk[column] < 0:
                walk[column] = first
                column = via[column]
            if column >= 0 and walk[column] == first:
                cancelled = True
                last_row = assigned[column]
                while via[column] >= 0:
                    source = via[column]
                    via[column], scanned[column] = -1, 1
                    assigned[column] = assigned[source] if via[source] >= 0 else last_row
                    column = source
        for column in range(size if cancelled else 0):
            if via[column] >= 0 and scanned[via[column]] == 1:
                via[column] = -1
