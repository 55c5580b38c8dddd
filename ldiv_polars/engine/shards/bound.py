"""What the row bound needs of a table that no process holds whole.

Each shard lists its rows nearest to each probe, out to a horizon within which the list is complete. The
lists of all shards make up the part of the table on which `row_bound` then runs.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints
from ldiv_polars.engine.certificate.row_bound import grow_ball, new_ball, row_bound
from ldiv_polars.engine.geometry.kd_tree import build_tree
from ldiv_polars.engine.geometry.metric import distances_to
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.space.points import Space

COMPARED = 8
WORK_FOR_ROW, SPARE_WORK = 8, 1_000_000
UNANSWERED = -1.0


class Neighbours(NamedTuple):
    """Rows near the probes, with the popular values numbered first; and the horizon of each probe."""

    points: Floats
    values: Ints
    horizons: Floats


def listed(l: int) -> int:
    """How many of its nearest distinct rows a shard lists for a probe."""
    return max(96, 4 * l)


def isolation(space: Space, labels: Ints, kept: Flags) -> tuple[Ints, Floats]:
    """The rows that must be kept, and how far each is from the others of its cluster."""
    rows, starts = group(labels)
    firsts, sizes = np.repeat(starts[:-1], np.diff(starts)), np.repeat(np.diff(starts), np.diff(starts))
    offsets = np.arange(len(rows)) - firsts
    others = (rows[firsts + (offsets + 1 + step % (sizes - 1).clip(1)) % sizes] for step in range(COMPARED))
    gaps = np.array([distances_to(space.take(rows), space.points[other]) for other in others])
    return rows[kept[rows]], (gaps.min(axis=0) + gaps.mean(axis=0))[kept[rows]]


def neighbours(problem: Problem, popular: int, points: Floats, limits: Floats, runner: Runner) -> Neighbours:
    """The rows of one shard near these probes, and within their limits.

    The probes that are left when the work is spent get the horizon UNANSWERED.
    """
    tree, _ = build_tree(problem, runner)
    distinct = tree.without_values()._replace(counts=tree.counts.clip(max=1))
    cluster, nearest = new_ball(tree, problem.l, popular), new_ball(distinct, listed(problem.l), 0)
    found, horizons = np.zeros(len(tree.counts), np.bool_), np.full(len(points), UNANSWERED)
    for probe, limit in enumerate(limits):
        if cluster.subset.work[0] + nearest.subset.work[0] > WORK_FOR_ROW * problem.rows + SPARE_WORK:
            break
        found[cluster.taken[: grow_ball(tree, cluster, points, probe, -1, limit)[1]]] = True
        horizons[probe], count = grow_ball(distinct, nearest, points, probe, -1, limit)
        found[nearest.taken[:count]] = True
    copies = tree.counts.clip(max=np.where(tree.values == tree.harmless, problem.l, 1))
    entries = np.repeat(np.flatnonzero(found), copies[found])
    return Neighbours(tree.space.points[entries], tree.values[entries], horizons)


def joint_bound(near: Problem, popular: int, points: Floats, horizons: Floats, runner: Runner) -> float:
    """The row bound of the probes at these points, from the rows that all shards list for them."""
    tree, _ = build_tree(near, runner)
    kept = {tree.space.points[entry].tobytes(): entry for entry in np.flatnonzero(tree.values >= popular)}
    probes = np.array([kept.get(point.tobytes(), -1) for point in points], np.int32)
    answered = (probes >= 0) & (horizons != UNANSWERED)
    return row_bound(tree, probes[answered], horizons[answered], near.l, popular, 0.0, np.inf)
