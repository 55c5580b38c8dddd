"""A table's rows as the history sees them: who each is, and which signature binds them."""

import hashlib
from dataclasses import dataclass

import numpy as np
import polars as pl

from ldiv_polars import pipeline
from ldiv_polars.arrays import Flags, Floats, Ints, Longs
from ldiv_polars.engine.invariance.shares import Shares
from ldiv_polars.engine.problem import Problem
from ldiv_polars.jobs.history import identity
from ldiv_polars.jobs.history.state import State
from ldiv_polars.jobs.job import Job
from ldiv_polars.pipeline import problem_of
from ldiv_polars.space.axis import Encoded
from ldiv_polars.space.layout import Layout, taken
from ldiv_polars.space.order import canonical_order
from ldiv_polars.space.values import plain_dtype
from ldiv_polars.strata import strata_of


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Everything is by row, in canonical order. Values are places in `values`."""

    rows: pl.DataFrame
    layout: Layout
    encoded: Encoded
    problem: Problem
    shares: Shares
    strata: list[slice]
    values: pl.Series
    codes: Ints
    keys: pl.Series
    id_dtype: str
    persons: Longs
    """-1 for someone who was never published."""
    signatures: pl.Series
    """The person's signature that holds their value, or null. The empty one holds every harmless value."""
    cleared: Flags
    """Who has been published, and only among harmless values."""
    digest: str
    seed: int
    """A secret that stays the same for the whole series."""

    @property
    def outside(self) -> Flags:
        """Whose value has left every signature that they were published with."""
        return np.asarray((self.persons >= 0) & self.signatures.is_null().to_numpy())

    def lots(self, persons: Longs, purpose: int) -> Floats:
        """Two secret numbers for each of these people, which are the same in every release."""
        return np.random.default_rng([self.seed, purpose]).random((max(persons.max(), 0) + 1, 2))[persons]

    def of_persons(self, table: pl.DataFrame, name: str) -> pl.Series:
        """For each row, its cell in a table that has a column `person`, or null."""
        rows = pl.DataFrame({"person": self.persons})
        return rows.join(table, on="person", how="left", maintain_order="left")[name]


def take_snapshot(job: Job, rows: pl.DataFrame, state: State) -> Snapshot:
    layout = pipeline.prepare(rows, job.options)
    # Rows that are otherwise alike are different people here, so their ids settle their order.
    names = identity.names_of(rows, state)
    by_name = names.arg_sort()
    rows, names = rows[by_name], names.gather(by_name)
    encoded = layout.encode(rows)
    order = canonical_order(layout, rows, encoded)
    rows, names, encoded = rows[order], names.gather(order), taken(encoded, order)

    values, positions = identity.values_of(layout.sensitive[0], state)
    codes = positions[encoded[layout.sensitive[0].name]]
    keys, id_dtype = identity.keys_of(names, state), str(plain_dtype(rows.schema[state.terms.id]))
    persons = identity.persons_of(keys, id_dtype, state)
    shares = Shares(state.terms.counted_as(values), state.terms.l, state.terms.rule.size)
    signatures, cleared = _signatures(state, persons, codes, shares)
    problem = problem_of(layout, encoded)._replace(values=codes, harmless=-1)
    strata = strata_of(layout, encoded, len(codes)).slices
    digest = _digest(job, names, problem, strata)
    seed = int(state.releases[0].digest if state.releases else digest, 16)
    people = keys, id_dtype, persons, signatures, cleared
    return Snapshot(rows, layout, encoded, problem, shares, strata, values, codes, *people, digest, seed)


def _signatures(state: State, persons: Longs, codes: Ints, shares: Shares) -> tuple[pl.Series, Flags]:
    people = pl.DataFrame({"person": persons, "value": codes, "harmless": ~shares.protects(codes)})
    signature, theirs = pl.col("signature"), people.join(state.signatures, on="person")
    signed = theirs.filter(signature.list.len() > 0)["person"].to_numpy()
    cleared = (persons >= 0) & ~np.isin(persons, signed)
    fits = signature.list.contains(pl.col("value")) | (pl.col("harmless") & pl.col("cleared"))
    holding = theirs.with_columns(cleared=~np.isin(theirs["person"].to_numpy(), signed)).filter(fits)
    return people.join(holding, on="person", how="left", maintain_order="left")["signature"], cleared


def _digest(job: Job, names: pl.Series, problem: Problem, strata: list[slice]) -> str:
    """Of all that the clusters depend on, the history aside. Nobody can compute it without the values."""
    options = job.options
    settings = (options.effort, options.metric, options.outliers, job.gaps, job.changes)
    hashed = hashlib.sha256(repr((settings, [int(stratum.stop) for stratum in strata])).encode())
    hashed.update(names.str.join("\0").item().encode())
    for array in (problem.values, problem.space.points, problem.space.weights, *problem.features):
        hashed.update(np.asarray(array).tobytes())
    return hashed.hexdigest()
