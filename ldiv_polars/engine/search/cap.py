"""Holding an exchange to a cap on the radius, by penalties on the clusters that it would make too wide."""

import numpy as np

from ldiv_polars.arrays import Ints
from ldiv_polars.engine.compiled import as_int, helper, routine
from ldiv_polars.engine.geometry.metric import distance, distances_from
from ldiv_polars.engine.search.assignment import FORBIDDEN
from ldiv_polars.engine.search.block import Block
from ldiv_polars.space.points import Space

PENALTY = FORBIDDEN // 64
"""More than any loss. Penalties are multiples of it, so a cost can be taken apart again."""

LARGE = 12
MOST_BEYOND = 5
UNSURE, PENALISED, APPLIED = range(3)
"""What `block.flags` says of a cluster during an exchange."""


@routine
def _radius(block: Block, space: Space, cluster: int, incoming: Ints, cap: float) -> float:
    """The radius of a cluster's kept rows and those incoming. Any within the cap will do.

    A kept row that serves as the centre moves to the front, where the next call tries it first.
    """
    members, kept = block.members[cluster], block.kept[cluster]
    count = kept + len(incoming)
    best = np.inf if count else 0.0
    remote, chosen = count - 1, 0
    for centre in range(count):
        if best <= cap:
            break
        here = block.rows[members[centre] if centre < kept else incoming[centre - kept]]
        # The row that ruled out the last centre is the likeliest to rule out this one, so it goes first.
        farthest, slot = 0.0, remote
        for _ in range(count):
            gap = distance(space, here, block.rows[members[slot] if slot < kept else incoming[slot - kept]])
            if gap > farthest:
                farthest, remote = gap, slot
                if farthest >= best:
                    break
            slot = slot - 1 if slot else count - 1
        if farthest < best:
            best, chosen = farthest, centre
    if chosen < kept:
        members[0], members[chosen] = members[chosen], members[0]
    return best


@routine
def _farthest(block: Block, space: Space, row: int, others: Ints, cap: float) -> tuple[float, int]:
    """The largest distance from a row to the others, and how many of them are beyond the cap."""
    farthest, beyond = 0.0, 0
    for other in others:
        gap = distance(space, block.rows[row], block.rows[other])
        farthest, beyond = max(farthest, gap), beyond + (gap > cap)
    return farthest, beyond


@helper
def _list_offers(block: Block, space: Space) -> int:
    """Copy out the rows on offer, each cluster's first and then each one's second. Gives their count.

    A short offer repeats its last row.
    """
    width, longest = len(block.sizes), 1
    for count in block.offered:
        longest = max(longest, count)
    for offer, count in enumerate(block.offered):
        rows = block.offers[offer, :count]
        block.radii[0, offer] = _farthest(block, space, as_int(rows[0]), rows, 0.0)[0] if count > 1 else 0.0
        for slot in range(longest):
            row = block.listed[slot * width + offer] = block.rows[rows[min(slot, count - 1)] if count else 0]
            for axis in range(len(block.columns)):
                block.columns[axis, slot * width + offer] = space.points[row, axis]
    return longest * width


@helper
def _radii(block: Block, space: Space, cluster: int, listed: int, cap: float) -> float:
    """Fill `block.radii[1]` with at least the cluster's radius under each offer. Gives it under none.

    The centres tried are the kept rows and the offer's first row; in a large cluster, only its own centre.
    `block.radii[3]` gets the fewest rows beyond the cap from a kept row, an offer counting as one.
    """
    kept, gaps = block.members[cluster, : block.kept[cluster]], block.gaps[:listed]
    within_offer, radii, about_offer, beyond = block.radii[0], block.radii[1], block.radii[2], block.radii[3]
    width, alone = len(radii), np.inf if len(kept) else 0.0
    if len(kept) > LARGE:
        _radius(block, space, cluster, kept[:0], cap)
    for offer in range(width):
        radii[offer], about_offer[offer] = np.inf, np.inf if len(kept) > LARGE else within_offer[offer]
        beyond[offer] = MOST_BEYOND
    for centre in kept[: 1 if len(kept) > LARGE else LARGE]:
        own, count = _farthest(block, space, as_int(centre), kept, cap)
        alone = min(alone, own)
        distances_from(space, as_int(block.rows[centre]), block.listed, block.columns, gaps)
        for offer in range(width):
            about_offer[offer] = max(about_offer[offer], gaps[offer])
        for start in range(width, listed, width):
            later = gaps[start:]
            for offer in range(width):
                gaps[offer] = max(gaps[offer], later[offer])
        for offer in range(width):
            radii[offer] = min(radii[offer], max(own, gaps[offer]))
            beyond[offer] = min(beyond[offer], count + ((gaps[offer] > cap) & (block.offered[offer] > 0)))
    for offer in range(width):
        radii[offer] = min(radii[offer], about_offer[offer])
    return alone


@routine
def penalise(block: Block, space: Space, cap: float, widest: float) -> bool:
    """Where the assignment makes a cluster too wide, add the penalties of all offers. Says if it did.

    A penalty grows with the excess over the cap, and with the rows beyond it, so that a cluster with several
    such rows can lose them one by one. Past `widest` it forbids.
    """
    listed, radii = 0, block.radii[1]
    for cluster, assigned in enumerate(block.assigned):
        if block.flags[cluster] != UNSURE or assigned < 0:
            continue
        radius = _radius(block, space, cluster, block.offers[assigned, : block.offered[assigned]], cap)
        if radius <= cap:
            continue
        block.flags[cluster] = PENALISED
        listed = listed or _list_offers(block, space)
        alone = _radii(block, space, cluster, listed, cap)
        # Staying as it is must be priced exactly, or a change for the worse could pass for a gain.
        if assigned != cluster:
            radius = _radius(block, space, cluster, block.offers[cluster, : block.offered[cluster]], cap)
        for offer, count in enumerate(block.offered):
            after = radius if offer == cluster else radii[offer] if count else alone
            if after > widest and offer != cluster:
                block.costs[offer, cluster] = FORBIDDEN
            elif after > cap and block.costs[offer, cluster] < FORBIDDEN:
                excess = min((after - cap) / (widest - cap), 1)
                block.costs[offer, cluster] += PENALTY * int(1 + 20 * excess + 2 * block.radii[3, offer])
    return listed > 0
