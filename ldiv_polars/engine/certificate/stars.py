"""Algorithm 1: independent centres, the flow test, the matching test, and the exchange of centres."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.engine.certificate.flow import seat
from ldiv_polars.engine.certificate.flow_edges import NOBODY, UNLIMITED, Seats, Sites, lengths
from ldiv_polars.engine.compiled import kernel, whole
from ldiv_polars.engine.geometry.kd_tree import Items
from ldiv_polars.engine.geometry.tree_search import FIRST, NEXT, Live, live_set, neighbour, own_bit, remove
from ldiv_polars.engine.problem import SUPPRESSED

SLICE = 20_000


class Stars(NamedTuple):
    """Site k stands for copies[k] clusters, and `seats` holds their rows. Centres are not among the seats."""

    sites: Sites
    copies: Longs
    seats: Seats


def centred_on(items: Items, centres: Ints, copies: Longs) -> Stars:
    """Empty stars whose centres are rows of these items."""
    if items.plain:
        return Stars(
            Sites(centres, np.full(len(centres), UNLIMITED), np.full_like(centres, -1)), copies, NOBODY
        )
    return Stars(Sites(centres, copies, items.values[centres]), copies, NOBODY)


@kernel
def _pick_centres(items: Items, live: Live, order: Ints, limit: float, held: Longs, picked: Flags) -> None:
    for centre in order:
        if not live.present[centre]:
            continue
        picked[centre] = True
        value = items.values[centre]
        held[value] = not items.plain
        wanted = -1 if items.plain else ~own_bit(value)
        item = whole(centre)
        while item >= 0:
            remove(items, live, item)
            item = neighbour(items, live, held, centre, limit, wanted, FIRST if item == centre else NEXT)
        held[value] = 0


def independent(items: Items, supply: Longs, order: Ints, limit: float) -> Stars:
    """A maximal independent set of the threshold graph on the supplied rows, taken greedily in this order."""
    live, picked = live_set(items, supply > 0), np.zeros(len(supply), np.bool_)
    held = np.zeros(int(items.values.max()) + 1, np.int64)
    for first in range(0, len(order), SLICE):
        _pick_centres(items, live, order[first : first + SLICE], limit, held, picked)
    centres = np.flatnonzero(picked).astype(np.int32)
    return centred_on(items, centres, np.ones(len(centres), np.int64) if items.plain else supply[centres])


def leaves(supply: Longs, stars: Stars) -> Longs:
    """What is left of the supply without the centres."""
    rest = supply.copy()
    rest[stars.sites.items] -= stars.copies
    return rest


def inherit(items: Items, supply: Longs, stars: Stars, old: Stars | None, limit: float) -> Seats:
    """The seats of an earlier attempt that still hold."""
    if old is None:
        return NOBODY
    site_at = np.full(len(supply), -1, np.int32)
    site_at[stars.sites.items] = np.arange(len(stars.copies))
    seats = old.seats._replace(sites=site_at[old.sites.items[old.seats.sites]])
    seats = seats.take((seats.sites >= 0) & (seats.by_item(len(supply)) <= supply)[seats.items])
    return seats.take(lengths(items, stars.sites, seats) <= limit)


def flow_test(
    items: Items,
    supply: Longs,
    stars: Stars,
    need: int,
    limit: float,
    shortfall: int = 0,
    patience: int | None = None,
) -> tuple[Stars, bool]:
    """Whether each cluster can get `need` rows of different values, but for `shortfall` rows in all."""
    seats, _ = seat(items, supply, stars.sites, need * stars.copies, limit, stars.seats, shortfall, patience)
    lack = need * stars.copies - seats.by_site(len(stars.copies))
    return stars._replace(seats=seats), bool(lack.clip(0).sum() <= shortfall)


def matching_test(
    items: Items, supply: Longs, stars: Stars, limit: float, patience: int | None = None
) -> tuple[Stars, Flags]:
    """Seat as many more rows as can be, and mark the Hall violators of the values that are left over.

    No cluster shrinks, so stars that passed the flow test still pass it (Lemma 2).
    """
    demand = np.full(len(stars.copies), UNLIMITED)
    seats, unreached = seat(items, supply, stars.sites, demand, limit, stars.seats, patience=patience)
    short = np.bincount(items.values, supply - seats.by_item(len(supply))) > 0
    return stars._replace(seats=seats), unreached & short[items.values]


class Algorithm1:
    """The paper's test of a threshold. It succeeds at every t >= d*, and starts from its last flow."""

    def __init__(self, items: Items, supply: Longs, l: int) -> None:
        self.items, self.supply, self.l = items, supply, l
        self.by_value = np.argsort(items.values, kind="stable").astype(np.int32)
        self.last: Stars | None = None

    def __call__(self, limit: float, patience: int | None = None) -> Stars | None:
        items, supply = self.items, self.supply
        stars = independent(items, supply, self.by_value, limit)
        while stars.copies.sum() * self.l <= supply.sum():
            rest = leaves(supply, stars)
            stars = stars._replace(seats=inherit(items, rest, stars, self.last, limit))
            self.last, passed = flow_test(items, rest, stars, self.l - 1, limit, patience=patience)
            if not passed:
                break
            stars, violators = matching_test(items, rest, self.last, limit, patience)
            self.last = stars
            if not violators.any():
                return stars
            stars = self._exchange(stars, self.by_value[violators[self.by_value]], limit)
        return None

    def _exchange(self, stars: Stars, violators: Ints, limit: float) -> Stars:
        """A larger independent set. One value's violator always gives one (Lemma 1); all at once often do."""
        one_value = violators[self.items.values[violators] == self.items.values[violators[0]]]
        for first in (violators, one_value):
            order = np.concatenate([first, stars.sites.items, self.by_value])
            larger = independent(self.items, self.supply, order, limit)
            if larger.copies.sum() > stars.copies.sum():
                return larger
        raise AssertionError("a Hall violator did not enlarge the independent set")


def with_centres(stars: Stars) -> Seats:
    """The seats, with the centres seated at their own sites ahead of them."""
    centres = Seats(stars.sites.items, np.arange(len(stars.copies), dtype=np.int32), stars.copies)
    return centres.plus(stars.seats)


def deal(items: Items, item_of: Ints, seats: Seats, copies: Longs) -> Ints:
    """Label rows as the seats say, dealing each site's rows round its clusters, value after value.

    In r-gathering the first seats of each site are dealt first, so each cluster gets one of its centres.
    """
    order = np.lexsort((items.values[seats.items], seats.sites))
    wanted, sites = (np.repeat(column[order], seats.amounts[order]) for column in (seats.items, seats.sites))
    totals = seats.by_site(len(copies))
    turn = np.arange(len(sites)) - (np.cumsum(totals) - totals)[sites]
    clusters = (np.cumsum(copies) - copies)[sites] + turn % copies[sites]
    rows = np.argsort(item_of, kind="stable")
    supply = np.bincount(item_of, minlength=len(items.counts))
    rank = np.arange(len(rows)) - (np.cumsum(supply) - supply)[item_of[rows]]
    labels = np.full(len(rows), SUPPRESSED, np.int32)
    labels[rows[rank < seats.by_item(len(supply))[item_of[rows]]]] = clusters[
        np.argsort(wanted, kind="stable")
    ]
    return labels
