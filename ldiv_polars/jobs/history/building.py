"""One release under a history, in memory, and what the history must remember of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from ldiv_polars import guards, pipeline
from ldiv_polars.arrays import Flags, Longs
from ldiv_polars.jobs.history import signatures
from ldiv_polars.jobs.history.clustering import cluster_snapshot
from ldiv_polars.jobs.history.counterfeits import filled_release
from ldiv_polars.jobs.history.folder import History
from ldiv_polars.jobs.history.snapshot import Snapshot, take_snapshot
from ldiv_polars.jobs.history.state import State, empty_state, terms_of
from ldiv_polars.jobs.job import Job
from ldiv_polars.jobs.steps import Built, manifest_of
from ldiv_polars.release.schema import release_schema


class Draft(NamedTuple):
    built: Built
    rows: pl.DataFrame
    """The source, in the order of the result's labels."""
    state: State
    """Still without the record of this release."""
    memberships: pl.DataFrame
    digest: str


def draft(job: Job, rows: pl.DataFrame, store: History) -> Draft:
    options, state = job.options, store.state or empty_state(terms_of(job.options))
    release_schema(rows.schema, options.roles(rows.schema), options.form)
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
    result = replace(result, max_radius=float(result.radii().max()))
    guards.warn_of_fine_values(snapshot.layout)
    guards.warn_of_kept_columns(rows, snapshot.layout)
    guards.warn_of_high_loss(result.ncp)

    counts = _counts(job, snapshot, shown, store) | {"counterfeits": release.height - int(shown.sum())}
    manifest = replace(manifest_of(job, release.height, result), **counts)  # type: ignore[arg-type]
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
    built = Built(release, pipeline.footer_of(snapshot.layout, options), manifest, result)
    return Draft(built, snapshot.rows, state, memberships, snapshot.digest)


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
