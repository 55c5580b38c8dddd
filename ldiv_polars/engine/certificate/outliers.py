"""Tests of a threshold when rows must be suppressed (section 4).

The first `popular` values have more than p rows: each of the p clusters holds one row of each, and at
least s = l - popular unpopular rows, all of which are kept. Each failure here proves d* > t.
"""

import numpy as np

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.engine.certificate.flow import max_flow
from ldiv_polars.engine.certificate.flow_edges import EMPTY_FLOW, UNLIMITED, Flow, Sites
from ldiv_polars.engine.certificate.stars import (
    Algorithm1,
    Stars,
    centred_on,
    flow_test,
    independent,
    leaves,
    matching_test,
    reusable_flow,
)
from ldiv_polars.engine.compiled import as_int, kernel
from ldiv_polars.engine.geometry.kd_tree import KdTree
from ldiv_polars.engine.geometry.tree_search import FIRST, Subset, neighbour, remove, subset_of


class Relaxations:
    """Conditions that any clustering of diameter t meets. For s = 1 they are enough, and give the stars."""

    def __init__(self, tree: KdTree, l: int, popular: int) -> None:
        self.tree, self.popular, self.need = tree, popular, l - popular
        self.kept = np.where(tree.values >= popular, tree.counts, 0)
        self.optional = tree.counts - self.kept
        self.among_kept = Algorithm1(tree, self.kept, self.need)
        centres = np.flatnonzero(self.kept).astype(np.int32)
        self.shares = centred_on(tree, centres, self.kept[centres])
        self.last: Stars | None = None

    def __call__(self, limit: float, max_phases: int | None = None) -> Stars | None:
        # Each popular row serves s unpopular rows of its cluster.
        supply = self.need * self.optional
        flow = reusable_flow(self.tree, supply, self.shares, self.shares, limit)
        shortfall = int(self.kept.sum()) % self.need * self.popular
        self.shares, passed = flow_test(
            self.tree, supply, self.shares._replace(flow=flow), self.popular, limit, shortfall, max_phases
        )
        if not passed:
            return None
        if self.need == 1:
            return self.shares
        # The unpopular rows alone can be clustered, and independent centres get their own popular rows.
        stars = self.among_kept(limit, max_phases)
        if stars is None:
            return None
        flow = reusable_flow(self.tree, self.optional, stars, self.last, limit)
        self.last, passed = flow_test(
            self.tree, self.optional, stars._replace(flow=flow), self.popular, limit, max_phases=max_phases
        )
        return self.last if passed else None


@kernel
def _pass_remainders_up(
    tree: KdTree, subset: Subset, site_of: Ints, centres: Ints, sizes: Longs, need: int, limit: float
) -> Longs:
    """Root a tree on the centres within `limit` of each other, and pass each remainder up it."""
    queue, parents = np.empty(len(centres), np.int64), np.full(len(centres), -1, np.int64)
    held = np.zeros(1, np.int64)
    done = count = 0
    for root in centres:
        entry, parent = as_int(root if subset.present[root] else -1), -1
        while entry >= 0 or done < count:
            if entry >= 0:
                remove(tree, subset, entry)
                queue[count], parents[site_of[entry]] = site_of[entry], parent
                count += 1
            else:
                done += 1
            if done < count:
                parent = queue[done]
                entry = neighbour(tree, subset, held, centres[parent], limit, -1, FIRST)
    for site in queue[::-1]:
        if parents[site] >= 0:
            sizes[parents[site]] += sizes[site] % need
    return sizes // need


ROUNDING = 1 + 1e-12


def ten_approximation(tree: KdTree, l: int, popular: int, limit: float) -> tuple[Flow, Longs] | None:
    """The flow and copies of p clusters, each within 5t of a site that need not be a member."""
    need = l - popular
    kept = np.where(tree.values >= popular, tree.counts, 0)
    clusters = int(kept.sum()) // need
    valueless = tree.without_values()
    stars = independent(valueless, kept, np.arange(len(kept), dtype=np.int32), limit)
    rest, centres = leaves(kept, stars), stars.sites.entries
    stars, passed = flow_test(valueless, rest, stars, need - 1, limit)
    if not passed:
        return None
    sizes = matching_test(valueless, rest, stars, limit)[0].flow.by_site(len(centres)) + 1
    site_of = np.full(len(kept), -1, np.int32)
    site_of[centres] = np.arange(len(centres))
    copies = _pass_remainders_up(
        valueless, subset_of(valueless, site_of >= 0), site_of, centres, sizes, need, 3 * limit * ROUNDING
    )
    if copies.sum() != clusters:
        return None
    centres, copies = centres[copies > 0], copies[copies > 0]
    sites = Sites(centres, copies, np.full_like(centres, -1))
    for stretch in (1, 2, 5 * ROUNDING):
        flow = EMPTY_FLOW
        for demand in (l * copies, np.full(len(copies), UNLIMITED)):
            flow, _ = max_flow(tree, tree.counts, sites, demand, stretch * limit, flow)
        complete = flow.amounts.sum() == kept.sum() + popular * clusters
        if complete and (flow.by_site(len(copies)) >= l * copies).all():
            return flow, copies
    return None
