"""The default engine against the brute-force optimum."""

import numpy as np
import pytest
from by_the_paper import solve_by_the_paper
from oracle import hard_case, matrix_problem, optimum, small_cases, validate

from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.solve import solve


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


@pytest.mark.parametrize("outliers", [False, True], ids=["feasible", "outliers"])
def test_a_bound_from_another_stratum_is_not_raised_past_both_optima(runner, outliers):
    for problem, matrix in small_cases(7, 150, outliers):
        known = 1.01 * optimum(matrix, problem.values, problem.l).r_star
        clustering = solve(problem, "fast", runner, known)
        assert clustering.lower_bound == known
        assert clustering.radius <= (20 if outliers else 2) * known


def test_a_matrix_that_misses_the_triangle_inequality_by_rounding_keeps_its_bound(runner):
    # Two paths far apart, with r* = 1. The ends of each are a little more than 2 apart.
    places = np.array([0, 10, 11, 1, 2, 12])
    matrix = np.abs(places[:, None] - places).astype(float)
    matrix[matrix == 2] = np.nextafter(np.float32(2), np.float32(3))
    clustering = solve_by_the_paper(matrix_problem(matrix, [0, 0, 1, 1, 2, 2], 3), runner)
    assert clustering.radius == 1
    assert clustering.lower_bound == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("outliers", [False, True], ids=["feasible", "outliers"])
def test_a_matrix_that_is_no_metric_still_gives_valid_clusters(runner, outliers):
    random = np.random.default_rng(0)
    for problem, _ in small_cases(8, 60, outliers):
        upper = np.triu(random.choice([0, 1, 1e3, np.finfo(float).max], (problem.rows, problem.rows)), 1)
        matrix = upper + upper.T
        labels = solve(matrix_problem(matrix, problem.values, problem.l), "fast", runner).labels
        kept, values = labels >= 0, problem.colours()
        assert (~kept).sum() == optimum(matrix, problem.values, problem.l).suppressed
        assert np.bincount(labels[kept]).min() >= problem.l
        assert len(set(zip(labels[kept], values[kept], strict=True))) == kept.sum()
