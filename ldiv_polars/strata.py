"""The strata of `by`, and what the rule allows in each. Tables in memory and in shards are judged alike."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.errors import InputError
from ldiv_polars.rules.feasibility import Feasibility, in_the_papers_problem, together, under_a_wider_rule
from ldiv_polars.rules.suppression import kept_counts
from ldiv_polars.space.axis import Array, Encoded
from ldiv_polars.space.infeasibility import infeasible
from ldiv_polars.space.layout import Layout
from ldiv_polars.wording import counted, listed


@dataclass(frozen=True, eq=False)
class Strata:
    """By stratum, in canonical order. A table without `by` is one stratum."""

    layout: Layout
    counted: pl.DataFrame
    """The result of `count_strata`, sorted."""
    starts: Longs
    """Where each stratum's lines of `counted` start, and where the last ends."""
    sizes: Longs
    parts: list[Feasibility]
    kept: Longs | None
    """By line: the rows that stay. It is None in the paper's problem, where the engine chooses them."""

    @property
    def slices(self) -> list[slice]:
        """Where each stratum lies among rows in canonical order."""
        return [slice(*ends) for ends in pairwise([0, *np.cumsum(self.sizes).tolist()])]

    def require_feasible(self, suppress: bool) -> None:
        """Raise before any work if no cluster is possible, or if rows would be lost against the options."""
        overall = together(self.parts)
        if not overall.clusters or (overall.outliers and not suppress):
            worst_first = sorted(range(len(self.parts)), key=lambda number: -self.parts[number].outliers)
            lines = (self.counted[self.starts[number] : self.starts[number + 1]] for number in worst_first)
            candidates = ((_encoded(self.layout, each), each["rows"].to_numpy()) for each in lines)
            raise infeasible(self.layout, overall, candidates)

    def kept_layout(self) -> Layout:
        """The layout with the counts of the rows that stay, which t is measured against."""
        if self.kept is None or self.layout.published:
            return self.layout
        encoded = _encoded(self.layout, self.counted)
        counts = (np.bincount(encoded[each.name], self.kept, len(each)) for each in self.layout.sensitive)
        return replace(self.layout, published=tuple(each.astype(np.int64) for each in counts))

    def kept_rows(self, encoded: Encoded) -> Flags:
        """Which rows, in canonical order, go to the engine. Those left out of a line are evenly spaced."""
        weights, count = self.counted["rows"].to_numpy(), int(self.sizes.sum())
        if self.kept is None or (self.kept == weights).all():
            return np.repeat([part.clusters > 0 for part in self.parts], self.sizes)
        keys = line_keys(self.layout, encoded, count)
        lines = keys.join(self.counted.with_columns(kept=self.kept), on=keys.columns, maintain_order="left")
        rank = pl.int_range(pl.len()).over(keys.columns)
        stays = (rank + 1) * pl.col("kept") // pl.col("rows") > rank * pl.col("kept") // pl.col("rows")
        return lines.select(stays).to_series().to_numpy()


def stratum_codes(layout: Layout, encoded: Encoded, rows: int) -> pl.DataFrame:
    """Each row's stratum, as a constant and a code for each column of `by`."""
    codes = [np.zeros(rows, np.int8), *(encoded[by.name] for by in layout.strata)]
    return pl.DataFrame({str(position): array for position, array in enumerate(codes)})


def line_keys(layout: Layout, encoded: Encoded, rows: int) -> pl.DataFrame:
    """All that the rule can tell rows apart by."""
    pairs = enumerate(zip(layout.sensitive, layout.classes, strict=True))
    keys = {f"value{at}": classes.representative[encoded[each.name]] for at, (each, classes) in pairs}
    keys |= {} if (persons := layout.persons(encoded)) is None else {"person": persons}
    return stratum_codes(layout, encoded, rows).with_columns(**keys)


def _encoded(layout: Layout, lines: pl.DataFrame) -> Encoded:
    """The reverse of `line_keys`."""
    names = [None, *layout.roles.by, *layout.roles.sensitive, layout.roles.id]
    return {
        name: cells.to_numpy()
        for name, cells in zip(names, lines.drop("rows"), strict=False)
        if name is not None
    }


def count_strata(layout: Layout, encoded: Encoded, weights: Longs) -> pl.DataFrame:
    """The `rows` of each stratum, set of values and person. An encoded row stands for `weights` rows."""
    keys = line_keys(layout, encoded, len(weights))
    return keys.with_columns(rows=pl.Series(weights, dtype=pl.Int64)).group_by(keys.columns).sum()


def judge_strata(layout: Layout, pieces: list[pl.DataFrame]) -> Strata:
    """The strata of a table, from the counts of its pieces."""
    keys = pieces[0].columns[:-1]
    table = pl.concat(pieces).group_by(keys).sum().sort(keys)
    numbers = table.select(pl.struct(keys[: 1 + len(layout.strata)]).rle_id()).to_series().to_numpy()
    starts = np.append(np.flatnonzero(np.diff(numbers.astype(np.int64), prepend=-1)), table.height)
    lines, weights = [slice(*ends) for ends in pairwise(starts)], table["rows"].to_numpy()
    sizes, encoded = np.diff(np.append(0, np.cumsum(weights))[starts]), _encoded(layout, table)
    if layout.rule.is_papers or not lines:
        values = layout.values(encoded)
        free = np.ones(len(weights), np.bool_) if values is None else values == layout.harmless
        split = ((weights[each][~free[each]], int(weights[each][free[each]].sum())) for each in lines)
        parts = [in_the_papers_problem(*counts, layout.rule.size) for counts in split]
        return Strata(layout, table, starts, sizes, parts, None)
    rule = layout.coded_rule(encoded)
    if rule.persons is not None and layout.strata:
        _refuse_people_in_two_strata(layout, rule.persons, numbers)
    # In a shard, the rows that stay have been chosen for the whole table.
    kept = weights if layout.published else kept_counts(rule, numbers.astype(np.int32), weights)
    parts = [under_a_wider_rule(rule.take(each), weights[each], kept[each]) for each in lines]
    return Strata(layout, table, starts, sizes, parts, kept)


def _refuse_people_in_two_strata(layout: Layout, persons: Ints, strata: Array) -> None:
    pairs = pl.DataFrame({"person": persons, "stratum": strata}).unique()
    if divided := pairs.filter(pl.col("person").is_duplicated())["person"].n_unique():
        raise InputError(
            f"Column {layout.roles.id!r} (id) has {counted(divided, 'key')} whose rows differ in "
            f"{listed(layout.roles.by)}. repeats='together' needs them in one cluster, and by= forbids that. "
            "Move such a column from by= to qi=."
        )


def strata_of(layout: Layout, encoded: Encoded, rows: int) -> Strata:
    """The strata of rows that are held in memory."""
    return judge_strata(layout, [count_strata(layout, encoded, np.ones(rows, np.int64))])


def joined_labels(count: int, pieces: Iterable[tuple[Longs, Ints]]) -> Ints:
    """Labels for `count` rows, from the rows and labels of each stratum. A row in none is suppressed."""
    labels, clusters = np.full(count, SUPPRESSED, np.int32), 0
    for rows, found in pieces:
        labels[rows] = np.where(found == SUPPRESSED, SUPPRESSED, found + clusters)
        clusters += int(found.max()) + 1
    return labels
