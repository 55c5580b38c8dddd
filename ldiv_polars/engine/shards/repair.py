"""Narrowing the widest clusters of a table in shards, together with their neighbours from any shard."""

import numpy as np

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.certificate.certify import NARROWING_ROUNDS, Certifier
from ldiv_polars.engine.certificate.row_bound import grow_ball, new_ball
from ldiv_polars.engine.geometry.kd_tree import build_tree
from ldiv_polars.engine.geometry.metric import distances_to
from ldiv_polars.engine.geometry.radius import measure
from ldiv_polars.engine.primitives import group, ranges
from ldiv_polars.engine.problem import Effort, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.refine import Refiner
from ldiv_polars.engine.solve import by_frequency, temperatures_of
from ldiv_polars.space.points import Space


def extents(space: Space, labels: Ints, runner: Runner) -> tuple[Floats, Floats, Floats]:
    """By ascending label: each cluster's radius, and the points of its centre and of its farthest row."""
    members, starts = group(labels)
    radii, centres = measure(space, members, starts, runner)
    gaps = distances_to(space.take(members), space.points[np.repeat(centres, np.diff(starts))])
    ends = np.flatnonzero(gaps == np.repeat(np.maximum.reduceat(gaps, starts[:-1]), np.diff(starts)))
    return radii, space.points[centres], space.points[members[ends[np.searchsorted(ends, starts[:-1])]]]


def nearest(centres: Problem, points: Floats, limits: Floats, runner: Runner) -> tuple[Longs, Longs, Floats]:
    """For each point, about `centres.l` of the nearest centres within its limit: point, centre and gap."""
    tree, entry_of = build_tree(centres, runner)
    # Many clusters on one point would leave no room for those around it.
    tree = tree._replace(counts=tree.counts.clip(max=1 + centres.l // 8))
    ball, (members, starts) = new_ball(tree, centres.l, 0), group(entry_of)
    found = [
        ball.taken[: grow_ball(tree, ball, points, point, -1, limit)[1]].copy()
        for point, limit in enumerate(limits)
    ]
    entries = np.concatenate(found)
    asked = np.repeat(np.repeat(np.arange(len(found)), [len(each) for each in found]), tree.counts[entries])
    near = members[ranges(starts[entries].astype(np.int64), tree.counts[entries])].astype(np.int64)
    return asked, near, distances_to(centres.space.take(near), points[asked])


def narrowed(problem: Problem, labels: Ints, bound: float, effort: Effort, runner: Runner) -> Ints:
    """Valid labels for all rows, within twice `bound` or else twice the rows' own r*. None gets wider."""
    problem, popular = by_frequency(problem)
    refiner, trial = Refiner(problem, runner), labels.copy()
    if refiner.narrow(trial, 2 * NARROWING_ROUNDS, 2 * bound) <= refiner.measure(labels).radii.max():
        labels = trial
    certifier = Certifier(problem, popular, labels, bound, runner, refiner)
    certifier.certify()
    refiner.polish(certifier.labels, temperatures_of(problem, effort, 0.5), certifier.radius)
    return np.unique(certifier.labels, return_inverse=True)[1].astype(np.int32)
