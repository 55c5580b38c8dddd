"""A lower bound on r* from boxes whose rows cannot make valid clusters among themselves.

The clusters that touch a box are valid together, and lie within 2r* of it. Boxes are chosen on a sample.
Each shard then counts its values by their distance from each box, and these counts add up.
"""

from bisect import bisect_left
from functools import partial, reduce

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.engine.certificate.region_bound import box_gaps, candidate_boxes
from ldiv_polars.engine.general.relaxation import least_rows, may_hold
from ldiv_polars.jobs.shards.solving import Context, Solved
from ldiv_polars.jobs.workers import Workers
from ldiv_polars.rules.coded import CodedRule
from ldiv_polars.space.layout import Layout
from ldiv_polars.space.points import Space

SAMPLE, FINALISTS, POINTS, LEVELS = 5_000, 4, 8, 64
MOST_CODES = 4096
"""A column with more values than this is left out, which can only weaken the bound."""


def crowding_bound(workers: Workers, context: Context, shards: list[Solved], known: float) -> float:
    """`shards` are all those of one stratum. Gives `known` unless a box proves more."""
    levels = np.append(0.0, np.linspace(2 * known, 2 * max(each.radius for each in shards), LEVELS))
    step = 1 + sum(solved.rows for solved in shards) // SAMPLE
    workers.map("Sampling", partial(_sample, context, step), shards)
    if not workers.run("Choosing crowded regions", partial(_choose, context, shards, levels)):
        return known
    workers.map("Counting crowded regions", partial(_count, context, levels), shards)
    return max(known, workers.run("Joining the bound", partial(_join, context, shards, levels)))


def _encode(layout: Layout, rows: pl.DataFrame) -> tuple[Space, CodedRule]:
    encoded = layout.encode(rows)
    rule = layout.coded_rule(encoded)
    columns = tuple(column for column in rule.columns if len(column.protected) <= MOST_CODES)
    return layout.space(encoded), CodedRule(rule.size, columns, None)


def _counts(rule: CodedRule, gaps: Floats, levels: Floats) -> Longs:
    """By level: the rows within it; and then those of each code of each column."""
    near = np.flatnonzero(gaps <= levels[-1])
    level = np.searchsorted(levels, gaps[near])
    found = [np.bincount(level, minlength=len(levels))[:, None]]
    for column in rule.columns:
        size = len(column.protected)
        cells = np.bincount(level * size + column.codes[near], minlength=len(levels) * size)
        found.append(cells.reshape(-1, size))
    return np.asarray(np.hstack(found).cumsum(axis=0))


def _reach(rule: CodedRule, counts: Longs, levels: Floats, popular: Longs, most: int) -> float:
    """The last level within which the box's rows have no valid set. Popular ones may be suppressed."""
    starts = np.cumsum([1, *(len(column.protected) for column in rule.columns)])
    if len(popular) and not rule.columns:
        return 0.0
    inside = counts[0].copy()
    inside[0] -= inside[1 + popular].sum()
    inside[1 + popular] = 0
    if not inside[0]:
        return 0.0
    size = least_rows(rule, np.split(inside, starts)[1:-1], int(inside[0]), most)

    def holds(within: Longs) -> bool:
        return may_hold(rule, np.split(within, starts)[1:-1], int(within[0]), size)

    return float(levels[max(bisect_left(counts, True, key=holds) - 1, 0)])


def _sample(context: Context, step: int, solved: Solved) -> None:
    context.spill.write_frame(f"sample-of-{solved.name}", context.rows(solved).gather_every(step))


def _choose(context: Context, shards: list[Solved], levels: Floats) -> int:
    layout, names = context.layout, [f"sample-of-{solved.name}" for solved in shards]
    space, rule = _encode(layout, pl.concat(map(context.spill.read_frame, names)))
    low, high = candidate_boxes(space)
    counts = (_counts(rule, box_gaps(space, low, high, box), levels) for box in range(len(low)))
    reaches = np.array([_reach(rule, each, levels, shards[0].popular, layout.rows) for each in counts])
    best = np.argsort(-reaches, kind="stable")[:FINALISTS]
    low, high = low[best[reaches[best] > 0]], high[best[reaches[best] > 0]]
    if not layout.rule.is_papers:  # Single rows are boxes too. For the paper's problem, `bound` does better.
        for solved in sorted(shards, key=lambda solved: -solved.radius)[:2]:
            clusters = context.clusters(solved)
            ends = clusters["ends"][np.argsort(-clusters["radii"], kind="stable")[: POINTS // 2]]
            low, high = np.concatenate([low, ends]), np.concatenate([high, ends])
    context.spill.write_arrays("boxes", {"low": low, "high": high})
    return len(low)


def _count(context: Context, levels: Floats, solved: Solved) -> None:
    (space, rule), chosen = _encode(context.layout, context.rows(solved)), context.spill.read_arrays("boxes")
    gaps = (box_gaps(space, chosen["low"], chosen["high"], box) for box in range(len(chosen["low"])))
    counts = np.array([_counts(rule, each, levels) for each in gaps], np.int32)
    context.spill.write_arrays(f"crowding-of-{solved.name}", {"counts": counts})


def _join(context: Context, shards: list[Solved], levels: Floats) -> float:
    layout, names = context.layout, [f"crowding-of-{solved.name}" for solved in shards]
    counts = reduce(np.add, (context.spill.read_arrays(name)["counts"].astype(np.int64) for name in names))
    rule = _encode(layout, pl.DataFrame(schema=layout.schema))[1]
    diameter = max(_reach(rule, each, levels, shards[0].popular, layout.rows) for each in counts)
    # With two values every cluster is a pair, whose radius is its diameter.
    return diameter if layout.factor(0) == 1 else diameter / 2
