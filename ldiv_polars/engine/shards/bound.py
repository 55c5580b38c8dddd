"""The row bound of bounds.py, for a table that no process holds whole.

Each shard lists its rows nearest to a suspect, out to a horizon within which the list is complete. The
lists of all shards then bound r* as the whole table would.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints, Longs
from ldiv_polars.engine.compiled import kernel, routine
from ldiv_polars.engine.geometry.kd_tree import Items, index
from ldiv_polars.engine.geometry.metric import distance_between, distance_to_box, distances_to, pairwise
from ldiv_polars.engine.geometry.tree_search import Live, live_set
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.space.points import Space

MATES = 8
CANDIDATES = 50_000
MOST_CENTRES = 256
WORK_FOR_ROW, SPARE_WORK = 50, 2_000_000
UNANSWERED = -1.0
_ROUNDING = 1 - 1e-12


class Neighbours(NamedTuple):
    """Distinct rows near some suspects. Values are numbered with the popular ones first."""

    suspects: Longs
    points: Floats
    values: Ints
    counts: Longs


def listed(l: int) -> int:
    """How many of its nearest distinct rows a shard lists for a suspect."""
    return max(96, 4 * l)


def loneliness(space: Space, labels: Ints, radii: Floats, kept: Flags) -> tuple[Ints, Floats]:
    """The rows of the widest clusters that must be kept, and how far each is from its cluster's others."""
    members, starts = group(labels)
    widest = np.argsort(-radii, kind="stable")
    sizes = np.diff(starts)[widest]
    count = int(np.searchsorted(np.cumsum(sizes), CANDIDATES)) + 1
    firsts, sizes = np.repeat(starts[widest[:count]], sizes[:count]), sizes[:count]
    seats = np.arange(len(firsts)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    sizes = np.repeat(sizes, sizes)
    rows = members[firsts + seats]
    here = space.take(rows)
    mates = (members[firsts + (seats + 1 + step % (sizes - 1)) % sizes] for step in range(MATES))
    gaps = np.array([distances_to(here, space.points[mate]) for mate in mates])
    return rows[kept[rows]], (gaps.min(axis=0) + gaps.mean(axis=0))[kept[rows]]


class Shortlist(NamedTuple):
    """The nearest items so far, by ascending gap. An empty place holds -1 and the limit of the search."""

    items: Ints
    gaps: Floats


@routine
def _offer(values: Ints, shortlist: Shortlist, item: int, gap: float, one_of_each: bool) -> None:
    """Enter an item that is nearer than the last, in place of the last or of one with its value."""
    place = len(shortlist.items) - 1
    for other in range(place if one_of_each else 0):
        if shortlist.items[other] >= 0 and values[shortlist.items[other]] == values[item]:
            place = other
    if gap < shortlist.gaps[place]:
        while place and gap < shortlist.gaps[place - 1]:
            shortlist.items[place], shortlist.gaps[place] = (
                shortlist.items[place - 1],
                shortlist.gaps[place - 1],
            )
            place -= 1
        shortlist.items[place], shortlist.gaps[place] = item, gap


@kernel
def _search(
    items: Items, tree: Live, point: Floats, nearest: Shortlist, popular: Shortlist, others: Shortlist
) -> int:
    """Fill the lists of nearest items, of popular values and of other values. Gives the items measured."""
    space, leaves, count, work = items.space, items.leaves, len(items.values), 0
    nodes, gaps, depth = np.ones(64, np.int64), np.zeros(64), 0
    while depth >= 0:
        node, gap = nodes[depth], gaps[depth]
        depth -= 1
        last_popular = popular.gaps[-1] if len(popular.gaps) else 0.0
        last_other = others.gaps[-1] if len(others.gaps) else 0.0
        if gap >= max(nearest.gaps[-1], last_popular, last_other):
            continue
        if node < leaves:
            left = distance_to_box(space, point, 0, tree.low, tree.high, 2 * node)
            right = distance_to_box(space, point, 0, tree.low, tree.high, 2 * node + 1)
            nodes[depth + 1], gaps[depth + 1] = 2 * node + (left <= right), max(left, right)
            nodes[depth + 2], gaps[depth + 2] = 2 * node + (left > right), min(left, right)
            depth += 2
            continue
        for item in range((node - leaves) * count // leaves, (node - leaves + 1) * count // leaves):
            gap, work = distance_between(space, point, 0, space.points, item), work + 1
            if gap < nearest.gaps[-1]:
                _offer(items.values, nearest, item, gap, False)
            if items.values[item] < len(popular.gaps):
                if gap < last_popular:
                    _offer(items.values, popular, item, gap, True)
            elif gap < last_other:
                _offer(items.values, others, item, gap, True)
    return work


def neighbours(
    problem: Problem, popular: int, points: Floats, limits: Floats, runner: Runner
) -> tuple[Neighbours, Floats]:
    """The rows of one shard near these points, and nearer than their limits; and the horizon of each.

    The points that are left when the work is spent get the horizon UNANSWERED.
    """
    items, _ = index(problem, runner)
    tree = live_set(items, np.ones(len(items.counts), np.bool_))
    lengths = (listed(problem.l), popular, 0 if items.plain else problem.l - popular)
    found, horizons = np.full((len(points), sum(lengths)), -1, np.int32), np.full(len(points), UNANSWERED)
    work = WORK_FOR_ROW * problem.rows + SPARE_WORK
    for suspect, limit in enumerate(limits):
        places = np.split(found[suspect], np.cumsum(lengths[:-1]))
        nearest, *by_value = (Shortlist(place, np.full(len(place), limit)) for place in places)
        work -= _search(items, tree, points[suspect : suspect + 1], nearest, *by_value)
        horizons[suspect] = nearest.gaps[-1]
        if work < 0:
            break
    suspects, chosen = np.nonzero(found >= 0)[0], found[found >= 0]
    return Neighbours(
        suspects, items.space.points[chosen], items.values[chosen], items.counts[chosen]
    ), horizons


def _reaches(gaps: Floats, values: Ints | None, counts: Longs, l: int, popular: int) -> Floats:
    """For each row of gaps, the least radius that holds a valid cluster of these rows, or infinity."""
    if values is None:
        order = np.argsort(gaps, axis=1)
        enough = np.cumsum(counts[order], axis=1) >= l
        return np.asarray(np.where(enough, np.take_along_axis(gaps, order, axis=1), np.inf).min(axis=1))
    order = np.argsort(values, kind="stable")
    present, firsts = np.unique(values[order], return_index=True)
    if (present < popular).sum() < popular or len(present) < l:
        return np.full(len(gaps), np.inf)
    nearest = np.minimum.reduceat(gaps[:, order], firsts, axis=1)
    others = np.sort(nearest[:, popular:], axis=1)[:, l - popular - 1]
    return np.asarray(np.maximum(others, nearest[:, :popular].max(axis=1, initial=0.0)))


def suspect_bound(
    near: Problem, counts: Longs, popular: int, point: Floats, horizon: float, bound: float
) -> float:
    """The better of `bound` and that of a kept row at `point`, from what all shards list for it."""
    if horizon == UNANSWERED:
        return bound
    gaps = distances_to(near.space, np.tile(point, (near.rows, 1)))
    reach = float(_reaches(gaps[None], near.values, counts, near.l, popular)[0])
    if not bound < reach < np.inf:
        return bound
    if near.rows > MOST_CENTRES:
        horizon = min(horizon, float(np.partition(gaps, MOST_CENTRES)[MOST_CENTRES]))
    best = horizon  # A centre that is not listed is at least this far away.
    if len(inside := np.flatnonzero(gaps < horizon)):
        values, gaps = None if near.values is None else near.values[inside], gaps[inside]
        reaches = _reaches(pairwise(near.space.take(inside)), values, counts[inside], near.l, popular)
        reaches = np.maximum(np.minimum(reaches, horizon * _ROUNDING - gaps), reach * _ROUNDING - gaps)
        best = min(best, float(np.maximum(gaps, reaches).min()))
    return max(bound, best, reach / 2)
