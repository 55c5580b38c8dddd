"""The engine for a shard that was cut from a stratum, where a proof would say nothing of the whole table.

So the paper's tests, whose cost is not linear, are left out. The widest clusters are still narrowed.
"""

import numpy as np

from ldiv_polars.engine.certify import FEW_WIDE, NARROWING_ROUNDS
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import SUPPRESSED, Effort, Floats, Ints, Problem
from ldiv_polars.engine.radius import radii
from ldiv_polars.engine.refine import Refiner
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.solve import _by_frequency, _rounds, _values, quick_bound
from ldiv_polars.engine.split import split


def solve_unproven(problem: Problem, effort: Effort, runner: Runner) -> tuple[Ints, Floats]:
    """Valid labels that suppress the fewest rows, and each cluster's radius. One cluster must be possible."""
    problem, popular = _by_frequency(problem)
    order, labels = split(problem.features, _values(problem), popular, problem.l, runner)
    problem = problem.take(order)
    refiner, rounds = Refiner(problem, _values(problem), runner), _rounds(problem, effort)
    refiner.polish(labels, rounds // 2)
    usual = float(np.quantile(radii(problem.space, labels, runner), 1 - 5 * FEW_WIDE))
    cap = max(2 * quick_bound(problem, labels, runner), usual)
    widest = refiner.narrow(labels, 2 * NARROWING_ROUNDS, cap)
    refiner.polish(labels, rounds - rounds // 2, max(cap, widest))
    found, (members, starts) = radii(problem.space, labels, runner), group(labels)
    labels = np.full(problem.rows, SUPPRESSED, np.int32)
    labels[order[members]] = np.repeat(np.arange(len(found), dtype=np.int32), np.diff(starts))
    return labels, found
