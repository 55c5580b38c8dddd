"""Clusters for a census, within the signatures that bind it."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ldiv_polars import pipeline
from ldiv_polars.arrays import Flags, Ints
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.engine.runner import Runner
from ldiv_polars.errors import InfeasibleError
from ldiv_polars.jobs.history.folder import History
from ldiv_polars.jobs.history.signatures import separated
from ldiv_polars.jobs.history.snapshot import Snapshot
from ldiv_polars.jobs.job import Job
from ldiv_polars.strata import joined_labels, strata_of


class Assignment(NamedTuple):
    labels: Ints
    signatures: pl.Series
    """By row. Null where the row's cluster may have any."""
    lower_bound: float


def cluster_snapshot(job: Job, snapshot: Snapshot, store: History) -> Assignment:
    if store.state is None:
        result = pipeline.solve_frame(snapshot.rows, job.options, snapshot.layout)
        return Assignment(_consolidated(job, snapshot, result), snapshot.signatures, result.lower_bound)
    for number, record in reversed(list(enumerate(store.releases))):
        # Signatures never change, so the clusters of any earlier release are still allowed.
        if record.digest == snapshot.digest:
            return Assignment(
                _labels_in(snapshot, store, number), snapshot.signatures, record.manifest["lower_bound"]
            )
    signatures = separated(snapshot, store.state) if job.changes == "separate" else snapshot.signatures
    labels, bound = _search(job, snapshot, signatures, _labels_in(snapshot, store, len(store.releases) - 1))
    if (labels == SUPPRESSED).all():
        padding = ", or allow gaps='counterfeit'" * (
            job.gaps != "counterfeit" and job.options.form != "anatomy"
        )
        raise InfeasibleError(
            "The history leaves no cluster to publish: every row is withheld or suppressed. Check that "
            f"column {job.options.rule.column!r} is coded as before and that the table is "
            f"complete{padding}."
        )
    return Assignment(labels, signatures, bound)


def _labels_in(snapshot: Snapshot, store: History, number: int) -> Ints:
    clusters = snapshot.of_persons(store.memberships(number), "cluster")
    return clusters.cast(pl.Int32).fill_null(SUPPRESSED).to_numpy(writable=True)


def _consolidated(job: Job, snapshot: Snapshot, result: pipeline.Result) -> Ints:
    """A first clustering with fewer signatures. It keeps its certificate, and the rows that it suppresses."""
    from ldiv_polars.engine.invariance.solve import consolidate

    labels, cap, effort = result.labels, max(result.max_radius, 2 * result.lower_bound), job.options.effort
    kept = (stratum.start + np.flatnonzero(labels[stratum] != SUPPRESSED) for stratum in snapshot.strata)
    with Runner(job.options.threads, job.options.progress) as runner:
        pieces = [
            (rows, consolidate(snapshot.problem.take(rows), labels[rows], cap, effort, runner))
            for rows in kept
            if len(rows)
        ]
    return joined_labels(len(labels), pieces)


def _search(job: Job, snapshot: Snapshot, signatures: pl.Series, before: Ints) -> tuple[Ints, float]:
    from ldiv_polars.engine.invariance.solve import GapPolicy, bound_of, solve_invariant

    options = job.options
    gaps = GapPolicy(counterfeits=job.gaps == "counterfeit", suppress=options.outliers == "suppress")
    classes, table = _numbered(signatures)
    admitted = (snapshot.persons < 0) | (classes >= 0)
    labels, pieces, bound = np.full(len(before), SUPPRESSED, np.int32), [], 0.0
    with Runner(options.threads, options.progress) as runner:
        for stratum in snapshot.strata:
            every = np.arange(stratum.start, stratum.stop)
            if len(rows := every[admitted[stratum]]):
                given = snapshot.problem.take(rows), classes[rows], table, before[rows]
                labels[rows] = solve_invariant(*given, gaps, options.effort, runner)
                bound = max(bound, bound_of(snapshot.problem.take(every), labels[stratum], runner))
                pieces.append((rows, labels[rows]))
    labels = joined_labels(len(labels), pieces)
    anchored = np.bincount(labels + 1, classes >= 0) > 0
    padded = ((np.bincount(labels + 1) < options.rule.size) & ~anchored)[labels + 1] & (labels != SUPPRESSED)
    if options.outliers == "raise" and (padded | (labels == SUPPRESSED))[snapshot.persons < 0].any():
        # Counterfeits make up for the history's constraints, and not for a table that is too skewed.
        strata_of(snapshot.layout, snapshot.encoded, len(labels)).require_feasible(suppress=False)
    return _without_giveaways(snapshot, labels, padded), bound


def _without_giveaways(snapshot: Snapshot, labels: Ints, padded: Flags) -> Ints:
    """Withhold the `padded` newcomers whose value no sound cluster of their stratum holds.

    Their cluster is filled up with copies of other rows' values, so a value seen nowhere else is surely real.
    """
    from ldiv_polars.engine.invariance.search import compact

    shown = labels != SUPPRESSED
    for stratum in snapshot.strata:
        codes, doubtful = snapshot.codes[stratum], padded[stratum]
        if doubtful.any():
            shown[stratum] &= ~doubtful | np.isin(codes, codes[shown[stratum] & ~doubtful])
    kept = np.full(len(labels), SUPPRESSED, np.int32)
    kept[shown] = compact(labels[shown])
    return kept


def _numbered(signatures: pl.Series) -> tuple[Ints, Ints]:
    """Each row's signature as a number, or -1; and the signatures by number, filled up with -1."""
    rows = signatures.to_frame("signature")
    distinct = rows.drop_nulls().unique(maintain_order=True).with_row_index("number")
    numbers = rows.join(distinct, on="signature", how="left", maintain_order="left")["number"]
    sizes = distinct["signature"].list.len().to_numpy()
    table = np.full((len(sizes), sizes.max(initial=0)), -1, np.int32)
    if len(sizes):
        table[np.arange(table.shape[1]) < sizes[:, None]] = distinct["signature"].explode().to_numpy()
    return numbers.cast(pl.Int32).fill_null(-1).to_numpy(writable=True), table
