"""Algorithm 1: independent centres, the flow test, the matching test, and the exchange of centres."""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.engine.certificate.flow import max_flow
from ldiv_polars.engine.certificate.flow_edges import EMPTY_FLOW, UNLIMITED, Flow, Sites, lengths
from ldiv_polars.engine.compiled import as_int, kernel
from ldiv_polars.engine.geometry.kd_tree import KdTree
from ldiv_polars.engine.geometry.tree_search import FIRST, NEXT, Subset, neighbour, own_bit, remove, subset_of
from ldiv_polars.engine.primitives import ranges
from ldiv_polars.engine.problem import SUPPRESSED

SLICE = 20_000


class Stars(NamedTuple):
    """Site k stands for copies[k] clusters, and `flow` holds their rows. Centres are not in the flow."""

    sites: Sites
    copies: Longs
    flow: Flow


def centred_on(tree: KdTree, centres: Ints, copies: Longs) -> Stars:
    """Empty stars whose centres are rows of these entries."""
    values = tree.values[centres]
    capacity = copies if (tree.values != tree.harmless).any() else np.full(len(centres), UNLIMITED)
    return Stars(Sites(centres, capacity, np.where(values == tree.harmless, -1, values)), copies, EMPTY_FLOW)


@kernel
def _pick_centres(
    tree: KdTree, subset: Subset, order: Ints, limit: float, held: Longs, picked: Flags
) -> None:
    for centre in order:
        if not subset.present[centre]:
            continue
        picked[centre] = True
        value = tree.values[centre]
        held[value] = value != tree.harmless
        wanted = -1 if value == tree.harmless else ~own_bit(value)
        entry = as_int(centre)
        while entry >= 0:
            remove(tree, subset, entry)
            entry = neighbour(tree, subset, held, centre, limit, wanted, FIRST if entry == centre else NEXT)
        held[value] = 0


def independent(tree: KdTree, supply: Longs, order: Ints, limit: float) -> Stars:
    """A maximal independent set of the threshold graph on the supplied rows, taken greedily in this order."""
    subset, picked = subset_of(tree, supply > 0), np.zeros(len(supply), np.bool_)
    held = np.zeros(int(tree.values.max()) + 1, np.int64)
    for first in range(0, len(order), SLICE):
        _pick_centres(tree, subset, order[first : first + SLICE], limit, held, picked)
    centres = np.flatnonzero(picked).astype(np.int32)
    return centred_on(tree, centres, np.where(tree.values[centres] == tree.harmless, 1, supply[centres]))


def leaves(supply: Longs, stars: Stars) -> Longs:
    """What is left of the supply without the centres."""
    rest = supply.copy()
    rest[stars.sites.entries] -= stars.copies
    return rest


def reusable_flow(tree: KdTree, supply: Longs, stars: Stars, old: Stars | None, limit: float) -> Flow:
    """The edges of an earlier attempt's flow that are still allowed."""
    if old is None:
        return EMPTY_FLOW
    site_at = np.full(len(supply), -1, np.int32)
    site_at[stars.sites.entries] = np.arange(len(stars.copies))
    flow = old.flow._replace(sites=site_at[old.sites.entries[old.flow.sites]])
    flow = flow.take((flow.sites >= 0) & (flow.by_entry(len(supply)) <= supply)[flow.entries])
    return flow.take(lengths(tree, stars.sites, flow) <= limit)


def flow_test(
    tree: KdTree,
    supply: Longs,
    stars: Stars,
    need: int,
    limit: float,
    shortfall: int = 0,
    max_phases: int | None = None,
) -> tuple[Stars, bool]:
    """Whether each cluster can get `need` rows of different values, but for `shortfall` rows in all."""
    demand = need * stars.copies
    flow, _ = max_flow(tree, supply, stars.sites, demand, limit, stars.flow, shortfall, max_phases)
    unmet = demand - flow.by_site(len(stars.copies))
    return stars._replace(flow=flow), bool(unmet.clip(0).sum() <= shortfall)


