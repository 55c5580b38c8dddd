"""One partition's way from its source to a staged file, and from there to a published one."""

import os
import secrets
import shutil
from collections.abc import Mapping
from dataclasses import replace
from logging import Logger
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from ldiv_polars.dagster.checks import Candidate, Check, Finding, checks_for, diversity, finding_of
from ldiv_polars.dagster.frames import write_private
from ldiv_polars.dagster.receipt import Receipt, read_receipt, receipt_path, write_receipt
from ldiv_polars.dagster.resource import PartitionPaths, ReleaseResource, job_of
from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files import memory
from ldiv_polars.files.leftovers import is_system_entry
from ldiv_polars.files.listing import is_url
from ldiv_polars.files.sources import reading_errors
from ldiv_polars.insight.assessment import figures_of
from ldiv_polars.jobs import history, loading, reporting
from ldiv_polars.jobs.history.folder import holds_releases
from ldiv_polars.jobs.job import Job, make_source
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.publish import publication_of
from ldiv_polars.space.roles import named_columns

_REBUILDS = 3
_REPLACE = "To replace it, launch a run with replace: true in the config of the staged asset."


class Outcome(NamedTuple):
    """`reused` says that the partition was published already, and nothing was written."""

    file: Path
    manifest: Manifest
    reused: bool
    assessed: Mapping[str, float]


