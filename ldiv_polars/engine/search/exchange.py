"""The main move: each cluster offers a few rows, and an assignment hands these out at least loss."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Bits, Singles
from ldiv_polars.engine.compiled import as_int, helper, routine
from ldiv_polars.engine.primitives import count_bits, draw
from ldiv_polars.engine.search.assignment import FORBIDDEN, assign
from ldiv_polars.engine.search.block import (
    HUGE,
    LOSS_RANGE,
    Block,
    outline,
    price,
    set_remoteness,
)
from ldiv_polars.engine.search.cap import APPLIED, PENALTY, UNSURE, penalise
from ldiv_polars.space.points import Space

NOISE = 4096
"""The length of the table of noise."""

SWEEPS = 8
RETRIES = 4


class Step(NamedTuple):
    """The settings of an exchange."""

    l: int
    cap: float
    widest: float  # the cap, or the largest radius if that is above it; no radius will exceed this
    temperature: float  # the noise on a price, as a share of a block's mean loss
    noise: Singles


@helper
def _gap(block: Block, row: int, other: int) -> float:
    total = np.float32(0)
    for axis in range(block.spans.shape[1]):
        total += abs(block.spans[row, axis] - block.spans[other, axis])
    for axis, weight in enumerate(block.code_weights):
        total += weight * np.float32(count_bits(as_int(block.bits[row, axis] & ~block.bits[other, axis])))
    return total  # type: ignore[return-value]


@routine
def _offer(block: Block, value: int, offer_size: int, noise: Singles, rng: Bits) -> None:
    """Each cluster offers up to `offer_size` rows: that of `value`, or else a remote one, and its nearest."""
    for cluster, size in enumerate(block.sizes):
        members, offset = block.members[cluster], draw(rng, NOISE)
        slot, count, most = 0, min(offer_size, size), np.float32(-1)
        for candidate in range(size):
            row = np.uint32(members[candidate])
            jitter = noise[np.uint32((offset + candidate) & (NOISE - 1))]
            key = (block.remoteness[row] + np.float32(1e-9)) * jitter
            key = np.float32(HUGE) if block.values[row] == value else key
            slot, most = (candidate if key > most else slot), max(key, most)
        if offset % 16 == 0 and most < HUGE and not block.suppressed[cluster]:
            count = draw(rng, count)
        for taken in range(count):
            last = size - 1 - taken
            if taken:
                least = np.inf
                for other in range(last + 1):
                    gap = _gap(block, members[size - 1], members[other])
                    slot, least = (other if gap < least else slot), min(gap, least)
            members[slot], members[last] = members[last], members[slot]
            block.offers[cluster, taken] = members[last]
        block.offered[cluster] = count
        outline(block, cluster)


@routine
def _find_clashes(block: Block) -> None:
    """For each value on offer, forbid the clusters that hold it already. `flags` gives a value's line."""
    width, lines = len(block.sizes), 0
    for offer in range(width):
        for row in block.offers[offer, : block.offered[offer]]:
            if block.flags[block.values[row]] < 0:
                block.flags[block.values[row]] = lines
                clashes = block.clashes[lines]
                for cluster in range(width):
                    clashes[cluster] = FORBIDDEN if block.suppressed[cluster] else 0
                lines += 1
    for cluster in range(width):
        if block.suppressed[cluster]:
            block.clashes[block.flags[block.values[block.offers[cluster, 0]]], cluster] = 0
        for slot in range(block.kept[cluster]):
            line = block.flags[np.uint32(block.values[np.uint32(block.members[cluster, slot])])]
            if line >= 0:
                block.clashes[np.uint32(line), cluster] = FORBIDDEN


