"""A block: a few dozen neighbouring clusters, copied out so that moves among them are cheap to price."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldiv_polars.arrays import Flags, Floats, Ints, Singles
from ldiv_polars.engine.compiled import as_int, helper, routine
from ldiv_polars.engine.primitives import count_bits
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.engine.search.assignment import WORK_ROWS
from ldiv_polars.engine.search.packing import Packed
from ldiv_polars.space.points import Features, Space

LOSS_RANGE = 1 << 20
"""Losses are scaled so that no cluster of a block costs more than this."""

LARGEST_OFFER = 8
HUGE = 1e30

Masks = NDArray[np.uint32]


class Block(NamedTuple):
    """Rows are numbered within the block. Clusters are too, and some of them are empty."""

    # By row.
    rows: Ints
    values: Ints
    spans: Singles  # weighted
    bits: Masks  # a code's bit; a block with more than 32 codes on an axis shares bits
    remoteness: Singles  # how far it lies from the other members
    # By cluster.
    members: Ints
    sizes: Ints
    suppressed: Flags  # it is no real cluster, but one suppressed row
    offered: Ints  # how many of its rows are on offer; they stand last
    offers: Ints
    # By cluster, about the rows that it keeps: axis first, for vector loops.
    kept: Ints
    fewest: Ints
    low: Singles
    high: Singles
    masks: Masks
    code_loss: Singles
    loss: Singles
    factor: Singles
    # By axis.
    span_weights: Singles
    code_weights: Singles
    packed: Ints  # how many columns a code axis stands for
    scale: Singles
    # Scratch.
    line: Singles
    costs: Ints
    clashes: Ints
    assigned: Ints
    work: Ints
    flags: Ints
    table: Ints
    # The rows on offer, for measuring radii: their numbers in the table, and their points, axis first.
    listed: Ints
    columns: Floats
    gaps: Floats
    radii: Floats


def new_block(space: Space, packed: Packed, width: int, rows: int, largest: int) -> Block:
    """Room for `width` clusters, `rows` rows, and clusters of `largest` rows."""
    features = packed.features
    spans, codes = features.spans.shape[1], features.codes.shape[1]
    return Block(
        rows=np.empty(rows, np.int32),
        values=np.empty(rows, np.int32),
        spans=np.empty((rows, spans), np.float32),
        bits=np.empty((rows, codes), np.uint32),
        remoteness=np.zeros(rows, np.float32),
        members=np.empty((width, largest), np.int32),
        sizes=np.empty(width, np.int32),
        suppressed=np.empty(width, np.bool_),
        offered=np.zeros(width, np.int32),
        offers=np.empty((width, LARGEST_OFFER), np.int32),
        kept=np.zeros(width, np.int32),
        fewest=np.zeros(width, np.int32),
        low=np.zeros((spans, width), np.float32),
        high=np.zeros((spans, width), np.float32),
        masks=np.zeros((codes, width), np.uint32),
        code_loss=np.zeros(width, np.float32),
        loss=np.zeros(width, np.float32),
        factor=np.zeros(width, np.float32),
        span_weights=features.span_weights,
        code_weights=features.code_weights,
        packed=packed.columns,
        scale=np.empty(1, np.float32),
        line=np.empty(width, np.float32),
        costs=np.empty((width, width), np.int32),
        clashes=np.empty((width * LARGEST_OFFER, width), np.int32),
        assigned=np.empty(width, np.int32),
        work=np.empty((WORK_ROWS, width), np.int32),
        flags=np.full(max(rows, width), -1, np.int32),
        table=np.empty((2, 2 << rows.bit_length()), np.int32),
        listed=np.empty(width * LARGEST_OFFER, np.int32),
        columns=np.empty((space.points.shape[1], width * LARGEST_OFFER)),
        gaps=np.empty(width * LARGEST_OFFER),
        radii=np.empty((4, width)),
    )


@routine
def _renumber(codes: Ints, rows: int, table: Ints) -> int:
    """Replace codes by 0, 1, ... in order of appearance, and count them."""
    size = table.shape[1]
    while size > 4 * rows:
        size //= 2
    table[0, :size] = -1
    count = 0
    for row in range(rows):
        slot = (codes[row] * 40503) & (size - 1)
        while table[0, slot] >= 0 and table[0, slot] != codes[row]:
            slot = (slot + 1) & (size - 1)
        if table[0, slot] < 0:
            table[0, slot], table[1, slot] = codes[row], count
            count += 1
        codes[row] = table[1, slot]
    return count


@routine
def set_remoteness(block: Block, cluster: int) -> None:
    """Set the remoteness of a cluster's rows: the distance to the mean, and the weight of unshared codes."""
    size, members = block.sizes[cluster], block.members[cluster]
    for slot in range(size):
        block.remoteness[np.uint32(members[slot])] = 0
    for axis, weight in enumerate(block.code_weights):
        once = twice = np.uint32(0)
        for slot in range(size):
            bit = block.bits[np.uint32(members[slot]), axis]
            once, twice = once | bit, twice | (once & bit)
        for slot in range(size if once != twice else 0):
            row = np.uint32(members[slot])
            block.remoteness[row] += weight * np.float32(count_bits(as_int(block.bits[row, axis] & ~twice)))
    for axis in range(block.spans.shape[1]):
        mean = np.float32(0)
        for slot in range(size):
            mean += block.spans[np.uint32(members[slot]), axis]
        mean /= np.float32(max(size, 1))
        for slot in range(size):
            row = np.uint32(members[slot])
            block.remoteness[row] += abs(block.spans[row, axis] - mean)


