"""The moves of the search under signatures: trading seats, dissolving a cluster, and founding one."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Bits, Floats, Ints
from ldiv_polars.engine.compiled import kernel, routine
from ldiv_polars.engine.geometry.metric import distance
from ldiv_polars.engine.invariance.candidates import Venues, window
from ldiv_polars.engine.invariance.clusters import (
    BARRED,
    FREE,
    NOBODY,
    Hall,
    class_of,
    cost_after,
    holder,
    move,
    priced,
    whole,
)
from ldiv_polars.engine.primitives import draw
from ldiv_polars.space.points import Space


class Tries(NamedTuple):
    """How many clusters a row tries in a sweep, and among how many of the nearest they are drawn."""

    among: int
    bound: int
    newcomer: int
    among_free: int
    free: int  # a newcomer's further tries, in which it may change places with a row of another value


@routine
def _within(hall: Hall, space: Space, cluster: int, leaver: int, guest: int, cap: float) -> bool:
    """Whether the cluster's radius would be at most the cap."""
    priced(hall, cluster, leaver, guest)
    size = hall.sizes[cluster] - (leaver != NOBODY) + (guest != NOBODY)
    for centre in hall.party[:size]:
        for row in hall.party[:size]:
            if distance(space, centre, row) > cap:
                break
        else:
            return True
    return size == 0  # type: ignore[no-any-return]


@kernel
def trade(
    hall: Hall,
    venues: Venues,
    rows: Ints,
    tries: Tries,
    slack: Floats,
    chance: Bits,
    space: Space,
    cap: float,
) -> None:
    """Each row tries some clusters, and takes a gap or changes places if that costs at most a drawn slack."""
    for row in rows:
        newcomer = hall.classes[row] == FREE
        first, count = window(venues, venues.own[row], venues.places[row], tries.among)
        free_first, free_count = window(
            venues, 0, venues.free_places[row], tries.among_free if newcomer else 0
        )
        own_tries = min(count - (not newcomer), tries.newcomer if newcomer else tries.bound)
        for attempt in range(own_tries + min(free_count, tries.free)):
            entry = (
                first + draw(chance, count) if attempt < own_tries else free_first + draw(chance, free_count)
            )
            source, target = hall.labels[row], venues.clusters[entry]
            if source == target or hall.sizes[target] == 0:
                continue
            other = holder(hall, target, hall.values[row])
            if other == NOBODY and attempt >= own_tries and draw(chance, 8):
                other = hall.members[target, draw(chance, hall.sizes[target])]
            allowed = hall.costs[source] + hall.costs[target] + slack[draw(chance, len(slack))]
            there = cost_after(hall, target, other, row)
            if there > allowed:
                continue
            here = cost_after(hall, source, row, other)
            if here + there <= allowed and (
                cap == np.inf
                or (
                    _within(hall, space, target, other, row, cap)
                    and _within(hall, space, source, row, other, cap)
                )
            ):
                move(hall, row, len(hall.sizes) - 1)
                if other != NOBODY:
                    move(hall, other, source)
                move(hall, row, target)
                hall.costs[source], hall.costs[target] = here, there


@routine
def _shift(hall: Hall, row: int, target: int) -> float:
    """Move a row, and give the change in cost."""
    source, nobody = whole(hall.labels[row]), whole(NOBODY)
    before = hall.costs[source] + hall.costs[target]
    move(hall, row, target)
    hall.costs[source] = priced(hall, source, nobody, nobody)
    hall.costs[target] = priced(hall, target, nobody, nobody)
    return float(hall.costs[source] + hall.costs[target] - before)


@routine
def _best_host(hall: Hall, venues: Venues, row: int, width: int) -> int:
    best, least = NOBODY, BARRED / 2
    for turn in range(2 if hall.classes[row] == FREE else 1):
        number, place = (0, venues.free_places[row]) if turn else (venues.own[row], venues.places[row])
        first, count = window(venues, number, place, width)
        for entry in range(first, first + count):
            host = whole(venues.clusters[entry])
            if hall.sizes[host] and holder(hall, host, hall.values[row]) == NOBODY:
                growth = priced(hall, host, whole(NOBODY), row) - hall.costs[host]
                if growth < least:
                    best, least = host, growth
    return best


@kernel
def dissolve(hall: Hall, venues: Venues, clusters: Ints, width: int, limit: float) -> Floats:
    """Send each row of a cluster to its cheapest host, if that costs less than `limit`. Gives the costs."""
    changes = np.empty(len(clusters))
    moved = np.empty(hall.members.shape[1], np.int64)
    for place, cluster in enumerate(clusters):
        count, change = 0, 0.0
        while hall.sizes[cluster]:
            row = whole(hall.members[cluster, 0])
            for seat in range(hall.sizes[cluster]):  # Bound rows have the fewest hosts, so they go first.
                if hall.classes[hall.members[cluster, seat]] != FREE:
                    row = whole(hall.members[cluster, seat])
            host = _best_host(hall, venues, row, width)
            if host == NOBODY:
                break
            change += _shift(hall, row, host)
            moved[count] = row
            count += 1
        changes[place] = np.inf if hall.sizes[cluster] else change
        if changes[place] >= limit:
            for row in moved[:count]:
                _shift(hall, row, whole(cluster))
    return changes


@routine
def _best_guest(hall: Hall, cluster: int, rows: Ints, best: int, least: float) -> tuple[int, float]:
    for candidate in rows:
        row, source = whole(candidate), whole(hall.labels[candidate])
        change = priced(hall, cluster, whole(NOBODY), row) - hall.costs[cluster] - hall.costs[source]
        if change < least:
            change += priced(hall, source, row, whole(NOBODY))
            if change < least:
                best, least = row, change
    return best, least


@kernel
def found(hall: Hall, line: Ints, seeds: Ints, width: int) -> None:
    """Start a cluster from a row, its mates and its neighbours in `line`, if that lowers the cost.

    `seeds` are places in `line`.
    """
    moved, sources = np.empty(hall.members.shape[1], np.int64), np.empty(hall.members.shape[1], np.int64)
    cluster = whole(0)
    for seed in seeds:
        while hall.sizes[cluster]:
            cluster += 1
        if cluster == len(hall.sizes) - 1:
            return
        row, home = whole(line[seed]), hall.labels[line[seed]]
        near = line[max(0, seed - width // 2) : seed + width // 2]
        count, change, best_count, best_change = 0, 0.0, 0, -1e-9
        while row != NOBODY:
            moved[count], sources[count] = row, hall.labels[row]
            count += 1
            change += _shift(hall, row, cluster)
            if change < best_change:
                best_count, best_change = count, change
            if count >= hall.lengths[class_of(hall, cluster)]:
                break
            row, least = _best_guest(
                hall, cluster, hall.members[home, : hall.sizes[home]], whole(NOBODY), BARRED / 2
            )
            row, least = _best_guest(hall, cluster, near, row, least)
        for undo in range(count - 1, best_count - 1, -1):
            _shift(hall, moved[undo], sources[undo])
