"""The audit of a file: against its own footer, or against columns and an l that the caller names."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from ldiv_polars import api
from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files.csv.writing import with_lists
from ldiv_polars.files.listing import is_url, source_files
from ldiv_polars.files.release_file import read_footer
from ldiv_polars.files.sources import file_format, reading_errors, scan_source
from ldiv_polars.files.targets import check_complete
from ldiv_polars.files.uploads import names_in
from ldiv_polars.jobs.job import NO_SENSITIVE, make_source, reading_of
from ldiv_polars.options import make_options
from ldiv_polars.release.audit import Audit, audit_table
from ldiv_polars.release.footer import KEY, Footer
from ldiv_polars.release.verify import published_qi, verify
from ldiv_polars.space.roles import named_columns


@dataclass(frozen=True)
class Verdict:
    """`audit` is None where a release breaks its footer's promise; `required_l` where none was asked for."""

    audit: Audit | None
    sensitive: str | None
    required_l: int | None
    failure: str | None = None

    @property
    def passed(self) -> bool | None:
        return None if self.required_l is None else self.failure is None


def audit_file(file: str, settings: Mapping[str, Any]) -> Verdict:
    """A file with a footer must keep its promise. `settings` can ask for more, but never for less."""
    with reading_errors(make_source(file)):
        footer = footer_of_file(file)
        if footer is None:
            if "qi" not in settings:
                raise InputError(
                    f"{file} has no {KEY!r} footer, so it does not name its columns. "
                    "Give --qi and --sensitive, "
                    "and -l to pass or fail it; or give --policy."
                )
            return _by_settings(file, settings)
        promised = _by_footer(file, footer, settings.get("fold_spellings", True))
        if promised.failure is not None or not {"qi", "sensitive", "by", "l"} & set(settings):
            return promised
        stated = {"qi": footer.qi, "by": footer.by, **asdict(footer.rule)}
        return _by_settings(file, {**stated, **settings, "form": footer.form})


def footer_of_file(file: str) -> Footer | None:
    """The one footer of a release, be it a file or a folder of parts."""
    if is_url(file):
        return read_footer(_parts_at(file)[0])
    footers = {read_footer(path) if file_format(path) == "Parquet" else None for path in source_files(file)}
    if len(footers) > 1:
        raise InputError(f"The files of {file} are not parts of one release. Audit them one by one.")
    return footers.pop()


def _parts_at(url: str) -> list[str]:
    """The files of a release in an object store. There, a closing slash marks a folder."""
    if not url.endswith("/"):
        return [url]
    if not (names := [name for name in names_in(url) if not name.startswith((".", "_"))]):
        raise InputError(f"The folder {url} holds no data file. Check the URL.")
    return [url + name for name in names]


def _by_footer(file: str, footer: Footer, fold: bool) -> Verdict:
    files = _parts_at(file) if is_url(file) else [file]
    table = scan_source(make_source(files), None, reading_of({}))
    try:
        if is_url(file) or Path(file).is_dir():
            check_complete(files if is_url(file) else [path.name for path in source_files(file)])
        shown = published_qi(table.collect_schema().names(), footer)
        verify(table, footer, fold=fold)
    except AuditError as error:
        return Verdict(None, footer.rule.sensitive, footer.rule.l, str(error))
    # An anatomy shows exact values, so what hides a person there is the cluster.
    keys = ["cluster"] if footer.form == "anatomy" else [*footer.by, *shown]
    return _judged(
        audit_table(table, keys, footer.rule.sensitive, fold), footer.rule.sensitive, footer.rule.l
    )


def _by_settings(file: str, settings: Mapping[str, Any]) -> Verdict:
    if "sensitive" not in settings:
        raise InputError(NO_SENSITIVE)
    more = {key: settings[key] for key in ("by", "form", "fold_spellings") if key in settings}
    options = make_options(settings["qi"], settings["sensitive"], settings.get("l", 2), **more)
    sensitive, listed = options.rule.sensitive, options.form == "anatomy"
    keys = [*map(str, options.by), *(name for entry in options.qi for name in named_columns(entry))]
    # An outsider sees the cells as they are written.
    types = {name + end: "text" for name in keys for end in ("", "_min", "_max")}
    reading = reading_of(settings)
    reading = replace(reading, types={**types, **reading.types})
    table = scan_source(make_source(file), keys if sensitive is None else [*keys, sensitive], reading)
    if listed and sensitive is not None and table.collect_schema().get(sensitive) == pl.String:
        table = with_lists(table, sensitive)
    audit = api.audit(table, keys, sensitive, fold_spellings=options.fold_spellings)
    return _judged(audit, sensitive, settings.get("l"))


def _judged(audit: Audit, sensitive: str | None, l: int | None) -> Verdict:
    if l is None or audit.l >= l:
        return Verdict(audit, sensitive, l)
    if sensitive is None:
        return Verdict(
            audit, sensitive, l, f"The smallest group has {audit.k:,} of the {l} rows that it needs."
        )
    cause = f"One value of {sensitive!r} has {audit.worst_share:.1%} of a group, above the limit of 1/{l}."
    return Verdict(audit, sensitive, l, cause)
