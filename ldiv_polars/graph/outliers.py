"""l-DIVERSITY-OUTLIERS (section 4). It needs q > 0: only then has every optimum exactly p clusters."""

from __future__ import annotations

import networkx as nx
import numpy as np

from ldiv_polars.graph.balls import grow_balls, tree_with_small_leaves
from ldiv_polars.graph.f_test import neighbourhoods, valid_star_forest
from ldiv_polars.graph.instance import Forest, Instance
from ldiv_polars.graph.threshold import bisect, threshold_graph
from ldiv_polars.graph.virtual_centres import virtual_centres

POWER = 28


def fortunate_class(instance: Instance) -> list[int] | None:
    """A colour class of exactly p rows, if there is one. Each cluster must hold one of them."""
    clusters = instance.quota().clusters
    return next((rows for rows in instance.colour_classes() if len(rows) == clusters), None)


def fortunate_case(instance: Instance, centres: list[int], threshold: float) -> Forest | None:
    """Stars about the fortunate class, with no edge above `threshold`, or None.

    Guarantee: succeeds at every threshold from d* on, which gives the factor 2. Cost: one maximum flow.
    """
    return valid_star_forest(instance, neighbourhoods(threshold_graph(instance, threshold), centres))


def place_centres(instance: Instance, graph: nx.Graph[int]) -> list[int] | None:
    """Steps 1 to 5: the rows that the p virtual centres are attached to, or None."""
    unpopular, big = instance.unpopular()
    induced = graph.copy()
    induced.remove_nodes_from(set(graph) - set(unpopular))
    if any(len(component) < big for component in nx.connected_components(induced)):
        return None
    balls = grow_balls(induced, big)
    trees = tree_with_small_leaves(induced, balls, big)
    if trees is None:
        return None
    centres = virtual_centres(trees, balls, big)
    return centres if len(centres) == instance.quota().clusters else None


def diversity_outliers(instance: Instance, threshold: float) -> Forest | None:
    """Steps 1 to 6: valid stars over all but q rows, each within 28 hops of its virtual centre, or None.

    Guarantee: succeeds at every threshold from d* on, so the radius about the virtual centres is at most
    28 d* <= 56 r* (Theorem 3). About a member it may be twice that.
    Cost: a breadth-first search from each ball, and one maximum flow over O(rows * p) arcs.
    """
    graph = threshold_graph(instance, threshold)
    centres = place_centres(instance, graph)
    if centres is None:
        return None
    power = {row: nx.single_source_shortest_path_length(graph, row, POWER) for row in set(centres)}
    return valid_star_forest(instance, [power[centre] for centre in centres])


def tighten(instance: Instance, centres: list[int]) -> Forest:
    """The final flow at the smallest radius about these p virtual centres at which it succeeds.

    Guarantee: the best that these centres allow. It proves no lower bound. Cost: O(log rows) flows.
    """
    distances = instance.matrix[centres]

    def within(radius: float) -> Forest | None:
        return valid_star_forest(instance, [np.flatnonzero(near).tolist() for near in distances <= radius])

    return bisect(np.unique(distances), within).forest
