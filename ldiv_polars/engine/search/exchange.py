"""The main move: each cluster offers a parcel of rows, and these are dealt out at least loss."""

import numpy as np

from ldiv_polars.arrays import Bits, Singles
from ldiv_polars.engine.compiled import helper, routine, shorthand, whole
from ldiv_polars.engine.geometry.metric import distance
from ldiv_polars.engine.primitives import draw
from ldiv_polars.engine.search.assignment import FORBIDDEN, assign
from ldiv_polars.engine.search.block import HUGE, LOSS_RANGE, Block, capped_radius, outline, price, rank_rows
from ldiv_polars.space.points import Space

NOISE = 4096
"""The length of the table of noise."""

SWEEPS = 8
RETRIES = 4
LARGE = 12
PENALTY = FORBIDDEN // 64
UNSURE, EXACT, DEALT = range(3)


@helper
def _gap(block: Block, row: int, other: int) -> float:
    total = np.float32(0)
    for axis in range(block.spans.shape[1]):
        total += abs(block.spans[row, axis] - block.spans[other, axis])
    for axis, weight in enumerate(block.code_weights):
        total += weight * np.float32(block.bits[row, axis] != block.bits[other, axis])
    return total  # type: ignore[return-value]


@routine
def _offer(block: Block, value: int, bulk: int, noise: Singles, chance: Bits) -> None:
    """Each cluster offers its row of `value`, or else an odd row, with its `bulk` - 1 nearest; or fewer."""
    for place, size in enumerate(block.sizes):
        members, luck = block.members[place], draw(chance, NOISE)
        seat, count, most = 0, min(bulk, size), np.float32(-1)
        for candidate in range(size):
            row = np.uint32(members[candidate])
            key = (block.oddness[row] + np.float32(1e-9)) * noise[np.uint32((luck + candidate) & (NOISE - 1))]
            key = np.float32(HUGE) if block.values[row] == value else key
            seat, most = (candidate if key > most else seat), max(key, most)
        if luck % 16 == 0 and most < HUGE and not block.pooled[place]:
            count = draw(chance, count)
        for taken in range(count):
            last = size - 1 - taken
            if taken:
                least = np.inf
                for other in range(last + 1):
                    gap = _gap(block, members[size - 1], members[other])
                    seat, least = (other if gap < least else seat), min(gap, least)
            members[seat], members[last] = members[last], members[seat]
            block.parcels[place, taken] = members[last]
        block.offered[place] = count
        outline(block, place)


@routine
def _find_clashes(block: Block) -> None:
    """For each value on offer, forbid the places that hold it already. `marks` gives a value's line."""
    width, lines = len(block.sizes), 0
    for item in range(width):
        for row in block.parcels[item, : block.offered[item]]:
            if block.marks[block.values[row]] < 0:
                block.marks[block.values[row]] = lines
                clashes = block.clashes[lines]
                for place in range(width):
                    clashes[place] = FORBIDDEN if block.pooled[place] else 0
                lines += 1
    for place in range(width):
        if block.pooled[place]:
            block.clashes[block.marks[block.values[block.parcels[place, 0]]], place] = 0
        for seat in range(block.kept[place]):
            line = block.marks[np.uint32(block.values[np.uint32(block.members[place, seat])])]
            if line >= 0:
                block.clashes[np.uint32(line), place] = FORBIDDEN


@routine
def _price_offers(block: Block, l: int, noise: Singles, heat: float, chance: Bits) -> None:
    """Fill `costs`. A little noise lets equal choices wander, which opens new moves."""
    width, line, kept = len(block.sizes), block.line, block.kept
    warmth = np.float32(1.5)
    for place in range(width):
        warmth += np.float32(heat / width) * block.loss[place]
        block.factor[place] = 0 if block.pooled[place] else block.scale[0]
        block.fewest[place] = 1 if block.pooled[place] else l - kept[place]
    most = np.int32(block.members.shape[1])
    for item, count in enumerate(block.offered):
        costs, shake = block.costs[item], noise[draw(chance, NOISE - width) :]
        price(block, block.parcels[item, :count])
        for place in range(width):
            size = np.int32(kept[place] + count)
            # Where a block's rows nearly coincide, scaled rounding errors could pass for a penalty.
            scaled = min(abs(line[place]) * block.factor[place] * np.float32(size), np.float32(LOSS_RANGE))
            loss = np.int32(scaled + warmth * shake[place])
            costs[place] = loss if (count >= block.fewest[place]) & (size <= most) else np.int32(FORBIDDEN)
        for row in block.parcels[item, :count]:
            clashes = block.clashes[block.marks[block.values[row]]]
            for place in range(width):
                costs[place] = max(costs[place], clashes[place])
        for place in range(width if count == 0 else 0):
            if kept[place] == 0 and not block.pooled[place]:
                costs[place] = 0
    for item in range(width):
        for row in block.parcels[item, : block.offered[item]]:
            block.marks[block.values[row]] = -1


