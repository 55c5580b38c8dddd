"""One shard, from its rows to its clusters as they will be published."""

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.shards.solve import solve_unproven
from ldiv_polars.jobs.draft import Figures
from ldiv_polars.jobs.shards import bound, parts
from ldiv_polars.jobs.shards.cells import Grid
from ldiv_polars.jobs.shards.plan import Shard
from ldiv_polars.jobs.shards.routing import rows_of
from ldiv_polars.options import Options
from ldiv_polars.pipeline import Result, problem_of, solve_frame
from ldiv_polars.release.forms import generalise
from ldiv_polars.space.layout import Layout, taken
from ldiv_polars.space.order import canonical_order


def solve_shard(grid: Grid, options: Options, block_rows: int, for_report: bool, shard: Shard) -> Figures:
    """The loss is the sum over the shard's rows. The bound is 0 unless the shard holds whole strata."""
    layout, spill, rows = grid.layout, grid.pieces.spill, rows_of(grid, shard)
    if not shard.clusters:
        if for_report:
            spill.write_frame(f"suppressed-{shard.number}", rows)
        return Figures(rows.height, 0.0, 0.0, None, dict.fromkeys(layout.roles.qi, float(rows.height)))
    if grid.regions.uncut[shard.region]:
        result = solve_frame(rows, options, layout)
        radii = result.radii() if for_report else np.empty(0)
    else:
        result, radii = _solve_cut(rows, options, layout)
        bound.name_suspects(grid, shard, result, radii)
    if for_report:
        spill.write_frame(f"suppressed-{shard.number}", rows.filter(result.series().is_null()))
        spill.write_arrays(f"radii-{shard.number}", {"radii": radii})
    loss = {name: share * rows.height for name, share in result.loss.items()}
    solved = Figures.of(result)._replace(loss=loss)
    labels = result.labels
    del result
    parts.write_clusters(spill, shard.number, generalise(rows, labels, layout, options.form), block_rows)
    return solved


def _solve_cut(rows: pl.DataFrame, options: Options, layout: Layout) -> tuple[Result, Floats]:
    """Cluster some of the rows of one stratum. Also gives each cluster's radius."""
    encoded = layout.encode(rows)
    order = canonical_order(layout, rows, encoded)
    encoded, labels = taken(encoded, order), np.empty(rows.height, np.int32)
    with Runner(options.threads, progress=False) as runner:
        labels[order], radii = solve_unproven(problem_of(layout, encoded), options.effort, runner)
    return Result(labels, float(radii.max()), 0.0, layout, options, order, encoded), radii
