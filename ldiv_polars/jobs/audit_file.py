"""The audit of a file: against its own footer, or against columns and a rule that the caller names."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from ldiv_polars import api
from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files.csv.writing import with_lists
from ldiv_polars.files.listing import is_folder, list_source
from ldiv_polars.files.release_file import read_footer
from ldiv_polars.files.sources import is_parquet, reading_errors, scan_source
from ldiv_polars.files.targets import check_complete
from ldiv_polars.jobs.audit_batches import audit_in_batches, verify_in_batches
from ldiv_polars.jobs.job import NO_SENSITIVE, make_source, reading_of
from ldiv_polars.jobs.loading import implied_by_rule
from ldiv_polars.options import Amendments, amended, make_options, settings_by_column
from ldiv_polars.release.audit import Audit
from ldiv_polars.release.footer import KEY, Footer
from ldiv_polars.release.verify import published_qi
from ldiv_polars.rules.rule import Rule, make_rule
from ldiv_polars.space.roles import named_columns
from ldiv_polars.space.values import column
from ldiv_polars.wording import collected_warnings

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Verdict:
    """`audit` is None where a release breaks its footer's promise, and `rule` where none was asked for."""

    audit: Audit | None
    rule: Rule | None
    failure: str | None = None

    @property
    def passed(self) -> bool | None:
        return None if self.rule is None else self.failure is None


def audit_file(file: str, settings: Mapping[str, Any], amendments: Amendments | None = None) -> Verdict:
    """A file with a footer must keep its promise. The caller can ask for more, but never for less."""
    with reading_errors(make_source(file)):
        footer = footer_of_file(file)
        if footer is None:
            if "qi" not in settings:
                raise InputError(
                    f"{file} has no {KEY!r} footer, so it does not name its columns. "
                    "Give --qi and --sensitive, "
                    "and -l to pass or fail it; or give --policy."
                )
            return _by_settings(file, amended(settings, amendments or {}))
        promised = _by_footer(file, footer, settings.get("fold_spellings", True))
        if promised.failure is not None or not (
            amendments or {"qi", "sensitive", "by", "l", "k"} & set(settings)
        ):
            return promised
        columns = {
            name: replace(each, l=settings.get("l", each.l)) for name, each in footer.rule.columns.items()
        }
        stated: dict[str, Any] = {"qi": footer.qi, "by": footer.by, "sensitive": columns or None}
        stated |= {"l": footer.rule.l} if footer.rule.is_plain else {}
        asked = amended({**stated, **settings, "form": footer.form}, amendments or {})
        if footer.form == "anatomy" and "k" in asked:
            asked |= {"qi": "cluster", "by": None}
        # A policy's types and missing codes describe the source, not the release that was made of it.
        return _by_settings(file, asked | {"types": None, "missing": None})


def footer_of_file(file: str) -> Footer | None:
    """The one footer of a release, be it a file or a folder of parts."""
    footers = {read_footer(part.location) if is_parquet(part) else None for part in list_source(file)}
    if len(footers) > 1:
        raise InputError(f"The files of {file} are not parts of one release. Audit them one by one.")
    return footers.pop()


def scan_parts(file: str) -> pl.LazyFrame:
    """The rows of a Parquet release. Raises AuditError if a folder lacks some of its parts."""
    table = scan_source(make_source(file), None, reading_of({}))
    if is_folder(file):
        check_complete([part.location.rpartition("/")[2] for part in list_source(file)])
    return table


def _by_footer(file: str, footer: Footer, fold: bool) -> Verdict:
    try:
        table = scan_parts(file)
        shown = published_qi(table.collect_schema().names(), footer)
        verify_in_batches(table, footer, fold)
    except AuditError as error:
        return Verdict(None, footer.rule, str(error))
    # An anatomy shows exact values, so what hides a person there is the cluster.
    keys = ["cluster"] if footer.form == "anatomy" else [*footer.by, *shown]
    return _judged(audit_in_batches(table, keys, footer.rule.columns, fold), footer.rule)


def _by_settings(file: str, settings: Mapping[str, Any]) -> Verdict:
    if "sensitive" not in settings:
        raise InputError(NO_SENSITIVE)
    columns = settings_by_column(settings["sensitive"])
    more = {key: settings[key] for key in ("by", "form", "fold_spellings") if key in settings}
    options = make_options(settings["qi"], list(columns) or None, 2, **more)
    keys = [*map(str, options.by), *(name for entry in options.qi for name in named_columns(entry))]
    # An outsider sees the cells as they are written.
    types = {name + end: "text" for name in keys for end in ("", "_min", "_max")}
    types |= {} if options.form == "anatomy" else implied_by_rule(columns)
    table = scan_source(
        make_source(file), [*keys, *columns], reading_of(settings), exact=columns, implied=types
    )
    for name in columns if options.form == "anatomy" else ():
        if table.collect_schema().get(name) == pl.String:
            table = _with_typed_lists(table, name)
    keys = api.audit_keys(table.collect_schema(), keys, columns)
    audit = audit_in_batches(table, keys, columns, options.fold_spellings)
    l, k = settings.get("l"), settings.get("k")
    limited = {name: each for name, each in columns.items() if l or each.l or each.distinct or each.t}
    if not limited and l is None and k is None:
        return Verdict(audit, None)
    with collected_warnings(issue=False):
        rule = make_rule(limited, l, k, together=False)
    # The rows of an anatomy stand alone, so there l is a limit on shares only.
    return _judged(audit, rule, k if limited and options.form == "anatomy" else rule.size)


def _with_typed_lists(table: pl.LazyFrame, name: str) -> pl.LazyFrame:
    """Lists from JSON text. Numbers become numbers again, since bands and t need their order."""
    numeric = table.select(column(name).str.contains(r"^\[[-+.,0-9enul]*\]$").all()).collect().item()
    table = with_lists(table, name)
    return table.with_columns(column(name).cast(pl.List(pl.Float64))) if numeric else table


def _judged(audit: Audit, rule: Rule, k: int | None = None) -> Verdict:
    failures = []
    for name, setting in rule.columns.items():
        found = audit.columns[name]
        if setting.l is not None and found.worst_share * setting.l > 1 + _ROUNDING:
            share = f"{found.worst_share:.1%}"
            failures.append(
                f"One value of {name!r} has {share} of a group, above the limit of 1/{setting.l}."
            )
        if found.distinct_l < (setting.distinct or 0):
            failures.append(
                f"A group has {found.distinct_l} of the {setting.distinct} values of {name!r} that it needs."
            )
        if found.t > (setting.t or 1) + _ROUNDING:
            failures.append(
                f"The values of {name!r} in a group lie {found.t:.3f} from the table's, above t={setting.t}."
            )
    if not failures and k is not None and audit.k < k:
        failures.append(f"The smallest group has {audit.k:,} of the {k} rows that it needs.")
    return Verdict(audit, rule, " ".join(failures) or None)
