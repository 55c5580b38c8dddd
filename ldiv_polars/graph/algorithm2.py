"""Algorithm 2, Traverse: a Hamiltonian cycle in the cube of a tree (section 4.1, Lemma 6)."""

from __future__ import annotations

import networkx as nx


def traverse(tree: nx.Graph[int], root: int) -> list[int]:
    """Every node once: one of odd depth before its subtree, one of even depth after it.

    Guarantee: successive nodes are at most 3 edges apart, and the last is at most 1 from the first.
    Cost: linear. The paper recurses; this follows a depth-first walk, so that a deep tree is safe.
    """
    order = []
    depth = 0
    for _, node, direction in nx.dfs_labeled_edges(tree, root):
        if direction == "forward":
            depth += 1
            if depth % 2 == 1:
                order.append(node)
        elif direction == "reverse":
            if depth % 2 == 0:
                order.append(node)
            depth -= 1
    return order
