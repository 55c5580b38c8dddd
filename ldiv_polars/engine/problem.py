"""What the engines take and give back."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.space.points import Features, Space

Effort: TypeAlias = Literal["fast", "balanced", "best"]

SUPPRESSED = -1
"""The label of a row that is in no cluster."""


class Problem(NamedTuple):
    """A table to cluster. `values` codes the sensitive column from 0; None asks for r-gathering."""

    space: Space
    features: Features
    values: Ints | None
    l: int

    @property
    def rows(self) -> int:
        return len(self.space.points)

    def colours(self) -> Ints:
        """The values; in r-gathering, one for each row."""
        return np.arange(self.rows, dtype=np.int32) if self.values is None else self.values

    def take(self, rows: Ints | Longs) -> "Problem":
        values = None if self.values is None else self.values[rows]
        return Problem(self.space.take(rows), self.features.take(rows), values, self.l)


class Clustering(NamedTuple):
    """Labels from 0 with none skipped, or SUPPRESSED; the largest radius; and a lower bound on r*."""

    labels: Ints
    radius: float
    lower_bound: float
