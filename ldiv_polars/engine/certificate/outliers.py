"""Tests of a threshold when rows must be suppressed (section 4).

The first `popular` values have more than p rows: each of the p clusters holds one row of each, and at
least s = l - popular unpopular rows, all of which are kept. Each failure here proves d* > t.
"""

import numpy as np

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.engine.certificate.flow import seat
from ldiv_polars.engine.certificate.flow_edges import NOBODY, UNLIMITED, Seats, Sites
from ldiv_polars.engine.certificate.stars import (
    Algorithm1,
    Stars,
    centred_on,
    flow_test,
    independent,
    inherit,
    leaves,
    matching_test,
)
from ldiv_polars.engine.compiled import kernel, whole
from ldiv_polars.engine.geometry.kd_tree import Items
from ldiv_polars.engine.geometry.tree_search import FIRST, Live, live_set, neighbour, remove


class Relaxations:
    """Conditions that any clustering of diameter t meets. For s = 1 they are enough, and give the stars."""

    def __init__(self, items: Items, l: int, popular: int) -> None:
        self.items, self.popular, self.need = items, popular, l - popular
        self.kept = np.where(items.values >= popular, items.counts, 0)
        self.optional = items.counts - self.kept
        self.among_kept = Algorithm1(items, self.kept, self.need)
        everyone = np.flatnonzero(self.kept).astype(np.int32)
        self.shares = centred_on(items, everyone, self.kept[everyone])
        self.last: Stars | None = None

    def __call__(self, limit: float, patience: int | None = None) -> Stars | None:
        # Each popular row serves s unpopular rows of its cluster.
        supply = self.need * self.optional
        seats = inherit(self.items, supply, self.shares, self.shares, limit)
        shortfall = int(self.kept.sum()) % self.need * self.popular
        self.shares, passed = flow_test(
            self.items, supply, self.shares._replace(seats=seats), self.popular, limit, shortfall, patience
        )
        if not passed:
            return None
        if self.need == 1:
            return self.shares
        # The unpopular rows alone can be clustered, and independent centres get their own popular rows.
        stars = self.among_kept(limit, patience)
        if stars is None:
            return None
        seats = inherit(self.items, self.optional, stars, self.last, limit)
        self.last, passed = flow_test(
            self.items, self.optional, stars._replace(seats=seats), self.popular, limit, patience=patience
        )
        return self.last if passed else None


@kernel
def _share_out(
    items: Items, live: Live, site_of: Ints, centres: Ints, sizes: Longs, need: int, limit: float
) -> Longs:
    """Root a tree on the centres within `limit` of each other, and pass each remainder up it."""
    queue, parents = np.empty(len(centres), np.int64), np.full(len(centres), -1, np.int64)
    held = np.zeros(1, np.int64)
    done = count = 0
    for root in centres:
        item, parent = whole(root if live.present[root] else -1), -1
        while item >= 0 or done < count:
            if item >= 0:
                remove(items, live, item)
                queue[count], parents[site_of[item]] = site_of[item], parent
                count += 1
            else:
                done += 1
            if done < count:
                parent = queue[done]
                item = neighbour(items, live, held, centres[parent], limit, -1, FIRST)
    for site in queue[::-1]:
        if parents[site] >= 0:
            sizes[parents[site]] += sizes[site] % need
    return sizes // need


ROUNDING = 1 + 1e-12


def ten_approximation(items: Items, l: int, popular: int, limit: float) -> tuple[Seats, Longs] | None:
    """The seats and copies of p clusters, each within 5t of a site that need not be a member."""
    need = l - popular
    kept = np.where(items.values >= popular, items.counts, 0)
    clusters = int(kept.sum()) // need
    plain = items._replace(values=np.zeros_like(items.values), plain=True)
    stars = independent(plain, kept, np.arange(len(kept), dtype=np.int32), limit)
    rest, centres = leaves(kept, stars), stars.sites.items
    stars, passed = flow_test(plain, rest, stars, need - 1, limit)
    if not passed:
        return None
    sizes = matching_test(plain, rest, stars, limit)[0].seats.by_site(len(centres)) + 1
    site_of = np.full(len(kept), -1, np.int32)
    site_of[centres] = np.arange(len(centres))
    copies = _share_out(
        plain, live_set(plain, site_of >= 0), site_of, centres, sizes, need, 3 * limit * ROUNDING
    )
    if copies.sum() != clusters:
        return None
    centres, copies = centres[copies > 0], copies[copies > 0]
    sites = Sites(centres, copies, np.full_like(centres, -1))
    for stretch in (1, 2, 5 * ROUNDING):
        seats = NOBODY
        for demand in (l * copies, np.full(len(copies), UNLIMITED)):
            seats, _ = seat(items, items.counts, sites, demand, stretch * limit, seats)
        if (
            seats.by_site(len(copies)) >= l * copies
        ).all() and seats.amounts.sum() == kept.sum() + popular * clusters:
            return seats, copies
    return None
