"""Narrowing a clustering with few changes: its centres stay, and a flow moves the rows beyond the cap."""

import numpy as np

from ldiv_polars.arrays import Ints
from ldiv_polars.engine.certificate.flow_edges import Flow, lengths
from ldiv_polars.engine.certificate.stars import (
    centred_on,
    deal,
    flow_test,
    leaves,
    matching_test,
    with_centres,
)
from ldiv_polars.engine.geometry.kd_tree import KdTree
from ldiv_polars.engine.geometry.radius import measure
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.engine.runner import Runner


def reassign(
    tree: KdTree, entry_of: Ints, labels: Ints, l: int, cap: float, runner: Runner, max_phases: int | None
) -> Ints | None:
    """Labels with no radius above the cap, or None if these centres allow none. That proves nothing."""
    count = len(tree.counts)
    members, starts = group(labels)
    # Ties go to the rarer value: a popular row is the one that can be replaced.
    members = members[np.lexsort((-tree.values[entry_of[members]], labels[members]))]
    _, centres = measure(tree.space.take(entry_of), members, starts, runner)
    centre_entries, site_of, copies = np.unique(entry_of[centres], return_inverse=True, return_counts=True)
    stars = centred_on(tree, centre_entries, copies)
    sites = np.repeat(site_of, np.diff(starts))
    is_leaf = members != np.repeat(centres, np.diff(starts))
    ones = np.ones(int(is_leaf.sum()), np.int64)
    before = Flow(entry_of[members[is_leaf]], sites[is_leaf].astype(np.int32), ones).merged(count)

    supply = leaves(tree.counts, stars)
    near = before.take(lengths(tree, stars.sites, before) <= cap)
    stars, passed = flow_test(tree, supply, stars._replace(flow=near), l - 1, cap, max_phases=max_phases)
    if not passed:
        return None
    stars, _ = matching_test(tree, supply, stars, cap, max_phases)
    if stars.flow.amounts.sum() < len(ones):
        return None

    # Only the sites whose rows changed are dealt anew.
    changed = np.zeros(len(copies), np.bool_)
    changed[stars.flow.plus(before._replace(amounts=-before.amounts)).merged(count).sites] = True
    changed_rows = labels == SUPPRESSED
    changed_rows[members[changed[sites]]] = True
    flow = with_centres(stars)
    dealt = deal(tree, entry_of[changed_rows], flow.take(changed[flow.sites]), copies)
    result = np.full_like(labels, SUPPRESSED)
    result[members] = np.repeat(
        np.argsort(np.argsort(site_of, kind="stable"), kind="stable"), np.diff(starts)
    )
    result[changed_rows] = dealt
    return result
