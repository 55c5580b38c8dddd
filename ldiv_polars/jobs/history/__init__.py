"""Repeated releases that keep each person's set of sensitive values the same: m-invariance.

`publish` does a job's three steps at once. A scheduler can run `stage`, `check` and `commit` in processes of
their own.
"""

from pathlib import Path

from ldiv_polars.jobs.history.folder import StaleError
from ldiv_polars.jobs.history.publication import UnderHistory
from ldiv_polars.jobs.job import Job, Location
from ldiv_polars.jobs.manifest import Manifest

__all__ = ["StaleError", "check", "commit", "published", "stage"]


def stage(job: Job, staged: Location) -> Manifest:
    """Build a release, and write it to a file that only its owner can read.

    A staged file binds nobody yet, so nobody may see it before `commit`.

    Args:
        job: A job with a history, from `make_job`.
        staged: The file to write. It must not be the job's target.

    Returns:
        The manifest that the release will have.

    Raises:
        InputError: The source, an option or the history is unusable.
        InfeasibleError: No cluster can be published.

    Examples:
        >>> from ldiv_polars import demo
        >>> from ldiv_polars.jobs import history
        >>> from ldiv_polars.jobs.job import make_job
        >>> roles = {"qi": "age", "sensitive": "diagnosis", "l": 3, "id": "patient_id"}
        >>> job = make_job(source=demo.patients(60), target="out/1.parquet", history="history", **roles)
        >>> history.stage(job, "staged.parquet").newcomers
        60
    """
    with UnderHistory(job) as publication:
        return publication.stage(Path(staged)).manifest


def check(job: Job, staged: Location) -> None:
    """Check a staged file by its own content: each cluster is valid, and each person keeps their signature.

    Args:
        job: The job that staged the file. Its source is not read.
        staged: The staged file.

    Raises:
        StaleError: Another release was committed after this one was staged.
        AuditError: The file fails its audit, or has changed since it was staged.

    Examples:
        >>> from ldiv_polars import demo
        >>> from ldiv_polars.jobs import history
        >>> from ldiv_polars.jobs.job import make_job
        >>> roles = {"qi": "age", "sensitive": "diagnosis", "l": 3, "id": "patient_id"}
        >>> job = make_job(source=demo.patients(60), target="out/1.parquet", history="history", **roles)
        >>> manifest = history.stage(job, "staged.parquet")
        >>> history.check(job, "staged.parquet")
    """
    with UnderHistory(job) as publication:
        publication.check(publication.resume(Path(staged)))


def commit(job: Job, staged: Location) -> Manifest:
    """Check a staged file again, and commit the history and the release as one.

    The staged file is left where it is. Committing it a second time changes nothing.

    Args:
        job: The job that staged the file. Its source is not read.
        staged: The staged file.

    Returns:
        The manifest of the published release.

    Raises:
        StaleError: Another release was committed after this one was staged.
        AuditError: The file fails its audit, or has changed since it was staged.

    Examples:
        >>> from ldiv_polars import demo
        >>> from ldiv_polars.jobs import history
        >>> from ldiv_polars.jobs.job import make_job
        >>> roles = {"qi": "age", "sensitive": "diagnosis", "l": 3, "id": "patient_id"}
        >>> job = make_job(source=demo.patients(60), target="out/1.parquet", history="history", **roles)
        >>> history.stage(job, "staged.parquet") == history.commit(job, "staged.parquet")
        True
    """
    with UnderHistory(job) as publication:
        return publication.commit(publication.resume(Path(staged)))


def published(job: Job) -> Manifest | None:
    """Find out whether a job's target is a release that its history knows.

    A commit that was interrupted is completed first.

    Args:
        job: A job with a history, from `make_job`. Its source is not read.

    Returns:
        The release's manifest, or None if the target is absent or is another file.

    Raises:
        InputError: The history is damaged, or was made with another rule.

    Examples:
        >>> from ldiv_polars import demo
        >>> from ldiv_polars.jobs import history
        >>> from ldiv_polars.jobs.job import make_job
        >>> roles = {"qi": "age", "sensitive": "diagnosis", "l": 3, "id": "patient_id"}
        >>> job = make_job(source=demo.patients(60), target="out/1.parquet", history="history", **roles)
        >>> print(history.published(job))
        None
    """
    with UnderHistory(job) as publication:
        return publication.published()
