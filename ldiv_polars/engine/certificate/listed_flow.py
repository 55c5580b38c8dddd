"""The flow of `flow.py` with its edges listed, for large clusters.

Where sites are few, each entry is within reach of only a few of them, and a list of those pairs is short.
A phase on it costs a small part of what one on the k-d tree does.
"""

import numpy as np

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.engine.certificate.flow_edges import Flow, Sites
from ldiv_polars.engine.certificate.graph_flow import graph_flow
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.geometry.kd_tree import KdTree
from ldiv_polars.engine.geometry.metric import distance, distance_to_box
from ldiv_polars.engine.geometry.tree_search import Subset, first_of, subset_of
from ldiv_polars.space.points import MATRIX

FEWEST_ENTRIES, ENTRIES_FOR_SITE = 2_000, 16
MOST_EDGES, EDGES_FOR_ENTRY = 12_000_000, 100
SLICES = 16
RINGS = 32
"""Edges are ordered by length to this precision, so that near rows are taken first."""

BOUNDLESS = 1 << 30


@kernel
def _list(
    tree: KdTree, subset: Subset, sites: Sites, part: Ints, limit: float, edges: Ints, count: int
) -> int:
    """Append (site, entry, ring) to `edges` for each pair within the limit. Gives their count, or -1."""
    space, scale = tree.space, (RINGS - 1) / limit if limit > 0 else 0.0
    for site in part:
        origin, node = sites.entries[site], 1
        while node:
            near = subset.masks[node] != 0 and (
                space.norm == MATRIX
                or distance_to_box(space, space.points, origin, subset.low, subset.high, node) <= limit
            )
            if near and node < tree.leaves:
                node *= 2
                continue
            leaf = node - tree.leaves
            for entry in range(first_of(tree, leaf), first_of(tree, leaf + near)):
                gap = distance(space, origin, entry)
                if gap <= limit and subset.present[entry] and tree.values[entry] != sites.barred[site]:
                    if count == edges.shape[1]:
                        return -1
                    edges[0, count], edges[1, count], edges[2, count] = site, entry, gap * scale
                    count += 1
            while node & 1:
                node //= 2
            node += node > 0
    return count


def list_edges(tree: KdTree, supply: Longs, sites: Sites, limit: float) -> Flow | None:
    """Every edge that a flow may use, the short ones first; or None if a list does not pay."""
    entries, count = int(np.count_nonzero(supply)), 0
    if entries < max(FEWEST_ENTRIES, ENTRIES_FOR_SITE * len(sites.entries)):
        return None
    subset, edges = (
        subset_of(tree, supply > 0),
        np.empty((3, min(MOST_EDGES, EDGES_FOR_ENTRY * entries)), np.int32),
    )
    for first in range(SLICES):
        part = np.arange(first, len(sites.entries), SLICES, dtype=np.int32)
        count = _list(tree, subset, sites, part, limit, edges, count)
        if not 0 <= count <= edges.shape[1] * (first + 2) / SLICES:
            return None
    order = np.argsort(edges[2, :count].astype(np.uint8), kind="stable")
    return Flow(edges[1, order], edges[0, order], np.zeros(count, np.int64))


@kernel
def _take_nearest(tails: Ints, heads: Ints, capacity: Ints, flow: Ints, excess: Longs, slots: int) -> None:
    """Fill each edge in turn, as far as its entry, slot and site allow. The first edges lead to the slots."""
    first_slot = len(excess) - slots
    for edge in range(slots, len(tails)):
        slot, entry = tails[edge] - first_slot, heads[edge]
        amount = max(min(capacity[slot] - flow[slot], excess[tails[slot]], -excess[entry]), 0)
        flow[slot] += amount
        flow[edge] += amount
        excess[tails[slot]] -= amount
        excess[entry] += amount


def _distinct(keys: Longs, below: int) -> tuple[Longs, Longs]:
    """As `np.unique` with its inverse, but without a sort where the keys are dense."""
    if below > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    used = np.bincount(keys, minlength=below) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[keys]


def listed_flow(
    tree: KdTree, sites: Sites, edges: Flow, left: Longs, unmet: Longs, shortfall: int | None
) -> tuple[Flow, Flags]:
    """As `max_flow`, from the amounts on `edges`. A slot stands between a site and its rows of one value."""
    count, kinds = len(left), int(tree.values.max()) + 1
    keys, slot_of = _distinct(edges.sites * np.int64(kinds) + tree.values[edges.entries], len(unmet) * kinds)
    slot_sites, first_slot = keys // kinds, count + len(unmet)
    room = np.where(keys % kinds == tree.harmless, BOUNDLESS, sites.capacity[slot_sites].clip(max=BOUNDLESS))
    tails, heads, capacity, flow = (
        np.concatenate(parts, dtype=np.int32, casting="unsafe")
        for parts in (
            (count + slot_sites, first_slot + slot_of),
            (first_slot + np.arange(len(keys)), edges.entries),
            (room, np.full(len(slot_of), BOUNDLESS, np.int32)),
            (np.bincount(slot_of, edges.amounts, len(keys)), edges.amounts),
        )
    )
    excess = np.concatenate([-left, unmet, np.zeros(len(keys), np.int64)])
    _take_nearest(tails, heads, capacity, flow, excess, len(keys))
    flow, unreached = graph_flow(
        tails, heads, capacity, flow, excess, np.inf if shortfall is None else shortfall
    )
    amounts = flow[len(keys) :].astype(np.int64)
    return edges._replace(amounts=amounts).take(np.flatnonzero(amounts)).merged(count), unreached[:count]
