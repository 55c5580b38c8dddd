"""Clustering under any rule: cut the table up, mend, anneal, narrow, bound, and anneal within the cap."""

import numpy as np

from ldiv_polars.arrays import Floats, Ints
from ldiv_polars.engine import solve as papers
from ldiv_polars.engine.general.block import People
from ldiv_polars.engine.general.bound import equal_runs, lower_bound
from ldiv_polars.engine.general.cuts import cut_up
from ldiv_polars.engine.general.distinct import certify
from ldiv_polars.engine.general.limits import limits_of, profiles_of
from ldiv_polars.engine.general.rounds import Search
from ldiv_polars.engine.geometry.radius import radii
from ldiv_polars.engine.primitives import group, ranges
from ldiv_polars.engine.problem import Clustering, Effort, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.ties import repetition, runs_of
from ldiv_polars.errors import AuditError, InfeasibleError
from ldiv_polars.rules.coded import CodedRule
from ldiv_polars.space.points import Features, Space

WORK = {"fast": 0.15, "balanced": 1.0, "best": 8.0}
HEAT = {"fast": 0.1, "balanced": 0.4, "best": 0.5}


def solve(
    space: Space,
    features: Features,
    rule: CodedRule,
    effort: Effort,
    runner: Runner,
    known_bound: float = 0.0,
) -> Clustering:
    """A valid clustering of all rows, with a lower bound on r*. As one cluster, the rows must be valid.

    The radius is at most twice the bound for k alone or with `distinct` on one column, and one row a person.
    `known_bound` is a lower bound on r* from another stratum.
    """
    limited = any(column.l > 1 or column.t < 1 for column in rule.columns)
    diverse = [column for column in rule.columns if column.distinct > 1]
    has_factor = not limited and len(diverse) <= 1 and _one_row_each(rule)
    if has_factor and not diverse and rule.size > 1:
        return papers.solve(Problem(space, features, None, rule.size), effort, runner, known_bound)

    search, rows, heats = _annealed(space, features, rule, effort, runner)
    cap = search.narrow(known_bound, _narrowing_tries(heats))
    bound = lower_bound(space, rule, _labels(search, rows), runner, known_bound)
    if has_factor and diverse:
        bound = certify(search, diverse[0].codes[rows], diverse[0].distinct, bound)
        cap = float(search.measure()[0].max())
    search.polish(heats, max(cap, bound))
    labels = _labels(search, rows)
    radius = float(radii(space, labels, runner).max())
    # Only rounding, or a matrix that is no metric, can put the bound above a radius that was reached.
    return Clustering(labels, radius, min(bound, max(radius, known_bound)))


def solve_unproven(
    space: Space, features: Features, rule: CodedRule, effort: Effort, runner: Runner
) -> tuple[Ints, Floats]:
    """Valid labels and each cluster's radius, for a shard, whose bound would say nothing of the table."""
    search, rows, heats = _annealed(space, features, rule, effort, runner)
    search.polish(heats, search.narrow(0.0, _narrowing_tries(heats)))
    labels = _labels(search, rows)
    return labels, radii(space, labels, runner)


def _one_row_each(rule: CodedRule) -> bool:
    return rule.persons is None or int(rule.persons.max()) + 1 == len(rule.persons)


def _heats(people: int, effort: Effort) -> list[float]:
    """A heat for each round, cooling to none. Large tables and tiny ones get fewer rounds."""
    count = max(3, round(WORK[effort] * min(4 + people / 12, 36, max(36 * (30_000 / people) ** 0.45, 8))))
    return [HEAT[effort] * (1 - number / (count - 1)) ** 1.5 for number in range(count)]


def _narrowing_tries(heats: list[float]) -> int:
    return len(heats) + 2 if heats else 0


def _annealed(
    space: Space, features: Features, rule: CodedRule, effort: Effort, runner: Runner
) -> tuple[Search, Ints, list[float]]:
    """A search that holds a valid clustering; the rows in its order; and the heats of the rounds still due.

    That order is by person, with near people together.
    """
    count = len(space.points)
    if rule.broken(np.ones(count, np.int64)):
        raise InfeasibleError("These rows are not valid even as one cluster, so no clustering of them is.")
    rows, starts = group(np.arange(count, dtype=np.int32) if rule.persons is None else rule.persons)
    limits, order = limits_of(rule.take(rows), starts), np.arange(len(starts) - 1, dtype=np.int32)
    profiles, heats = profiles_of(limits), []
    labels = _repeated_labels(space, features, rule, effort, runner)
    if labels is None:
        everyone, heats = np.array([0, len(order)], np.int32), _heats(len(order), effort)
        labels = cut_up(features.take(rows[starts[:-1]]), limits, profiles, order, everyone, runner)[order]
        sizes = np.diff(starts)[order]
        rows = rows[ranges(starts[order].astype(np.int64), sizes)]
        limits = limits_of(rule.take(rows), np.append(0, sizes.cumsum()).astype(np.int32))
    people = People(space.take(rows), features.take(rows), limits.row_starts, profiles[order])
    ties = count / len(runs_of(Problem(space, features, None, rule.size)))
    search = Search(people, limits, labels, ties, runner)
    search.mend()
    search.polish(heats[: 3 * len(heats) // 4])
    return search, rows, heats[3 * len(heats) // 4 :]


def _repeated_labels(
    space: Space, features: Features, rule: CodedRule, effort: Effort, runner: Runner
) -> Ints | None:
    """Labels for a table that is mostly one small table repeated, if that and the rest are each feasible."""
    if rule.persons is not None:
        return None
    repeated = repetition(Problem(space, features, None, rule.size), equal_runs(space, rule))
    parts = [] if repeated is None else [repeated.pattern, repeated.rest]
    if repeated is None or any(rule.take(rows).broken(np.ones_like(rows)) for rows in parts):
        return None
    found = (
        solve_unproven(space.take(rows), features.take(rows), rule.take(rows), effort, runner)
        for rows in parts
    )
    return repeated.labels(*(labels for labels, _ in found))


def _labels(search: Search, rows: Ints) -> Ints:
    """Checked labels from 0, in the input's order."""
    if search.violations().any():
        raise AuditError("A cluster is invalid. This is a fault in ldiv-polars; please report it.")
    labels = np.empty_like(rows)
    labels[rows] = np.unique(search.row_labels(), return_inverse=True)[1]
    return labels
