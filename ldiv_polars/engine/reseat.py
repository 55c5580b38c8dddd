"""Narrowing a clustering with the least upheaval: its centres stay, and a flow moves the rows beyond the cap."""

import numpy as np

from ldiv_polars.engine.flow import Seats, within
from ldiv_polars.engine.items import Items
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import SUPPRESSED, Ints
from ldiv_polars.engine.radius import measure
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.stars import centred_on, deal, flow_test, leaves, matching_test, with_centres


def reseat(items: Items, item_of: Ints, labels: Ints, l: int, cap: float, runner: Runner) -> Ints | None:
    """Labels with no radius above the cap, or None if these centres allow none. That proves nothing."""
    count = len(items.counts)
    members, starts = group(labels)
    _, centres = measure(items.space.take(item_of), members, starts, runner)
    centre_items, site_of, copies = np.unique(item_of[centres], return_inverse=True, return_counts=True)
    stars = centred_on(items, centre_items, copies)
    sites = np.repeat(site_of, np.diff(starts))
    is_leaf = members != np.repeat(centres, np.diff(starts))
    keys, amounts = np.unique(sites[is_leaf] * count + item_of[members[is_leaf]], return_counts=True)
    before = Seats((keys % count).astype(np.int32), (keys // count).astype(np.int32), amounts)

    supply = leaves(items.counts, stars)
    stars, passed = flow_test(
        items, supply, stars._replace(seats=within(items, stars.sites, before, cap)), l - 1, cap
    )
    if not passed:
        return None
    stars, _ = matching_test(items, supply, stars, cap)
    if stars.seats.amounts.sum() < amounts.sum():
        return None

    # Only the sites whose rows changed are dealt anew.
    after = stars.seats
    edges, inverse = np.unique(
        np.concatenate([keys, after.sites.astype(np.int64) * count + after.items]), return_inverse=True
    )
    changed = np.zeros(len(copies), np.bool_)
    changed[edges[np.bincount(inverse, np.concatenate([amounts, -after.amounts])) != 0] // count] = True
    loose = labels == SUPPRESSED
    loose[members[changed[sites]]] = True
    seats = with_centres(stars)
    dealt = deal(items, item_of[loose], seats.take(changed[seats.sites]), copies)
    result = np.full_like(labels, SUPPRESSED)
    result[members] = np.repeat(np.argsort(np.argsort(site_of, kind="stable")), np.diff(starts))
    result[loose] = dealt
    return result
