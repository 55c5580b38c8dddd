"""A job's HTML report: made before the release is committed, and written only after."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from ldiv_polars.errors import InputError
from ldiv_polars.files import atomic
from ldiv_polars.insight.assessment import Assessment, assessment_of
from ldiv_polars.insight.findings import Findings, comparisons
from ldiv_polars.insight.people import people_of
from ldiv_polars.jobs.draft import Draft
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.legend import Legend
from ldiv_polars.wording import collected_warnings, without_values


def check_ready(report: Path | None) -> None:
    """Refuse before the long work what would stop the report after it."""
    if report is None:
        return
    if absent := [name for name in ("jinja2", "matplotlib") if find_spec(name) is None]:
        raise InputError(f"The report needs {' and '.join(absent)}: pip install 'ldiv-polars[report]'.")
    if report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so end the name {report} with .html.")
    atomic.check_writable(report)


def examine(
    draft: Draft, footer: Footer, legend: Legend, manifest: Manifest, notices: Sequence[str]
) -> tuple[Assessment | None, str | None]:
    """The assessment, and the report if the job asks for one. One process must hold all rows."""
    if draft.evidence is None:
        return None, None
    with collected_warnings(issue=False):  # They were given when the release was built.
        people, release, radii = draft.evidence()
    assessment = assessment_of(people, release, footer, legend, draft.layout.roles.id, manifest.ncp)
    if manifest.report is None:
        return assessment, None
    from ldiv_polars.insight.report import render

    everyone = people_of(people, release, footer, legend)
    findings = Findings(
        name=Path(manifest.target).name,
        footer=footer,
        assessment=assessment,
        comparisons=comparisons(everyone),
        max_radius=manifest.max_radius,
        lower_bound=manifest.lower_bound,
        loss=draft.figures.loss,
        counterfeits=manifest.counterfeits,
        sizes=everyone.published.sizes,
        radii=radii,
        notices=[*dict.fromkeys(map(without_values, notices)), *draft.remarks],
    )
    return assessment, render(findings)


def write(report: Path | None, page: str | None) -> None:
    """Write a published release's report, if it has one."""
    if report is None or page is None:
        return
    try:
        write_page(report, page)
    except InputError as error:
        raise InputError(f"The release is published, but its report could not be written. {error}") from error


def write_page(path: Path, page: str) -> None:
    """Whole and owner-only: it holds counts of the private table."""
    with atomic.writing(path):
        # An older page would describe a release that is gone.
        path.resolve().unlink(missing_ok=True)
    with atomic.replace_private(path) as stream:
        stream.write(page.encode(errors="replace"))
