"""Dealing clusters into blocks of neighbours, differently each round, by cuts along random planes."""

import numpy as np

from ldiv_polars.arrays import Bits, Ints, Singles
from ldiv_polars.engine.compiled import kernel, routine, whole
from ldiv_polars.engine.primitives import draw, select
from ldiv_polars.space.points import Features


@kernel
def positions(features: Features, members: Ints, starts: Ints, central: bool, chance: Bits) -> Features:
    """A place for each cluster: a member picked by chance, moved to the cluster's mean if `central`."""
    count = len(starts) - 1
    spans = np.empty((count, features.spans.shape[1]), np.float32)
    codes = np.empty((count, features.codes.shape[1]), np.int32)
    for cluster in range(count):
        start, end = starts[cluster], starts[cluster + 1]
        picked = members[start + draw(chance, end - start)]
        for axis in range(codes.shape[1]):
            codes[cluster, axis] = features.codes[picked, axis]
        for axis in range(spans.shape[1]):
            spans[cluster, axis] = features.spans[picked, axis]
            if central:
                total = np.float32(0)
                for seat in range(start, end):
                    total += features.spans[members[seat], axis]
                spans[cluster, axis] = total / (end - start)
    return Features(spans, features.span_weights, codes, features.code_weights)


@routine
def _project(places: Features, order: Ints, keys: Singles, start: int, end: int, chance: Bits) -> None:
    """Key each cluster by its side of a plane between two of them."""
    one, two = order[start + draw(chance, end - start)], order[start + draw(chance, end - start)]
    keys[start:end] = 0
    for axis, weight in enumerate(places.span_weights):
        slope = (places.spans[one, axis] - places.spans[two, axis]) * weight * weight
        if slope != 0:
            for place in range(start, end):
                keys[place] += slope * places.spans[order[place], axis]
    for axis, weight in enumerate(places.code_weights):
        first, second = places.codes[one, axis], places.codes[two, axis]
        if first != second:
            for place in range(start, end):
                code = places.codes[order[place], axis]
                keys[place] += (
                    np.float32(0.5)
                    * weight
                    * weight
                    * np.float32(np.int32(code == first) - np.int32(code == second))
                )


@kernel
def arrange(places: Features, order: Ints, unit: int, spread: int, chance: Bits) -> None:
    """Reorder clusters so that each run of `unit` is drawn from a neighbourhood `spread` times its size."""
    keys = np.empty(len(order), np.float32)
    ends = np.empty(128, np.int64)
    ends[0] = len(order)
    start, depth = whole(0), 0
    while depth >= 0:
        end = ends[depth]
        runs = (end - start + unit - 1) // unit
        if runs <= spread:
            for place in range(start, end if runs > 1 else start):
                other = place + draw(chance, end - place)
                order[place], order[other] = order[other], order[place]
            start = end
            depth -= 1
            continue
        _project(places, order, keys, start, end, chance)
        depth += 1
        ends[depth] = start + unit * ((runs + draw(chance, 2)) // 2)
        select(keys, order, start, end, ends[depth])
