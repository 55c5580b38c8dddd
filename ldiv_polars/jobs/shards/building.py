"""Building a release in shards: read, plan, route, solve, bound, and divide into parts."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ldiv_polars import guards
from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files import memory
from ldiv_polars.files.sources import is_on_file, reading_errors
from ldiv_polars.files.work_folder import WorkFolder, numbered
from ldiv_polars.jobs.draft import Draft, Evidence, Figures
from ldiv_polars.jobs.job import Job
from ldiv_polars.jobs.shards import bound, intake, parts
from ldiv_polars.jobs.shards.cells import Grid, survey
from ldiv_polars.jobs.shards.keys import count_keys
from ldiv_polars.jobs.shards.plan import SLACK, Shard, make_plan
from ldiv_polars.jobs.shards.regions import make_regions
from ldiv_polars.jobs.shards.routing import route
from ldiv_polars.jobs.shards.solving import solve_shard
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.rules.feasibility import too_few_rows
from ldiv_polars.space.layout import Layout
from ldiv_polars.strata import count_strata, judge_strata

DEFAULT_SHARD_ROWS = 1_000_000
LEAST_SHARD_ROWS = 30_000
"""The smallest default. A caller may ask for less."""

MOST_SHARDS = 20_000


def fitting_shard_rows(job: Job, table: pl.LazyFrame) -> int:
    """The default, halved until a shard fits. Few sizes are possible, so that reruns tend to agree."""
    with reading_errors(job.source):
        most, rows = memory.most_rows(table), DEFAULT_SHARD_ROWS
    while SLACK * rows > most and rows >= 2 * max(job.options.rule.size, LEAST_SHARD_ROWS):
        rows //= 2
    return rows


def build_in_shards(job: Job, table: pl.LazyFrame, workers: Workers, spill: WorkFolder) -> Draft:
    """`job` and `table` come from `loading.scan`."""
    options, schema = job.options, table.collect_schema()
    shard_rows, roles = job.shard_rows or max(DEFAULT_SHARD_ROWS, options.rule.size), options.roles(schema)
    pieces = _read(workers, job, table, spill, shard_rows)
    count = partial(count_keys, workers, pieces)
    guards.check_people(count, schema, options)
    kept = guards.count_kept(count, roles)
    grid, shards = _plan(
        workers, job, pieces, intake.settle_layout(workers, pieces, roles, options), shard_rows
    )
    block_rows = max(512, shard_rows // len(shards) // 2)
    figures = _solve(workers, job, grid, shards, block_rows)
    solved = [shard.number for shard in shards if shard.clusters]
    divided = workers.run("Dividing", partial(parts.divide, spill, solved, shard_rows))
    if sum(part.rows for part in divided) != pieces.rows - figures.suppressed:
        raise AuditError("The parts do not hold the rows that the shards kept, so nothing is published.")
    make, evidence = partial(parts.assemble, spill, solved, block_rows), partial(_evidence, pieces, shards)
    return Draft(grid.layout, figures, [*divided], make, kept, evidence, {"shards": len(shards)})


def _read(
    workers: Workers, job: Job, table: pl.LazyFrame, spill: WorkFolder, shard_rows: int
) -> intake.Pieces:
    if isinstance(job.source, tuple) and is_on_file(job.source):
        rows = workers.run("Opening", partial(intake.count_rows, job.source, table))
        _check_size(workers, job, table, rows, shard_rows)
        return intake.spill_files(workers, spill, job.source, table, rows, shard_rows)
    pieces = intake.spill_frame(spill, job.source, table, shard_rows)
    _check_size(workers, job, pieces.scan() if pieces.count else table, pieces.rows, shard_rows)
    return pieces


def _check_size(workers: Workers, job: Job, table: pl.LazyFrame, rows: int, shard_rows: int) -> None:
    if rows < job.options.rule.size:
        raise too_few_rows(rows, job.options.rule)
    if rows > MOST_SHARDS * shard_rows:
        raise InputError(
            f"shard_rows={shard_rows:,} cuts {rows:,} rows into more than {MOST_SHARDS:,} shards, "
            "which is the limit. Raise it."
        )
    most = workers.run(
        "Sizing", partial(intake.room_for, job.source if isinstance(job.source, tuple) else (), table)
    )
    if min(rows, SLACK * shard_rows) > most:
        raise InputError(
            f"A shard of shard_rows={shard_rows:,} rows does not fit in the free memory, which holds about "
            f"{int(most / SLACK):,}. Lower shard_rows."
        )
    if job.report is not None and rows > most:
        raise InputError(
            f"report= cannot work in shards on {rows:,} rows: it groups all rows in one process, whose free "
            f"memory holds about {most:,}. Leave it out; the manifest has the certificate and the loss."
        )


def _plan(
    workers: Workers, job: Job, pieces: intake.Pieces, layout: Layout, shard_rows: int
) -> tuple[Grid, list[Shard]]:
    """Leaves each shard's rows in the spill."""
    numbers = range(pieces.count)
    strata = judge_strata(layout, workers.map("Counting strata", partial(_count, pieces, layout), numbers))
    strata.require_feasible(job.options.outliers == "suppress")
    grid, cells = survey(workers, pieces, layout, make_regions(strata, shard_rows), shard_rows)
    shards = workers.run("Planning", partial(make_plan, grid, cells, shard_rows))
    workers.map("Routing", partial(route, grid, len(shards)), numbers)
    if job.report is None:
        pieces.spill.remove(numbered("piece", pieces.count))
    return grid, shards


def _count(pieces: intake.Pieces, layout: Layout, number: int) -> pl.DataFrame:
    rows = pieces.read(number)
    return count_strata(layout, replace(layout, axes=()).encode(rows), np.ones(rows.height, np.int64))


def _solve(workers: Workers, job: Job, grid: Grid, shards: list[Shard], block_rows: int) -> Figures:
    # A Dask worker runs one task on each of its own threads.
    threads = job.options.threads or (None if workers.client is None else 1)
    options = replace(job.options, outliers="suppress", threads=threads, progress=False)
    solve = partial(solve_shard, grid, options, block_rows, job.report is not None)
    solved = workers.map("Clustering", solve, shards)
    suppressed = sum(shard.suppressed for shard in solved)
    if suppressed != grid.regions.outliers:
        raise AuditError(
            f"The shards suppress {suppressed:,} rows where {grid.regions.outliers:,} would do. "
            "This is a fault in ldiv-polars; please report it."
        )
    cut = [shard for shard in shards if not grid.regions.uncut[shard.region]]
    bounds = [bound.whole_table_bound(workers, grid, cut, threads), *(shard.lower_bound for shard in solved)]
    grid.pieces.spill.remove(numbered("routed", grid.pieces.count))
    radius = max(shard.max_radius for shard in solved)
    loss = {
        name: sum(shard.loss[name] for shard in solved) / grid.pieces.rows for name in grid.layout.roles.qi
    }
    lost = [np.sum(each, axis=0) for each in zip(*(shard.lost for shard in solved), strict=True)]
    factor = None if cut else grid.layout.factor(suppressed)
    return Figures(suppressed, radius, min(max(bounds), radius), factor, loss, lost)


def _evidence(pieces: intake.Pieces, shards: list[Shard]) -> Evidence:
    radii = [pieces.spill.read_arrays(f"radii-{shard.number}")["radii"] for shard in shards if shard.clusters]
    return Evidence(
        pieces.scan(), pieces.spill.scan(numbered("suppressed", len(shards))), np.concatenate(radii)
    )
