"""New signatures: for clusters of newcomers, and for people whose value has left their old ones."""

from collections.abc import Collection

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Ints
from ldiv_polars.jobs.history.snapshot import Snapshot
from ldiv_polars.jobs.history.state import SIGNATURE, State

_NEIGHBOURS = 256


class SignatureSampler:
    """Draws values as often as a row's stratum holds them, so that a counterfeit one does not stand out."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot, self.random = snapshot, np.random.default_rng(int(snapshot.digest, 16))
        self.ends = np.array([stratum.stop for stratum in snapshot.strata])
        self.weights: dict[int, Floats] = {}

    def stratum(self, row: int) -> slice:
        return self.snapshot.strata[int(np.searchsorted(self.ends, row, side="right"))]

    def completed(self, row: int, held: list[int], barred: Collection[int] = ()) -> list[int] | None:
        """A signature of l values with those held, or None if too few are left."""
        stratum, codes, count = self.stratum(row), self.snapshot.codes, len(self.snapshot.values)
        if stratum.start not in self.weights:
            self.weights[stratum.start] = np.bincount(codes[stratum], minlength=count).astype(float) + 1e-6
        weights = self.weights[stratum.start].copy()
        weights[[*held, *barred]] = 0
        wanted = self.snapshot.problem.l - len(held)
        if np.count_nonzero(weights) < wanted:
            return None
        return sorted([*held, *self.random.choice(count, wanted, False, weights / weights.sum()).tolist()])


def of_clusters(snapshot: Snapshot, labels: Ints, signatures: pl.Series) -> pl.Series:
    """Each cluster's signature: that of its members, or else their values, filled up to l."""
    rows = pl.DataFrame({"label": labels, "value": snapshot.codes, "signature": signatures}).with_row_index()
    clusters = (
        rows.filter(pl.col("label") >= 0)
        .group_by("label")
        .agg(pl.col("index").min(), pl.col("value").sort(), pl.col("signature").drop_nulls().first())
        .select("label", "index", signature=pl.coalesce("signature", "value"))
        .sort("label")
    )
    sampler = SignatureSampler(snapshot)
    short = clusters.filter(pl.col("signature").list.len() < snapshot.problem.l)
    filled = [sampler.completed(row, held) for _, row, held in short.iter_rows()]
    return _replaced(clusters["signature"], short["label"].to_list(), filled)


def separated(snapshot: Snapshot, state: State) -> pl.Series:
    """The rows' signatures, with a new one for whoever has strayed, disjoint from all of theirs.

    It is that of the nearest row with their value, so that it has clusters to join. Where no such row
    is bound there is none: among counterfeits, a value that nobody else shows would be known to be real.
    """
    from ldiv_polars.engine.geometry.metric import distances_to

    outside = np.flatnonzero(snapshot.outside)
    rows = pl.DataFrame({"row": outside, "person": snapshot.persons[outside]})
    earlier = rows.join(state.signatures, on="person").explode("signature").group_by("row").agg("signature")
    bound = np.flatnonzero(snapshot.signatures.is_not_null().to_numpy())
    holders = np.sort(snapshot.codes[bound].astype(np.int64) * len(snapshot.codes) + bound)
    sampler, space, found = SignatureSampler(snapshot), snapshot.problem.space, []
    for row, barred in earlier.sort("row").iter_rows():
        value, stratum = int(snapshot.codes[row]), sampler.stratum(row)
        positions = value * len(snapshot.codes) + np.array([stratum.start, row, stratum.stop])
        first, middle, last = np.searchsorted(holders, positions)
        near = holders[max(first, middle - _NEIGHBOURS) : min(last, middle + _NEIGHBOURS)] % len(
            snapshot.codes
        )
        gaps = distances_to(space.take(near), space.points[np.full(len(near), row)])
        offered = snapshot.signatures.gather(near[np.argsort(gaps, kind="stable")]).to_list()
        fitting = next(filter(set(barred).isdisjoint, offered), None)
        found.append(fitting or (sampler.completed(row, [value], barred) if offered else None))
    return _replaced(snapshot.signatures, outside.tolist(), found)


def _replaced(signatures: pl.Series, positions: list[int], others: list[list[int] | None]) -> pl.Series:
    picks = np.arange(len(signatures))
    picks[positions] = len(signatures) + np.arange(len(positions))
    return pl.concat([signatures, pl.Series(others, dtype=SIGNATURE)]).gather(picks)
