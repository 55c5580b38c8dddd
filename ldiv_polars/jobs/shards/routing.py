"""Rows to their shards.

Most groups go to one shard. A small group that several shards share goes to all of them, and each takes its
ranks in the canonical order. A crowded group is uniform, so its rows are dealt as they come.
"""

import numpy as np
import polars as pl

from ldiv_polars.arrays import Longs
from ldiv_polars.errors import AuditError
from ldiv_polars.files.work_folder import numbered
from ldiv_polars.jobs.shards.cells import Grid
from ldiv_polars.jobs.shards.intake import person_keys
from ldiv_polars.jobs.shards.plan import Shard
from ldiv_polars.space.order import canonical_order
from ldiv_polars.space.values import column

_GROUP = "ldiv: the group, where its rows must be ranked"


def route(grid: Grid, shards: int, number: int) -> None:
    """Write one piece again, with a block for each shard."""
    plan, rows = grid.pieces.spill.read_arrays("plan"), grid.pieces.read(number)
    groups = grid.classify(rows)[2]
    distinct, firsts, sharers = np.unique(plan["groups"], return_index=True, return_counts=True)
    positions = np.searchsorted(distinct, groups)
    entries = firsts[positions]
    dealt = np.flatnonzero(plan["dealt"][entries])
    ranks = _ranks(groups[dealt]) + plan["earlier"][number, np.searchsorted(plan["crowded"], groups[dealt])]
    running = np.cumsum(plan["counts"])
    entries[dealt] = np.searchsorted(
        running, (running - plan["counts"])[entries[dealt]] + ranks, side="right"
    )
    copies = np.where(plan["sorted"][entries], sharers[positions], 1)
    taken = np.repeat(np.arange(rows.height), copies)
    entries = entries[taken] + np.arange(len(taken)) - (np.cumsum(copies) - copies)[taken]
    unused = None if grid.layout.rule.together else grid.layout.roles.id
    shown = rows.select(column(name) for name in rows.columns if name != unused)[taken]
    tags = pl.Series(_GROUP, np.where(plan["sorted"][entries], groups[taken], -1))
    grid.pieces.spill.scatter(f"routed-{number}", shown.with_columns(tags), plan["shards"][entries], shards)


def rows_of(grid: Grid, shard: Shard) -> pl.DataFrame:
    spill = grid.pieces.spill
    rows = pl.concat(spill.gather(numbered("routed", grid.pieces.count), shard.number))
    groups = rows.drop_in_place(_GROUP).to_numpy()
    ours = groups < 0
    if len(shared := np.flatnonzero(~ours)):
        plan = spill.read_arrays("plan")
        entries = np.flatnonzero(plan["shards"] == shard.number)
        shared = shared[canonical_order(grid.layout, rows[shared])]
        if grid.layout.rule.together:  # The people of a group have equally many rows, so none is divided.
            people = person_keys(grid.layout, rows[shared]).to_frame().with_row_index()
            shared = shared[people.sort(pl.col("index").min().over("person"), "index")["index"].to_numpy()]
        entries = entries[np.searchsorted(plan["groups"][entries], groups[shared])]
        ranks = _ranks(groups[shared]) - plan["ranks"][entries]
        ours[shared] = (ranks >= 0) & (ranks < plan["counts"][entries])
    if ours.sum() != shard.rows:
        raise AuditError(
            f"A shard holds {ours.sum():,} rows where the plan has {shard.rows:,}, so nothing is published. "
            "Check that nothing else writes to the spill folder."
        )
    return rows.filter(pl.Series(ours)).rechunk()


def _ranks(groups: Longs) -> Longs:
    """For each row, how many earlier rows are in its group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks
