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

WORK = {"fast": 0.15, "balanced": 1.0, "best": 8.0}


def _rounds(problem: Problem, effort: Effort) -> int:
    """Rounds of refinement. Larger tables get fewer, and one that fills a single block needs few."""
    rounds = min(80 * (30_000 / problem.rows) ** 0.5, 4 + problem.rows / 8, 80)
    return max(2, round(WORK[effort] * max(rounds, 12 if problem.rows > 1000 else 0)))


def _by_frequency(problem: Problem) -> tuple[Problem, int]:
    """The problem with its values numbered from the commonest, and how many of them are popular."""
    if problem.values is None:
        return problem, 0
    counts = np.bincount(problem.values)
    ranks = np.argsort(np.argsort(-counts, kind="stable")).astype(np.int32)
    popular = int((counts > quota(counts, problem.l).clusters).sum())
    return problem._replace(values=ranks[problem.values]), popular


def _values(problem: Problem) -> Ints:
    """In r-gathering each row has a value of its own."""
    return np.arange(problem.rows, dtype=np.int32) if problem.values is None else problem.values


def solve(
    problem: Problem, effort: Effort, runner: Runner, known_bound: float = 0.0, *, heuristics: bool = True
) -> Clustering:
    """A valid clustering that suppresses the fewest rows, with its certificate. One cluster must be possible.

    `known_bound` is a lower bound on r* from another stratum. Without `heuristics` the paper's tests
    do all the work, from a first clustering that ignores the rows' places.
    """
    problem, popular = _by_frequency(problem)
    runner.report("Splitting the table", 0.0)
    features = problem.features
    if not heuristics:
        features = features._replace(
            span_weights=0 * features.span_weights, code_weights=0 * features.code_weights
        )
    order, labels = split(features, _values(problem), popular, problem.l, runner)
    problem = problem.take(order)
    refiner = Refiner(problem, _values(problem), runner)
    rounds = _rounds(problem, effort) if heuristics else 0
    refiner.polish(labels, rounds // 2)
    certifier = Certifier(problem, popular, labels, known_bound, runner, refiner if heuristics else None)
    certifier.certify()
    labels, bound, cap = certifier.labels, certifier.bound, max(certifier.cap, certifier.radius)
    del certifier
    refiner.polish(labels, rounds - rounds // 2, cap)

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
