"""Clustering within signatures (m-invariance: Xiao and Tao, SIGMOD 2007), by simulated annealing.

A search starts from the last release's clusters. Costs are in rows: 1 is a row that has lost everything.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Floats, Ints
from ldiv_polars.engine.invariance.candidates import ordering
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

RARITY_PRICE = 1.0
"""How much loss is given for fewer signatures. A gap in a common one is far easier to close later."""

TEMPERATURE, FINAL_TEMPERATURE = 0.25, 0.02
WORK = {"fast": 0.4, "balanced": 1.0, "best": 8.0}
ORDERINGS = 4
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
    l, orderings = problem.l, _orderings(problem, runner)
    search = Search(problem, classes, signatures, _surviving_clusters(problem, classes, before), orderings)
    labels = _initial_labels(problem, search, GAP_AIM * problem.rows * rules.counterfeits, runner)
    search = Search(problem, classes, signatures, labels, orderings)
    newcomers = max(1, int((classes == FREE).sum()))
    tries = Tries(128, 4, min(2 * problem.rows // newcomers, 32), 32, 4)
    budget = GAP_BUDGET * problem.rows * rules.counterfeits
    price, temperatures = 2 * (LEAST_GAP_PRICE if budget >= l else l), _temperatures(problem, effort)
    for sweep, temperature in enumerate(temperatures):
        runner.report("Keeping the signatures", sweep / len(temperatures))
        # Where gaps are not allowed, they are first made few, and then drawn together.
        withholds = not rules.counterfeits and 3 * sweep >= len(temperatures)
        search.price(
            price if rules.counterfeits else l, l * withholds, l * (withholds or rules.suppress), RARITY_PRICE
        )
        candidates = search.candidates()
        gaps = search.gaps[(search.classes != FREE) | (not rules.suppress)].sum()
        # A new cluster opens gaps, so none is created when it is too late to close them.
        if sweep % 2 and 4 * sweep < 3 * len(temperatures):
            search.create()
        else:
            search.dissolve(candidates, np.flatnonzero((search.gaps > 0) | (search.classes == FREE)))
        search.swap_rows(candidates, search.ordering, tries, temperature)
        price = min(price * 1.5, 2 * l) if gaps + l > budget else max(price / 1.2, LEAST_GAP_PRICE)
    search.price(0.0)
    dropped = (search.gaps > 0) & ((not rules.counterfeits) | (rules.suppress & (search.classes == FREE)))
    kept = ~dropped[search.state.labels]
    labels = np.full(problem.rows, SUPPRESSED, np.int32)
    labels[kept] = compact(search.state.labels[kept])
    return labels


def consolidate(problem: Problem, labels: Ints, cap: float, effort: Effort, runner: Runner) -> Ints:
    """A valid clustering with fewer signatures. If no radius is above the cap, none will be."""
    free, none = np.full(problem.rows, FREE, np.int32), np.zeros((0, 0), np.int32)
    search = Search(problem, free, none, labels, _orderings(problem, runner))
    temperatures = _temperatures(problem, effort)
    # Random turnover leaves a larger share of gaps in a smaller table.
    boost = float(np.clip((USUAL_ROWS / problem.rows) ** 0.5, 1, 4))
    for sweep, temperature in enumerate(temperatures):
        runner.report("Choosing the signatures", sweep / len(temperatures))
        search.price(1e9, rarity_price=RARITY_PRICE * boost)
        search.swap_rows(
            search.candidates(), search.ordering, Tries(32, 0, 2, 32, 6), temperature * boost**1.5, cap
        )
    return compact(search.state.labels)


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


def _orderings(problem: Problem, runner: Runner) -> list[Ints]:
    return runner.map(lambda seed: ordering(problem.features, stream(seed)), range(ORDERINGS))


def _temperatures(problem: Problem, effort: Effort) -> Floats:
    """The temperature of each sweep. Larger tables get fewer sweeps."""
    sweeps = WORK[effort] * np.clip(
        20 * (USUAL_ROWS / problem.rows) ** 0.5, 8, min(40, 8 + problem.rows / 10)
    )
    return np.append(np.geomspace(TEMPERATURE, FINAL_TEMPERATURE, round(sweeps) - 1), 0.0)


def _surviving_clusters(problem: Problem, classes: Ints, before: Ints) -> Ints:
    """The last release's clusters, less the rows that no longer fit. Each other row is a cluster alone."""
    values = problem.values
    assert values is not None
    returning = np.flatnonzero((before >= 0) & (classes != FREE))
    clusters = compact(before[returning] * np.int64(classes.max() + 1) + classes[returning])
    _, firsts = np.unique(clusters * np.int64(values.max() + 1) + values[returning], return_index=True)
    labels = len(returning) + np.arange(len(values), dtype=np.int32)
    labels[returning[firsts]] = clusters[firsts]
    return labels


def _initial_labels(problem: Problem, search: Search, most_gaps: float, runner: Runner) -> Ints:
    """Rows that are alone take gaps, those with a signature first. Newcomers who find none are clustered."""
    state = search.state
    search.price(problem.l)
    search.dissolve(search.candidates(), np.flatnonzero((state.sizes == 1) & (search.classes != FREE)))
    search.shrink(most_gaps)
    search.price(problem.l)
    newcomers = np.flatnonzero(state.classes == FREE).astype(np.int32)
    for _ in range(3):
        search.swap_rows(search.candidates(), newcomers, Tries(128, 0, 48, 0, 0))
    search.price(0.0)
    labels, left = state.labels.copy(), np.flatnonzero(search.classes[state.labels] == FREE)
    if len(left) and _has_cluster(rest := problem.take(left)):
        found = solve(_dense(rest), "fast", runner).labels
        labels[left] = len(state.sizes) + np.where(
            found == SUPPRESSED, len(left) + np.arange(len(left)), found
        )
    return labels
