"""A job's HTML report: made before the release is committed, and written only after."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import polars as pl

from ldiv_polars.errors import InputError, LdivWarning
from ldiv_polars.files import atomic
from ldiv_polars.jobs.steps import Built
from ldiv_polars.wording import without_values


def check_ready(report: Path | None) -> None:
    """Refuse before the long work what would stop the report after it."""
    if report is None:
        return
    if absent := [name for name in ("jinja2", "matplotlib") if find_spec(name) is None]:
        raise InputError(f"The report needs {' and '.join(absent)}: pip install 'ldiv-polars[report]'.")
    if report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so end the name {report} with .html.")
    atomic.check_writable(report)


@contextmanager
def notices(report: Path | None) -> Iterator[list[str]]:
    """The warnings of a block, for the report. They are still issued, when the block ends."""
    found: list[str] = []
    if report is None:
        yield found
        return
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LdivWarning)
            yield found
    finally:
        for notice in caught:
            warnings.warn_explicit(notice.message, notice.category, notice.filename, notice.lineno)
    found += dict.fromkeys(
        without_values(str(each.message)) for each in caught if each.category is LdivWarning
    )


def page_of(rows: pl.DataFrame, built: Built, notices: Sequence[str] = ()) -> str:
    from ldiv_polars.insight.findings import findings_of
    from ldiv_polars.insight.report import render

    result = built.result
    findings = findings_of(
        rows,
        built.release,
        built.footer,
        name=Path(built.manifest.target).name,
        max_radius=result.max_radius,
        lower_bound=result.lower_bound,
        loss=result.loss,
        radii=result.radii(),
        suppressed=rows.filter(result.series().is_null()),
        notices=notices,
        fold=result.options.fold_spellings,
    )
    return render(findings)


@contextmanager
def written_after(report: Path | None, page: str | None) -> Iterator[None]:
    """Write the page, whole and owner-only, if the block ends well. It holds counts of the private table."""
    yield
    if report is None or page is None:
        return
    try:
        with atomic.writing(report):
            # An older page would describe a release that is gone.
            report.resolve().unlink(missing_ok=True)
            with atomic.staged_beside(report) as staged:
                with atomic.create_private(staged) as stream:
                    stream.write(page.encode(errors="replace"))
                atomic.commit(staged, report, private=True)
    except InputError as error:
        raise InputError(f"The release is published, but its report could not be written. {error}") from error
