"""The batch job: files in, one audited release out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from enum import Enum
from pathlib import Path
from typing import Any, Literal, Unpack

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files import atomic
from ldiv_polars.files.formats import TargetFormat, stage, verify_staged
from ldiv_polars.files.listing import is_url
from ldiv_polars.files.memory import TooLargeError
from ldiv_polars.files.targets import checked_target
from ldiv_polars.jobs import reporting, steps
from ldiv_polars.jobs.job import Job, Location, check_locations, make_job
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.policy import Policy
from ldiv_polars.options import QuasiIdentifiers, ReleaseOptions
from ldiv_polars.wording import warn


class Unset(Enum):
    """Tells a `sensitive` that was left out from None, which asks for k-anonymity."""

    UNSET = "unset"


class PublishOptions(ReleaseOptions, total=False):
    """The keywords of `publish`."""

    report: Location | None
    history: Location | None
    gaps: Literal["counterfeit", "withhold"] | None
    changes: Literal["withhold", "separate"] | None
    shard_rows: int | None
    scheduler: Any
    spill: Location | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    date_format: str | None
    skip_rows: int | None
    missing: str | Sequence[str] | None
    types: Mapping[str, str] | None


def publish(
    source: Location | Iterable[Location] | pl.DataFrame | pl.LazyFrame | None = None,
    target: Location | None = None,
    qi: QuasiIdentifiers = None,
    sensitive: str | Unset | None = Unset.UNSET,
    l: int | None = None,
    *,
    policy: Location | Policy | None = None,
    **options: Unpack[PublishOptions],
) -> Manifest:
    """Write the release of `source` to `target`, whole or not at all.

    The file is read back and audited before it gets its name. Arguments override the `policy`.
    """
    named = {"source": source, "target": target, "qi": qi, "l": l}
    given: dict[str, Any] = {key: value for key, value in named.items() if value is not None}
    if sensitive is not Unset.UNSET:
        given["sensitive"] = sensitive
    return run(make_job(policy, **given, **options))


def run(job: Job) -> Manifest:
    check_locations(job)
    reporting.check_ready(job.report)
    if job.history is not None:
        from ldiv_polars.jobs import history

        return history.run(job)
    sharded = job.shard_rows is not None or job.scheduler is not None
    if sharded:
        _refuse_in_shards(job, "Leave it out, or leave out shard_rows= and scheduler=.")
    target = checked_target(job.target, sharded)
    with reporting.notices(job.report) as notices:
        job, table = steps.scan(job)
        if not is_url(job.target) and isinstance(job.options.sensitive, str):
            from ldiv_polars.jobs.history.series_tag import warn_of_a_forgotten_history

            warn_of_a_forgotten_history(Path(job.target), job.options.sensitive)
        rows = None if sharded else _loaded(job, table)
        built = None if rows is None else steps.build(job, rows)
    if rows is None or built is None:
        from ldiv_polars.jobs.shards.run import fitting_shard_rows, run_in_shards

        job = job if sharded else replace(job, shard_rows=fitting_shard_rows(job, table))
        return run_in_shards(job, table, target, notices)
    page = None if job.report is None else reporting.page_of(rows, built, notices)
    if target.is_folder or is_url(target.location):
        from ldiv_polars.jobs.shards.run import deliver_built

        deliver_built(job, built, target, page)
    else:
        _write_file(job, built, target.format, page)
    return built.manifest


def _refuse_in_shards(job: Job, advice: str) -> None:
    if job.options.distances is not None:
        raise InputError(f"distances= cannot work in shards: a matrix of all pairs does not divide. {advice}")
    if job.options.engine == "networkx":
        raise InputError(f"engine='networkx' cannot work in shards: it is for a few hundred rows. {advice}")


def _loaded(job: Job, table: pl.LazyFrame) -> pl.DataFrame | None:
    """The rows, or None if they must be sharded."""
    try:
        return steps.load(job, table)
    except TooLargeError:
        _refuse_in_shards(job, "Leave it out: the table does not fit in memory in one piece.")
    warn(
        "The table does not fit in the free memory, so it is published in shards, where the ratio of the "
        "certificate has no proven limit. Give shard_rows= to get the same release on every machine."
    )
    return None


def _write_file(job: Job, built: steps.Built, format: TargetFormat, page: str | None) -> None:
    target = Path(job.target)
    with atomic.staged_beside(target) as staged, reporting.written_after(job.report, page):
        stage(built.release, built.footer, staged, format)
        verify_staged(
            staged, built.footer, built.manifest.rows, fold=job.options.fold_spellings, format=format
        )
        atomic.commit(staged, target)
