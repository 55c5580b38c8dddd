"""A job's HTML report: made before the release is committed, and written only after."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files import atomic
from ldiv_polars.jobs.draft import Draft
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.release.footer import Footer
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


def page_of(draft: Draft, footer: Footer, manifest: Manifest, fold: bool, notices: Sequence[str]) -> str:
    """The report compares all rows with each other, so one process must hold them."""
    from ldiv_polars.insight.findings import findings_of
    from ldiv_polars.insight.report import render

    source, suppressed, radii = draft.evidence()
    findings = findings_of(
        source,
        pl.concat(map(draft.make, draft.parts)),
        footer,
        name=Path(manifest.target).name,
        max_radius=manifest.max_radius,
        lower_bound=manifest.lower_bound,
        loss=draft.figures.loss,
        radii=radii,
        suppressed=suppressed,
        notices=[*dict.fromkeys(map(without_values, notices)), *draft.remarks],
        fold=fold,
    )
    return render(findings)


def write(report: Path | None, page: str | None) -> None:
    """Write the page, whole and owner-only. It holds counts of the private table."""
    if report is None or page is None:
        return
    try:
        with atomic.writing(report):
            # An older page would describe a release that is gone.
            report.resolve().unlink(missing_ok=True)
        with atomic.replace_private(report) as stream:
            stream.write(page.encode(errors="replace"))
    except InputError as error:
        raise InputError(f"The release is published, but its report could not be written. {error}") from error
