"""Clusters that must be pairs, as with two values: the optimum is a bottleneck matching (section 3).

Every row of the other values needs its own partner of the commonest value. When a threshold fails,
some set of them has too few partners in reach (Hall's theorem), and the next threshold is the least at which
that set has enough. Each is a lower bound on r*, so the first that passes is r* itself.
"""

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints
from ldiv_polars.engine.certificate.flow import max_flow
from ldiv_polars.engine.certificate.flow_edges import Flow, lengths
from ldiv_polars.engine.certificate.stars import Stars, centred_on
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.geometry.kd_tree import KdTree
from ldiv_polars.engine.geometry.metric import distance
from ldiv_polars.engine.geometry.tree_search import CLOSEST, Subset, neighbour, subset_of
from ldiv_polars.engine.runner import Runner

SLICE = 10_000


@kernel
def _nearest(tree: KdTree, subset: Subset, origins: Ints, ceiling: float) -> Floats:
    gaps, held = np.full(len(origins), ceiling), np.zeros(tree.values.max() + 1, np.int64)
    for index, origin in enumerate(origins):
        entry = neighbour(tree, subset, held, origin, ceiling, -1, CLOSEST)
        if entry >= 0:
            gaps[index] = distance(tree.space, origin, entry)
    return gaps


def _enough_at(tree: KdTree, unmatched: Flags, reached: Flags, ceiling: float) -> float:
    """The least distance within which the `unmatched` entries have a partner for each row."""
    missing = tree.counts[unmatched].sum() - tree.counts[reached].sum()
    subset = subset_of(tree, unmatched)
    others = np.flatnonzero((tree.values == 0) & ~reached).astype(np.int32)
    parts = np.array_split(others, 1 + len(others) // SLICE)
    gaps = np.concatenate([_nearest(tree, subset, part, ceiling) for part in parts])
    order = np.argsort(gaps, kind="stable")
    return float(gaps[order[np.searchsorted(np.cumsum(tree.counts[others[order]]), missing)]])


def bottleneck(
    tree: KdTree, pairs: Ints, bound: float, ceiling: float, runner: Runner
) -> tuple[float, Stars | None]:
    """r*, given a bound below it and the radius of these pairs of entries; and stars, if r* is less.

    The search starts from the pairs that are within the bound, and so changes few of them.
    """
    supply = np.where(tree.values == 0, tree.counts, 0)
    centres = np.flatnonzero(tree.values).astype(np.int32)
    stars = centred_on(tree, centres, tree.counts[centres])
    common, rare = np.where(tree.values[pairs[:, :1]] == 0, pairs, pairs[:, ::-1]).T
    flow = Flow(common, np.searchsorted(centres, rare), np.ones(len(pairs), np.int64)).merged(len(supply))
    stars = stars._replace(flow=flow.take(lengths(tree, stars.sites, flow) <= bound))
    while bound < ceiling:
        runner.report("Matching the two values", float(stars.flow.amounts.sum() / len(pairs)))
        flow, unreached = max_flow(tree, supply, stars.sites, stars.copies, bound, stars.flow, shortfall=0)
        stars = stars._replace(flow=flow)
        short = flow.by_site(len(centres)) < stars.copies
        if not short.any():
            return bound, stars
        reached = (supply > 0) & ~unreached
        short[flow.sites[reached[flow.entries]]] = True
        unmatched = np.zeros(len(supply), np.bool_)
        unmatched[centres[short]] = True
        bound = _enough_at(tree, unmatched, reached, ceiling)
    return ceiling, None
