"""A hierarchy fitted to a column: one categorical axis for each level below the root."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.errors import InputError
from ldiv_polars.limits import MOST_LEVELS
from ldiv_polars.space.axis import Array, Encoded, Weighted
from ldiv_polars.space.categories import CodedAxis
from ldiv_polars.space.dictionary import Dictionary
from ldiv_polars.space.groups import Groups
from ldiv_polars.space.kinds import Hierarchy
from ldiv_polars.space.points import CHEBYSHEV, EUCLIDEAN
from ldiv_polars.space.trees import ROOT, Paths
from ldiv_polars.space.values import folded


@dataclass(frozen=True, eq=False)
class HierarchyAxis(CodedAxis):
    """Arrays are indexed by [level, code], from the leaves to the root. Missing is a branch of its own."""

    nodes: Ints
    shares: Floats
    """The loss of publishing a node: (values of the column under it - 1) / (values in the column - 1)."""
    labels: pl.Series
    """The label of [level, code], at level * codes + code."""

    @property
    def height(self) -> int:
        return len(self.nodes) - 1

    def coordinates(self, encoded: Encoded, norm: int) -> Weighted:
        # Values that meet at level h differ on the h levels below it, and must be h / height apart.
        for level in range(self.height):
            below, above = level / self.height, (level + 1) / self.height
            share = {CHEBYSHEV: above, EUCLIDEAN: above**2 - below**2}.get(norm, 1 / self.height)
            yield self.nodes[level][encoded[self.name]], share

    def spans(self, encoded: Encoded) -> Weighted:
        extra = np.average(np.diff(self.shares, axis=0), axis=1, weights=self.dictionary.counts)
        for level in np.flatnonzero(extra > 0):
            yield self.nodes[level][encoded[self.name]], float(extra[level])

    def meeting(self, codes: Array, groups: Groups) -> tuple[Longs, Longs]:
        """For each cluster, the level of its lowest common ancestor and the largest code below that."""
        labels, codes = groups.distinct(codes, len(self.dictionary))
        last = np.zeros(len(groups.sizes), np.int64)
        np.maximum.at(last, labels, codes)
        levels = np.zeros(len(last), np.int64)
        for level in range(self.height):
            levels[labels[self.nodes[level][codes] != self.nodes[level][last[labels]]]] = level + 1
        return levels, last

    def loss(self, encoded: Encoded, groups: Groups) -> dict[str, float]:
        return {self.name: groups.over_rows(self.shares[self.meeting(encoded[self.name], groups)])}


def fit_hierarchy(dictionary: Dictionary, kind: Hierarchy) -> HierarchyAxis:
    if kind.paths is None:
        levels = _prefix_levels(dictionary, kind.prefixes or ())
    else:
        levels = _listed_levels(dictionary, kind.paths)
    missing = int(dictionary.values.has_nulls())
    nodes = np.zeros((len(levels), len(dictionary)), np.int32)
    for level in reversed(range(len(levels) - 1)):
        # A node is known by its whole path, so levels nest whatever their labels.
        names = folded(levels[level]) if dictionary.fold else levels[level]
        own = names.rank("dense").to_numpy() if level else np.arange(1, len(names) + 1)
        path = nodes[level + 1].astype(np.int64) * (len(dictionary) + 1) + np.append(own, [0] * missing)
        _, first, nodes[level] = np.unique(path, return_index=True, return_inverse=True)
        levels[level] = levels[level].gather(first[nodes[level, : len(names)]])
    shares = np.array([np.bincount(level)[level] - 1 for level in nodes]) / max(1, len(dictionary) - 1)
    ends = [None] * (len(levels) - 1) + [ROOT]
    labels = pl.concat([level.extend_constant(end, missing) for level, end in zip(levels, ends, strict=True)])
    return HierarchyAxis(kind.weight, dictionary, nodes, shares, labels)


def _listed_levels(dictionary: Dictionary, paths: Paths) -> list[pl.Series]:
    leaves = [path[0] for path in paths]
    first: dict[object, tuple[str, ...]] = {}
    for key, path in zip(dictionary.keys(leaves), paths, strict=True):
        other = first.setdefault(key, path)
        pairs = zip(other[1:], path[1:], strict=True)
        if any(one != two and (one, two) != (other[0], path[0]) for one, two in pairs):
            raise InputError(
                f"In the hierarchy of column {dictionary.name!r}, {other[0]!r} and {path[0]!r} are one value "
                "with two parents. Keep one of them, or set fold_spellings=False."
            )
    positions = dictionary.positions(leaves, "hierarchy")
    return [pl.Series(level, dtype=pl.String).gather(positions) for level in zip(*paths, strict=True)]


def _prefix_levels(dictionary: Dictionary, lengths: tuple[int, ...]) -> list[pl.Series]:
    present = dictionary.present
    if not (present.dtype == pl.String or present.dtype.is_integer()):
        raise InputError(
            f"Column {dictionary.name!r} is {present.dtype.base_type()}, and prefixes need text or whole "
            "numbers. Cast it to String."
        )
    leaves = present.cast(pl.String)
    codes = folded(leaves) if dictionary.fold else leaves
    width = int(codes.str.len_chars().to_numpy().max(initial=1))
    if present.dtype.is_integer():
        leaves = codes = leaves.str.zfill(width)
    lengths = tuple(length for length in lengths or range(width, 0, -1) if 0 < length < width)
    if len(lengths) + 2 > MOST_LEVELS:
        raise InputError(
            f"The codes in column {dictionary.name!r} make more than {MOST_LEVELS} levels, which is the "
            "limit. Give the prefix lengths to use."
        )
    if dictionary.fold and (leaves == leaves.str.to_lowercase()).all():
        codes = codes.str.to_lowercase()
    prefixes = [codes.str.head(length) + ROOT * (width - length) for length in lengths]
    return [leaves, *prefixes, codes.str.head(0) + ROOT]
