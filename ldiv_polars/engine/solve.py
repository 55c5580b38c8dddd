"""The default engine: split, refine, certify, tighten, and refine again."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ldiv_polars.arrays import Ints
from ldiv_polars.engine.certificate.certify import Certifier
from ldiv_polars.engine.geometry.radius import measure
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import SUPPRESSED, Clustering, Effort, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.refine import Refiner
from ldiv_polars.engine.search.split import split
from ldiv_polars.engine.search.ties import repetition, runs_of
from ldiv_polars.engine.search.tighten import tighten
from ldiv_polars.engine.search.validity import all_valid
from ldiv_polars.errors import AuditError

WORK = {"fast": 0.1, "balanced": 1.0, "best": 8.0}
TEMPERATURE = {"fast": 0.0, "balanced": 0.15, "best": 0.3}

CERTIFY_AT = 0.35
"""The share of the rounds that come before the certificate."""

Settle: TypeAlias = Callable[[Problem, int, Ints, Refiner], tuple[Ints, float, float]]
"""From a problem, its number of popular values and its labels to labels, a bound, and a cap on the radius."""


def temperatures_of(problem: Problem, effort: Effort, share: float) -> list[float]:
    """The temperature of each round, cooling to none. Large tables and tiny ones get fewer rounds."""
    rows = problem.rows
    rounds = min(4 + rows / 12, 75, max(100 * (30_000 / rows) ** 0.62, 8))
    # A round costs by the cluster, so a larger l affords more of them; and it needs more.
    rounds *= min(max(problem.l / 5, 0.7), 1.5)
    # The noise is a share of a cluster's whole loss, of which one row or one column of many is a small part.
    few_rows, few_codes = min(10 / problem.l, 1), 10 / max(problem.features.codes.shape[1], 10)
    count = max(2, round(WORK[effort] * share * rounds))
    highest = TEMPERATURE[effort] * min(count / 50, 1) * few_rows**2 * few_codes
    return [highest * max(0.0, 1 - number / (0.8 * count)) for number in range(count)]


def by_frequency(problem: Problem) -> tuple[Problem, int]:
    """The problem with its values renumbered, and how many of them are popular.

    The popular values come first, then the harmless one if it repeats, and then the others by frequency.
    """
    if problem.values is None:
        return problem, 0
    counts = np.bincount(problem.values)
    harmless = (np.arange(len(counts)) == problem.harmless) & (counts > 1)
    is_popular = (counts > problem.quota_of(counts).clusters) & ~harmless
    ranks = np.argsort(np.lexsort((-counts, ~harmless, ~is_popular)), kind="stable").astype(np.int32)
    popular = int(is_popular.sum())
    return problem._replace(values=ranks[problem.values], harmless=popular if harmless.any() else -1), popular


def search(
    problem: Problem, effort: Effort, runner: Runner, settle: Settle, share: float = 1.0
) -> Clustering:
    """Split and refine; let `settle` cap the radius; and refine within a cap. `share` scales the work."""
    problem, popular = by_frequency(problem)
    runs = runs_of(problem)
    repeated, ties = repetition(problem, runs), problem.rows / len(runs)
    del runs
    if repeated is None:
        order, labels = split(problem.features, problem.colours(), popular, problem.l, runner)
        problem, temperatures = problem.take(order), temperatures_of(problem, effort, share)
    else:
        parts = (problem.take(rows) for rows in (repeated.pattern, repeated.rest))
        labels = repeated.labels(
            *(search(part, effort, runner, _uncapped, share / 3).labels for part in parts)
        )
        order, temperatures = np.arange(problem.rows, dtype=np.int32), []
    refiner = Refiner(problem, runner, ties, effort == "best")
    done = round(CERTIFY_AT * len(temperatures))
    refiner.polish(labels, temperatures[:done])
    labels, bound, cap = settle(problem, popular, labels, refiner)
    # Only annealing wins back the loss that tightening costs.
    if cap < np.inf and any(temperatures):
        cap, used = tighten(refiner, labels, temperatures[done:], bound)
        done += used
    refiner.polish(labels, temperatures[done:], cap)
    return _result(problem, order, labels, bound, runner)


def _uncapped(problem: Problem, popular: int, labels: Ints, refiner: Refiner) -> tuple[Ints, float, float]:
    return labels, 0.0, np.inf


def _result(problem: Problem, order: Ints, labels: Ints, bound: float, runner: Runner) -> Clustering:
    """Check and measure the labels, number them from 0, and put them back in the input's order."""
    members, starts = group(labels)
    colours = problem.colours()
    valid = all_valid(members, starts, colours, problem.l, int(colours.max()) + 1)
    if not valid or problem.rows - len(members) != problem.quota().outliers:
        raise AuditError("A cluster is invalid. This is a fault in ldiv-polars; please report it.")
    radius = float(measure(problem.space, members, starts, runner)[0].max())
    labels = np.full(problem.rows, SUPPRESSED, np.int32)
    labels[order[members]] = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
    return Clustering(labels, radius, bound)


def solve(problem: Problem, effort: Effort, runner: Runner, known_bound: float = 0.0) -> Clustering:
    """A valid clustering that suppresses the fewest rows, with its certificate. One cluster must be possible.

    `known_bound` is a lower bound on r* from another stratum.
    """

    def certify(problem: Problem, popular: int, labels: Ints, refiner: Refiner) -> tuple[Ints, float, float]:
        certifier = Certifier(problem, popular, labels, known_bound, runner, refiner)
        certifier.certify()
        return certifier.labels, certifier.bound, max(certifier.cap, certifier.radius)

    found = search(problem, effort, runner, certify)
    # Only rounding, or a matrix that is no metric, can put the bound above a radius that was reached.
    return found._replace(lower_bound=min(found.lower_bound, max(found.radius, known_bound)))


def quick_bound(problem: Problem, labels: Ints, runner: Runner) -> float:
    """A lower bound on r* from regions and the widest clusters' rows. `labels` need not be valid."""
    problem, popular = by_frequency(problem)
    certifier = Certifier(problem, popular, labels, 0.0, runner)
    certifier.use_rows()
    certifier.use_regions()
    return certifier.bound
