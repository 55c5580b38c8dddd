"""Clusters for a snapshot, within the signatures that bind it."""

from itertools import count
from typing import NamedTuple

import numpy as np
import polars as pl

from ldiv_polars import pipeline
from ldiv_polars.arrays import Flags, Ints
from ldiv_polars.engine.invariance.shares import CLEARED, FREE, Bindings
from ldiv_polars.engine.problem import SUPPRESSED
from ldiv_polars.engine.runner import Runner
from ldiv_polars.errors import InfeasibleError
from ldiv_polars.jobs.history import covers, newcomers, separation
from ldiv_polars.jobs.history.folder import History
from ldiv_polars.jobs.history.seats import seats_of
from ldiv_polars.jobs.history.snapshot import Snapshot
from ldiv_polars.jobs.history.state import State
from ldiv_polars.jobs.job import Job
from ldiv_polars.strata import joined_labels

_ATTEMPTS = 3
"""How often a stratum is searched with some of its newcomers, before all of them must wait."""


class Assignment(NamedTuple):
    labels: Ints
    signatures: pl.Series
    """By row. Null where the row's cluster may have any."""
    covers: pl.DataFrame
    lower_bound: float
    factor: int | None = None
    """The factor of the clustering that these labels come from."""


class _Changes(NamedTuple):
    """What changed values ask of a release with harmless ones."""

    covers: pl.DataFrame
    withheld: Flags
    labels: Ints
    """The clusters of cleared people who get a signature together."""


def cluster_snapshot(job: Job, snapshot: Snapshot, state: State, store: History) -> Assignment:
    with Runner(job.options.threads, job.options.progress) as runner:
        if not state.releases:
            found = pipeline.solve_frame(snapshot.rows, job.options, snapshot.layout)
            labels = _consolidated(job, snapshot, found, runner)
            return Assignment(labels, snapshot.signatures, state.covers, found.lower_bound, found.factor)
        runner.report("Comparing with the history")
        changes = _changes(job, snapshot, state, runner)
        if (repeated := _repeated(snapshot, store, changes)) is not None:
            return repeated
        separates = job.changes == "separate" and not snapshot.shares.has_harmless
        signatures = separation.separated(snapshot, state) if separates else snapshot.signatures
        before = _labels_in(snapshot, store, len(store.releases) - 1)
        bindings = Bindings(*_numbered(signatures), seats_of(snapshot, signatures, state), before)
        labels, bound = _search(job, snapshot, bindings, changes, runner)
    if (labels == SUPPRESSED).all():
        padding = ", or allow gaps='counterfeit'" * (
            job.gaps != "counterfeit" and job.options.form != "anatomy"
        )
        raise InfeasibleError(
            "The history leaves no cluster to publish: every row is withheld or suppressed. Check that "
            f"column {job.options.rule.column!r} is coded as before and that the table is "
            f"complete{padding}."
        )
    binding = pl.select(pl.when(pl.Series(changes.labels == SUPPRESSED)).then(signatures)).to_series()
    return Assignment(labels, binding, changes.covers, bound)


def _changes(job: Job, snapshot: Snapshot, state: State, runner: Runner) -> _Changes:
    shares, labels = snapshot.shares, np.full(len(snapshot.codes), SUPPRESSED, np.int32)
    if not shares.has_harmless:
        return _Changes(state.covers, labels != SUPPRESSED, labels)
    lasting = covers.remaining(snapshot, state)
    if job.changes == "separate":
        least = shares.l if job.gaps == "counterfeit" else shares.size
        labels = separation.regrouped(snapshot, ~covers.members(snapshot, lasting), least, runner)
    free = labels == SUPPRESSED
    lasting = covers.with_new(snapshot, state, lasting, free & ~covers.members(snapshot, lasting))
    withheld, lots = covers.members(snapshot, lasting), snapshot.lots(snapshot.persons, 4)[:, 0]
    withheld[covers.stand_ins(snapshot, state, lasting, free & ~withheld, lots)] = True
    return _Changes(lasting, withheld, labels)


