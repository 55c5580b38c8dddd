"""Clustering within signatures (m-invariance: Xiao and Tao, SIGMOD 2007), by simulated annealing.

A search starts from the last release's clusters. Costs are in rows: 1 is a row that has lost everything.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Floats, Ints
from ldiv_polars.engine.invariance.candidates import ordering
from ldiv_polars.engine.invariance.moves import Tries
from ldiv_polars.engine.invariance.search import Search, compact
from ldiv_polars.engine.invariance.shares import CLEARED, FREE, HARMLESS, NO_SEAT, Bindings, Shares
from ldiv_polars.engine.invariance.unbound import cluster_by_rule, cluster_by_size
from ldiv_polars.engine.primitives import stream
from ldiv_polars.engine.problem import SUPPRESSED, Effort, Problem
from ldiv_polars.engine.runner import Runner

GAP_AIM, GAP_BUDGET = 0.01, 0.015
"""As shares of the rows: the gaps that are left rather than dissolve more clusters, and the gaps above
which their price rises. Protected and harmless rows are each held to it, so that few are counterfeit even
of a rare protected value.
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
    problem: Problem, shares: Shares, bindings: Bindings, rules: GapPolicy, effort: Effort, runner: Runner
) -> Ints:
    """Labels from 0, or SUPPRESSED. No cluster mixes signatures, or has a row that its signature has no seat
    for. The caller fills the gaps, of which a cluster with harmless values alone has none.
    """
    assert problem.values is not None
    labels, spare = np.full(problem.rows, SUPPRESSED, np.int32), bindings.numbers == CLEARED
    if len(rows := np.flatnonzero(~spare)):
        found = _anneal(problem.take(rows), shares, bindings.take(rows), rules, effort, runner)
        matters = shares.protects(problem.values[rows]) | (bindings.numbers[rows] != FREE)
        labels[rows], spare[rows] = found, (np.bincount(found + 1, matters) == 0)[found + 1]
        spare[rows] &= found != SUPPRESSED
    if len(rows := np.flatnonzero(spare)):
        found = cluster_by_size(problem.take(rows), effort, runner)
        labels[rows] = np.where(found == SUPPRESSED, SUPPRESSED, found + labels.max() + 1)
    labels[labels != SUPPRESSED] = compact(labels[labels != SUPPRESSED])
    return labels


