"""A first clustering, top down. After each cut, people near it change sides until both halves are valid.

That carries values over long distances, which local search does only slowly. Some clusters may be invalid.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Bits, Ints
from ldiv_polars.engine.compiled import as_int, helper, kernel, routine
from ldiv_polars.engine.general.limits import BY_EQUALITY, Limits
from ldiv_polars.engine.general.tally import (
    PEOPLE,
    Tally,
    clear,
    count_all,
    new_tally,
    violation_with,
)
from ldiv_polars.engine.primitives import draw, stream
from ldiv_polars.engine.runner import Runner
from ldiv_polars.space.points import Features

MARGIN = 0.87
"""Halves are held to this part of t, since small clusters cannot match their piece's shares exactly."""

SMALL = 8
"""A piece with room for fewer clusters than this stays whole if its halves are far from valid."""

BUCKETS, SAMPLE, LONGEST_RUN, CLASSES = 1024, 128, 12, 4
PIECE_PEOPLE = 1 << 13
PATIENCE = 300
"""The most counters to look at in one cut, for each person."""


class Cutter(NamedTuple):
    features: Features  # by person
    classes: Ints  # by person: one of a few classes of like profiles
    rng: Bits
    # Scratch.
    ordered: Ints
    sides: Ints
    ends: Ints


@helper
def _widest_axis(cutter: Cutter, piece: Ints, size: int) -> int:
    """The axis on which clusters drawn at random would lose most; code axes follow the span axes.

    They are drawn from one class each: a spread between classes is one that the rule would not let go.
    """
    features, sample, spans = cutter.features, cutter.ends, cutter.features.spans.shape[1]
    run, drawn = min(max(size, 2), LONGEST_RUN), 0
    while drawn < min(SAMPLE, 2 * len(piece)):
        sample[drawn] = piece[draw(cutter.rng, len(piece))]
        for seat in range(drawn + 1, drawn + run):
            for _ in range(2 * CLASSES if len(piece) > CLASSES * size else 1):
                sample[seat] = piece[draw(cutter.rng, len(piece))]
                if cutter.classes[sample[seat]] == cutter.classes[sample[drawn]]:
                    break
        drawn += run
    best, most = 0, 0.0
    for axis in range(spans + features.codes.shape[1]):
        loss = 0.0
        for first in range(0, drawn, run):
            low, high, seen = np.inf, -np.inf, 0
            for person in sample[first : first + run]:
                if axis < spans:
                    low, high = (
                        min(low, features.spans[person, axis]),
                        max(high, features.spans[person, axis]),
                    )
                else:
                    bit = 1 << (features.codes[person, axis - spans] & 63)
                    loss += features.code_weights[axis - spans] * (seen != 0 and not seen & bit)
                    seen |= bit
            loss += features.span_weights[axis] * min(high - low, 1.0) if axis < spans else 0.0
        best, most = (axis, loss) if loss > most else (best, most)
    return best


