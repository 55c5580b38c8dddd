"""Clusters for a census, within the signatures that bind it."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ldiv_polars import pipeline
from ldiv_polars.engine.problem import SUPPRESSED, Flags, Ints
from ldiv_polars.engine.runner import Runner
from ldiv_polars.errors import InfeasibleError
from ldiv_polars.jobs.history.census import Census
from ldiv_polars.jobs.history.signatures import separated
from ldiv_polars.jobs.history.store import Store
from ldiv_polars.jobs.job import Job


class Seating(NamedTuple):
    labels: Ints
    signatures: pl.Series
    """By row. Null where the row's cluster may have any."""
    lower_bound: float


def seat(job: Job, census: Census, store: Store) -> Seating:
    if store.state is None:
        result = pipeline.solve_frame(census.rows, job.options, census.layout)
        return Seating(_consolidated(job, census, result), census.signatures, result.lower_bound)
    for number, record in reversed(list(enumerate(store.releases))):
        # Signatures never change, so the clusters of any earlier release are still allowed.
        if record.digest == census.digest:
            return Seating(_seated(census, store, number), census.signatures, record.manifest["lower_bound"])
    signatures = separated(census, store.state) if job.changes == "separate" else census.signatures
    labels, bound = _search(job, census, signatures, _seated(census, store, len(store.releases) - 1))
    if (labels == SUPPRESSED).all():
        padding = ", or allow gaps='counterfeit'" * (
            job.gaps != "counterfeit" and job.options.form != "anatomy"
        )
        raise InfeasibleError(
            "The history leaves no cluster to publish: every row is withheld or suppressed. Check that "
            f"column {job.options.sensitive!r} is coded as before and that the table is complete{padding}."
        )
    return Seating(labels, signatures, bound)


def _seated(census: Census, store: Store, number: int) -> Ints:
    clusters = census.of_persons(store.seats(number), "cluster")
    return clusters.cast(pl.Int32).fill_null(SUPPRESSED).to_numpy(writable=True)


def _consolidated(job: Job, census: Census, result: pipeline.Result) -> Ints:
    """A first clustering with fewer signatures. It keeps its certificate, and the rows that it suppresses."""
    from ldiv_polars.engine.invariant import consolidate

    labels, clusters = result.labels.copy(), 0
    cap = max(result.max_radius, 2 * result.lower_bound)
    with Runner(job.options.threads, job.options.progress) as runner:
        for stratum in census.strata:
            rows = stratum.start + np.flatnonzero(labels[stratum] != SUPPRESSED)
            if len(rows):
                found = consolidate(census.problem.take(rows), labels[rows], cap, job.options.effort, runner)
                labels[rows] = found + clusters
                clusters += int(found.max()) + 1
    return labels


def _search(job: Job, census: Census, signatures: pl.Series, before: Ints) -> tuple[Ints, float]:
    from ldiv_polars.engine.invariant import Rules, bound_of, solve_invariant

    options = job.options
    rules = Rules(counterfeits=job.gaps == "counterfeit", suppress=options.outliers == "suppress")
    classes, table = _numbered(signatures)
    admitted = (census.persons < 0) | (classes >= 0)
    labels = np.full(len(before), SUPPRESSED, np.int32)
    clusters, bound = 0, 0.0
    with Runner(options.threads, options.progress) as runner:
        for stratum in census.strata:
            every = np.arange(stratum.start, stratum.stop)
            rows = every[admitted[stratum]]
            if len(rows):
                problem = census.problem.take(rows)
                found = solve_invariant(
                    problem, classes[rows], table, before[rows], rules, options.effort, runner
                )
                labels[rows] = found
                bound = max(bound, bound_of(census.problem.take(every), labels[stratum], runner))
                labels[rows] = np.where(found == SUPPRESSED, SUPPRESSED, found + clusters)
                clusters += int(found.max()) + 1
    anchored = np.bincount(labels + 1, classes >= 0) > 0
    padded = ((np.bincount(labels + 1) < options.l) & ~anchored)[labels + 1] & (labels != SUPPRESSED)
    if options.outliers == "raise" and (padded | (labels == SUPPRESSED))[census.persons < 0].any():
        # Counterfeits make up for the history's constraints, and not for a table that is too skewed.
        pipeline.solvable_strata(census.layout, census.encoded, len(labels), options)
    return _without_giveaways(census, labels, padded), bound


def _without_giveaways(census: Census, labels: Ints, padded: Flags) -> Ints:
    """Withhold the `padded` newcomers whose value no sound cluster of their stratum holds.

    Their cluster is filled up with copies of other rows' values, so a value seen nowhere else is surely real.
    """
    from ldiv_polars.engine.invariant_search import compact

    shown = labels != SUPPRESSED
    for stratum in census.strata:
        codes, doubtful = census.codes[stratum], padded[stratum]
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
