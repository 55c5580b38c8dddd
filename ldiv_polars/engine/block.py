"""A block: a few dozen neighbouring clusters, copied out so that moves among them are cheap to price."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldiv_polars.engine.assignment import FORBIDDEN, WORK_ROWS
from ldiv_polars.engine.compiled import helper, routine
from ldiv_polars.engine.metric import distance
from ldiv_polars.engine.primitives import count_bits
from ldiv_polars.engine.problem import SUPPRESSED, Features, Flags, Floats, Ints, Singles, Space

LOSS_RANGE = 1 << 20
"""Losses are scaled so that no cluster of a block costs more than this."""

Masks = NDArray[np.uint32]


class Block(NamedTuple):
    """Rows are numbered within the block. Each cluster has a place; some places are empty."""

    # By row.
    rows: Ints
    values: Ints
    spans: Singles  # weighted
    bits: Masks  # a code's bit; a block with more than 32 codes on an axis shares bits
    # By place.
    members: Ints
    sizes: Ints
    pooled: Flags  # the place holds one suppressed row, and no cluster
    # By place, about its members less the one that is offered: axis first, for vector loops.
    offered: Ints
    low: Singles
    high: Singles
    masks: Masks
    code_loss: Singles
    loss: Singles
    factor: Singles
    # By axis.
    span_weights: Singles
    code_weights: Singles
    scale: Singles
    # Scratch.
    line: Singles
    costs: Ints
    clashes: Ints
    holder: Ints
    work: Ints
    marks: Ints
    reach: Floats
    table: Ints


def new_block(features: Features, width: int, rows: int, largest: int) -> Block:
    """Room for `width` places, `rows` rows, and clusters of `largest` rows."""
    spans, codes = features.spans.shape[1], features.codes.shape[1]
    return Block(
        rows=np.empty(rows, np.int32),
        values=np.empty(rows, np.int32),
        spans=np.empty((rows, spans), np.float32),
        bits=np.empty((rows, codes), np.uint32),
        members=np.empty((width, largest), np.int32),
        sizes=np.empty(width, np.int32),
        pooled=np.empty(width, np.bool_),
        offered=np.empty(width, np.int32),
        low=np.zeros((spans, width), np.float32),
        high=np.zeros((spans, width), np.float32),
        masks=np.zeros((codes, width), np.uint32),
        code_loss=np.zeros(width, np.float32),
        loss=np.zeros(width, np.float32),
        factor=np.zeros(width, np.float32),
        span_weights=features.span_weights,
        code_weights=features.code_weights,
        scale=np.empty(1, np.float32),
        line=np.empty(width, np.float32),
        costs=np.empty((width, width), np.int32),
        clashes=np.empty((width, width), np.int32),
        holder=np.empty(width, np.int32),
        work=np.empty((WORK_ROWS, width), np.int32),
        marks=np.full(max(rows, width), -1, np.int32),
        reach=np.empty(largest),
        table=np.empty((2, 2 << rows.bit_length()), np.int32),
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
def load(block: Block, features: Features, values: Ints, members: Ints, starts: Ints, picked: Ints) -> int:
    """Copy the picked groups in, and count their rows. A group of one is a suppressed row."""
    rows = 0
    block.sizes[:] = 0
    block.pooled[:] = False
    for place, cluster in enumerate(picked):
        block.sizes[place] = starts[cluster + 1] - starts[cluster]
        block.pooled[place] = block.sizes[place] == 1
        for seat in range(block.sizes[place]):
            block.rows[rows] = members[starts[cluster] + seat]
            block.members[place, seat] = rows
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
        widest += weight * (min(_renumber(block.values, rows, block.table), block.members.shape[1]) - 1)
        for row in range(rows):
            block.bits[row, axis] = 1 << (block.values[row] & 31)
    for row in range(rows):
        block.values[row] = values[block.rows[row]]
    _renumber(block.values, rows, block.table)
    block.scale[0] = LOSS_RANGE / max(widest * block.members.shape[1], 1e-20)
    return rows


@routine
def store(block: Block, labels: Ints) -> None:
    """Label each cluster with one of its rows, which no other block can hold."""
    for place, size in enumerate(block.sizes):
        for seat in range(size):
            label = SUPPRESSED if block.pooled[place] else block.rows[block.members[place, 0]]
            labels[block.rows[block.members[place, seat]]] = label


@routine
def outline(block: Block, place: int) -> None:
    """Describe a cluster without its offered row, which must sit last."""
    size = block.sizes[place] - (block.offered[place] >= 0)
    if size == 0:
        block.factor[place] = block.loss[place] = 0
        return
    members = block.members[place]
    loss = np.float32(0)
    for axis, weight in enumerate(block.code_weights):
        mask = np.uint32(0)
        for seat in range(size):
            mask |= block.bits[np.uint32(members[seat]), axis]
        block.masks[axis, place] = mask
        loss += weight * np.float32(count_bits(np.int64(mask)) - 1)  # type: ignore[arg-type]
    block.code_loss[place] = loss
    for axis, weight in enumerate(block.span_weights):
        low = high = block.spans[members[0], axis]
        for seat in range(1, size):
            span = block.spans[np.uint32(members[seat]), axis]
            low, high = min(low, span), max(high, span)
        block.low[axis, place], block.high[axis, place] = low, high
        loss += min(high - low, weight)
    block.loss[place] = loss * size * block.scale[0]
    block.factor[place] = (size + 1) * block.scale[0]


@helper
def price(block: Block, row: int) -> None:
    """Fill `line` with the loss of one row of each outlined cluster, were `row` to join it."""
    line = block.line
    for place in range(len(line)):
        line[place] = block.code_loss[place]
    for axis, weight in enumerate(block.span_weights):
        span, low, high = block.spans[row, axis], block.low[axis], block.high[axis]
        for place in range(len(line)):
            line[place] += min(max(high[place], span) - min(low[place], span), weight)
    for axis, weight in enumerate(block.code_weights):
        bit, masks = block.bits[row, axis], block.masks[axis]
        for place in range(len(line)):
            line[place] += weight if np.uint32(masks[place] & bit) == 0 else np.float32(0)


@helper
def penalty(radius: float, cap: float) -> int:
    """What a cluster pays for being wider than the cap: more than any loss, and growing with the excess."""
    return 0 if radius <= cap else int(FORBIDDEN // 64 * (1 + 7 * (radius - cap) / radius))


@routine
def capped_radius(block: Block, space: Space, place: int, size: int, guest: int, cap: float) -> float:
    """The radius of the first `size` members with `guest` (if not negative), or any figure up to the cap."""
    members = block.members[place]
    count = size + (guest >= 0)
    best = np.inf
    for centre in range(count):
        here = block.rows[members[centre] if centre < size else guest]
        farthest = 0.0
        for seat in range(count):
            if seat != centre:
                farthest = max(
                    farthest, distance(space, here, block.rows[members[seat] if seat < size else guest])
                )
                if farthest >= best:
                    break
        best = min(best, farthest)
        if best <= cap:
            break
    return best if count else 0.0
