"""The road of a job under a history. The history stays locked from its first use to the job's end."""

import hashlib
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path

from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files import atomic
from ldiv_polars.files.listing import is_url
from ldiv_polars.files.release_file import sha256_of
from ldiv_polars.files.targets import target_format
from ldiv_polars.jobs import loading
from ldiv_polars.jobs.draft import Draft
from ldiv_polars.jobs.history import building, invariance, series_tag
from ldiv_polars.jobs.history.folder import Change, History, StaleError, opened
from ldiv_polars.jobs.history.state import Record
from ldiv_polars.jobs.history.terms import check_terms, terms_of
from ldiv_polars.jobs.job import Job
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.protocol import Publication, Staged
from ldiv_polars.release.footer import KEY, parse_footer


@dataclass(frozen=True, eq=False, kw_only=True)
class _StagedChange(Staged):
    path: Path
    content: bytes
    change: Change
    number: int
    """The release's number in the history. If the history has it already, there is nothing to commit."""


class UnderHistory(Publication):
    def __init__(self, job: Job) -> None:
        if job.history is None:
            raise InputError("This job has no history. Name its folder: history=.")
        self.terms, self.folder = terms_of(job.options), job.history
        _check_job(job, job.history)
        super().__init__(job)

    @cached_property
    def history(self) -> History:
        """The job's history, once it is known to be the right one."""
        history, target = self.enter_context(opened(self.folder)), Path(self.job.target)
        if history.state is not None:
            check_terms(self.terms, history.state.terms, self.folder)
        with atomic.writing(target):
            series_tag.refuse_strangers(target, history.folder, self.terms.sensitive, history.releases)
        return history

    def build(self) -> Draft:
        history = self.history
        job, table = loading.scan(self.job, invariance.values(history.state) if history.state else None)
        draft, self._change, self._digest = building.build(job, loading.load(job, table), history)
        return draft

    def stage(self, path: Path | None = None) -> Staged:
        file = path or self.folder / ".release.staged"
        staged, history = super().stage(file), self.history
        if path is None:
            self.callback(file.unlink, missing_ok=True)
        record = Record(
            target=history.relative(self.job.target),
            format=self.target.format,
            footer=staged.footer.metadata()[KEY],
            sha256=sha256_of(file),
            size=file.stat().st_size,
            digest=self._digest,
            manifest=asdict(staged.manifest),
        )
        state = replace(self._change.state, releases=(*history.releases, record))
        history.keep_stage(self.job.target, file, self._change._replace(state=state, page=staged.page))
        return replace(self.resume(file), assessment=staged.assessment)

    def resume(self, path: Path, manifest: Manifest | None = None) -> Staged:
        """The history knows what was staged, so it needs no manifest."""
        history, target = self.history, Path(self.job.target)
        try:
            content = path.read_bytes()
        except OSError as error:
            raise AuditError(f"The staged file {path} cannot be read. Stage the release again.") from error
        change, number = history.stage(self.job.target, path), len(history.releases)
        if change is None:
            known = self._number_of_target()
            if known is None or history.state is None or target.read_bytes() != content:
                raise StaleError(
                    f"The history holds no stage for {path}: it has moved past it with another release, or "
                    "the file was not staged for this target. Stage the release again."
                )
            change, number = Change(history.state, history.memberships(known), None), known
        record = change.state.releases[number]
        return _StagedChange(
            [invariance.recorded_part(path, record)],
            parse_footer(record.footer),
            self._manifest(record),
            values=invariance.values(change.state),
            path=path,
            content=content,
            change=change,
            number=number,
        )

    def check(self, staged: Staged) -> None:
        """Also raise unless the file, by its own content, keeps every person's signature."""
        assert isinstance(staged, _StagedChange)
        state, record = staged.change.state, staged.change.state.releases[staged.number]
        pending = staged.number == len(self.history.releases)
        if pending and (state.terms.settings(), staged.footer.form) != (
            self.terms.settings(),
            self.job.options.form,
        ):
            raise AuditError(
                f"The file {staged.path} was staged with other options. Stage the release again."
            )
        super().check(staged)
        self.workers.runner.report("Checking the signatures")
        memberships, may_separate = staged.change.memberships, self.job.changes == "separate"
        shown = invariance.shown_sets(staged.path, staged.number, state, memberships)
        if pending:
            invariance.check_step(shown, memberships, self.history.state, state, may_separate)
        if hashlib.sha256(staged.content).hexdigest() != record.sha256:
            raise AuditError(
                f"The file {staged.path} has changed since it was staged. Stage the release again."
            )

    def published(self) -> Manifest | None:
        number = self._number_of_target()
        return None if number is None else self._manifest(self.history.releases[number])

    def _deliver(self, staged: Staged) -> Manifest:
        assert isinstance(staged, _StagedChange)
        if staged.number == len(self.history.releases):
            atomic.check_writable(Path(self.job.target))
            self.history.commit(staged.change, staged.content, self.job.report)
        return staged.manifest

    def _number_of_target(self) -> int | None:
        history, target = self.history, Path(self.job.target)
        return history.number_of(sha256_of(target), target) if target.is_file() else None

    def _manifest(self, record: Record) -> Manifest:
        return replace(Manifest(**record.manifest), target=self.job.target)


def _check_job(job: Job, history: Path) -> None:
    unfit = {
        "shard_rows=": job.shard_rows is not None,
        "scheduler=": job.scheduler is not None,
        "a URL as the target": is_url(job.target),
        "a folder as the target": job.target.endswith("/"),
        "distances=": job.options.distances is not None,
        "engine='networkx'": job.options.engine == "networkx",
    }
    if named := [name for name, given in unfit.items() if given]:
        raise InputError(f"history= does not work with {' or '.join(named)}. Leave one of them out.")
    if job.options.form == "anatomy" and job.gaps == "counterfeit":
        raise InputError(
            "form='anatomy' publishes exact rows, so a counterfeit would stand out as a copy of another. "
            "Choose another form, or gaps='withhold'."
        )
    target_format(job.target)
    if Path(job.target).resolve().is_relative_to(history.resolve()):
        raise InputError(f"The target lies inside the history {history}, which is private. Part the two.")
