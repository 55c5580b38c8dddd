"""One release under a history, in memory, and what the history must remember of it."""

from dataclasses import replace

import numpy as np
import polars as pl

from ldiv_polars import pipeline
from ldiv_polars.arrays import Flags, Longs
from ldiv_polars.jobs.draft import Draft, draft_of
from ldiv_polars.jobs.history import series_tag, signatures
from ldiv_polars.jobs.history.clustering import cluster_snapshot
from ldiv_polars.jobs.history.counterfeits import filled_release
from ldiv_polars.jobs.history.folder import Change, History
from ldiv_polars.jobs.history.snapshot import Snapshot, take_snapshot
from ldiv_polars.jobs.history.state import State, empty_state, terms_of
from ldiv_polars.jobs.job import Job
from ldiv_polars.wording import counted


def build(job: Job, rows: pl.DataFrame, store: History) -> tuple[Draft, Change, str]:
    """The draft, the change to the history (still without this release's record), and the input's digest."""
    options, state = job.options, store.state or empty_state(terms_of(job.options))
    snapshot = take_snapshot(job, rows, state)
    labels, binding, bound = cluster_snapshot(job, snapshot, store)
    shown = labels >= 0
    joining = shown & (snapshot.persons < 0)
    persons = np.where(joining, state.people.height + np.cumsum(joining) - 1, snapshot.persons)
    of_clusters = signatures.of_clusters(snapshot, labels, binding)

    # A person's lots stay the same, so that a counterfeit keeps its lender while its cluster lasts.
    seed = int(state.releases[0].digest if state.releases else snapshot.digest, 16)
    draws = np.random.default_rng([seed, 1]).random((persons.max() + 1, 2))[persons]
    release, numbers = filled_release(snapshot, labels, of_clusters, draws, options.form)
    result = pipeline.Result(
        labels, 0.0, bound, snapshot.layout, options, np.arange(len(labels)), snapshot.encoded
    )
    result = replace(result, max_radius=float(result.radii.max()))
    counts = _counts(job, snapshot, shown, store) | {"counterfeits": release.height - int(shown.sum())}
    remark = (
        f"This release is bound by a history. It holds {counted(counts['counterfeits'], 'counterfeit row')}, "
        f"and withholds {counted(counts.get('withheld', 0), 'row')}, counted here as suppressed."
    )
    draft = draft_of(snapshot.rows, release, numbers, result)
    draft = replace(draft, counts=counts, metadata=series_tag.tag(counts["counterfeits"]), remarks=(remark,))
    signing = shown & snapshot.signatures.is_null().to_numpy()
    signed = pl.DataFrame({"person": persons[signing], "signature": of_clusters.gather(labels[signing])})
    state = replace(
        state,
        id_dtype=snapshot.id_dtype,
        values=snapshot.values,
        people=_people(state, snapshot, persons, joining),
        signatures=pl.concat([state.signatures, signed]),
    )
    memberships = pl.DataFrame({"person": persons[shown], "cluster": numbers[labels[shown]]}).sort("person")
    return draft, Change(state, memberships, None), snapshot.digest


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
            "separated": shown & snapshot.outside,
            "withheld": ~shown & (known | (job.options.outliers == "raise")),
            "withheld_for_change": ~shown & snapshot.outside,
        }
    return {name: int(rows.sum()) for name, rows in cases.items()}
