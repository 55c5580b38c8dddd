"""Which people to drop, so that each stratum is valid as one cluster or is gone.

Rows go from the values that are too common, a step at a time, until nothing is broken. For one column with
l alone and one row a person that is the fewest; otherwise it is few, and not proven to be the fewest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints, Longs
from ldiv_polars.rules.coded import SLACK, CodedColumn, CodedRule

STEP = 0.25
"""The part of its surplus under t that a stratum drops at once. Each step moves the reference."""


class _Cells(NamedTuple):
    """The pairs of a stratum and a code that occur in one column, in ascending order."""

    column: CodedColumn
    strata: Longs
    codes: Longs
    of_entry: Longs
    holds: Flags
    """By entry, under `persons`: whether it is the first with its person and cell."""


class _Surplus(NamedTuple):
    """What one limit asks for."""

    cells: _Cells
    amounts: Longs
    """By cell: how much of `sizes` must go."""
    sizes: Longs
    """By entry: its rows, or its people."""
    pressure: Floats
    """By cell: how much the limit gains if a row goes, which lets one dropped row serve several limits."""


def kept_counts(rule: CodedRule, strata: Ints | Longs, weights: Longs) -> Longs:
    """How many rows of each entry to keep. A table that is feasible keeps all.

    Args:
        rule: The codes, and under `repeats="together"` the person, of each entry. Its references are not
            read: t is measured from the rows that are kept.
        strata: Each entry's stratum, from 0. All entries of a person are in one.
        weights: How many rows each entry stands for.

    Returns:
        By entry, its rows that stay. A person stays or goes whole.
    """
    strata, weights = strata.astype(np.int64), weights.astype(np.int64)
    columns = [_cells_of(column, strata, rule.persons) for column in rule.columns]
    kept = _kept(rule, columns, strata, weights.copy(), mixed_first=False)
    if rule.persons is None or (kept == weights).all():
        return kept
    # Shares by rows are best met by dropping people with one common value, and shares by ids the others.
    return max(kept, _kept(rule, columns, strata, weights.copy(), mixed_first=True), key=np.sum)


def _kept(rule: CodedRule, columns: list[_Cells], strata: Longs, kept: Longs, mixed_first: bool) -> Longs:
    is_first = None if rule.persons is None else _firsts(rule.persons.astype(np.int64))
    while kept.any():
        people = _sums(strata, kept if is_first is None else is_first & (kept > 0))
        hopeless = people < rule.size
        for cells in columns:
            hopeless |= _sums(cells.strata, _sums(cells.of_entry, kept) > 0) < cells.column.distinct
        kept[hopeless[strata]] = 0
        surpluses = [found for cells in columns for found in _surpluses(cells, kept, people, rule.persons)]
        unmet = [surplus for surplus in surpluses if surplus.amounts.any()]
        if not unmet:
            break
        pressure = np.sum([surplus.pressure[surplus.cells.of_entry] for surplus in surpluses], axis=0)
        if rule.persons is not None:
            rows = _sums(rule.persons, kept)
            pressure = np.bincount(rule.persons, pressure * kept) / rows.clip(1)
            if mixed_first:
                held = [_sums(rule.persons, cells.holds) for cells in columns if cells.column.l > 1]
                pressure += (np.sum(held, axis=0) * (rows.max() + 1) + rows) * (np.ptp(pressure) + 1)
            pressure = pressure[rule.persons]
        _drop(kept, max(unmet, key=lambda surplus: int(surplus.amounts.sum())), pressure, rule.persons)
    return kept


def _sums(groups: Ints | Longs, amounts: Longs | Flags) -> Longs:
    return np.bincount(groups, amounts).astype(np.int64)


def _first_of(groups: Longs) -> Longs:
    """For each member of sorted groups, the first of its group."""
    return np.maximum.accumulate(np.where(np.diff(groups, prepend=-1) > 0, np.arange(len(groups)), 0))


def _before(groups: Longs, amounts: Longs) -> Longs:
    """For each of the sorted groups' members, the sum of the amounts before it in its group."""
    below = amounts.cumsum() - amounts
    return np.asarray(below - below[_first_of(groups)])


def _firsts(keys: Longs) -> Flags:
    firsts = np.zeros(len(keys), np.bool_)
    firsts[np.unique(keys, return_index=True)[1]] = True
    return firsts


def _cells_of(column: CodedColumn, strata: Longs, persons: Ints | None) -> _Cells:
    keys, of_entry = np.unique(strata << 32 | column.codes, return_inverse=True)
    holds = np.zeros(0, np.bool_) if persons is None else _firsts(of_entry << 32 | persons)
    return _Cells(column, keys >> 32, keys & 0xFFFFFFFF, of_entry, holds)


