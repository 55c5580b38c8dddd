"""Seats: where a signature repeats a value, each person holds the same copy of it in every release.

Without seats, people with a common value could be regrouped freely about those with a rare one, and a few
releases would show who stays with the rare value.
"""

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.invariance.shares import NO_SEAT
from ldiv_polars.jobs.history.snapshot import Snapshot
from ldiv_polars.jobs.history.state import State

_VALUE = ("label", "value")


def seats_of(snapshot: Snapshot, signatures: pl.Series, state: State) -> Ints:
    """By row: the seat that it must take in its signature, or NO_SEAT if it has a choice."""
    rows = pl.DataFrame({"person": snapshot.persons, "value": snapshot.codes, "signature": signatures})
    rows = rows.join(state.seats, on=["person", "value"], how="left", maintain_order="left")
    cells = rows.select("signature").unique().with_columns(value="signature").explode("value")
    single = cells.unique(keep="none").with_columns(only=0)
    rows = rows.join(single, on=["signature", "value"], how="left", maintain_order="left")
    seats = rows.select(pl.coalesce("seat", "only", NO_SEAT).cast(pl.Int32))
    return seats.to_series().to_numpy(writable=True)


def take_seats(
    snapshot: Snapshot, persons: Longs, labels: Ints, signatures: pl.Series, seats: Ints, lots: Floats
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The `person`, `value` and `seat` of those who had a choice; and the `label` and `value` of each gap.

    `signatures` are by cluster. Lots decide who gets which seat, so that it says nothing of the person.
    """
    turn = pl.int_range(pl.len(), dtype=pl.Int32).over(_VALUE)
    offered = pl.DataFrame({"label": np.arange(len(signatures), dtype=np.int32), "value": signatures})
    offered = offered.filter(pl.col("value").list.len() > 0).explode("value")
    offered = offered.with_columns(seat=turn, copies=pl.len().over(_VALUE))
    rows = pl.DataFrame({"person": persons, "label": labels, "value": snapshot.codes, "seat": seats})
    empty = offered.join(rows, on=[*_VALUE, "seat"], how="anti", maintain_order="left").with_columns(
        turn=turn
    )
    waiting = rows[np.argsort(lots, kind="stable")].filter(seat=NO_SEAT).drop("seat").with_columns(turn=turn)
    given = empty.join(waiting, on=[*_VALUE, "turn"], how="left", maintain_order="left")
    chosen = given.filter(pl.col("person").is_not_null(), pl.col("copies") > 1)
    return chosen.select("person", "value", "seat"), given.filter(pl.col("person").is_null()).select(_VALUE)
