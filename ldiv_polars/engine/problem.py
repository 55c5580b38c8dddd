"""What the engines take and give back."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.rules.quota import Quota, quota
from ldiv_polars.space.points import Features, Space

Effort: TypeAlias = Literal["fast", "balanced", "best"]

SUPPRESSED = -1
"""The label of a row that is in no cluster."""


class Problem(NamedTuple):
    """A table to cluster. `values` codes the sensitive column from 0; None asks for r-gathering.

    A cluster may hold any number of rows of the code `harmless`, and one row of each other code.
    """

    space: Space
    features: Features
    values: Ints | None
    l: int
    harmless: int = -1

    @property
    def rows(self) -> int:
        return len(self.space.points)

    def colours(self) -> Ints:
        """The values as the paper has them: a colour of its own for each harmless row, after the others."""
        if self.values is None:
            return np.arange(self.rows, dtype=np.int32)
        if self.harmless < 0:
            return self.values
        free = self.values == self.harmless
        return np.where(free, self.values.max(initial=0) + np.cumsum(free, dtype=np.int32), self.values)

    def quota(self) -> Quota:
        """The most clusters possible, and the fewest rows that must be left out."""
        if self.values is None:
            return quota(np.zeros(0, np.int64), self.l, self.rows)
        return self.quota_of(np.bincount(self.values))

    def quota_of(self, counts: Longs) -> Quota:
        """The same for other counts of the values, by code."""
        free = np.arange(len(counts)) == self.harmless
        return quota(counts[~free], self.l, int(counts[free].sum()))

    def take(self, rows: Ints | Longs) -> "Problem":
        values = None if self.values is None else self.values[rows]
        return self._replace(space=self.space.take(rows), features=self.features.take(rows), values=values)


class Clustering(NamedTuple):
    """Labels from 0 with none skipped, or SUPPRESSED; the largest radius; and a lower bound on r*."""

    labels: Ints
    radius: float
    lower_bound: float
