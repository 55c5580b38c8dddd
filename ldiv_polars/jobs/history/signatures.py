"""New signatures, for clusters that no member binds."""

from collections.abc import Collection

import numpy as np
import polars as pl

from ldiv_polars.arrays import Floats, Ints, Longs
from ldiv_polars.engine.invariance.shares import HARMLESS
from ldiv_polars.jobs.history.snapshot import Snapshot
from ldiv_polars.jobs.history.state import SIGNATURE


class SignatureSampler:
    """Draws values as often as a row's stratum holds them, so that a counterfeit one does not stand out."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot, self.random = snapshot, np.random.default_rng(int(snapshot.digest, 16))
        self.ends = np.array([stratum.stop for stratum in snapshot.strata])
        self.weights: dict[int, Floats] = {}

    def stratum(self, row: int) -> slice:
        return self.snapshot.strata[int(np.searchsorted(self.ends, row, side="right"))]

    def completed(self, row: int, held: list[int], barred: Collection[int] = ()) -> list[int] | None:
        """A valid signature with the values held, or None if too few are left.

        Where there are harmless values it adds only those, as most clusters with a protected one hold them.
        """
        shares, counted_as = self.snapshot.shares, self.snapshot.shares.counted_as
        weights = self._weights(row)
        weights[[*barred]] = 0
        weights[shares.has_harmless & (counted_as != HARMLESS)] = 0
        independent = not shares.repeats and (counted_as == np.arange(len(counted_as))).all()
        signature, size = list(held), shares.least_rows(np.array(held))
        while wanted := size - len(signature):
            classes, counts = np.unique(counted_as[signature], return_counts=True)
            full = classes[(classes != HARMLESS) & (counts >= (size // shares.l if shares.repeats else 1))]
            left, count = np.where(np.isin(counted_as, full), 0, weights), wanted if independent else 1
            if np.count_nonzero(left) >= count:
                signature += self.random.choice(len(left), count, False, left / left.sum()).tolist()
            elif size % shares.l:
                size += -size % shares.l
            else:
                return None
        return sorted(signature)

    def _weights(self, row: int) -> Floats:
        stratum, count = self.stratum(row), len(self.snapshot.values)
        if stratum.start not in self.weights:
            counts = np.bincount(self.snapshot.codes[stratum], minlength=count)
            self.weights[stratum.start] = counts.astype(float) + 1e-6
        return self.weights[stratum.start].copy()


def most_protected(snapshot: Snapshot, labels: Ints) -> Longs:
    """By label plus 1: the rows of its commonest protected class."""
    rows = pl.DataFrame({"group": labels + 1, "class": snapshot.shares.counted_as[snapshot.codes]})
    counts = rows.filter(pl.col("class") != HARMLESS).group_by("group", "class").len()
    most = np.zeros(labels.max() + 2, np.int64)
    np.maximum.at(most, counts["group"].to_numpy(), counts["len"].to_numpy())
    return most


def of_clusters(snapshot: Snapshot, labels: Ints, signatures: pl.Series) -> pl.Series:
    """Each cluster's signature: that of its members, or else their values, filled up until they are valid.

    That of a cluster with harmless values alone is empty.
    """
    rows = pl.DataFrame({"label": labels, "value": snapshot.codes, "signature": signatures}).with_row_index()
    needed = pl.Series(snapshot.shares.l * most_protected(snapshot, labels)[1:])
    own = pl.when(needed > 0).then("value").otherwise(pl.lit([], SIGNATURE))
    clusters = (
        rows.filter(pl.col("label") >= 0)
        .group_by("label")
        .agg(pl.col("index").min(), pl.col("value").sort(), pl.col("signature").drop_nulls().first())
        .sort("label")
        .select("label", "index", signature=pl.coalesce("signature", own))
    )
    sampler, length = SignatureSampler(snapshot), pl.col("signature").list.len()
    short = clusters.filter(length > 0, length < needed.clip(snapshot.shares.size))
    filled = [sampler.completed(row, held) for _, row, held in short.iter_rows()]
    return replaced(clusters["signature"], short["label"].to_list(), filled)


def replaced(signatures: pl.Series, positions: list[int], others: list[list[int] | None]) -> pl.Series:
    picks = np.arange(len(signatures))
    picks[positions] = len(signatures) + np.arange(len(positions))
    return pl.concat([signatures, pl.Series(others, dtype=SIGNATURE)]).gather(picks)
