"""A fresh start for a clustering that mixes categories which its cap keeps apart.

Mixing two of many categories loses little, so the search does it freely, but it makes a cluster wide.
Undoing that for hundreds of clusters takes long chains of moves, and it is better not to begin it.
"""

import numpy as np

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.split import split

FIRST = 1e4
"""A column whose weight is multiplied by this is cut before all others."""


def _loses_no_row(problem: Problem, cells: Longs) -> bool:
    """Whether the rows of each cell can be clustered alone, with no more outliers than the table has."""
    members, starts = group(cells.astype(np.int32))
    values = np.zeros(problem.rows, np.int32) if problem.values is None else problem.values
    judge = problem._replace(harmless=0) if problem.values is None else problem
    spare = problem.quota().outliers
    for rows in np.split(members, starts[1:-1]):
        spare -= judge.quota_of(np.bincount(values[rows])).outliers
        if spare < 0:
            return False
    return True


def separated(problem: Problem, popular: int, labels: Ints, wide: Flags, runner: Runner) -> Ints | None:
    """New labels that keep apart the categories that only `wide` clusters mix; or None if that is no help."""
    members, starts = group(labels)
    cells, weights = np.zeros(problem.rows, np.int64), problem.features.code_weights.copy()
    explained = np.zeros_like(wide)
    for axis, codes in enumerate(problem.features.codes.T):
        mixed = np.minimum.reduceat(codes[members], starts[:-1]) < np.maximum.reduceat(
            codes[members], starts[:-1]
        )
        if not (mixed & ~wide).any():
            finer = np.unique(cells << 32 | codes, return_inverse=True)[1]
            if _loses_no_row(problem, finer):
                cells, explained = finer, explained | mixed
                weights[axis] *= FIRST
    if 2 * explained.sum() <= wide.sum():
        return None
    order, found = split(
        problem.features._replace(code_weights=weights), problem.colours(), popular, problem.l, runner
    )
    labels = np.empty_like(found)
    labels[order] = found
    return labels
