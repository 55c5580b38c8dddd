"""A job's source as a table of the columns that have a role."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from ldiv_polars import pipeline
from ldiv_polars.errors import InputError
from ldiv_polars.files import memory
from ldiv_polars.files.sources import is_on_file, reading_errors, scan_source
from ldiv_polars.jobs.job import Job
from ldiv_polars.release.schema import release_schema
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.kinds import Categorical, Geo, Hierarchy, Kind, Numeric, Ordinal
from ldiv_polars.space.roles import named_columns
from ldiv_polars.space.values import column
from ldiv_polars.wording import collected_warnings, unknown_in_doubtful_header, warn


def scan(job: Job, held: Mapping[str, pl.Series] | None = None) -> tuple[Job, pl.LazyFrame]:
    """The job with its selectors turned into names, and the source's columns that have a role.

    `held` has the values that a history holds, by column.
    """
    options = job.options
    kinds = {name: entry[1] for entry in options.qi for name in named_columns(entry)}
    others = [*options.by, *options.keep, *options.rule.columns, options.id]
    selects = any(isinstance(given, pl.Expr) for given in (*others, *(entry[0] for entry in options.qi)))
    named = list(dict.fromkeys([*kinds, *(name for name in others if isinstance(name, str))]))
    implied = {name: meant for name, kind in kinds.items() if (meant := _implied_type(kind))}
    implied |= implied_by_rule(options.rule.columns)
    if options.id is not None:
        implied[options.id] = "key"
    if selects:
        # Only a first look at all the columns tells which of them the selectors take.
        with collected_warnings(issue=False):
            schema = scan_source(job.source, None, job.reading, kinds, (), implied).collect_schema()
        matched = not named or any(name in schema for name in named)
        if not matched and isinstance(job.source, tuple) and not is_on_file(job.source):
            raise InputError(unknown_in_doubtful_header(named[0], schema))
        roles = options.roles(schema)
        named = [name for name in schema if name in roles.columns]
        options = options.pinned(roles)
    unchanged = [str(name) for name in (*options.by, *options.keep, *options.rule.columns)]
    table = scan_source(job.source, named, job.reading, kinds, unchanged, implied, held)
    schema = table.collect_schema()
    roles = options.roles(schema)
    for option, columns in (("types", job.reading.types), ("missing", job.reading.missing.columns)):
        for name in sorted(set(columns) - set(roles.columns)):
            warn(
                f"{option} names the column {name!r}, which has no role, so it has no effect. "
                "Check its spelling."
            )
    release_schema(schema, roles, options.form)
    needed = table.select(column(name) for name in schema if name in roles.columns)
    return replace(job, options=options.pinned(roles)), needed


def implied_by_rule(columns: Mapping[str, Sensitive]) -> dict[str, str]:
    """Cells that are counted by band are numbers, however they are spelled."""
    return {name: "number" for name, setting in columns.items() if setting.bands is not None}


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
