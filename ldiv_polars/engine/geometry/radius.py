"""The radius of each cluster, and the member that it is measured from."""

import numpy as np

from ldiv_polars.arrays import Floats, Ints
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.geometry.metric import distance
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.runner import Runner
from ldiv_polars.space.points import Space

TASK_ROWS = 1 << 16


@kernel
def _measure(space: Space, members: Ints, starts: Ints, radii: Floats, centres: Ints) -> None:
    for cluster in range(len(starts) - 1):
        start, end = starts[cluster], starts[cluster + 1]
        radii[cluster] = np.inf
        remote = members[start]
        for centre in members[start:end]:
            # The row that ruled out the last candidate is the likeliest to rule out this one.
            farthest = distance(space, centre, remote)
            for row in members[start:end]:
                if farthest >= radii[cluster]:
                    break
                gap = distance(space, centre, row)
                if gap > farthest:
                    farthest, remote = gap, row
            if farthest < radii[cluster]:
                radii[cluster], centres[cluster] = farthest, centre


def measure(space: Space, members: Ints, starts: Ints, runner: Runner) -> tuple[Floats, Ints]:
    """The radius and the best centre of each group."""
    count = len(starts) - 1
    found, centres = np.empty(count), np.empty(count, np.int32)
    step = max(1, TASK_ROWS * count // max(len(members), 1))
    runner.map(
        lambda first: _measure(
            space, members, starts[first : first + step + 1], found[first:], centres[first:]
        ),
        range(0, count, step),
    )
    return found, centres


def radii(space: Space, labels: Ints, runner: Runner) -> Floats:
    """One radius for each label in use, by ascending label."""
    return measure(space, *group(labels), runner)[0]
