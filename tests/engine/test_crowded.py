"""Tables in which one value crowds a region, or follows a column."""

import numpy as np
import pytest
from oracle import harmless_cases, optimum, small_cases
from problems import problem_of
from scipy.optimize import linear_sum_assignment

from ldiv_polars.engine.certificate import pairs
from ldiv_polars.engine.certificate.certify import Certifier
from ldiv_polars.engine.certificate.crowd import Crowd
from ldiv_polars.engine.certificate.region_bound import region_bound
from ldiv_polars.engine.geometry.kd_tree import build_tree
from ldiv_polars.engine.geometry.metric import pairwise
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.solve import by_frequency, solve
from ldiv_polars.space.points import CHEBYSHEV, EUCLIDEAN, GOWER


@pytest.fixture(scope="module")
def runner():
    with Runner(1, progress=False) as runner:
        yield runner


def crowd_of(problem, runner):
    problem, popular = by_frequency(problem)
    return Crowd(build_tree(problem, runner)[0], problem.l, popular, runner)


def young_women(rows, oldest, l):
    """Value 0 is that of the women up to an age. Each of them needs l - 1 rows of the other values."""
    random = np.random.default_rng(0)
    age, home = random.random((2, rows))
    female = random.random(rows) < 0.5
    values = np.where(female & (age < oldest), 0, random.integers(1, 12, rows))
    return problem_of(np.column_stack([age, female, home]), values, l)


@pytest.mark.parametrize("outliers", [False, True], ids=["feasible", "outliers"])
def test_no_bound_of_a_crowd_passes_the_optimum(runner, outliers):
    cases = [(problem, matrix, problem.values) for problem, matrix in small_cases(21, 200, outliers)]
    above_half = 0
    for problem, matrix, colours in (*cases, *harmless_cases(21, 80, outliers)):
        best, crowd = optimum(matrix, colours, problem.l), crowd_of(problem, runner)
        assert crowd.diameter() <= best.d_star * (1 + 1e-12)
        radius = crowd.radius(0.0, np.inf)
        assert radius <= best.r_star * (1 + 1e-12)
        above_half += radius > 0.51 * crowd.diameter() > 0
    assert above_half > 20


def test_a_fitted_region_proves_more_than_a_slab(runner):
    problem = young_women(12_000, 1 / 3, 5)
    tree = build_tree(by_frequency(problem)[0], runner)[0]
    # Two thirds of the men are needed, and the oldest of those are a third of the ages away.
    assert region_bound(tree, 5, 0) < 0.37
    assert crowd_of(problem, runner).diameter() == pytest.approx((1 + 1 / 3) / 3, rel=0.06)


def test_a_category_with_no_row_half_way_doubles_the_bound(runner):
    crowd = crowd_of(young_women(6_000, 0.25, 5), runner)
    assert crowd.diameter() / 2 < 0.2
    assert 0.3 < crowd.radius(crowd.diameter() / 2, 1.0) <= 1 / 3 + 0.01


@pytest.mark.parametrize(("oldest", "l"), [(1 / 3, 5), (0.22, 5), (0.6, 3), (0.9, 2), (0.08, 10)])
def test_a_crowded_table_is_certified_without_the_papers_test(runner, monkeypatch, oldest, l):
    monkeypatch.setattr(Certifier, "_search", None)
    found = solve(young_women(30_000, oldest, l), "fast", runner)
    assert found.radius <= 2 * found.lower_bound


def bottleneck_of(matrix, values):
    gaps = matrix[np.ix_(values == 0, values == 1)]
    thresholds = np.unique(gaps)
    low, high = 0, len(thresholds) - 1
    while low < high:
        middle = (low + high) // 2
        beyond = gaps > thresholds[middle]
        low, high = (middle + 1, high) if beyond[linear_sum_assignment(beyond)].any() else (low, middle)
    return thresholds[low]


@pytest.mark.parametrize("seed", range(36))
def test_two_values_reach_the_bottleneck_of_a_full_matching(runner, monkeypatch, seed):
    monkeypatch.setattr(pairs, "FEWEST_STEPS", 1 if seed % 4 else 1_000)
    random = np.random.default_rng(seed)
    rows = 2 * int(random.integers(50, 450))
    points = random.random((rows, int(random.integers(1, 5))))
    points = np.round(points * (steps := random.choice([3, 12, 10**9]))) / steps
    risk = points.sum(axis=1) + random.normal(0, random.choice([0.05, 0.4, 9]), rows)
    values = np.argsort(np.argsort(risk)) < rows * random.choice([0.5, 0.5, 0.45, 0.2])
    problem = problem_of(points, values, 2, [GOWER, EUCLIDEAN, CHEBYSHEV][seed % 3])
    found = solve(problem, "fast", runner)
    assert found.radius == found.lower_bound == bottleneck_of(pairwise(problem.space), problem.values)
