"""A maximum flow on a graph whose arcs are listed: shortest augmenting paths, with distance labels.

A label is at most a node's distance to a sink. A path follows falling labels, and a dead end is relabelled
on the spot (Ahuja and Orlin). Now and then a breadth-first pass makes all labels exact.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.engine.compiled import kernel

SLICE = 4_000_000
"""About the arcs in one call of a kernel, so that Ctrl-C is felt."""


class Graph(NamedTuple):
    """The residual graph. The arcs that leave node k are those from starts[k] up to starts[k + 1]."""

    starts: Ints
    heads: Ints
    room: Ints
    reverse: Ints


@kernel
def _fill(graph: Graph, ends: Ints, tails: Ints, heads: Ints, room: Ints, flow: Ints, arcs: Ints) -> None:
    for edge, tail in enumerate(tails):
        head = heads[edge]
        arc, back = ends[tail], ends[head]
        ends[tail], ends[head], arcs[edge] = arc + 1, back + 1, back
        graph.heads[arc], graph.room[arc], graph.reverse[arc] = head, room[edge] - flow[edge], back
        graph.heads[back], graph.room[back], graph.reverse[back] = tail, flow[edge], arc


@kernel
def _label(graph: Graph, excess: Longs, sign: int, labels: Ints, queue: Ints) -> None:
    """Distances from the sources if `sign` is 1, or to the sinks if it is -1. No path gives len(labels)."""
    done, count, far = 0, 0, len(labels)
    for node in range(far):
        labels[node] = far
        if sign * excess[node] > 0:
            labels[node], queue[count] = 0, node
            count += 1
    while done < count:
        node = queue[done]
        done += 1
        for arc in range(np.uint32(graph.starts[node]), np.uint32(graph.starts[node + 1])):
            head = np.uint32(graph.heads[arc])
            if labels[head] == far and graph.room[np.uint32(arc if sign > 0 else graph.reverse[arc])]:
                labels[head], queue[count] = labels[node] + 1, head
                count += 1


@kernel
def _augment(
    graph: Graph, excess: Longs, sources: Ints, share: int, labels: Ints, cursor: Ints, path: Ints
) -> None:
    """Send from each source in turn, until relabelling has looked at about `share` arcs for it."""
    starts, heads, room, reverse = graph
    work = 0
    for source in sources:
        node, depth, work = source, 0, min(work, 0) - share
        while excess[source] > 0 and labels[source] < len(labels) and work < 0:
            if excess[node] < 0:
                amount = min(excess[source], -excess[node])
                for arc in path[:depth]:
                    amount = min(amount, room[arc])
                for arc in path[:depth]:
                    room[arc] -= amount
                    room[reverse[arc]] += amount
                excess[source] -= amount
                excess[node] += amount
                node, depth = source, 0
                continue
            arc, end = cursor[node], starts[node + 1]
            while arc < end and not (
                room[np.uint32(arc)] and labels[np.uint32(heads[np.uint32(arc)])] < labels[node]
            ):
                arc += 1
            if arc < end:
                cursor[node] = path[depth] = arc
                node, depth = heads[arc], depth + 1
                continue
            least = len(labels) - 1
            for arc in range(np.uint32(starts[node]), np.uint32(end)):
                if room[arc]:
                    least = min(least, labels[np.uint32(heads[arc])])
            labels[node], cursor[node] = least + 1, starts[node]
            work += end - starts[node] + 4
            if depth:
                depth -= 1
                node = heads[reverse[path[depth]]]


def graph_flow(
    tails: Ints, heads: Ints, capacity: Ints, flow: Ints, excess: Longs, shortfall: float = np.inf
) -> tuple[Ints, Flags]:
    """Add to a flow until no node with excess can reach one that lacks some. `excess` is updated.

    Gives each edge's flow, and the nodes that those with excess cannot reach. It stops early once more than
    `shortfall` of the excess has no way out.
    """
    nodes = len(excess)
    degrees = np.bincount(tails, minlength=nodes) + np.bincount(heads, minlength=nodes)
    graph = Graph(np.append(0, np.cumsum(degrees)).astype(np.int32), *np.empty((3, 2 * len(tails)), np.int32))
    arcs, (labels, scratch) = np.empty_like(tails), np.empty((2, nodes), np.int32)
    _fill(graph, graph.starts.copy(), tails, heads, capacity, flow, arcs)
    while True:
        _label(graph, excess, -1, labels, scratch)
        sources = np.flatnonzero((excess > 0) & (labels < nodes)).astype(np.int32)
        if not len(sources) or excess[(excess > 0) & (labels == nodes)].sum() > shortfall:
            break
        share, cursor = len(graph.heads) // len(sources) + 1, graph.starts.copy()
        for part in np.array_split(sources, 1 + len(graph.heads) // SLICE):
            _augment(graph, excess, part, share, labels, cursor, scratch)
    _label(graph, excess, 1, labels, scratch)
    return graph.room[arcs], labels == nodes
