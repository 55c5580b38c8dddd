"""Where a row could go: lists of clusters, in an order that keeps neighbours together."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Bits, Ints
from ldiv_polars.engine.compiled import as_int, helper, kernel, routine
from ldiv_polars.engine.invariance.clusters import State, seats_for, signature_of
from ldiv_polars.engine.invariance.shares import FREE, HARMLESS
from ldiv_polars.engine.primitives import draw, select
from ldiv_polars.space.points import Features

LEAF = 8


class Candidates(NamedTuple):
    """List 0 holds the free clusters. Then each value has a list of the clusters where a newcomer could
    hold it, and each signature a list of its clusters.
    """

    clusters: Ints
    starts: Ints
    own: Ints  # by row: its list, and its offset there
    offsets: Ints
    free_offsets: Ints  # by row: its offset in list 0


@kernel
def ordering(features: Features, rng: Bits) -> Ints:
    """The rows, halved again and again by which of two rows they are nearer to."""
    order = np.arange(len(features.spans), dtype=np.int32)
    keys, ends = np.empty(len(order), np.float32), np.empty(64, np.int64)
    start, depth, ends[0] = np.int64(0), 0, len(order)
    while depth >= 0:
        end = ends[depth]
        if end - start <= LEAF:
            start, depth = end, depth - 1
            continue
        one, two = order[start + draw(rng, end - start)], order[start + draw(rng, end - start)]
        for offset in range(start, end):
            row, key = order[offset], np.float32(0)
            for axis, weight in enumerate(features.span_weights):
                span = features.spans[row, axis]
                key += weight * (
                    abs(span - features.spans[one, axis]) - abs(span - features.spans[two, axis])
                )
            for axis, weight in enumerate(features.code_weights):
                code = features.codes[row, axis]
                key += weight * (
                    np.float32(code == features.codes[two, axis])
                    - np.float32(code == features.codes[one, axis])
                )
            keys[offset] = key
        depth += 1
        ends[depth] = (start + end) // 2
        select(keys, order, start, end, ends[depth])  # type: ignore[arg-type]
    return order


@routine
def _open_values(state: State, cluster: int, signature: int, found: Ints) -> int:
    """Write the values that newcomers hold in a cluster, or could, each once. Gives their number."""
    size, count, protected = state.sizes[cluster], 0, signature != FREE
    for offset in range(size if signature == FREE else state.lengths[signature]):
        if signature == FREE:
            row = state.members[cluster, offset]
            value, room = state.values[row], 1
            protected |= state.counted_as[row] != HARMLESS
        else:
            value = state.signatures[signature, offset]
            room = seats_for(state, signature, value)
            for row in state.members[cluster, :size]:
                room -= state.values[row] == value and state.numbers[row] != FREE
        for earlier in range(count):
            room *= found[earlier] != value
        if room > 0:
            found[count] = value
            count += 1
    return count if protected else 0


@kernel
def list_candidates(state: State, order: Ints, values: int) -> Candidates:
    """A cluster stands where its first member does in `order`."""
    rows = len(order)
    most = 2 * len(state.sizes) + rows
    for cluster, size in enumerate(state.sizes):
        most += max(state.lengths[signature_of(state, cluster)] - size, 0) if size else 0
    lists, listed, count = np.empty(most, np.int32), np.empty(most, np.int32), 0
    sizes = np.zeros(1 + values + len(state.lengths), np.int32)
    own, offsets, free_offsets = np.empty(rows, np.int32), np.empty(rows, np.int32), np.empty(rows, np.int32)
    for row in order:
        own[row] = 1 + (state.values[row] if state.numbers[row] == FREE else values + state.numbers[row])
        offsets[row], free_offsets[row] = sizes[own[row]], sizes[0]
        cluster = as_int(state.labels[row])
        if state.members[cluster, 0] != row:
            continue
        signature, first = signature_of(state, cluster), count
        lists[first] = 0 if signature == FREE else 1 + values + signature
        count += 1 + _open_values(state, cluster, signature, lists[first + 1 :])
        for entry in range(first + 1, count):
            lists[entry] += 1
        for entry in range(first, count):
            listed[entry] = cluster
            sizes[lists[entry]] += 1
    starts = np.zeros(len(sizes) + 1, np.int32)
    for number, size in enumerate(sizes):
        starts[number + 1] = starts[number] + size
    clusters = np.empty(count, np.int32)
    for entry in range(count - 1, -1, -1):
        sizes[lists[entry]] -= 1
        clusters[starts[lists[entry]] + sizes[lists[entry]]] = listed[entry]
    return Candidates(clusters, starts, own, offsets, free_offsets)


@helper
def window(candidates: Candidates, number: int, offset: int, width: int) -> tuple[int, int]:
    """The first and the count of up to `width` entries of a list, about an offset in it."""
    start, length = candidates.starts[number], candidates.starts[number + 1] - candidates.starts[number]
    count = min(width, length)
    return start + max(0, min(offset - count // 2, length - count)), count
