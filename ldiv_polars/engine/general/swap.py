"""The one step of the search: a slot changes places with the partner that costs least.

A cluster costs its loss, plus a penalty for its violation of the rule and for its excess over a cap on the
radius. Losses are priced for all partners at once. The rule is asked only about the few best.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Ints, Longs, Singles
from ldiv_polars.engine.compiled import as_int, helper, routine
from ldiv_polars.engine.general.block import LANES, SLOTS, Block, People, outline, price, transfer
from ldiv_polars.engine.general.limits import Limits
from ldiv_polars.engine.general.tally import Tally, clear, count, violation_with
from ldiv_polars.engine.geometry.metric import distance

NOISE = 4096
"""The places in the table of noise at which a run of it may start."""

CENTRES_TRIED = 12
MOST_QUESTIONS = 24
"""The most partners that the rule is asked about in one step."""

QUESTION_WORK, OUTLINE_WORK = 60, 12
"""The work of asking the rule, and of outlining one person. Pricing one slot is 1."""

SWAP, GIVE, TAKE = range(3)
"""GIVE and TAKE move one person out of or into the slot's cluster, whatever that cluster's penalty."""

RULED_OUT = 1 << 62


class Terms(NamedTuple):
    """What a step may do. No cluster within the cap ever leaves it."""

    cap: float
    penalty: float  # for each unit of violation or of excess
    strict: bool  # no valid cluster may become invalid


class Step(NamedTuple):
    move: int
    slot: int
    partner: int  # the only one that TAKE may choose, or -1 for any
    most: float  # what the step may add to the cost
    warmth: float  # the scale of the noise on each price
    luck: int  # where its noise starts


class Scratch(NamedTuple):
    work: Longs  # one counter
    keys: Longs  # by slot: its price and then its number, as one integer
    rows: Ints
    noise: Singles


def new_scratch(block: Block, rows: int, noise: Singles) -> Scratch:
    slots = len(block.persons)
    work, keys = np.zeros(1, np.int64), np.zeros(slots, np.int64)
    return Scratch(work, keys, np.empty(rows, np.int32), np.resize(noise, NOISE + slots))


@helper
def count_rest(block: Block, limits: Limits, tally: Tally, side: int, slot: int) -> None:
    """Fill one side of the tally with the rest of a slot's cluster."""
    cluster = block.cluster_of[slot]
    clear(limits, tally, side)
    for seat in range(block.clusters[cluster]["size"]):
        member = np.uint32(block.members[cluster, seat + 1])
        count(limits, tally, side, -1 if member == slot else block.persons[member], 1)


