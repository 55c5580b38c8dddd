"""A matching of two sets of entries within a distance, by push and relabel (Goldberg and Tarjan).

Each row of the sites wants a row of the partners. A partner's level is at most the number of sites that must
change partners before a free one is taken. A site takes the lowest partner in reach, and whoever held that
partner looks for another. Unlike the phases of `dinic.py`, this works only where rows are short.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.engine.certificate.flow_edges import Flow
from ldiv_polars.engine.compiled import as_int, kernel, routine
from ldiv_polars.engine.geometry.kd_tree import KdTree
from ldiv_polars.engine.geometry.level_search import NO_LEVEL, Levels, levels_of, lowest, raise_level
from ldiv_polars.engine.geometry.tree_search import FIRST, NEXT, Query, Subset, find, remove, subset_of
from ldiv_polars.space.points import Space

SLICE = 10_000
"""Steps in one call of a kernel, so that Ctrl-C is felt."""

HEAD, TAIL, EDGES = range(3)


class Side(NamedTuple):
    """One of the two sets. Entry k is matched with mates[starts[k]:starts[k + 1]] of the other."""

    tree: KdTree
    free: Longs  # by entry: rows that are not matched
    starts: Longs
    mates: Ints


def side_of(tree: KdTree, own: Ints, other: Ints, amounts: Longs) -> Side:
    """The side of a matching whose edges join the entries `own` of this tree to the entries `other`."""
    count = len(tree.counts)
    starts = np.append(0, np.cumsum(np.bincount(own, minlength=count)))
    free = tree.counts - np.bincount(own, amounts, count).astype(np.int64)
    return Side(tree, free, starts, other[np.argsort(own, kind="stable")])


@kernel
def _spread(
    near: Space, far: Side, subset: Subset, limit: float, levels: tuple[Ints, Ints], queue: Ints, state: Longs
) -> None:
    held, (near_levels, far_levels), steps = np.zeros(1, np.int64), levels, 0
    while state[HEAD] < state[TAIL] and steps < SLICE:
        origin, mode = as_int(queue[state[HEAD]]), as_int(FIRST)
        state[HEAD] += 1
        while True:
            steps += 1
            query = Query(origin, limit, as_int(-1), as_int(1), mode)
            entry = find(far.tree, subset, near.points, held, query, as_int(0), len(far_levels))
            if entry < 0:
                break
            remove(far.tree, subset, entry)
            far_levels[entry], mode = near_levels[origin], as_int(NEXT)
            for mate in far.mates[far.starts[entry] : far.starts[entry + 1]]:
                if near_levels[mate] == NO_LEVEL:
                    near_levels[mate], queue[state[TAIL]] = near_levels[origin] + 1, mate
                    state[TAIL] += 1


def alternating_levels(near: Side, far: Side, sources: Longs, limit: float) -> tuple[Ints, Ints]:
    """For the entries of both sides: the fewest matched edges on an alternating path from the sources."""
    levels = np.full(len(near.free), NO_LEVEL, np.int32), np.full(len(far.free), NO_LEVEL, np.int32)
    queue, state = np.empty(len(near.free), np.int32), np.array([0, len(sources)])
    levels[0][sources], queue[: len(sources)] = 0, sources
    subset = subset_of(far.tree, far.tree.counts > 0)
    while state[HEAD] < state[TAIL]:
        _spread(near.tree.space, far, subset, limit, levels, queue, state)
    return levels


class Holders(NamedTuple):
    """The edges, with room for more, as a linked list for each partner."""

    flow: Flow
    first: Ints  # by partner
    cursor: Ints  # by partner: no edge before this one has a site below the partner's level
    following: Ints  # by edge


@routine
def _lower_holder(holders: Holders, levels: Levels, site_levels: Ints, partner: int) -> int:
    """An edge to a site below the partner's level. If there is none, the partner rises, and this gives -1."""
    flow, edge = holders.flow, as_int(holders.cursor[partner])
    while edge >= 0 and not (flow.amounts[edge] and site_levels[flow.sites[edge]] < levels.of_entry[partner]):
        edge = holders.following[edge]
    holders.cursor[partner] = edge
    if edge >= 0:
        return edge
    least, edge, kept = as_int(NO_LEVEL - 1), as_int(holders.first[partner]), -1
    while edge >= 0:
        following = holders.following[edge]
        if flow.amounts[edge]:
            least, holders.following[edge], kept = min(least, site_levels[flow.sites[edge]]), kept, edge
        edge = following
    holders.first[partner] = holders.cursor[partner] = kept
    raise_level(levels, partner, least + 1)
    return -1


@kernel
def _push(
    sites: Side,
    site_levels: Ints,
    left: Longs,
    levels: Levels,
    holders: Holders,
    limit: float,
    queue: Ints,
    state: Longs,
    steps: int,
) -> None:
    """Serve the sites in `queue`, which is a ring. Each step may add one edge."""
    flow, unmet = holders.flow, sites.free
    for _ in range(steps):
        if state[HEAD] == state[TAIL]:
            break
        site = as_int(queue[state[HEAD] % len(queue)])
        partner = lowest(levels, sites.tree.space, site, limit, as_int(site_levels[site]))
        if partner < 0:
            site_levels[site] = NO_LEVEL
            state[HEAD] += 1
            continue
        site_levels[site] = levels.of_entry[partner]
        if left[partner]:
            amount = min(unmet[site], left[partner])
            left[partner] -= amount
        else:
            edge = _lower_holder(holders, levels, site_levels, partner)
            if edge < 0:
                continue
            amount, loser = min(unmet[site], flow.amounts[edge]), flow.sites[edge]
            if not unmet[loser]:
                queue[state[TAIL] % len(queue)] = loser
                state[TAIL] += 1
            flow.amounts[edge] -= amount
            unmet[loser] += amount
        edge = state[EDGES]
        state[EDGES] += 1
        flow.entries[edge], flow.sites[edge], flow.amounts[edge] = partner, site, amount
        holders.following[edge], holders.first[partner] = holders.first[partner], edge
        unmet[site] -= amount
        state[HEAD] += not unmet[site]
        if not left[partner]:
            _lower_holder(holders, levels, site_levels, partner)


def push(
    sites: Side, partners: Side, flow: Flow, levels: tuple[Ints, Ints], limit: float, steps: int
) -> Flow:
    """The flow after up to so many steps. `levels` count from the free partners. The sides are used up."""
    edges, (partner_levels, site_levels) = len(flow.sites), levels
    flow = flow.take(np.argsort(flow.entries, kind="stable")).padded(steps)
    held = np.diff(partners.starts) > 0
    first = np.where(held, partners.starts[:-1], -1).astype(np.int32)
    following = np.arange(1, edges + steps + 1, dtype=np.int32)
    following[partners.starts[1:][held] - 1] = -1
    holders, search = Holders(flow, first, first.copy(), following), levels_of(partners.tree, partner_levels)
    waiting = np.flatnonzero((sites.free > 0) & (site_levels < NO_LEVEL))
    waiting = waiting[np.argsort(-site_levels[waiting], kind="stable")]
    queue, state = np.resize(waiting, len(site_levels)).astype(np.int32), np.array([0, len(waiting), edges])
    while steps > 0 and state[HEAD] < state[TAIL]:
        _push(sites, site_levels, partners.free, search, holders, limit, queue, state, min(steps, SLICE))
        steps -= SLICE
    return flow.take(np.flatnonzero(flow.amounts)).merged(len(first))
