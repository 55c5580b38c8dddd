"""Clusters under signatures, and which rows each admits.

A row is bound if it has a signature. A cluster with a bound row has that signature: it has a seat for each
of its values, and each empty seat is a gap. A cluster of newcomers is free, and has gaps until it is valid.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Bits, Floats, Ints, Longs, Singles
from ldiv_polars.engine.compiled import helper, kernel, routine
from ldiv_polars.engine.invariance.shares import FREE, HARMLESS, NO_SEAT, Bindings, Shares
from ldiv_polars.engine.problem import Problem

NO_ROW = -1


class State(NamedTuple):
    # By row.
    spans: Singles  # weighted
    bits: Bits  # a code's bit; an axis with more than 64 codes shares bits
    values: Ints
    counted_as: Ints
    numbers: Ints  # the number of the row's signature, or FREE
    seats: Ints
    labels: Ints
    hashes: Longs  # a number drawn for the row's value; the key of a cluster's values is their sum
    # By axis.
    span_weights: Singles
    code_weights: Singles
    # By signature. The last line stands for FREE.
    signatures: Ints
    lengths: Ints
    protected: Ints  # how many of its seats are for protected values
    keys: Longs
    # By cluster. Some are empty.
    members: Ints
    sizes: Ints
    costs: Floats
    # A hash table of the keys in use, and what a cluster pays for a signature that few others have.
    slots: Longs
    rarity: Singles
    prices: Floats
    trial: Ints  # scratch
    l: int
    repeats: bool
    distinct: bool  # whether all rows of a cluster differ in class, as in the paper. That is quicker to test.
    thinning: int  # a cluster with a signature admits only one in so many of the harmless newcomers
    spares: bool  # whether a free cluster of harmless rows costs nothing, as they are clustered later


def new_state(problem: Problem, shares: Shares, bindings: Bindings, labels: Ints, spares: bool) -> State:
    """`labels` count from 0, and leave no row out. Call `fill_members` before any other use."""
    assert problem.values is not None
    features, signatures, count = problem.features, bindings.signatures, int(labels.max()) + 1
    room = count + count // 8 + 16
    width = max(2 * shares.size - 1, signatures.shape[1], int(np.bincount(labels).max()))
    slots, values = 4 << room.bit_length(), max(problem.values.max(), signatures.max(initial=0)) + 1
    hashes, seats = np.random.default_rng(0).integers(1, 2**62 // width, values), signatures >= 0
    return State(
        spans=features.spans * features.span_weights,
        bits=np.uint64(1) << (features.codes & 63).astype(np.uint64),
        values=problem.values,
        counted_as=shares.counted_as[problem.values],
        numbers=bindings.numbers,
        seats=bindings.seats,
        labels=labels,
        hashes=hashes[problem.values],
        keys=(hashes[signatures] * seats).sum(axis=1),
        slots=np.zeros(slots, np.int64),
        rarity=np.zeros(slots, np.float32),
        span_weights=features.span_weights,
        code_weights=features.code_weights,
        signatures=signatures,
        lengths=np.append(seats.sum(axis=1), shares.size).astype(np.int32),
        protected=np.append((seats & shares.protects(signatures)).sum(axis=1), 0).astype(np.int32),
        members=np.empty((room, width), np.int32),
        sizes=np.zeros(room, np.int32),
        costs=np.zeros(room),
        prices=np.zeros(4),
        trial=np.empty(width + 1, np.uint32),
        l=shares.l,
        repeats=shares.repeats,
        distinct=not (shares.repeats or shares.has_harmless),
        spares=spares,
        thinning=_thinning(shares, problem.values[bindings.numbers == FREE]),
    )


def _thinning(shares: Shares, newcomers: Ints) -> int:
    """A gap must have as few harmless newcomers to choose from as protected ones. Otherwise the harmless
    would come from nearby, and whoever widens a cluster would be known to have a protected value.
    """
    protected = int(shares.protects(newcomers).sum())
    return max(1, round((len(newcomers) - protected) / max(protected, shares.size)))


@helper
def signature_of(state: State, cluster: int) -> int:
    found = FREE
    for member in range(state.sizes[cluster]):
        found = max(found, state.numbers[np.uint32(state.members[cluster, member])])
    return found


@helper
def seats_for(state: State, signature: int, value: int) -> int:
    count = 0
    for offset in range(state.lengths[signature]):
        count += state.signatures[signature, offset] == value
    return count


@routine
def fits(state: State, signature: int, size: int) -> bool:
    """Whether a signature has a seat for each of the first rows of the trial cluster."""
    for member in range(size):
        value, count = state.values[state.trial[member]], 0
        for earlier in range(member + 1):
            count += state.values[state.trial[earlier]] == value
        if count > seats_for(state, signature, value):
            return False
    return True


@routine
def most_protected(state: State, size: int) -> int:
    """The rows of the trial cluster's commonest protected class."""
    most = 0
    for member in range(size):
        counted, count = state.counted_as[state.trial[member]], 0
        if counted != HARMLESS:
            for earlier in range(member + 1):
                count += state.counted_as[state.trial[earlier]] == counted
        most = max(most, count)
    return most


@helper
def rival(state: State, cluster: int, row: int, turn: int) -> int:
    """The member whose place a row would take, or NO_ROW. `turn` is any number, and settles a choice."""
    size, value, seat = state.sizes[cluster], state.values[row], state.seats[row]
    signature, alike, unseated, same_class = FREE, 0, NO_ROW, NO_ROW
    if state.distinct:
        counted = state.counted_as[row]
        for member in range(size):
            other = state.members[cluster, member]
            same_class = other if state.counted_as[np.uint32(other)] == counted else same_class
        return same_class
    member = turn % size
    for _ in range(size):
        member = member + 1 if member + 1 < size else 0
        other = state.members[cluster, member]
        signature = max(signature, state.numbers[other])
        same_class = other if state.counted_as[other] == state.counted_as[row] else same_class
        if state.values[other] == value:
            if seat != NO_SEAT and state.seats[other] == seat:
                return other  # type: ignore[no-any-return]
            alike += 1
            unseated = other if unseated == NO_ROW or state.seats[other] == NO_SEAT else unseated
    if signature != FREE:
        return NO_ROW if alike < seats_for(state, signature, value) else unseated
    may_repeat = state.repeats or state.counted_as[row] == HARMLESS
    return NO_ROW if may_repeat and turn & 64 else same_class


@routine
def move(state: State, row: int, cluster: int) -> None:
    """The caller settles the costs."""
    source = state.labels[row]
    state.sizes[source] -= 1
    for member in range(state.sizes[source]):
        if state.members[source, member] == row:
            state.members[source, member] = state.members[source, state.sizes[source]]
    state.members[cluster, state.sizes[cluster]] = row
    state.sizes[cluster] += 1
    state.labels[row] = cluster


@kernel
def fill_members(state: State) -> None:
    for row, cluster in enumerate(state.labels):
        state.members[cluster, state.sizes[cluster]] = row
        state.sizes[cluster] += 1
