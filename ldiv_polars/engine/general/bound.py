"""A lower bound on r* under any rule, from one question: can these rows hold a valid set with those in it?

A row lies within r* of its centre, whose ball of radius r* holds the row's cluster. And the clusters that
touch a box are valid together, and lie within 2r* of it. The question is answered for each limit alone and
in fractions of rows, so a "no" is certain; and it can only turn to "yes" as rows are added.
"""

from bisect import bisect_left
from collections.abc import Iterator

import numpy as np

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.certificate.region_bound import _boxes as boxes
from ldiv_polars.engine.certificate.region_bound import _gaps as box_gaps
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.geometry.metric import distance
from ldiv_polars.engine.geometry.radius import measure
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.runner import Runner
from ldiv_polars.rules.coded import CodedColumn, CodedRule
from ldiv_polars.space.points import MATRIX, Space

TOLERANCE = 1e-8
"""Added to t, so that no rounding can make a "no" false."""

CENTRES_TRIED, PERSON_ROWS_TRIED = 48, 8
WORK, WORK_FOR_ROW, CALL_WORK = 20_000_000, 100, 5_000
"""The most distances to measure for the rows' bound, and how many a call costs besides."""

SAMPLE, SHORTLIST, FINALISTS = 4_000, 32, 2


def _parts(column: CodedColumn, shares: Floats) -> Iterator[Floats]:
    """For each order of the values, sums of shares such that the distance is the sum of their excesses."""
    if not column.ordered:
        yield shares
        return
    shares = shares[column.reference > 0]
    for turn in range(2 if column.has_missing and column.reference[-1] else 1):
        below = np.roll(shares, turn).cumsum()
        yield np.concatenate([below[:-1], below[-1] - below[:-1]]) / max(len(shares) - 1, 1)


def _fits(column: CodedColumn, rows: Longs, size: int, sign: int) -> bool:
    """Whether a set of this size can be within t: with all these rows (sign 1), or with no others (-1)."""
    shares = np.bincount(column.codes[rows], minlength=len(column.reference)) / size
    pairs = zip(_parts(column, shares), _parts(column, column.reference), strict=True)
    return any((sign * (own - whole)).clip(0).sum() <= column.t + TOLERANCE for own, whole in pairs)


def _least_rows(rule: CodedRule, rows: Longs, most: int) -> int:
    """No valid set with these rows in it has fewer rows."""
    least = max(rule.size, len(rows))
    for column in rule.columns:
        counts = np.bincount(column.codes[rows], minlength=len(column.protected))
        least = max(least, column.l * int(counts[column.protected].max(initial=0)))
        if column.t < 1 and not _fits(column, rows, least, 1):
            least = bisect_left(range(most), True, least, key=lambda size, c=column: _fits(c, rows, size, 1))  # type: ignore[misc]
    return least


def _may_hold(rule: CodedRule, rows: Longs, size: int) -> bool:
    """False if these rows hold no valid set of `size` rows or more."""
    if len(rows) < size or (rule.persons is not None and len(np.unique(rule.persons[rows])) < rule.size):
        return False
    for column in rule.columns:
        counts = np.bincount(column.codes[rows], minlength=len(column.protected))
        usable = np.where(column.protected, np.minimum(counts * column.l, size), counts * column.l)
        if usable.sum() < size * column.l or np.count_nonzero(counts) < column.distinct:
            return False
        if column.t < 1 and not _fits(column, rows, size, -1):
            return False
    return True


def _reach(rule: CodedRule, rows: Longs, gaps: Floats, size: int, low: float, high: float) -> float:
    """The least gap within which the rows may hold a valid set, brought to between `low` and `high`."""
    if _may_hold(rule, rows[gaps <= low], size):
        return low
    rows, gaps = rows[gaps < high], gaps[gaps < high]
    if not _may_hold(rule, rows, size):
        return high
    order = np.argsort(gaps)
    rows = rows[order]
    return float(
        gaps[order[bisect_left(range(len(rows)), True, key=lambda at: _may_hold(rule, rows[: at + 1], size))]]
    )


