"""A rule as arrays: each row's value codes, and the limits on a cluster's counts of them."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints, Longs

SLACK = 1e-10
"""By how much a distance may exceed t through rounding. The audit allows ten times as much."""


class CodedColumn(NamedTuple):
    """One sensitive column. Codes are those of the whole table, so some may be absent from these rows."""

    codes: Ints
    """By row: the value's band or class, from 0, ascending by rank, with missing last."""
    protected: Flags
    """By code: whether `l` limits its share."""
    l: int
    """No protected value has more than a 1/l share; 0 for no limit."""
    distinct: int
    """The least number of different values; 0 for no limit."""
    t: float
    """The largest earth mover's distance from `reference`; infinity for no limit."""
    ordered: bool
    """Whether that distance is by rank, and not by equality."""
    has_missing: bool
    """Whether the last code is the missing value."""
    reference: Floats
    """By code: its share of all published rows, over all strata and shards. Only shares above 0 rank."""

    def distance(self, counts: Floats | Longs) -> float:
        """The earth mover's distance of these counts by code from the reference.

        A missing value has no rank of its own, so it is put at whichever end gives the larger distance.
        """
        ranked = (self.reference > 0) | (counts > 0)
        gaps = (counts / counts.sum() - self.reference)[ranked]
        if not self.ordered:
            return float(np.abs(gaps).sum() / 2)
        orders = [gaps, np.roll(gaps, 1)] if self.has_missing and ranked[-1] else [gaps]
        return max(float(np.abs(order.cumsum()).sum()) for order in orders) / max(1, len(gaps) - 1)


class CodedRule(NamedTuple):
    """What makes a cluster of these rows valid. The union of two valid clusters is valid."""

    size: int
    """The least number of people in a cluster."""
    columns: tuple[CodedColumn, ...]
    persons: Ints | None
    """By row: its person, from 0, where a person's rows stay together. None for one row a person."""

    def take(self, rows: Ints | Longs | Flags | slice) -> "CodedRule":
        """The rule for some of the rows. Persons keep their order and are numbered from 0 again."""
        columns = tuple(column._replace(codes=column.codes[rows]) for column in self.columns)
        if self.persons is None:
            return CodedRule(self.size, columns, None)
        persons = np.unique(self.persons[rows], return_inverse=True)[1]
        return CodedRule(self.size, columns, persons.astype(np.int32))

    def broken(self, weights: Longs | None = None) -> list[tuple[int, str]]:
        """What these rows break as one cluster. A table is feasible if, as one cluster, it breaks nothing.

        Args:
            weights: How many rows each entry stands for, at least 1. Without `persons` each of them is a
                person. A rule with neither columns nor persons knows its rows from this alone.

        Returns:
            Pairs of a column's position, or -1, and "k", "l", "distinct" or "t".
        """
        if weights is None:
            entries = self.columns[0].codes if self.columns else self.persons
            if entries is None:
                raise TypeError("A rule with neither columns nor persons needs weights to count its rows.")
            weights = np.ones(len(entries), np.int64)
        rows = int(weights.sum())
        people = rows if self.persons is None else int(np.count_nonzero(np.bincount(self.persons)))
        found = [(-1, "k")] if people < self.size else []
        for position, column in enumerate(self.columns if rows else ()):
            counts = np.bincount(column.codes, weights, len(column.protected)).astype(np.int64)
            held_by = counts if self.persons is None or not column.l else holders(column, self.persons)
            if (column.protected & ((counts * column.l > rows) | (held_by * column.l > people))).any():
                found.append((position, "l"))
            if np.count_nonzero(counts) < column.distinct:
                found.append((position, "distinct"))
            if column.t < np.inf and column.distance(counts) > column.t + SLACK:
                found.append((position, "t"))
        return found


def holders(column: CodedColumn, persons: Ints) -> Longs:
    """By code: how many people have a row with it."""
    kinds = len(column.protected)
    return np.bincount(np.unique(persons.astype(np.int64) * kinds + column.codes) % kinds, minlength=kinds)
