"""Balls of unpopular rows, their contraction, and the tree over them (section 4.1, steps 2 to 4a)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import networkx as nx

Balls: TypeAlias = dict[int, list[int]]
"""The rows of each ball, under its centre."""


def grow_balls(graph: nx.Graph[int], big: int) -> Balls:
    """Step 2: cut the graph into balls of one hop, first those of at least `big` rows, then the rest.

    Guarantee: from the threshold d* on, each small ball's centre is next to a big ball. Cost: linear,
    since balls only shrink, so a row that is passed over once can never centre a big ball.
    """
    balls: Balls = {}
    left = set(graph)
    for fewest in (big, 1):
        for centre in graph:
            ball = [row for row in (centre, *graph[centre]) if row in left]
            if centre in left and len(ball) >= fewest:
                balls[centre] = ball
                left.difference_update(ball)
    return balls


def contract(graph: nx.Graph[int], parts: Mapping[int, Iterable[int]]) -> nx.Graph[int]:
    """Step 3: shrink each part to one node, named by its key. Cost: linear."""
    part_of = {node: name for name, nodes in parts.items() for node in nodes}
    edges = {(part_of[node], part_of[other]) for node, other in graph.edges}
    contracted: nx.Graph[int] = nx.empty_graph(parts)
    contracted.add_edges_from(sorted((name, other) for name, other in edges if name != other))
    return contracted


def tree_with_small_leaves(graph: nx.Graph[int], balls: Balls, big: int) -> nx.Graph[int] | None:
    """Step 4(a): for each component C of D_i, a spanning tree of C³ whose small balls are leaves, or None.

    Each small ball hangs on a big ball next to its centre. Two big balls may be joined where they, or
    their leaves, touch. Guarantee: joined big centres are at most 7 hops apart in `graph`, where an
    arbitrary edge of C³ allows 9; the proof of 56 needs this. Cost: that of a spanning tree.
    """
    big_ball_of = {row: centre for centre, ball in balls.items() if len(ball) >= big for row in ball}
    families: dict[int, list[int]] = {centre: [] for centre in balls if centre in big_ball_of}
    for centre in balls:
        host = next((big_ball_of[row] for row in (centre, *graph[centre]) if row in big_ball_of), None)
        if host is None:
            return None
        families[host].append(centre)
    contracted = contract(graph, balls)
    trees: nx.Graph[int] = nx.minimum_spanning_tree(contract(contracted, families))
    trees.add_edges_from((host, leaf) for host, family in families.items() for leaf in family if leaf != host)
    return trees
