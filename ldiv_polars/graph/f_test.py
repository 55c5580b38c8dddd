"""F-TEST, the flow test (section 2), and the same network without its o' nodes (Lemma 2)."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

import networkx as nx

from ldiv_polars.graph.circulation import SINK, SOURCE, Node, feasible_flow
from ldiv_polars.graph.instance import Forest, Instance

Candidates: TypeAlias = Sequence[Collection[int]]
"""For each centre, the rows that may join its star."""

V, P, O, O_PRIME = range(4)
"""The paper's nodes v, p_{j,c}, o_j and o'_j are (V, row), (P, j, colour), (O, j) and (O_PRIME, j)."""


def neighbourhoods(graph: nx.Graph[int], centres: Iterable[int]) -> Candidates:
    """Each centre with its neighbours."""
    return [[centre, *graph[centre]] for centre in centres]


def flow_network(instance: Instance, candidates: Candidates, *, absorb: bool) -> nx.DiGraph[Node]:
    """The paper's network. With `absorb`, the o' nodes take the rows that no star needs."""
    network: nx.DiGraph[Node] = nx.DiGraph()
    network.add_edges_from(((SOURCE, (V, row)) for row in range(instance.rows)), capacity=1)
    for star, rows in enumerate(candidates):
        network.add_edge((O, star), SINK, lower=instance.l)
        for same in instance.colour_classes(rows):
            # A row carries one unit, so p_{j,c} limits nothing unless several rows share it.
            slot: Node = (O, star)
            if len(same) > 1:
                slot = (P, star, instance.colours[same[0]])
                network.add_edge(slot, (O, star), capacity=1)
            network.add_edges_from(((V, row), slot) for row in same)
        if absorb:
            network.add_edges_from(((V, row), (O_PRIME, star)) for row in rows)
            network.add_edge((O_PRIME, star), SINK)
    return network


def f_test(instance: Instance, graph: nx.Graph[int], centres: Sequence[int]) -> bool:
    """Whether these centres have a semi-valid spanning star forest: at least l colours in each star.

    Guarantee: from the threshold d* on, every maximal independent set passes (Lemma 3).
    Cost: one maximum flow over O(rows * centres) arcs.
    """
    network = flow_network(instance, neighbourhoods(graph, centres), absorb=True)
    return feasible_flow(network, instance.rows) is not None


def valid_star_forest(instance: Instance, candidates: Candidates) -> Forest | None:
    """One valid star for each centre, together spanning all but the q outliers, or None.

    Guarantee: exact (Lemma 2; section 4.1 for outliers). Cost: as F-TEST.
    """
    network = flow_network(instance, candidates, absorb=False)
    flow = feasible_flow(network, instance.rows - instance.quota().outliers)
    if flow is None:
        return None
    forest: Forest = [[] for _ in candidates]
    for row in range(instance.rows):
        for (_, star, *_), units in flow[V, row].items():
            if units:
                forest[star].append(row)
    return forest
