"""The source's rows beside their release, both in the same codes. A large table is sampled by cluster."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Longs
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.legend import Legend
from ldiv_polars.release.reading.table import Published
from ldiv_polars.space.classes import classify
from ldiv_polars.space.values import cells_of, column

_MOST_ROWS = 200_000
_MOST_PAIRS = 3_000_000


@dataclass(frozen=True, eq=False)
class Secret:
    """A sensitive column, counted as its rule counts it: by value, band or class."""

    name: str
    bins: Longs
    """The bin of each code of the column's domain."""
    harmless: Flags
    ordered: bool
    truth: Longs
    """The bin of each person."""


@dataclass(frozen=True, eq=False)
class People:
    """`rows` has the source's columns, and `cluster` as the release numbers it, or null if suppressed."""

    rows: pl.DataFrame
    published: Published
    _codes: dict[str, Longs] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def clusters(self) -> Longs:
        """As in `published.clusters`, and -1 for a suppressed row."""
        numbers = self.rows["cluster"].cast(pl.Int64).fill_null(-1).to_numpy()
        places = np.searchsorted(self.published.frame["cluster"].unique().sort().to_numpy(), numbers)
        return np.where(numbers < 0, -1, places)

    def codes(self, name: str) -> Longs:
        if name not in self._codes:
            self._codes[name] = self.published.column(name).domain.codes(cells_of(self.rows, name))
        return self._codes[name]

    @cached_property
    def secrets(self) -> list[Secret]:
        return [self._secret(name) for name in self.published.footer.rule.columns]

    def _secret(self, name: str) -> Secret:
        domain = self.published.column(name).domain
        classes = classify(domain.values, self.published.footer.rule.columns[name], domain.fold)
        bins = classes.of_value.astype(np.int64)
        harmless = np.bincount(bins, ~classes.harmless) == 0
        return Secret(name, bins, harmless, classes.ordered, bins[self.codes(name)])


def people_of(rows: pl.DataFrame, release: pl.DataFrame, footer: Footer, legend: Legend) -> People:
    """The release is cut down to the clusters of `rows`."""
    release = release.filter(pl.col("cluster").is_in(rows["cluster"].unique().implode()))
    names = (*footer.by, *footer.qi, *footer.rule.columns)
    return People(rows, Published(release, footer, legend, {name: cells_of(rows, name) for name in names}))


def drawn(rows: pl.DataFrame, footer: Footer) -> pl.DataFrame:
    """All rows if they are few; or else an equal share of the clusters and of the suppressed rows."""
    # The work grows with the pairs of a row and a sensitive value of its cluster.
    values = [column(name).n_unique().alias(str(at)) for at, name in enumerate(footer.rule.columns)]
    clusters = rows.drop_nulls("cluster").group_by("cluster").agg(*values, rows=pl.len().cast(pl.Int64))
    pairs = max(((clusters["rows"] * clusters[str(at)]).sum() for at in range(len(values))), default=1)
    share = min(_MOST_ROWS / rows.height, _MOST_PAIRS / int(pairs))
    if share >= 1:
        return rows
    is_out = pl.col("cluster").is_null()
    plain = [column(name) for name in (*footer.by, *footer.qi, *footer.rule.columns)]
    left_out = rows.filter(is_out).sort(plain).filter(_every(pl.int_range(pl.len()), share))
    return pl.concat([rows.filter(_every(pl.col("cluster").rank("dense") - 1, share)), left_out])


def _every(numbers: pl.Expr, share: float) -> pl.Expr:
    # Steps of the golden ratio spread evenly, and fall in with no period of the clusters' order.
    return numbers.cast(pl.Float64) * 0.6180339887498949 % 1 < share
