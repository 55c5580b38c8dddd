"""One shard, from its rows to its clusters, which wait in the spill until the whole table is bounded."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.engine.geometry.metric import distances_to
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.shards.repair import extents
from ldiv_polars.files.work_folder import WorkFolder
from ldiv_polars.jobs.shards.cells import Grid
from ldiv_polars.jobs.shards.plan import Shard
from ldiv_polars.jobs.shards.routing import rows_of
from ldiv_polars.options import Options
from ldiv_polars.pipeline import solve_frame
from ldiv_polars.space.axis import Array
from ldiv_polars.space.layout import Layout
from ldiv_polars.space.order import canonical_order
from ldiv_polars.space.points import Space


@dataclass(frozen=True, eq=False)
class Solved:
    """Rows in the file `name`, in an order that follows from their content; and their clusters."""

    name: str
    region: int
    popular: Longs
    """As in `Shard`."""
    is_piece: bool
    """Whether the rows are some of a stratum for which a bound is still to be proven."""
    rows: int = 0
    clusters: int = 0
    radius: float = 0.0
    bound: float = 0.0
    """A lower bound on r* that these rows give by themselves."""


@dataclass(frozen=True, eq=False)
class Context:
    """What every task on solved shards needs."""

    spill: WorkFolder
    layout: Layout
    options: Options
    shard_rows: int

    def runner(self) -> Runner:
        return Runner(self.options.threads, progress=False)

    def rows(self, solved: Solved) -> pl.DataFrame:
        return self.spill.read_frame(solved.name)

    def clusters(self, solved: Solved) -> dict[str, Array]:
        """Each row's cluster as `labels`; and by cluster the `radii`, `centres` and `ends` of `extents`."""
        return self.spill.read_arrays(f"clusters-of-{solved.name}")

    def store(self, solved: Solved, rows: pl.DataFrame, clusters: dict[str, Array]) -> Solved:
        self.spill.write_frame(solved.name, rows)
        self.spill.write_arrays(f"clusters-of-{solved.name}", clusters)
        return replace(
            solved,
            rows=rows.height,
            clusters=len(clusters["radii"]),
            radius=clusters["radii"].max(initial=0).item(),
        )

    def remove(self, shards: list[Solved]) -> None:
        self.spill.remove(start + solved.name for solved in shards for start in ("", "clusters-of-"))

    def measured(self, space: Space, labels: Ints) -> dict[str, Array]:
        with self.runner() as runner:
            radii, centres, ends = extents(space, labels, runner)
        return {"labels": labels, "radii": radii, "centres": centres, "ends": ends}


def solve_shard(context: Context, grid: Grid, name: str, shard: Shard) -> Solved:
    layout, rows = grid.layout, rows_of(grid, shard)
    uncut, provable = bool(grid.regions.uncut[shard.region]), bool(grid.regions.provable[shard.region])
    solved = Solved(f"{name}-{shard.number}", shard.region, shard.popular, provable and not uncut)
    if not shard.clusters:
        rows = rows[canonical_order(layout, rows)]
        labels = np.full(rows.height, SUPPRESSED, np.int32)
        return context.store(solved, rows, {"labels": labels, "radii": np.zeros(0)})
    result = solve_frame(rows, context.options, layout, prove=uncut and provable)
    space, bound = layout.space(result.encoded), result.lower_bound
    if solved.is_piece and (persons := layout.persons(result.encoded)) is not None:
        firsts = np.unique(persons, return_index=True)[1]
        bound = float(distances_to(space, space.points[firsts[persons]]).max()) / 2
    clusters = context.measured(space, result.labels[result.order])
    return context.store(replace(solved, bound=bound), rows[result.order], clusters)