@routine
def excess_after(
    block: Block, people: People, scratch: Scratch, cap: float, leaving: int, joining: int
) -> tuple[float, int]:
    """The excess over the cap of a slot's cluster, were the other slot to take its place; and its centre.

    Only a few centres are tried, which can only overstate it.
    """
    cluster, rows = block.cluster_of[leaving], scratch.rows
    size = first = 0
    for seat in range(block.clusters[cluster]["size"] + 1):
        slot = block.members[cluster, seat]
        person = block.persons[joining if slot == leaving else slot]
        for row in range(people.row_starts[person], people.row_starts[person + 1]):
            rows[size], first = row, size if row == block.clusters[cluster]["centre"] else first
            size += 1
    least, best = np.inf if size else 0.0, -1
    for turn in range(min(size, CENTRES_TRIED)):
        centre, excess = rows[(first + turn * max(size // CENTRES_TRIED, 1)) % size if turn else first], 0.0
        for index in range(size):
            scratch.work[0] += 4
            gap = distance(people.space, centre, rows[index])
            if gap > cap:
                excess += 2 - cap / gap
                if excess >= least:
                    break
        if excess < least:
            least, best = excess, centre
            if not least:
                break
    return least, best


@helper
def _rank_partners(block: Block, scratch: Scratch, step: Step, start: int, end: int) -> None:
    """Fill the keys of the slots from `start` up to `end`, and rule out the others."""
    price(block, step.slot, end)
    prices, noise = block.widths[0], scratch.noise[step.luck :]
    keys, cluster_of = scratch.keys, block.cluster_of
    home, bits, end = cluster_of[step.slot], prices.view(np.int32), (end + LANES - 1) & -LANES
    for other in range(end):
        prices[other] -= np.float32(step.warmth) * noise[other]
    for other in range(end):
        # With the low bits of a negative float flipped, floats sort as integers do.
        key = as_int(bits[other] ^ (bits[other] >> 31) & 0x7FFFFFFF) << 31 | other
        keys[other] = RULED_OUT if (other < start) | (cluster_of[other] == home) else key


@routine
def swap(
    block: Block, people: People, limits: Limits, tally: Tally, scratch: Scratch, terms: Terms, step: Step
) -> tuple[int, int]:
    """Take the step, if any partner will do. Gives the partner or -1, and the cluster that it was in."""
    move, slot = step.move, step.slot
    clusters, keys, profiles = block.clusters, scratch.keys, block.profiles
    home, nobody = as_int(block.cluster_of[slot]), slot < len(clusters)
    mine = clusters[home]
    start = 0 if move == GIVE or (not nobody and mine["size"] > limits.size) else len(clusters)
    end = len(clusters) if move == GIVE else block.used[SLOTS]
    _rank_partners(block, scratch, step, start, end)
    scratch.work[0] += end + QUESTION_WORK
    for other in range(end if nobody else 0):
        if clusters[block.cluster_of[other]]["size"] <= limits.size or 0 <= step.partner != other:
            keys[other] = RULED_OUT

    own_penalty = terms.penalty * (move == SWAP)
    least, best = step.most + mine["loss"] + own_penalty * (mine["violation"] + mine["excess"]), -1
    chosen, counted = ((0.0, 0.0, -1), (0.0, 0.0, -1)), False
    for _ in range(MOST_QUESTIONS):
        key = RULED_OUT
        for other in range(end):
            key = min(key, keys[other])
        other = key & 0x7FFFFFFF
        cost = np.float64(block.widths[0, other])
        if key == RULED_OUT or cost >= least:
            break
        keys[other], theirs = RULED_OUT, clusters[block.cluster_of[other]]
        here, there, profile = mine["violation"], theirs["violation"], profiles[other]
        alike = profile == profiles[slot]
        if move == GIVE:
            here = 0.0
        elif not alike:
            if not counted:
                count_rest(block, limits, tally, 0, slot)
            here, counted = violation_with(limits, tally, as_int(0), as_int(block.persons[other])), True
            scratch.work[0] += QUESTION_WORK + 2 * mine["size"]
        cost += own_penalty * here
        worse = here >= mine["violation"] > 0 if move == TAKE else terms.strict and here > mine["violation"]
        if worse or cost >= least:
            # The others of this profile would get the same answer, at a higher price.
            for other in range(end):
                keys[other] = RULED_OUT if profiles[other] == profile else keys[other]
            continue
        if not alike:
            count_rest(block, limits, tally, 1, other)
            there = violation_with(limits, tally, as_int(1), as_int(block.persons[slot]))
            scratch.work[0] += QUESTION_WORK + 6 * theirs["size"]
        cost += terms.penalty * (there - theirs["violation"] - theirs["excess"])
        if cost >= least or (terms.strict and there > theirs["violation"]):
            continue
        near = far = (0.0, -1)
        if terms.cap < np.inf:
            if move != GIVE:
                near = excess_after(block, people, scratch, terms.cap, slot, other)
            cost += own_penalty * near[0]
            if cost >= least or near[0] > mine["excess"]:
                continue
            far = excess_after(block, people, scratch, terms.cap, other, slot)
            cost += terms.penalty * far[0]
            if cost >= least or far[0] > theirs["excess"]:
                continue
        least, best, chosen = cost, other, ((here, near[0], near[1]), (there, far[0], far[1]))
    if best < 0:
        return -1, -1

    away = as_int(block.cluster_of[best])
    transfer(block, slot, away)
    transfer(block, best, home)
    for side in range(2):
        state = clusters[away if side else home]
        state["violation"], state["excess"], state["centre"] = chosen[side]
        scratch.work[0] += OUTLINE_WORK * state["size"]
        outline(block, away if side else home)
    return best, away
