"""Each step of the paper on cases small enough to solve by hand."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

from ldiv_polars.graph.algorithm1 import algorithm1
from ldiv_polars.graph.algorithm2 import traverse
from ldiv_polars.graph.balls import contract, grow_balls, tree_with_small_leaves
from ldiv_polars.graph.certificate import certify, neighbour_bound
from ldiv_polars.graph.circulation import SINK, SOURCE, feasible_flow
from ldiv_polars.graph.f_test import f_test, neighbourhoods, valid_star_forest
from ldiv_polars.graph.instance import Instance
from ldiv_polars.graph.m_test import m_test
from ldiv_polars.graph.outliers import diversity_outliers, fortunate_class, place_centres, tighten
from ldiv_polars.graph.r_gathering import r_gathering
from ldiv_polars.graph.sites import pass_up
from ldiv_polars.graph.threshold import bisect, maximal_independent_set, threshold_graph
from ldiv_polars.graph.two_colours import two_colours
from ldiv_polars.graph.virtual_centres import virtual_centres


def line(positions, colours, l):
    return Instance(np.abs(np.subtract.outer(positions, positions)).astype(float), list(colours), l)


def edges(graph):
    return sorted(tuple(sorted(edge)) for edge in graph.edges)


def test_threshold_graph_joins_other_colours_up_to_the_threshold():
    graph = threshold_graph(line([0, 1, 2, 9], [0, 0, 1, 1], 2), 2)
    assert edges(graph) == [(0, 2), (1, 2)]
    assert list(graph) == [0, 1, 2, 3]


def test_independent_set_keeps_its_start_and_is_maximal():
    assert maximal_independent_set(nx.path_graph(6), [1, *range(6)]) == [1, 3, 5]


@pytest.mark.parametrize("pattern", range(32))
def test_bisection_ends_right_after_a_failure_even_if_success_is_not_monotone(pattern):
    succeeds = [bool(pattern >> bit & 1) for bit in range(5)] + [True]
    forest, threshold = bisect(np.arange(6.0), lambda at: [[int(at)]] if succeeds[int(at)] else None)
    assert forest == [[threshold]]
    assert threshold == 0 or not succeeds[int(threshold) - 1]


def test_a_lower_bound_forces_flow_and_can_forbid_it():
    def network(lower):
        found = nx.DiGraph([(SOURCE, (1,)), ((1,), SINK)])
        found.add_edge(SOURCE, (0,), capacity=2)
        found.add_edge((0,), SINK, lower=lower)
        return found

    flow = feasible_flow(network(2), 3)
    assert (flow[0,][SINK], flow[1,][SINK]) == (2, 1)
    assert feasible_flow(network(3), 3) is None
    assert feasible_flow(network(2), 1) is None


def test_f_test_counts_colours_and_gives_each_row_to_one_star():
    instance = line([0, 1, 2], [0, 1, 0], 2)
    graph = threshold_graph(instance, 1)
    assert f_test(instance, graph, [1])
    assert not f_test(instance._replace(l=3), graph, [1])
    assert not f_test(instance, graph, [0, 2])


def test_m_test_catches_the_repeated_colour_that_f_test_absorbs():
    instance = line([0, 1, 2, 9, 10, 10], [0, 1, 0, 1, 0, 2], 2)
    graph = threshold_graph(instance, 1)
    assert f_test(instance, graph, [1, 3])
    assert m_test(instance, graph, [1, 3]) == ([0, 2], [1])
    assert valid_star_forest(instance, neighbourhoods(graph, [1, 3])) is None


def test_algorithm1_exchanges_a_centre_for_its_violator():
    instance = line([1, 0, 2, 1, 9, 9], [0, 1, 1, 2, 0, 2], 2)
    assert algorithm1(instance, 0.5) is None
    graph = threshold_graph(instance, 1)
    assert m_test(instance, graph, [0, 4]) == ([1, 2], [0])
    assert m_test(instance, graph, [1, 2, 4]) is None
    assert sorted(algorithm1(instance, 1)) in ([[0, 1], [2, 3], [4, 5]], [[0, 2], [1, 3], [4, 5]])


def test_r_gathering():
    instance = line([0, 1, 2, 10, 11, 12, 12], range(7), 3)
    assert r_gathering(instance, 2) == [[0, 1, 2], [3, 4, 5, 6]]
    assert r_gathering(instance, 1) is None


def test_two_colours_passes_over_the_nearest_pair_and_drops_the_remote_row():
    instance = line([0, 3, 50, 2, 5], [0, 0, 0, 1, 1], 2)
    assert two_colours(instance, 2) == [[3, 0], [4, 1]]
    assert two_colours(instance, 1) is None


def test_traverse_visits_odd_depths_before_and_even_depths_after():
    assert traverse(nx.path_graph(6), 0) == [0, 2, 4, 5, 3, 1]
    assert traverse(nx.balanced_tree(2, 2), 0) == [0, 3, 4, 1, 5, 6, 2]
    assert traverse(nx.path_graph(3000), 0)[-2:] == [3, 1]


def test_traverse_is_a_hamiltonian_cycle_in_the_cube_of_random_trees():
    longest = 0
    for seed in range(300):
        tree = nx.random_labeled_tree(1 + seed % 50, seed=seed)
        order = traverse(tree, seed // 7 % len(tree))
        assert sorted(order) == sorted(tree)
        assert nx.shortest_path_length(tree, order[0], order[-1]) <= 1
        longest = max([longest, *(nx.shortest_path_length(tree, *step) for step in pairwise(order))])
    assert longest == 3


def test_balls_tree_and_virtual_centres():
    graph = nx.path_graph(9)
    graph.add_edges_from([(3, 9), (6, 8)])
    balls = grow_balls(graph, 3)
    assert balls == {1: [1, 0, 2], 3: [3, 4, 9], 6: [6, 5, 7, 8]}
    assert edges(contract(graph, balls)) == [(1, 3), (3, 6)]
    assert virtual_centres(tree_with_small_leaves(graph, balls, 3), balls, 3) == [1, 6, 3]


def test_small_balls_are_leaves_and_their_rows_count():
    graph = nx.path_graph(10)
    balls = {1: [0, 1, 2], 3: [3], 4: [4], 6: [5, 6, 7], 8: [8, 9]}
    trees = tree_with_small_leaves(graph, balls, 3)
    assert edges(trees) == [(1, 3), (1, 6), (4, 6), (6, 8)]
    assert virtual_centres(trees, balls, 3) == [1, 6, 6]


def test_a_small_ball_with_no_big_neighbour_is_a_failure():
    graph = nx.Graph([(0, 1), (1, 2), (1, 3), (3, 4), (4, 5), (5, 6)])
    balls = grow_balls(graph, 4)
    assert balls == {1: [1, 0, 2, 3], 4: [4, 5], 6: [6]}
    assert tree_with_small_leaves(graph, balls, 4) is None


def test_joined_big_balls_are_at_most_seven_hops_apart():
    graph = nx.path_graph(10)
    balls = {1: [0, 1, 2], 3: [3, 4], 6: [5, 6], 8: [7, 8, 9]}
    assert edges(tree_with_small_leaves(graph, balls, 3)) == [(1, 3), (1, 8), (6, 8)]
    for seed in range(50):
        graph = nx.connected_watts_strogatz_graph(80, 4, 0.1, seed=seed)
        big = 1 + min(degree for _, degree in graph.degree)
        balls = grow_balls(graph, big)
        trees = tree_with_small_leaves(graph, balls, big)
        assert nx.is_tree(trees)
        assert set(trees) == set(balls)
        assert all(trees.degree[centre] == 1 for centre, ball in balls.items() if len(ball) < big)
        assert max(nx.shortest_path_length(graph, *edge) for edge in trees.edges) <= 7


def test_section_4_drops_the_remote_popular_row():
    instance = line([0, 1, 10, 11, 0, 10, 99], [0, 1, 2, 3, 4, 4, 4], 3)
    assert instance.quota() == (2, 1)
    assert instance.unpopular() == ([0, 1, 2, 3], 2)
    assert fortunate_class(instance) is None
    assert place_centres(instance, threshold_graph(instance, 1)) == [0, 2]
    assert diversity_outliers(instance, 0.5) is None
    assert diversity_outliers(instance, 1) == tighten(instance, [0, 2]) == [[0, 1, 4], [2, 3, 5]]


def test_a_star_passes_up_only_its_own_rows():
    stars = {0: [0, 1, 2, 3], 4: [4, 5, 6, 7], 8: [8, 9, 10, 11]}
    groups = pass_up(nx.path_graph(12), stars, 3)
    assert groups == [(8, [9, 10, 11]), (4, [6, 7, 8]), (0, [0, 1, 2]), (0, [3, 4, 5])]


def test_neighbour_bound_lets_a_middle_row_be_the_centre_and_ignores_outliers():
    assert neighbour_bound(line([0, 3, 5], [0, 1, 2], 3)) == 3
    assert neighbour_bound(line([0, 3, 5, 99], [0, 1, 2, 2], 3)) == 3


def test_certify_mends_rounding_and_nothing_more():
    for radius in [5e-324, *np.random.default_rng(0).random(200)]:
        instance = line([0, radius], [0, 1], 2)
        for factor in (2, 20):
            result = certify(instance, [[0, 1]], np.nextafter(radius / factor, 0), factor)
            assert result.radius <= factor * result.lower_bound
    assert certify(line([0, 1], [0, 1], 2), [[0, 1]], 0.4999999, 2) is None
