"""A rule laid out for the kernels: a list of limits, and what each person adds to their counts."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.rules.coded import SLACK, CodedColumn, CodedRule

ROW_SHARE, PERSON_SHARE, DISTINCT, BY_EQUALITY, BY_RANK = range(5)

TIGHT = 0.95

LIMIT = np.dtype([("test", np.int64), ("level", np.float64), ("first", np.int64), ("end", np.int64)])
"""One test at its level (l, distinct or t), on the counters from `first` up to `end`."""


class Limits(NamedTuple):
    """Each limit has a counter of its own for each value that it looks at."""

    size: int
    usual_size: int  # about the fewest people who can meet the limits; it only guides the search
    limits: NDArray[np.void]
    # By person. The entries of person p are those from starts[p] up to starts[p + 1].
    starts: Longs
    row_starts: Ints
    # By entry.
    counters: Ints
    amounts: Ints
    # By counter.
    limit_of: Ints
    reference: Floats  # BY_EQUALITY: the value's share. BY_RANK: the share of all values up to it.
    area: Floats  # BY_RANK: the sum of `reference` over the limit's earlier counters


def _tests(column: CodedColumn, together: bool) -> Iterator[tuple[int, float, Longs, Floats]]:
    """Each test of a column, with its level, each code's counter or -1, and each counter's share."""
    present = np.bincount(column.codes, minlength=len(column.protected)) > 0
    if column.l > 1:
        counted = present & column.protected
        for test in (ROW_SHARE, PERSON_SHARE) if together else (ROW_SHARE,):
            yield test, column.l, np.where(counted, counted.cumsum() - 1, -1), np.zeros(counted.sum())
    if column.distinct > 1:
        yield DISTINCT, column.distinct, present.cumsum() - 1, np.zeros(present.sum())
    if column.t < 1:
        ranked = present | (column.reference > 0)
        ranks, shares = ranked.cumsum() - 1, column.reference[ranked]
        yield BY_RANK if column.ordered else BY_EQUALITY, column.t + SLACK, ranks, shares
        if column.ordered and column.has_missing and ranked[-1]:
            yield BY_RANK, column.t + SLACK, (ranks + 1) % len(shares), np.roll(shares, 1)


def limits_of(rule: CodedRule, row_starts: Ints) -> Limits:
    """The limits for rows that are sorted by person. Person p has the rows from row_starts[p] on."""
    people = len(row_starts) - 1
    persons = np.repeat(np.arange(people, dtype=np.int64), np.diff(row_starts))
    limits, keys, usual_size = [], [np.empty(0, np.int64)], rule.size
    reference, area, first = [np.empty(0)], [np.empty(0)], 0
    for column in rule.columns:
        for test, level, counter_of, shares in _tests(column, people < len(persons)):
            counters = counter_of[column.codes]
            keys.append((persons << 32 | first + counters)[counters >= 0])
            limits.append((test, level, first, first := first + len(shares)))
            reference.append(shares.cumsum() if test == BY_RANK else shares)
            area.append(reference[-1].cumsum() - reference[-1])
            usual_size = max(usual_size, _fewest_rows(test, level, shares, len(persons)))
    # Where a value has all but its full share, clusters whose size is no multiple of l have no room for it.
    step = math.lcm(*(column.l for column in rule.columns if _top_share(column) * column.l > TIGHT))
    usual_size += -usual_size % step
    table = np.array(limits, LIMIT)
    limit_of = np.repeat(np.arange(len(table), dtype=np.int32), table["end"] - table["first"])
    entries, amounts = np.unique(np.concatenate(keys), return_counts=True)
    own_counters = (entries & 0xFFFFFFFF).astype(np.int32)
    amounts[table["test"][limit_of[own_counters]] == PERSON_SHARE] = 1
    return Limits(
        size=rule.size,
        usual_size=min(max(rule.size, usual_size * people // len(persons)), people),
        limits=table,
        starts=np.searchsorted(entries, np.arange(people + 1, dtype=np.int64) << 32),
        row_starts=row_starts,
        counters=own_counters,
        amounts=amounts.astype(np.int32),
        limit_of=limit_of,
        reference=np.concatenate(reference),
        area=np.concatenate(area),
    )


def _top_share(column: CodedColumn) -> float:
    counts = np.bincount(column.codes, minlength=len(column.protected))
    return float(counts[column.protected].max(initial=0) / len(column.codes))


def _fewest_rows(test: int, level: float, shares: Floats, most: int) -> int:
    """About the fewest rows that can pass a test, if their values may be chosen freely."""
    if test not in (BY_EQUALITY, BY_RANK):
        return int(level)
    rows = 1
    while rows < most:
        if test == BY_RANK:
            ideal = shares.cumsum() * rows
            misplaced = np.abs(ideal - ideal.round()).sum() / max(len(shares) - 1, 1)
        else:
            remainders = np.sort(shares * rows % 1)
            misplaced = remainders[: len(shares) - round(remainders.sum())].sum()
        if misplaced <= level * rows:
            break
        rows += 1 + rows // 16
    return rows


def profiles_of(limits: Limits) -> Ints:
    """By person: a number from 0, shared only by people who add the same to every count.

    Such people can always change places. Each person with several rows has a profile of their own.
    """
    people = len(limits.starts) - 1
    persons = np.repeat(np.arange(people), np.diff(limits.starts))
    profiles = np.where(np.diff(limits.row_starts) > 1, np.arange(people) + 1, 0)
    for position in range(len(limits.limits)):
        own, counters = limits.limit_of[limits.counters] == position, np.zeros(people, np.int64)
        counters[persons[own]] = limits.counters[own] + 1
        profiles = np.unique(profiles << 32 | counters, return_inverse=True)[1]
    return profiles.astype(np.int32)
