"""Distances between rows."""

import math

import numpy as np

from ldiv_polars.arrays import Floats, Ints
from ldiv_polars.engine.compiled import helper, kernel, routine
from ldiv_polars.space.points import CHEBYSHEV, EUCLIDEAN, GOWER, MATRIX, Space


@helper
def add_gap(norm: int, total: float, weight: float, gap: float) -> float:
    gap = min(gap, 1.0)
    if norm == GOWER:
        return total + weight * gap
    if norm == CHEBYSHEV:
        return max(total, weight * gap)
    return total + weight * gap * gap


@helper
def distance_to_box(space: Space, here: Floats, row: int, low: Floats, high: Floats, box: int) -> float:
    """The distance from here[row] to the nearest point between low[box] and high[box].

    Rounding is monotone, so this never exceeds the computed distance to a point in the box.
    """
    total = 0.0
    for sphere in range(space.spheres):
        square = 0.0
        for axis in range(3 * sphere, 3 * sphere + 3):
            square += max(low[box, axis] - here[row, axis], here[row, axis] - high[box, axis], 0.0) ** 2
        total = add_gap(space.norm, total, space.weights[3 * sphere], math.sqrt(square))
    for axis in range(3 * space.spheres, here.shape[1]):
        gap = max(low[box, axis] - here[row, axis], here[row, axis] - high[box, axis], 0.0)
        total = add_gap(space.norm, total, space.weights[axis], gap)
    return math.sqrt(total) if space.norm == EUCLIDEAN else total


@helper
def distance_between(space: Space, here: Floats, row: int, there: Floats, other: int) -> float:
    """The distance from here[row] to there[other], under the space's metric."""
    if space.norm == MATRIX:
        return float(space.matrix[int(here[row, 0]), int(there[other, 0])])
    return distance_to_box(space, here, row, there, there, other)


@helper
def distance(space: Space, row: int, other: int) -> float:
    return distance_between(space, space.points, row, space.points, other)


@routine
def distances_from(space: Space, row: int, others: Ints, columns: Floats, found: Floats) -> None:
    """Fill `found` with the distances to the first of `others`, whose points `columns` holds axis first.

    The loops compile to vector code, and give the very bits that `distance` gives.
    """
    if space.spheres or space.norm != GOWER:
        for other in range(len(found)):
            found[other] = distance(space, row, others[other])
        return
    for other in range(len(found)):
        found[other] = 0.0
    for axis, weight in enumerate(space.weights):
        here, column = space.points[row, axis], columns[axis]
        for other in range(len(found)):
            gap = abs(column[other] - here)
            found[other] += weight * (gap if gap < 1.0 else 1.0)


@kernel
def pairwise(space: Space) -> Floats:
    """The full matrix of distances, for small tables."""
    rows = len(space.points)
    matrix = np.empty((rows, rows))
    for row in range(rows):
        for other in range(rows):
            matrix[row, other] = distance(space, row, other)
    return matrix


@kernel
def distances_to(space: Space, there: Floats) -> Floats:
    """The distance from each row to the point in the same row of `there`, or to its only point."""
    found = np.empty(len(space.points))
    for row in range(len(found)):
        found[row] = distance_between(space, space.points, row, there, min(row, len(there) - 1))
    return found