@routine
def load(block: Block, features: Features, values: Ints, members: Ints, starts: Ints, picked: Ints) -> int:
    """Copy the picked groups in, and count their rows. A group of one is a suppressed row."""
    rows = 0
    block.sizes[:] = 0
    block.suppressed[:] = False
    for cluster, source in enumerate(picked):
        block.sizes[cluster] = starts[source + 1] - starts[source]
        block.suppressed[cluster] = block.sizes[cluster] == 1
        for slot in range(block.sizes[cluster]):
            block.rows[rows] = members[starts[source] + slot]
            block.members[cluster, slot] = rows
            rows += 1
    widest = 0.0
    for axis, weight in enumerate(block.span_weights):
        low, high = np.inf, -np.inf
        for row in range(rows):
            span = block.spans[row, axis] = features.spans[block.rows[row], axis] * weight
            low, high = min(low, span), max(high, span)
        widest += min(high - low, weight)
    for axis, weight in enumerate(block.code_weights):
        for row in range(rows):
            block.values[row] = features.codes[block.rows[row], axis]
        codes, seen = _renumber(block.values, rows, block.table) if block.packed[axis] == 1 else 0, 0
        for row in range(rows):
            block.bits[row, axis] = 1 << (block.values[row] & 31) if codes else block.values[row]
            seen |= block.bits[row, axis]
        codes = min(codes or count_bits(seen), block.packed[axis] * block.members.shape[1])
        widest += weight * (codes - block.packed[axis])
    for row in range(rows):
        block.values[row] = values[block.rows[row]]
    _renumber(block.values, rows, block.table)
    for cluster in range(len(picked)):
        set_remoteness(block, cluster)
    block.scale[0] = LOSS_RANGE / (widest * block.members.shape[1]) if widest > 1e-20 else 0
    return rows


@routine
def store(block: Block, labels: Ints) -> None:
    """Label each cluster with one of its rows, which no other block can hold."""
    for cluster, size in enumerate(block.sizes):
        for slot in range(size):
            label = SUPPRESSED if block.suppressed[cluster] else block.rows[block.members[cluster, 0]]
            labels[block.rows[block.members[cluster, slot]]] = label


@routine
def outline(block: Block, cluster: int) -> None:
    """Describe the rows that a cluster keeps. An empty outline grows to fit whatever joins it."""
    size = block.kept[cluster] = block.sizes[cluster] - block.offered[cluster]
    members = block.members[cluster]
    loss = np.float32(0)
    for axis, weight in enumerate(block.code_weights):
        mask = np.uint32(0)
        for slot in range(size):
            mask |= block.bits[np.uint32(members[slot]), axis]
        block.masks[axis, cluster] = mask
        loss += weight * np.float32(count_bits(as_int(mask)) - block.packed[axis])
    block.code_loss[cluster] = loss
    for axis, weight in enumerate(block.span_weights):
        low, high = np.float32(HUGE), np.float32(-HUGE)
        for slot in range(size):
            span = block.spans[np.uint32(members[slot]), axis]
            low, high = min(low, span), max(high, span)
        block.low[axis, cluster], block.high[axis, cluster] = low, high
        loss += min(max(high - low, np.float32(0)), weight)
    block.loss[cluster] = loss * size * block.scale[0]


@helper
def total_loss(block: Block) -> float:
    """The loss of all the block's rows."""
    total = 0.0
    for cluster in range(len(block.sizes)):
        block.offered[cluster] = 0
        outline(block, cluster)
        total += block.loss[cluster]
    return total / block.scale[0]  # type: ignore[no-any-return]


@helper
def price(block: Block, rows: Ints) -> None:
    """Fill `line` with the loss of one row of each outlined cluster, were these rows to join it."""
    line = block.line
    for cluster in range(len(line)):
        line[cluster] = block.code_loss[cluster]
    for axis, weight in enumerate(block.span_weights):
        least, most = np.float32(HUGE), np.float32(-HUGE)
        for row in rows:
            least, most = min(least, block.spans[row, axis]), max(most, block.spans[row, axis])
        low, high = block.low[axis], block.high[axis]
        for cluster in range(len(line)):
            line[cluster] += min(abs(max(high[cluster], most) - min(low[cluster], least)), weight)
    for axis, weight in enumerate(block.code_weights):
        seen, masks = np.uint32(0), block.masks[axis]
        if block.packed[axis] > 1:
            for row in rows:
                seen |= block.bits[row, axis]
            for cluster in range(len(line)):
                line[cluster] += weight * np.float32(np.int32(count_bits(np.uint32(seen & ~masks[cluster]))))
            continue
        for row in rows:
            bit = block.bits[row, axis]
            if not seen & bit:
                seen |= bit
                for cluster in range(len(line)):
                    line[cluster] += weight if np.uint32(masks[cluster] & bit) == 0 else np.float32(0)
