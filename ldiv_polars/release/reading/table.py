"""A whole release, read column by column."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from ldiv_polars.arrays import Longs
from ldiv_polars.errors import InputError
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.legend import Legend
from ldiv_polars.release.reading.hierarchies import from_hierarchy
from ldiv_polars.release.reading.labels import from_labels
from ldiv_polars.release.reading.outlines import (
    Context,
    Exact,
    Outline,
    exact,
    from_centers,
    from_lists,
    from_ranges,
)
from ldiv_polars.space.roles import check_dtype
from ldiv_polars.space.values import cells_of
from ldiv_polars.wording import unknown


@dataclass(frozen=True, eq=False)
class Published:
    """`also` holds further values for some columns' domains, so that the source can be coded alike."""

    frame: pl.DataFrame
    footer: Footer
    legend: Legend
    also: Mapping[str, pl.Series] = field(default_factory=dict)
    _read: dict[str, Exact | Outline] = field(default_factory=dict, init=False, repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The source's columns that the release tells of, in the release's order."""
        return (*self.footer.by, *self.footer.qi, *self.footer.rule.columns, *self.footer.keep)

    @property
    def outlined(self) -> tuple[str, ...]:
        """The columns that are published for a cluster, and not for each row."""
        return tuple(self.footer.rule.columns) if self.footer.form == "anatomy" else self.footer.qi

    @property
    def exact(self) -> dict[str, Exact]:
        """The columns that are published for each row, but for nested ones."""
        own = (name for name in self.names if name not in self.outlined)
        columns = {name: self.column(name) for name in own if not self.frame[name].dtype.is_nested()}
        return {name: column for name, column in columns.items() if isinstance(column, Exact)}

    @cached_property
    def clusters(self) -> Longs:
        """Each row's cluster, with no number skipped."""
        return self.frame["cluster"].rank("dense").to_numpy().astype(np.int64) - 1

    @cached_property
    def parts(self) -> dict[str, list[str]]:
        """The release's columns for each of `names`. `a` claims `a_min` before a column of that name can."""
        found, ranged = {name: [name] for name in self.names}, self.footer.form == "ranges"
        free = set(self.frame.columns) - (set(self.names) - set(self.footer.qi))
        for name in sorted(self.footer.qi, key=len):
            found[name] = [f"{name}_min", f"{name}_max"] if ranged and name not in free else [name]
            free -= set(found[name])
        return found

    @cached_property
    def sizes(self) -> Longs:
        return np.bincount(self.clusters)

    @cached_property
    def _firsts(self) -> Longs:
        return np.unique(self.clusters, return_index=True)[1]

    def column(self, name: str) -> Exact | Outline:
        if name not in self.names:
            raise InputError(unknown("column", name, self.names))
        if name not in self._read:
            also = [self.also[name]] if name in self.also else []
            fold = self.legend.fold_spellings and name not in self.footer.keep
            self._read[name] = self._column(name, Context(self.sizes, self.legend.entry(name), fold, also))
        return self._read[name]

    def _column(self, name: str, context: Context) -> Exact | Outline:
        if name not in self.outlined:
            check_dtype(name, self.frame.schema[name], "keep", nested=False)
            return exact(cells_of(self.frame, name), context)
        parts = self.parts[name]
        cells, *high = (cells_of(self.frame, part).gather(self._firsts) for part in parts)
        if high:
            return from_ranges(cells, high[0], context)
        if cells.dtype == pl.List:
            return from_lists(cells, context)
        readers = {"centers": from_centers, "labels": from_labels, "ranges": from_hierarchy}
        return readers[self.footer.form](cells, context)