@routine
def _price_offers(block: Block, l: int, noise: Singles, temperature: float, rng: Bits) -> None:
    """Fill `costs`. A little noise lets equal choices wander, which opens new moves."""
    width, line, kept = len(block.sizes), block.line, block.kept
    amplitude = np.float32(1.5)
    for cluster in range(width):
        amplitude += np.float32(temperature / width) * block.loss[cluster]
        block.factor[cluster] = 0 if block.suppressed[cluster] else block.scale[0]
        block.fewest[cluster] = 1 if block.suppressed[cluster] else l - kept[cluster]
    most = np.int32(block.members.shape[1])
    for offer, count in enumerate(block.offered):
        costs, jitter = block.costs[offer], noise[draw(rng, NOISE - width) :]
        price(block, block.offers[offer, :count])
        for cluster in range(width):
            size = np.int32(kept[cluster] + count)
            # Where a block's rows nearly coincide, scaled rounding errors could pass for a penalty.
            scaled = abs(line[cluster]) * block.factor[cluster] * np.float32(size)
            loss = np.int32(min(scaled, np.float32(LOSS_RANGE)) + amplitude * jitter[cluster])
            allowed = (count >= block.fewest[cluster]) & (size <= most)
            costs[cluster] = loss if allowed else np.int32(FORBIDDEN)
        for row in block.offers[offer, :count]:
            clashes = block.clashes[block.flags[block.values[row]]]
            for cluster in range(width):
                costs[cluster] = max(costs[cluster], clashes[cluster])
        for cluster in range(width if count == 0 else 0):
            if kept[cluster] == 0 and not block.suppressed[cluster]:
                costs[cluster] = 0
    for offer in range(width):
        for row in block.offers[offer, : block.offered[offer]]:
            block.flags[block.values[row]] = -1


@routine
def _apply_cycles(block: Block) -> int:
    """Carry out each cycle of the assignment that does no harm. Gives the loss paid for less penalty."""
    paid = 0
    assigned, state, costs = block.assigned, block.flags, block.costs
    for first in range(len(assigned)):
        if state[first] == APPLIED or assigned[first] < 0:
            continue
        penalty, loss, cluster = 0, 0, first
        while state[cluster] != APPLIED:
            state[cluster] = APPLIED
            cost, before = costs[assigned[cluster], cluster], costs[cluster, cluster]
            penalty += FORBIDDEN if cost >= FORBIDDEN else cost // PENALTY - before // PENALTY
            loss += cost % PENALTY - before % PENALTY
            cluster = assigned[cluster]
        paid += loss if penalty < 0 else 0
        # No loss, however many clusters share it, buys a breach of the cap.
        while penalty < 0 or (penalty == 0 and loss <= 0):
            offer, kept = assigned[cluster], block.kept[cluster]
            for slot in range(block.offered[offer]):
                block.members[cluster, kept + slot] = block.offers[offer, slot]
            block.sizes[cluster] = kept + block.offered[offer]
            set_remoteness(block, cluster)
            cluster = offer
            if cluster == first:
                break
    return paid


@helper
def exchange(block: Block, space: Space, step: Step, value: int, offer_size: int, rng: Bits) -> int:
    """One exchange. Gives the loss that it pays for narrower clusters.

    Only the clusters that it makes are measured; it is redone if one is too wide.
    """
    l, cap, widest, temperature, noise = step
    _offer(block, value, offer_size, noise, rng)
    _find_clashes(block)
    _price_offers(block, l, noise, temperature, rng)
    width, assigned = len(block.sizes), block.assigned
    for cluster in range(width):
        block.flags[cluster], assigned[cluster] = UNSURE, cluster
    if widest > cap:
        penalise(block, space, cap, widest)
    for _ in range(RETRIES):
        assign(block.costs, assigned, block.work, as_int(SWEEPS))
        for cluster in range(width):
            assigned[cluster] = -1 if assigned[cluster] == cluster else assigned[cluster]
        if cap == np.inf or not penalise(block, space, cap, widest):
            break
    paid = _apply_cycles(block)
    block.flags[:width] = -1
    return paid
