"""The moves of the search under signatures: swapping rows, dissolving a cluster, and creating one."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Bits, Floats, Ints
from ldiv_polars.engine.compiled import as_int, kernel, routine
from ldiv_polars.engine.geometry.metric import distance
from ldiv_polars.engine.invariance.candidates import Candidates, window
from ldiv_polars.engine.invariance.clusters import NO_ROW, State, move, rival, signature_of
from ldiv_polars.engine.invariance.prices import BARRED, cost_after, priced
from ldiv_polars.engine.invariance.shares import FREE
from ldiv_polars.engine.primitives import draw
from ldiv_polars.space.points import Space


class Tries(NamedTuple):
    """How many clusters a row tries in a sweep, and among how many of the nearest they are drawn."""

    among: int
    bound: int
    newcomer: int
    among_free: int
    free: int  # a newcomer's further tries, in which it may be swapped with a row of another value


@routine
def _within(state: State, space: Space, cluster: int, leaver: int, joiner: int, cap: float) -> bool:
    """Whether the cluster's radius would be at most the cap."""
    priced(state, cluster, leaver, joiner)
    size = state.sizes[cluster] - (leaver != NO_ROW) + (joiner != NO_ROW)
    for centre in state.trial[:size]:
        for row in state.trial[:size]:
            if distance(space, centre, row) > cap:
                break
        else:
            return True
    return size == 0  # type: ignore[no-any-return]


@kernel
def swap_rows(
    state: State,
    candidates: Candidates,
    rows: Ints,
    tries: Tries,
    slack: Floats,
    rng: Bits,
    space: Space,
    cap: float,
) -> None:
    """Each row tries some clusters, and takes a gap or swaps if that costs at most a drawn slack."""
    for row in rows:
        newcomer = state.numbers[row] == FREE
        first, count = window(candidates, candidates.own[row], candidates.offsets[row], tries.among)
        free_first, free_count = window(
            candidates, 0, candidates.free_offsets[row], tries.among_free if newcomer else 0
        )
        own_tries = min(count - (not newcomer), tries.newcomer if newcomer else tries.bound)
        for attempt in range(own_tries + min(free_count, tries.free)):
            entry = first + draw(rng, count) if attempt < own_tries else free_first + draw(rng, free_count)
            source, target = state.labels[row], candidates.clusters[entry]
            if source == target or state.sizes[target] == 0:
                continue
            other = rival(state, target, row, as_int(rng[0] >> np.uint64(40)))
            if other == NO_ROW and attempt >= own_tries and draw(rng, 8):
                other = state.members[target, draw(rng, state.sizes[target])]
            allowed = state.costs[source] + state.costs[target] + slack[draw(rng, len(slack))]
            there = cost_after(state, target, other, row)
            if there > allowed:
                continue
            here = cost_after(state, source, row, other)
            if here + there <= allowed and (
                cap == np.inf
                or (
                    _within(state, space, target, other, row, cap)
                    and _within(state, space, source, row, other, cap)
                )
            ):
                move(state, row, len(state.sizes) - 1)
                if other != NO_ROW:
                    move(state, other, source)
                move(state, row, target)
                state.costs[source], state.costs[target] = here, there


@routine
def _shift(state: State, row: int, target: int) -> float:
    """Move a row, and give the change in cost."""
    source, nobody = as_int(state.labels[row]), as_int(NO_ROW)
    before = state.costs[source] + state.costs[target]
    move(state, row, target)
    state.costs[source] = priced(state, source, nobody, nobody)
    state.costs[target] = priced(state, target, nobody, nobody)
    return float(state.costs[source] + state.costs[target] - before)


@routine
def _best_target(state: State, candidates: Candidates, row: int, width: int) -> int:
    best, least = NO_ROW, BARRED / 2
    for turn in range(2 if state.numbers[row] == FREE else 1):
        number, offset = (
            (0, candidates.free_offsets[row]) if turn else (candidates.own[row], candidates.offsets[row])
        )
        first, count = window(candidates, number, offset, width)
        for entry in range(first, first + count):
            target = as_int(candidates.clusters[entry])
            if state.sizes[target]:
                growth = priced(state, target, as_int(NO_ROW), row) - state.costs[target]
                if growth < least:
                    best, least = target, growth
    return best


@kernel
def dissolve(state: State, candidates: Candidates, clusters: Ints, width: int, limit: float) -> Floats:
    """Send each row of a cluster to its cheapest other, if that costs less than `limit`. Gives the costs."""
    changes = np.empty(len(clusters))
    moved = np.empty(state.members.shape[1], np.int64)
    for offset, cluster in enumerate(clusters):
        count, change = 0, 0.0
        while state.sizes[cluster]:
            row = as_int(state.members[cluster, 0])
            for member in range(state.sizes[cluster]):  # Bound rows have the least choice, so go first.
                if state.numbers[state.members[cluster, member]] != FREE:
                    row = as_int(state.members[cluster, member])
            target = _best_target(state, candidates, row, width)
            if target == NO_ROW:
                break
            change += _shift(state, row, target)
            moved[count] = row
            count += 1
        changes[offset] = np.inf if state.sizes[cluster] else change
        if changes[offset] >= limit:
            for row in moved[:count]:
                _shift(state, row, as_int(cluster))
    return changes


@routine
def _best_joiner(state: State, cluster: int, rows: Ints, best: int, least: float) -> tuple[int, float]:
    for candidate in rows:
        row, source = as_int(candidate), as_int(state.labels[candidate])
        change = priced(state, cluster, as_int(NO_ROW), row) - state.costs[cluster] - state.costs[source]
        if change < least:
            change += priced(state, source, row, as_int(NO_ROW))
            if change < least:
                best, least = row, change
    return best, least


@kernel
def create(state: State, line: Ints, seeds: Ints, width: int) -> None:
    """Start a cluster from a row, its cluster and its neighbours in `line`, if that lowers the cost.

    `seeds` are indices into `line`.
    """
    moved, sources = np.empty(state.members.shape[1], np.int64), np.empty(state.members.shape[1], np.int64)
    cluster = as_int(0)
    for seed in seeds:
        while state.sizes[cluster]:
            cluster += 1
        if cluster == len(state.sizes) - 1:
            return
        row, origin = as_int(line[seed]), state.labels[line[seed]]
        near = line[max(0, seed - width // 2) : seed + width // 2]
        count, change, best_count, best_change = 0, 0.0, 0, -1e-9
        while row != NO_ROW:
            moved[count], sources[count] = row, state.labels[row]
            count += 1
            change += _shift(state, row, cluster)
            if change < best_change:
                best_count, best_change = count, change
            if count >= state.lengths[signature_of(state, cluster)]:
                break
            row, least = _best_joiner(
                state, cluster, state.members[origin, : state.sizes[origin]], as_int(NO_ROW), BARRED / 2
            )
            row, least = _best_joiner(state, cluster, near, row, least)
        for undo in range(count - 1, best_count - 1, -1):
            _shift(state, moved[undo], sources[undo])
