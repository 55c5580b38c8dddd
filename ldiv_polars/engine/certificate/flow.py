"""Seating items at sites within a distance: the paper's flow and matching tests, without the graph.

The network is item -> (site, value) -> site, and its edges are never listed. This is Dinic's algorithm
on k-d trees: a breadth-first pass from the sites that lack rows sorts the items into layers, taking each
out of a tree as it is found; then a depth-first pass shifts rows along the layers until none can move.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.engine.certificate.flow_edges import NOBODY, UNLIMITED, Seats, Sites
from ldiv_polars.engine.compiled import helper, kernel, routine, truth, whole
from ldiv_polars.engine.geometry.kd_tree import Items
from ldiv_polars.engine.geometry.tree_search import (
    FIRST,
    NEXT,
    Live,
    Query,
    find,
    find_rare,
    live_set,
    own_bit,
    remove,
    value_bit,
)

SLICE = 10_000
"""Steps in one call of a kernel. Both passes can be resumed, so that Ctrl-C is felt."""

EDGES, SOURCE, DEPTH, HEAD, TAIL, OFFERED, FOCUS, WANTED, ASKED, RANGE = range(10)


class UndecidedError(Exception):
    """A flow was given up, which proves nothing."""


class Network(NamedTuple):
    sites: Sites
    seats: Seats
    limit: float
    next_of_item: Ints
    next_of_site: Ints
    first_of_item: Ints
    first_of_site: Ints
    left: Longs  # by item: rows not yet seated
    lack: Longs  # by site; negative where it has rows to spare
    held: Longs  # by value: rows at the site state[FOCUS]
    # By point: the bits of the values that have nothing left in reach, in the range that ends at `searched`.
    exhausted: Longs
    searched: Longs
    drained: Longs  # by site: the end of the last range in which it found nothing that it has room for
    state: Longs


class Path(NamedTuple):
    """By depth: a site, the item that it takes, the edge that this item leaves, and the room for it."""

    sites: Ints
    items: Ints
    edges: Ints
    room: Longs
    entered: Ints  # by site: how often it is on the path
    cursor: Ints  # by item: the first of its edges that may still lead somewhere


@helper
def _link(network: Network, edge: int) -> None:
    item, site = network.seats.items[edge], network.seats.sites[edge]
    network.next_of_item[edge], network.first_of_item[item] = network.first_of_item[item], edge
    network.next_of_site[edge], network.first_of_site[site] = network.first_of_site[site], edge


@helper
def _hold(network: Network, site: int, value: int, amount: int) -> None:
    network.held[value] += amount
    if network.held[value] >= network.sites.slots[site]:
        network.state[WANTED] &= ~own_bit(value)


@routine
def _focus(values: Ints, network: Network, site: int) -> None:
    """Make `held` and state[WANTED] describe this site, or no site if it is negative."""
    if site == network.state[FOCUS]:
        return
    for turn in range(2):
        subject, sign = (site, 1) if turn else (network.state[FOCUS], -1)
        network.state[WANTED] = -1
        if subject >= 0 and network.sites.slots[subject] < UNLIMITED:
            if network.sites.barred[subject] >= 0:
                _hold(network, subject, network.sites.barred[subject], sign * network.sites.slots[subject])
            edge = network.first_of_site[subject]
            while edge >= 0:
                _hold(network, subject, values[network.seats.items[edge]], sign * network.seats.amounts[edge])
                edge = network.next_of_site[edge]
    network.state[FOCUS] = site


@routine
def _take(
    items: Items,
    network: Network,
    among: Items,
    live: Live,
    site: int,
    given: int,
    roomy: bool,
    start: int,
    end: int,
) -> int:
    """An item of `among` for a site: of the value it gives up or, if `roomy`, of one it has room for."""
    wanted, room = 0, 0
    roomy &= network.drained[site] != end
    if roomy:
        _focus(items.values, network, site)
        wanted, room = network.state[WANTED], network.sites.slots[site]
    if given >= 0:
        wanted |= own_bit(given)
        network.held[given] -= UNLIMITED
    origin, item = whole(network.sites.items[site]), -1
    spot = items.spots[origin]
    if network.searched[spot] != end:
        network.searched[spot], network.exhausted[spot] = end, 0
    wanted &= live.masks[1] & ~network.exhausted[spot]
    asked = (site * (len(network.held) + 1) + given + 1) * 2 + roomy
    again = network.state[ASKED] == asked and network.state[RANGE] == end
    query = Query(origin, network.limit, whole(wanted), whole(room), whole(NEXT if again else FIRST))
    if wanted:
        network.state[ASKED], network.state[RANGE] = asked, end
        item = find(among, live, items.space.points, network.held, query, start, end)
    if item < 0 and start < end:
        network.exhausted[spot] |= wanted & ~value_bit(63)
        if roomy:
            network.drained[site] = end
        if given >= 0 and not own_bit(given):
            item = find_rare(among, live, items.space.points, query, given, start, end)
    if given >= 0:
        network.held[given] += UNLIMITED
    return item


@kernel
def _layer(items: Items, network: Network, live: Live, queue: Ints, layers: Ints, enough: int) -> None:
    """The breadth-first pass."""
    state, seats = network.state, network.seats
    if state[SOURCE] < 0:
        for edge in range(state[EDGES]):
            _link(network, edge)
        state[SOURCE] = 0
    steps = 0
    while steps < SLICE and (state[SOURCE] < len(network.lack) or state[HEAD] < state[TAIL]):
        if state[SOURCE] < len(network.lack):
            site, given, layer, edge = state[SOURCE], -1, 0, -1
            state[SOURCE] += 1
            if network.lack[site] <= 0:
                continue
        else:
            item = queue[state[HEAD]]
            site, given, layer, edge = -1, items.values[item], layers[item] + 1, network.first_of_item[item]
            state[HEAD] += 1
            if state[OFFERED] >= enough and layers[item] == layers[queue[state[TAIL] - 1]]:
                state[HEAD] = state[TAIL]
                break
        while site >= 0 or edge >= 0:
            if site < 0:
                site, edge = seats.sites[edge], network.next_of_item[edge]
            found = 0
            while found >= 0:
                steps += 1
                found = _take(
                    items, network, items, live, whole(site), whole(given), truth(True), whole(0), len(layers)
                )
                if found >= 0:
                    remove(items, live, found)
                    queue[state[TAIL]], layers[found] = found, layer
                    state[TAIL] += 1
                    state[OFFERED] += _offered(network, found)
            site = -1


@helper
def _offered(network: Network, item: int) -> int:
    """At most this many rows can end a path at the item."""
    amount, edge = network.left[item], network.first_of_item[item]
    while edge >= 0:
        amount += min(max(-network.lack[network.seats.sites[edge]], 0), network.seats.amounts[edge])
        edge = network.next_of_item[edge]
    return amount  # type: ignore[no-any-return]


@routine
def _augment(values: Ints, network: Network, path: Path, depth: int) -> None:
    """Shift rows along the path. It ends at an unseated row, or at an edge to a site with rows to spare."""
    seats, last, end = network.seats, path.items[depth], path.edges[depth]
    amount = network.left[last] if end < 0 else -network.lack[seats.sites[end]]
    amount = min(amount, network.lack[path.sites[0]])
    for step in range(depth + 1):
        amount = min(amount, path.room[step])
        if path.edges[step] >= 0:
            amount = min(amount, seats.amounts[path.edges[step]])
    if depth or end >= 0:
        _focus(values, network, whole(-1))
        network.state[ASKED] = -1
    elif network.sites.slots[path.sites[0]] < UNLIMITED:
        _hold(network, path.sites[0], values[last], amount)
    for step in range(depth + 1):
        edge = network.state[EDGES]
        network.state[EDGES] += 1
        seats.items[edge], seats.sites[edge], seats.amounts[edge] = path.items[step], path.sites[step], amount
        _link(network, edge)
        path.entered[path.sites[step]] -= 1
        if path.edges[step] >= 0:
            seats.amounts[path.edges[step]] -= amount
    network.lack[path.sites[0]] -= amount
    if end >= 0:
        network.lack[seats.sites[end]] += amount
    else:
        network.left[last] -= amount


@kernel
def _push(
    items: Items, network: Network, layered: Items, live: Live, order: Ints, starts: Longs, path: Path
) -> None:
    """The depth-first pass. Layer k starts at layered[starts[k]], and `order` gives its items' numbers."""
    state, seats, depth = network.state, network.seats, network.state[DEPTH]
    for _ in range(SLICE):
        if state[EDGES] + depth + 2 >= len(seats.items):
            break
        if depth < 0:
            while state[SOURCE] < len(network.lack) and network.lack[state[SOURCE]] <= 0:
                state[SOURCE] += 1
            if state[SOURCE] == len(network.lack):
                break
            depth, path.sites[0] = 0, state[SOURCE]
            path.entered[state[SOURCE]] += 1
        site = path.sites[depth]
        given = items.values[path.items[depth - 1]] if depth else -1
        # A site that is on the path already may use its room there; here it can only swap like for like.
        roomy = path.entered[site] == 1
        place = _take(
            items, network, layered, live, whole(site), whole(given), roomy, starts[depth], starts[depth + 1]
        )
        if place < 0:
            path.entered[site] -= 1
            depth -= 1
            if depth < 0:
                state[SOURCE] += 1
            else:
                path.cursor[path.items[depth]] = network.next_of_item[path.edges[depth]]
            continue
        item = order[place]
        value = items.values[item]
        path.items[depth], path.edges[depth] = item, -1
        path.room[depth] = UNLIMITED if value == given else network.sites.slots[site] - network.held[value]
        edge = path.cursor[item]
        if network.left[item] == 0:
            deeper = starts[depth + 2] > starts[depth + 1]
            while edge >= 0 and (
                seats.amounts[edge] == 0 or not (deeper or network.lack[seats.sites[edge]] < 0)
            ):
                edge = network.next_of_item[edge]
            path.cursor[item] = path.edges[depth] = edge
            if edge < 0:
                remove(layered, live, place)
                continue
            if network.lack[seats.sites[edge]] >= 0:
                depth += 1
                path.sites[depth] = seats.sites[edge]
                path.entered[seats.sites[edge]] += 1
                continue
        _augment(items.values, network, path, depth)
        depth = -1
    state[DEPTH] = depth


