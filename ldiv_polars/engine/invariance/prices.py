"""What a cluster under a signature costs: its loss, its gaps, and the rarity of its signature."""

import numpy as np

from ldiv_polars.arrays import Ints
from ldiv_polars.engine.compiled import as_int, helper, kernel, routine
from ldiv_polars.engine.invariance.clusters import (
    NO_ROW,
    State,
    fits,
    most_protected,
    seats_for,
    signature_of,
)
from ldiv_polars.engine.invariance.shares import FREE, HARMLESS, NO_SEAT
from ldiv_polars.engine.primitives import count_bits

BARRED = 1e30

GAP, HARMLESS_GAP, DROP_BOUND, DROP_FREE = range(4)
"""The indices into `State.prices`. A DROP price, unless 0, is paid for each row of a cluster with gaps."""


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
def _key(state: State, signature: int, size: int) -> int:
    if signature != FREE:
        return as_int(state.keys[signature])
    key = 0
    for member in range(size):
        key += state.hashes[state.trial[member]]
    return key


@helper
def _slot(state: State, key: int) -> int:
    """Where a key stands in `slots`, or else an empty slot for it."""
    slot = key & (len(state.slots) - 1)
    while state.slots[slot] and state.slots[slot] != key:
        slot = (slot + 1) & (len(state.slots) - 1)
    return slot


@helper
def _gaps(state: State, signature: int, size: int, protected: int) -> tuple[int, int]:
    """The trial cluster's gaps, and how many of them are seats for harmless values."""
    gaps = state.lengths[signature] - size
    if signature != FREE:
        return gaps, gaps - (state.protected[signature] - protected)
    if state.repeats and protected * state.l > state.lengths[FREE]:
        gaps = max(gaps, most_protected(state, size) * state.l - size)
    return gaps, 0


@helper
def cost_after(state: State, cluster: int, leaver: int, joiner: int) -> float:
    """The cluster's cost without `leaver` and with `joiner`, or BARRED. Either may be NO_ROW."""
    trial, size, signature, protected, alike, clash = state.trial, 0, FREE, 0, 0, False
    value, counted, seat = state.values[joiner], state.counted_as[joiner], state.seats[joiner]
    single = counted != HARMLESS and not state.repeats
    for member in range(state.sizes[cluster]):
        row = np.uint32(state.members[cluster, member])
        if row != leaver:
            trial[size] = row
            size += 1
            signature = max(signature, state.numbers[row])
            clash |= single & (state.counted_as[row] == counted)
    if state.distinct:
        protected = size
    else:
        for member in range(size):
            row = trial[member]
            protected += state.counted_as[row] != HARMLESS
            alike += state.values[row] == value
            clash |= row == joiner
            clash |= (seat != NO_SEAT) & (state.seats[row] == seat) & (state.values[row] == value)
    if joiner != NO_ROW:
        own = state.numbers[joiner]
        if clash or size == state.members.shape[1]:
            return BARRED
        trial[size] = joiner
        size += 1
        protected += counted != HARMLESS
        if signature != FREE:
            if (own != FREE and own != signature) or alike >= seats_for(state, signature, value):
                return BARRED
            if own == FREE and counted == HARMLESS and (joiner + cluster) % state.thinning:
                return BARRED
        elif own != FREE:
            signature = own
            if not fits(state, signature, size):
                return BARRED
    all_harmless = signature == FREE and protected == 0
    if size == 0 or (all_harmless and state.spares):
        return 0.0
    loss = size * _width(state, size)
    if not all_harmless:
        loss += state.rarity[_slot(state, _key(state, signature, size))]
    gaps, harmless = _gaps(state, signature, size, protected)
    if gaps <= 0:
        return float(loss)
    drop = state.prices[DROP_FREE if signature == FREE else DROP_BOUND]
    if drop:
        # The root draws gaps together, into few clusters.
        return loss + drop * (size + 0.5 * np.sqrt(gaps))  # type: ignore[no-any-return]
    if signature == FREE and state.spares:
        # Only real people hide a protected newcomer. So these gaps are filled first, and evenly.
        price = max(state.prices[GAP], state.prices[HARMLESS_GAP])
        return loss + gaps * (2 + gaps / (size + gaps)) * price  # type: ignore[no-any-return]
    price = (gaps - harmless) * state.prices[GAP] + harmless * state.prices[HARMLESS_GAP]
    if state.spares or state.repeats:
        # Gaps are spread out, so that few clusters fall far below their size in real people.
        price *= 1 + 2 * (gaps - 1) / state.lengths[FREE]
    return loss + price  # type: ignore[no-any-return]


@routine
def priced(state: State, cluster: int, leaver: int, joiner: int) -> float:
    """`cost_after`, for use where a call costs less than a copy of its code."""
    return cost_after(state, cluster, leaver, joiner)


@kernel
def price_all(state: State, gaps: Ints, numbers: Ints, rarity_price: float) -> None:
    """Price every cluster anew. Gives its signature, and its gaps and the harmless ones among them.

    The gaps that turnover leaves among n clusters of one signature grow as the root of n, so each of the
    n pays `rarity_price` over that root.
    """
    state.slots[:], state.rarity[:], gaps[:] = 0, 0, 0
    for cluster in range(len(state.sizes)):
        size, signature, protected = as_int(state.sizes[cluster]), signature_of(state, cluster), 0
        for member in range(size):
            state.trial[member] = state.members[cluster, member]
            protected += state.counted_as[state.trial[member]] != HARMLESS
        numbers[cluster] = signature
        if signature != FREE or protected:
            missing, gaps[1, cluster] = _gaps(state, signature, size, protected)
            gaps[0, cluster] = max(missing, 0)
            key = _key(state, signature, size)
            slot = _slot(state, key)
            state.slots[slot] = key
            state.rarity[slot] += 1
    for slot, count in enumerate(state.rarity):
        state.rarity[slot] = rarity_price / np.sqrt(max(count, 1))
    for cluster in range(len(state.sizes)):
        state.costs[cluster] = priced(state, cluster, as_int(NO_ROW), as_int(NO_ROW))
