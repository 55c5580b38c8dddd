"""A block: a few dozen neighbouring clusters, copied out so that all swaps of one person are priced at once.

Each person has a slot. So has each cluster: slot c stands for nobody in cluster c, and a move into that
cluster is a swap with it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldiv_polars.arrays import Ints, Singles
from ldiv_polars.engine.compiled import helper, routine
from ldiv_polars.engine.primitives import count_bits
from ldiv_polars.space.points import Features, Space

HUGE = 1e30
LANES = 32
"""Slots are priced in multiples of this, which spares the vector loops their remainders."""

OWN, REST = range(2)
"""The two outlines of a slot: that of its person, and that of the rest of its cluster."""

CLUSTER = np.dtype(
    [(name, np.int64) for name in ("size", "centre", "as_saved")]
    + [(name, np.float64) for name in ("loss", "violation", "excess")]
)
"""`excess` is over the cap on the radius, as seen from the row `centre`. Any move clears `as_saved`."""

SLOTS, SPANS, CODES = range(3)


class People(NamedTuple):
    """Rows sorted by person. Person p has those from row_starts[p] up to row_starts[p + 1]."""

    space: Space
    features: Features
    row_starts: Ints
    profiles: Ints


class Block(NamedTuple):
    """Axes on which all of the block's rows agree are left out."""

    used: Ints  # how many SLOTS, and axes of SPANS and CODES
    clusters: NDArray[np.void]
    members: Ints  # by cluster: its slots, of which the first is its own
    # By slot.
    persons: Ints
    profiles: Ints
    cluster_of: Ints
    loss: Singles  # that of its cluster; -HUGE if that is empty, so that nobody moves there
    saving: Singles  # how much narrower its cluster is without it
    # By outline, axis and slot.
    rows: Singles
    low: Singles  # weighted
    high: Singles
    masks: NDArray[np.uint32]  # a bit for each code; a block with more than 32 on an axis shares bits
    # By axis.
    span_weights: Singles
    code_weights: Singles
    # Scratch.
    widths: Singles
    bit_of: NDArray[np.uint32]