def _anneal(
    problem: Problem, shares: Shares, bindings: Bindings, rules: GapPolicy, effort: Effort, runner: Runner
) -> Ints:
    size, orderings, spares = shares.size, _orderings(problem, runner), shares.has_harmless
    labels = _surviving_clusters(problem, bindings)
    search = Search(problem, shares, bindings, labels, orderings, spares)
    rows = np.bincount(search.state.counted_as == HARMLESS, minlength=2) * rules.counterfeits
    labels = _initial_labels(problem, shares, search, GAP_AIM * rows[0], runner)
    search = Search(problem, shares, bindings, labels, orderings, spares)
    newcomers = max(1, int((bindings.numbers == FREE).sum()))
    tries = Tries(128, 4, min(2 * problem.rows // newcomers, 32), 32, 4)
    budgets, temperatures = GAP_BUDGET * rows, _temperatures(problem, effort)
    prices = 2.0 * np.where(budgets >= size, LEAST_GAP_PRICE, size)
    for sweep, temperature in enumerate(temperatures):
        runner.report("Keeping the signatures", sweep / len(temperatures))
        # Where gaps are not allowed, they are first made few, and then drawn together.
        withholds = not rules.counterfeits and 3 * sweep >= len(temperatures)
        drops = size * withholds, size * (withholds or rules.suppress)
        search.price(prices if rules.counterfeits else size, *drops, RARITY_PRICE)
        candidates, harmless = search.candidates(), search.harmless_gaps.sum()
        gaps = search.gaps[(search.numbers != FREE) | (not rules.suppress)].sum()
        # A new cluster opens gaps, so none is created when it is too late to close them.
        if sweep % 2 and 4 * sweep < 3 * len(temperatures):
            search.create()
        else:
            search.dissolve(candidates, np.flatnonzero((search.gaps > 0) | (search.numbers == FREE)))
        search.swap_rows(candidates, search.ordering, tries, temperature)
        over = np.array([gaps - harmless, harmless]) + size > budgets
        prices = np.where(over, np.minimum(prices * 1.5, 2 * size), np.maximum(prices / 1.2, LEAST_GAP_PRICE))
    search.price(0.0)
    dropped = (search.gaps > 0) & ((not rules.counterfeits) | (rules.suppress & (search.numbers == FREE)))
    return np.where(dropped[search.state.labels], np.int32(SUPPRESSED), search.state.labels)


def consolidate(
    problem: Problem, shares: Shares, labels: Ints, cap: float, effort: Effort, runner: Runner
) -> Ints:
    """A valid clustering with fewer signatures. If no radius is above the cap, none will be."""
    free, unseated, new = (np.full(problem.rows, code, np.int32) for code in (FREE, NO_SEAT, -1))
    bindings = Bindings(free, np.zeros((0, 0), np.int32), unseated, new)
    search = Search(problem, shares, bindings, labels, _orderings(problem, runner))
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


def _orderings(problem: Problem, runner: Runner) -> list[Ints]:
    return runner.map(lambda seed: ordering(problem.features, stream(seed)), range(ORDERINGS))


def _temperatures(problem: Problem, effort: Effort) -> Floats:
    """The temperature of each sweep. Larger tables get fewer sweeps."""
    sweeps = WORK[effort] * np.clip(
        20 * (USUAL_ROWS / problem.rows) ** 0.5, 8, min(40, 8 + problem.rows / 10)
    )
    steps, fall = round(sweeps) - 1, FINAL_TEMPERATURE / TEMPERATURE
    return np.array([*(TEMPERATURE * fall ** (step / (steps - 1)) for step in range(steps)), 0.0])


def _surviving_clusters(problem: Problem, bindings: Bindings) -> Ints:
    """The last release's clusters, less the rows that no longer fit. Each other row is a cluster alone."""
    values, (numbers, signatures, seats, before) = problem.values, bindings
    assert values is not None
    returning = np.flatnonzero((before >= 0) & (seats != NO_SEAT))
    clusters = compact(before[returning] * np.int64(numbers.max() + 1) + numbers[returning])
    held = (clusters * np.int64(values.max() + 1) + values[returning]) * signatures.shape[1]
    _, firsts = np.unique(held + seats[returning], return_index=True)
    labels = len(returning) + np.arange(len(values), dtype=np.int32)
    labels[returning[firsts]] = clusters[firsts]
    return labels


def _initial_labels(
    problem: Problem, shares: Shares, search: Search, most_gaps: float, runner: Runner
) -> Ints:
    """Rows that are alone take gaps, those with a signature first. Newcomers who find none are clustered."""
    state = search.state
    search.price(shares.size)
    search.dissolve(search.candidates(), np.flatnonzero((state.sizes == 1) & (search.numbers != FREE)))
    search.shrink(most_gaps)
    search.price(shares.size)
    newcomers = np.flatnonzero(state.numbers == FREE).astype(np.int32)
    for _ in range(3):
        search.swap_rows(search.candidates(), newcomers, Tries(128, 0, 48, 0, 0))
    search.price(0.0)
    labels, left = state.labels.copy(), np.flatnonzero(search.numbers[state.labels] == FREE)
    if len(left) and ((found := cluster_by_rule(problem.take(left), shares, runner)) != SUPPRESSED).any():
        alone = len(left) + np.arange(len(left))
        labels[left] = len(state.sizes) + np.where(found == SUPPRESSED, alone, found)
    return labels
