"""The default engine: split, refine, certify, and refine again within the certificate."""

import numpy as np

from ldiv_polars.engine.certify import Certifier
from ldiv_polars.engine.counts import quota
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import SUPPRESSED, Clustering, Effort, Ints, Problem
from ldiv_polars.engine.radius import measure
from ldiv_polars.engine.refine import Refiner
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.split import split
from ldiv_polars.engine.ties import repetition, runs_of

WORK = {"fast": 0.12, "balanced": 1.0, "best": 8.0}
HEAT = {"fast": 0.0, "balanced": 0.15, "best": 0.3}


def _heats(problem: Problem, effort: Effort) -> list[float]:
    """A heat for each round of refinement, cooling to none. Large tables get fewer rounds, as do tiny ones."""
    rows = problem.rows
    rounds = min(4 + rows / 12, 100, max(100 * (30_000 / rows) ** 0.65, 10))
    count = max(2, round(WORK[effort] * rounds))
    return [
        HEAT[effort] * min(count / 50, 1) * max(0.0, 1 - number / (0.8 * count)) for number in range(count)
    ]


def _by_frequency(problem: Problem) -> tuple[Problem, int]:
    """The problem with its values numbered from the commonest, and how many of them are popular."""
    if problem.values is None:
        return problem, 0
    counts = np.bincount(problem.values)
    ranks = np.argsort(np.argsort(-counts, kind="stable")).astype(np.int32)
    popular = int((counts > quota(counts, problem.l).clusters).sum())
    return problem._replace(values=ranks[problem.values]), popular


def solve(
    problem: Problem, effort: Effort, runner: Runner, known_bound: float = 0.0, *, heuristics: bool = True
) -> Clustering:
    """A valid clustering that suppresses the fewest rows, with its certificate. One cluster must be possible.

    `known_bound` is a lower bound on r* from another stratum. Without `heuristics` the paper's tests
    do all the work, from a first clustering that ignores the rows' places.
    """
    problem, popular = _by_frequency(problem)
    runs = runs_of(problem)
    repeated = repetition(problem, runs) if heuristics else None
    heats = _heats(problem, effort) if heuristics and repeated is None else []
    if repeated is not None:
        parts = [
            solve(problem.take(rows), effort, runner).labels for rows in (repeated.pattern, repeated.rest)
        ]
        order, labels = np.arange(problem.rows, dtype=np.int32), repeated.labels(*parts)
    else:
        runner.report("Splitting the table", 0.0)
        features = problem.features
        if not heuristics:
            features = features._replace(
                span_weights=0 * features.span_weights, code_weights=0 * features.code_weights
            )
        order, labels = split(features, problem.colours(), popular, problem.l, runner)
        problem = problem.take(order)
    refiner = Refiner(problem, runner, problem.rows / len(runs))
    del runs
    refiner.polish(labels, heats[: len(heats) // 2])
    certifier = Certifier(problem, popular, labels, known_bound, runner, refiner if heuristics else None)
    certifier.certify()
    labels, bound, cap = certifier.labels, certifier.bound, max(certifier.cap, certifier.radius)
    del certifier
    refiner.polish(labels, heats[len(heats) // 2 :], cap)

    members, starts = group(labels)
    radius = float(measure(problem.space, members, starts, runner)[0].max())
    labels = np.full(problem.rows, SUPPRESSED, np.int32)
    labels[order[members]] = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
    return Clustering(labels, radius, min(bound, max(radius, known_bound)))


def quick_bound(problem: Problem, labels: Ints, runner: Runner) -> float:
    """A lower bound on r* from crowds, and the rows of the widest clusters. `labels` need not be valid."""
    problem, popular = _by_frequency(problem)
    certifier = Certifier(problem, popular, labels, 0.0, runner)
    certifier.use_rows()
    certifier.use_crowds()
    return certifier.bound
