"""The engine's building blocks, against SciPy and against plain loops."""

import numba
import numpy as np
import pytest
from by_the_paper import solve_by_the_paper
from oracle import harmless_cases, optimum, small_cases, validate
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from ldiv_polars.engine.certificate import dinic, listed_flow
from ldiv_polars.engine.certificate.flow import max_flow
from ldiv_polars.engine.certificate.flow_edges import Sites, lengths
from ldiv_polars.engine.certificate.outliers import Relaxations, ten_approximation
from ldiv_polars.engine.certificate.region_bound import region_bound
from ldiv_polars.engine.certificate.stars import Algorithm1
from ldiv_polars.engine.geometry.kd_tree import build_tree
from ldiv_polars.engine.geometry.metric import distances_from, pairwise
from ldiv_polars.engine.problem import Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.assignment import WORK_ROWS, assign
from ldiv_polars.engine.solve import by_frequency
from ldiv_polars.space.points import CHEBYSHEV, EUCLIDEAN, GOWER, Space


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


def list_every_flow(monkeypatch):
    for name, value in {"FEWEST_ENTRIES": 1, "ENTRIES_FOR_SITE": 0, "EDGES_FOR_ENTRY": 1_000}.items():
        monkeypatch.setattr(listed_flow, name, value)
    monkeypatch.setattr(dinic, "_network", None)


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


@pytest.mark.parametrize("listed", [False, True], ids=["on the tree", "listed"])
@pytest.mark.parametrize("seed", range(30))
def test_the_flow_is_a_maximum_flow(monkeypatch, seed, listed):
    if listed:
        list_every_flow(monkeypatch)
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
        problem, popular = by_frequency(problem)
        tree = tree_of(problem)
        assert region_bound(tree, problem.l, popular) <= d_star
        if outliers:
            assert Relaxations(tree, problem.l, popular)(d_star) is not None
            assert ten_approximation(tree, problem.l, popular, d_star) is not None
        else:
            assert Algorithm1(tree, tree.counts, problem.l)(d_star) is not None


@pytest.mark.parametrize("outliers", [False, True])
def test_the_papers_tests_hold_on_listed_flows(monkeypatch, outliers):
    list_every_flow(monkeypatch)
    plain = ((problem, matrix, problem.values) for problem, matrix in small_cases(9, 60, outliers))
    with Runner(1, progress=False) as runner:
        for problem, matrix, colours in (*plain, *harmless_cases(9, 40, outliers)):
            validate(matrix, colours, problem.l, solve_by_the_paper(problem, runner))


def test_distances_in_vector_code_have_the_very_same_bits():
    @numba.njit
    def from_first(space, others, columns, found):
        distances_from(space, 0, others, columns, found)

    random = np.random.default_rng(0)
    points, found = random.random((100, 7)) * 1.5, np.empty(100)
    for norm, spheres in ((GOWER, 0), (GOWER, 1), (EUCLIDEAN, 0), (CHEBYSHEV, 0)):
        space = Space(points, random.random(7), spheres, norm, np.empty((0, 0)))
        from_first(space, np.arange(100, dtype=np.int32), points.T.copy(), found)
        assert found.tolist() == pairwise(space)[0].tolist()
