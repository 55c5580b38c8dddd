"""One shard, from its rows to its clusters as they will be published."""

import numpy as np

from ldiv_polars.jobs.draft import Figures
from ldiv_polars.jobs.shards import bound, parts
from ldiv_polars.jobs.shards.cells import Grid
from ldiv_polars.jobs.shards.plan import Shard
from ldiv_polars.jobs.shards.routing import rows_of
from ldiv_polars.options import Options
from ldiv_polars.pipeline import solve_frame
from ldiv_polars.release.forms import generalise


def solve_shard(grid: Grid, options: Options, block_rows: int, for_report: bool, shard: Shard) -> Figures:
    """The loss is the sum over the shard's rows. The bound is 0 unless the shard holds whole strata."""
    layout, spill, rows = grid.layout, grid.pieces.spill, rows_of(grid, shard)
    if not shard.clusters:
        if for_report:
            spill.write_frame(f"suppressed-{shard.number}", rows)
        lost = [np.bincount(each.codes(rows), minlength=len(each)) for each in layout.sensitive]
        return Figures(rows.height, 0.0, 0.0, None, dict.fromkeys(layout.roles.qi, float(rows.height)), lost)
    result = solve_frame(rows, options, layout, prove=bool(grid.regions.uncut[shard.region]))
    if result.factor is None:
        bound.name_probes(grid, shard, result)
    if for_report:
        spill.write_frame(f"suppressed-{shard.number}", rows.filter(result.series().is_null()))
        spill.write_arrays(f"radii-{shard.number}", {"radii": result.radii})
    loss = {name: share * rows.height for name, share in result.loss.items()}
    solved = Figures.of(result)._replace(loss=loss)
    labels = result.labels
    del result
    parts.write_clusters(spill, shard.number, generalise(rows, labels, layout, options.form), block_rows)
    return solved
