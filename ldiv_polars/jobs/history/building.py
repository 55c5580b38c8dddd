"""One release under a history, in memory, and what the history must remember of it."""

from dataclasses import replace

import numpy as np
import polars as pl

from ldiv_polars import pipeline
from ldiv_polars.arrays import Flags, Ints, Longs
from ldiv_polars.jobs.draft import Draft, draft_of
from ldiv_polars.jobs.history import series_tag, signatures
from ldiv_polars.jobs.history.clustering import Assignment, cluster_snapshot
from ldiv_polars.jobs.history.counterfeits import filled_release
from ldiv_polars.jobs.history.folder import Change, History
from ldiv_polars.jobs.history.seats import seats_of, take_seats
from ldiv_polars.jobs.history.snapshot import Snapshot, take_snapshot
from ldiv_polars.jobs.history.state import State, empty_state
from ldiv_polars.jobs.history.terms import terms_of
from ldiv_polars.jobs.job import Job
from ldiv_polars.progress import working
from ldiv_polars.wording import counted, warn

_FEW_ROWS = 100


def build(job: Job, rows: pl.DataFrame, store: History) -> tuple[Draft, Change, str]:
    """The draft, the change to the history (still without this release's record), and the input's digest."""
    state = store.state or empty_state(terms_of(job.options))
    with working("Encoding the table", job.options.progress):
        snapshot = take_snapshot(job, rows, state)
    if not state.releases:
        _warn_of_fine_values(snapshot, state)
    assignment = cluster_snapshot(job, snapshot, state, store)
    with working("Making the release", job.options.progress):
        return _release(job, snapshot, assignment, state, store)


def _release(
    job: Job, snapshot: Snapshot, assignment: Assignment, state: State, store: History
) -> tuple[Draft, Change, str]:
    labels, shown = assignment.labels, assignment.labels >= 0
    joining = shown & (snapshot.persons < 0)
    persons = np.where(joining, state.people.height + np.cumsum(joining) - 1, snapshot.persons)
    of_clusters = signatures.of_clusters(snapshot, labels, assignment.signatures)
    held = seats_of(snapshot, assignment.signatures, state)
    seats, gaps = take_seats(snapshot, persons, labels, of_clusters, held, snapshot.lots(persons, 2)[:, 0])
    # A person's lots stay the same, so that a counterfeit keeps its lender while its cluster lasts.
    release, numbers = filled_release(snapshot, labels, gaps, snapshot.lots(persons, 1), job.options.form)

    signed = pl.DataFrame({"person": persons[shown], "signature": of_clusters.gather(labels[shown])})
    signed = signed.join(state.signatures, on=signed.columns, how="anti", maintain_order="left")
    counts = _counts(job, snapshot, shown, store) | {
        "counterfeits": gaps.height,
        "separated": signed.height - int(joining.sum()),
    }
    remark = (
        f"This release is bound by a history. It holds {counted(counts['counterfeits'], 'counterfeit row')}, "
        f"and withholds {counted(counts.get('withheld', 0), 'row')}, counted here as suppressed."
    )
    draft = draft_of(snapshot.rows, release, numbers, _result(job, snapshot, assignment))
    draft = replace(draft, counts=counts, metadata=series_tag.tag(counts["counterfeits"]), remarks=(remark,))
    state = replace(
        state,
        id_dtype=snapshot.id_dtype,
        values=snapshot.values,
        people=_people(state, snapshot, persons, joining),
        signatures=pl.concat([state.signatures, signed]),
        seats=pl.concat([state.seats, seats]),
        covers=assignment.covers,
    )
    return draft, Change(state, _memberships(snapshot, persons, labels, numbers), None), snapshot.digest


def _result(job: Job, snapshot: Snapshot, assignment: Assignment) -> pipeline.Result:
    labels, bound, order = assignment.labels, assignment.lower_bound, np.arange(len(assignment.labels))
    result = pipeline.Result(labels, 0.0, bound, snapshot.layout, job.options, order, snapshot.encoded)
    radius = float(result.radii.max())
    # The choice of the first signatures may widen an exact solution, to twice the bound at most.
    factors = () if assignment.factor is None else (assignment.factor, 2)
    factor = next((factor for factor in factors if radius <= factor * bound), None)
    return replace(result, max_radius=radius, factor=factor)


def _memberships(snapshot: Snapshot, persons: Longs, labels: Ints, numbers: Longs) -> pl.DataFrame:
    rows = pl.DataFrame({"person": persons, "cluster": numbers[labels]})
    if snapshot.layout.rule.is_plain:
        return rows.filter(labels >= 0).sort("person")
    rows = rows.with_columns(
        pl.when(pl.Series(labels >= 0)).then("cluster"),
        value=snapshot.codes,
        cleared=pl.when(pl.Series(snapshot.persons >= 0)).then(pl.Series(snapshot.cleared)),
    )
    return rows.filter(persons >= 0).sort("person")


def _warn_of_fine_values(snapshot: Snapshot, state: State) -> None:
    grouped = (state.terms.setting.bands, state.terms.setting.classes) != (None, None)
    if grouped and _FEW_ROWS <= len(snapshot.codes) < 4 * len(snapshot.values):
        warn(
            f"Column {state.terms.sensitive!r} has {len(snapshot.values):,} distinct values. They are "
            "published unchanged, so a history must keep each cluster's exact values, whatever their bands "
            "or classes. Nearly everyone who leaves will become a counterfeit, and nearly every change will "
            "withhold someone. Replace each value by its band or class before you publish."
        )


def _people(state: State, snapshot: Snapshot, persons: Longs, joining: Flags) -> pl.DataFrame:
    values = np.concatenate([state.people["value"].to_numpy(), snapshot.codes[joining]])
    values[persons[persons >= 0]] = snapshot.codes[persons >= 0]
    return pl.DataFrame(
        {"key": pl.concat([state.people["key"], snapshot.keys.filter(joining)]), "value": values}
    )


def _counts(job: Job, snapshot: Snapshot, shown: Flags, store: History) -> dict[str, int]:
    known = snapshot.persons >= 0
    cases = {"newcomers": shown & ~known}
    if store.state is not None:
        before = (
            snapshot.of_persons(store.memberships(len(store.releases) - 1), "cluster")
            .is_not_null()
            .to_numpy()
        )
        cases |= {
            "returned": shown & known & ~before,
            "changed": known & (store.state.people["value"].to_numpy()[snapshot.persons] != snapshot.codes),
            "withheld": ~shown & (known | (job.options.outliers == "raise")),
            "withheld_for_change": ~shown & snapshot.outside,
        }
    return {name: int(rows.sum()) for name, rows in cases.items()}