@kernel
def _gaps(space: Space, row: int, rows: Longs) -> Floats:
    gaps = np.empty(len(rows))
    for index, other in enumerate(rows):
        gaps[index] = distance(space, row, other)
    return gaps


def _row_bound(space: Space, rule: CodedRule, row: int, bound: float, radius: float) -> tuple[float, int]:
    """The bound, raised by a row whose cluster has this radius now; and the work that it took."""
    rows = np.arange(len(space.points))
    own = rows[row : row + 1] if rule.persons is None else np.flatnonzero(rule.persons == rule.persons[row])
    size, gaps = _least_rows(rule, own, len(rows)), _gaps(space, row, rows)
    work = len(rows) + CALL_WORK
    bound = max(bound, _reach(rule, rows, gaps, size, 2 * bound, 2 * radius) / 2)
    if len(own) > 1:
        for other in own[np.argsort(-gaps[own], kind="stable")[:PERSON_ROWS_TRIED]]:
            gaps, work = np.maximum(gaps, _gaps(space, int(other), rows)), work + len(rows)
    best, untried = radius, np.ones(len(rows), np.bool_)
    for _ in range(CENTRES_TRIED):
        # No centre that could do better has a row of its ball beyond this.
        near = gaps <= 2 * best * (1 + 1e-6)
        rows, gaps, untried = rows[near], gaps[near], untried[near]
        if best <= bound or not untried.any():
            return max(best, bound), work
        centre = int(np.where(untried, gaps, np.inf).argmin())
        if gaps[centre] >= best:
            return best, work
        around = _gaps(space, int(rows[centre]), rows)
        best = min(best, _reach(rule, rows, around, size, max(bound, float(gaps[centre])), best))
        untried, work = untried & (around > 0), work + len(rows) + CALL_WORK
    return max(bound, min(best, float(gaps[untried].min(initial=np.inf)))), work


def _region_bound(space: Space, rule: CodedRule, bound: float, radius: float) -> float:
    """The bound, raised by boxes that are chosen on a sample and then measured on the whole table."""
    everyone = np.arange(len(space.points))
    sample = everyone[:: 1 + len(everyone) // SAMPLE]
    few = space.take(sample)
    low, high = boxes(few)

    def reach(part: Space, rows: Longs, box: int) -> float:
        gaps = box_gaps(part, low, high, box)
        size = _least_rows(rule, rows[gaps == 0], len(everyone))
        return _reach(rule, rows, gaps, size, 2 * bound, 2 * radius) / 2 if (gaps == 0).any() else bound

    reaches = np.array([reach(few, sample, box) for box in range(len(low))])
    finalists = [int(box) for box in np.argsort(-reaches, kind="stable")[:FINALISTS] if reaches[box] > bound]
    return max((reach(space, everyone, box) for box in finalists), default=bound)


def lower_bound(space: Space, rule: CodedRule, labels: Ints, runner: Runner, known: float = 0.0) -> float:
    """The larger of `known` and a lower bound on r* for these rows, none of which is suppressed.

    `labels` are those of any valid clustering. Its widest clusters show where to look.
    """
    runner.report("Proving the lower bound", 0.0)
    members, starts = group(labels)
    radii, centres = measure(space, members, starts, runner)
    bound, work = known, WORK + WORK_FOR_ROW * len(labels)
    for cluster in np.argsort(-radii, kind="stable"):
        if radii[cluster] <= bound or work < 0:
            break
        rows = members[starts[cluster] : starts[cluster + 1]].astype(np.int64)
        for row in rows[np.argsort(-_gaps(space, int(centres[cluster]), rows), kind="stable")[:2]]:
            bound, spent = _row_bound(space, rule, int(row), bound, float(radii[cluster]))
            work -= spent
    if space.norm != MATRIX and bound < radii.max() and len(labels) > 64:
        bound = _region_bound(space, rule, bound, float(radii.max()))
    return bound
