"""Flow with lower bounds: the circulation problem that F-TEST poses (section 2)."""

from __future__ import annotations

from collections import Counter
from typing import TypeAlias

import networkx as nx

Node: TypeAlias = tuple[int, ...]
"""Whole numbers only: the hash of text changes between processes, and a flow could change with it."""

SOURCE, SINK, _SUPPLY, _DEMAND = (-1,), (-2,), (-3,), (-4,)


def feasible_flow(network: nx.DiGraph[Node], value: int) -> dict[Node, dict[Node, int]] | None:
    """A whole flow of exactly `value` from SOURCE to SINK, or None. The network is used up.

    An arc has a `capacity`, a `lower` bound, or neither. Each lower bound is sent in advance, and one
    maximum flow must then carry every surplus that this leaves to a shortfall.
    """
    bounded = [(tail, head, arc["lower"]) for tail, head, arc in network.edges(data=True) if "lower" in arc]
    surplus: Counter[Node] = Counter({SOURCE: value, SINK: -value})
    for tail, head, lower in bounded:
        surplus[tail] -= lower
        surplus[head] += lower
    for node, amount in surplus.items():
        if amount > 0:
            network.add_edge(_SUPPLY, node, capacity=amount)
        else:
            network.add_edge(node, _DEMAND, capacity=-amount)

    flow: dict[Node, dict[Node, int]]
    carried, flow = nx.maximum_flow(network, _SUPPLY, _DEMAND, flow_func=nx.flow.shortest_augmenting_path)
    if carried < (+surplus).total():
        return None
    for tail, head, lower in bounded:
        flow[tail][head] += lower
    return flow
