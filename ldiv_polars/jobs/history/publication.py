"""Stage, check and commit. Each may run in a process of its own; `run` is all three under one lock."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files import atomic, formats
from ldiv_polars.files.listing import is_url, same_file
from ldiv_polars.jobs import reporting, steps
from ldiv_polars.jobs.history import invariance, series_tag
from ldiv_polars.jobs.history.building import draft
from ldiv_polars.jobs.history.folder import Change, History, opened
from ldiv_polars.jobs.history.state import Record, Terms, terms_of
from ldiv_polars.jobs.job import Job, check_locations
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.release.footer import KEY
from ldiv_polars.wording import counted


class StaleError(AuditError):
    """The history has moved past a staged release, which must be staged again."""


def stage(job: Job, staged: Path) -> Manifest:
    """Write the release to `staged`, for its owner alone. Nobody may see it before `commit`."""
    with _history(job) as store:
        return _stage(job, store, Path(staged))


def check(job: Job, staged: Path) -> None:
    """Raise AuditError unless the staged file, by its own content, keeps every person's signature."""
    with _history(job) as store:
        _checked(job, store, Path(staged))


def commit(job: Job, staged: Path) -> Manifest:
    """Check the staged file again, and commit the history and the release as one. `staged` is left."""
    with _history(job) as store:
        return _commit(job, store, Path(staged))


def published(job: Job) -> Manifest | None:
    """The manifest, if the target is a release that the history knows. Completes an interrupted commit."""
    with _history(job) as store:
        target = Path(job.target)
        number = store.number_of(series_tag.sha256_of(target), target) if target.is_file() else None
        return None if number is None else _manifest(job, store.releases[number])


def run(job: Job) -> Manifest:
    with _history(job) as store:
        staged = store.folder / ".release.staged"
        try:
            _stage(job, store, staged)
            return _commit(job, store, staged)
        finally:
            staged.unlink(missing_ok=True)


@contextmanager
def _history(job: Job) -> Iterator[History]:
    """The job's history, once it is known to be the right one."""
    if job.history is None:
        raise InputError("This job has no history. Name its folder: history= or --history.")
    terms = terms_of(job.options)
    _check_job(job, job.history)
    with opened(job.history) as store:
        if store.state is not None:
            _check_terms(terms, store.state.terms, job.history)
        with atomic.writing(Path(job.target)):
            series_tag.refuse_strangers(Path(job.target), store.folder, terms.sensitive, store.releases)
        yield store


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
    formats.target_format(job.target)
    if Path(job.target).resolve().is_relative_to(history.resolve()):
        raise InputError(f"The target lies inside the history {history}, which is private. Part the two.")


def _check_terms(asked: Terms, kept: Terms, history: Path) -> None:
    for name, value in asdict(kept).items():
        if (given := getattr(asked, name)) != value:
            renamed = " If the column was only renamed, rename it back." * isinstance(value, str)
            raise InputError(
                f"The history {history} was made with {name}={value!r}, and this job has {name}={given!r}. "
                f"Keep {name}={value!r}.{renamed} A new history and a new folder of releases may use "
                "another, but then the two series can be intersected."
            )


def _stage(job: Job, store: History, staged: Path) -> Manifest:
    check_locations(job)
    reporting.check_ready(job.report)
    atomic.check_writable(Path(job.target))
    if same_file(staged, Path(job.target)):
        raise InputError("The staged file is the target, which would show it too early. Name another file.")
    with reporting.notices(job.report) as notices:
        job, table = steps.scan(job)
        made = draft(job, steps.load(job, table), store)
    built, format = made.built, formats.target_format(job.target)
    manifest = built.manifest
    page = None if job.report is None else reporting.page_of(made.rows, built, [*notices, _notice(manifest)])
    with atomic.writing(staged):
        staged.unlink(missing_ok=True)
    formats.stage(built.release, built.footer, staged, format, series_tag.mark(manifest.counterfeits))
    record = Record(
        target=store.relative(job.target),
        format=format,
        footer=built.footer.metadata()[KEY],
        sha256=series_tag.sha256_of(staged),
        size=staged.stat().st_size,
        digest=made.digest,
        manifest=asdict(manifest),
    )
    state = replace(made.state, releases=(*store.releases, record))
    store.keep_stage(job.target, staged, Change(state, made.memberships, page))
    return manifest


def _notice(manifest: Manifest) -> str:
    return (
        f"This release is bound by a history. It holds {counted(manifest.counterfeits, 'counterfeit row')}, "
        f"and withholds {counted(manifest.withheld, 'row')}, counted here as suppressed."
    )


def _checked(job: Job, store: History, staged: Path) -> tuple[Change | None, bytes]:
    """The change to commit and the file's content. There is no change if this file is committed already."""
    try:
        release = staged.read_bytes()
    except OSError as error:
        raise AuditError(f"The staged file {staged} cannot be read. Stage the release again.") from error
    sha256 = hashlib.sha256(release).hexdigest()
    change = store.stage(job.target, staged)
    if change is None:
        number, target = store.number_of(sha256, job.target), Path(job.target)
        if (
            number is None
            or store.state is None
            or not target.is_file()
            or series_tag.sha256_of(target) != sha256
        ):
            raise StaleError(
                f"The history holds no stage for {staged}: it has moved past it with another release, or "
                "the file was not staged for this target. Stage the release again."
            )
        invariance.shown_sets(staged, store.releases[number], store.state, store.memberships(number))
        return None, release
    record = change.state.releases[-1]
    if change.state.terms != terms_of(job.options) or record.manifest["form"] != job.options.form:
        raise AuditError(f"The file {staged} was staged with other options. Stage the release again.")
    shown = invariance.shown_sets(staged, record, change.state, change.memberships)
    invariance.check_step(shown, store.state, change.state, may_separate=job.changes == "separate")
    if sha256 != record.sha256:
        raise AuditError(f"The file {staged} has changed since it was staged. Stage the release again.")
    return change, release


def _commit(job: Job, store: History, staged: Path) -> Manifest:
    change, release = _checked(job, store, staged)
    if change is not None:
        atomic.check_writable(Path(job.target))
        store.commit(change, release, job.report)
    number = store.number_of(hashlib.sha256(release).hexdigest(), job.target)
    assert number is not None
    return _manifest(job, store.releases[number])


def _manifest(job: Job, record: Record) -> Manifest:
    return replace(Manifest(**record.manifest), target=job.target)
