"""The default engine against the brute-force optimum."""

import numpy as np
import pytest
from oracle import hard_case, small_cases, validate

from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.solve import solve, solve_by_the_paper


@pytest.fixture(scope="module")
def runner():
    with Runner(1, progress=False) as runner:
        yield runner


@pytest.mark.parametrize("heuristics", [True, False], ids=["default", "paper-alone"])
@pytest.mark.parametrize("outliers", [False, True], ids=["feasible", "outliers"])
def test_small_tables_are_valid_and_certified(runner, outliers, heuristics):
    within_two = []
    for problem, matrix in small_cases(20, 400, outliers):
        clustering = solve(problem, "balanced", runner) if heuristics else solve_by_the_paper(problem, runner)
        best = validate(matrix, problem.values, problem.l, clustering)
        within_two.append(clustering.radius <= 2 * best.r_star + 1e-12)
    assert np.mean(within_two) >= (1 if not outliers else 0.99 if heuristics else 0.9)


@pytest.mark.parametrize("heuristics", [True, False], ids=["default", "paper-alone"])
@pytest.mark.parametrize("paths", [3, 20, 150])
def test_the_hard_family_is_solved_within_two(runner, paths, heuristics):
    for seed in range(4):
        problem, matrix = hard_case(seed, paths, extra_edges=paths * seed)
        clustering = solve(problem, "balanced", runner) if heuristics else solve_by_the_paper(problem, runner)
        validate(matrix, problem.values, problem.l, clustering)
        assert clustering.lower_bound <= 1
        assert clustering.radius <= 2
