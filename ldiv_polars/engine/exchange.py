"""The main move: each cluster of a block offers a row, and the offers are dealt out again at least loss."""

import numpy as np

from ldiv_polars.engine.assignment import FORBIDDEN, assign
from ldiv_polars.engine.block import LOSS_RANGE, Block, capped_radius, outline, penalty, price
from ldiv_polars.engine.compiled import helper, routine
from ldiv_polars.engine.metric import distance
from ldiv_polars.engine.primitives import draw
from ldiv_polars.engine.problem import Bits, Singles, Space

RETRIES = 4
UNSURE, EXACT, DEALT = range(3)


@helper
def _oddness(block, place, seat):
    members = block.members[place]
    row = members[seat]
    total = np.float32(0)
    for other in range(block.sizes[place]):
        for axis, weight in enumerate(block.span_weights):
            total += abs(block.spans[row, axis] - block.spans[members[other], axis])
        for axis, weight in enumerate(block.code_weights):
            total += weight * (block.bits[row, axis] != block.bits[members[other], axis])
    return total


@routine
def _offer(block: Block, l: int, value: int, chance: Bits, K) -> None:
    """Each cluster offers its row of `value`, or else a row by chance, or none."""
    for place, size in enumerate(block.sizes):
        members = block.members[place]
        seat = -1
        for candidate in range(size):
            if block.values[members[candidate]] == value:
                seat = candidate
        if seat < 0 and size:
            seat = draw(chance, size)
            if K[2] > 0:
                other = draw(chance, size)
                if _oddness(block, place, other) > _oddness(block, place, seat):
                    seat = other
            if not block.pooled[place] and size < len(members) and draw(chance, 16) < K[1]:
                seat = -1
        block.offered[place] = -1
        if seat >= 0:
            members[seat], members[size - 1] = members[size - 1], members[seat]
            block.offered[place] = members[size - 1]
        outline(block, place)


@routine
def _find_clashes(block: Block) -> None:
    """For each value on offer, forbid the places that hold it already. `marks` gives a value's line."""
    width, lines = len(block.sizes), 0
    for row in block.offered:
        if row >= 0 and block.marks[block.values[row]] < 0:
            block.marks[block.values[row]] = lines
            clashes = block.clashes[lines]
            for place in range(width):
                clashes[place] = FORBIDDEN if block.factor[place] == 0 else 0
            lines += 1
    for place in range(width):
        if block.pooled[place]:
            block.clashes[block.marks[block.values[block.offered[place]]], place] = 0
        for seat in range(block.sizes[place] - (block.offered[place] >= 0)):
            line = block.marks[block.values[block.members[place, seat]]]
            if line >= 0:
                block.clashes[line, place] = FORBIDDEN


@routine
def _price_offers(block: Block, l: int, noise: Singles, heat: float, chance: Bits) -> None:
    width = len(block.sizes)
    warmth = np.float32(min(heat * block.scale[0], LOSS_RANGE / 4) + 1.5)
    for item, row in enumerate(block.offered):
        costs = block.costs[item]
        shake = noise[draw(chance, len(noise) - width) :]
        if row < 0:
            for place in range(width):
                size = block.sizes[place]
                enough = size == 0 or size - (block.offered[place] >= 0) >= l
                costs[place] = np.int32(block.loss[place] + warmth * shake[place]) if enough else FORBIDDEN
            continue
        price(block, row)
        clashes = block.clashes[block.marks[block.values[row]]]
        for place in range(width):
            loss = np.int32(block.line[place] * block.factor[place] + warmth * shake[place])
            costs[place] = max(loss, clashes[place])
    for row in block.offered:
        if row >= 0:
            block.marks[block.values[row]] = -1


@routine
def _charge_place(block: Block, space: Space, place: int, cap: float) -> None:
    """Add to each offer's cost at this place the penalty for the radius that it would give."""
    size = block.sizes[place] - (block.offered[place] >= 0)
    members, reach = block.members[place], block.reach
    reach[:size] = 0.0
    for seat in range(size):
        for other in range(seat):
            gap = distance(space, block.rows[members[seat]], block.rows[members[other]])
            reach[seat], reach[other] = max(reach[seat], gap), max(reach[other], gap)
    for item, row in enumerate(block.offered):
        if block.costs[item, place] >= FORBIDDEN:
            continue
        radius, farthest = np.inf, 0.0
        for seat in range(size):
            gap = distance(space, block.rows[members[seat]], block.rows[row]) if row >= 0 else 0.0
            radius, farthest = min(radius, max(reach[seat], gap)), max(farthest, gap)
        block.costs[item, place] += penalty(min(radius, farthest) if row >= 0 else radius, cap)


@helper
def _too_wide(block: Block, space: Space, place: int, guest: int, cap: float) -> bool:
    size = block.sizes[place] - (block.offered[place] >= 0)
    return cap < np.inf and capped_radius(block, space, place, size, guest, cap) > cap


@routine
def exchange(
    block: Block,
    space: Space,
    l: int,
    value: int,
    cap: float,
    wide: bool,
    noise: Singles,
    heat: float,
    chance: Bits,
    K,
) -> None:
    """One deal. Radii are measured only for the pairs that it would make, and it is redone if one is too wide.

    `wide` says that some clusters may be over the cap already. If none is, none will be.
    """
    _offer(block, l, value, chance, K)
    _find_clashes(block)
    _price_offers(block, l, noise, heat, chance)
    width, holder, state = len(block.sizes), block.holder, block.marks
    for place in range(width):
        state[place] = UNSURE
        if wide and _too_wide(block, space, place, block.offered[place], cap):
            _charge_place(block, space, place, cap)
            state[place] = EXACT
    for _ in range(RETRIES):
        assign(block.costs, holder, block.work, int(K[0]))
        settled = True
        for place, item in enumerate(holder):
            if (
                item != place
                and state[place] == UNSURE
                and _too_wide(block, space, place, block.offered[item], cap)
            ):
                _charge_place(block, space, place, cap)
                state[place] = EXACT
                settled = False
        if settled:
            break
    for first in range(width):
        if state[first] == DEALT or holder[first] == first:
            continue
        change, place = 0, first
        while state[place] != DEALT:
            state[place] = DEALT
            cost = block.costs[holder[place], place]
            change += (cost if cost < FORBIDDEN else FORBIDDEN * width) - block.costs[place, place]
            # A breach of the cap is never bought with loss, however many clusters would gain.
            change += (cost // (FORBIDDEN // 64) - block.costs[place, place] // (FORBIDDEN // 64)) * FORBIDDEN
            place = holder[place]
        while change <= 0:
            block.sizes[place] -= block.offered[place] >= 0
            if block.offered[holder[place]] >= 0:
                block.members[place, block.sizes[place]] = block.offered[holder[place]]
                block.sizes[place] += 1
            place = holder[place]
            if place == first:
                break
    state[:width] = -1
