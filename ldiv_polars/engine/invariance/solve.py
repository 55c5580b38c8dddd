"""Clustering within signatures (m-invariance: Xiao and Tao, SIGMOD 2007), by simulated annealing.

A search starts from the last release's clusters. Costs are in rows: 1 is a row that has lost everything.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Floats, Ints
from ldiv_polars.engine.invariance.candidates import walk
from ldiv_polars.engine.invariance.clusters import FREE
from ldiv_polars.engine.invariance.moves import Tries
from ldiv_polars.engine.invariance.search import Search, compact
from ldiv_polars.engine.primitives import stream
from ldiv_polars.engine.problem import SUPPRESSED, Effort, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.solve import quick_bound, solve
from ldiv_polars.rules.quota import quota

GAP_AIM, GAP_BUDGET = 0.01, 0.015
"""As shares of the rows: the gaps that are left rather than dissolve more clusters, and the gaps above
which their price rises.
"""

LEAST_GAP_PRICE = 0.3

THRIFT = 1.0
"""How much loss is given for fewer signatures. A gap in a common one is far easier to close later."""

HEAT, COLD = 0.25, 0.02
WORK = {"fast": 0.4, "balanced": 1.0, "best": 8.0}
WALKS = 4
USUAL_ROWS = 20_000


class GapPolicy(NamedTuple):
    counterfeits: bool
    """Whether a cluster may have gaps. If not, its rows are left out."""
    suppress: bool
    """Whether newcomers who cannot fill a cluster are left out even so."""


def solve_invariant(
    problem: Problem,
    classes: Ints,
    signatures: Ints,
    before: Ints,
    rules: GapPolicy,
    effort: Effort,
    runner: Runner,
) -> Ints:
    """Labels from 0, or SUPPRESSED. No cluster repeats a value, or mixes signatures, or has a value outside
    its members' signature; the caller fills the gaps.

    `classes` holds each row's line of `signatures`, or FREE. `before` holds its last cluster, or -1.
    """
    l, walks = problem.l, _walks(problem, runner)
    search = Search(problem, classes, signatures, _survivors(problem, classes, before), walks)
    labels = _first_seats(problem, search, GAP_AIM * problem.rows * rules.counterfeits, runner)
    search = Search(problem, classes, signatures, labels, walks)
    newcomers = max(1, int((classes == FREE).sum()))
    tries = Tries(128, 4, min(2 * problem.rows // newcomers, 32), 32, 4)
    budget = GAP_BUDGET * problem.rows * rules.counterfeits
    price, heats = 2 * (LEAST_GAP_PRICE if budget >= l else l), _heats(problem, effort)
    for sweep, heat in enumerate(heats):
        runner.report("Keeping the signatures", sweep / len(heats))
        # Where gaps are not allowed, they are first made few, and then drawn together.
        withholds = not rules.counterfeits and 3 * sweep >= len(heats)
        search.price(
            price if rules.counterfeits else l, l * withholds, l * (withholds or rules.suppress), THRIFT
        )
        venues = search.venues()
        gaps = search.gaps[(search.classes != FREE) | (not rules.suppress)].sum()
        # A new cluster opens gaps, so none is founded when it is too late to close them.
        if sweep % 2 and 4 * sweep < 3 * len(heats):
            search.found()
        else:
            search.dissolve(venues, np.flatnonzero((search.gaps > 0) | (search.classes == FREE)))
        search.trade(venues, search.walk, tries, heat)
        price = min(price * 1.5, 2 * l) if gaps + l > budget else max(price / 1.2, LEAST_GAP_PRICE)
    search.price(0.0)
    dropped = (search.gaps > 0) & ((not rules.counterfeits) | (rules.suppress & (search.classes == FREE)))
    kept = ~dropped[search.hall.labels]
    labels = np.full(problem.rows, SUPPRESSED, np.int32)
    labels[kept] = compact(search.hall.labels[kept])
    return labels


def consolidate(problem: Problem, labels: Ints, cap: float, effort: Effort, runner: Runner) -> Ints:
    """A valid clustering with fewer signatures. If no radius is above the cap, none will be."""
    free, none = np.full(problem.rows, FREE, np.int32), np.zeros((0, 0), np.int32)
    search, heats = Search(problem, free, none, labels, _walks(problem, runner)), _heats(problem, effort)
    # Chance leaves a larger share of gaps in a smaller table.
    urge = float(np.clip((USUAL_ROWS / problem.rows) ** 0.5, 1, 4))
    for sweep, heat in enumerate(heats):
        runner.report("Choosing the signatures", sweep / len(heats))
        search.price(1e9, thrift=THRIFT * urge)
        search.trade(search.venues(), search.walk, Tries(32, 0, 2, 32, 6), heat * urge**1.5, cap)
    return compact(search.hall.labels)


def bound_of(problem: Problem, labels: Ints, runner: Runner) -> float:
    """A lower bound on the r* of these rows without a history. `labels` only says where to look."""
    if not _has_cluster(problem) or (labels == SUPPRESSED).all():
        return 0.0
    return quick_bound(_dense(problem), labels, runner)


def _has_cluster(problem: Problem) -> bool:
    assert problem.values is not None
    return quota(np.bincount(problem.values), problem.l).clusters > 0


def _dense(problem: Problem) -> Problem:
    assert problem.values is not None
    return problem._replace(values=compact(problem.values))


def _walks(problem: Problem, runner: Runner) -> list[Ints]:
    return runner.map(lambda seed: walk(problem.features, stream(seed)), range(WALKS))


def _heats(problem: Problem, effort: Effort) -> Floats:
    """The heat of each sweep. Larger tables get fewer sweeps."""
    sweeps = WORK[effort] * np.clip(
        20 * (USUAL_ROWS / problem.rows) ** 0.5, 8, min(40, 8 + problem.rows / 10)
    )
    return np.append(np.geomspace(HEAT, COLD, round(sweeps) - 1), 0.0)


def _survivors(problem: Problem, classes: Ints, before: Ints) -> Ints:
    """The last release's clusters, less the rows that no longer fit. Each other row is a cluster alone."""
    values = problem.values
    assert values is not None
    seated = np.flatnonzero((before >= 0) & (classes != FREE))
    clusters = compact(before[seated] * np.int64(classes.max() + 1) + classes[seated])
    _, firsts = np.unique(clusters * np.int64(values.max() + 1) + values[seated], return_index=True)
    labels = len(seated) + np.arange(len(values), dtype=np.int32)
    labels[seated[firsts]] = clusters[firsts]
    return labels


def _first_seats(problem: Problem, search: Search, most_gaps: float, runner: Runner) -> Ints:
    """Rows that are alone take gaps, those with a signature first. Newcomers who find none are clustered."""
    hall = search.hall
    search.price(problem.l)
    search.dissolve(search.venues(), np.flatnonzero((hall.sizes == 1) & (search.classes != FREE)))
    search.shrink(most_gaps)
    search.price(problem.l)
    newcomers = np.flatnonzero(hall.classes == FREE).astype(np.int32)
    for _ in range(3):
        search.trade(search.venues(), newcomers, Tries(128, 0, 48, 0, 0))
    search.price(0.0)
    labels, left = hall.labels.copy(), np.flatnonzero(search.classes[hall.labels] == FREE)
    if len(left) and _has_cluster(rest := problem.take(left)):
        found = solve(_dense(rest), "fast", runner).labels
        labels[left] = len(hall.sizes) + np.where(
            found == SUPPRESSED, len(left) + np.arange(len(left)), found
        )
    return labels
