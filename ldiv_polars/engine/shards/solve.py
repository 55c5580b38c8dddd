"""The engine for a shard that was cut from a stratum, where a proof would say nothing of the whole table.

So the paper's tests, whose cost is not linear, are left out. The widest clusters are still narrowed.
"""

import numpy as np

from ldiv_polars.arrays import Ints
from ldiv_polars.engine.certificate.certify import FEW_WIDE, NARROWING_ROUNDS
from ldiv_polars.engine.geometry.radius import radii
from ldiv_polars.engine.problem import Clustering, Effort, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.refine import Refiner
from ldiv_polars.engine.solve import quick_bound, search


def solve_unproven(problem: Problem, effort: Effort, runner: Runner) -> Clustering:
    """A valid clustering that suppresses the fewest rows, with the bound 0. One cluster must be possible."""

    def narrow(problem: Problem, popular: int, labels: Ints, refiner: Refiner) -> tuple[Ints, float, float]:
        usual = float(np.quantile(radii(problem.space, labels, runner), 1 - 5 * FEW_WIDE))
        cap = max(2 * quick_bound(problem, labels, runner), usual)
        return labels, 0.0, max(cap, refiner.narrow(labels, 2 * NARROWING_ROUNDS, cap))

    return search(problem, effort, runner, narrow)
