"""Blocks that are built about single wide clusters, where cuts along random planes would miss their needs."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Floats, Ints
from ldiv_polars.engine.geometry.metric import distances_to
from ldiv_polars.engine.primitives import smallest
from ldiv_polars.space.points import Space

WIDTH = 64
"""Clusters in a block."""

NEAR_FARTHEST = 40
MOST_BLOCKS = 32
JITTER = 0.3


class Measured(NamedTuple):
    """Clusters as `group` gives them, with their radii and centres."""

    members: Ints
    starts: Ints
    radii: Floats
    centres: Ints


def few_enough(clusters: int) -> int:
    """How many of so many clusters can each have a block of their own."""
    return min(MOST_BLOCKS, clusters // (2 * WIDTH))


def blocks_about(space: Space, clusters: Measured, suppressed: Ints, cap: float, noise: Floats) -> Ints:
    """For each cluster above the cap, a block: itself, and those nearest to its farthest row and its centre.

    The suppressed rows count as further clusters. `noise` has a number in [0, 1) for each of both.
    """
    centres, blocks = space.take(np.concatenate([clusters.centres, suppressed])), []
    wide, stretch = np.flatnonzero(clusters.radii > cap), 1 + JITTER * noise
    taken = np.isin(np.arange(len(noise)), wide)
    for cluster in wide:
        rows = space.take(clusters.members[clusters.starts[cluster] : clusters.starts[cluster + 1]])
        centre = centres.points[[cluster]]
        farthest = rows.points[[distances_to(rows, centre).argmax()]]
        blocks.append(np.array([cluster]))
        for point, count in ((farthest, NEAR_FARTHEST), (centre, WIDTH - 1 - NEAR_FARTHEST)):
            gaps = (np.minimum(distances_to(centres, point), 1e300) + 1e-12) * stretch
            gaps[taken] = np.inf
            blocks.append(smallest(gaps, count))
            taken[blocks[-1]] = True
    return np.concatenate(blocks).astype(np.int32)
