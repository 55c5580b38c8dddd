"""A job's source as a table of the columns that have a role."""

from dataclasses import replace

import polars as pl

from ldiv_polars import pipeline
from ldiv_polars.errors import InputError
from ldiv_polars.files import memory
from ldiv_polars.files.sources import is_on_file, reading_errors, scan_source
from ldiv_polars.jobs.job import Job
from ldiv_polars.release.schema import release_schema
from ldiv_polars.space.kinds import Categorical, Geo, Hierarchy, Kind, Numeric, Ordinal
from ldiv_polars.space.roles import named_columns
from ldiv_polars.space.values import column
from ldiv_polars.wording import unknown_in_doubtful_header, warn


def scan(job: Job) -> tuple[Job, pl.LazyFrame]:
    """The job with its selectors turned into names, and the source's columns that have a role."""
    options = job.options
    kinds = {name: entry[1] for entry in options.qi for name in named_columns(entry)}
    others = [*options.by, *options.keep, *options.rule.columns, options.id]
    selects = any(isinstance(given, pl.Expr) for given in (*others, *(entry[0] for entry in options.qi)))
    named = list(dict.fromkeys([*kinds, *(name for name in others if isinstance(name, str))]))
    types = {name: implied for name, kind in kinds.items() if (implied := _implied_type(kind))}
    if options.id is not None:
        types[options.id] = "text"
    reading = replace(job.reading, types={**types, **job.reading.types})
    table = scan_source(job.source, None if selects else named, reading, measured=kinds)
    schema = table.collect_schema()
    matched = not named or any(name in schema for name in named)
    if not matched and isinstance(job.source, tuple) and not is_on_file(job.source):
        raise InputError(unknown_in_doubtful_header(named[0], schema))
    roles = options.roles(schema)
    for name in set(job.reading.types) - set(roles.columns):
        warn(f"types names the column {name!r}, which has no role, so it has no effect. Check its spelling.")
    release_schema(schema, roles, options.form)
    needed = table.select(column(name) for name in schema if name in roles.columns)
    return replace(job, options=options.pinned(roles)), needed


def _implied_type(kind: Kind | None) -> str | None:
    """What a kind says of a CSV column's cells."""
    if isinstance(kind, Geo):
        return "number"
    if isinstance(kind, Numeric):
        return "measure"
    if isinstance(kind, Hierarchy) and kind.paths is None:
        return "text"
    listed = isinstance(kind, Hierarchy) or (isinstance(kind, Ordinal) and kind.order is not None)
    return "code" if listed or isinstance(kind, Categorical) else None


def load(job: Job, table: pl.LazyFrame) -> pl.DataFrame:
    with reading_errors(job.source):
        if job.options.engine == "networkx":
            pipeline.check_engine(table.select(pl.len()).collect().item(), job.options)
        memory.check_table(table)
        return table.collect()
