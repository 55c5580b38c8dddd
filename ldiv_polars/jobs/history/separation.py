"""`changes="separate"`: further signatures for people whose value has left their old ones."""

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.engine.runner import Runner
from ldiv_polars.jobs.history.covers import too_many_changes
from ldiv_polars.jobs.history.signatures import SignatureSampler, replaced
from ldiv_polars.jobs.history.snapshot import Snapshot
from ldiv_polars.jobs.history.state import State
from ldiv_polars.strata import joined_labels

_NEIGHBOURS = 256


def separated(snapshot: Snapshot, state: State) -> pl.Series:
    """The rows' signatures, with a new one for whoever has strayed, that shares no class with any of theirs.

    It is that of the nearest row with their value, so that it has clusters to join. Where no such row
    is bound there is none: among counterfeits, a value that nobody else shows would be known to be real.
    """
    outside, counted_as = np.flatnonzero(snapshot.outside), snapshot.shares.counted_as
    rows = pl.DataFrame({"row": outside, "person": snapshot.persons[outside]})
    earlier = rows.join(state.signatures, on="person").explode("signature").group_by("row").agg("signature")
    bound = np.flatnonzero(snapshot.signatures.is_not_null().to_numpy())
    holders = np.sort(snapshot.codes[bound].astype(np.int64) * len(snapshot.codes) + bound)
    sampler, found = SignatureSampler(snapshot), []
    for row, seen in earlier.sort("row").iter_rows():
        value, stratum = int(snapshot.codes[row]), sampler.stratum(row)
        barred = np.flatnonzero(np.isin(counted_as, counted_as[seen])).tolist()
        positions = value * len(snapshot.codes) + np.array([stratum.start, row, stratum.stop])
        first, middle, last = np.searchsorted(holders, positions)
        near = holders[max(first, middle - _NEIGHBOURS) : min(last, middle + _NEIGHBOURS)]
        near = near[:0] if value in barred else near % len(snapshot.codes)
        offered = snapshot.signatures.gather(_nearest_first(snapshot, near, row)).to_list()
        fitting = next(filter(set(barred).isdisjoint, offered), None)
        found.append(fitting or (sampler.completed(row, [value], barred) if offered else None))
    return replaced(snapshot.signatures, outside.tolist(), found)


def regrouped(snapshot: Snapshot, free: Flags, least: int, runner: Runner) -> Ints:
    """Labels for the `free` cleared rows that now have a protected value, and for the cleared people who
    join them. A cluster holds at least `least` of them and nobody else, who would be the likelier suspect.
    """
    pieces = []
    for stratum in snapshot.strata:
        rows = stratum.start + np.flatnonzero((free & snapshot.cleared)[stratum])
        if snapshot.outside[rows].any():
            pieces += _with_neighbours(snapshot, rows, least, runner)
    return joined_labels(len(free), pieces)


def _with_neighbours(snapshot: Snapshot, rows: Longs, least: int, runner: Runner) -> list[tuple[Longs, Ints]]:
    """Groups are formed without a look at the values, and those who join a changed person are drawn evenly
    from their group. So the changed person has no special place among them.
    """
    from ldiv_polars.engine.invariance.unbound import cluster_by_rule, cluster_by_size

    shares, codes = snapshot.shares, snapshot.codes

    def too_few(chosen: Longs) -> bool:
        return len(chosen) < max(least, shares.l * shares.most_protected(codes[chosen]))

    if too_few(rows):
        where = "one stratum" if len(snapshot.strata) > 1 else "the table"
        advice = " changes='withhold' may find them in other strata." * (len(snapshot.strata) > 1)
        raise too_many_changes(snapshot, int(snapshot.outside[rows].sum()), len(rows), where, advice)
    groups = cluster_by_size(snapshot.problem.take(rows), "fast", runner)
    changed = np.flatnonzero(snapshot.outside[rows])
    for place in changed:
        while too_few(rows[own := groups == groups[place]]):
            nearest = _nearest_first(snapshot, rows[~own], int(rows[own][0]))[0]
            groups[groups == groups[np.searchsorted(rows, nearest)]] = groups[place]
    pieces, random = [], np.random.default_rng([int(snapshot.digest, 16), int(rows[0])])
    for group in (random.permutation(rows[groups == group]) for group in np.unique(groups[changed])):
        changed_first = group[np.argsort(~snapshot.outside[group], kind="stable")]
        wanted = max(shares.least_rows(codes[group]), int(snapshot.outside[group].sum()))
        chosen = np.sort(changed_first[:wanted])
        labels = np.zeros(len(chosen), np.int32)
        if not shares.repeats and shares.most_protected(codes[chosen]) > 1:
            labels = cluster_by_rule(snapshot.problem.take(chosen), shares, runner)
        # A cluster of harmless rows stays cleared, and is not needed here.
        needed = np.isin(labels, labels[snapshot.outside[chosen]]) & (labels != SUPPRESSED)
        pieces.append((chosen[needed], np.unique(labels[needed], return_inverse=True)[1].astype(np.int32)))
    return pieces


def _nearest_first(snapshot: Snapshot, rows: Longs, row: int) -> Longs:
    from ldiv_polars.engine.geometry.metric import distances_to

    space = snapshot.problem.space
    gaps = distances_to(space.take(rows), space.points[np.full(len(rows), row)])
    return rows[np.argsort(gaps, kind="stable")]
