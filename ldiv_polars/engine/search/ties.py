"""Tables of many equal rows: most of such a table is one small table, repeated."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.engine.primitives import ranges
from ldiv_polars.engine.problem import SUPPRESSED, Problem

PATTERN_ROWS = 25_000
"""A pattern is no smaller, since each copy repeats the loss that its rounding causes."""

FEWEST_COPIES = 6
TRIES = 24


def runs_of(problem: Problem) -> Longs:
    """Where each run of equal rows starts. In canonical order, equal rows stand together."""
    differs = np.zeros(problem.rows - 1, np.bool_)
    for column in (*problem.space.points.T, *([] if problem.values is None else [problem.values])):
        differs |= column[1:] != column[:-1]
    return np.concatenate([[0], np.flatnonzero(differs) + 1])


class Repetition(NamedTuple):
    """The table is `copies` times the rows `pattern`, and the rows `rest`."""

    pattern: Longs
    strides: Longs  # copy k of the pattern is pattern + k * strides
    copies: int
    rest: Longs

    def labels(self, of_pattern: Ints, of_rest: Ints) -> Ints:
        labels = np.empty(len(self.pattern) * self.copies + len(self.rest), np.int32)
        labels[self.rest] = of_rest
        for copy in range(self.copies):
            first = len(self.rest) + copy * len(self.pattern)
            labels[self.pattern + copy * self.strides] = of_pattern + first * (of_pattern != SUPPRESSED)
        return labels


def repetition(problem: Problem, runs: Longs) -> Repetition | None:
    """A pattern that saves much work, if there is one whose parts suppress no more rows than the whole."""
    sizes = np.diff(runs, append=problem.rows)
    ideal = min(int(np.sqrt(2 * problem.rows / len(runs))), problem.rows // PATTERN_ROWS)
    if ideal <= FEWEST_COPIES:
        return None

    def outliers(part: Longs) -> int:
        """A part with no cluster counts as too many."""
        if part.sum() < problem.l:
            return problem.rows
        if problem.values is None:
            return 0
        found = problem.quota_of(np.bincount(problem.values[runs], part).astype(np.int64))
        return found.outliers if found.clusters else problem.rows

    fewest = outliers(sizes)
    for divisor in range(ideal, ideal + TRIES):
        # One copy stays with the rest, to fill the clusters of the rare rows.
        shares, copies = sizes // divisor, divisor - 1
        rest = sizes - copies * shares
        if copies * outliers(shares) + outliers(rest) == fewest:
            pattern, others = ranges(runs, shares), ranges(runs + copies * shares, rest)
            return Repetition(pattern, np.repeat(shares, shares), copies, others)
    return None
