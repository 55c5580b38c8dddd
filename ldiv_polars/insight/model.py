"""Which member of a cluster holds which of its values, as far as the release itself can teach that.

Each row shows some columns exactly, and its cluster shows the counts of another. The model starts with every
member as likely to hold each value. It then repeats two steps: it fits naive Bayes to the current guesses,
and rescales that model's guesses within each cluster to the cluster's counts. This is the attack of Kifer,
"Attacks on privacy and deFinetti's theorem" (SIGMOD 2009), with expectation-maximisation in place of
sampling. The reader uses it to estimate counts, and the owner to measure what such a reader can learn.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.insight.bins import Counts, coarse_bins, distinct_rows, runs, totals
from ldiv_polars.release.reading.outlines import Exact

_ROUNDS, _SCALINGS, _LAST_SCALINGS = 6, 3, 12
_PRIOR = 1.0
"""The rows that are added to each observed and each expected count, so that a rare pair teaches little."""
_LEAST_SCORE = -20.0


class Feature(NamedTuple):
    codes: Longs
    """For each row, a code below `size`."""
    size: int


@dataclass(frozen=True, eq=False)
class Model:
    """Rows of one cluster with equal features are one member. A pair is a member and one of its `Counts`."""

    member_of: Longs
    """Each row's member."""
    member: Longs
    """Each pair's member, ascending."""
    count: Longs
    """Each pair's place in the counts."""
    chance: Floats
    """For each pair, the chance that the member holds that bin."""
    member_scores: Floats
    count_scores: Floats
    """The logarithm of a chance is the sum of its member's score, its count's score and its lifts."""
    lifts: list[Floats]
    """By feature, code and class: the logarithm of how many times more often than by chance the two meet."""


def fit(clusters: Longs, features: list[Feature], counts: Counts, classes: Longs) -> Model:
    """`clusters` holds each row's cluster. Bins of one class, by `classes`, are learned about together."""
    (cluster, *codes), member_of, rows = distinct_rows([clusters, *(feature.codes for feature in features)])
    member, count = pairs(cluster, counts.cluster)
    width, starts = int(classes.max()) + 1, np.flatnonzero(np.diff(member, prepend=-1))
    cells = [code[member] * width + classes[counts.bin][count] for code in codes]
    lifts = [np.zeros((feature.size, width)) for feature in features]
    weights, tops, balance = np.ones(len(member)), np.zeros(len(rows)), counts.members.copy()
    for turn in range(_ROUNDS if features else 0):
        joint = weights * balance[count]
        joint *= (rows / np.add.reduceat(joint, starts))[member]
        scores = np.zeros(len(member))
        for place, found in enumerate(cells):
            lifts[place] = _lift(totals(found, joint, lifts[place].size).reshape(-1, width))
            scores += lifts[place].ravel()[found]
        tops = np.maximum.reduceat(scores, starts)
        weights = np.exp(np.maximum(scores - tops[member], _LEAST_SCORE))
        for _ in range(_SCALINGS if turn < _ROUNDS - 1 else _LAST_SCALINGS):
            shares = rows / np.add.reduceat(weights * balance[count], starts)
            balance = counts.members / np.bincount(count, weights * shares[member])
    chance = weights * balance[count]
    sums = np.add.reduceat(chance, starts)
    chance /= sums[member]
    return Model(member_of, member, count, chance, -np.log(sums) - tops, np.log(balance), lifts)


def feature_of(column: Exact) -> Feature:
    bins = coarse_bins(column)
    return Feature(bins[column.codes], int(bins.max()) + 1)


def pairs(left: Longs, right: Longs) -> tuple[Longs, Longs]:
    """The places of every two items of one cluster. Both hold clusters, and `right` ascends."""
    lengths = np.bincount(right, minlength=int(left.max(initial=0)) + 1)
    return runs((np.cumsum(lengths) - lengths)[left], lengths[left])


def _lift(table: Floats) -> Floats:
    expected = np.outer(table.sum(axis=1), table.sum(axis=0) / table.sum())
    return np.asarray(np.log((table + _PRIOR) / (expected + _PRIOR)))
