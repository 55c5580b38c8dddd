"""Blocks that are built about single wide clusters, where cuts along random planes would miss their needs."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.geometry.metric import distances_to
from ldiv_polars.engine.primitives import smallest
from ldiv_polars.space.points import Space

WIDTH = 64
"""Clusters in a block."""

NEAR_FARTHEST = 40
MOST_BLOCKS = 32
JITTER = 0.3
OVERLAP_SAMPLE, OVERLAP_PROBES = 10_000, 15
SEARCHED_WHOLE, RUN, NEAREST_RUNS = 30_000, 32, 160
"""The runs hold more clusters than all blocks take, so no cluster is in two blocks."""


class Measured(NamedTuple):
    """Clusters as `group` gives them, with their radii and centres."""

    members: Ints
    starts: Ints
    radii: Floats
    centres: Ints


def few_enough(clusters: int) -> int:
    """How many of so many clusters can each have a block of their own."""
    return min(MOST_BLOCKS, clusters // (2 * WIDTH))


def overlap(space: Space, clusters: Measured, cap: float) -> float:
    """About how many clusters have their centres inside a typical one of those above the cap."""
    wide, step = np.flatnonzero(clusters.radii > cap), 1 + len(clusters.radii) // OVERLAP_SAMPLE
    centres = space.take(clusters.centres[::step])
    counts = [
        np.sum(distances_to(centres, space.points[[clusters.centres[each]]]) < clusters.radii[each])
        for each in wide[:: 1 + len(wide) // OVERLAP_PROBES]
    ]
    return float(np.median(counts)) * step


def candidates_near(space: Space, point: Floats) -> tuple[Longs, Floats]:
    """Clusters that may be the nearest to a point, and their distances. `space` holds all their centres.

    Clusters with near labels lie near each other, so in a large table one of each run stands for the run.
    """
    count = len(space.points)
    if count <= SEARCHED_WHOLE:
        return np.arange(count), distances_to(space, point)
    runs = smallest(distances_to(space.take(np.arange(0, count - RUN, RUN)), point), NEAREST_RUNS)
    found = (RUN * runs[:, None] + np.arange(RUN)).ravel()
    return found, distances_to(space.take(found), point)


def blocks_about(space: Space, clusters: Measured, suppressed: Ints, cap: float, noise: Floats) -> Ints:
    """For each cluster above the cap, a block: itself, and those nearest to its farthest row and its centre.

    The suppressed rows count as further clusters. `noise` has a number in [0, 1) for each of both.
    """
    centres, blocks = space.take(np.concatenate([clusters.centres, suppressed])), []
    wide, stretch = np.flatnonzero(clusters.radii > cap), 1 + JITTER * noise
    taken = np.pad(clusters.radii > cap, (0, len(suppressed)))
    for cluster in wide:
        rows = space.take(clusters.members[clusters.starts[cluster] : clusters.starts[cluster + 1]])
        centre = centres.points[[cluster]]
        farthest = rows.points[[distances_to(rows, centre).argmax()]]
        blocks.append(np.array([cluster]))
        for point, count in ((farthest, NEAR_FARTHEST), (centre, WIDTH - 1 - NEAR_FARTHEST)):
            near, gaps = candidates_near(centres, point)
            gaps = np.where(taken[near], np.inf, (np.minimum(gaps, 1e300) + 1e-12) * stretch[near])
            blocks.append(near[smallest(gaps, count)])
            taken[blocks[-1]] = True
    return np.concatenate(blocks).astype(np.int32)