def matching_test(
    tree: KdTree, supply: Longs, stars: Stars, limit: float, max_phases: int | None = None
) -> tuple[Stars, Flags]:
    """Assign as many more rows as possible, and flag the Hall violators of the values left over.

    No cluster shrinks, so stars that passed the flow test still pass it (Lemma 2).
    """
    demand = np.full(len(stars.copies), UNLIMITED)
    flow, unreached = max_flow(tree, supply, stars.sites, demand, limit, stars.flow, max_phases=max_phases)
    short = np.bincount(tree.values, supply - flow.by_entry(len(supply))) > 0
    return stars._replace(flow=flow), unreached & short[tree.values]


class Algorithm1:
    """The paper's test of a threshold. It succeeds at every t >= d*, and starts from its last stars."""

    def __init__(self, tree: KdTree, supply: Longs, l: int) -> None:
        self.tree, self.supply, self.l = tree, supply, l
        # A protected value needs a star for each of its rows, so starting with the commonest saves rounds.
        self.by_value = np.lexsort((tree.values, tree.values == tree.harmless)).astype(np.int32)
        self.last: Stars | None = None

    def __call__(self, limit: float, max_phases: int | None = None) -> Stars | None:
        tree, supply = self.tree, self.supply
        stars = independent(tree, supply, self.by_value, limit)
        if self.last is not None:
            # The last centres took many exchanges to find, and most are still independent.
            again = independent(tree, supply, np.concatenate([self.last.sites.entries, self.by_value]), limit)
            stars = again if again.copies.sum() >= stars.copies.sum() else stars
        while stars.copies.sum() * self.l <= supply.sum():
            rest = leaves(supply, stars)
            stars = stars._replace(flow=reusable_flow(tree, rest, stars, self.last, limit))
            self.last, passed = flow_test(tree, rest, stars, self.l - 1, limit, max_phases=max_phases)
            if not passed:
                break
            stars, violators = matching_test(tree, rest, self.last, limit, max_phases)
            self.last = stars
            if not violators.any():
                return stars
            stars = self._exchange(stars, self.by_value[violators[self.by_value]], limit)
        return None

    def _exchange(self, stars: Stars, violators: Ints, limit: float) -> Stars:
        """A larger independent set. One value's violator always gives one (Lemma 1); all at once often do."""
        one_value = violators[self.tree.values[violators] == self.tree.values[violators[0]]]
        for first in (violators, one_value):
            order = np.concatenate([first, stars.sites.entries, self.by_value])
            larger = independent(self.tree, self.supply, order, limit)
            if larger.copies.sum() > stars.copies.sum():
                return larger
        raise AssertionError("a Hall violator did not enlarge the independent set")


def with_centres(stars: Stars) -> Flow:
    """The flow, after an edge from each centre to its own site."""
    centres = Flow(stars.sites.entries, np.arange(len(stars.copies), dtype=np.int32), stars.copies)
    return centres.plus(stars.flow)


def deal(tree: KdTree, entry_of: Ints, flow: Flow, copies: Longs) -> Ints:
    """Label rows as the flow says, dealing each site's rows round its clusters, value after value.

    Within a value the first edges are dealt first, so each cluster gets one of the site's centres.
    """
    order = np.lexsort((tree.values[flow.entries], flow.sites))
    wanted, sites = (np.repeat(column[order], flow.amounts[order]) for column in (flow.entries, flow.sites))
    turn = ranges(0 * copies, flow.by_site(len(copies)))
    clusters = (np.cumsum(copies) - copies)[sites] + turn % copies[sites]
    rows = np.argsort(entry_of, kind="stable")
    supply = np.bincount(entry_of, minlength=len(tree.counts))
    taken = ranges(np.cumsum(supply) - supply, flow.by_entry(len(supply)))
    labels = np.full(len(rows), SUPPRESSED, np.int32)
    labels[rows[taken]] = clusters[np.argsort(wanted, kind="stable")]
    return labels
