"""What a grouping of rows is worth, whichever tool made it. Label -1 marks a suppressed row."""

from typing import NamedTuple

import numpy as np
import polars as pl
from workloads import Table

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.geometry.radius import radii
from ldiv_polars.engine.runner import Runner
from ldiv_polars.space.points import GOWER, MISSING, Space

QUERIES = 200
SMALLEST_ANSWER = 0.002


class Utility(NamedTuple):
    ncp: float
    query_error: float
    radius: float
    worst_share: float


class Column:
    """A column as the ranks of its values, and what each group publishes of it."""

    def __init__(self, series: pl.Series, labels: Longs) -> None:
        self.numeric = series.dtype.is_numeric()
        self.ranks = (series.rank("dense").fill_null(series.n_unique()) - 1).to_numpy().astype(np.int64)
        self.count = int(self.ranks.max()) + 1
        kept = labels >= 0
        self.groups, self.members = np.divmod(
            np.unique(labels[kept] * self.count + self.ranks[kept]), self.count
        )
        self.distinct = np.bincount(self.groups)
        ends = np.cumsum(self.distinct)
        self.low, self.high = self.members[ends - self.distinct], self.members[ends - 1]
        self.places = np.arange(self.count, dtype=np.float64)
        if self.numeric:
            values = series.unique().sort(nulls_last=True).cast(pl.Float64).to_numpy()
            spread = np.nanmax(values) - values[0]
            self.places = np.nan_to_num((values - values[0]) / (spread or 1), nan=MISSING)

    def widths(self) -> Floats:
        if self.numeric:
            return np.minimum(self.places[self.high] - self.places[self.low], 1)
        return (self.distinct - 1) / max(self.count - 1, 1)

    def ask(self, random: np.random.Generator) -> tuple[Floats, Floats]:
        """A random condition: whether each row meets it, and the share of each group's outline that does."""
        if self.numeric:
            first, last = np.sort(self.ranks[random.integers(len(self.ranks), size=2)])
            inside = (np.minimum(self.high, last) - np.maximum(self.low, first) + 1).clip(0)
            return (self.ranks >= first) & (self.ranks <= last), inside / (self.high - self.low + 1)
        chosen = random.random(self.count) < 0.3
        return chosen[self.ranks], np.bincount(self.groups, chosen[self.members]) / self.distinct


def query_error(columns: list[Column], values: Longs, labels: Longs) -> float:
    """The mean relative error of COUNT queries on two quasi-identifiers and the sensitive column."""
    random, kept, errors = np.random.default_rng(0), labels >= 0, []
    kept_labels, kept_values = labels[kept], values[kept]
    while len(errors) < QUERIES:
        chosen = random.random(values.max() + 1) < 0.3
        rows, estimates = chosen[values], np.bincount(kept_labels, chosen[kept_values])
        for place in random.choice(len(columns), 2, replace=False):
            meets, shares = columns[place].ask(random)
            rows, estimates = rows & meets, estimates * shares
        if rows.mean() >= SMALLEST_ANSWER:
            errors.append(abs(estimates.sum() / rows.sum() - 1))
    return float(np.mean(errors))


def utility(table: Table, given: Ints, queries: bool = True) -> Utility:
    labels = np.full(len(given), -1, np.int64)
    labels[given >= 0] = np.unique(given[given >= 0], return_inverse=True)[1]
    sizes = np.bincount(labels[labels >= 0])
    columns = [Column(table.frame[name], labels) for name in table.qi]
    values = (table.frame[table.sensitive].rank("dense").fill_null(0)).to_numpy().astype(np.int64)
    lost = np.mean([column.widths() @ sizes for column in columns]) + (labels < 0).sum()
    points = np.column_stack([column.places[column.ranks] for column in columns])
    space = Space(points, np.full(len(columns), 1 / len(columns)), 0, GOWER, np.empty((0, 0)))
    with Runner(progress=False) as runner:
        radius = radii(space, labels.astype(np.int32), runner).max()
    pairs, counts = np.unique((labels * (values.max() + 1) + values)[labels >= 0], return_counts=True)
    share = (counts / sizes[pairs // (values.max() + 1)]).max()
    error = query_error(columns, values, labels) if queries else np.nan
    return Utility(float(lost / len(labels)), error, float(radius), float(share))
