"""Where a row could go: lists of clusters, in an order that keeps neighbours together."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Bits, Ints
from ldiv_polars.engine.compiled import helper, kernel
from ldiv_polars.engine.invariance.clusters import FREE, NOBODY, Hall, class_of, holder
from ldiv_polars.engine.primitives import draw, select
from ldiv_polars.space.points import Features

LEAF = 8


class Venues(NamedTuple):
    """List 0 holds the free clusters. Then each value has a list of the clusters where a newcomer could
    hold it, and each signature a list of its clusters.
    """

    clusters: Ints
    starts: Ints
    own: Ints  # by row: its list, and its place there
    places: Ints
    free_places: Ints  # by row: its place in list 0


@kernel
def walk(features: Features, chance: Bits) -> Ints:
    """The rows, halved again and again by which of two rows they are nearer to."""
    order = np.arange(len(features.spans), dtype=np.int32)
    keys, ends = np.empty(len(order), np.float32), np.empty(64, np.int64)
    start, depth, ends[0] = np.int64(0), 0, len(order)
    while depth >= 0:
        end = ends[depth]
        if end - start <= LEAF:
            start, depth = end, depth - 1
            continue
        one, two = order[start + draw(chance, end - start)], order[start + draw(chance, end - start)]
        for place in range(start, end):
            row, key = order[place], np.float32(0)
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
            keys[place] = key
        depth += 1
        ends[depth] = (start + end) // 2
        select(keys, order, start, end, ends[depth])  # type: ignore[arg-type]
    return order


@kernel
def list_venues(hall: Hall, order: Ints, values: int) -> Venues:
    """A cluster stands where its first member does in `order`."""
    rows = len(order)
    most = 2 * len(hall.sizes) + rows
    for cluster, size in enumerate(hall.sizes):
        most += max(hall.lengths[class_of(hall, cluster)] - size, 0) if size else 0
    lists, listed, count = np.empty(most, np.int32), np.empty(most, np.int32), 0
    sizes = np.zeros(1 + values + len(hall.lengths), np.int32)
    own, places, free_places = np.empty(rows, np.int32), np.empty(rows, np.int32), np.empty(rows, np.int32)
    for row in order:
        own[row] = 1 + (hall.values[row] if hall.classes[row] == FREE else values + hall.classes[row])
        places[row], free_places[row] = sizes[own[row]], sizes[0]
        cluster = hall.labels[row]
        if hall.members[cluster, 0] != row:
            continue
        signature, first = class_of(hall, cluster), count
        lists[count] = 0 if signature == FREE else 1 + values + signature
        count += 1
        for seat in range(hall.sizes[cluster] if signature == FREE else hall.lengths[signature]):
            value = (
                hall.values[hall.members[cluster, seat]]
                if signature == FREE
                else hall.signatures[signature, seat]
            )
            seated = holder(hall, cluster, value)
            if seated == NOBODY or hall.classes[seated] == FREE:
                lists[count] = 1 + value
                count += 1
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
    return Venues(clusters, starts, own, places, free_places)


@helper
def window(venues: Venues, number: int, place: int, width: int) -> tuple[int, int]:
    """The first and the count of up to `width` entries of a list, about a place in it."""
    start, length = venues.starts[number], venues.starts[number + 1] - venues.starts[number]
    count = min(width, length)
    return start + max(0, min(place - count // 2, length - count)), count