class Partition:
    """Every step holds the series' lock, so no file changes between its check and its publication."""

    def __init__(self, resource: ReleaseResource, paths: PartitionPaths, log: Logger) -> None:
        self.resource, self.paths, self.log = resource, paths, log
        self.lock = FileLock(paths.lock, mode=0o600)
        self.job = job_of(resource, paths.target, paths.history)

    @property
    def columns(self) -> set[str]:
        options = self.job.options
        qi = (name for entry in options.qi for name in named_columns(entry))
        return {*qi, *map(str, (*options.by, *options.keep, *options.rule.columns, options.id))}

    def stage(self, source: object, replacing: bool) -> Outcome:
        with self.lock:
            self._clear_stage()
            if not replacing and (existing := self._existing()):
                return existing
            try:
                return self._outcome(self.paths.staged, self._build(self._files(source), replacing), False)
            except BaseException:
                self._clear_stage()
                raise

    def examine(self, checks: list[Check]) -> tuple[bool, list[Finding]]:
        """Whether it is the published file that was examined, for want of a staged one; and the findings."""
        with self.lock:
            candidate = self._candidate(self.paths.staged if self._pending() else self._published().file)
            return candidate.published, [finding_of(check, candidate) for check in checks]

    def publish(self) -> Outcome:
        with self.lock:
            if not self._pending():
                outcome = self._published()
            else:
                outcome = self._outcome(self.paths.target, self._commit_or_rebuild(), False)
                self._drop_other_records(outcome.manifest)
            self._clear_stage()
            return outcome

    def _outcome(self, file: Path, manifest: Manifest, reused: bool) -> Outcome:
        receipt = read_receipt(receipt_path(self.paths.records, file))
        return Outcome(file, manifest, reused, {} if receipt is None else receipt.assessed)

    def _pending(self) -> bool:
        """Whether a staged file waits: not if it is published, or would replace a release unasked."""
        staged, target, records = self.paths.staged, self.paths.target, self.paths.records
        if self.job.history is not None:
            history.published(self.job)  # Completes an interrupted commit.
        if not (staged.exists() and target.exists()):
            return staged.exists()
        receipt = read_receipt(path := receipt_path(records, staged))
        return receipt is None or (receipt.replace and path != receipt_path(records, target))

    def _existing(self) -> Outcome | None:
        target = self.paths.target
        if self.job.history is not None:
            manifest = history.published(self.job)
        else:
            receipt = read_receipt(receipt_path(self.paths.records, target)) if target.exists() else None
            manifest = None if receipt is None else receipt.manifest
        if not target.exists():
            return None
        if manifest is None:
            keeper = "this series" if self.job.history is None else f"the history in {self.job.history}"
            raise AuditError(f"{target} exists, and is not a release that {keeper} knows. {_REPLACE}")
        diversity(self._candidate(target))
        return self._outcome(target, manifest, True)

    def _published(self) -> Outcome:
        if (existing := self._existing()) is None:
            raise InputError("Nothing is staged for this partition. Materialize the staged asset first.")
        return existing

    def _files(self, source: object) -> tuple[str, ...]:
        """A frame is saved beside its staged file, so that it can be built again without the upstream."""
        if isinstance(source, Path) and not source.exists():
            raise InputError(f"The source {source} does not exist. Materialize the upstream asset first.")
        table = make_source(source)
        self.paths.make(self.paths.stage)
        if isinstance(table, tuple):
            return tuple(
                location if is_url(location) else os.fspath(Path(location).absolute()) for location in table
            )
        copy = self.paths.stage / "source" / "rows.parquet"
        self.paths.make(copy.parent)
        write_private(loading.scan(replace(self.job, source=table))[1], copy)
        return (str(copy),)

    def _build(self, source: tuple[str, ...], replacing: bool) -> Manifest:
        paths = self.paths
        paths.make(paths.records)
        job = replace(self.job, source=source, assess=True)
        if self.resource.report and self._fits(job):
            job = replace(job, report=paths.records / f"report-{secrets.token_hex(4)}.html")
        with publication_of(job) as publication:
            staged = publication.stage(paths.staged)
            publication.check(staged)
        if job.history is None:  # A history keeps the page until its commit.
            reporting.write(job.report, staged.page)
        manifest = staged.manifest
        assessed = {} if staged.assessment is None else figures_of(staged.assessment)
        receipt = Receipt(manifest, source, replacing, job.history is not None, assessed)
        write_receipt(receipt_path(paths.records, paths.staged), receipt)
        return manifest

    def _fits(self, job: Job) -> bool:
        """A report needs all rows in one process. A table that must be sharded is published without."""
        if job.history is None:
            try:
                with reading_errors(job.source):
                    memory.check_table(loading.scan(job)[1])
            except memory.TooLargeError:
                self.log.warning("The table does not fit in one process, so this release has no report.")
                return False
        return True

    def _commit_or_rebuild(self) -> Manifest:
        """One rebuild is enough under the lock, unless a job outside Dagster shares the history."""
        for _ in range(_REBUILDS):
            try:
                return self._commit()
            except history.StaleError:
                self.log.info("The history has moved on since this release was staged. Building it again.")
            receipt = self._candidate(self.paths.staged).receipt
            self._build(receipt.source, receipt.replace)
        return self._commit()

    def _commit(self) -> Manifest:
        """Staleness is tested last, so only a file that passes all else is ever built again."""
        candidate = self._candidate(self.paths.staged)
        for check in checks_for(self.job.history is not None):
            if failure := check(candidate).failure:
                raise failure
        manifest = candidate.receipt.manifest
        if self.job.history is None:
            if candidate.receipt.under_history:
                raise AuditError("This release was staged under a history, which would not learn of it.")
            if holds_releases(self.paths.history):
                raise AuditError(
                    f"This series has a history, {self.paths.history}, and a release without it could be "
                    "intersected with the earlier ones. Remove history=False. For a series about other "
                    "people, give another name or folder."
                )
        report = None if manifest.report is None else Path(manifest.report)
        with publication_of(replace(self.job, report=report)) as publication:
            return publication.commit(publication.resume(candidate.file, manifest))

    def _candidate(self, file: Path) -> Candidate:
        return Candidate(file, self.job, self.paths.records, self.resource)

    def _clear_stage(self) -> None:
        if self.paths.stage.exists():
            shutil.rmtree(self.paths.stage)

    def _drop_other_records(self, manifest: Manifest) -> None:
        current = (receipt_path(self.paths.records, self.paths.target), Path(manifest.report or ""))
        for record in self.paths.records.iterdir():
            if record not in current and not is_system_entry(record.name):
                record.unlink()
