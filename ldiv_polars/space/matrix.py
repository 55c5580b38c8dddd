"""A metric space given as a matrix of distances."""

import numpy as np
from numpy.typing import ArrayLike

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.errors import InputError
from ldiv_polars.limits import MOST_MATRIX_ROWS
from ldiv_polars.space.points import MATRIX, Features, Space

_LANDMARKS = 8
_BLOCK = 256
_ROUNDING = 1e-6
"""The share of a distance by which its mirror image may differ: sums along a path depend on direction."""

_TIE_ROUNDS = 200


def checked_matrix(distances: ArrayLike) -> Floats:
    """A private, exactly symmetric copy."""
    try:
        given = np.asarray(distances)
    except (TypeError, ValueError) as error:
        raise InputError(
            "distances= must be a square matrix of numbers, with rows of equal length."
        ) from error
    if given.ndim != 2 or given.shape[0] != given.shape[1]:
        raise InputError(
            f"distances= must be a dense square matrix, one row and column for each row of the table, "
            f"but its shape is {given.shape}."
        )
    if len(given) > MOST_MATRIX_ROWS:
        raise InputError(
            f"distances= has {len(given):,} rows, and the limit is {MOST_MATRIX_ROWS:,}. "
            "Describe the rows by columns and use metric=, which needs no matrix."
        )
    if given.dtype.kind not in "biuf":
        raise InputError(f"distances= must hold real numbers, not {given.dtype} values.")
    matrix = np.array(given, dtype=np.float64, order="C")
    for start in range(0, len(matrix), _BLOCK):
        block = matrix[start : start + _BLOCK]
        _refuse(np.isnan(block), start, "NaN", "Give every distance.")
        _refuse(np.isinf(block), start, "an infinite distance", "Connect the parts, or part them with by=.")
        _refuse(block < 0, start, "a negative distance", "Distances are 0 or more.")
    for start in range(0, len(matrix), _BLOCK):
        block, mirror = matrix[start : start + _BLOCK], matrix[:, start : start + _BLOCK].T
        larger = np.maximum(block, mirror)
        uneven = np.abs(block - mirror) > _ROUNDING * larger
        _refuse(uneven, start, "an entry that is not symmetric", "Use np.maximum(d, d.T).")
        block[:] = larger + 0.0
    if (matrix.diagonal() > _ROUNDING * matrix.max(initial=0.0)).any():
        raise InputError("The diagonal of distances= must be 0: a row is at no distance from itself.")
    np.fill_diagonal(matrix, 0.0)
    return matrix


def _refuse(faulty: np.ndarray, start: int, fault: str, advice: str) -> None:
    if faulty.any():
        row, column = np.argwhere(faulty)[0]
        raise InputError(f"distances= has {fault} at [{start + row}, {column}]. {advice}")


def matrix_space(matrix: Floats, rows: Longs) -> Space:
    return Space(rows.astype(np.float64).reshape(-1, 1), np.ones(1), 0, MATRIX, matrix)


def landmark_features(matrix: Floats, rows: Longs) -> Features:
    """Each row's distances to a few rows that lie far apart. Their spread in a cluster tracks its width."""
    columns: list[Floats] = []
    nearest = matrix[rows[0], rows]
    for _ in range(_LANDMARKS):
        columns.append(matrix[rows[nearest.argmax()], rows])
        nearest = columns[0] if len(columns) == 1 else np.minimum(nearest, columns[-1])
        if not nearest.any():
            break
    stacked = np.column_stack(columns)
    spans = (stacked / (stacked.max() or 1.0)).astype(np.float32)
    weights = np.full(len(columns), 1 / len(columns), np.float32)
    return Features(spans, weights, np.empty((len(rows), 0), np.int32), np.empty(0, np.float32))


def break_ties(matrix: Floats, order: Longs, classes: Longs) -> Longs:
    """Reorder rows of one class by their place in the space, so that input order does not decide.

    `classes` ascends along `order`. Rows are told apart by a digest of their distances to each class, and
    then, where the space is symmetric, by their distance to one of them.
    """
    salt = np.empty(len(order), np.uint64)
    salt[order] = mixed(classes.astype(np.uint64) + np.uint64(1))
    blocks = (matrix[start : start + _BLOCK].view(np.uint64) for start in range(0, len(matrix), _BLOCK))
    key: np.ndarray = np.concatenate([mixed(block ^ salt).sum(axis=1) for block in blocks])[order]
    for _ in range(_TIE_ROUNDS):
        moved = np.lexsort((key, classes))
        order, classes, key = order[moved], classes[moved], key[moved]
        tied = (classes[1:] == classes[:-1]) & (key[1:] == key[:-1])
        classes = np.concatenate([[0], np.cumsum(~tied)])
        apart = np.flatnonzero(tied & (matrix[order[1:], order[:-1]] > 0))
        if not len(apart):
            break
        key = matrix[order[np.searchsorted(classes, classes[apart[0]])], order]
    return order


def mixed(bits: np.ndarray) -> np.ndarray:
    """A hash of 64-bit numbers that is the same in every version of every library."""
    bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray((bits ^ (bits >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9))


def members_of(labels: Ints) -> list[Longs]:
    """The rows of each cluster, in the order of the labels."""
    rows = np.argsort(labels, kind="stable")
    rows = rows[labels[rows] >= 0]
    return np.split(rows, np.flatnonzero(np.diff(labels[rows])) + 1)
