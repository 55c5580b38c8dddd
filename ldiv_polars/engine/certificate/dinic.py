"""The flow of `flow.py` on a k-d tree, for thresholds whose edges are too many to list.

This is Dinic's algorithm: a breadth-first pass from the sites that lack rows sorts the entries into
layers, taking each out of a tree as it is found; then a depth-first pass shifts rows along the layers
until none can move.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.engine.certificate.flow_edges import UNLIMITED, Flow, Sites, UndecidedError
from ldiv_polars.engine.compiled import as_bool, as_int, helper, kernel, routine
from ldiv_polars.engine.geometry.kd_tree import KdTree, distinct_points
from ldiv_polars.engine.geometry.tree_search import (
    FIRST,
    NEXT,
    Query,
    Subset,
    find,
    find_rare,
    own_bit,
    remove,
    subset_of,
    value_bit,
)

SLICE = 10_000
"""Steps in one call of a kernel. Both passes can be resumed, so that Ctrl-C is felt."""

EDGES, SOURCE, DEPTH, HEAD, TAIL, OFFERED, FOCUS, WANTED, ASKED, RANGE = range(10)


class Network(NamedTuple):
    sites: Sites
    flow: Flow
    limit: float
    harmless: int
    next_of_entry: Ints
    next_of_site: Ints
    first_of_entry: Ints
    first_of_site: Ints
    left: Longs  # by entry: rows not yet assigned
    unmet: Longs  # by site; negative where it has rows to spare
    held: Longs  # by value: rows at the site state[FOCUS]
    points: Ints  # by site: a number that the sites at one point share
    # By point: the bits of the values that have nothing left in reach, in the range that ends at `searched`.
    exhausted: Longs
    searched: Longs
    drained: Longs  # by site: the end of the last range in which it found nothing that it has room for
    state: Longs


class AugmentingPath(NamedTuple):
    """By depth: a site, the entry that it takes, the edge that this entry leaves, and the room for it."""

    sites: Ints
    entries: Ints
    edges: Ints
    room: Longs
    entered: Ints  # by site: how often it is on the path
    cursor: Ints  # by entry: the first of its edges that may still lead somewhere


@helper
def _link(network: Network, edge: int) -> None:
    entry, site = network.flow.entries[edge], network.flow.sites[edge]
    network.next_of_entry[edge], network.first_of_entry[entry] = network.first_of_entry[entry], edge
    network.next_of_site[edge], network.first_of_site[site] = network.first_of_site[site], edge


@helper
def _hold(network: Network, site: int, value: int, amount: int) -> None:
    if value == network.harmless:
        return
    network.held[value] += amount
    if network.held[value] >= network.sites.capacity[site]:
        network.state[WANTED] &= ~own_bit(value)


@routine
def _focus(values: Ints, network: Network, site: int) -> None:
    """Make `held` and state[WANTED] describe this site, or no site if it is negative."""
    if site == network.state[FOCUS]:
        return
    for turn in range(2):
        subject, sign = (site, 1) if turn else (network.state[FOCUS], -1)
        network.state[WANTED] = -1
        if subject >= 0 and network.sites.capacity[subject] < UNLIMITED:
            if network.sites.barred[subject] >= 0:
                _hold(network, subject, network.sites.barred[subject], sign * network.sites.capacity[subject])
            edge = network.first_of_site[subject]
            while edge >= 0:
                _hold(network, subject, values[network.flow.entries[edge]], sign * network.flow.amounts[edge])
                edge = network.next_of_site[edge]
    network.state[FOCUS] = site


@routine
def _take(
    tree: KdTree,
    network: Network,
    among: KdTree,
    subset: Subset,
    site: int,
    given: int,
    has_room: bool,
    span: tuple[int, int],
) -> int:
    """An entry of `among` for a site: of the value it gives up or, if `has_room`, of one it has room for."""
    wanted, room, (start, end) = 0, 0, span
    has_room &= network.drained[site] != end
    if has_room:
        _focus(tree.values, network, site)
        wanted, room = network.state[WANTED], network.sites.capacity[site]
    if given >= 0:
        wanted |= own_bit(given)
        network.held[given] -= UNLIMITED
    origin, entry = as_int(network.sites.entries[site]), -1
    point = network.points[site]
    if network.searched[point] != end:
        network.searched[point], network.exhausted[point] = end, 0
    wanted &= subset.masks[1] & ~network.exhausted[point]
    asked = (site * (len(network.held) + 1) + given + 1) * 2 + has_room
    again = network.state[ASKED] == asked and network.state[RANGE] == end
    query = Query(origin, network.limit, as_int(wanted), as_int(room), as_int(NEXT if again else FIRST))
    if wanted:
        network.state[ASKED], network.state[RANGE] = asked, end
        entry = find(among, subset, tree.space.points, network.held, query, start, end)
    if entry < 0 and start < end:
        network.exhausted[point] |= wanted & ~value_bit(63)
        if has_room:
            network.drained[site] = end
        if given >= 0 and not own_bit(given):
            entry = find_rare(among, subset, tree.space.points, query, given, start, end)
    if given >= 0:
        network.held[given] += UNLIMITED
    return entry


@kernel
def _layer(tree: KdTree, network: Network, subset: Subset, queue: Ints, layers: Ints, enough: int) -> None:
    """The breadth-first pass."""
    state, flow = network.state, network.flow
    if state[SOURCE] < 0:
        for edge in range(state[EDGES]):
            _link(network, edge)
        state[SOURCE] = 0
    steps, span = 0, (as_int(0), len(layers))
    while steps < SLICE and (state[SOURCE] < len(network.unmet) or state[HEAD] < state[TAIL]):
        if state[SOURCE] < len(network.unmet):
            site, given, layer, edge = state[SOURCE], -1, 0, -1
            state[SOURCE] += 1
            if network.unmet[site] <= 0:
                continue
        else:
            entry = queue[state[HEAD]]
            site, given, layer = -1, tree.values[entry], layers[entry] + 1
            edge = network.first_of_entry[entry]
            state[HEAD] += 1
            if state[OFFERED] >= enough and layers[entry] == layers[queue[state[TAIL] - 1]]:
                state[HEAD] = state[TAIL]
                break
        while site >= 0 or edge >= 0:
            if site < 0:
                site, edge = flow.sites[edge], network.next_of_entry[edge]
            found = 0
            while found >= 0:
                steps += 1
                found = _take(tree, network, tree, subset, as_int(site), as_int(given), as_bool(True), span)
                if found >= 0:
                    remove(tree, subset, found)
                    queue[state[TAIL]], layers[found] = found, layer
                    state[TAIL] += 1
                    state[OFFERED] += _offered(network, found)
            site = -1


@helper
def _offered(network: Network, entry: int) -> int:
    """At most this many rows can end a path at the entry."""
    amount, edge = network.left[entry], network.first_of_entry[entry]
    while edge >= 0:
        amount += min(max(-network.unmet[network.flow.sites[edge]], 0), network.flow.amounts[edge])
        edge = network.next_of_entry[edge]
    return amount  # type: ignore[no-any-return]


@routine
def _augment(values: Ints, network: Network, path: AugmentingPath, depth: int) -> None:
    """Shift rows along the path. It ends at an unassigned row, or at an edge to a site with rows to spare."""
    flow, last, end = network.flow, path.entries[depth], path.edges[depth]
    amount = network.left[last] if end < 0 else -network.unmet[flow.sites[end]]
    amount = min(amount, network.unmet[path.sites[0]])
    for step in range(depth + 1):
        amount = min(amount, path.room[step])
        if path.edges[step] >= 0:
            amount = min(amount, flow.amounts[path.edges[step]])
    if depth or end >= 0:
        _focus(values, network, as_int(-1))
        network.state[ASKED] = -1
    elif network.sites.capacity[path.sites[0]] < UNLIMITED:
        _hold(network, path.sites[0], values[last], amount)
    for step in range(depth + 1):
        edge = network.state[EDGES]
        network.state[EDGES] += 1
        flow.entries[edge], flow.sites[edge] = path.entries[step], path.sites[step]
        flow.amounts[edge] = amount
        _link(network, edge)
        path.entered[path.sites[step]] -= 1
        if path.edges[step] >= 0:
            flow.amounts[path.edges[step]] -= amount
    network.unmet[path.sites[0]] -= amount
    if end >= 0:
        network.unmet[flow.sites[end]] += amount
    else:
        network.left[last] -= amount


@kernel
def _push(
    tree: KdTree,
    network: Network,
    layered: KdTree,
    subset: Subset,
    order: Ints,
    starts: Longs,
    path: AugmentingPath,
) -> None:
    """The depth-first pass. Layer k starts at layered[starts[k]], and `order` gives its entries' numbers."""
    state, flow, depth = network.state, network.flow, network.state[DEPTH]
    for _ in range(SLICE):
        if state[EDGES] + depth + 2 >= len(flow.entries):
            break
        if depth < 0:
            while state[SOURCE] < len(network.unmet) and network.unmet[state[SOURCE]] <= 0:
                state[SOURCE] += 1
            if state[SOURCE] == len(network.unmet):
                break
            depth, path.sites[0] = 0, state[SOURCE]
            path.entered[state[SOURCE]] += 1
        site = path.sites[depth]
        given = tree.values[path.entries[depth - 1]] if depth else -1
        # A site that is on the path already may use its room there; here it can only swap like for like.
        has_room = path.entered[site] == 1
        span = starts[depth], starts[depth + 1]
        index = _take(tree, network, layered, subset, as_int(site), as_int(given), has_room, span)
        if index < 0:
            path.entered[site] -= 1
            depth -= 1
            if depth < 0:
                state[SOURCE] += 1
            else:
                path.cursor[path.entries[depth]] = network.next_of_entry[path.edges[depth]]
            continue
        entry = order[index]
        value = tree.values[entry]
        path.entries[depth], path.edges[depth] = entry, -1
        free = value == given or value == network.harmless
        path.room[depth] = UNLIMITED if free else network.sites.capacity[site] - network.held[value]
        edge = path.cursor[entry]
        if network.left[entry] == 0:
            deeper = starts[depth + 2] > starts[depth + 1]
            while edge >= 0 and (
                flow.amounts[edge] == 0 or not (deeper or network.unmet[flow.sites[edge]] < 0)
            ):
                edge = network.next_of_entry[edge]
            path.cursor[entry] = path.edges[depth] = edge
            if edge < 0:
                remove(layered, subset, index)
                continue
            if network.unmet[flow.sites[edge]] >= 0:
                depth += 1
                path.sites[depth] = flow.sites[edge]
                path.entered[flow.sites[edge]] += 1
                continue
        _augment(tree.values, network, path, depth)
        depth = -1
    state[DEPTH] = depth


