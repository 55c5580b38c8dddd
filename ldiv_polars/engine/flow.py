"""Seating items at sites within a distance: the paper's flow and matching tests, without the graph.

The network is item -> (site, value) -> site, and its edges are never listed. A depth-first search
from each site that lacks rows takes the next unvisited item in reach from the k-d tree, and looks
ahead for an unseated one first (Pothen and Fan's scheme, with capacities).
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.engine.compiled import helper, kernel, routine
from ldiv_polars.engine.items import FAR, NEAR, Items, Live, find, live_set, mark, own_bit, value_bit
from ldiv_polars.engine.metric import distances_to
from ldiv_polars.engine.problem import Flags, Ints, Longs

UNLIMITED = 1 << 40
SLICE = 20_000
DEPTHS = (0, 1, 3, 8, 24)
"""The first phases look for short paths only: those carry the most."""


class Sites(NamedTuple):
    """Places that take rows. A site stands for one or more clusters around the same item."""

    items: Ints
    slots: Longs  # how many rows of one value it takes
    barred: Ints  # a value that it takes none of, or -1


class Seats(NamedTuple):
    """A flow: amounts[e] rows of items[e] sit at sites[e]."""

    items: Ints
    sites: Ints
    amounts: Longs

    def take(self, edges: Flags | Longs) -> "Seats":
        return Seats(self.items[edges], self.sites[edges], self.amounts[edges])

    def by_item(self, count: int) -> Longs:
        return np.bincount(self.items, self.amounts, count).astype(np.int64)

    def by_site(self, count: int) -> Longs:
        return np.bincount(self.sites, self.amounts, count).astype(np.int64)


NOBODY = Seats(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.int64))


class Search(NamedTuple):
    seats: Seats
    next_of_item: Ints
    next_of_site: Ints
    first_of_item: Ints
    first_of_site: Ints
    left: Longs  # by item: rows not yet seated
    lack: Longs  # by site
    held: Longs  # by value: rows at the site in hand
    entered: Ints  # by site: how often it is on the path
    # The path, by depth: the site, the item that it takes, and the edge that this item leaves.
    path_sites: Ints
    path_items: Ints
    path_edges: Ints
    path_room: Longs
    state: Longs


EDGES, SOURCE, DEPTH, MOVED = range(4)


@helper
def _link(search: Search, edge: int) -> None:
    item, site = search.seats.items[edge], search.seats.sites[edge]
    search.next_of_item[edge], search.first_of_item[item] = search.first_of_item[item], edge
    search.next_of_site[edge], search.first_of_site[site] = search.first_of_site[site], edge


@routine
def _seat(search: Search, item: int, site: int, amount: int) -> None:
    edge = search.first_of_item[item]
    while edge >= 0 and search.seats.sites[edge] != site:
        edge = search.next_of_item[edge]
    if edge < 0:
        edge = search.state[EDGES]
        search.state[EDGES] += 1
        search.seats.items[edge], search.seats.sites[edge], search.seats.amounts[edge] = item, site, 0
        _link(search, edge)
    search.seats.amounts[edge] += amount


@routine
def _hold(items: Items, sites: Sites, search: Search, site: int, sign: int) -> int:
    """Add a site's rows to `held`, or take them off again. Gives the bits of the values it has room for."""
    room = sites.slots[site]
    if room == UNLIMITED:
        return -1
    wanted = ~own_bit(sites.barred[site])
    if sites.barred[site] >= 0:
        search.held[sites.barred[site]] += sign * room
    edge = search.first_of_site[site]
    while edge >= 0:
        value = items.values[search.seats.items[edge]]
        search.held[value] += sign * search.seats.amounts[edge]
        if search.held[value] >= room:
            wanted &= ~own_bit(value)
        edge = search.next_of_site[edge]
    return wanted


@routine
def _augment(items: Items, search: Search, unseated: Live, unvisited: Live, depth: int) -> None:
    """Shift rows along the path. It ends at an unseated row, or at an edge to a site with rows to spare."""
    last, edge = search.path_items[depth], search.path_edges[depth]
    amount = search.left[last] if edge < 0 else -search.lack[search.seats.sites[edge]]
    amount = min(amount, search.lack[search.path_sites[0]])
    for step in range(depth + 1):
        amount = min(amount, search.path_room[step])
        if search.path_edges[step] >= 0:
            amount = min(amount, search.seats.amounts[search.path_edges[step]])
    for step in range(depth + 1):
        item = np.int64(search.path_items[step])
        _seat(search, item, np.int64(search.path_sites[step]), amount)  # type: ignore[arg-type]
        search.entered[search.path_sites[step]] -= 1
        if search.path_edges[step] >= 0:
            search.seats.amounts[search.path_edges[step]] -= amount
            if items.counts[item] > 1:
                mark(items.values, unvisited, item, np.bool_(True))  # type: ignore[arg-type]
    search.lack[search.path_sites[0]] -= amount
    search.state[MOVED] += amount
    if edge >= 0:
        search.lack[search.seats.sites[edge]] += amount
    else:
        search.left[last] -= amount
        mark(items.values, unseated, np.int64(last), search.left[last] > 0)  # type: ignore[arg-type]


