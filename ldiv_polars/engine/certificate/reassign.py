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
from ldiv_polars.engine.primitives import group
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.space.points import Features


def typical_rows(features: Features, members: Ints, starts: Ints) -> Ints:
    """The member of each group that lies nearest to its mean, and shares the most codes with the others."""
    sizes = np.diff(starts)
    groups, gaps = np.repeat(np.arange(len(sizes)), sizes), np.zeros(len(members))
    for spans, weight in zip(features.spans[members].T, features.span_weights, strict=True):
        gaps += weight * np.abs(spans - (np.bincount(groups, spans) / sizes)[groups])
    for codes, weight in zip(features.codes[members].T, features.code_weights, strict=True):
        _, cells, counts = np.unique(groups << 32 | codes, return_inverse=True, return_counts=True)
        gaps -= weight * counts[cells] / sizes[groups]
    nearest = np.flatnonzero(gaps == np.minimum.reduceat(gaps, starts[:-1])[groups])
    return np.asarray(members[nearest[np.searchsorted(nearest, starts[:-1])]])


def reassign(
    tree: KdTree, entry_of: Ints, labels: Ints, centres: Ints, l: int, cap: float, max_phases: int | None
) -> Ints | None:
    """Labels with no radius above the cap, or None if these centres allow none. That proves nothing.

    `centres` has one member of each cluster, by ascending label.
    """
    count = len(tree.counts)
    members, starts = group(labels)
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
