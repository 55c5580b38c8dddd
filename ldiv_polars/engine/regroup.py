"""The moves that change the number of clusters: dissolving one, and founding one from spare rows."""

import numpy as np

from ldiv_polars.engine.block import Block, capped_radius, outline, price
from ldiv_polars.engine.compiled import helper, routine
from ldiv_polars.engine.primitives import draw
from ldiv_polars.engine.problem import Bits, Space


@helper
def _holds(block: Block, place: int, value: int) -> bool:
    found = False
    for seat in range(block.sizes[place]):
        found |= block.values[block.members[place, seat]] == value
    return found


@routine
def _move(block: Block, source: int, seat: int, target: int) -> float:
    """Move a row, and give the change in loss."""
    before = block.loss[source] + block.loss[target]
    block.members[target, block.sizes[target]] = block.members[source, seat]
    block.sizes[target] += 1
    block.sizes[source] -= 1
    block.members[source, seat] = block.members[source, block.sizes[source]]
    outline(block, source)
    outline(block, target)
    return np.float64(block.loss[source] + block.loss[target] - before)


@routine
def _fits(block: Block, space: Space, place: int, cap: float) -> bool:
    return cap == np.inf or capped_radius(block, space, place, block.sizes[place], -1, cap) <= cap


@routine
def _dissolve(block: Block, space: Space, place: int, cap: float, slack: float) -> None:
    """Send each row of a cluster to its cheapest host, if that lowers the loss."""
    size, hosts = block.sizes[place], block.reach
    allowance = block.loss[place] + slack
    moved = 0
    while moved < size:
        row = block.members[place, size - 1 - moved]
        price(block, row)
        host, least = -1, allowance
        for other in range(len(block.sizes)):
            growth = block.line[other] * block.factor[other] - block.loss[other]
            if (
                growth < least
                and other != place
                and 1 < block.sizes[other] < block.members.shape[1]
                and not _holds(block, other, block.values[row])
            ):
                host, least = other, growth
        if host < 0:
            break
        _move(block, place, size - 1 - moved, host)
        hosts[moved] = host
        moved += 1
        allowance -= least
        if not _fits(block, space, host, cap):
            break
    else:
        return
    for undo in range(moved - 1, -1, -1):
        host = int(hosts[undo])
        _move(block, host, block.sizes[host] - 1, place)


@helper
def _loss_with(block: Block, place: int, row: int) -> float:
    loss = block.code_loss[place]
    for axis, weight in enumerate(block.span_weights):
        span = block.spans[row, axis]
        loss += min(max(block.high[axis, place], span) - min(block.low[axis, place], span), weight)
    for axis, weight in enumerate(block.code_weights):
        if not block.masks[axis, place] & block.bits[row, axis]:
            loss += weight
    return loss  # type: ignore[no-any-return]


@routine
def _found(
    block: Block, space: Space, l: int, place: int, donor: int, seat: int, cap: float, slack: float
) -> None:
    """Start a cluster at an empty place from one spare row and the nearest others, if that lowers the loss."""
    donors, change, moved, fits = block.reach, 0.0, 0, True
    while donor >= 0:
        donors[moved] = donor
        moved += 1
        change += _move(block, donor, seat, place)
        fits = fits and _fits(block, space, donor, cap)
        donor, least = -1, np.inf
        for other in range(len(block.sizes) if moved < l else 0):
            if block.sizes[other] > l:
                relief = block.loss[other] / block.sizes[other]
                for candidate in range(block.sizes[other]):
                    row = block.members[other, candidate]
                    cost = _loss_with(block, place, row) * l * block.scale[0] - relief
                    if cost < least and not _holds(block, place, block.values[row]):
                        donor, seat, least = other, candidate, cost
    if moved == l and change <= slack and fits and _fits(block, space, place, cap):
        return
    for undo in range(moved - 1, -1, -1):
        _move(block, place, undo, int(donors[undo]))


@routine
def regroup(block: Block, space: Space, l: int, cap: float, heat: float, chance: Bits) -> None:
    """Try to dissolve each cluster, and to found one from each that has rows to spare."""
    width = len(block.sizes)
    slack = heat * block.scale[0]
    block.offered[:] = -1
    spare = 0
    for place in range(width):
        outline(block, place)
        spare += max(block.sizes[place] - l, 0)
    empty = 0
    for place in range(width):
        size = block.sizes[place]
        if size > l and spare >= l:
            while empty < width and block.sizes[empty]:
                empty += 1
            if empty < width:
                _found(block, space, l, empty, place, draw(chance, size), cap, slack)
        if block.sizes[place] > 1 and block.loss[place] > 0:
            _dissolve(block, space, place, cap, 0.0)
