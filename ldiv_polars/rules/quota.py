"""What the counts of the sensitive values settle on their own (Lemmas 4 and 5)."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Longs


class Quota(NamedTuple):
    """The paper's p and q: the most clusters possible, and the fewest rows that must be left out."""

    clusters: int
    outliers: int


def quota(counts: Longs, l: int, free: int = 0) -> Quota:
    """Lemma 5, for the counts of the protected values and `free` rows of harmless ones.

    Each harmless row counts as a value of its own. Where there is no cluster, every row is an outlier.
    """
    rows = int(counts.sum()) + free
    low, high = 0, rows // l
    while low < high:
        middle = (low + high + 1) // 2
        if np.minimum(counts, middle).sum() + free >= middle * l:
            low = middle
        else:
            high = middle - 1
    return Quota(low, int(np.maximum(counts - low, 0).sum()) if low else rows)
