"""The one road of every job: stage a release under a hidden name, check it as written, and commit it."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Self

import polars as pl

from ldiv_polars import guards, pipeline
from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files import atomic, targets
from ldiv_polars.files.listing import is_url, same_file
from ldiv_polars.files.release_file import read_footer, reading_back
from ldiv_polars.files.scratch import scratch
from ldiv_polars.files.work_folder import WorkFolder
from ldiv_polars.insight.assessment import Assessment
from ldiv_polars.jobs import reporting, staging
from ldiv_polars.jobs.draft import Draft, Part
from ldiv_polars.jobs.job import Job, check_locations
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.staging import StagedPart
from ldiv_polars.jobs.stops import dropped_stops
from ldiv_polars.jobs.workers import Workers, start_workers
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.legend import Legend, legend_of
from ldiv_polars.release.reading.shown import cut_to_shown, shown_labels
from ldiv_polars.wording import collected_warnings


@dataclass(frozen=True, eq=False)
class Staged:
    """A release that is written, and that nobody may see before it is committed."""

    parts: list[StagedPart]
    footer: Footer
    manifest: Manifest
    page: str | None = None
    """The report, which is written with the commit."""
    values: Mapping[str, pl.Series] = field(default_factory=dict)
    """The values of each sensitive column, which the cells of a text file stand for."""
    assessment: Assessment | None = None


class Publication(ExitStack):
    """One job on that road. Its workers, working folders and staged files end with its `with` block.

    A subclass says how the release is built.
    """

    def __init__(self, job: Job) -> None:
        super().__init__()
        self.job, self._destination = job, job.target

    def __enter__(self) -> Self:
        self._stops = self.enter_context(dropped_stops())
        self.callback(self._raise_dropped_stop)
        return self

    def _raise_dropped_stop(self) -> None:
        if self._stops:
            raise self._stops.pop()

    @abstractmethod
    def build(self) -> Draft:
        """Read the source, and cluster it."""

    @cached_property
    def target(self) -> targets.Target:
        return targets.checked_target(self.job.target, self.job.sharded)

    @cached_property
    def workers(self) -> Workers:
        return self.enter_context(start_workers(self.job.scheduler, self.job.options.progress))

    @cached_property
    def spill(self) -> WorkFolder:
        folder = self.enter_context(scratch(self.job.spill))
        if not is_url(folder.root):
            atomic.require_private(Path(folder.root), "the working files of spill=")
        return folder

    @cached_property
    def stage_folder(self) -> WorkFolder:
        """Where files wait for their audit: on the target's disk, or for a URL in the spill."""
        if is_url(self._destination):
            return self.spill
        above = Path(self._destination).resolve().parents
        return self.enter_context(scratch(str(next(folder for folder in above if folder.exists()))))

    def stage(self, path: Path | None = None) -> Staged:
        """Build and write the release. With a `path`, it stays there for another process to `resume`."""
        job = self.job
        check_locations(job)
        reporting.check_ready(job.report)
        format, self._destination = self.target.format, str(path or job.target)
        if path is not None and same_file(path, Path(job.target)):
            raise InputError(
                "The staged file is the target, which would show it too early. Name another file."
            )
        with collected_warnings(issue=True) as notices:
            draft = self.build()
            manifest, footer = _manifest(job, draft), pipeline.footer_of(draft.layout.roles, job.options)
            guards.review(draft.layout, draft.kept, manifest.ncp, draft.figures.singled_out / manifest.rows)
            if job.options.outliers == "suppress":
                guards.warn_of_suppression(draft.layout, manifest.suppressed, draft.figures.lost)
            legend = legend_of(draft.layout.schema, draft.layout.roles, job.options.fold_spellings)
            stored = footer.metadata() | self._public(legend, draft, footer).metadata(footer.form)
            parts = self._write(draft, stored | dict(draft.metadata))
        assessment, page = None, None
        if job.assess or job.report is not None:
            examine = partial(reporting.examine, draft, footer, legend, manifest, notices)
            assessment, page = self.workers.run("Reporting", examine)
        if path is not None:
            atomic.commit(Path(parts[0].folder.location(parts[0].name)), path, private=True)
            parts = [replace(StagedPart.of_file(path, format, each.part), span=each.span) for each in parts]
        values = {each.name: each.values for each in draft.layout.sensitive}
        return Staged(parts, footer, manifest, page, values, assessment)

    def resume(self, path: Path, manifest: Manifest) -> Staged:
        """The Parquet release that another process staged at `path`."""
        with reading_back():
            footer = read_footer(path)
        if footer is None:
            raise AuditError(f"{path} is no release. Stage it again.")
        part = Part(0, manifest.clusters, manifest.rows)
        return Staged([StagedPart.of_file(path, "parquet", part)], footer, manifest)

    def check(self, staged: Staged) -> None:
        """Raise AuditError unless the files, as read back, keep the promise of their footer."""
        fold = self.job.options.fold_spellings
        staging.audit_parts(self.workers, staged.parts, staged.footer, fold, staged.values)

    def commit(self, staged: Staged) -> Manifest:
        """Check the release, and only then give it its name and write its report."""
        self.check(staged)
        self._raise_dropped_stop()
        return self._deliver(staged)

    def _deliver(self, staged: Staged) -> Manifest:
        names = list(dict.fromkeys(part.name for part in staged.parts))
        targets.commit(self.target, staged.parts[0].folder, names, self.workers.map)
        reporting.write(self.job.report, staged.page)
        return staged.manifest

    def _public(self, legend: Legend, draft: Draft, footer: Footer) -> Legend:
        if not legend.has_labels:
            return legend
        labels = partial(_labels_of, draft.make, footer, legend)
        return cut_to_shown(legend, self.workers.map("Describing", labels, draft.parts))

    def _write(self, draft: Draft, metadata: dict[str, str]) -> list[StagedPart]:
        target, count = self.target, len(draft.parts)
        if target.is_folder or is_url(target.location) or self.job.sharded:
            files = [
                StagedPart(self.stage_folder, targets.part_name(number, count), target.format, part)
                for number, part in enumerate(draft.parts)
            ]
        else:
            hidden = self.enter_context(atomic.staged_beside(Path(self._destination)))
            files = [StagedPart.of_file(hidden, target.format, draft.parts[0])]
        if count > 1 and not target.is_folder:
            return staging.write_joined(self.workers, self.spill, metadata, draft, files[0])
        self.workers.map("Writing", partial(staging.write_part, metadata, draft.make), files)
        return files


def _labels_of(
    make: Callable[[Part], pl.DataFrame], footer: Footer, legend: Legend, part: Part
) -> dict[str, set[str]]:
    return shown_labels(make(part), footer, legend)


def _manifest(job: Job, draft: Draft) -> Manifest:
    figures = draft.figures._asdict()
    loss, *_ = [figures.pop(name) for name in ("loss", "lost", "singled_out")]
    return Manifest(
        target=job.target,
        l=job.options.rule.l,
        k=job.options.rule.size,
        rule=job.options.rule.describe(),
        form=job.options.form,
        rows=sum(part.rows for part in draft.parts),
        clusters=sum(part.clusters for part in draft.parts),
        ncp=sum(loss.values()) / len(loss),
        report=None if job.report is None else str(job.report),
        **figures | dict(draft.counts),
    )
