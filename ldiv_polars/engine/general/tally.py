"""Asking the rule: the counts of one cluster, and how far they are from valid.

This is the only compiled code that knows what l, distinct and t mean.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints, Longs
from ldiv_polars.engine.compiled import as_int, helper, kernel, routine
from ldiv_polars.engine.general.limits import BY_EQUALITY, BY_RANK, DISTINCT, ROW_SHARE, Limits

LEAST_VIOLATION = 0.25
"""Added to every violation, so that a narrow miss is still worth mending."""

DENSE = 24
"""Ranks are visited one by one where there are fewer than this many for each value in the cluster."""

ROWS, PEOPLE = range(2)


class Tally(NamedTuple):
    """Counts for two clusters at once; the first index says which. Only counters in use are visited."""

    counts: Ints
    is_listed: Flags
    listed: Ints  # the counters in use, each limit's from its `first` on
    lengths: Longs  # by limit: how many are listed
    totals: Longs  # ROWS and PEOPLE
    strain: Floats  # as of the last question: the sum of the squares of the limits' excesses, over the rows


def new_tally(limits: Limits) -> Tally:
    shape = (2, len(limits.limit_of))
    lengths, totals = np.zeros((2, len(limits.limits)), np.int64), np.zeros((2, 2), np.int64)
    return Tally(
        np.zeros(shape, np.int32),
        np.zeros(shape, np.bool_),
        np.zeros(shape, np.int32),
        lengths,
        totals,
        np.zeros(2),
    )


@helper
def clear(limits: Limits, tally: Tally, side: int) -> None:
    for position in range(len(limits.limits)):
        first = limits.limits[position]["first"]
        for index in range(first, first + tally.lengths[side, position]):
            counter = np.uint32(tally.listed[side, index])
            tally.counts[side, counter], tally.is_listed[side, counter] = 0, False
        tally.lengths[side, position] = 0
    tally.totals[side, ROWS] = tally.totals[side, PEOPLE] = 0


@helper
def count(limits: Limits, tally: Tally, side: int, person: int, sign: int) -> None:
    """Add a person to the counts, or with a sign of -1 take them out. A negative person is nobody."""
    if person < 0:
        return
    tally.totals[side, ROWS] += sign * (limits.row_starts[person + 1] - limits.row_starts[person])
    tally.totals[side, PEOPLE] += sign
    for entry in range(limits.starts[person], limits.starts[person + 1]):
        counter = np.uint32(limits.counters[entry])
        tally.counts[side, counter] += sign * limits.amounts[entry]
        if not tally.is_listed[side, counter]:
            position = np.uint32(limits.limit_of[counter])
            tally.is_listed[side, counter] = True
            tally.listed[side, limits.limits[position]["first"] + tally.lengths[side, position]] = counter
            tally.lengths[side, position] += 1


@helper
def _sort(numbers: Ints) -> None:
    """Shell's sort, which is quick on a list that is nearly in order."""
    gap = 1 if len(numbers) < 40 else len(numbers) // 5
    while gap:
        for end in range(gap, len(numbers)):
            number, index = numbers[end], end
            while index >= gap and numbers[index - gap] > number:
                numbers[index] = numbers[index - gap]
                index -= gap
            numbers[index] = number
        gap = max(gap // 5, int(gap > 1))


@helper
def _area_between(limits: Limits, height: float, start: int, end: int) -> float:
    """The sum of |height - reference| over the counters from `start` up to `end`."""
    low, high = start, end
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if limits.reference[middle] < height else (low, middle)
    return height * (2 * low - start - end) + limits.area[start] + limits.area[end] - 2 * limits.area[low]  # type: ignore[no-any-return]


@routine
def violation_with(limits: Limits, tally: Tally, side: int, person: int) -> float:
    """About how many rows of the counted cluster would have to change, were this person or nobody to join.

    It is 0 if, and only if, the cluster is valid or empty.
    """
    count(limits, tally, side, person, 1)
    rows, people, counts = tally.totals[side, ROWS], tally.totals[side, PEOPLE], tally.counts[side]
    total = squares = 0.0
    for position in range(len(limits.limits) if people else 0):
        limit = limits.limits[position]
        test, level, first, last = limit["test"], limit["level"], limit["first"], limit["end"] - 1
        listed, excess = tally.listed[side, first : first + tally.lengths[side, position]], 0.0
        if test == BY_RANK and last - first < DENSE * len(listed):
            below = 0
            for counter in range(np.uint32(first), np.uint32(last)):
                below += counts[np.uint32(counter)]
                excess += abs(below - rows * limits.reference[np.uint32(counter)])
            excess = excess / max(last - first, 1) - rows * level
        elif test == BY_RANK:
            _sort(listed)
            start, below = as_int(first), 0
            for index in range(len(listed) + 1):
                end = as_int(listed[index]) if index < len(listed) else last
                excess += _area_between(limits, below / rows, start, end)
                start, below = end, below + counts[end]
            excess = rows * (excess / max(last - first, 1) - level)
        elif test == BY_EQUALITY:
            for counter in listed:
                excess += max(counts[np.uint32(counter)] - rows * limits.reference[np.uint32(counter)], 0.0)
            excess -= rows * level
        elif test == DISTINCT:
            excess = level
            for counter in listed:
                excess -= counts[np.uint32(counter)] > 0
        else:
            whole = rows if test == ROW_SHARE else people
            for counter in listed:
                excess += max(counts[np.uint32(counter)] * level - whole, 0.0)
            excess /= level
        excess = max(excess, 0.0)
        total, squares = total + excess, squares + excess * excess
    tally.strain[side] = squares / rows
    count(limits, tally, side, person, -1)
    if total == 0 and not 0 < people < limits.size:
        return 0.0
    return LEAST_VIOLATION + total + max(limits.usual_size - people, 0)


@routine
def count_all(limits: Limits, tally: Tally, side: int, persons: Ints, sign: int) -> None:
    for person in persons:
        count(limits, tally, side, person, sign)


@kernel
def violations(limits: Limits, tally: Tally, members: Ints, starts: Ints) -> Floats:
    """The violation of each cluster."""
    found, side = np.empty(len(starts) - 1), as_int(0)
    for cluster in range(len(found)):
        count_all(limits, tally, side, members[starts[cluster] : starts[cluster + 1]], as_int(1))
        found[cluster] = violation_with(limits, tally, side, as_int(-1))
        clear(limits, tally, side)
    return found


@kernel
def complete(limits: Limits, tally: Tally, members: Ints, starts: Ints, order: Ints, pool: Flags) -> bool:
    """Add to a pool of clusters each one that brings their union nearer to valid. Says if it got there."""
    side = as_int(0)
    for cluster in range(len(pool)):
        count_all(limits, tally, side, members[starts[cluster] : starts[cluster + pool[cluster]]], as_int(1))
    least = violation_with(limits, tally, side, as_int(-1))
    for cluster in order:
        if least > 0 and not pool[cluster]:
            persons = members[starts[cluster] : starts[cluster + 1]]
            count_all(limits, tally, side, persons, as_int(1))
            found = violation_with(limits, tally, side, as_int(-1))
            if found < least:
                pool[cluster], least = True, found
            else:
                count_all(limits, tally, side, persons, as_int(-1))
    return least == 0