def _network(tree: KdTree, sites: Sites, flow: Flow, limit: float, left: Longs, unmet: Longs) -> Network:
    edges = len(flow.entries)
    size = 2 * edges + 2 * len(left) + len(unmet) + 4
    return Network(
        sites,
        flow.padded(size - edges),
        limit,
        tree.harmless,
        next_of_entry=np.empty(size, np.int32),
        next_of_site=np.empty(size, np.int32),
        first_of_entry=np.full(len(left), -1, np.int32),
        first_of_site=np.full(len(unmet), -1, np.int32),
        left=left,
        unmet=unmet,
        held=np.zeros(int(tree.values.max()) + 1, np.int64),
        points=distinct_points(tree.space.points[sites.entries])[0],
        exhausted=np.zeros_like(unmet),
        searched=np.zeros_like(unmet),
        drained=np.zeros_like(unmet),
        state=np.array([edges, -1, -1, 0, 0, 0, -1, -1, -1, -1], np.int64),
    )


def _blocking_flow(tree: KdTree, network: Network, layers: Ints) -> Flow:
    state, count = network.state, len(network.unmet)
    order = np.flatnonzero(layers >= 0).astype(np.int32)
    order = order[np.argsort(layers[order], kind="stable")]
    starts = np.searchsorted(layers[order], np.arange(layers.max() + 4))
    layered = tree.take(order)
    subset = subset_of(layered, np.ones(len(order), np.bool_))
    sites, taken, edges = np.empty((3, len(starts)), np.int32)
    entered, cursor = np.zeros(count, np.int32), network.first_of_entry.copy()
    path = AugmentingPath(sites, taken, edges, np.empty_like(starts), entered, cursor)
    state[SOURCE], state[ASKED], network.searched[:], network.drained[:] = 0, -1, -1, -1
    while state[SOURCE] < count and state[EDGES] + state[DEPTH] + 2 < len(network.flow.entries):
        _push(tree, network, layered, subset, order, starts, path)
    return network.flow.take(np.flatnonzero(network.flow.amounts[: state[EDGES]])).merged(len(layers))


def tree_flow(
    tree: KdTree,
    supply: Longs,
    sites: Sites,
    demand: Longs,
    limit: float,
    flow: Flow,
    shortfall: int | None,
    max_phases: int | None,
) -> tuple[Flow, Flags]:
    """As `max_flow`."""
    count, phases = len(supply), 0
    left, unmet = supply - flow.by_entry(count), demand - flow.by_site(len(demand))
    while (unmet > 0).any() and (left.any() or (unmet < 0).any()):
        network, subset = _network(tree, sites, flow, limit, left, unmet), subset_of(tree, supply > 0)
        state, missing = network.state, int(np.clip(unmet, 0, supply.sum()).sum())
        queue, layers = np.empty(count, np.int32), np.full(count, -1, np.int32)
        while state[SOURCE] < len(unmet) or state[HEAD] < state[TAIL]:
            _layer(tree, network, subset, queue, layers, 4 * min(missing, UNLIMITED))
        if not state[OFFERED] or (shortfall is not None and state[OFFERED] < missing - shortfall):
            return flow, subset.present
        if phases == max_phases:
            raise UndecidedError
        flow, phases = _blocking_flow(tree, network, layers), phases + 1
    return flow, np.zeros(count, np.bool_)
