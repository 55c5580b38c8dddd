"""A 10-approximation with outliers, in place of section 4's 56. Not in the paper; it needs q > 0.

With s = l - z, the unpopular rows N satisfy p * s <= |N| < (p + 1) * s. So any j disjoint groups of s
unpopular rows touch at least j optimal clusters, and by Hall's theorem p groups match them one to one.
"""

from __future__ import annotations

import networkx as nx
import numpy as np

from ldiv_polars.graph.balls import contract
from ldiv_polars.graph.f_test import neighbourhoods, valid_star_forest
from ldiv_polars.graph.instance import Forest, Instance
from ldiv_polars.graph.threshold import maximal_independent_set, threshold_graph


def pass_up(graph: nx.Graph[int], stars: dict[int, list[int]], size: int) -> list[tuple[int, list[int]]]:
    """Cut stars of at least `size` rows into groups of exactly `size`, each with its site.

    In a tree of stars that touch, each passes its remainder to its parent. It passes its own rows only,
    so no row moves twice, and a group is within 4 hops of its site. A root's remainder is in no group.
    """
    touching = contract(graph, stars)
    held = {site: list(rows) for site, rows in stars.items()}
    groups = []
    for component in nx.connected_components(touching):
        root = min(component)
        for parent, site in [*reversed(list(nx.bfs_edges(touching, root))), (None, root)]:
            rows = held[site]
            remainder = len(rows) % size
            groups += [(site, rows[start : start + size]) for start in range(remainder, len(rows), size)]
            if parent is not None:
                held[parent] += rows[:remainder]
    return groups


def site_groups(instance: Instance, threshold: float) -> list[tuple[int, list[int]]] | None:
    """p disjoint groups of s unpopular rows, each with a site at most 4 thresholds away, or None."""
    unpopular, size = instance.unpopular()
    colourless = Instance(instance.matrix[np.ix_(unpopular, unpopular)], list(range(len(unpopular))), size)
    graph = threshold_graph(colourless, threshold)
    sites = maximal_independent_set(graph, graph)
    stars = valid_star_forest(colourless, neighbourhoods(graph, sites))
    if stars is None:
        return None
    groups = pass_up(graph, dict(zip(sites, stars, strict=True)), size)
    if len(groups) != instance.quota().clusters:
        return None
    return [(unpopular[site], [unpopular[row] for row in rows]) for site, rows in groups]


def sites_outliers(instance: Instance, threshold: float) -> Forest | None:
    """Valid stars over all but q rows, each within `threshold` of one group, or None.

    Guarantee: succeeds at every threshold from d* on. The radius is then at most 5 d* <= 10 r* about the
    sites, and 20 r* about a member. No distances are added, so rounding cannot cause a failure.
    Cost: two maximum flows.
    """
    groups = site_groups(instance, threshold)
    if groups is None:
        return None
    near = instance.matrix <= threshold
    return valid_star_forest(
        instance, [np.flatnonzero(near[rows].any(axis=0)).tolist() for _, rows in groups]
    )
