"""The networkx engine against brute force, planted clusterings and awkward distances."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracle import hard_case, matrix_problem, optimum, small_cases, validate

from ldiv_polars.engine.problem import Clustering
from ldiv_polars.errors import InfeasibleError, InputError
from ldiv_polars.graph import ROW_LIMIT
from ldiv_polars.graph.algorithm1 import algorithm1
from ldiv_polars.graph.instance import Instance
from ldiv_polars.graph.outliers import diversity_outliers, place_centres
from ldiv_polars.graph.sites import site_groups, sites_outliers
from ldiv_polars.graph.solve import solve
from ldiv_polars.graph.threshold import threshold_graph


def gaps(positions):
    return np.abs(np.subtract.outer(positions, positions)).astype(float)


def instance_of(problem, matrix):
    values = range(problem.rows) if problem.values is None else problem.values.tolist()
    return Instance(matrix, list(values), problem.l)


def assert_valid_forest(instance, forest):
    kept = [row for star in forest for row in star]
    assert len(set(kept)) == len(kept) == instance.rows - instance.quota().outliers
    assert all(len({instance.colours[row] for row in star}) == len(star) >= instance.l for star in forest)


def assert_outlier_theorems(instance, threshold):
    """Both methods succeed at a threshold of at least d*, within the radii that their proofs give."""
    slack = threshold * (1 + 1e-12)
    centres = place_centres(instance, threshold_graph(instance, threshold))
    sites = [site for site, _ in site_groups(instance, threshold)]
    for method, places, factor in ((diversity_outliers, centres, 28), (sites_outliers, sites, 5)):
        forest = method(instance, threshold)
        assert_valid_forest(instance, forest)
        for place, star in zip(places, forest, strict=True):
            assert instance.matrix[place, star].max() <= factor * slack


@pytest.mark.parametrize("outliers", [False, True])
def test_against_brute_force(outliers):
    for problem, matrix in small_cases(1, 300, outliers):
        clustering = solve(problem)
        best = validate(matrix, problem.values, problem.l, clustering)
        assert (best.suppressed > 0) == outliers
        if problem.values is not None and problem.values.max() == 1:
            assert clustering.radius == clustering.lower_bound


def test_algorithm1_succeeds_from_the_optimal_diameter_on():
    for problem, matrix in small_cases(2, 100, False):
        instance = instance_of(problem, matrix)
        d_star = optimum(matrix, problem.values, problem.l).d_star
        for threshold in np.unique(matrix[matrix >= d_star])[:3]:
            forest = algorithm1(instance, threshold)
            assert_valid_forest(instance, forest)
            assert instance.radius(forest) <= threshold


def test_outlier_methods_succeed_from_the_optimal_diameter_on():
    for problem, matrix in small_cases(3, 100, True):
        d_star = optimum(matrix, problem.values, problem.l).d_star
        for threshold in np.unique(matrix[matrix >= d_star])[:3]:
            assert_outlier_theorems(instance_of(problem, matrix), float(threshold))


def planted_with_outliers(seed, clusters):
    """Clusters of diameter at most 1 along a branching walk, far more than 28 hops from end to end."""
    random = np.random.default_rng(seed)
    popular, size = int(random.integers(1, 3)), int(random.integers(1, 4))
    places, points, values = [np.zeros(2)], [], []
    for cluster in range(clusters):
        start = places[-1] if random.random() < 0.97 else places[random.integers(len(places))]
        places.append(start + np.array([random.uniform(0.5, 1), random.uniform(-1, 1)]))
        spare = size - 1 if cluster == seed % clusters else 0
        for value in [*range(popular), *(popular + random.choice(9, size + spare, replace=False))]:
            points.append(places[-1] + random.random(2))
            values.append(value)
    for value in range(popular):
        points += list(random.uniform(0, 20, (3, 2)))
        values += [value] * 3
    order = random.permutation(len(values))
    points, values = np.array(points)[order], np.unique(values, return_inverse=True)[1][order]
    return Instance(np.abs(points[:, None] - points).max(axis=2), values.tolist(), popular + size)


@pytest.mark.parametrize("seed", range(6))
def test_outlier_methods_succeed_on_long_planted_chains(seed):
    instance = planted_with_outliers(seed, 60)
    assert instance.quota().clusters == 60
    assert_outlier_theorems(instance, 1.0)


@pytest.mark.parametrize("paths", [2, 3, 10, 25])
@pytest.mark.parametrize("extra_edges", [0, 3, 40])
def test_hard_family(paths, extra_edges):
    problem, matrix = hard_case(paths + extra_edges, paths, extra_edges)
    clustering = solve(problem)
    best = validate(matrix, problem.values, 3, clustering)
    assert best is None or best.r_star == 1
    assert clustering.lower_bound == 1
    assert clustering.radius in (1, 2)


def test_sites_take_over_where_the_papers_factor_is_too_weak():
    """The popular rows lie at one end of a chain of 26, so r* is 25, yet section 4.1 succeeds at 1."""
    matrix, values = gaps([0] * 27 + list(range(26))), [0] * 27 + list(range(1, 27))
    assert diversity_outliers(Instance(matrix, values, 2), 1) is not None
    clustering = solve(matrix_problem(matrix, values, 2))
    validate(matrix, values, 2, clustering)
    assert clustering.radius == 25
    assert clustering.lower_bound > 1


def test_a_triangle_that_is_off_by_one_ulp_keeps_the_factor_exactly():
    for problem, matrix in small_cases(4, 100, False):
        matrix = np.where(matrix > np.median(matrix), np.nextafter(matrix, np.inf), matrix)
        clustering = solve(matrix_problem(matrix, problem.values, problem.l))
        validate(matrix, problem.values, problem.l, clustering)


@pytest.mark.parametrize("outliers", [False, True])
def test_distances_that_are_no_metric_give_valid_clusters_or_a_clear_error(outliers):
    random = np.random.default_rng(5)
    refusals = []
    for problem, _ in small_cases(5, 150, outliers):
        upper = np.triu(10.0 ** random.integers(-9, 9, (problem.rows, problem.rows)), 1)
        problem = matrix_problem(upper + upper.T, problem.values, problem.l)
        try:
            labels, radius, lower_bound = solve(problem)
        except InputError as error:
            refusals.append(str(error))
            continue
        forest = [np.flatnonzero(labels == label).tolist() for label in range(labels.max() + 1)]
        assert_valid_forest(instance_of(problem, problem.space.matrix), forest)
        assert lower_bound <= radius <= (20 if outliers else 2) * lower_bound
    assert bool(refusals) == outliers
    assert all("triangle inequality" in message for message in refusals)


def test_values_need_not_be_dense():
    clustering = solve(matrix_problem(gaps([0, 9, 1, 8]), [7, 7, 3, 3], 2))
    assert (clustering.labels.tolist(), clustering.radius, clustering.lower_bound) == ([0, 1, 0, 1], 1, 1)


def test_refusals():
    rows = ROW_LIMIT + 1
    with pytest.raises(InputError, match="default engine"):
        solve(matrix_problem(np.zeros((rows, rows)), None, 2))
    with pytest.raises(InfeasibleError, match="needs 3 different sensitive values"):
        solve(matrix_problem(np.zeros((4, 4)), [0, 0, 1, 1], 3))
    assert solve(matrix_problem(np.zeros((ROW_LIMIT, ROW_LIMIT)), np.arange(ROW_LIMIT) % 2, 2)).radius == 0


def test_another_process_agrees_and_reads_the_limit_without_networkx():
    script = """
