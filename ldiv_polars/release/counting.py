"""The counts of one sensitive column in each group of a table, and what the audit measures on them.

This is the audit's own evaluation of the rules. It shares no code with the engines.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Ints
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.axis import Array
from ldiv_polars.space.classes import Classes, classify
from ldiv_polars.space.values import comparable


@dataclass(frozen=True, eq=False)
class Counts:
    """`weights[i]` rows of group `groups[i]` hold the distinct value `values[i]`. Groups count from 0."""

    groups: Array
    values: Ints
    weights: Floats
    classes: Classes
    overall: Floats
    """By distinct value: its rows in the table that t is measured against."""

    @property
    def sizes(self) -> Floats:
        return np.bincount(self.groups, self.weights).astype(np.float64)

    def by_class(self) -> tuple[Array, Array, Floats]:
        """The distinct pairs of a group and a class, ascending, with their rows."""
        return _summed(self.groups, self.classes.of_value[self.values], self.weights)

    def most_protected(self) -> Floats:
        """By group: the rows of its commonest protected class."""
        weights = np.where(self.classes.harmless[self.values], 0.0, self.weights)
        groups, _, rows = _summed(self.groups, self.classes.under_l[self.values], weights)
        return np.maximum.reduceat(rows, np.flatnonzero(np.append(True, groups[1:] != groups[:-1])))

    def distances(self, missing_first: bool = False) -> Floats:
        """By group: the earth mover's distance of its classes from the overall ones."""
        overall, (groups, classes, rows) = np.bincount(self.classes.of_value, self.overall), self.by_class()
        if missing_first and self.classes.has_missing:
            overall, (groups, classes, rows) = (
                np.roll(overall, 1),
                _summed(groups, (classes + 1) % len(overall), rows),
            )
        measure = _ordered_distances if self.classes.ordered else _equal_distances
        return measure(groups, classes, rows / self.sizes[groups], overall / overall.sum())


def count_values(
    cells: pl.DataFrame, setting: Sensitive, fold: bool, overall: pl.DataFrame | None = None
) -> Counts:
    """From a table of `group`, `value` and an optional `weight`. `overall` counts a larger table's values."""
    spelled = cells["value"].unique()
    if overall is not None:
        spelled = pl.concat([spelled, overall["value"]]).unique()
    keys = spelled.to_frame().select(comparable(pl.col("value"), spelled.dtype, fold)).to_series()
    distinct = keys.unique().sort(nulls_last=True)
    codes = keys.rank("dense").cast(pl.Int32).fill_null(len(distinct)) - 1

    def coded(table: pl.DataFrame) -> tuple[Ints, Floats]:
        weights = table["weight"].cast(pl.Float64).to_numpy() if "weight" in table else np.ones(table.height)
        if len(distinct) == 1:
            return np.zeros(table.height, np.int32), weights
        return table["value"].replace_strict(spelled, codes).to_numpy(), weights

    values, weights = coded(cells)
    totals = np.bincount(*((values, weights) if overall is None else coded(overall)), len(distinct))
    groups = cells["group"].rle_id() if cells["group"].is_sorted() else cells["group"].rank("dense") - 1
    return Counts(
        groups.to_numpy(), values, weights, classify(distinct, setting, fold), totals.astype(np.float64)
    )


def added(total: pl.DataFrame | None, more: pl.DataFrame, setting: Sensitive, fold: bool) -> pl.DataFrame:
    """The sum of two tables of `value` and `weight`, for `overall`. One value stands for a band or class."""
    both = pl.concat([more] if total is None else [total, more], how="vertical_relaxed")
    both = both.group_by("value").agg(pl.col("weight").cast(pl.Float64).sum())
    if (setting.bands, setting.classes) == (None, None):
        return both
    counts = count_values(both.with_columns(group=0), setting, fold)
    by_class = both.group_by(pl.Series("class", counts.classes.of_value[counts.values]))
    return by_class.agg(pl.col("value").first(), pl.col("weight").sum()).drop("class")


def _summed(groups: Array, codes: Array, weights: Floats) -> tuple[Array, Array, Floats]:
    """The distinct pairs of a group and a code, ascending, with the sum of their weights."""
    keys = np.multiply(groups, int(codes.max()) + 1, dtype=np.int64)
    keys += codes
    if (keys[1:] > keys[:-1]).all():  # As in a release whose clusters repeat no value.
        return groups, codes, weights
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return groups[order[firsts]], codes[order[firsts]], np.add.reduceat(weights[order], firsts)


def _equal_distances(groups: Array, values: Array, shares: Floats, overall: Floats) -> Floats:
    return np.bincount(groups, np.maximum(shares - overall[values], 0.0)).astype(np.float64)


def _ordered_distances(groups: Array, values: Array, shares: Floats, overall: Floats) -> Floats:
    """The area between two cumulative distributions, one step of the group's at a time."""
    curve = np.cumsum(overall)
    area = np.concatenate([[0.0], np.cumsum(curve)])
    first = np.append(True, groups[1:] != groups[:-1])
    level = pl.DataFrame({"share": shares, "group": groups}).select(pl.col("share").cum_sum().over("group"))
    height = level.to_series().to_numpy()
    ends = np.where(np.roll(first, -1), len(overall), np.roll(values, -1))
    crossing = np.clip(np.searchsorted(curve, height), values, ends)
    below = height * (crossing - values) - (area[crossing] - area[values])
    above = area[ends] - area[crossing] - height * (ends - crossing)
    total: Floats = np.bincount(groups, below + above) + area[values[first]]
    return total / max(1, len(overall) - 1)