def _network(items: Items, sites: Sites, seats: Seats, limit: float, left: Longs, lack: Longs) -> Network:
    edges = len(seats.items)
    size = 2 * edges + 2 * len(left) + len(lack) + 4
    grown = Seats(np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.int64))
    for column, old in zip(grown, seats, strict=True):
        column[:edges] = old  # type: ignore[index]
    return Network(
        sites,
        grown,
        limit,
        next_of_item=np.empty(size, np.int32),
        next_of_site=np.empty(size, np.int32),
        first_of_item=np.full(len(left), -1, np.int32),
        first_of_site=np.full(len(lack), -1, np.int32),
        left=left,
        lack=lack,
        held=np.zeros(int(items.values.max()) + 1, np.int64),
        exhausted=np.zeros_like(left),
        searched=np.zeros_like(left),
        drained=np.zeros_like(lack),
        state=np.array([edges, -1, -1, 0, 0, 0, -1, -1, -1, -1], np.int64),
    )


def _blocking_flow(items: Items, network: Network, layers: Ints) -> Seats:
    state, count = network.state, len(network.lack)
    order = np.flatnonzero(layers >= 0).astype(np.int32)
    order = order[np.argsort(layers[order], kind="stable")]
    starts = np.searchsorted(layers[order], np.arange(layers.max() + 4))
    layered = items.take(order)
    live = live_set(layered, np.ones(len(order), np.bool_))
    sites, taken, edges = np.empty((3, len(starts)), np.int32)
    path = Path(
        sites, taken, edges, np.empty_like(starts), np.zeros(count, np.int32), network.first_of_item.copy()
    )
    state[SOURCE], state[ASKED], network.searched[:], network.drained[:] = 0, -1, -1, -1
    while state[SOURCE] < count and state[EDGES] + state[DEPTH] + 2 < len(network.seats.items):
        _push(items, network, layered, live, order, starts, path)
    return network.seats.take(np.flatnonzero(network.seats.amounts[: state[EDGES]])).merged(len(layers))


