"""Dealing clusters into blocks of neighbours, differently each round, by cuts along random planes."""

import numpy as np

from ldiv_polars.arrays import Bits, Ints, Singles
from ldiv_polars.engine.compiled import as_int, kernel, routine
from ldiv_polars.engine.primitives import draw, select
from ldiv_polars.space.points import Features


@kernel
def positions(features: Features, members: Ints, starts: Ints, central: bool, rng: Bits) -> Features:
    """A position for each cluster: a member picked at random, moved to the cluster's mean if `central`."""
    count = len(starts) - 1
    spans = np.empty((count, features.spans.shape[1]), np.float32)
    codes = np.empty((count, features.codes.shape[1]), np.int32)
    for cluster in range(count):
        start, end = starts[cluster], starts[cluster + 1]
        picked = members[start + draw(rng, end - start)]
        for axis in range(codes.shape[1]):
            codes[cluster, axis] = features.codes[picked, axis]
        for axis in range(spans.shape[1]):
            spans[cluster, axis] = features.spans[picked, axis]
            if central:
                total = np.float32(0)
                for slot in range(start, end):
                    total += features.spans[members[slot], axis]
                spans[cluster, axis] = total / (end - start)
    return Features(spans, features.span_weights, codes, features.code_weights)


@routine
def _project(locations: Features, order: Ints, keys: Singles, start: int, end: int, rng: Bits) -> None:
    """Key each cluster by its side of a plane between two of them."""
    one, two = order[start + draw(rng, end - start)], order[start + draw(rng, end - start)]
    keys[start:end] = 0
    for axis, weight in enumerate(locations.span_weights):
        slope = (locations.spans[one, axis] - locations.spans[two, axis]) * weight * weight
        if slope != 0:
            for index in range(start, end):
                keys[index] += slope * locations.spans[order[index], axis]
    for axis, weight in enumerate(locations.code_weights):
        first, second = locations.codes[one, axis], locations.codes[two, axis]
        if first != second:
            for index in range(start, end):
                code = locations.codes[order[index], axis]
                side = np.float32(np.int32(code == first) - np.int32(code == second))
                keys[index] += np.float32(0.5) * weight * weight * side


@kernel
def arrange(locations: Features, order: Ints, unit: int, spread: int, rng: Bits) -> None:
    """Reorder clusters so that each run of `unit` is drawn from a neighbourhood `spread` times its size."""
    keys = np.empty(len(order), np.float32)
    ends = np.empty(128, np.int64)
    ends[0] = len(order)
    start, depth = as_int(0), 0
    while depth >= 0:
        end = ends[depth]
        runs = (end - start + unit - 1) // unit
        if runs <= spread:
            for index in range(start, end if runs > 1 else start):
                other = index + draw(rng, end - index)
                order[index], order[other] = order[other], order[index]
            start = end
            depth -= 1
            continue
        _project(locations, order, keys, start, end, rng)
        depth += 1
        ends[depth] = start + unit * ((runs + draw(rng, 2)) // 2)
        select(keys, order, start, end, ends[depth])
