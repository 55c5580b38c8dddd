"""One shard, from its rows to its clusters as they will be published."""

import numpy as np
import polars as pl

from ldiv_polars.jobs.draft import Figures
from ldiv_polars.jobs.shards import bound, parts
from ldiv_polars.jobs.shards.cells import Grid
from ldiv_polars.jobs.shards.intake import count_people
from ldiv_polars.jobs.shards.plan import Shard
from ldiv_polars.jobs.shards.routing import rows_of
from ldiv_polars.options import Options
from ldiv_polars.pipeline import solve_frame
from ldiv_polars.release.forms import generalise
from ldiv_polars.release.verify import verify_people


def solve_shard(
    grid: Grid, options: Options, block_rows: int, for_report: bool, shard: Shard
) -> tuple[Figures, int]:
    """The figures, and `count_people`. The loss is a sum, and the bound 0 unless the strata are whole."""
    layout, spill, rows = grid.layout, grid.pieces.spill, rows_of(grid, shard)
    if not shard.clusters:
        if for_report:
            spill.write_frame(f"people-{shard.number}", rows.with_columns(cluster=pl.lit(None, pl.UInt32)))
        lost = [np.bincount(each.codes(rows), minlength=len(each)) for each in layout.sensitive]
        loss = dict.fromkeys(layout.roles.qi, float(rows.height))
        return Figures(rows.height, 0.0, 0.0, None, loss, lost), 0
    uncut, provable = grid.regions.uncut[shard.region], grid.regions.provable[shard.region]
    result = solve_frame(rows, options, layout, prove=bool(uncut and provable))
    if provable and not uncut:
        bound.name_probes(grid, shard, result)
    if for_report:
        spill.write_frame(f"people-{shard.number}", rows.with_columns(result.series()))
        spill.write_arrays(f"radii-{shard.number}", {"radii": result.radii})
    loss = {name: share * rows.height for name, share in result.loss.items()}
    solved = Figures.of(result, rows)._replace(loss=loss)
    labels = result.labels
    if layout.rule.together and layout.roles.id is not None:
        verify_people(rows, result.series(), layout.rule, layout.roles.id, layout.fold)
    del result
    parts.write_clusters(spill, shard.number, generalise(rows, labels, layout, options.form), block_rows)
    return solved, count_people(layout, rows)
