"""Clustering under any rule: cut the table up, mend, anneal, bound, narrow, and anneal within the cap."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ldiv_polars.arrays import Floats, Ints
from ldiv_polars.engine import solve as papers
from ldiv_polars.engine.general.block import People
from ldiv_polars.engine.general.bound import lower_bound
from ldiv_polars.engine.general.cuts import cut_up
from ldiv_polars.engine.general.distinct import certify
from ldiv_polars.engine.general.limits import limits_of, profiles_of
from ldiv_polars.engine.general.rounds import Search
from ldiv_polars.engine.geometry.radius import radii
from ldiv_polars.engine.primitives import group, ranges
from ldiv_polars.engine.problem import Clustering, Effort, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.ties import runs_of
from ldiv_polars.errors import AuditError
from ldiv_polars.rules.coded import CodedRule
from ldiv_polars.space.points import Features, Space

WORK = {"fast": 0.15, "balanced": 1.0, "best": 8.0}
HEAT = {"fast": 0.1, "balanced": 0.3, "best": 0.4}
NARROWING_TRIES = {"fast": 3, "balanced": 10, "best": 30}

Settle: TypeAlias = Callable[[Search, CodedRule], tuple[float, float]]
"""Narrows a search, whose rows are those of the rule. Gives a bound, and a cap on the radius."""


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
    limited = [at for at, column in enumerate(rule.columns) if column.l > 1 or column.t < 1]
    diverse = [at for at, column in enumerate(rule.columns) if column.distinct > 1]
    has_factor = not limited and len(diverse) <= 1 and _one_row_each(rule)
    if has_factor and not diverse and rule.size > 1:
        return papers.solve(Problem(space, features, None, rule.size), effort, runner, known_bound)

    def settle(search: Search, rule: CodedRule) -> tuple[float, float]:
        bound = lower_bound(search.people.space, rule, search.row_labels(), runner, known_bound)
        cap = search.narrow(bound, NARROWING_TRIES[effort])
        if has_factor and diverse:
            bound = certify(search, rule.columns[diverse[0]].codes, rule.columns[diverse[0]].distinct, bound)
            cap = float(search.measure()[0].max())
        return bound, max(cap, bound)

    labels, bound = _search(space, features, rule, effort, runner, settle)
    radius = float(radii(space, labels, runner).max())
    # Only rounding, or a matrix that is no metric, can put the bound above a radius that was reached.
    return Clustering(labels, radius, min(bound, max(radius, known_bound)))


def solve_unproven(
    space: Space, features: Features, rule: CodedRule, effort: Effort, runner: Runner
) -> tuple[Ints, Floats]:
    """Valid labels and each cluster's radius, for a shard, whose bound would say nothing of the table."""

    def settle(search: Search, rule: CodedRule) -> tuple[float, float]:
        return 0.0, search.narrow(0.0, NARROWING_TRIES[effort])

    labels, _ = _search(space, features, rule, effort, runner, settle)
    return labels, radii(space, labels, runner)


def _one_row_each(rule: CodedRule) -> bool:
    return rule.persons is None or int(rule.persons.max()) + 1 == len(rule.persons)


def _heats(people: int, effort: Effort) -> list[float]:
    """A heat for each round, cooling to none. Large tables and tiny ones get fewer rounds."""
    count = max(3, round(WORK[effort] * min(4 + people / 12, 48, max(48 * (30_000 / people) ** 0.55, 8))))
    return [HEAT[effort] * (1 - number / (count - 1)) ** 1.5 for number in range(count)]


def _start(space: Space, features: Features, rule: CodedRule, runner: Runner) -> tuple[Search, Ints]:
    """A search from the table cut up, and the rows in the search's order: by person, near ones together."""
    count = len(space.points)
    rows, starts = group(np.arange(count, dtype=np.int32) if rule.persons is None else rule.persons)
    limits, order = limits_of(rule.take(rows), starts), np.arange(len(starts) - 1, dtype=np.int32)
    profiles, everyone = profiles_of(limits), np.array([0, len(order)], np.int32)
    labels = cut_up(features.take(rows[starts[:-1]]), limits, profiles, order, everyone, runner)
    sizes = np.diff(starts)[order]
    rows, starts = (
        rows[ranges(starts[order].astype(np.int64), sizes)],
        np.append(0, sizes.cumsum()).astype(np.int32),
    )
    people = People(space.take(rows), features.take(rows), starts, profiles[order])
    ties = count / len(runs_of(Problem(space, features, None, rule.size)))
    return Search(people, limits_of(rule.take(rows), starts), labels[order], ties, runner), rows


def _search(
    space: Space, features: Features, rule: CodedRule, effort: Effort, runner: Runner, settle: Settle
) -> tuple[Ints, float]:
    """Checked labels from 0, in the input's order, and the bound that `settle` gave."""
    search, rows = _start(space, features, rule, runner)
    search.mend()
    heats = _heats(len(search.labels), effort)
    search.polish(heats[: 3 * len(heats) // 4])
    bound, cap = settle(search, rule.take(rows))
    search.polish(heats[3 * len(heats) // 4 :], cap)
    if search.invalid().any():
        raise AuditError("A cluster is invalid. This is a fault in ldiv-polars; please report it.")
    labels = np.empty_like(rows)
    labels[rows] = np.unique(search.row_labels(), return_inverse=True)[1]
    return labels, bound
