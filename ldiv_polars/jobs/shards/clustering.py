"""A table in pieces to solved shards and their certificate: plan, solve, bound, and narrow what is loose."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from ldiv_polars.engine.geometry.metric import distances_to
from ldiv_polars.errors import InfeasibleError, InputError
from ldiv_polars.files.work_folder import numbered
from ldiv_polars.jobs.shards import repair
from ldiv_polars.jobs.shards.bound import row_bound
from ldiv_polars.jobs.shards.cells import survey
from ldiv_polars.jobs.shards.census import Census, take_census
from ldiv_polars.jobs.shards.crowding import crowding_bound
from ldiv_polars.jobs.shards.cuts import value_classes
from ldiv_polars.jobs.shards.intake import Pieces
from ldiv_polars.jobs.shards.plan import make_plan
from ldiv_polars.jobs.shards.profiles import find_profiles
from ldiv_polars.jobs.shards.regions import make_regions
from ldiv_polars.jobs.shards.routing import route
from ldiv_polars.jobs.shards.solving import Context, Solved, solve_shard
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.space.categories import CategoricalAxis
from ldiv_polars.space.layout import Layout

LOOSE = 2.25
"""Above this ratio, it is worth more passes to raise the bound or to lower the radius."""


class Outcome(NamedTuple):
    shards: list[Solved]
    bound: float
    planned: int
    """The number of shards before any repair."""
    uncut: bool
    """Whether the rule's own factor holds, since every stratum was solved whole."""

    @property
    def radius(self) -> float:
        """The largest that has no proven factor."""
        return max((solved.radius for solved in self.shards if solved.is_piece), default=0.0)

    @property
    def is_loose(self) -> bool:
        return self.radius > LOOSE * self.bound


def cluster(workers: Workers, context: Context, pieces: Pieces, census: Census, most_rows: int) -> Outcome:
    """Uses up the pieces."""
    outcome = _attempt(workers, context, pieces, census, most_rows, "shard")
    if context.layout.rule.is_papers and outcome.is_loose:
        outcome = _by_category(workers, context, outcome, census.outliers, most_rows)
    if context.layout.rule.is_papers and outcome.is_loose:
        outcome = outcome._replace(shards=repair.repair(workers, context, outcome.shards, outcome.bound))
    return outcome


def _attempt(
    workers: Workers, context: Context, pieces: Pieces, census: Census, most_rows: int, name: str
) -> Outcome:
    layout, shard_rows = context.layout, context.shard_rows
    classes = (
        value_classes(layout, census, shard_rows)
        if layout.rule.is_papers
        else find_profiles(workers, pieces, layout, shard_rows)
    )
    grid, cells = survey(workers, pieces, layout, make_regions(census, shard_rows), classes, shard_rows)
    planned = workers.run("Planning", partial(make_plan, grid, cells, shard_rows))
    if (largest := max(shard.rows for shard in planned)) > most_rows:
        raise InputError(
            f"No way was found to cut {largest:,} rows into shards that each meet the rule "
            f"({layout.rule.describe()}), and the free memory holds about {most_rows:,} of them at once. "
            + layout.rule.advice("use a larger machine")
        )
    workers.map("Routing", partial(route, grid, len(planned)), range(pieces.count))
    if name == "shard":
        pieces.remove()
    shards = workers.map("Clustering", partial(solve_shard, context, grid, name), planned)
    context.spill.remove(numbered("routed", pieces.count))
    cut = [solved for solved in shards if solved.is_piece]
    bound = max(row_bound(workers, context, cut), *(solved.bound for solved in shards))
    outcome = Outcome(shards, bound, len(shards), bool(grid.regions.uncut.all()))
    if outcome.is_loose:
        region = max(cut, key=lambda solved: solved.radius).region
        stratum = [solved for solved in cut if solved.region == region]
        outcome = outcome._replace(bound=crowding_bound(workers, context, stratum, bound))
    return outcome


def _gaps(layout: Layout) -> dict[CategoricalAxis, float]:
    """For each categorical column, the distance between rows that differ in it alone."""
    blank = {
        name: np.zeros(2, each.dtype)
        for name, each in layout.encode(pl.DataFrame(schema=layout.schema)).items()
    }
    axes = [axis for axis in layout.axes if isinstance(axis, CategoricalAxis)]
    spaces = {axis: layout.space(blank | {axis.name: np.arange(2, dtype=np.int32)}) for axis in axes}
    return {axis: float(distances_to(space, space.points[:1])[1]) for axis, space in spaces.items()}


def _by_category(
    workers: Workers, context: Context, first: Outcome, outliers: int, most_rows: int
) -> Outcome:
    """Treat as strata the categories that lie much further apart than the bound.

    If more rows would then have to go, every best clustering mixes some of them, and their distance is a
    bound. If not, a radius below that distance can only be reached within those strata. So a bound for them
    holds up to it; and if too many clusters mix them to be repaired, the table is solved again that way.
    """
    layout, gaps = context.layout, _gaps(context.layout)
    pieces = Pieces(context.spill, first.planned, layout.rows, name="shard")
    while far := [axis for axis, gap in gaps.items() if LOOSE * first.bound < gap <= first.radius]:
        gap, names = min(gaps[axis] for axis in far), tuple(axis.name for axis in far)
        roles = replace(layout.roles, by=layout.roles.by + names)
        finer = replace(layout, roles=roles, strata=layout.strata + tuple(axis.dictionary for axis in far))
        try:
            census = take_census(workers, pieces, finer, True, most_rows)
        except InfeasibleError:
            census = None
        if census is None or census.outliers > outliers:
            first = first._replace(bound=gap)
            continue
        if workers.run("Counting wide clusters", partial(_can_repair, context, first.shards, gap)):
            break
        second = _attempt(workers, replace(context, layout=finer), pieces, census, most_rows, "stratified")
        best, other = sorted([first, second], key=lambda each: max(solved.radius for solved in each.shards))
        context.remove(other.shards)
        return best._replace(bound=max(first.bound, min(second.bound, gap)), uncut=False)
    return first


def _can_repair(context: Context, shards: list[Solved], gap: float) -> bool:
    return repair.widest(context, shards, np.nextafter(gap, 0)).height <= repair.most_wide(context)
