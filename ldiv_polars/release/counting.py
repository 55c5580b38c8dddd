"""The counts of one sensitive column in each group of a table, and what the audit measures on them.

This is the audit's own evaluation of the rules. It shares no code with the engines.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.classes import Classes, classify
from ldiv_polars.space.values import comparable


@dataclass(frozen=True, eq=False)
class Counts:
    """`weights[i]` rows of group `groups[i]` hold the distinct value `values[i]`. Groups count from 0."""

    groups: Longs
    values: Longs
    weights: Floats
    classes: Classes
    overall: Floats
    """By distinct value: its rows in the table that t is measured against."""

    @property
    def sizes(self) -> Floats:
        return np.bincount(self.groups, self.weights).astype(np.float64)

    def by_class(self) -> tuple[Longs, Longs, Floats]:
        """The distinct pairs of a group and a class, ascending, with their rows."""
        return _summed(self.groups, self.classes.of_value[self.values].astype(np.int64), self.weights)

    def most_protected(self) -> Floats:
        """By group: the rows of its commonest protected class."""
        weights = np.where(self.classes.harmless[self.values], 0.0, self.weights)
        groups, _, rows = _summed(self.groups, self.classes.under_l[self.values].astype(np.int64), weights)
        return np.maximum.reduceat(rows, np.flatnonzero(np.diff(groups, prepend=-1)))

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
    """From a table of `group`, `value` and `weight`. `overall` has the last two for a larger table."""
    every = pl.concat([cells["value"], *([] if overall is None else [overall["value"]])])
    spelled = every.unique()
    keys = spelled.to_frame().select(comparable(pl.col("value"), spelled.dtype, fold)).to_series()
    distinct = keys.unique().sort(nulls_last=True)
    codes = keys.rank("dense").cast(pl.Int64).fill_null(len(distinct)) - 1
    legend = pl.DataFrame({"value": spelled, "code": codes})
    coded = every.to_frame().join(legend, on="value", how="left", nulls_equal=True, maintain_order="left")
    values, weights = coded["code"].to_numpy(), cells["weight"].cast(pl.Float64).to_numpy()
    own = values[: cells.height]
    totals = (
        np.bincount(own, weights)
        if overall is None
        else np.bincount(values[cells.height :], overall["weight"], len(distinct))
    )
    groups = cells["group"].rank("dense").cast(pl.Int64).to_numpy() - 1
    return Counts(groups, own, weights, classify(distinct, setting, fold), totals.astype(np.float64))


def _summed(groups: Longs, codes: Longs, weights: Floats) -> tuple[Longs, Longs, Floats]:
    radix = int(codes.max()) + 1
    pairs = (
        pl.DataFrame({"pair": groups * radix + codes, "weight": weights}).group_by("pair").sum().sort("pair")
    )
    keys = pairs["pair"].to_numpy()
    return keys // radix, keys % radix, pairs["weight"].to_numpy()


def _equal_distances(groups: Longs, values: Longs, shares: Floats, overall: Floats) -> Floats:
    return np.bincount(groups, np.maximum(shares - overall[values], 0.0)).astype(np.float64)


def _ordered_distances(groups: Longs, values: Longs, shares: Floats, overall: Floats) -> Floats:
    """The area between two cumulative distributions, one step of the group's at a time."""
    curve = np.cumsum(overall)
    area = np.concatenate([[0.0], np.cumsum(curve)])
    first = np.diff(groups, prepend=-1) > 0
    level = pl.DataFrame({"share": shares, "group": groups}).select(pl.col("share").cum_sum().over("group"))
    height = level.to_series().to_numpy()
    ends = np.where(np.roll(first, -1), len(overall), np.roll(values, -1))
    crossing = np.clip(np.searchsorted(curve, height), values, ends)
    below = height * (crossing - values) - (area[crossing] - area[values])
    above = area[ends] - area[crossing] - height * (ends - crossing)
    total: Floats = np.bincount(groups, below + above) + area[values[first]]
    return total / max(1, len(overall) - 1)
