"""One release under a history, in memory, and what the history must remember of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from ldiv_polars import guards, pipeline
from ldiv_polars.engine.problem import Flags, Longs
from ldiv_polars.jobs.history import signatures
from ldiv_polars.jobs.history.census import Census, take_census
from ldiv_polars.jobs.history.counterfeits import filled_release
from ldiv_polars.jobs.history.seating import seat
from ldiv_polars.jobs.history.state import State, empty_state, terms_of
from ldiv_polars.jobs.history.store import Store
from ldiv_polars.jobs.job import Job
from ldiv_polars.jobs.steps import Built, manifest_of
from ldiv_polars.release.schema import release_schema


class Draft(NamedTuple):
    built: Built
    rows: pl.DataFrame
    """The source, in the order of the result's labels."""
    state: State
    """Still without the record of this release."""
    seats: pl.DataFrame
    digest: str


def draft(job: Job, rows: pl.DataFrame, store: Store) -> Draft:
    options, state = job.options, store.state or empty_state(terms_of(job.options))
    release_schema(rows.schema, options.roles(rows.schema), options.form)
    census = take_census(job, rows, state)
    labels, binding, bound = seat(job, census, store)
    shown = labels >= 0
    joining = shown & (census.persons < 0)
    persons = np.where(joining, state.people.height + np.cumsum(joining) - 1, census.persons)
    of_clusters = signatures.of_clusters(census, labels, binding)

    # A person's lots stay the same, so that a counterfeit keeps its lender while its cluster lasts.
    seed = int(state.releases[0].digest if state.releases else census.digest, 16)
    lots = np.random.default_rng([seed, 1]).random((persons.max() + 1, 2))[persons]
    release, numbers = filled_release(census, labels, of_clusters, lots, options.form)
    result = pipeline.Result(
        labels, 0.0, bound, census.layout, options, np.arange(len(labels)), census.encoded
    )
    result = replace(result, max_radius=float(result.radii().max()))
    guards.warn_of_fine_values(census.layout)
    guards.warn_of_kept_columns(rows, census.layout)
    guards.warn_of_high_loss(result.ncp)

    counts = _counts(job, census, shown, store) | {"counterfeits": release.height - int(shown.sum())}
    manifest = replace(manifest_of(job, release.height, result), **counts)  # type: ignore[arg-type]
    signing = shown & census.signatures.is_null().to_numpy()
    signed = pl.DataFrame({"person": persons[signing], "signature": of_clusters.gather(labels[signing])})
    state = replace(
        state,
        id_dtype=census.id_dtype,
        values=census.values,
        people=_people(state, census, persons, joining),
        signatures=pl.concat([state.signatures, signed]),
    )
    seats = pl.DataFrame({"person": persons[shown], "cluster": numbers[labels[shown]]}).sort("person")
    built = Built(release, pipeline.footer_of(census.layout, options), manifest, result)
    return Draft(built, census.rows, state, seats, census.digest)


def _people(state: State, census: Census, persons: Longs, joining: Flags) -> pl.DataFrame:
    values = np.concatenate([state.people["value"].to_numpy(), census.codes[joining]])
    values[persons[persons >= 0]] = census.codes[persons >= 0]
    return pl.DataFrame(
        {"key": pl.concat([state.people["key"], census.keys.filter(joining)]), "value": values}
    )


def _counts(job: Job, census: Census, shown: Flags, store: Store) -> dict[str, int]:
    known = census.persons >= 0
    cases = {"newcomers": shown & ~known}
    if store.state is not None:
        before = census.of_persons(store.seats(len(store.releases) - 1), "cluster").is_not_null().to_numpy()
        cases |= {
            "returned": shown & known & ~before,
            "changed": known & (store.state.people["value"].to_numpy()[census.persons] != census.codes),
            "separated": shown & census.strayed,
            "withheld": ~shown & (known | (job.options.outliers == "raise")),
            "withheld_for_change": ~shown & census.strayed,
        }
    return {name: int(rows.sum()) for name, rows in cases.items()}