def seat(
    items: Items,
    supply: Longs,
    sites: Sites,
    demand: Longs,
    limit: float,
    seats: Seats = NOBODY,
    shortfall: int | None = None,
    patience: int | None = None,
) -> tuple[Seats, Flags]:
    """Add to `seats` until no site can get more of its demand. A site gives up only rows beyond its demand.

    Also gives the items that no site with an unmet demand can reach, if a row is left unseated.
    It stops early once the unmet demand is sure to exceed `shortfall`, and gives up after `patience` phases.
    """
    count, phases = len(supply), 0
    left, lack = supply - seats.by_item(count), demand - seats.by_site(len(demand))
    while (lack > 0).any() and (left.any() or (lack < 0).any()):
        network, live = _network(items, sites, seats, limit, left, lack), live_set(items, supply > 0)
        state, missing = network.state, int(np.clip(lack, 0, supply.sum()).sum())
        queue, layers = np.empty(count, np.int32), np.full(count, -1, np.int32)
        while state[SOURCE] < len(lack) or state[HEAD] < state[TAIL]:
            _layer(items, network, live, queue, layers, 4 * min(missing, UNLIMITED))
        if not state[OFFERED] or (shortfall is not None and state[OFFERED] < missing - shortfall):
            return seats, live.present
        if phases == patience:
            raise UndecidedError
        seats, phases = _blocking_flow(items, network, layers), phases + 1
    return seats, np.zeros(count, np.bool_)
