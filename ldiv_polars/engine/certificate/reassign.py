"""Narrowing a clustering gently: its centres stay, and a flow moves the rows that are beyond the cap."""

import numpy as np

from ldiv_polars.arrays import Ints
from ldiv_polars.engine.certificate.flow_edges import Seats, lengths
from ldiv_polars.engine.certificate.stars import (
    centred_on,
    deal,
    flow_test,
    leaves,
    matching_test,
    with_centres,
)
from ldiv_polars.engine.geometry.kd_tree import Items
from ldiv_polars.engine.geometry.radius import measure
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.engine.runner import Runner


def reseat(
    items: Items, item_of: Ints, labels: Ints, l: int, cap: float, runner: Runner, patience: int | None
) -> Ints | None:
    """Labels with no radius above the cap, or None if these centres allow none. That proves nothing."""
    count = len(items.counts)
    members, starts = group(labels)
    # Ties go to the rarer value: a popular row is the one that can be replaced.
    members = members[np.lexsort((-items.values[item_of[members]], labels[members]))]
    _, centres = measure(items.space.take(item_of), members, starts, runner)
    centre_items, site_of, copies = np.unique(item_of[centres], return_inverse=True, return_counts=True)
    stars = centred_on(items, centre_items, copies)
    sites = np.repeat(site_of, np.diff(starts))
    is_leaf = members != np.repeat(centres, np.diff(starts))
    ones = np.ones(int(is_leaf.sum()), np.int64)
    before = Seats(item_of[members[is_leaf]], sites[is_leaf].astype(np.int32), ones).merged(count)

    supply = leaves(items.counts, stars)
    near = before.take(lengths(items, stars.sites, before) <= cap)
    stars, passed = flow_test(items, supply, stars._replace(seats=near), l - 1, cap, patience=patience)
    if not passed:
        return None
    stars, _ = matching_test(items, supply, stars, cap, patience)
    if stars.seats.amounts.sum() < len(ones):
        return None

    # Only the sites whose rows changed are dealt anew.
    changed = np.zeros(len(copies), np.bool_)
    changed[stars.seats.plus(before._replace(amounts=-before.amounts)).merged(count).sites] = True
    loose = labels == SUPPRESSED
    loose[members[changed[sites]]] = True
    seats = with_centres(stars)
    dealt = deal(items, item_of[loose], seats.take(changed[seats.sites]), copies)
    result = np.full_like(labels, SUPPRESSED)
    result[members] = np.repeat(np.argsort(np.argsort(site_of, kind="stable")), np.diff(starts))
    result[loose] = dealt
    return result
