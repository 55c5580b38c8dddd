"""What the rule allows in each stratum of the whole table, from the counts of its pieces.

The counts go from task to task through the spill. Only the figures of the strata come back.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Longs
from ldiv_polars.errors import InputError
from ldiv_polars.files.work_folder import numbered
from ldiv_polars.jobs.shards.intake import Pieces, person_keys
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.space.layout import Layout
from ldiv_polars.strata import Strata, count_strata, judge_strata, line_keys, stratum_codes

LINES_FOR_ROW = 2
"""So many lines of counts can be judged in the memory that clustering takes for a row."""


class Census(NamedTuple):
    """The strata that go to the shards. Beyond the paper's problem, those are their rows that stay."""

    codes: pl.DataFrame
    sizes: Longs
    clusters: Longs
    provable: Flags
    """Whether a bound for these rows is one for the table. Dropping others might allow a smaller radius."""
    outliers: int
    published: tuple[Longs, ...]
    """As in `Layout`."""


def take_census(workers: Workers, pieces: Pieces, layout: Layout, suppress: bool, most_rows: int) -> Census:
    """Raises if the table is infeasible. Leaves the lines that lose rows in the file `surplus`."""
    workers.map("Counting strata", partial(_count, pieces, layout), range(pieces.count))
    census = workers.run("Judging strata", partial(_judge, pieces, layout, suppress, most_rows))
    pieces.spill.remove(name for kind in ("lines", "holders") for name in numbered(kind, pieces.count))
    return census


def lines_of(layout: Layout, rows: pl.DataFrame) -> pl.DataFrame:
    """Each row's line of `count_strata`, with its person as a key that is the same in every piece."""
    keys = line_keys(layout, replace(layout, axes=()).encode(rows), rows.height)
    return keys.with_columns(person=person_keys(layout, rows)) if layout.rule.together else keys


def _count(pieces: Pieces, layout: Layout, number: int) -> None:
    rows = pieces.read(number)
    encoded = replace(layout, axes=()).encode(rows)
    lines = count_strata(layout, encoded, np.ones(rows.height, np.int64))
    if (persons := layout.persons(encoded)) is not None:
        lines = lines.drop("person").group_by(lines.columns[:-2]).sum()
        strata = stratum_codes(layout, encoded, rows.height)
        members = strata.with_columns(person=persons).unique()
        counts = [members.group_by(strata.columns).agg(people=pl.len(), holders=0, column=-1, code=-1)]
        for position, column in enumerate(layout.coded_rule(encoded).columns):
            if column.l:
                held = strata.with_columns(person=persons, code=column.codes)
                found = held.filter(column.protected[column.codes]).unique().group_by(*strata.columns, "code")
                counts.append(found.agg(people=0, holders=pl.len() * column.l, column=position))
        divided = members.height - members["person"].n_unique()
        holders = pl.concat(counts, how="diagonal_relaxed").cast(pl.Int64).with_columns(divided=divided)
        pieces.spill.write_frame(f"holders-{number}", holders)
    pieces.spill.write_frame(f"lines-{number}", lines)


def _summed(pieces: Pieces, kind: str, *amounts: str) -> pl.DataFrame:
    counts = pieces.spill.scan(numbered(kind, pieces.count))
    return counts.group_by(pl.exclude(amounts)).sum().collect(engine="streaming")


def _holds_for_people(pieces: Pieces, layout: Layout) -> bool:
    """Whether each stratum meets the limits that count people. `holders` is already multiplied by l."""
    counts = _summed(pieces, "holders", "people", "holders", "divided")
    strata = counts.group_by(pl.exclude("people", "holders", "divided", "column", "code")).max()
    enough = pl.col("people") >= pl.max_horizontal("holders", layout.rule.size)
    return bool(strata.select((enough & (pl.col("divided") == 0)).all()).item())


def _judge(pieces: Pieces, layout: Layout, suppress: bool, most_rows: int) -> Census:
    strata = judge_strata(layout, [_summed(pieces, "lines", "rows")])
    lines = strata.counted
    if layout.rule.together and not (
        all(part.feasible for part in strata.parts) and _holds_for_people(pieces, layout)
    ):
        lines = _lines_by_person(pieces, layout, most_rows)
        ranks = pl.col("person").rank("dense").cast(pl.Int32) - 1
        strata = judge_strata(layout, [lines.with_columns(ranks)])
    strata.require_feasible(suppress)
    if strata.kept is not None:
        lines = lines.with_columns(kept=strata.kept)
        pieces.spill.write_frame("surplus", lines.filter(pl.col("kept") < pl.col("rows")))
    return _census(strata)


def _lines_by_person(pieces: Pieces, layout: Layout, most_rows: int) -> pl.DataFrame:
    """Sorted as `judge_strata` sorts them. Who must go depends on all of them at once."""
    found, count = [], 0
    for number in range(pieces.count):
        keys = lines_of(layout, pieces.read(number))
        found.append(keys.group_by(keys.columns).agg(rows=pl.len().cast(pl.Int64)))
        if (count := count + found[-1].height) > LINES_FOR_ROW * most_rows:
            raise InputError(
                f"The table does not meet the rule ({layout.rule.describe()}) as it is, or a person's rows "
                "differ in by=. Under repeats='together', finding the people at fault takes a line for each "
                "person and value in one process, and these do not fit in the free memory. Run "
                f"`ldiv check` on a sample of the people. {layout.rule.advice('use a larger machine')}"
            )
    return pl.concat(found).sort(found[0].columns[:-1])


def _census(strata: Strata) -> Census:
    layout, sizes = strata.layout, strata.sizes
    codes = strata.counted[strata.starts[:-1], : 1 + len(layout.strata)]
    clusters = np.array([part.clusters for part in strata.parts])
    lost = np.array([part.outliers for part in strata.parts])
    if strata.kept is None:
        return Census(codes, sizes, clusters, np.ones(len(sizes), np.bool_), int(lost.sum()), ())
    moved = lost.any() and any(setting.t is not None for setting in layout.rule.columns.values())
    left, provable = lost < sizes, (lost == 0) & (not moved)
    published = strata.kept_layout().published
    return Census(
        codes.filter(left), (sizes - lost)[left], clusters[left], provable[left], int(lost.sum()), published
    )
