"""Rows as arrays: the points that distances are measured on, and the features that loss is."""

from typing import NamedTuple

from ldiv_polars.arrays import Floats, Ints, Longs, Singles

GOWER, EUCLIDEAN, CHEBYSHEV, MATRIX = range(4)

MISSING = 3.0
"""The coordinate of a missing number: at least 1 from everything in [0, 1]."""


class Space(NamedTuple):
    """Rows as points of a metric space. All arrays are C-contiguous and writable.

    The gap on an axis is min(|a - b|, 1), so numbers are scaled to [0, 1] and categories are whole
    numbers. Each of the first `spheres` triples of axes is one position in three dimensions; its gap is
    min(straight-line distance, 1), and its weight stands at its first axis.

    GOWER is the sum of weight * gap, EUCLIDEAN the root of the sum of weight * gap², and CHEBYSHEV the
    largest weight * gap. Under MATRIX the only axis holds each row's index into `matrix`, which is
    otherwise of shape (0, 0).
    """

    points: Floats
    weights: Floats
    spheres: int
    norm: int
    matrix: Floats

    def take(self, rows: Ints | Longs) -> "Space":
        return self._replace(points=self.points.take(rows, axis=0))


class Features(NamedTuple):
    """What information loss is measured on. Either matrix may have no columns.

    Each row of a cluster loses weight * min(max - min, 1) on a column of `spans`, and
    weight * (distinct codes - 1) on a column of `codes`. Codes count from 0.
    """

    spans: Singles
    span_weights: Singles
    codes: Ints
    code_weights: Singles

    def take(self, rows: Ints | Longs) -> "Features":
        return self._replace(spans=self.spans.take(rows, axis=0), codes=self.codes.take(rows, axis=0))
