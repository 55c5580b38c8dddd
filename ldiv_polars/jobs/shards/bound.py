"""A lower bound on r* from isolated rows. A shard's own is none: its rows' neighbours may lie in another."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ldiv_polars.arrays import Longs
from ldiv_polars.engine.primitives import smallest
from ldiv_polars.engine.problem import Problem
from ldiv_polars.engine.shards import bound as shard_bound
from ldiv_polars.jobs.shards.solving import Context, Solved
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.pipeline import problem_of
from ldiv_polars.rules.rule import Rule
from ldiv_polars.space.axis import Array
from ldiv_polars.space.layout import Layout

CANDIDATES = 50_000
"""The rows of a shard's widest clusters among which the probes are sought."""

LISTED_ROWS = 200_000
"""Probes times the rows that are listed for each: in the table, and a quarter of that from one shard."""

ANSWERED_ROWS = 8_000_000
"""The same over the answers of all shards, which one task holds."""


def _most_probes(layout: Layout) -> int:
    return max(8, min(LISTED_ROWS, 20_000 + layout.rows // 4) // shard_bound.listed(layout.rule.size))


def _relaxed(layout: Layout) -> Layout:
    """The paper's problem, or else k-anonymity, which every rule implies."""
    if layout.rule.is_papers:
        return layout
    least = max(layout.rule.size, *(each.distinct or 1 for each in layout.rule.columns.values()), 1)
    return replace(layout, sensitive=(), classes=(), rule=Rule({}, least))


def _name_probes(context: Context, shard: Solved) -> None:
    """Write down the most isolated rows of a shard that every best clustering keeps."""
    clusters = context.clusters(shard)
    labels, radii = clusters["labels"], clusters["radii"]
    widest = np.zeros(len(radii) + 1, np.bool_)
    widest[smallest(-radii, 1 + CANDIDATES // context.layout.rule.size)] = True
    space, _, values, *_ = problem_of(_relaxed(context.layout), context.rows(shard).filter(widest[labels]))
    labels, radii = (np.cumsum(widest, dtype=np.int32) - 1)[labels[widest[labels]]], radii[widest[:-1]]
    kept = np.ones(len(labels), np.bool_) if values is None else ~np.isin(values, shard.popular)
    rows, scores = shard_bound.isolation(space, labels, kept)
    order = np.argsort(-scores, kind="stable")[: 4 * _most_probes(context.layout)]
    _, distinct = np.unique(space.points[rows[order]], axis=0, return_index=True)
    order = order[np.sort(distinct)[: _most_probes(context.layout) // 4]]
    # The row's own cluster lies within two radii, and a ball about any of its centres within four.
    limits = 4.001 * radii[labels[rows[order]]]
    found = {"points": space.points[rows[order]], "scores": scores[order], "limits": limits}
    context.spill.write_arrays(f"probes-{shard.name}", found)


def row_bound(workers: Workers, context: Context, shards: list[Solved]) -> float:
    """`shards` are those of the strata that were cut."""
    solved = [shard for shard in shards if shard.clusters]
    if not solved:
        return 0.0
    workers.map("Finding isolated rows", partial(_name_probes, context), solved)
    regions = workers.run("Choosing rows for the bound", partial(_choose, context, solved))
    asked = [shard for shard in shards if shard.region in regions]
    workers.map("Proving the bound", partial(_list_neighbours, context), asked)
    by_region = [[shard for shard in asked if shard.region == region] for region in regions]
    return max(workers.map("Joining the bound", partial(_join, context), by_region), default=0.0)


def _choose(context: Context, shards: list[Solved]) -> list[int]:
    spill = context.spill
    named = [spill.read_arrays(f"probes-{shard.name}") for shard in shards]
    every = {name: np.concatenate([part[name] for part in named]) for name in named[0]}
    every["regions"] = np.repeat([shard.region for shard in shards], [len(part["scores"]) for part in named])
    answerable = max(8, ANSWERED_ROWS // shard_bound.listed(context.layout.rule.size) // len(shards))
    best = np.argsort(-every["scores"], kind="stable")[: min(_most_probes(context.layout), answerable)]
    best = best[every["limits"][best] > 0]
    spill.write_arrays("probes", {name: array[best] for name, array in every.items()})
    return [int(region) for region in np.unique(every["regions"][best])]


def _probes(context: Context, region: int) -> dict[str, Array]:
    every = context.spill.read_arrays("probes")
    return {name: array[every["regions"] == region] for name, array in every.items()}


def _popular_first(layout: Layout, popular: Longs, rows: pl.DataFrame) -> Problem:
    problem = problem_of(_relaxed(layout), rows)
    if problem.values is None:
        return problem
    counts = layout.value_counts
    counts[popular] = layout.rows + 1
    ranks = np.argsort(np.argsort(-counts, kind="stable")).astype(np.int32)
    harmless = -1 if problem.harmless < 0 else int(ranks[problem.harmless])
    return problem._replace(values=ranks[problem.values], harmless=harmless)


def _list_neighbours(context: Context, shard: Solved) -> None:
    probes = _probes(context, shard.region)
    problem = _popular_first(context.layout, shard.popular, context.rows(shard))
    with context.runner() as runner:
        near = shard_bound.neighbours(problem, len(shard.popular), probes["points"], probes["limits"], runner)
    context.spill.write_arrays(f"near-{shard.name}", near._asdict())


def _join(context: Context, shards: list[Solved]) -> float:
    layout, points = context.layout, _probes(context, shards[0].region)["points"]
    answers = [shard_bound.Neighbours(**context.spill.read_arrays(f"near-{shard.name}")) for shard in shards]
    horizons = np.min([answer.horizons for answer in answers], axis=0)
    if (horizons == shard_bound.UNANSWERED).all():
        return 0.0
    near = _popular_first(layout, shards[0].popular, pl.DataFrame(schema=layout.schema))
    near = near._replace(
        space=near.space._replace(points=np.concatenate([answer.points for answer in answers])),
        values=None if near.values is None else np.concatenate([answer.values for answer in answers]),
    )
    with context.runner() as runner:
        return shard_bound.joint_bound(near, len(shards[0].popular), points, horizons, runner)
