"""The paper's input and output: coloured points of a metric space, and a forest of stars."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from ldiv_polars.arrays import Floats
from ldiv_polars.rules.quota import Quota, quota

Forest: TypeAlias = list[list[int]]
"""The rows of each star. A row in no star is an outlier."""


class Instance(NamedTuple):
    """Distances, each row's colour (from 0, with none skipped), and the least size of a cluster."""

    matrix: Floats
    colours: list[int]
    l: int

    @property
    def rows(self) -> int:
        return len(self.colours)

    def quota(self) -> Quota:
        """Lemma 5's p and q."""
        return quota(np.bincount(self.colours), self.l)

    def colour_classes(self, rows: Iterable[int] | None = None) -> list[list[int]]:
        """These rows, or all, grouped by colour: the largest class first."""
        classes: dict[int, list[int]] = {}
        for row in range(self.rows) if rows is None else rows:
            classes.setdefault(self.colours[row], []).append(row)
        return sorted(classes.values(), key=len, reverse=True)

    def unpopular(self) -> tuple[list[int], int]:
        """Section 4.1: the rows N whose colour has at most p rows, and l - z, the fewest in any cluster."""
        clusters = self.quota().clusters
        classes = self.colour_classes()
        popular = sum(len(rows) > clusters for rows in classes)
        return sorted(row for rows in classes[popular:] for row in rows), self.l - popular

    def radius(self, forest: Forest) -> float:
        """The largest radius of a star, each measured about its best member."""
        return max(float(self.matrix[np.ix_(star, star)].max(axis=1).min()) for star in forest)
