"""What the counts of the sensitive values settle on their own (Lemmas 4 and 5)."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Longs


class Quota(NamedTuple):
    """The paper's p and q: the most clusters possible, and the fewest rows that must be left out."""

    clusters: int
    outliers: int


def quota(counts: Longs, l: int) -> Quota:
    """Lemma 5. With fewer than l values there is no cluster, and every row is an outlier."""
    low, high = 0, int(counts.sum()) // l
    while low < high:
        middle = (low + high + 1) // 2
        if np.minimum(counts, middle).sum() >= middle * l:
            low = middle
        else:
            high = middle - 1
    return Quota(low, int(np.maximum(counts - low, 0).sum()))
