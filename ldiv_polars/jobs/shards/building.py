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
from ldiv_polars.jobs.shards import intake, parts
from ldiv_polars.jobs.shards.bound import whole_table_bound
from ldiv_polars.jobs.shards.cells import Grid, survey
from ldiv_polars.jobs.shards.census import Census, take_census
from ldiv_polars.jobs.shards.cuts import value_classes
from ldiv_polars.jobs.shards.dropping import drop_surplus
from ldiv_polars.jobs.shards.keys import count_keys
from ldiv_polars.jobs.shards.plan import SLACK, Shard, make_plan
from ldiv_polars.jobs.shards.profiles import find_profiles
from ldiv_polars.jobs.shards.regions import make_regions
from ldiv_polars.jobs.shards.routing import route
from ldiv_polars.jobs.shards.solving import solve_shard
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.release.footer import Form
from ldiv_polars.release.forms import cluster_column, numbered_release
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
    layout = replace(layout, published=census.published)
    grid, shards = _plan(workers, job, pieces, layout, census, shard_rows, most_rows)
    block_rows = max(512, shard_rows // len(shards) // 2)
    figures = _solve(workers, job, grid, shards, census.outliers, block_rows)
    solved = [shard.number for shard in shards if shard.clusters]
    divided = workers.run("Dividing", partial(parts.divide, spill, solved, shard_rows))
    if sum(part.rows for part in divided) != source.rows - figures.suppressed:
        raise AuditError("The parts do not hold the rows that the shards kept, so nothing is published.")
    make = partial(parts.assemble, spill, solved, block_rows)
    dropped = source.count if pieces.rows < source.rows else 0
    evidence = (
        None if job.report is None else partial(_evidence, spill, layout, options.form, shards, dropped)
    )
    return Draft(layout, figures, [*divided], make, kept, evidence, {"shards": len(shards)})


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


def _plan(
    workers: Workers,
    job: Job,
    pieces: intake.Pieces,
    layout: Layout,
    census: Census,
    shard_rows: int,
    most_rows: int,
) -> tuple[Grid, list[Shard]]:
    """Leaves each shard's rows in the spill."""
    classes = (
        value_classes(layout, census, shard_rows)
        if layout.rule.is_papers
        else find_profiles(workers, pieces, layout, shard_rows)
    )
    grid, cells = survey(workers, pieces, layout, make_regions(census, shard_rows), classes, shard_rows)
    shards = workers.run("Planning", partial(make_plan, grid, cells, shard_rows))
    if (largest := max(shard.rows for shard in shards)) > most_rows:
        raise InputError(
            f"No way was found to cut {largest:,} rows into shards that each meet the rule "
            f"({layout.rule.describe()}), and the free memory holds about {most_rows:,} of them at once. "
            + layout.rule.advice("use a larger machine")
        )
    workers.map("Routing", partial(route, grid, len(shards)), range(pieces.count))
    pieces.remove()
    return grid, shards


def _solve(
    workers: Workers, job: Job, grid: Grid, shards: list[Shard], outliers: int, block_rows: int
) -> Figures:
    # A Dask worker runs one task on each of its own threads.
    layout, threads = grid.layout, job.options.threads or (None if workers.client is None else 1)
    options = replace(job.options, outliers="suppress", threads=threads, progress=False)
    solve = partial(solve_shard, grid, options, block_rows, job.report is not None)
    solved, people = zip(*workers.map("Clustering", solve, shards), strict=True)
    if sum(people) != grid.pieces.people:
        raise AuditError("A person has rows in several shards, so nothing is published.")
    dropped = layout.rows - grid.pieces.rows
    suppressed = dropped + sum(shard.suppressed for shard in solved)
    if suppressed != outliers:
        raise AuditError(
            f"The shards suppress {suppressed:,} rows where {outliers:,} would do. "
            "This is a fault in ldiv-polars; please report it."
        )
    cut = [shard for shard in shards if not grid.regions.uncut[shard.region]]
    provable = [shard for shard in cut if grid.regions.provable[shard.region]]
    bound = max(whole_table_bound(workers, grid, provable, threads), *(each.lower_bound for each in solved))
    grid.pieces.spill.remove(numbered("routed", grid.pieces.count))
    radius = max(shard.max_radius for shard in solved)
    loss = {
        name: (dropped + sum(each.loss[name] for each in solved)) / layout.rows for name in layout.roles.qi
    }
    lost = [np.sum(each, axis=0) for each in zip(*(shard.lost for shard in solved), strict=True)]
    if layout.published:
        columns = zip(layout.sensitive, layout.classes, layout.published, strict=True)
        lost = [np.bincount(c.representative, d.counts, len(d)).astype(np.int64) - n for d, c, n in columns]
    factor = None if cut else layout.factor(suppressed)
    return Figures(
        suppressed, radius, min(bound, radius), factor, loss, lost, sum(each.singled_out for each in solved)
    )


def _evidence(spill: WorkFolder, layout: Layout, form: Form, shards: list[Shard], dropped: int) -> Evidence:
    """Its release has the published clusters, under other numbers. `dropped` counts spill files."""
    frames, radii = [spill.read_frame(name) for name in numbered("dropped", dropped)], [np.zeros(0)]
    for shard in shards:
        rows = spill.read_frame(f"people-{shard.number}")
        frames.append(rows.with_columns(pl.col("cluster").cast(pl.Int64) + sum(map(len, radii))))
        radii += [spill.read_arrays(f"radii-{shard.number}")["radii"]] if shard.clusters else []
    people = pl.concat(frames, how="diagonal")
    labels = people["cluster"].fill_null(-1).to_numpy()
    release, numbers = numbered_release(people, labels, layout, form)
    return Evidence(people.with_columns(cluster_column(labels, numbers)), release, np.concatenate(radii))
