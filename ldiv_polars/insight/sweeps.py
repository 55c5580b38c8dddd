"""The trade between risk and loss: one assessment for each of several settings."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl

from ldiv_polars.errors import InfeasibleError
from ldiv_polars.insight.assessment import FIGURES, assess_frame, summary
from ldiv_polars.options import Options
from ldiv_polars.rules.feasibility import Feasibility
from ldiv_polars.space.values import Table, column, comparable
from ldiv_polars.wording import collected_warnings, percent, warn

MOST_ROWS = 200_000
_SCHEMA = {
    "l": pl.Int64(),
    "k": pl.Int64(),
    "feasible": pl.Boolean(),
    "suppressed": pl.Int64(),
    **dict.fromkeys(("ncp", *FIGURES), pl.Float64()),
    "measured": pl.Int64(),
}
MEANINGS = {
    "suppressed": "the rows that would have to go",
    "ncp": "the share of the detail that is lost",
    "promised": "the rule's bound on a protected value's share of a cluster",
    "blind": "right guesses by always naming the commonest value",
    "learned": "right guesses by a model that is fitted to the release",
    "control": "right guesses by that model at people who are not in the release",
    "worst tenth": "right guesses among the tenth of whom the model is surest",
    "singled out": "rows that are alone in their cluster with their kept values",
    "prosecutor": "the largest chance of picking a person's row",
    "marketer": "the mean chance of picking a person's row",
    "associations kept": "what is left of the ties between quasi-identifiers and sensitive columns",
    "query error": "the median error of a count",
}


class Setting(NamedTuple):
    l: int | None
    k: int | None
    options: Options
    feasibility: Feasibility
    """Of the whole table."""


def sweep_frame(frame: pl.DataFrame | pl.LazyFrame, settings: Sequence[Setting]) -> pl.DataFrame:
    """`frame` holds the columns that have a role. A setting that gives no release has no figures."""
    table = Table(frame)
    total = table.summary(rows=pl.len()).item()
    rows = (
        table.frame.collect()
        if total <= MOST_ROWS
        else _sample(table, settings[0].options, MOST_ROWS / total)
    )
    if rows.height < total:
        warn(
            f"The table has {total:,} rows, so loss and risk were measured on a sample of {rows.height:,}. "
            "The whole table will lose less, and may teach more. Only feasible and suppressed are its own."
        )
    found: list[dict[str, Any]] = []
    for l, k, options, whole in settings:
        found.append({"l": l, "k": k, "feasible": whole.feasible, "suppressed": whole.outliers})
        if whole.feasible or (whole.clusters and options.outliers == "suppress"):
            # A sample can fall just short of a rule that the whole table meets.
            with collected_warnings(issue=False), suppress(InfeasibleError):
                assessed = assess_frame(rows, replace(options, outliers="suppress"))
                found[-1] |= {"ncp": assessed.ncp, **summary(assessed), "measured": assessed.measured}
    return pl.DataFrame(found, _SCHEMA)


def as_cells(found: pl.DataFrame) -> list[list[str]]:
    """The headings, and then each setting as text. Columns that say nothing are left out."""
    shown = [
        cells
        for cells in found.drop("measured")
        if cells.count() and (cells.name != "singled_out" or cells.sum())
    ]
    rows = zip(*([_cell(cell) for cell in cells] for cells in shown), strict=True)
    return [[cells.name.replace("_", " ") for cells in shown], *map(list, rows)]


def _cell(cell: float | None) -> str:
    if cell is None or isinstance(cell, bool):
        return {None: "-", True: "yes", False: "no"}[cell]
    return f"{cell:,}" if isinstance(cell, int) else percent(cell)


def _sample(table: Table, options: Options, share: float) -> pl.DataFrame:
    """Whole people; and where each has one row, the same share of every stratum's sensitive values."""
    roles = options.roles(table.schema)
    if options.rule.together and roles.id is not None:
        person = comparable(column(roles.id), table.schema[roles.id], options.fold_spellings)
        return table.run(table.frame.filter(person.hash() / 2.0**64 < share))
    cells = [column(name).alias(str(place)) for place, name in enumerate(roles.columns)]
    strata = [str(roles.columns.index(name)) for name in (*roles.by, *options.rule.columns)]
    distinct = table.run(table.frame.group_by(cells).len()).sort(*strata, pl.struct(pl.exclude("len")).hash())
    ends = distinct["len"].cast(pl.Int64).cum_sum()
    drawn = ends.cast(pl.Float64).search_sorted(
        pl.int_range(round(ends[-1] * share), eager=True) / share, "right"
    )
    return pl.DataFrame(dict(zip(roles.columns, distinct.drop("len")[drawn], strict=True)))