def _repeated(snapshot: Snapshot, store: History, changes: _Changes) -> Assignment | None:
    """The clusters of an earlier release of this table. Signatures and seats never change, so these are
    still allowed, unless cleared people in them have been withheld or got a signature since.
    """
    for number, record in reversed(list(enumerate(store.releases))):
        if record.digest == snapshot.digest:
            labels, figures = _labels_in(snapshot, store, number), record.manifest
            if (labels[changes.withheld] != SUPPRESSED).any() or (changes.labels != SUPPRESSED).any():
                return None
            bound, factor = figures["lower_bound"], figures.get("factor")
            return Assignment(labels, snapshot.signatures, changes.covers, bound, factor)
        if snapshot.shares.has_harmless and record.manifest["separated"]:
            return None
    return None


def _labels_in(snapshot: Snapshot, store: History, number: int) -> Ints:
    clusters = snapshot.of_persons(store.memberships(number), "cluster")
    return clusters.cast(pl.Int32).fill_null(SUPPRESSED).to_numpy(writable=True)


def _consolidated(job: Job, snapshot: Snapshot, result: pipeline.Result, runner: Runner) -> Ints:
    """A first clustering with fewer signatures. It keeps its certificate, and the rows that it suppresses."""
    from ldiv_polars.engine.invariance.solve import consolidate

    labels, cap, effort = result.labels, max(result.max_radius, 2 * result.lower_bound), job.options.effort
    kept = (stratum.start + np.flatnonzero(labels[stratum] != SUPPRESSED) for stratum in snapshot.strata)
    pieces = [
        (rows, consolidate(snapshot.problem.take(rows), snapshot.shares, labels[rows], cap, effort, runner))
        for rows in kept
        if len(rows)
    ]
    return joined_labels(len(labels), pieces)


def _search(
    job: Job, snapshot: Snapshot, bindings: Bindings, changes: _Changes, runner: Runner
) -> tuple[Ints, float]:
    from ldiv_polars.engine.invariance.solve import GapPolicy, solve_invariant
    from ldiv_polars.engine.invariance.unbound import bound_of

    options, problem, shares = job.options, snapshot.problem, snapshot.shares
    gaps = GapPolicy(counterfeits=job.gaps == "counterfeit", suppress=options.outliers == "suppress")
    regrouped = np.flatnonzero(changes.labels != SUPPRESSED)
    admitted = newcomers.admitted(snapshot) | (bindings.numbers != FREE)
    admitted &= ~changes.withheld & (changes.labels == SUPPRESSED)
    found, bounds, unsettled = np.full(problem.rows, SUPPRESSED, np.int32), {}, snapshot.strata
    for attempt in count(1):
        for stratum in unsettled:
            every, found[stratum] = np.arange(stratum.start, stratum.stop), SUPPRESSED
            if len(rows := every[admitted[stratum]]):
                given = problem.take(rows), shares, bindings.take(rows)
                found[rows] = solve_invariant(*given, gaps, options.effort, runner)
                bounds[stratum.start] = bound_of(problem.take(every), shares, found[stratum], runner)
        pieces = [(np.arange(each.start, each.stop), found[each]) for each in snapshot.strata]
        labels = joined_labels(problem.rows, pieces)
        labels[regrouped] = changes.labels[regrouped] + labels.max() + 1
        labels = newcomers.without_giveaways(snapshot, labels, bindings.numbers >= 0, gaps.suppress)
        # Suppression shows that a row's value is too common, as it does without a history.
        doubtful, unsettled = unsettled if shares.has_harmless and not gaps.suppress else [], []
        for stratum in doubtful:
            if len(waiting := newcomers.must_wait(snapshot, stratum, labels, attempt >= _ATTEMPTS)):
                admitted[waiting] = False
                unsettled.append(stratum)
        if not unsettled:
            break
    return labels, max(bounds.values(), default=0.0)


def _numbered(signatures: pl.Series) -> tuple[Ints, Ints]:
    """Each row's signature as a number, FREE or CLEARED; and the signatures by number, filled up with -1."""
    rows, empty = signatures.to_frame("signature"), pl.col("signature").list.len() == 0
    distinct = rows.filter(~empty).unique(maintain_order=True).with_row_index("number")
    found = rows.join(distinct, on="signature", how="left", maintain_order="left")
    numbers = pl.coalesce(pl.col("number").cast(pl.Int32), pl.when(empty).then(CLEARED), FREE)
    sizes = distinct["signature"].list.len().to_numpy()
    table = np.full((len(sizes), sizes.max(initial=0)), -1, np.int32)
    if len(sizes):
        table[np.arange(table.shape[1]) < sizes[:, None]] = distinct["signature"].explode().to_numpy()
    return found.select(numbers.cast(pl.Int32)).to_series().to_numpy(writable=True), table
