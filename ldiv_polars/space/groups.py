"""Sums over clusters, from which information loss is made."""

import numpy as np

from ldiv_polars.arrays import Floats, Ints, Longs


class Groups:
    """Rows by cluster. Every row has a label from 0; a label may be unused."""

    def __init__(self, labels: Ints | Longs) -> None:
        self.labels = labels.astype(np.intp, copy=False)
        self.sizes = np.bincount(self.labels)

    def lowest(self, numbers: Floats) -> Floats:
        found = np.full(len(self.sizes), np.inf)
        np.minimum.at(found, self.labels, numbers)
        return found

    def highest(self, numbers: Floats) -> Floats:
        found = np.full(len(self.sizes), -np.inf)
        np.maximum.at(found, self.labels, numbers)
        return found

    def widths(self, numbers: Floats) -> Floats:
        return np.maximum(self.highest(numbers) - self.lowest(numbers), 0.0)

    def over_rows(self, per_cluster: Floats) -> float:
        """The sum, over rows, of their cluster's figure."""
        return float((self.sizes * per_cluster).sum())

    def distinct(self, codes: Ints, radix: int) -> tuple[Longs, Longs]:
        """The distinct (label, code) pairs, ascending."""
        pairs = self.labels * radix + codes
        if len(self.sizes) * radix <= 16 * len(pairs):
            seen = np.zeros(len(self.sizes) * radix, np.bool_)
            seen[pairs] = True
            pairs = np.flatnonzero(seen)
        else:
            pairs.sort()
            pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        labels = pairs // radix
        return labels, pairs - labels * radix
