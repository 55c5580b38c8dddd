"""Threshold graphs G_i, and the search over them (section 2)."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import networkx as nx
import numpy as np

from ldiv_polars.arrays import Floats
from ldiv_polars.graph.instance import Forest, Instance


class Found(NamedTuple):
    """A forest, and the threshold at which it was found."""

    forest: Forest
    threshold: float


def threshold_graph(instance: Instance, threshold: float) -> nx.Graph[int]:
    """G_i: it joins rows of different colours that are at most `threshold` apart."""
    joined = (instance.matrix <= threshold) & np.not_equal.outer(instance.colours, instance.colours)
    graph: nx.Graph[int] = nx.empty_graph(instance.rows)
    graph.add_edges_from((row, other) for row, other in np.argwhere(np.triu(joined)).tolist())
    return graph


def maximal_independent_set(graph: nx.Graph[int], order: Iterable[int]) -> list[int]:
    """Greedy in the given order, so an independent set at the start of the order is kept whole."""
    chosen: list[int] = []
    dominated: set[int] = set()
    for row in order:
        if row not in dominated:
            chosen.append(row)
            dominated.update([row], graph[row])
    return chosen


def bisect(candidates: Floats, attempt: Callable[[float], Forest | None]) -> Found:
    """A candidate at which `attempt` succeeds, and which is the first or comes right after a failure.

    The candidates ascend, and the last must succeed. Success need not be monotone.
    Cost: 2 + log2(candidates) attempts. The first candidate is tried first, since it often succeeds.
    """
    failed, passed, middle = -1, len(candidates), 0
    found = None
    while passed - failed > 1:
        forest = attempt(float(candidates[middle]))
        if forest is None:
            failed = middle
        else:
            passed, found = middle, Found(forest, float(candidates[middle]))
        middle = (failed + passed) // 2
    if found is None:
        raise AssertionError("the search failed at its largest threshold")
    return found


def search_thresholds(instance: Instance, attempt: Callable[[float], Forest | None], floor: float) -> Found:
    """Bisect the edge weights w(e_i) from `floor`, a lower bound on d*, upwards.

    Guarantee: if `attempt` succeeds at every threshold from d* on, the threshold found is at most d*.
    For d* is an edge weight, and the weight just before the one found is below `floor` or has failed.
    """
    edges = np.not_equal.outer(instance.colours, instance.colours)
    weights = np.unique(np.where(edges, instance.matrix, 0.0))
    return bisect(weights[weights >= floor], attempt)