def new_block(features: Features, codes: int, clusters: int, people: int) -> Block:
    """Room for so many clusters and people, whose features have codes below `codes`."""
    slots = -(-(clusters + people) // LANES) * LANES
    persons, profiles, cluster_of = np.zeros((3, slots), np.int32)
    loss, saving = np.zeros((2, slots), np.float32)
    low, high = np.zeros((2, 2, features.spans.shape[1], slots), np.float32)
    rows, widths = np.zeros((2, 2, slots), np.float32)
    return Block(
        used=np.zeros(3, np.int32),
        clusters=np.zeros(clusters, CLUSTER),
        members=np.empty((clusters, people + 1), np.int32),
        persons=persons,
        profiles=profiles,
        cluster_of=cluster_of,
        loss=loss,
        saving=saving,
        rows=rows,
        low=low,
        high=high,
        masks=np.zeros((2, features.codes.shape[1], slots), np.uint32),
        span_weights=features.span_weights.copy(),
        code_weights=features.code_weights.copy(),
        widths=widths,
        bit_of=np.zeros(codes, np.uint32),
    )


@helper
def _codes_in(mask: np.uint32) -> np.float32:
    return np.float32(np.int32(count_bits(np.uint32(mask))))


@routine
def load(block: Block, people: People, members: Ints, starts: Ints, picked: Ints) -> None:
    """Copy the picked clusters in; the block's others are empty. Their outlines are still to be drawn."""
    features, row_starts, first = people.features, people.row_starts, len(block.clusters)
    slots = first
    for cluster in range(first):
        block.persons[cluster], block.profiles[cluster], block.cluster_of[cluster] = -1, -1, cluster
        size = starts[picked[cluster] + 1] - starts[picked[cluster]] if cluster < len(picked) else 0
        block.clusters[cluster]["size"], block.members[cluster, 0] = size, cluster
        for seat in range(size):
            person = members[starts[picked[cluster]] + seat]
            block.persons[slots], block.profiles[slots] = person, people.profiles[person]
            block.cluster_of[slots], block.members[cluster, seat + 1] = cluster, slots
            block.rows[OWN, slots] = row_starts[person + 1] - row_starts[person]
            slots += 1
    spans = codes = 0
    for axis in range(features.spans.shape[1]):
        weight, least, most = features.span_weights[axis], np.float32(HUGE), np.float32(-HUGE)
        for slot in range(slots):
            low, high, person = np.float32(HUGE), np.float32(-HUGE), block.persons[slot]
            for row in range(row_starts[person], row_starts[person + 1]):
                low, high = (
                    min(low, features.spans[row, axis] * weight),
                    max(high, features.spans[row, axis] * weight),
                )
            block.low[OWN, spans, slot], block.high[OWN, spans, slot] = low, high
            least, most = min(least, low), max(most, high)
        block.span_weights[spans] = weight
        spans += least < most  # type: ignore[assignment]
    for axis in range(features.codes.shape[1]):
        seen = 0
        for slot in range(slots):
            mask, person = np.uint32(0), block.persons[slot]
            for row in range(row_starts[person], row_starts[person + 1]):
                if not block.bit_of[features.codes[row, axis]]:
                    block.bit_of[features.codes[row, axis]] = 1 << (seen & 31)
                    seen += 1
                mask |= block.bit_of[features.codes[row, axis]]
            block.masks[OWN, codes, slot] = mask
        for person in block.persons[first:slots]:
            for row in range(row_starts[person], row_starts[person + 1]):
                block.bit_of[features.codes[row, axis]] = 0
        block.code_weights[codes] = features.code_weights[axis]
        codes += seen > 1
    block.used[SLOTS], block.used[SPANS], block.used[CODES] = slots, spans, codes


@routine
def outline(block: Block, cluster: int) -> None:
    """Work out a cluster's loss, and for each of its slots the outline of the rest."""
    members = block.members[cluster, : block.clusters[cluster]["size"] + 1].view(np.uint32)
    rows = width = np.float32(0)
    for slot in members:
        rows += block.rows[OWN, slot]
        block.saving[slot] = 0
    for axis in range(block.used[SPANS]):
        lows, highs = block.low[OWN, axis], block.high[OWN, axis]
        low = next_low = np.float32(HUGE)
        high = next_high = np.float32(-HUGE)
        for slot in members:
            low, next_low = min(low, lows[slot]), min(next_low, max(low, lows[slot]))
            high, next_high = max(high, highs[slot]), max(next_high, min(high, highs[slot]))
        width += min(high - low, block.span_weights[axis])
        for slot in members:
            rest_low = block.low[REST, axis, slot] = next_low if lows[slot] == low else low
            rest_high = block.high[REST, axis, slot] = next_high if highs[slot] == high else high
            block.saving[slot] += min(high - low - (rest_high - rest_low), block.span_weights[axis])
    for axis in range(block.used[CODES]):
        masks, once, twice = block.masks[OWN, axis], np.uint32(0), np.uint32(0)
        for slot in members:
            once, twice = once | masks[slot], twice | (once & masks[slot])
        width += block.code_weights[axis] * (_codes_in(once) - np.float32(1))
        for slot in members:
            block.masks[REST, axis, slot] = (once & ~masks[slot]) | twice
            block.saving[slot] += block.code_weights[axis] * _codes_in(masks[slot] & ~twice)
    loss = block.clusters[cluster]["loss"] = rows * width if rows else np.float32(0)
    for slot in members:
        block.rows[REST, slot], block.loss[slot] = rows - block.rows[OWN, slot], loss if rows else -HUGE


@helper
def price(block: Block, slot: int, end: int) -> None:
    """For the slots below `end`, the loss of both clusters after a swap with `slot`, less the other's now."""
    end = (end + LANES - 1) & -LANES
    base = np.float32(0)
    for axis in range(block.used[CODES]):
        base -= block.code_weights[axis]
    for mine in range(2):
        theirs, widths = 1 - mine, block.widths[mine]
        for other in range(end):
            widths[other] = base
        for axis in range(block.used[SPANS]):
            low, high, weight = (
                block.low[mine, axis, slot],
                block.high[mine, axis, slot],
                block.span_weights[axis],
            )
            lows, highs = block.low[theirs, axis], block.high[theirs, axis]
            for other in range(end):
                widths[other] += min(max(high, highs[other]) - min(low, lows[other]), weight)
        for axis in range(block.used[CODES]):
            mask, masks, weight = (
                block.masks[mine, axis, slot],
                block.masks[theirs, axis],
                block.code_weights[axis],
            )
            for other in range(end):
                widths[other] += weight * _codes_in(mask | masks[other])
        own_rows, rows = block.rows[mine, slot], block.rows[theirs]
        for other in range(end):
            widths[other] *= own_rows + rows[other]
    prices, others = block.widths[0], block.widths[1]
    for other in range(end):
        prices[other] += others[other] - block.loss[other]


@helper
def transfer(block: Block, slot: int, target: int) -> None:
    """Put a slot's person, if it has one, in another cluster."""
    if block.persons[slot] >= 0:
        source = block.cluster_of[slot]
        members, seat = block.members[source], 1
        while members[seat] != slot:
            seat += 1
        members[seat] = members[block.clusters[source]["size"]]
        block.clusters[source]["size"] -= 1
        block.clusters[target]["size"] += 1
        block.clusters[source]["as_saved"] = block.clusters[target]["as_saved"] = False
        block.members[target, block.clusters[target]["size"]], block.cluster_of[slot] = slot, target


@helper
def store(block: Block, labels: Ints) -> None:
    """Label each cluster with one of its people, whom no other block can hold."""
    for slot in range(len(block.clusters), block.used[SLOTS]):
        labels[block.persons[slot]] = block.persons[block.members[block.cluster_of[slot], 1]]
