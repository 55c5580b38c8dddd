"""The engine's last look at its own result."""

import numpy as np

from ldiv_polars.arrays import Ints
from ldiv_polars.engine.compiled import kernel


@kernel
def all_valid(members: Ints, starts: Ints, values: Ints, l: int, kinds: int) -> bool:
    """Whether each group has at least l rows, all with different values. Values are below `kinds`."""
    last_seen = np.full(kinds, -1, np.int32)
    for cluster in range(len(starts) - 1):
        if starts[cluster + 1] - starts[cluster] < l:
            return False
        for row in members[starts[cluster] : starts[cluster + 1]]:
            if last_seen[values[row]] == cluster:
                return False
            last_seen[values[row]] = cluster
    return True
