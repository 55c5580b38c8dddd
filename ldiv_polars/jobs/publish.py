"""The batch job: files in, one audited release out."""

from collections.abc import Iterable, Mapping, Sequence
from enum import Enum
from typing import Any, Literal, Unpack

import polars as pl

from ldiv_polars.jobs.job import Job, Location, make_job
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.policy import Policy
from ldiv_polars.jobs.protocol import Publication
from ldiv_polars.jobs.standalone import Standalone
from ldiv_polars.options import QuasiIdentifiers, ReleaseOptions, SensitiveColumns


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
    header_rows: int | None
    quotes: Literal["enclosing", "literal"] | None
    sheet: str | int | None
    missing: str | float | Sequence[Any] | Mapping[str, Any] | None
    types: Mapping[str, str] | None


def publish(
    source: Location | Iterable[Location] | pl.DataFrame | pl.LazyFrame | None = None,
    target: Location | None = None,
    qi: QuasiIdentifiers = None,
    sensitive: SensitiveColumns | Unset = Unset.UNSET,
    l: int | None = None,
    *,
    policy: Location | Policy | None = None,
    **options: Unpack[PublishOptions],
) -> Manifest:
    """Write the release of a table to a file, whole or not at all.

    The file is read back and audited before it gets its name.

    Args:
        source: A file, a folder, a glob, a Delta table or a URL; a list of them; or a Polars frame.
        target: A `.parquet`, `.csv` or `.tsv` file, or a folder of Parquet parts, named with a closing slash.
        qi: The quasi-identifiers, as for `anonymize`.
        sensitive: What to protect, as for `anonymize`. It must be given here or in the policy, even as None.
        l: The diversity, as for `anonymize`.
        policy: A policy file, or the result of `read_policy`. The other arguments override it.
        **options: The options of `anonymize`, and the keywords below.

    Keyword Args:
        report: An `.html` file for the data's owner, which is written after the release.
        history: The private folder that keeps repeated releases from being intersected. It needs `id`.
        gaps: What a history does where no newcomer can replace someone who left: "counterfeit" (the
            default) or "withhold".
        changes: What a history does with a person whose value has left their signature: "withhold"
            (the default) or "separate".
        shard_rows: Cluster the table in shards of about this many rows.
        scheduler: A Dask client or a scheduler's address, whose workers then solve the shards.
        spill: The folder or URL where shards wait. The default is the temporary folder.
        encoding: The code page of a text file, such as "cp1252".
        separator: The character between the cells of a text file.
        decimal: The decimal mark of a text file: "." or ",".
        date_format: The pattern of a text file's dates, such as "%d/%m/%Y"; or "serial".
        skip_rows: The number of lines above the header.
        header_rows: The number of rows that the header has: its names, and any rows of labels below them.
        quotes: Whether a text file's quotes are "enclosing" cells, or "literal" characters.
        sheet: The sheet of a workbook, by its name or by its number from 1.
        missing: The codes that mean missing in all columns, in place of NA, NULL and the like; a mapping
            from columns to codes of their own; or a list of both.
        types: For a column, whether it holds "text", a "number" or a "date".

    Returns:
        The size of the release, its certificate and its loss.

    Raises:
        InputError: The source, the target, a column or an option is unusable.
        InfeasibleError: No valid clustering exists.
        AuditError: The written file failed its audit, so it was not published.

    Examples:
        >>> import ldiv_polars
        >>> ldiv_polars.demo.patients(60).write_csv("patients.csv")
        >>> ldiv_polars.publish("patients.csv", "release.parquet", ["age", "sex"], "diagnosis", l=3).rows
        60
    """
    named = {"source": source, "target": target, "qi": qi, "l": l}
    given: dict[str, Any] = {key: value for key, value in named.items() if value is not None}
    if sensitive is not Unset.UNSET:
        given["sensitive"] = sensitive
    return run(make_job(policy, **given, **options))


def run(job: Job) -> Manifest:
    with publication_of(job) as publication:
        return publication.commit(publication.stage())


def publication_of(job: Job) -> Publication:
    """The job's road, for a `with` block."""
    if job.history is None:
        return Standalone(job)
    from ldiv_polars.jobs.history.publication import UnderHistory

    return UnderHistory(job)