@routine
def _charge(block: Block, space: Space, cap: float, widest: float) -> bool:
    """Where the deal makes a cluster too wide, add the penalties of all parcels there. Says if it did.

    A penalty is more than any loss, and grows with the excess over the cap. Past `widest` it forbids.
    """
    charged = False
    for place, holder in enumerate(block.holder):
        if block.marks[place] != UNSURE or holder < 0:
            continue
        if capped_radius(block, space, place, block.parcels[holder, : block.offered[holder]], cap)[0] <= cap:
            continue
        block.marks[place], charged = EXACT, True
        # A large cluster keeps its centre for other parcels than its own, which can only overstate a radius.
        own, centre = 0.0, -1
        if block.kept[place] > LARGE:
            own, centre = capped_radius(block, space, place, block.parcels[place, :0], cap)
        for item, count in enumerate(block.offered):
            if block.costs[item, place] >= FORBIDDEN:
                continue
            radius = own
            if centre < 0 or item == place:
                radius = capped_radius(block, space, place, block.parcels[item, :count], cap)[0]
            else:
                for row in block.parcels[item, :count]:
                    radius = max(radius, distance(space, block.rows[centre], block.rows[row]))
            if radius > widest and item != place:
                block.costs[item, place] = FORBIDDEN
            elif radius > cap:
                block.costs[item, place] += int(PENALTY * (1 + 30 * min((radius - cap) / (widest - cap), 1)))
    return charged


@routine
def _hand_over(block: Block) -> None:
    """Carry out each cycle of the deal that does no harm."""
    holder, state, costs = block.holder, block.marks, block.costs
    for first in range(len(holder)):
        if state[first] == DEALT or holder[first] < 0:
            continue
        change, place = 0, first
        while state[place] != DEALT:
            state[place] = DEALT
            cost = costs[holder[place], place]
            # No loss, however many clusters share it, buys a breach of the cap.
            breach = FORBIDDEN if cost >= FORBIDDEN else cost // PENALTY - costs[place, place] // PENALTY
            change += breach * FORBIDDEN + cost - costs[place, place]
            place = holder[place]
        while change <= 0:
            item, kept = holder[place], block.kept[place]
            for seat in range(block.offered[item]):
                block.members[place, kept + seat] = block.parcels[item, seat]
            block.sizes[place] = kept + block.offered[item]
            rank_rows(block, place)
            place = item
            if place == first:
                break


@shorthand
def exchange(
    block: Block,
    space: Space,
    l: int,
    value: int,
    bulk: int,
    cap: float,
    widest: float,
    noise: Singles,
    heat: float,
    chance: Bits,
) -> None:
    """One deal. Radii are measured only for the clusters that it makes; it is redone if one is too wide.

    `widest` is the cap, or the largest radius if that is above the cap. No radius will exceed it.
    """
    _offer(block, value, bulk, noise, chance)
    _find_clashes(block)
    _price_offers(block, l, noise, heat, chance)
    width, holder = len(block.sizes), block.holder
    for place in range(width):
        block.marks[place], holder[place] = UNSURE, place
    if widest > cap:
        _charge(block, space, cap, widest)
    for _ in range(RETRIES):
        assign(block.costs, holder, block.work, whole(SWEEPS))
        for place in range(width):
            holder[place] = -1 if holder[place] == place else holder[place]
        if cap == np.inf or not _charge(block, space, cap, widest):
            break
    _hand_over(block)
    block.marks[:width] = -1
