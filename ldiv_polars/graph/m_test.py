"""M-TEST, the matching test (section 2)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx

from ldiv_polars.graph.instance import Instance


class Violator(NamedTuple):
    """The paper's (S, S'): rows of one colour, and all the centres next to them, which are fewer."""

    rows: list[int]
    centres: list[int]


def m_test(instance: Instance, graph: nx.Graph[int], centres: Sequence[int]) -> Violator | None:
    """None if, colour by colour, the rows outside `centres` can be matched to centres. Else a violator.

    Guarantee: exact, by Hall's theorem. Cost: one bipartite matching a colour, O(rows^2.5) in all.
    """
    is_centre = set(centres)
    for rows in instance.colour_classes(row for row in graph if row not in is_centre):
        bipartite: nx.Graph[int] = nx.empty_graph(rows)
        bipartite.add_edges_from((row, other) for row in rows for other in graph[row] if other in is_centre)
        matching = nx.bipartite.hopcroft_karp_matching(bipartite, rows)
        if any(row not in matching for row in rows):
            return hall_violator(bipartite, rows, matching)
    return None


def hall_violator(bipartite: nx.Graph[int], rows: list[int], matching: dict[int, int]) -> Violator:
    """All that alternating paths reach from the rows that a maximum matching leaves out.

    Each centre reached is matched, or the matching could grow. Its mate is reached too, so the rows
    outnumber the centres by those left out.
    """
    alternating: nx.DiGraph[int] = nx.empty_graph(rows, create_using=nx.DiGraph)
    alternating.add_edges_from(bipartite.edges(rows))
    alternating.add_edges_from((matching[row], row) for row in rows if row in matching)
    layers = list(nx.bfs_layers(alternating, [row for row in rows if row not in matching]))
    return Violator(
        sorted(row for layer in layers[::2] for row in layer),
        sorted(centre for layer in layers[1::2] for centre in layer),
    )
