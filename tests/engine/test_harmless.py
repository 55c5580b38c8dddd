"""Harmless values on both engines: the paper's problem, with a colour of its own for each harmless row."""

import numpy as np
import pytest
from by_the_paper import solve_by_the_paper
from oracle import harmless_cases, optimum, validate
from problems import problem_of

from ldiv_polars.engine.certificate.outliers import Relaxations, ten_approximation
from ldiv_polars.engine.certificate.region_bound import region_bound
from ldiv_polars.engine.certificate.stars import Algorithm1
from ldiv_polars.engine.geometry.kd_tree import build_tree
from ldiv_polars.engine.geometry.metric import pairwise
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.ties import repetition, runs_of
from ldiv_polars.engine.shards.bound import joint_bound, neighbours
from ldiv_polars.engine.solve import by_frequency, quick_bound, solve
from ldiv_polars.graph.solve import solve as solve_on_graph

ENGINES = {
    "default": (lambda problem, runner: solve(problem, "balanced", runner), 120),
    "paper-alone": (solve_by_the_paper, 120),
    "networkx": (lambda problem, _: solve_on_graph(problem), 40),
}


@pytest.fixture(scope="module")
def runner():
    with Runner(1, progress=False) as runner:
        yield runner


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("outliers", [False, True], ids=["feasible", "outliers"])
def test_small_tables_are_valid_and_certified(runner, engine, outliers):
    run, count = ENGINES[engine]
    for problem, matrix, colours in harmless_cases(1, count, outliers):
        validate(matrix, colours, problem.l, run(problem, runner))


@pytest.mark.parametrize("outliers", [False, True], ids=["feasible", "outliers"])
def test_no_bound_passes_the_optimum(runner, outliers):
    for problem, matrix, colours in harmless_cases(2, 80, outliers):
        best, l = optimum(pairwise(problem.space), colours, problem.l), problem.l
        assert problem.quota().outliers == best.suppressed
        assert quick_bound(problem, np.zeros(len(matrix), np.int32), runner) <= best.r_star * (1 + 1e-12)
        problem, popular = by_frequency(problem)
        tree, _ = build_tree(problem, runner)
        assert region_bound(tree, l, popular) <= best.d_star
        if outliers:
            assert Relaxations(tree, l, popular)(best.d_star) is not None
            assert ten_approximation(tree, l, popular, best.d_star) is not None
        else:
            assert Algorithm1(tree, tree.counts, l)(best.d_star) is not None


def test_the_bound_across_shards_counts_each_harmless_row(runner):
    # Four harmless rows on each of two points make two clusters of radius 0; the last row is 0.5 away.
    points = np.array([0.0] * 4 + [0.5] * 4 + [1.0])[:, None]
    problem = problem_of(points, np.array([0] * 8 + [1]), 3)._replace(harmless=0)
    for probe, bound in ((0, 0.0), (8, 0.5)):
        near = neighbours(problem, 0, points[[probe]], np.array([4.0]), runner)
        joined = problem_of(near.points, near.values, 3)._replace(harmless=0)
        assert joint_bound(joined, 0, points[[probe]], near.horizons, runner) == pytest.approx(bound)


@pytest.mark.parametrize("by_paper", [False, True], ids=["default", "paper-alone"])
@pytest.mark.parametrize("seed", range(10))
def test_skewed_and_tied_tables_keep_their_certificate(runner, seed, by_paper):
    random = np.random.default_rng(seed)
    rows, l = int(random.integers(200, 600)), int(random.integers(2, 7))
    points = np.round(random.random((rows, 2)) * random.choice([5, 1000]))
    protected = points[:, 0] / points.max() + random.normal(0, 0.2, rows) > random.uniform(0.3, 1)
    values = protected * random.integers(1, random.choice([2, 4, 90]), rows)
    problem = problem_of(points / points.max(), values, l)._replace(harmless=0)
    found = solve_by_the_paper(problem, runner) if by_paper else solve(problem, "fast", runner)
    validate(pairwise(problem.space), np.where(values, values, 100 + np.arange(rows)), l, found)


def test_equal_harmless_rows_are_counted_and_not_copied(runner):
    random = np.random.default_rng(0)
    rows = np.column_stack([random.integers(4, size=(200_000, 2)) / 3, random.random(200_000) < 0.1])
    rows = rows[np.lexsort(rows.T)]
    problem = problem_of(rows[:, :2], rows[:, 2], 4)._replace(harmless=0)
    assert len(build_tree(problem, runner)[0].counts) == 32
    assert repetition(problem, runs_of(problem)) is not None
    labels = solve(problem, "fast", runner).labels
    assert np.bincount(labels).min() >= 4
    assert np.bincount(labels, problem.values).max() == 1
