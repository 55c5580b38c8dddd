"""Factor 2 for k with `distinct` on one column, and one row a person.

The test of a threshold takes a maximal set of centres that lie more than it apart. At d* or above they are
in different optimal clusters, so a flow can give each a core of k rows with enough values, within the
threshold. A failure raises the bound, and a success gives cores that every other row can join.
"""

import numpy as np

from ldiv_polars.arrays import Flags, Ints
from ldiv_polars.engine.certificate.flow import max_flow
from ldiv_polars.engine.certificate.flow_edges import UNLIMITED, Sites
from ldiv_polars.engine.certificate.stars import Stars, deal, independent, leaves, with_centres
from ldiv_polars.engine.certificate.thresholds import Thresholds, bisect
from ldiv_polars.engine.general.cuts import cut_up
from ldiv_polars.engine.general.rounds import Search
from ldiv_polars.engine.geometry.kd_tree import KdTree, build_tree
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import Problem


def certify(search: Search, values: Ints, distinct: int, bound: float) -> float:
    """Narrow the search's clusters, or raise the bound, until none is above twice the bound; and give it."""
    radius = float(search.measure()[0].max())
    if radius <= 2 * bound:
        return bound
    ranks = np.argsort(np.argsort(-np.bincount(values), kind="stable"), kind="stable").astype(np.int32)
    problem = Problem(search.people.space, search.people.features, ranks[values], search.limits.size)
    tree, entry_of = build_tree(problem, search.runner)
    thresholds, found, ceiling = Thresholds(tree), None, radius

    def attempt(limit: float) -> float | None:
        nonlocal bound, found, ceiling
        search.runner.report("Proving the certificate", min(1.0, 2 * bound / radius))
        cores = _cores(tree, entry_of, max(problem.l, distinct), distinct, limit)
        if cores is None:
            bound = max(bound, thresholds.at_least(thresholds.above(limit) / 2))
        else:
            found, ceiling = cores, limit
        return 0.0 if ceiling <= 2 * bound else None if cores is None else limit

    bisect(attempt, 2 * bound, radius, thresholds)
    for _ in range(2):
        search.narrow_to(2 * bound, *search.measure())
    if found is not None and search.measure()[0].max() > 2 * bound:
        _adopt(search, tree, entry_of, *found, 2 * bound)
        _divide(search, 2 * bound)
    return bound


def _cores(tree: KdTree, entry_of: Ints, size: int, distinct: int, limit: float) -> tuple[Ints, Ints] | None:
    """The entries of the centres, and each row's core or -1; or None, which proves that d* > limit."""
    entries = np.arange(len(tree.counts), dtype=np.int32)
    stars = independent(tree.without_values(), tree.counts, entries, limit)
    centres, count = stars.sites.entries, len(stars.copies)
    if count * size > len(entry_of):
        return None
    # Each centre is two sites: one for rows of other and different values, and one for any rows.
    barred = np.concatenate([tree.values[centres], stars.sites.barred])
    sites = Sites(np.tile(centres, 2), np.repeat([1, UNLIMITED], count), barred)
    demand = np.repeat([distinct - 1, size - distinct], count)
    flow, _ = max_flow(tree, leaves(tree.counts, stars), sites, demand, limit, shortfall=0)
    if (flow.by_site(2 * count) < demand).any():
        return None
    flow = flow._replace(sites=flow.sites % count)
    return centres, deal(tree, entry_of, with_centres(Stars(stars.sites, stars.copies, flow)), stars.copies)


def _nearby(tree: KdTree, entry_of: Ints, rows: Flags, centres: Ints, cap: float) -> Ints:
    """For each of these rows, one of the centres within the cap, or -1."""
    unlimited, supply = (
        np.full(len(centres), UNLIMITED),
        np.bincount(entry_of[rows], minlength=len(tree.counts)),
    )
    flow, _ = max_flow(tree, supply, Sites(centres, unlimited, np.full_like(centres, -1)), unlimited, cap)
    site_of = np.full(len(supply), -1, np.int32)
    site_of[flow.entries] = flow.sites
    return site_of[entry_of[rows]]


def _adopt(
    search: Search, tree: KdTree, entry_of: Ints, core_centres: Ints, core_of: Ints, cap: float
) -> None:
    """Dissolve the wide clusters into the others. For a row with none in reach, bring in a core.

    A core dissolves the clusters that it takes rows from. More rows never make a cluster invalid.
    """
    radii, centres = search.measure()
    cluster_of = np.unique(search.labels, return_inverse=True)[1]
    stays, in_use = radii <= cap, np.zeros(len(core_centres), np.bool_)
    while True:
        in_core = (core_of >= 0) & in_use[core_of]
        stays[cluster_of[in_core]] = False
        homeless = ~in_core & ~stays[cluster_of]
        open_ = np.flatnonzero(np.concatenate([stays, in_use]))
        homes = _nearby(
            tree, entry_of, homeless, np.concatenate([entry_of[centres], core_centres])[open_], cap
        )
        stranded = homeless.copy()
        stranded[homeless] = homes < 0
        if not stranded.any():
            break
        in_use[_nearby(tree, entry_of, stranded, core_centres, cap)] = True
    cluster_of[in_core], cluster_of[homeless] = len(stays) + core_of[in_core], open_[homes]
    search.labels = np.unique(cluster_of, return_inverse=True)[1].astype(np.int32)


def _divide(search: Search, cap: float) -> None:
    """Cut up the clusters that have grown. A part that is wide or invalid goes back to their centre."""
    people, whole = search.people, search.labels
    members, starts = group(whole)
    centre_of, sizes = search.measure()[1][whole], np.diff(starts)
    large = sizes >= 4 * search.limits.usual_size
    order, ends = members[np.repeat(large, sizes)], np.append(0, sizes[large].cumsum()).astype(np.int32)
    parts = cut_up(people.features, search.limits, people.profiles, order, ends, search.runner)
    search.labels = np.where(large[whole], parts, centre_of)
    for last in (False, True):
        faulty = ((search.violations() > 0) | (search.measure()[0] > cap))[
            np.unique(search.labels, return_inverse=True)[1]
        ]
        # If the centre's own part is still faulty the second time, the whole cluster is restored.
        back = faulty | (faulty[centre_of] & last)
        search.labels[back] = search.labels[centre_of[back]]
