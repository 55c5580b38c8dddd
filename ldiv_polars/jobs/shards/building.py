"""Building a release in shards: read, judge, cluster, generalise, and divide into parts."""

from dataclasses import replace
from functools import partial

import polars as pl

from ldiv_polars import guards
from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files import memory
from ldiv_polars.files.sources import is_on_file, reading_errors
from ldiv_polars.files.work_folder import WorkFolder
from ldiv_polars.jobs.draft import Draft
from ldiv_polars.jobs.job import Job
from ldiv_polars.jobs.shards import intake, parts
from ldiv_polars.jobs.shards.census import Census, take_census
from ldiv_polars.jobs.shards.clustering import cluster
from ldiv_polars.jobs.shards.dropping import drop_surplus
from ldiv_polars.jobs.shards.finishing import evidence, finish
from ldiv_polars.jobs.shards.keys import count_keys
from ldiv_polars.jobs.shards.plan import SLACK
from ldiv_polars.jobs.shards.solving import Context
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.rules.feasibility import too_few_rows
from ldiv_polars.space.layout import Layout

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
    source, most_rows = _read(workers, job, table, spill, shard_rows)
    count = partial(count_keys, workers, source)
    guards.check_people(count, schema, options)
    kept = guards.count_kept(count, roles)
    layout = intake.settle_layout(workers, source, roles, options)
    pieces, census = _feasible_rows(workers, job, source, layout, most_rows)
    # A Dask worker runs one task on each of its own threads.
    threads = options.threads or (None if workers.client is None else 1)
    options = replace(options, outliers="suppress", threads=threads, progress=False)
    context = Context(spill, replace(layout, published=census.published), options, shard_rows)
    shards, bound, planned, uncut = cluster(workers, context, pieces, census, most_rows)
    block_rows = max(512, shard_rows // len(shards) // 2)
    figures = finish(workers, context, pieces, shards, block_rows)
    if figures.suppressed != census.outliers:
        raise AuditError(
            f"The shards suppress {figures.suppressed:,} rows where {census.outliers:,} would do. "
            "This is a fault in ldiv-polars; please report it."
        )
    factor = layout.factor(figures.suppressed) if uncut else None
    figures = figures._replace(lower_bound=min(bound, figures.max_radius), factor=factor)
    if job.report is None:
        context.remove(shards)
    written = [number for number, solved in enumerate(shards) if solved.clusters]
    divided = workers.run("Dividing", partial(parts.divide, spill, written, shard_rows))
    if sum(part.rows for part in divided) != source.rows - figures.suppressed:
        raise AuditError("The parts do not hold the rows that the shards kept, so nothing is published.")
    make = partial(parts.assemble, spill, written, block_rows)
    dropped = source.count if pieces.rows < source.rows else 0
    shown = None if job.report is None else partial(evidence, context, shards, dropped)
    return Draft(context.layout, figures, [*divided], make, kept, shown, {"shards": planned})


def _read(
    workers: Workers, job: Job, table: pl.LazyFrame, spill: WorkFolder, shard_rows: int
) -> tuple[intake.Pieces, int]:
    """The pieces, and how many rows a worker can cluster at once."""
    if isinstance(job.source, tuple) and is_on_file(job.source):
        rows = workers.run("Opening", partial(intake.count_rows, job.source, table))
        most = _check_size(workers, job, table, rows, shard_rows)
        return intake.spill_files(workers, spill, job.source, table, rows, shard_rows), most
    pieces = intake.spill_frame(spill, job.source, table, shard_rows)
    return pieces, _check_size(
        workers, job, pieces.scan() if pieces.count else table, pieces.rows, shard_rows
    )


def _check_size(workers: Workers, job: Job, table: pl.LazyFrame, rows: int, shard_rows: int) -> int:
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
    return most


def _feasible_rows(
    workers: Workers, job: Job, source: intake.Pieces, layout: Layout, most_rows: int
) -> tuple[intake.Pieces, Census]:
    """The rows to cut into shards. In the paper's problem, the shards choose which of them to suppress."""
    pieces = intake.by_person(workers, source, layout) if layout.rule.together else source
    if pieces is not source:
        source.remove()
    census = take_census(workers, pieces, layout, job.options.outliers == "suppress", most_rows)
    if layout.rule.is_papers or not census.outliers:
        return pieces, census
    kept = drop_surplus(workers, pieces, layout, job.report is not None)
    pieces.remove()
    return kept, census