def _surpluses(cells: _Cells, kept: Longs, people: Longs, persons: Ints | None) -> Iterator[_Surplus]:
    column, counts = cells.column, _sums(cells.of_entry, kept)
    rows = np.maximum(_sums(cells.strata, counts), 1)[cells.strata]
    if column.l > 1:
        protected = column.protected[cells.codes]
        over = np.maximum(counts - _largest_counts(cells, counts, protected)[cells.strata], 0)
        yield _Surplus(cells, over * protected, kept, protected * counts * column.l / rows)
        if persons is not None:
            holds = (cells.holds & (kept > 0)).astype(np.int64)
            over = np.maximum(_sums(cells.of_entry, holds) - people[cells.strata] // column.l, 0)
            yield _Surplus(cells, over * protected, holds, np.zeros(len(over)))
    if column.t < 1 and counts.any():
        for distances, slopes, room in _distances(cells, counts, rows):
            excess, amounts = distances - column.t - SLACK / 2, np.zeros_like(counts)
            order = np.flatnonzero((excess > 0) & (room > 0))
            order = order[np.lexsort((-room[order], -slopes[order], cells.strata[order]))]
            strata, excess = cells.strata[order], excess[order]
            # Dropping a row changes rows * (distance - t) by t - slope.
            gain = np.maximum(slopes[order][_first_of(strata)] - column.t, excess)
            wanted = np.ceil(STEP * rows[order] * excess / gain)
            amounts[order] = (wanted - _before(strata, room[order])).clip(0, room[order])
            yield _Surplus(cells, amounts, kept, slopes * distances / max(column.t, SLACK))


def _largest_counts(cells: _Cells, counts: Longs, protected: Flags) -> Longs:
    """By stratum: the most rows that a protected value can keep."""
    high = _sums(cells.strata, counts) // cells.column.l
    low = np.zeros_like(high)
    while (low < high).any():
        middle = (low + high + 1) // 2
        left = _sums(cells.strata, np.where(protected, np.minimum(counts, middle[cells.strata]), counts))
        enough = left >= middle * cells.column.l
        low, high = np.where(enough, middle, low), np.where(enough, high, middle - 1)
    return low


def _distances(cells: _Cells, counts: Longs, rows: Longs) -> Iterator[tuple[Floats, Floats, Longs]]:
    """By cell: its stratum's distance; what a row of it adds to rows * distance; and how many may go."""
    column, strata = cells.column, cells.strata
    totals = np.bincount(cells.codes, counts, len(column.protected))
    reference = totals / counts.sum()
    if not column.ordered:
        over = (counts - rows * reference[cells.codes]).clip(0)
        slopes = (over > 0) - np.bincount(strata, (over > 0) * reference[cells.codes])[strata]
        yield np.bincount(strata, over)[strata] / rows, slopes, np.ceil(over).astype(np.int64)
        return
    ranked = totals[totals > 0].astype(np.int64)
    ranks = np.minimum(((totals > 0).cumsum() - (totals > 0))[cells.codes], len(ranked) - 1)
    for turn in range(2 if column.has_missing and totals[-1] else 1):
        turned = (ranks + turn) % len(ranked)
        order = np.argsort(strata << 32 | turned, kind="stable")
        curve = np.roll(ranked, turn).cumsum() / counts.sum()
        distances, slopes = np.empty((2, len(order)))
        distances[order], slopes[order] = _by_rank(strata, turned[order], counts[order], rows, curve)
        yield distances * (_sums(strata, counts) > 0)[strata], slopes, counts


def _by_rank(strata: Longs, ranks: Longs, counts: Longs, rows: Longs, curve: Floats) -> tuple[Floats, Floats]:
    """The distances and slopes of cells in order of rank, from the steps of their cumulative shares."""
    last, area = len(curve) - 1, np.append(0, curve.cumsum())
    heights = (_before(strata, counts) + counts) / rows
    ends = np.where(np.diff(strata, append=-1) == 0, np.roll(ranks, -1), last)
    crossings = np.searchsorted(curve, heights).clip(ranks, ends)
    signs = 2 * crossings - ranks - ends
    areas = area[ranks] + area[ends] - 2 * area[crossings]
    fixed = np.bincount(strata, areas)[strata] + area[ranks[_first_of(strata)]]
    distances = np.bincount(strata, heights * signs)[strata] + fixed
    slopes = _sums(strata, signs)[strata] - _before(strata, signs) + fixed
    return distances / max(last, 1), slopes / max(last, 1)


def _drop(kept: Longs, surplus: _Surplus, pressure: Floats, persons: Ints | None) -> None:
    """Drop the surplus of each cell from those of its entries that are under most pressure."""
    entries = np.flatnonzero((surplus.amounts[surplus.cells.of_entry] > 0) & (surplus.sizes > 0))
    entries = entries[np.lexsort((-pressure[entries], surplus.cells.of_entry[entries]))]
    cells, sizes = surplus.cells.of_entry[entries], surplus.sizes[entries]
    dropped = (surplus.amounts[cells] - _before(cells, sizes)).clip(0, sizes)
    if persons is None:
        kept[entries] -= dropped
    else:
        kept[np.isin(persons, persons[entries[dropped > 0]])] = 0