@routine
def _choose(
    items: Items, sites: Sites, search: Search, live: Live, limit: float, depth: int, manner: int
) -> int:
    """Let the site at this depth pick an item: one of the value that it gives up, or one that it has room for."""
    site = np.int64(search.path_sites[depth])
    given = items.values[search.path_items[depth - 1]] if depth else -1
    # A site that is on the path already may use its room there; here it can only swap like for like.
    wanted, room = _hold(items, sites, search, site, np.int64(1)), sites.slots[site]  # type: ignore[arg-type]
    if search.entered[site] > 1:
        wanted, room = 0, np.int64(0)
    if given >= 0:
        wanted |= value_bit(given)
        search.held[given] -= UNLIMITED
    item = find(items, live, np.int64(sites.items[site]), limit, wanted, search.held, room, manner)  # type: ignore[arg-type]
    if item >= 0:
        search.path_items[depth], search.path_room[depth] = item, room - search.held[items.values[item]]
    if given >= 0:
        search.held[given] += UNLIMITED
    _hold(items, sites, search, site, np.int64(-1))  # type: ignore[arg-type]
    return item


@kernel
def _advance(
    items: Items,
    sites: Sites,
    search: Search,
    unseated: Live,
    unvisited: Live,
    limit: float,
    deepest: int,
    manner: int,
) -> None:
    """Carry a phase on for a while. It can be resumed, so that Ctrl-C is felt."""
    state, depth = search.state, search.state[DEPTH]
    if state[SOURCE] < 0:
        for edge in range(state[EDGES]):
            _link(search, edge)
        state[SOURCE] = 0
    for _ in range(SLICE):
        if state[EDGES] + depth + 2 >= len(search.next_of_item):
            break
        if depth < 0:
            while state[SOURCE] < len(search.lack) and search.lack[state[SOURCE]] <= 0:
                state[SOURCE] += 1
            if state[SOURCE] == len(search.lack):
                break
            site = state[SOURCE]
        else:
            edge = search.path_edges[depth]
            if search.path_items[depth] >= 0:
                edge = (
                    search.next_of_item[edge] if edge >= 0 else search.first_of_item[search.path_items[depth]]
                )
            while edge >= 0 and (
                search.seats.amounts[edge] == 0 or search.seats.sites[edge] == search.path_sites[depth]
            ):
                edge = search.next_of_item[edge]
            search.path_edges[depth] = edge
            if edge < 0:
                item = (
                    _choose(items, sites, search, unvisited, limit, depth, manner) if depth < deepest else -1
                )
                if item >= 0:
                    mark(items.values, unvisited, item, np.bool_(False))  # type: ignore[arg-type]
                    if search.left[item] > 0:
                        _augment(items, search, unseated, unvisited, depth)
                        depth = -1
                    continue
                search.entered[search.path_sites[depth]] -= 1
                state[SOURCE] += depth == 0
                depth -= 1
                continue
            site = search.seats.sites[edge]
            if search.lack[site] < 0:
                _augment(items, search, unseated, unvisited, depth)
                depth = -1
                continue
        depth += 1
        search.entered[site] += 1
        search.path_sites[depth], search.path_items[depth], search.path_edges[depth] = site, -1, -1
        if _choose(items, sites, search, unseated, limit, depth, np.int64(NEAR)) >= 0:  # type: ignore[arg-type]
            _augment(items, search, unseated, unvisited, depth)
            depth = -1
    state[DEPTH] = depth


def within(items: Items, sites: Sites, seats: Seats, limit: float) -> Seats:
    """The seats that are no farther than `limit` from their sites."""
    there = items.space.points.take(sites.items[seats.sites], axis=0)
    return seats.take(distances_to(items.space.take(seats.items), there) <= limit)


def seat(
    items: Items, supply: Longs, sites: Sites, demand: Longs, limit: float, seats: Seats = NOBODY
) -> tuple[Seats, Flags]:
    """Add to `seats` until no site can get more of its demand. A site gives up only rows beyond its demand.

    Also gives the items that no site with an unmet demand can reach. That holds only if a row is left unseated.
    """
    count = len(supply)
    left, lack = supply - seats.by_item(count), demand - seats.by_site(len(demand))
    held = np.zeros(int(items.values.max()) + 1, np.int64)
    unseated = live_set(items, left > 0)
    path = [np.empty(count + 1, np.int32) for _ in range(3)]
    path_room = np.empty(count + 1, np.int64)
    phase = 0
    while (lack > 0).any() and (left.any() or (lack < 0).any()):
        deepest = DEPTHS[phase] if phase < len(DEPTHS) else count
        edges = len(seats.items)
        spare = edges + 2 * count + len(demand) + 4
        grown = Seats(*(np.concatenate([column, np.empty(spare, column.dtype)]) for column in seats))  # type: ignore[arg-type]
        links = [np.empty(edges + spare, np.int32) for _ in range(2)]
        firsts = [np.full(size, -1, np.int32) for size in (count, len(demand))]
        state = np.array([edges, -1, -1, 0], np.int64)
        entered = np.zeros(len(demand), np.int32)
        search = Search(grown, *links, *firsts, left, lack, held, entered, *path, path_room, state)  # type: ignore[arg-type, call-arg]
        unvisited = live_set(items, supply > 0)
        while state[SOURCE] < len(demand) and state[EDGES] + state[DEPTH] + 2 < edges + spare:
            _advance(items, sites, search, unseated, unvisited, limit, deepest, FAR if phase % 2 else NEAR)
        seats = grown.take(np.flatnonzero(grown.amounts[: state[EDGES]]))
        if not state[MOVED] and phase >= len(DEPTHS):
            return seats, unvisited.present
        phase = phase + 1 if state[MOVED] or phase < 2 else max(phase + 1, len(DEPTHS))
    return seats, np.zeros(count, np.bool_)
