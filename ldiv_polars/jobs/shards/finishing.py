"""Solved shards to their clusters as they will be published, and to the figures of the whole release."""

from functools import partial

import numpy as np
import polars as pl

from ldiv_polars.errors import AuditError
from ldiv_polars.files.work_folder import numbered
from ldiv_polars.jobs.draft import Evidence, Figures
from ldiv_polars.jobs.shards import parts
from ldiv_polars.jobs.shards.intake import Pieces, count_people
from ldiv_polars.jobs.shards.solving import Context, Solved
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.pipeline import Result
from ldiv_polars.release.forms import cluster_column, numbered_release


def finish(
    workers: Workers, context: Context, pieces: Pieces, shards: list[Solved], block_rows: int
) -> Figures:
    """The figures, without a certificate. `pieces` counts the rows and people that went to the shards."""
    layout, work = context.layout, partial(_finish, context, block_rows)
    found, people = zip(*workers.map("Generalising", work, enumerate(shards)), strict=True)
    if sum(people) != pieces.people:
        raise AuditError("A person has rows in several shards, so nothing is published.")
    dropped = layout.rows - pieces.rows
    loss = {
        name: (dropped + sum(each.loss[name] for each in found)) / layout.rows for name in layout.roles.qi
    }
    lost = [np.sum(each, axis=0) for each in zip(*(shard.lost for shard in found), strict=True)]
    if layout.published:
        columns = zip(layout.sensitive, layout.classes, layout.published, strict=True)
        lost = [np.bincount(c.representative, d.counts, len(d)).astype(np.int64) - n for d, c, n in columns]
    suppressed, radius = dropped + sum(each.suppressed for each in found), max(each.radius for each in shards)
    return Figures(suppressed, radius, 0.0, None, loss, lost, sum(each.singled_out for each in found))


def _finish(context: Context, block_rows: int, task: tuple[int, Solved]) -> tuple[Figures, int]:
    """The figures, whose loss is a sum over the rows; and `count_people`."""
    (number, solved), layout = task, context.layout
    rows, labels = context.rows(solved), context.clusters(solved)["labels"]
    result = Result(
        labels, solved.radius, 0.0, layout, context.options, np.arange(rows.height), layout.encode(rows)
    )
    loss = {name: share * rows.height for name, share in result.loss.items()}
    if solved.clusters:
        parts.write_clusters(context.spill, number, result.release(rows)[0], block_rows)
    return Figures.of(result, rows)._replace(loss=loss), count_people(layout, rows)


def evidence(context: Context, shards: list[Solved], dropped: int) -> Evidence:
    """Its release has the published clusters, under other numbers. `dropped` counts spill files."""
    frames, radii = [context.spill.read_frame(name) for name in numbered("dropped", dropped)], [np.zeros(0)]
    for solved in shards:
        clusters = context.clusters(solved)
        numbers = cluster_column(clusters["labels"]).cast(pl.Int64) + sum(map(len, radii))
        frames.append(context.rows(solved).with_columns(numbers))
        radii.append(clusters["radii"])
    people = pl.concat(frames, how="diagonal")
    labels = people["cluster"].fill_null(-1).to_numpy()
    release, published = numbered_release(people, labels, context.layout, context.options.form)
    return Evidence(people.with_columns(cluster_column(labels, published)), release, np.concatenate(radii))
