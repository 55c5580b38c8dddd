"""Clusters under signatures, and the price of a change to one.

A row is bound if it has a signature. A cluster with a bound row has that signature: it admits only these
values, and each one that it lacks is a gap. A cluster of newcomers is free, and has gaps up to l.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Bits, Floats, Ints, Longs, Singles
from ldiv_polars.engine.compiled import as_int, helper, kernel, routine
from ldiv_polars.engine.primitives import count_bits
from ldiv_polars.engine.problem import Problem

NO_ROW = FREE = -1
BARRED = 1e30

GAP, DROP_BOUND, DROP_FREE = range(3)
"""The indices into `State.prices`. A DROP price, unless 0, is paid for each row of a cluster with gaps."""


class State(NamedTuple):
    # By row.
    spans: Singles  # weighted
    bits: Bits  # a code's bit; an axis with more than 64 codes shares bits
    values: Ints
    classes: Ints  # the number of the row's signature, or FREE
    labels: Ints
    hashes: Longs  # a number drawn for the row's value; the key of a set of values is their sum
    # By axis.
    span_weights: Singles
    code_weights: Singles
    # By signature. The last line stands for FREE.
    signatures: Ints
    lengths: Ints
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


def new_state(problem: Problem, classes: Ints, signatures: Ints, labels: Ints) -> State:
    """`labels` count from 0, and leave no row out. Call `fill_members` before any other use."""
    assert problem.values is not None
    features, count = problem.features, int(labels.max()) + 1
    room = count + count // 8 + 16
    width = max(2 * problem.l - 1, signatures.shape[1], int(np.bincount(labels).max()))
    slots, values = 4 << room.bit_length(), max(problem.values.max(), signatures.max(initial=0)) + 1
    hashes = np.random.default_rng(0).integers(1, 2**62 // width, values)
    return State(
        spans=features.spans * features.span_weights,
        bits=np.uint64(1) << (features.codes & 63).astype(np.uint64),
        values=problem.values,
        classes=classes,
        labels=labels,
        hashes=hashes[problem.values],
        keys=(hashes[signatures] * (signatures >= 0)).sum(axis=1),
        slots=np.zeros(slots, np.int64),
        rarity=np.zeros(slots, np.float32),
        span_weights=features.span_weights,
        code_weights=features.code_weights,
        signatures=signatures,
        lengths=np.append((signatures >= 0).sum(axis=1), problem.l).astype(np.int32),
        members=np.empty((room, width), np.int32),
        sizes=np.zeros(room, np.int32),
        costs=np.zeros(room),
        prices=np.zeros(3),
        trial=np.empty(width + 1, np.uint32),
    )


@helper
def class_of(state: State, cluster: int) -> int:
    found = FREE
    for member in range(state.sizes[cluster]):
        found = max(found, state.classes[np.uint32(state.members[cluster, member])])
    return found


@helper
def row_with(state: State, cluster: int, value: int) -> int:
    found = NO_ROW
    for member in range(state.sizes[cluster]):
        row = state.members[cluster, member]
        found = row if state.values[np.uint32(row)] == value else found
    return found


@helper
def _allows(state: State, signature: int, value: int) -> bool:
    found = False
    for offset in range(state.lengths[signature]):
        found |= state.signatures[signature, offset] == value
    return found


@helper
def _width(state: State, size: int) -> float:
    """What each row of the trial cluster loses."""
    trial, loss = state.trial, np.float32(0)
    for axis in range(len(state.span_weights)):
        low = high = state.spans[trial[0], axis]
        for member in range(1, size):
            span = state.spans[trial[member], axis]
            low, high = min(low, span), max(high, span)
        loss += min(high - low, state.span_weights[axis])
    for axis in range(len(state.code_weights)):
        mask = state.bits[trial[0], axis]
        for member in range(1, size):
            mask |= state.bits[trial[member], axis]
        loss += state.code_weights[axis] * np.float32(count_bits(as_int(mask)) - 1)
    return np.float64(loss)


@helper
def _key(state: State, signature: int, rows: Ints, size: int) -> int:
    if signature != FREE:
        return as_int(state.keys[signature])
    key = 0
    for member in range(size):
        key += state.hashes[rows[member]]
    return key


@helper
def _slot(state: State, key: int) -> int:
    """Where a key stands in `slots`, or else an empty slot for it."""
    slot = key & (len(state.slots) - 1)
    while state.slots[slot] and state.slots[slot] != key:
        slot = (slot + 1) & (len(state.slots) - 1)
    return slot


@helper
def cost_after(state: State, cluster: int, leaver: int, joiner: int) -> float:
    """The cluster's cost without `leaver` and with `joiner`, or BARRED. Either may be NOBODY."""
    trial, size, signature, clash = state.trial, 0, FREE, False
    value = state.values[joiner] if joiner != NO_ROW else -1
    for member in range(state.sizes[cluster]):
        row = np.uint32(state.members[cluster, member])
        if row != leaver:
            trial[size] = row
            size += 1
            signature = max(signature, state.classes[row])
            clash |= state.values[row] == value
    if joiner != NO_ROW:
        own = state.classes[joiner]
        if clash or size == state.members.shape[1]:
            return BARRED
        if own == FREE:
            if signature != FREE and not _allows(state, signature, value):
                return BARRED
        elif signature == FREE:
            signature = own
            for member in range(size):
                if not _allows(state, own, state.values[trial[member]]):
                    return BARRED
        elif signature != own:
            return BARRED
        trial[size] = joiner
        size += 1
    if size == 0:
        return 0.0
    loss, gaps = size * _width(state, size), state.lengths[signature] - size
    loss += state.rarity[_slot(state, _key(state, signature, trial, size))]
    if gaps <= 0:
        return float(loss)
    drop = state.prices[DROP_FREE if signature == FREE else DROP_BOUND]
    # The root draws gaps together, into few clusters.
    return loss + (drop * (size + 0.5 * np.sqrt(gaps)) if drop else gaps * state.prices[GAP])  # type: ignore[no-any-return]


@routine
def priced(state: State, cluster: int, leaver: int, joiner: int) -> float:
    """`cost_after`, for use where a call costs less than a copy of its code."""
    return cost_after(state, cluster, leaver, joiner)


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


@kernel
def price_all(state: State, gaps: Ints, classes: Ints, rarity_price: float) -> None:
    """Price every cluster anew, and give its gaps and its signature.

    The gaps that turnover leaves among n clusters of one signature grow as the root of n, so each of the
    n pays `rarity_price` over that root.
    """
    state.slots[:], state.rarity[:] = 0, 0
    for cluster, size in enumerate(state.sizes):
        classes[cluster] = class_of(state, cluster)
        gaps[cluster] = max(state.lengths[classes[cluster]] - size, 0) if size else 0
        key = _key(state, classes[cluster], state.members[cluster], size)
        slot = _slot(state, key)
        state.slots[slot] = key
        state.rarity[slot] += size > 0
    for slot, count in enumerate(state.rarity):
        state.rarity[slot] = rarity_price / np.sqrt(max(count, 1))
    for cluster in range(len(state.sizes)):
        state.costs[cluster] = priced(state, cluster, as_int(NO_ROW), as_int(NO_ROW))
