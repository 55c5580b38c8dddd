"""Clusters under signatures, and the price of a change to one.

A row is bound if it has a signature. A cluster with a bound row has that signature: it admits only these
values, and each one that it lacks is a gap. A cluster of newcomers is free, and has gaps up to l.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from ldiv_polars.arrays import Bits, Floats, Ints, Longs, Singles
from ldiv_polars.engine.compiled import helper, kernel, routine
from ldiv_polars.engine.primitives import count_bits
from ldiv_polars.engine.problem import Problem

NOBODY = FREE = -1
BARRED = 1e30

whole = cast(Callable[[Any], int], np.int64)
"""One type for all whole arguments, so that each routine is compiled once."""

GAP, DROP_BOUND, DROP_FREE = range(3)
"""The places in `Hall.prices`. A DROP price, unless 0, is paid for each row of a cluster with gaps."""


class Hall(NamedTuple):
    # By row.
    spans: Singles  # weighted
    bits: Bits  # a code's bit; an axis with more than 64 codes shares bits
    values: Ints
    classes: Ints  # the number of the row's signature, or FREE
    labels: Ints
    tokens: Longs  # a number drawn for the row's value; the key of a set of values is their sum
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
    party: Ints  # scratch


def new_hall(problem: Problem, classes: Ints, signatures: Ints, labels: Ints) -> Hall:
    """`labels` count from 0, and leave no row out. Call `arrive` before any other use."""
    assert problem.values is not None
    features, count = problem.features, int(labels.max()) + 1
    room = count + count // 8 + 16
    width = max(2 * problem.l - 1, signatures.shape[1], int(np.bincount(labels).max()))
    slots, values = 4 << room.bit_length(), max(problem.values.max(), signatures.max(initial=0)) + 1
    tokens = np.random.default_rng(0).integers(1, 2**62 // width, values)
    return Hall(
        spans=features.spans * features.span_weights,
        bits=np.uint64(1) << (features.codes & 63).astype(np.uint64),
        values=problem.values,
        classes=classes,
        labels=labels,
        tokens=tokens[problem.values],
        keys=(tokens[signatures] * (signatures >= 0)).sum(axis=1),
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
        party=np.empty(width + 1, np.uint32),
    )


@helper
def class_of(hall: Hall, cluster: int) -> int:
    found = FREE
    for seat in range(hall.sizes[cluster]):
        found = max(found, hall.classes[np.uint32(hall.members[cluster, seat])])
    return found


@helper
def holder(hall: Hall, cluster: int, value: int) -> int:
    found = NOBODY
    for seat in range(hall.sizes[cluster]):
        row = hall.members[cluster, seat]
        found = row if hall.values[np.uint32(row)] == value else found
    return found


@helper
def _allows(hall: Hall, signature: int, value: int) -> bool:
    found = False
    for place in range(hall.lengths[signature]):
        found |= hall.signatures[signature, place] == value
    return found


@helper
def _width(hall: Hall, size: int) -> float:
    """What each row of the party loses."""
    party, loss = hall.party, np.float32(0)
    for axis in range(len(hall.span_weights)):
        low = high = hall.spans[party[0], axis]
        for seat in range(1, size):
            low, high = min(low, hall.spans[party[seat], axis]), max(high, hall.spans[party[seat], axis])
        loss += min(high - low, hall.span_weights[axis])
    for axis in range(len(hall.code_weights)):
        mask = hall.bits[party[0], axis]
        for seat in range(1, size):
            mask |= hall.bits[party[seat], axis]
        loss += hall.code_weights[axis] * np.float32(count_bits(whole(mask)) - 1)
    return np.float64(loss)


@helper
def _key(hall: Hall, signature: int, rows: Ints, size: int) -> int:
    if signature != FREE:
        return whole(hall.keys[signature])
    key = 0
    for seat in range(size):
        key += hall.tokens[rows[seat]]
    return key


@helper
def _slot(hall: Hall, key: int) -> int:
    """Where a key stands in `slots`, or else an empty place for it."""
    slot = key & (len(hall.slots) - 1)
    while hall.slots[slot] and hall.slots[slot] != key:
        slot = (slot + 1) & (len(hall.slots) - 1)
    return slot


@helper
def cost_after(hall: Hall, cluster: int, leaver: int, guest: int) -> float:
    """The cluster's cost without `leaver` and with `guest`, or BARRED. Either may be NOBODY."""
    party, size, signature, clash = hall.party, 0, FREE, False
    value = hall.values[guest] if guest != NOBODY else -1
    for seat in range(hall.sizes[cluster]):
        row = np.uint32(hall.members[cluster, seat])
        if row != leaver:
            party[size] = row
            size += 1
            signature = max(signature, hall.classes[row])
            clash |= hall.values[row] == value
    if guest != NOBODY:
        own = hall.classes[guest]
        if clash or size == hall.members.shape[1]:
            return BARRED
        if own == FREE:
            if signature != FREE and not _allows(hall, signature, value):
                return BARRED
        elif signature == FREE:
            signature = own
            for seat in range(size):
                if not _allows(hall, own, hall.values[party[seat]]):
                    return BARRED
        elif signature != own:
            return BARRED
        party[size] = guest
        size += 1
    if size == 0:
        return 0.0
    loss, gaps = size * _width(hall, size), hall.lengths[signature] - size
    loss += hall.rarity[_slot(hall, _key(hall, signature, party, size))]
    if gaps <= 0:
        return float(loss)
    drop = hall.prices[DROP_FREE if signature == FREE else DROP_BOUND]
    # The root draws gaps together, into few clusters.
    return loss + (drop * (size + 0.5 * np.sqrt(gaps)) if drop else gaps * hall.prices[GAP])  # type: ignore[no-any-return]


@routine
def priced(hall: Hall, cluster: int, leaver: int, guest: int) -> float:
    """`cost_after`, for the places where a call costs less than a copy of its code."""
    return cost_after(hall, cluster, leaver, guest)


@routine
def move(hall: Hall, row: int, cluster: int) -> None:
    """The caller settles the costs."""
    source = hall.labels[row]
    hall.sizes[source] -= 1
    for seat in range(hall.sizes[source]):
        if hall.members[source, seat] == row:
            hall.members[source, seat] = hall.members[source, hall.sizes[source]]
    hall.members[cluster, hall.sizes[cluster]] = row
    hall.sizes[cluster] += 1
    hall.labels[row] = cluster


@kernel
def arrive(hall: Hall) -> None:
    for row, cluster in enumerate(hall.labels):
        hall.members[cluster, hall.sizes[cluster]] = row
        hall.sizes[cluster] += 1


@kernel
def appraise(hall: Hall, gaps: Ints, classes: Ints, thrift: float) -> None:
    """Price every cluster anew, and give its gaps and its signature.

    The gaps that chance leaves among n clusters of one signature grow as the root of n, so each of the
    n pays `thrift` over that root.
    """
    hall.slots[:], hall.rarity[:] = 0, 0
    for cluster, size in enumerate(hall.sizes):
        classes[cluster] = class_of(hall, cluster)
        gaps[cluster] = max(hall.lengths[classes[cluster]] - size, 0) if size else 0
        key = _key(hall, classes[cluster], hall.members[cluster], size)
        slot = _slot(hall, key)
        hall.slots[slot] = key
        hall.rarity[slot] += size > 0
    for slot, count in enumerate(hall.rarity):
        hall.rarity[slot] = thrift / np.sqrt(max(count, 1))
    for cluster in range(len(hall.sizes)):
        hall.costs[cluster] = priced(hall, cluster, whole(NOBODY), whole(NOBODY))
