"""The strata of `by`, and what the rule allows in each. Tables in memory and in shards are judged alike."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.rules.feasibility import Feasibility, infeasible, together
from ldiv_polars.space.axis import Encoded
from ldiv_polars.space.layout import Layout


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

    @property
    def slices(self) -> list[slice]:
        """Where each stratum lies among rows in canonical order."""
        return [slice(*ends) for ends in pairwise([0, *np.cumsum(self.sizes).tolist()])]

    def require_feasible(self, suppress: bool) -> None:
        """Raise before any work if no cluster is possible, or if rows would be lost against the options."""
        overall, layout = together(self.parts), self.layout
        if overall.clusters and (suppress or not overall.outliers):
            return
        worst = max(range(len(self.parts)), key=lambda number: self.parts[number].outliers)
        lines = self.counted[self.starts[worst] : self.starts[worst + 1]]
        names = [f"{by.name}={by.values[lines[0, at]]!r}" for at, by in enumerate(layout.strata, 1)]
        sensitive = layout.sensitive
        values = None if sensitive is None else sensitive.values.gather(lines["value"]).alias(sensitive.name)
        raise infeasible(overall, layout.rule.l, values, lines["rows"].to_numpy(), ", ".join(names) or None)


def stratum_codes(layout: Layout, encoded: Encoded, rows: int) -> pl.DataFrame:
    """Each row's stratum, as a constant and a code for each column of `by`."""
    codes = [np.zeros(rows, np.int8), *(encoded[by.name] for by in layout.strata)]
    return pl.DataFrame({str(position): array for position, array in enumerate(codes)})


def count_strata(layout: Layout, encoded: Encoded, weights: Longs) -> pl.DataFrame:
    """The `rows` of each stratum and sensitive `value`. Each encoded row stands for its weight in rows."""
    values = layout.values(encoded)
    cells = stratum_codes(layout, encoded, len(weights)).with_columns(
        value=pl.lit(0) if values is None else pl.Series(values), rows=pl.Series(weights, dtype=pl.Int64)
    )
    return cells.group_by(pl.exclude("rows")).sum()


def judge_strata(layout: Layout, counted: list[pl.DataFrame]) -> Strata:
    """The strata of a table, from the counts of its pieces."""
    keys = counted[0].columns[:-2]
    table = pl.concat(counted).group_by(*keys, "value").sum().sort(*keys, "value")
    firsts = table.select(pl.struct(keys).is_first_distinct().arg_true()).to_series().to_numpy()
    starts, counts = np.append(firsts.astype(np.int64), table.height), table["rows"].to_numpy()
    parts = [layout.rule.feasibility(counts[start:end]) for start, end in pairwise(starts)]
    return Strata(layout, table, starts, np.diff(np.append(0, np.cumsum(counts))[starts]), parts)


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