@helper
def _sort_along(cutter: Cutter, piece: Ints, axis: int, size: int) -> int:
    """Sort a piece into `ordered`, by buckets. Gives the place near its middle at which to cut."""
    features, keys, ends = cutter.features, cutter.sides, cutter.ends
    spans, buckets = features.spans.shape[1], max(64, min(BUCKETS, 4 * len(piece)))
    low, high = np.inf, -np.inf
    for person in piece[: len(piece) * (axis < spans)]:
        low, high = min(low, features.spans[person, axis]), max(high, features.spans[person, axis])
    scale = (buckets - 1) / max(high - low, 1e-30)
    ends[: buckets + 1] = 0
    for index, person in enumerate(piece):
        if axis < spans:
            keys[index] = int((features.spans[person, axis] - low) * scale)
        else:
            keys[index] = features.codes[person, axis - spans] % buckets if features.codes.shape[1] else 0
        ends[keys[index] + 1] += 1
    middle = used = 0
    for bucket in range(buckets):
        used += ends[bucket + 1] > 0
        ends[bucket + 1] += ends[bucket]
        if abs(2 * ends[bucket + 1] - len(piece)) < abs(2 * middle - len(piece)):
            middle = ends[bucket + 1]
    for index, person in enumerate(piece):
        cutter.ordered[ends[keys[index]]] = person
        ends[keys[index]] += 1
    # A cut between tied values stays there. Any other leaves a whole number of clusters on its left.
    if used == 1 or (axis < spans and 2 * used > len(piece)):
        middle = ((len(piece) // 2 if used == 1 else middle) + size // 2) // size * size
    return min(max(middle, size), len(piece) - size)


@routine
def _strain(limits: Limits, tally: Tally) -> float:
    """Least where both halves are valid, or else where halves and limits share the violation evenly."""
    for side in range(2):
        violation_with(limits, tally, side, as_int(-1))
    return tally.strain[0] + tally.strain[1]  # type: ignore[no-any-return]


@helper
def _balance(cutter: Cutter, limits: Limits, tally: Tally, people: int, middle: int) -> None:
    """Give each sorted person a side. Outwards from the cut, and twice, those who lower the strain cross."""
    ordered, sides = cutter.ordered[:people], cutter.sides
    sides[:middle], sides[middle:people] = 0, 1
    for side in range(2):
        clear(limits, tally, side)
        count_all(limits, tally, side, ordered[middle:] if side else ordered[:middle], as_int(1))
    strain, patience = _strain(limits, tally), PATIENCE * people
    for turn in range(4 * people):
        if not strain or patience < 0:
            break
        side, away = turn & 1, turn // 2 % people
        index = middle + away if side else middle - 1 - away
        if 0 <= index < people and sides[index] == side and tally.totals[side, PEOPLE] > limits.usual_size:
            for length in tally.lengths[side]:
                patience -= length
            for sign in (1, -1):
                count_all(limits, tally, side, ordered[index : index + 1], -sign)
                count_all(limits, tally, 1 - side, ordered[index : index + 1], sign)
                found = _strain(limits, tally) if sign > 0 else strain
                if found < strain:
                    strain, sides[index] = found, 1 - side
                    break


@kernel
def _cut_up(
    cutter: Cutter, limits: Limits, tighter: Limits, tally: Tally, order: Ints, once: bool, labels: Ints
) -> int:
    """Cut once and say where; or cut to the end, and label each person with one of their cluster."""
    stack, start, depth = np.empty(len(order) + 1, np.int64), as_int(0), as_int(0)
    stack[0] = len(order)
    while depth >= 0:
        piece, size = order[start : stack[depth]], limits.usual_size
        whole = len(piece) < 2 * size
        if not whole:
            middle = _sort_along(cutter, piece, _widest_axis(cutter, piece, size), size)
            _balance(cutter, tighter, tally, len(piece), middle)
            whole = len(piece) < SMALL * size and _strain(limits, tally) * size > 1
        if whole:
            for person in piece:
                labels[person] = piece[0]
            start, depth = stack[depth], depth - 1
            continue
        left, right = 0, tally.totals[0, PEOPLE]
        for index in range(len(piece)):
            piece[right if cutter.sides[index] else left] = cutter.ordered[index]
            left, right = left + 1 - cutter.sides[index], right + cutter.sides[index]
        if once:
            return left
        depth += 1
        stack[depth] = start + left
    return 0


def cut_up(
    features: Features, limits: Limits, profiles: Ints, order: Ints, starts: Ints, runner: Runner
) -> Ints:
    """Labels that cut up each piece order[starts[p]:starts[p + 1]]. Neighbours end up together there."""
    counts = np.bincount(profiles)
    classes = ((counts.cumsum() - (counts + 1) // 2) * CLASSES // len(profiles)).astype(np.int32)[profiles]
    tighter, labels = limits._replace(limits=limits.limits.copy()), np.arange(len(profiles), dtype=np.int32)
    tighter.limits["level"][tighter.limits["test"] >= BY_EQUALITY] *= MARGIN

    def cut(piece: tuple[int, int]) -> list[tuple[int, int]]:
        start, end = piece
        ordered, sides = np.empty((2, end - start), np.int32)
        cutter = Cutter(
            features, classes, stream(start, end), ordered, sides, np.empty(BUCKETS + 1, np.int32)
        )
        middle = _cut_up(
            cutter, limits, tighter, new_tally(limits), order[start:end], end - start > PIECE_PEOPLE, labels
        )
        return [(start, start + middle), (start + middle, end)] if middle else []

    pieces = list(zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True))
    while pieces:
        runner.report("Splitting the table", min(len(pieces) * PIECE_PEOPLE / len(order), 1.0))
        pieces = [half for halves in runner.map(cut, pieces) for half in halves]
    return labels
