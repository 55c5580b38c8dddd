"""Can some rows hold a valid set, with certain rows in it? Answered from counts, for the lower bounds.

Each limit is taken alone, and in fractions of rows. So a "no" is certain, and stays so with fewer rows.
`counts` has the counts by code of each of the rule's columns, and `rows` is their number.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.rules.coded import CodedColumn, CodedRule

TOLERANCE = 1e-8
"""Added to t, so that no rounding can make a "no" false."""


def _parts(column: CodedColumn, shares: Floats) -> Iterator[Floats]:
    """For each order of the values, sums of shares such that the distance is the sum of their excesses."""
    if not column.ordered:
        yield shares
        return
    shares = shares[column.reference > 0]
    for turn in range(2 if column.has_missing and column.reference[-1] else 1):
        below = (np.roll(shares, 1) if turn else shares).cumsum()
        yield np.concatenate([below[:-1], below[-1] - below[:-1]]) / max(len(shares) - 1, 1)


def _fits(column: CodedColumn, counts: Floats | Longs, size: int, sign: int) -> bool:
    """Whether a set of this size can be within t: with all these rows (sign 1), or with no others (-1)."""
    pairs = zip(_parts(column, counts / size), _parts(column, column.reference), strict=True)
    return any(np.maximum(sign * (own - whole), 0).sum() <= column.t + TOLERANCE for own, whole in pairs)


def least_rows(rule: CodedRule, counts: Sequence[Floats | Longs], rows: int, most: int) -> int:
    """No valid set with all these rows in it has fewer rows. `most` is the number in the whole table."""
    least = max(rule.size, rows)
    for column, held in zip(rule.columns, counts, strict=True):
        least = max(least, column.l * int(held[column.protected].max(initial=0)))
        if column.t < 1 and not _fits(column, held, least, 1):
            least = bisect_left(range(most), True, least, key=partial(_fits, column, held, sign=1))
    return least


def may_hold(rule: CodedRule, counts: Sequence[Floats | Longs], rows: int, size: int) -> bool:
    """False if these rows hold no valid set of `size` rows or more."""
    for column, held in zip(rule.columns, counts, strict=True):
        usable = np.where(column.protected, np.minimum(held * column.l, size), held * column.l)
        if usable.sum() < size * column.l or np.count_nonzero(held) < column.distinct:
            return False
        if column.t < 1 and not _fits(column, held, size, -1):
            return False
    return rows >= size
