"""Virtual centres, spread evenly along a Hamiltonian cycle (section 4.1, steps 4b and 5)."""

from __future__ import annotations

import networkx as nx

from ldiv_polars.graph.algorithm2 import traverse
from ldiv_polars.graph.balls import Balls


def virtual_centres(trees: nx.Graph[int], balls: Balls, big: int) -> list[int]:
    """The row that each virtual centre is attached to. A row may have several.

    Guarantee: a component of m unpopular rows gets floor(m / big), where big is l - z. Cost: linear.
    The paper's weights are fractions of `big`; rows are counted here, so that no floor is rounded wrongly.
    """
    centres: list[int] = []
    big_trees = trees.subgraph(centre for centre, ball in balls.items() if len(ball) >= big)
    for component in nx.connected_components(big_trees):
        delta = 0
        for centre in traverse(big_trees, min(component)):
            leaves = [other for other in trees[centre] if other not in big_trees]
            eta = sum(len(balls[member]) for member in (centre, *leaves))
            centres += [centre] * ((delta + eta) // big - delta // big)
            delta += eta
    return centres
