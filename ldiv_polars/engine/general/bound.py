"""A lower bound on r* under any rule, from how far one must look to find a valid set.

A row lies within r* of its centre, whose ball of radius r* holds the row's cluster. And the clusters that
touch a box are valid together, and lie within 2r* of it.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.certificate.region_bound import box_gaps, candidate_boxes
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.general.relaxation import least_rows, may_hold
from ldiv_polars.engine.geometry.metric import distance, distances_to
from ldiv_polars.engine.geometry.radius import measure
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.runner import Runner
from ldiv_polars.rules.coded import CodedRule
from ldiv_polars.space.points import MATRIX, Space

CENTRES_TRIED, PERSON_ROWS_TRIED, MOST_SUSPECTS, LANDMARKS = 48, 8, 2_000, 128
WORK, WORK_FOR_ROW, CALL_WORK = 4_000_000, 50, 10_000
"""The most distances to measure in each of two passes over the rows, and how many a call costs besides."""

FEWEST_FOR_BOXES, SAMPLE, FINALISTS = 500, 3_000, 3


class Table(NamedTuple):
    """Equal rows are one entry, with their number as its weight."""

    space: Space
    rule: CodedRule
    weights: Longs
    rows: int

    def counts(self, entries: Longs) -> tuple[list[Longs], int]:
        weights, columns = self.weights[entries], self.rule.columns
        counts = [np.bincount(column.codes[entries], weights, len(column.protected)) for column in columns]
        return counts, int(weights.sum())

    def may_hold(self, entries: Longs, size: int) -> bool:
        persons = self.rule.persons
        if persons is not None and np.count_nonzero(np.bincount(persons[entries])) < self.rule.size:
            return False
        return may_hold(self.rule, *self.counts(entries), size)


def equal_runs(space: Space, rule: CodedRule) -> Longs:
    """Where each run of rows starts that the rule and the distance cannot tell apart."""
    persons = [] if rule.persons is None else [rule.persons]
    starts = np.arange(len(space.points)) == 0
    for column in (*space.points.T, *(column.codes for column in rule.columns), *persons):
        starts[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(starts)


def _reach(table: Table, entries: Longs, gaps: Floats, size: int, low: float, high: float) -> float:
    """The least gap within which the entries may hold a valid set, brought to between `low` and `high`."""
    if low >= high or table.may_hold(entries[gaps <= low], size):
        return low
    entries, gaps = entries[gaps < high], gaps[gaps < high]
    if not table.may_hold(entries, size):
        return high
    steps = np.unique(gaps[gaps > low])
    return float(
        steps[bisect_left(steps, True, key=lambda step: table.may_hold(entries[gaps <= step], size))]
    )


@kernel
def _gaps(space: Space, row: int, rows: Longs) -> Floats:
    gaps = np.empty(len(rows))
    for index, other in enumerate(rows):
        gaps[index] = distance(space, row, other)
    return gaps


def _person(table: Table, entry: int) -> tuple[Floats, int]:
    """Each entry's distance to the farthest of a few of this person's rows, and the least cluster size."""
    entries, persons = np.arange(len(table.weights)), table.rule.persons
    gaps = _gaps(table.space, entry, entries)
    if persons is None:
        one = [
            np.bincount(column.codes[[entry]], minlength=len(column.protected))
            for column in table.rule.columns
        ]
        return gaps, least_rows(table.rule, one, 1, table.rows)
    own = np.flatnonzero(persons == persons[entry])
    for other in own[np.argsort(-gaps[own], kind="stable")[:PERSON_ROWS_TRIED]]:
        if gaps[other] > 0:
            gaps = np.maximum(gaps, _gaps(table.space, int(other), entries))
    return gaps, least_rows(table.rule, *table.counts(own), table.rows)


def _centre_bound(table: Table, entry: int, bound: float, best: float) -> tuple[float, int]:
    """The bound, raised by the centres that a row can have, of which one reaches `best`; and the work."""
    gaps, size = _person(table, entry)
    entries, untried, work = np.arange(len(gaps)), np.ones(len(gaps), np.bool_), len(gaps) + CALL_WORK
    for _ in range(CENTRES_TRIED):
        # No centre that could do better has a row of its ball beyond this.
        near = gaps <= 2 * best * (1 + 1e-6)
        entries, gaps, untried = entries[near], gaps[near], untried[near]
        if best <= bound or gaps[untried].min(initial=np.inf) >= best:
            break
        centre = int(np.where(untried, gaps, np.inf).argmin())
        around = _gaps(table.space, int(entries[centre]), entries)
        best = _reach(table, entries, around, size, max(bound, float(gaps[centre])), best)
        untried, work = untried & (around > 0), work + 2 * len(entries) + CALL_WORK
    return max(bound, min(best, float(gaps[untried].min(initial=np.inf)))), work


def _row_bound(table: Table, suspects: Longs, radii: Floats, bound: float) -> float:
    """The bound, raised by rows whose clusters have these radii. The most isolated are looked at closely."""
    entries, rows = np.arange(len(table.weights)), table.rows
    work, reaches = min(WORK, 5 * CALL_WORK * rows) + WORK_FOR_ROW * rows, []
    if table.rule.persons is not None:  # A person costs a pass over the table for each of several rows.
        work //= 3
    for entry, radius in zip(
        suspects.tolist()[: 1 + work // (len(entries) + CALL_WORK)], radii.tolist(), strict=False
    ):
        gaps, size = _person(table, entry)
        reach = _reach(table, entries, gaps, size, bound, 2 * radius) if radius > bound else bound
        bound = max(bound, reach / 2)
        reaches.append((min(max(reach, float(gaps[entry])), radius), entry))
    for best, entry in sorted(reaches, reverse=True):
        if best > bound and work > 0:
            bound, spent = _centre_bound(table, entry, bound, best)
            work -= spent
    return bound


def region_bound(table: Table, bound: float, radius: float) -> float:
    """The bound, raised by boxes that are chosen on a sample and then measured on the whole table."""
    everything = np.arange(len(table.weights))
    sample = everything[:: 1 + len(everything) // SAMPLE]
    few = table.space.take(sample)
    low, high = candidate_boxes(few)

    def reach(space: Space, entries: Longs, box: int) -> float:
        gaps = box_gaps(space, low, high, box)
        size = least_rows(table.rule, *table.counts(entries[gaps == 0]), table.rows)
        return _reach(table, entries, gaps, size, 2 * bound, 2 * radius) / 2 if (gaps == 0).any() else bound

    reaches = np.array([reach(few, sample, box) for box in range(len(low))])
    # A box that the whole sample cannot complete shows only that the sample is not valid.
    reaches[reaches >= radius] = bound
    finalists = [int(box) for box in np.argsort(-reaches, kind="stable")[:FINALISTS] if reaches[box] > bound]
    return max((reach(table.space, everything, box) for box in finalists), default=bound)


def _suspects(space: Space, labels: Ints, radii: Floats, centres: Ints) -> Longs:
    """Rows of the widest clusters, one for each point: first those far from their centre and a sample."""
    rows = np.flatnonzero(radii[labels] >= np.sort(radii)[-min(len(radii), MOST_SUSPECTS)])
    gaps = distances_to(space.take(rows), space.points[centres[labels[rows]]])
    order = np.argsort(-gaps, kind="stable")[: 8 * MOST_SUSPECTS]
    order = order[np.sort(np.unique(space.points[rows[order]], axis=0, return_index=True)[1])]
    rows, gaps = rows[order], gaps[order]
    for other in range(0, len(labels), max(len(labels) // LANDMARKS, LANDMARKS)):
        to_other = _gaps(space, other, rows)
        gaps = np.where(to_other > 0, np.minimum(gaps, to_other), gaps)
    return np.asarray(rows[np.argsort(-gaps, kind="stable")])


def lower_bound(space: Space, rule: CodedRule, labels: Ints, runner: Runner, known: float = 0.0) -> float:
    """The larger of `known` and a lower bound on r* for these rows, none of which is suppressed.

    `labels` number any valid clustering from 0. Its widest clusters show where to look.
    """
    runner.report("Proving the lower bound", 0.0)
    radii, centres = measure(space, *group(labels), runner)
    if radii.max() <= known:
        return known
    runs = equal_runs(space, rule)
    table = Table(space.take(runs), rule.take(runs), np.diff(runs, append=len(labels)), len(labels))
    rows = _suspects(space, labels, radii, centres)
    bound = _row_bound(table, np.searchsorted(runs, rows, "right") - 1, radii[labels[rows]], known)
    if space.norm != MATRIX and 2 * bound < radii.max() and len(labels) >= FEWEST_FOR_BOXES:
        bound = region_bound(table, bound, float(radii.max()))
    return bound
