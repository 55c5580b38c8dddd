"""Clusters that must be pairs, as with two values: the optimum is a bottleneck matching (section 3).

Every row of the other values needs its own partner of the commonest value. When a threshold fails,
some set of them has too few partners in reach (Hall's theorem), and the next threshold is the least at which
that set has enough. Each is a lower bound on r*, so the first that passes is r* itself.
"""

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints
from ldiv_polars.engine.certificate.flow_edges import Flow, lengths
from ldiv_polars.engine.certificate.matching import alternating_levels, push, side_of
from ldiv_polars.engine.certificate.stars import Stars, centred_on
from ldiv_polars.engine.compiled import as_int, kernel
from ldiv_polars.engine.geometry.kd_tree import KdTree, tree_order
from ldiv_polars.engine.geometry.level_search import NO_LEVEL
from ldiv_polars.engine.geometry.metric import distance_between
from ldiv_polars.engine.geometry.tree_search import CLOSEST, Query, Subset, find, subset_of
from ldiv_polars.engine.runner import Runner

SLICE = 5_000

FEWEST_STEPS = 2_000
"""Between two passes that make the levels exact, pushing gets about twice the time of one such pass."""


@kernel
def _nearest(tree: KdTree, subset: Subset, origins: Floats, ceiling: float) -> Floats:
    gaps, held = np.full(len(origins), ceiling), np.zeros(tree.values.max() + 1, np.int64)
    for origin in range(len(origins)):
        query = Query(origin, ceiling, as_int(-1), as_int(1), as_int(CLOSEST))
        entry = find(tree, subset, origins, held, query, as_int(0), len(tree.values))
        if entry >= 0:
            gaps[origin] = distance_between(tree.space, origins, origin, tree.space.points, entry)
    return gaps


def _enough_at(sites: KdTree, partners: KdTree, short: Flags, reached: Flags, ceiling: float) -> float:
    """The least distance within which the `short` sites have a partner for each row, or the ceiling."""
    missing = sites.counts[short].sum() - partners.counts[reached].sum()
    subset, others = subset_of(sites, short), np.flatnonzero(~reached)
    gaps, counts, slices = np.zeros(0), np.zeros(0, np.int64), 8 + len(others) // SLICE
    for first in range(slices):
        part = others[first::slices]
        gaps = np.append(gaps, _nearest(sites, subset, partners.space.points[part], ceiling))
        order = np.argsort(gaps, kind="stable")
        counts = np.append(counts, partners.counts[part])[order]
        last = np.searchsorted(np.cumsum(counts), missing)
        gaps, counts = gaps[order[: last + 1]], counts[: last + 1]
        ceiling = float(gaps[last]) if last < len(gaps) else ceiling
    return ceiling


def bottleneck(
    tree: KdTree, pairs: Ints, bound: float, ceiling: float, runner: Runner
) -> tuple[float, Stars | None]:
    """r*, given a bound below it and the radius of these pairs of entries; and stars, if r* is less.

    The search starts from the pairs that are within the bound, and so changes few of them.
    """
    if bound >= ceiling:
        return ceiling, None
    common, rare = (
        tree_order(tree.space, np.flatnonzero(tree.values == value).astype(np.int32), runner)
        for value in (0, 1)
    )
    partner_tree, site_tree = tree.take(common).without_values(), tree.take(rare).without_values()
    place = np.empty(len(tree.counts), np.int32)
    place[common], place[rare] = np.arange(len(common)), np.arange(len(rare))
    stars = centred_on(tree, rare, site_tree.counts)
    ends = np.where(tree.values[pairs[:, :1]] == 0, pairs, pairs[:, ::-1])
    flow = Flow(ends[:, 0], place[ends[:, 1]], np.ones(len(pairs), np.int64))
    flow = flow.take(lengths(tree, stars.sites, flow) <= bound)
    flow = flow._replace(entries=place[flow.entries]).merged(len(common))
    while bound < ceiling:
        runner.report("Matching the two values", float(flow.amounts.sum() / len(pairs)))
        if flow.amounts.sum() == len(pairs):
            return bound, stars._replace(flow=flow._replace(entries=common[flow.entries]))
        sites = side_of(site_tree, flow.sites, flow.entries, flow.amounts)
        partners = side_of(partner_tree, flow.entries, flow.sites, flow.amounts)
        levels = alternating_levels(partners, sites, np.flatnonzero(partners.free), bound)
        stuck, limit = np.flatnonzero((sites.free > 0) & (levels[1] == NO_LEVEL)), bound
        if len(stuck):
            short, reached = alternating_levels(sites, partners, stuck, bound)
            bound = _enough_at(site_tree, partner_tree, short < NO_LEVEL, reached < NO_LEVEL, ceiling)
        steps = max(FEWEST_STEPS, len(tree.counts) // 4 + 3 * int(np.count_nonzero(sites.free)))
        flow = push(sites, partners, flow, levels, limit, steps)
    return ceiling, None
