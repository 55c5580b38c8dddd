"""Clusters that must be pairs, as with two values: the optimum is a bottleneck matching (section 3).

Every row of the other values needs its own partner of the commonest value. When a threshold fails,
some set of them has too few partners in reach (Hall's theorem), and the least distance at which that set has
enough is a lower bound on r*. The bound rises so until a matching meets it.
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

FEWEST_STEPS = 1_000

LOOK_AHEAD, SMALL_STEP = 0.7, 0.1
"""Near r*, a step of the bound goes only about half of the way. So the next threshold lies further on."""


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


def _extend(
    site_tree: KdTree, partner_tree: KdTree, flow: Flow, limit: float, ceiling: float, runner: Runner
) -> tuple[Flow, float | None]:
    """A matching of every site within the limit; or a partial one, and a bound on r* above the limit."""
    rows, enough = site_tree.counts.sum(), None
    while enough is None and flow.amounts.sum() < rows:
        runner.report("Matching the two values", float(flow.amounts.sum() / rows))
        sites = side_of(site_tree, flow.sites, flow.entries, flow.amounts)
        partners = side_of(partner_tree, flow.entries, flow.sites, flow.amounts)
        levels = alternating_levels(partners, sites, np.flatnonzero(partners.free), limit)
        stuck = np.flatnonzero((sites.free > 0) & (levels[1] == NO_LEVEL))
        if len(stuck):
            short, reached = alternating_levels(sites, partners, stuck, limit)
            enough = _enough_at(site_tree, partner_tree, short < NO_LEVEL, reached < NO_LEVEL, ceiling)
        # Pushing gets about as much time as the pass that made the levels exact.
        steps = FEWEST_STEPS + len(sites.free) // 4 + 6 * int(np.count_nonzero(sites.free))
        flow = push(sites, partners, flow, levels, limit, steps)
    return flow, enough


def bottleneck(
    tree: KdTree, pairs: Ints, bound: float, ceiling: float, runner: Runner
) -> tuple[float, Stars | None]:
    """r*, given a bound below it and the radius of these pairs of entries; and stars, if r* is less.

    The search starts from the pairs that are within the bound, and so changes few of them.
    """
    if bound >= ceiling:
        return bound, None
    common, rare = (
        tree_order(tree.space, np.flatnonzero(tree.values == value).astype(np.int32), runner)
        for value in (0, 1)
    )
    partner_tree, site_tree = tree.take(common).without_values(), tree.take(rare).without_values()
    place = np.empty(len(tree.counts), np.int32)
    place[common], place[rare] = np.arange(len(common)), np.arange(len(rare))
    stars = centred_on(tree, rare, site_tree.counts)
    ends = np.where(tree.values[pairs[:, :1]] == 0, pairs, pairs[:, ::-1])
    partial = Flow(ends[:, 0], place[ends[:, 1]], np.ones(len(pairs), np.int64))
    partial = partial.take(lengths(tree, stars.sites, partial) <= bound)
    partial = partial._replace(entries=place[partial.entries]).merged(len(common))
    limit, best = bound, None
    while bound < ceiling:
        flow, enough = _extend(site_tree, partner_tree, partial, limit, ceiling, runner)
        if enough is None:
            best = stars._replace(flow=flow._replace(entries=common[flow.entries]))
            ceiling, limit = float(lengths(tree, best.sites, best.flow).max()), bound
        else:
            step = enough - limit if enough - limit < SMALL_STEP * enough else 0.0
            partial, bound, limit = flow, enough, enough + min(LOOK_AHEAD * step, (ceiling - enough) / 2)
    return bound, best
