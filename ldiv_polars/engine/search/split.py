"""A first clustering, top down: each cut leaves both halves feasible (Lemma 4).

A piece is sorted along one axis and cut near its middle, but each sensitive value has a cut of its own,
moved just far enough that neither half holds more rows of that value than it has clusters.
Popular values (section 4) go the other way round: each half gets at least one row for each cluster.
"""

import math
from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.engine.compiled import as_int, helper, kernel, routine
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.engine.runner import Runner
from ldiv_polars.space.points import Features

BUCKETS = 1024
SAMPLE = 96
PIECE_ROWS = 1 << 14


class Splitter(NamedTuple):
    features: Features
    values: Ints
    popular: Flags
    need: int  # unpopular rows in a cluster, at least
    order: Ints
    spare: Ints
    spare_values: Ints  # those of the rows in `spare`, once it is sorted
    buckets: Ints
    tally: Longs
    total: Ints  # these three are by value, and all zero between cuts
    natural: Ints
    allowed: Ints


class Piece(NamedTuple):
    """Rows that stand from `start` on. They are copied out, so that small pieces fit the cache."""

    start: int
    features: Features
    values: Ints


@routine
def _widest_axis(splitter: Splitter, start: int, end: int) -> int:
    """The axis on which clusters drawn at random would lose most; code axes follow the span axes."""
    features, order = splitter.features, splitter.spare
    step = max(1, (end - start) // SAMPLE)
    run = min(max(splitter.need, 2), 8)
    best, most = -1, 0.0
    while True:
        for axis in range(features.spans.shape[1] + features.codes.shape[1]):
            loss = 0.0
            first = start
            while first < end - 1:
                last = min(first + run * step + 1, end)
                loss += _width(features, order, axis, first, last, step)
                first += run * step
            if loss > most:
                best, most = axis, loss
        if best >= 0 or step == 1:
            return best
        step = 1


@helper
def _width(features: Features, order: Ints, axis: int, first: int, last: int, step: int) -> float:
    spans = features.spans.shape[1]
    if axis < spans:
        low = high = features.spans[order[first], axis]
        for index in range(first + step, last, step):
            low = min(low, features.spans[order[index], axis])
            high = max(high, features.spans[order[index], axis])
        return features.span_weights[axis] * min(high - low, 1.0)  # type: ignore[no-any-return]
    seen, distinct = 0, 0
    for index in range(first, last, step):
        bit = 1 << (features.codes[order[index], axis - spans] & 63)
        distinct += (seen & bit) == 0
        seen |= bit
    return features.code_weights[axis - spans] * (distinct - 1)  # type: ignore[no-any-return]


@routine
def _list_unpopular(splitter: Splitter, start: int, end: int) -> int:
    """List a piece's unpopular rows in `spare`, from `start` on, and count them."""
    rows = 0
    for row in splitter.order[start:end]:
        splitter.spare[start + rows] = row
        rows += not splitter.popular[splitter.values[row]]
    return rows


@routine
def _sort_buckets(splitter: Splitter, start: int, end: int, count: int) -> None:
    """Sort a piece into `spare` by its `count` buckets. Then bucket b ends at start + tally[b]."""
    buckets, tally = splitter.buckets, splitter.tally
    for bucket in range(count + 1):
        tally[bucket] = 0
    for index in range(start, end):
        tally[buckets[index] + 1] += 1
    for bucket in range(count):
        tally[bucket + 1] += tally[bucket]
    for index in range(start, end):
        row, place = splitter.order[index], start + tally[buckets[index]]
        splitter.spare[place], splitter.spare_values[place] = row, splitter.values[row]
        tally[buckets[index]] += 1


@routine
def _sort_along(splitter: Splitter, start: int, end: int, rows: int, axis: int) -> tuple[int, bool]:
    """Sort a piece into `spare`. Gives the boundary that halves its unpopular rows, and if many tie."""
    features, order, buckets, tally = splitter.features, splitter.order, splitter.buckets, splitter.tally
    count = min(BUCKETS, 4 * rows)
    spans = features.spans.shape[1]
    if axis < spans:
        low = high = np.float64(features.spans[splitter.spare[start], axis])
        for row in splitter.spare[start : start + rows]:
            low, high = min(low, features.spans[row, axis]), max(high, features.spans[row, axis])
        scale = (count - 1) / (high - low)
        for index in range(start, end):
            buckets[index] = int((min(max(features.spans[order[index], axis], low), high) - low) * scale)
    else:
        count = max(count, 64)
        for index in range(start, end):
            buckets[index] = features.codes[order[index], axis - spans] % (count & ~63)
    for bucket in range(count):
        tally[bucket] = 0
    for index in range(start, end):
        tally[buckets[index]] += not splitter.popular[splitter.values[order[index]]]
    boundary, below, best, used = 0, 0, 2 * rows, 0
    for bucket in range(count):
        below += tally[bucket]
        if tally[bucket]:
            used += 1
            if abs(2 * below - rows) < best:
                boundary, best = bucket, abs(2 * below - rows)
    _sort_buckets(splitter, start, end, count)
    return start + tally[boundary], axis >= spans or 2 * used <= rows


@routine
def _sort_by_nearness(splitter: Splitter, start: int, end: int) -> None:
    """Order a piece by distance from the row spare[start], so that the nearest popular rows are kept."""
    features, anchor, count = splitter.features, splitter.spare[start], min(BUCKETS, 16 * (end - start))
    for index in range(start, end):
        row, gap, most = splitter.order[index], 0.0, 1e-30
        for axis, weight in enumerate(features.span_weights):
            gap += weight * min(abs(features.spans[row, axis] - features.spans[anchor, axis]), 1.0)
            most += weight
        for axis, weight in enumerate(features.code_weights):
            gap += weight * (features.codes[row, axis] != features.codes[anchor, axis])
            most += weight
        splitter.buckets[index] = int(math.sqrt(gap / most) * (count - 1))
    _sort_buckets(splitter, start, end, count)
    for index in range(start, end):
        splitter.order[index] = splitter.spare[index]


@routine
def _cut(splitter: Splitter, start: int, end: int) -> int:
    """Cut a piece in two and say where, or return `start` if no cut can lower its loss."""
    values, popular, need, spare = splitter.spare_values, splitter.popular, splitter.need, splitter.spare
    total, natural, allowed = splitter.total, splitter.natural, splitter.allowed
    rows = _list_unpopular(splitter, start, end)
    clusters = rows // need
    axis = _widest_axis(splitter, start, start + rows) if clusters > 1 else -1
    if axis < 0:
        return start
    middle, tied = _sort_along(splitter, start, end, rows, axis)
    wanted, top_left, top_right = 0, 0, 0
    for index in range(start, end):
        value = values[index]
        total[value] += 1
        if index < middle:
            natural[value] += 1
            wanted += not popular[value]
            top_left = max(top_left, natural[value])
        else:
            top_right = max(top_right, total[value] - natural[value])
    left, right = wanted // need, (rows - wanted) // need
    clean = 1 <= top_left <= left and 1 <= top_right <= right
    if not (tied and clean and rows == end - start):
        left = min(max((wanted + need // 2) // need, 1), clusters - 1)
        right = clusters - left
    wanted = min(max(wanted, left * need), rows - right * need)

    # First the rows that must go left, then the nearest that may, until the left half is full.
    goes_left = splitter.buckets
    for index in range(start, end):
        value = values[index]
        if popular[value]:
            must = min(max(natural[value], left), total[value] - right)
        else:
            must = total[value] - right
        goes_left[index] = allowed[value] < must
        allowed[value] += goes_left[index]
        wanted -= goes_left[index] and not popular[value]
    size = 0
    for index in range(start, end):
        value = values[index]
        if wanted > 0 and not goes_left[index] and not popular[value] and allowed[value] < left:
            goes_left[index] = 1
            allowed[value] += 1
            wanted -= 1
        size += goes_left[index]
    front, back = start, start + size
    for index in range(start, end):
        value = values[index]
        total[value] = natural[value] = allowed[value] = 0
        if goes_left[index]:
            splitter.order[front] = spare[index]
            front += 1
        else:
            splitter.order[back] = spare[index]
            back += 1
    return start + size


@routine
def _deal(splitter: Splitter, start: int, end: int, labels: Ints) -> None:
    """Deal a piece round its clusters, value after value, as in the proof of Lemma 4."""
    total, first, dealt = splitter.total, splitter.natural, splitter.allowed
    rows = _list_unpopular(splitter, start, end)
    if rows < end - start:
        _sort_by_nearness(splitter, start, end)
    for row in splitter.order[start:end]:
        total[splitter.values[row]] += 1
    clusters, turn = rows // splitter.need, 0
    for index in range(start, end):
        value = splitter.values[splitter.order[index]]
        if dealt[value] == 0:
            first[value] = turn
            turn += min(total[value], clusters)
        labels[index] = (
            start + (first[value] + dealt[value]) % clusters if dealt[value] < clusters else SUPPRESSED
        )
        dealt[value] += 1
    for index in range(start, end):
        value = splitter.values[splitter.order[index]]
        total[value] = first[value] = dealt[value] = 0


@kernel
def _cut_up(splitter: Splitter, pieces: Ints, once: bool, labels: Ints) -> int:
    """Cut once and say where; or cut to the end, and label each row with an index into its piece.

    `pieces` holds the ends of the pieces to start from.
    """
    ends = np.empty(len(labels) + 1, np.int32)
    start, depth = as_int(0), -1
    for boundary in pieces[::-1]:
        depth += 1
        ends[depth] = boundary
    while depth >= 0:
        end = as_int(ends[depth])
        middle = _cut(splitter, start, end)
        if middle > start:
            if once:
                return middle
            depth += 1
            ends[depth] = middle
            continue
        _deal(splitter, start, end, labels)
        start = end
        depth -= 1
    return 0


def _splitter(features: Features, values: Ints, popular: Flags, need: int) -> Splitter:
    if len(popular) > len(values):
        present, inverse = np.unique(values, return_inverse=True)
        values, popular = inverse.astype(np.int32), popular[present]
    order = np.arange(len(values), dtype=np.int32)
    total, natural, allowed = np.zeros((3, len(popular)), np.int32)
    tally = np.empty(BUCKETS + 1, np.int64)
    spare, spare_values, buckets = np.empty((3, len(values)), np.int32)
    return Splitter(
        features, values, popular, need, order, spare, spare_values, buckets, tally, total, natural, allowed
    )


def split(features: Features, values: Ints, popular: int, l: int, runner: Runner) -> tuple[Ints, Ints]:
    """An order of the rows that keeps neighbours together, and valid labels for the rows in that order.

    The values below `popular` are the popular ones.
    """
    order = np.arange(len(values), dtype=np.int32)
    labels = np.empty_like(order)
    flags = np.arange(int(values.max()) + 1) < popular

    def work(piece: Piece) -> list[Piece]:
        start, features, values = piece
        rows, found = order[start : start + len(values)], labels[start : start + len(values)]
        splitter = _splitter(features, values, flags, l - popular)
        middle = _cut_up(splitter, np.array([len(rows)], np.int32), len(rows) > PIECE_ROWS, found)
        rows[:] = rows[splitter.order]
        if middle:
            halves = zip((start, start + middle), np.split(splitter.order, [middle]), strict=True)
            return [Piece(first, features.take(half), values[half]) for first, half in halves]
        found[found >= 0] += start
        return []

    pieces, levels = [Piece(0, features, values)], (len(order) // PIECE_ROWS).bit_length() + 1
    while pieces:
        runner.report("Splitting the table", min((len(pieces).bit_length() - 1) / levels, 0.99))
        pieces = [half for halves in runner.map(work, pieces) for half in halves]
    return order, labels


def split_clusters(features: Features, members: Ints, starts: Ints, l: int) -> Ints:
    """Labels that cut each of these valid clusters into as many as it has room for."""
    distinct = np.arange(len(members), dtype=np.int32)
    splitter = _splitter(features.take(members), distinct, np.zeros(len(members), np.bool_), l)
    found, labels = np.empty_like(members), np.full(len(features.spans), SUPPRESSED, np.int32)
    _cut_up(splitter, starts[1:], False, found)
    labels[members[splitter.order]] = found
    return labels
