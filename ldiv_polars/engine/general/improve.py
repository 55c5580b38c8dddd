"""The search within a block: single swaps, and chains of moves that dissolve a cluster or found one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldiv_polars.arrays import Bits, Ints
from ldiv_polars.engine.compiled import as_int, helper, kernel
from ldiv_polars.engine.general.block import SLOTS, Block, People, load, outline, store, transfer
from ldiv_polars.engine.general.limits import Limits
from ldiv_polars.engine.general.swap import (
    GIVE,
    NOISE,
    SWAP,
    TAKE,
    Scratch,
    Step,
    Terms,
    count_rest,
    excess_after,
    swap,
)
from ldiv_polars.engine.general.tally import Tally, violation_with
from ldiv_polars.engine.primitives import draw

DISSOLVE_ODDS, FOUND_ODDS = 6, 3
"""A chain is tried once in this many times as many steps as it is long."""

LOSSY_WORK = 2
"""A block gets the work of at most this many people for each one whose cluster has any loss."""

CHAIN_WARMTH = 3
"""What a whole chain may add to the cost, in units of the noise."""


class Round(NamedTuple):
    """The clusters as a round finds them, and its settings."""

    members: Ints
    starts: Ints
    centres: Ints  # by cluster: its best row; empty without a cap
    terms: Terms
    heat: float  # the noise on a price, as a share of the block's mean loss, or when mending of the penalty
    work: float  # for each person who is worked on
    mending: bool  # work only on the clusters that have a fault: a violation or an excess


@helper
def _faults(block: Block, cluster: int) -> float:
    return block.clusters[cluster]["violation"] + block.clusters[cluster]["excess"]  # type: ignore[no-any-return]


@helper
def _cost(block: Block, penalty: float) -> float:
    total = 0.0
    for cluster in range(len(block.clusters)):
        total += block.clusters[cluster]["loss"] + penalty * _faults(block, cluster)
    return total


@helper
def _pick(block: Block, mending: bool, rng: Bits) -> int:
    """The best of a few slots drawn by chance: one whose cluster has a fault, or is narrower without it."""
    first, best, most = len(block.clusters), -1, -1.0
    people = block.used[SLOTS] - first
    for turn in range(4 * people):
        slot = first + draw(rng, people)
        faulty = _faults(block, block.cluster_of[slot]) > 0
        if (faulty or (block.loss[slot] > 0 and not mending)) and block.saving[slot] + faulty > most:
            best, most = slot, block.saving[slot] + faulty
        if best >= 0 and turn > people // (3 * first):
            break
    return best


@helper
def _choose_move(block: Block, limits: Limits, slot: int, rng: Bits) -> tuple[int, int]:
    """What to do with a slot, and the cluster that it is done to."""
    home = as_int(block.cluster_of[slot])
    if draw(rng, DISSOLVE_ODDS * block.clusters[home]["size"]) == 0:
        return GIVE, home
    for cluster in range(0 if draw(rng, FOUND_ODDS * limits.usual_size) else len(block.clusters)):
        if not block.clusters[cluster]["size"]:
            return TAKE, cluster
    return SWAP, home


@helper
def _undo(block: Block, moved: Ints, before: NDArray[np.void]) -> None:
    for turn in range(len(moved)):
        transfer(block, moved[turn, 0], moved[turn, 1])
    for cluster in range(len(before)):
        if not block.clusters[cluster]["as_saved"]:
            outline(block, cluster)
            block.clusters[cluster] = before[cluster]


@kernel
def improve(
    block: Block,
    people: People,
    limits: Limits,
    tally: Tally,
    scratch: Scratch,
    plan: Round,
    order: Ints,
    width: int,
    rng: Bits,
    labels: Ints,
) -> tuple[float, float]:
    """Search each run of `width` clusters in `order` as one block, and write their people's labels.

    Gives the loss of these clusters before and after.
    """
    clusters, terms, old_loss, new_loss = block.clusters, plan.terms, 0.0, 0.0
    before, moved = np.empty(len(clusters), clusters.dtype), np.empty((len(block.persons), 2), np.int32)
    for first in range(0, len(order), width):
        picked, faulty = order[first : first + width], 0
        lossy = 0
        load(block, people, plan.members, plan.starts, picked)
        for cluster in range(len(clusters)):
            outline(block, cluster)
            count_rest(block, limits, tally, as_int(0), cluster)
            state = clusters[cluster]
            state["violation"], state["excess"] = violation_with(limits, tally, as_int(0), as_int(-1)), 0.0
            if terms.cap < np.inf and cluster < len(picked):
                state["centre"] = plan.centres[picked[cluster]]
                state["excess"], state["centre"] = excess_after(
                    block, people, scratch, terms.cap, cluster, cluster
                )
            faulty += state["size"] * (_faults(block, cluster) > 0)
            lossy += state["size"] * (state["loss"] > 0)
        size, loss = block.used[SLOTS] - len(clusters), _cost(block, 0.0)
        warmth = plan.heat * (terms.penalty if plan.mending else loss / size)
        mending, scratch.work[0] = plan.mending or not loss, 0

        while scratch.work[0] < plan.work * (faulty if mending else min(size, LOSSY_WORK * lossy)):
            slot = _pick(block, mending, rng)
            if slot < 0:
                break
            move, home = _choose_move(block, limits, slot, rng)
            state, allowed, moves, done = clusters[home], 0.0, 0, False
            for cluster in range(0 if move == SWAP else len(clusters)):
                clusters[cluster]["as_saved"] = True
                before[cluster] = clusters[cluster]
            if move != SWAP:
                allowed = _cost(block, terms.penalty) + CHAIN_WARMTH * warmth
            while not done:
                if move == SWAP:
                    # An invalid cluster may need one more person, which is a swap of its own slot.
                    mover = home if state["violation"] and not draw(rng, 4) else slot
                    most = -warmth * scratch.noise[draw(rng, NOISE)]
                else:
                    mover = as_int(block.members[home, state["size"]]) if move == GIVE else home
                    most = allowed - _cost(block, terms.penalty) + terms.penalty * _faults(block, home)
                    most += state["loss"] * (move == GIVE)
                founder = slot if move == TAKE and not moves else -1
                step = Step(move, mover, founder, most, warmth, draw(rng, NOISE))
                partner, source = swap(block, people, limits, tally, scratch, terms, step)
                if partner < 0 or move == SWAP:
                    break
                moved[moves, 0], moved[moves, 1] = (mover, home) if move == GIVE else (partner, source)
                moves, done = moves + 1, not (state["size"] if move == GIVE else state["violation"])
            if moves and not (done and _cost(block, terms.penalty) <= allowed):
                _undo(block, moved[:moves], before)
        store(block, labels)
        old_loss, new_loss = old_loss + loss, new_loss + _cost(block, 0.0)
    return old_loss, new_loss
