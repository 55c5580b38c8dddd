"""The engine's building blocks, against SciPy and against plain loops."""

import numba
import numpy as np
import pytest
from oracle import optimum, small_cases
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from ldiv_polars.engine.certificate.flow import max_flow
from ldiv_polars.engine.certificate.flow_edges import Sites, lengths
from ldiv_polars.engine.certificate.outliers import Relaxations, ten_approximation
from ldiv_polars.engine.certificate.region_bound import region_bound
from ldiv_polars.engine.certificate.stars import Algorithm1
from ldiv_polars.engine.geometry.kd_tree import build_tree
from ldiv_polars.engine.geometry.metric import pairwise
from ldiv_polars.engine.problem import Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.assignment import WORK_ROWS, assign
from ldiv_polars.engine.solve import _by_frequency
from ldiv_polars.space.points import GOWER, Space


def tree_of(problem):
    with Runner(1, progress=False) as runner:
        return build_tree(problem, runner)[0]


def test_enough_sweeps_give_the_cheapest_assignment():
    @numba.njit
    def cheapest(costs, assigned, work):
        assign(costs, assigned, work, 10_000)

    random = np.random.default_rng(0)
    for size in (1, 2, 8, 40, 64):
        costs, assigned = random.integers(1000, size=(size, size), dtype=np.int32), np.empty(size, np.int32)
        cheapest(costs, assigned, np.empty((WORK_ROWS, size), np.int32))
        assert sorted(assigned) == list(range(size))
        assert costs[assigned, np.arange(size)].sum() == costs[linear_sum_assignment(costs)].sum()


def explicit_flow(tree, sites, demand, limit):
    near = pairwise(tree.space)[sites.entries] <= limit
    count, kinds = len(tree.counts), tree.values.max() + 1
    capacity = 2 + count + np.arange(len(demand) * kinds).reshape(-1, kinds)
    edges = [(0, 2 + entry, rows) for entry, rows in enumerate(tree.counts)]
    for site, node in enumerate(capacity.max() + 1 + np.arange(len(demand))):
        edges += [
            (2 + entry, capacity[site, tree.values[entry]], 10**6) for entry in np.flatnonzero(near[site])
        ]
        edges += [
            (capacity[site, v], node, sites.capacity[site]) for v in range(kinds) if v != sites.barred[site]
        ]
        edges.append((node, 1, demand[site]))
    tails, heads, capacities = np.array(edges, np.int32).T
    return maximum_flow(csr_array((capacities, (tails, heads)), shape=(node + 1, node + 1)), 0, 1).flow_value


@pytest.mark.parametrize("seed", range(30))
def test_the_flow_on_trees_is_a_maximum_flow(seed):
    random = np.random.default_rng(seed)
    rows, kinds = 900, int(random.choice([2, 4, 90]))
    points = np.round(random.random((rows, 2)) * random.choice([4, 12, 1000]))
    space = Space(points / points.max(), np.full(2, 0.5), 0, GOWER, np.empty((0, 0)))
    tree = tree_of(Problem(space, None, (random.random(rows) ** 2 * kinds).astype(np.int32), 2))
    locations = random.choice(len(tree.counts), min(len(tree.counts), 70), replace=False).astype(np.int32)
    sites = Sites(locations, random.integers(1, 8, len(locations)), tree.values[locations])
    limit, flow = random.uniform(0.03, 0.25), ()
    # The second flow starts from the first, with some sites above their new demand.
    for demand in random.integers(0, 1800 // len(locations), (2, len(locations))):
        found, _ = max_flow(tree, tree.counts, sites, demand, limit, *flow)
        flow = (found,)
        assert np.minimum(found.by_site(len(locations)), demand).sum() == explicit_flow(
            tree, sites, demand, limit
        )
        assert (found.by_entry(len(tree.counts)) <= tree.counts).all()
        assert (lengths(tree, sites, found) <= limit).all()
        held = np.zeros((len(locations), kinds), int)
        np.add.at(held, (found.sites, tree.values[found.entries]), found.amounts)
        assert (held <= sites.capacity[:, None]).all()
        assert not held[np.arange(len(locations)), sites.barred].any()


@pytest.mark.parametrize("outliers", [False, True])
def test_every_test_passes_at_the_optimal_diameter(outliers):
    for problem, _ in small_cases(5, 250, outliers):
        d_star = optimum(pairwise(problem.space), problem.values, problem.l).d_star
        problem, popular = _by_frequency(problem)
        tree = tree_of(problem)
        assert region_bound(tree, problem.l, popular) <= d_star
        if outliers:
            assert Relaxations(tree, problem.l, popular)(d_star) is not None
            assert ten_approximation(tree, problem.l, popular, d_star) is not None
        else:
            assert Algorithm1(tree, tree.counts, problem.l)(d_star) is not None
