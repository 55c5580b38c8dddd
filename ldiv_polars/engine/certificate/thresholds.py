"""The search for the threshold: a proven bound below, the best radius so far above."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ldiv_polars.arrays import Floats
from ldiv_polars.engine.geometry.kd_tree import KdTree, distinct_points
from ldiv_polars.engine.geometry.metric import pairwise

FEW_POINTS = 1_500

TOLERANCE = 1e-6
"""The share by which distances may miss the triangle inequality: a matrix may come in single precision."""


Attempt: TypeAlias = Callable[[float], float | None]


class Thresholds:
    """The values that a distance can take: listed where the table has few points, and else any float."""

    def __init__(self, tree: KdTree) -> None:
        self.listed: Floats | None = None
        # The first entries of a large table are enough to show that its points are many.
        for points in (tree.space.points[: 100 * FEW_POINTS], tree.space.points):
            if len(firsts := distinct_points(points)[1]) > FEW_POINTS:
                return
        self.listed = np.unique(pairwise(tree.space.take(firsts)))

    def at_least(self, bound: float) -> float:
        """A bound on a distance, raised to the next value that one can take."""
        if self.listed is None or bound > self.listed[-1]:
            return bound
        # The triangle inequality, which halves a bound, holds only up to rounding.
        return max(bound, float(self.listed[np.searchsorted(self.listed, bound * (1 - TOLERANCE))]))

    def above(self, limit: float) -> float:
        """The least distance that can exceed the limit."""
        if self.listed is None or limit >= self.listed[-1]:
            return float(np.nextafter(limit, np.inf))
        return float(self.listed[np.searchsorted(self.listed, limit, side="right")])


def bisect(attempt: Attempt, low: float, high: float, thresholds: Thresholds, slack: float = 0.0) -> float:
    """Raise `low` towards `high` until they meet, or are within a share `slack`. Gives the last `low`.

    `attempt(t)` gives None, and `low` moves above t; or a new `high`, which is at most t.
    Success need not be monotone in t.
    """
    limit, failures = low, 0
    while low < high * (1 - slack):
        reached = attempt(limit)
        if reached is None:
            low, failures = thresholds.above(limit), failures + 1
        else:
            high, failures = reached, 0
        # A run of failures suggests that no distance is left between the two: test just below `high`.
        last = float(np.nextafter(high, 0))
        limit = last if failures and failures % 3 == 0 else min((low + high) / 2, last)
    return low
