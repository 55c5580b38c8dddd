"""A job in shards: read, plan, route, solve, bound, merge, audit, publish."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from ldiv_polars import guards, pipeline
from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files import memory, targets
from ldiv_polars.files.scratch import scratch
from ldiv_polars.files.sources import is_on_file, reading_errors
from ldiv_polars.files.work_folder import WorkFolder, numbered
from ldiv_polars.jobs import reporting, steps
from ldiv_polars.jobs.job import Job
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.shards import bound, intake, parts, report
from ldiv_polars.jobs.shards.cells import Grid, survey
from ldiv_polars.jobs.shards.keys import check_keys
from ldiv_polars.jobs.shards.plan import SLACK, Shard, make_plan
from ldiv_polars.jobs.shards.routing import route
from ldiv_polars.jobs.shards.solving import solve_shard
from ldiv_polars.jobs.shards.strata import count_strata, settle_strata
from ldiv_polars.jobs.staging import Output, stage_release
from ldiv_polars.jobs.workers import Workers, start_workers
from ldiv_polars.release.schema import release_schema
from ldiv_polars.rules.feasibility import too_few_rows
from ldiv_polars.wording import without_values

DEFAULT_SHARD_ROWS = 1_000_000
LEAST_SHARD_ROWS = 30_000
"""The smallest default. A caller may ask for less."""

MOST_SHARDS = 20_000


def fitting_shard_rows(job: Job, table: pl.LazyFrame) -> int:
    """The default, halved until a shard fits. Few sizes are possible, so that reruns tend to agree."""
    with reading_errors(job.source):
        most, rows = memory.most_rows(table), DEFAULT_SHARD_ROWS
    while SLACK * rows > most and rows >= 2 * max(job.options.l, LEAST_SHARD_ROWS):
        rows //= 2
    return rows


@dataclass(frozen=True, eq=False)
class _Figures:
    manifest: Manifest
    loss: dict[str, float]
    solved: list[int]
    """The shards that have clusters."""


def run_in_shards(job: Job, table: pl.LazyFrame, target: targets.Target, notices: list[str]) -> Manifest:
    """`job` and `table` come from `steps.scan`, and `notices` are the warnings so far."""
    options, shard_rows = job.options, job.shard_rows or max(DEFAULT_SHARD_ROWS, job.options.l)
    schema = table.collect_schema()
    release_schema(schema, options.roles(schema), options.form)
    with ExitStack() as stack:
        workers = stack.enter_context(start_workers(job.scheduler, options.progress))
        spill = stack.enter_context(scratch(job.spill))
        stage = stack.enter_context(targets.staging(target, spill))
        workers.folders += dict.fromkeys([spill, stage])
        pieces = _read(workers, job, table, spill, shard_rows)
        grid, shards = _plan(workers, job, pieces, shard_rows)
        block_rows = max(512, shard_rows // len(shards) // 2)
        figures = _solve(workers, job, grid, shards, block_rows)
        divided = workers.run("Dividing", partial(parts.divide, spill, figures.solved, shard_rows))
        if sum(part.rows for part in divided) != figures.manifest.rows:
            raise AuditError("The parts do not hold the rows that the shards kept, so nothing is published.")
        output = Output(target, stage, pipeline.footer_of(grid.layout, options), options.fold_spellings)
        assemble = partial(parts.assemble, spill, figures.solved, block_rows)
        names = stage_release(workers, output, spill, divided, assemble)
        page = None
        if job.report is not None:
            said = [*notices, *map(without_values, workers.said)]
            facts = (pieces, output, divided, figures.solved, figures.manifest, figures.loss, said)
            page = workers.run("Reporting", partial(report.page_of, *facts))
        with reporting.written_after(job.report, page):
            targets.commit(workers, target, stage, names)
    return figures.manifest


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
    if rows < job.options.l:
        raise too_few_rows(rows, job.options.l)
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


def _plan(workers: Workers, job: Job, pieces: intake.Pieces, shard_rows: int) -> tuple[Grid, list[Shard]]:
    """Leaves each shard's rows in the spill."""
    options, schema = job.options, pieces.scan().collect_schema()
    roles, numbers = options.roles(schema), range(pieces.count)
    check_keys(workers, pieces, roles, schema, options.fold_spellings)
    layout = intake.settle_layout(workers, pieces, roles, options)
    workers.heed(partial(guards.warn_of_fine_values, layout))
    counted = (
        workers.map("Counting strata", partial(count_strata, pieces, layout), numbers) if roles.by else []
    )
    strata = settle_strata(layout, counted, shard_rows, options.outliers == "suppress")
    grid, cells = survey(workers, pieces, layout, strata, shard_rows)
    shards = workers.run("Planning", partial(make_plan, grid, cells, shard_rows))
    workers.map("Routing", partial(route, grid, len(shards)), numbers)
    if job.report is None:
        pieces.spill.remove(numbered("piece", pieces.count))
    return grid, shards


def _solve(workers: Workers, job: Job, grid: Grid, shards: list[Shard], block_rows: int) -> _Figures:
    # A Dask worker runs one task on each of its own threads.
    threads = job.options.threads or (None if workers.client is None else 1)
    options, rows = (
        replace(job.options, outliers="suppress", threads=threads, progress=False),
        grid.pieces.rows,
    )
    solve = partial(solve_shard, grid, options, block_rows, job.report is not None)
    solved = workers.map("Clustering", solve, shards)
    suppressed = sum(shard.suppressed for shard in solved)
    if suppressed != grid.strata.outliers:
        raise AuditError(
            f"The shards suppress {suppressed:,} rows where {grid.strata.outliers:,} would do. "
            "This is a fault in ldiv-polars; please report it."
        )
    cut = [shard for shard in shards if not grid.strata.uncut[shard.region]]
    bounds = [bound.whole_table_bound(workers, grid, cut, threads), *(shard.lower_bound for shard in solved)]
    grid.pieces.spill.remove(numbered("routed", grid.pieces.count))
    radius = max(shard.max_radius for shard in solved)
    loss = {name: sum(shard.loss[name] for shard in solved) / rows for name in grid.layout.roles.qi}
    manifest = Manifest(
        target=job.target,
        l=options.l,
        form=options.form,
        rows=rows - suppressed,
        clusters=sum(shard.clusters for shard in solved),
        suppressed=suppressed,
        max_radius=radius,
        lower_bound=min(max(bounds), radius),
        ncp=float(np.mean(list(loss.values()))),
        report=None if job.report is None else str(job.report),
        shards=len(shards),
    )
    workers.heed(partial(guards.warn_of_high_loss, manifest.ncp))
    return _Figures(manifest, loss, [number for number, shard in enumerate(solved) if shard.clusters])


def deliver_built(job: Job, built: steps.Built, target: targets.Target, page: str | None) -> None:
    """Publish a release that was made in one piece to a folder or a URL."""
    uncut = parts.Part(
        targets.part_name(0, 1), 0, built.manifest.clusters, np.array([0]), np.array([built.release.height])
    )
    with (
        start_workers(None, False) as workers,
        scratch(job.spill) as spill,
        targets.staging(target, spill) as stage,
    ):
        output = Output(target, stage, built.footer, job.options.fold_spellings)
        names = stage_release(workers, output, spill, [uncut], lambda _: built.release)
        with reporting.written_after(job.report, page):
            targets.commit(workers, target, stage, names)
