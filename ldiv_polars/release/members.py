"""The published rows, cluster by cluster."""

from dataclasses import dataclass

import polars as pl

from ldiv_polars.space.axis import Encoded
from ldiv_polars.space.categories import CodedAxis
from ldiv_polars.space.dictionary import Dictionary
from ldiv_polars.space.groups import Groups
from ldiv_polars.space.layout import Layout
from ldiv_polars.space.values import cleaned


@dataclass(frozen=True, eq=False)
class Members:
    """Rows sorted by cluster, and within it by quasi-identifiers. No label is skipped."""

    columns: dict[str, pl.Series]
    """The cells of the columns that have no dictionary."""
    encoded: Encoded
    groups: Groups

    def cells(self, name: str) -> pl.Series:
        return cleaned(self.columns[name])

    def spelled(self, dictionary: Dictionary) -> pl.Series:
        return dictionary.values.gather(self.encoded[dictionary.name])

    def exact(self, layout: Layout) -> list[pl.Series]:
        """Each quasi-identifier as it is, in its published spelling."""
        coded = {axis.name: axis.dictionary for axis in layout.axes if isinstance(axis, CodedAxis)}
        return [self.spelled(coded[name]) if name in coded else self.cells(name) for name in layout.roles.qi]

    def each(self, cells: pl.Series, *aggregates: pl.Expr) -> list[pl.Series]:
        """Aggregates of `pl.col("cell")`, each with one value for each cluster."""
        table = pl.DataFrame({"cluster": pl.Series(self.groups.labels).set_sorted(), "cell": cells})
        named = {str(position): aggregate for position, aggregate in enumerate(aggregates)}
        return table.group_by("cluster", maintain_order=True).agg(**named).get_columns()[1:]
