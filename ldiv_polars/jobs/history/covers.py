"""Covers: the people who are withheld along with someone whose absence alone would give their value away."""

import numpy as np
import polars as pl

from ldiv_polars.arrays import Flags, Floats, Longs
from ldiv_polars.engine.invariance.shares import HARMLESS
from ldiv_polars.errors import InfeasibleError
from ldiv_polars.jobs.history.snapshot import Snapshot
from ldiv_polars.jobs.history.state import COVERS, State
from ldiv_polars.wording import counted


def remaining(snapshot: Snapshot, state: State) -> pl.DataFrame:
    """The history's covers, of which those end now whose members are all there and can all be shown.

    A cover that lost a member never ends. If it did, that would show the changed person to be among the rest.
    """
    fit = pl.col("person").is_in(pl.Series(snapshot.persons[~snapshot.outside]).implode())
    ending = pl.when(fit.all().over("cover")).then(len(state.releases))
    return state.covers.with_columns(pl.coalesce("end", ending).cast(COVERS["end"]))


def members(snapshot: Snapshot, covers: pl.DataFrame) -> Flags:
    """By row: whether it is in a cover that has not ended."""
    return np.isin(snapshot.persons, covers.filter(pl.col("end").is_null())["person"].to_numpy())


def with_new(snapshot: Snapshot, state: State, covers: pl.DataFrame, free: Flags) -> pl.DataFrame:
    """Add a cover for each `free` row that needs one. Its others are drawn evenly from the `free` people
    who could have made the same change, so that nothing but their own chance of it tells them apart.
    """
    l, codes, cleared = snapshot.shares.l, snapshot.codes, snapshot.cleared
    changed = np.flatnonzero(free & snapshot.outside & snapshot.shares.protects(codes))
    order = np.random.default_rng([int(snapshot.digest, 16), 3]).permutation(len(codes))
    others = order[(free & (snapshot.persons >= 0) & ~snapshot.outside)[order]]
    exposed, spare, signed = changed[cleared[changed]], others[cleared[others]], others[~cleared[others]]
    if len(spare) < (l - 1) * len(exposed):
        raise too_many_changes(snapshot, len(exposed), len(exposed) + len(spare), "the table", "")
    groups = list(np.column_stack([exposed, spare[: (l - 1) * len(exposed)].reshape(-1, l - 1)]))
    for row in _with_few_values_outside(snapshot, state, changed[~cleared[changed]]):
        lacking = ~snapshot.signatures.gather(signed).list.contains(int(codes[row])).to_numpy()
        drawn = np.flatnonzero(lacking)[: l - 1]
        groups.append(np.append(row, signed[drawn]))
        signed = np.delete(signed, drawn)
    first = covers["cover"].n_unique()
    lines = [
        (number, person, len(state.releases), None)
        for number, rows in enumerate(groups, first)
        for person in sorted(snapshot.persons[rows].tolist())
    ]
    return pl.concat([covers, pl.DataFrame(lines, COVERS, orient="row")])


def stand_ins(snapshot: Snapshot, state: State, covers: pl.DataFrame, free: Flags, lots: Floats) -> Longs:
    """Further cleared rows to withhold, for the members of covers who have left the table.

    A member who left still counts with their last value, so the number does not tell what that was.
    """
    shares, known = snapshot.shares, snapshot.persons >= 0
    values = state.people["value"].to_numpy(writable=True)
    values[snapshot.persons[known]] = snapshot.codes[known]
    withheld = snapshot.persons[members(snapshot, covers) & snapshot.cleared]
    there = pl.col("person").is_in(pl.Series(withheld).implode())
    counted_in = covers.filter(pl.col("end").is_null(), there.any().over("cover"))["person"].to_numpy()
    wanted = max(shares.l * shares.most_protected(values[counted_in]) - len(withheld), 0)
    rows = np.flatnonzero(free & snapshot.cleared)
    return rows[np.argsort(lots[rows], kind="stable")[:wanted]]


def too_many_changes(snapshot: Snapshot, changed: int, people: int, where: str, advice: str) -> Exception:
    return InfeasibleError(
        f"Of {counted(people, 'row')} in {where} that the history has shown among harmless values alone, "
        f"{changed:,} now {'has' if changed == 1 else 'have'} a protected value in column "
        f"{snapshot.layout.roles.sensitive[0]!r}. Too few others are left to hide who changed, whether they "
        f"are published or withheld. Check that the column is coded as before and that the table is complete."
        f"{advice} Leave the changed rows out of the source only if no reader can know that they were in it."
    )


def _with_few_values_outside(snapshot: Snapshot, state: State, rows: Longs) -> list[int]:
    """The rows for which "not in my signature" leaves fewer than l classes and harmless values."""
    counted_as = snapshot.shares.counted_as
    names = np.where(counted_as == HARMLESS, np.arange(len(counted_as)), counted_as)
    asked = pl.DataFrame({"row": rows, "person": snapshot.persons[rows]}).join(state.signatures, on="person")
    held = asked.explode("signature").drop_nulls().group_by("row").agg("signature").sort("row")
    return [
        row for row, seen in held.iter_rows() if len(np.unique(np.delete(names, seen))) < snapshot.shares.l
    ]
