"""The batch job: files in, one audited release out."""

from collections.abc import Iterable, Mapping, Sequence
from enum import Enum
from pathlib import Path
from typing import Any, Literal, Unpack

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.jobs import atomic, reporting, steps
from ldiv_polars.jobs.job import Job, Place, check_places, make_job
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.places import is_url
from ldiv_polars.jobs.policy import Policy
from ldiv_polars.jobs.staging import stage, target_format, verify_staged
from ldiv_polars.options import QuasiIdentifiers, ReleaseOptions


class Unset(Enum):
    """Tells a `sensitive` that was left out from None, which asks for k-anonymity."""

    UNSET = "unset"


class PublishOptions(ReleaseOptions, total=False):
    """The keywords of `publish`."""

    report: Place | None
    history: Place | None
    gaps: Literal["counterfeit", "withhold"] | None
    changes: Literal["withhold", "separate"] | None
    shard_rows: int | None
    scheduler: Any
    encoding: str | None
    separator: str | None
    decimal: str | None
    date_format: str | None
    skip_rows: int | None
    missing: str | Sequence[str] | None
    types: Mapping[str, str] | None


def publish(
    source: Place | Iterable[Place] | pl.DataFrame | pl.LazyFrame | None = None,
    target: Place | None = None,
    qi: QuasiIdentifiers = None,
    sensitive: str | Unset | None = Unset.UNSET,
    l: int | None = None,
    *,
    policy: Place | Policy | None = None,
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
    check_places(job)
    reporting.check_ready(job.report)
    if job.history is not None:
        from ldiv_polars.jobs import history

        return history.run(job)
    if job.shard_rows is not None or job.scheduler is not None or is_url(job.target):
        raise InputError("shard_rows=, scheduler= and URL targets are not available in this version.")
    return _run_in_memory(job)


def _run_in_memory(job: Job) -> Manifest:
    target, format = Path(job.target), target_format(job.target)
    atomic.check_writable(target)
    with reporting.notices(job.report) as notices:
        job, table = steps.scan(job)
        rows = steps.load(job, table)
        built = steps.build(job, rows)
    page = None if job.report is None else reporting.page_of(rows, built, notices)
    with atomic.staged_beside(target) as staged, reporting.written_after(job.report, page):
        stage(built.release, built.footer, staged, format)
        verify_staged(
            staged, built.footer, built.manifest.rows, fold=job.options.fold_spellings, format=format
        )
        atomic.commit(staged, target)
    return built.manifest