import sys
from ldiv_polars.graph import ROW_LIMIT
assert not {"networkx", "numba"} & set(sys.modules)
from oracle import small_cases
from ldiv_polars.graph.solve import solve
print([solve(problem).labels.tolist() for kind in (False, True) for problem, _ in small_cases(6, 30, kind)])
"""
    tests = Path(__file__).parents[1]
    settings = {"PYTHONHASHSEED": "1", "PYTHONPATH": os.pathsep.join([str(tests), str(tests.parent)])}
    printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | settings, text=True)
    here = [
        solve(problem).labels.tolist() for kind in (False, True) for problem, _ in small_cases(6, 30, kind)
    ]
    assert printed.strip() == str(here)


def test_the_oracle_on_cases_solved_by_hand():
    assert optimum(gaps([0, 1, 3]), None, 3) == (2, 3, 0)
    assert optimum(gaps([0, 1, 10, 11]), [0, 0, 1, 1], 2) == (10, 10, 0)
    assert optimum(gaps([0, 1, 50, 52, 99]), [0, 1, 0, 1, 0], 2) == (2, 2, 1)


@pytest.mark.parametrize(
    ("labels", "radius", "lower_bound", "fault"),
    [
        ([0, 0, 2, 2], 1, 1, "not dense"),
        ([0, 0, 1, 2], 1, 1, "too small"),
        ([0, 1, 0, 1], 5, 1, "repeats"),
        ([0, 0, 1, 1], 2, 1, "really"),
        ([0, 0, -1, -1], 1, 1, "fewest"),
        ([0, 0, 1, 1], 1, 0.4, "above 2"),
        ([0, 0, 1, 1], 1, 1.1, "lower bound"),
    ],
)
def test_the_validator_catches_each_fault(labels, radius, lower_bound, fault):
    clustering = Clustering(np.array(labels, np.int32), radius, lower_bound)
    with pytest.raises(AssertionError, match=fault):
        validate(gaps([0, 1, 5, 6]), [0, 1, 0, 2], 2, clustering)
