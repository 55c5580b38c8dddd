"""Which newcomers must wait, because their first cluster would give their value away."""

import numpy as np

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.jobs.history.signatures import most_protected
from ldiv_polars.jobs.history.snapshot import Snapshot
from ldiv_polars.strata import strata_of


def admitted(snapshot: Snapshot) -> Flags:
    """The newcomers to cluster. With harmless values, fewer than l in a stratum all wait, whatever they hold.

    Otherwise the harmless ones would find a place, and those left over would be known not to be harmless.
    """
    new = snapshot.persons < 0
    for stratum in snapshot.strata if snapshot.shares.has_harmless else ():
        new[stratum] &= new[stratum].sum() >= snapshot.shares.l
    return new


def without_giveaways(snapshot: Snapshot, labels: Ints, bound: Flags, suppress: bool) -> Ints:
    """Withhold newcomers whom counterfeits would not hide. `bound` marks the rows that have a signature.

    Counterfeits copy other rows' values, so a value that no sound cluster of the stratum holds is surely
    real. Where they are harmless, every protected value is, so they must not be half of what hides it.
    """
    shares, shown, groups = snapshot.shares, labels != SUPPRESSED, labels + 1
    sizes, needed = np.bincount(groups), shares.l * most_protected(snapshot, labels)
    known = np.bincount(groups, bound | snapshot.cleared) > 0
    padded = ((sizes < np.maximum(needed, shares.size)) & ~known)[groups] & shown
    if not suppress and (padded | ~shown)[snapshot.persons < 0].any():
        # Counterfeits make up for the history's constraints, and not for a table that is too skewed.
        strata_of(snapshot.layout, snapshot.encoded, len(labels)).require_feasible(suppress=False)
    exposed = padded & (2 * sizes <= needed)[groups]
    for stratum in () if shares.has_harmless else snapshot.strata:
        codes, doubtful = snapshot.codes[stratum], padded[stratum]
        if doubtful.any():
            exposed[stratum] = doubtful & ~np.isin(codes, codes[shown[stratum] & ~doubtful])
    kept = np.full(len(labels), SUPPRESSED, np.int32)
    kept[shown & ~exposed] = np.unique(labels[shown & ~exposed], return_inverse=True)[1]
    return kept


def must_wait(snapshot: Snapshot, stratum: slice, labels: Ints, everyone: bool) -> Longs:
    """The newcomers to leave out of another search, if a protected value has over 1/l of those left out now.

    They are those, with enough harmless ones who are drawn evenly; or else all the stratum's newcomers.
    """
    shares = snapshot.shares
    new: Longs = stratum.start + np.flatnonzero(snapshot.persons[stratum] < 0)
    left_out, shown = new[labels[new] == SUPPRESSED], new[labels[new] != SUPPRESSED]
    wanted = shares.l * shares.most_protected(snapshot.codes[left_out]) - len(left_out)
    if wanted <= 0 or not len(shown):
        return new[:0]
    harmless = shown[~shares.protects(snapshot.codes[shown])]
    if everyone or len(harmless) < wanted:
        return new
    random = np.random.default_rng([int(snapshot.digest, 16), 5, len(left_out)])
    return np.concatenate([left_out, random.permutation(harmless)[:wanted]])
