"""The paper's problem: the widest clusters are narrowed across the borders of the shards.

Each is gathered into a window with the clusters nearest to its centre and to its farthest row, whichever
shards they are in. A window is a union of valid clusters, so it can be clustered again on its own.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.engine.shards.repair import narrowed, nearest
from ldiv_polars.jobs.shards.solving import Context, Solved
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.pipeline import problem_of

NEIGHBOURS = 128
REPAIRED_SHARE, MOST_WIDE = 0.15, 8192
"""Windows hold at most this share of the rows, and are about so many clusters."""

_CLUSTER = "ldiv: the cluster in its shard"


def _neighbours(context: Context) -> int:
    """How many clusters are gathered about one point. A window must fit where a shard does."""
    return max(2, min(NEIGHBOURS, context.shard_rows // context.layout.rule.size // 4))


def most_wide(context: Context) -> int:
    """How many clusters can be repaired."""
    rows = 2 * _neighbours(context) * context.layout.rule.size
    return max(1, min(int(REPAIRED_SHARE * context.layout.rows / rows), MOST_WIDE))


def widest(context: Context, shards: list[Solved], above: float) -> pl.DataFrame:
    """The clusters wider than this, widest first, and at most one more than can be repaired."""
    found = pl.DataFrame()
    for position, solved in enumerate(shards):
        if solved.is_piece and solved.radius > above:
            clusters = context.clusters(solved)
            wide = np.flatnonzero(clusters["radii"] > above)
            more = pl.DataFrame({name: clusters[name][wide] for name in ("radii", "centres", "ends")})
            more = more.with_columns(cluster=wide, shard=position, region=solved.region)
            found = pl.concat([found, more], how="diagonal").sort(
                "radii", descending=True, maintain_order=True
            )
            found = found.head(most_wide(context) + 1)
    return found


def repair(workers: Workers, context: Context, shards: list[Solved], bound: float) -> list[Solved]:
    """What is left of the shards, and the windows. Some cluster must be wider than twice the bound."""
    aim, regions = workers.run("Choosing wide clusters", partial(_choose, context, shards, 2 * bound))
    if not regions:
        return shards
    asked = [(at, each) for at, each in enumerate(shards) if each.clusters and each.region in regions]
    workers.map("Finding neighbours", partial(_list, context), asked)
    lenders = workers.run("Making windows", partial(_assign, context, [position for position, _ in asked]))
    giving = [(position, shards[position]) for position in sorted({at for each in lenders for at in each})]
    rests = workers.map("Gathering windows", partial(_give, context, len(lenders)), giving)
    context.remove([solved for _, solved in giving])
    tasks = [(replace(shards[own[0]], name=f"window-{at}"), at, own) for at, own in enumerate(lenders)]
    windows = workers.map("Narrowing", partial(_narrow, context, aim / 2), tasks)
    untouched = [solved for position, solved in enumerate(shards) if position not in dict(giving)]
    return [*untouched, *(rest for rest in rests if rest is not None), *windows]


def _choose(context: Context, shards: list[Solved], aim: float) -> tuple[float, list[int]]:
    """The radius to aim for, at least that of every cluster left alone; and the regions of the others."""
    wide = widest(context, shards, aim)
    if wide.height > most_wide(context):
        wide = wide.filter(pl.col("radii") > (aim := wide["radii"][-1]))
    in_window = max(1, context.shard_rows // (2 * _neighbours(context) * context.layout.rule.size))
    wide = wide.sort("shard", "cluster").with_columns(turn=pl.int_range(pl.len()).over("region") // in_window)
    wide = wide.with_columns(window=pl.struct("region", "turn").rle_id())
    points = (wide.drop("centres", "ends").with_columns(point=wide[name]) for name in ("centres", "ends"))
    context.spill.write_frame("wide", pl.concat(points).with_row_index("asked"))
    return aim, wide["region"].unique().to_list()


def _list(context: Context, task: tuple[int, Solved]) -> None:
    (position, solved), layout = task, context.layout
    wide = context.spill.read_frame("wide").filter(pl.col("region") == solved.region)
    empty = problem_of(layout, pl.DataFrame(schema=layout.schema))
    space = empty.space._replace(points=context.clusters(solved)["centres"])
    centres = empty._replace(space=space, values=None, l=_neighbours(context), harmless=-1)
    with context.runner() as runner:
        points = np.array(wide["point"].to_numpy(), order="C")
        asked, clusters, gaps = nearest(centres, points, 4 * wide["radii"].to_numpy(), runner)
    found = wide[asked].select("asked", "window", cluster=clusters, shard=position, gap=gaps)
    context.spill.write_frame(f"neighbours-{position}", found)


def _assign(context: Context, positions: list[int]) -> list[list[int]]:
    """Gives each cluster that is asked for to the window of the nearest point. By window: its shards."""
    spill = context.spill
    found = spill.read_frame("wide").select("asked", "window", "cluster", "shard", gap=-1.0)
    for position in positions:
        found = pl.concat([found, spill.read_frame(f"neighbours-{position}")])
        found = found.sort("gap", maintain_order=True)
        found = found.filter(pl.int_range(pl.len()).over("asked") <= _neighbours(context))
    found = found.unique(["shard", "cluster"], keep="first", maintain_order=True)
    spill.write_frame("windows", found.select("shard", "cluster", "window"))
    shards = found.group_by("window").agg(pl.col("shard").unique().sort()).sort("window")["shard"]
    return list(shards.to_list())


def _give(context: Context, windows: int, task: tuple[int, Solved]) -> Solved | None:
    """Write a shard's clusters into their windows. Gives what is left of it, if anything is."""
    position, solved = task
    given = context.spill.read_frame("windows").filter(pl.col("shard") == position)
    rows, clusters = context.rows(solved), context.clusters(solved)
    labels, window_of = clusters.pop("labels"), np.full(solved.clusters + 1, -1)
    window_of[given["cluster"].to_numpy()] = given["window"].to_numpy()
    goes = window_of[labels] >= 0
    leaving = rows.filter(goes).with_columns(pl.Series(_CLUSTER, labels[goes] + (np.int64(position) << 32)))
    context.spill.scatter(f"given-{position}", leaving, window_of[labels[goes]], windows)
    if goes.all():
        return None
    stays = window_of[:-1] < 0
    numbers = np.append(np.cumsum(stays) - 1, SUPPRESSED).astype(np.int32)
    rest = {"labels": numbers[labels[~goes]]} | {name: array[stays] for name, array in clusters.items()}
    return context.store(replace(solved, name=f"rest-{position}"), rows.filter(~goes), rest)


def _narrow(context: Context, bound: float, task: tuple[Solved, int, list[int]]) -> Solved:
    window, number, positions = task
    rows = pl.concat(context.spill.gather((f"given-{position}" for position in positions), number))
    labels = np.unique(rows.drop_in_place(_CLUSTER).to_numpy(), return_inverse=True)[1].astype(np.int32)
    problem = problem_of(context.layout, rows)
    with context.runner() as runner:
        labels = narrowed(problem, labels, bound, context.options.effort, runner)
    return context.store(window, rows, context.measured(problem.space, labels))
