"""Opening a published file for its reader."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ldiv_polars.errors import InputError
from ldiv_polars.files.listing import list_source
from ldiv_polars.files.release_file import read_metadata
from ldiv_polars.files.sources import reading_errors
from ldiv_polars.insight.reader import Release
from ldiv_polars.jobs.audit_file import footer_of_file, scan_parts
from ldiv_polars.jobs.job import Location, make_source
from ldiv_polars.options import entries_of
from ldiv_polars.release import legend
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.legend import Legend
from ldiv_polars.release.reading.table import Published
from ldiv_polars.release.verify import published_qi
from ldiv_polars.space.roles import named_columns
from ldiv_polars.wording import unknown


def read_release(path: Location, *, kinds: Mapping[str, Any] | None = None) -> Release:
    """Open a Parquet release, to count its people, draw a plain table from it or describe it.

    It needs nothing but the published file. It does not check the release's rule: `ldiv audit` does that.

    Args:
        path: The file, or the folder of parts, on a disk or at a URL.
        kinds: A mapping from quasi-identifiers to the kinds that the publisher used, as in `qi`. A file lists
            only the labels of an order or a tree that it shows, so give the whole one to count by every
            value. A file from an early version states no kinds. Its numbers are then read in their natural
            order and labels such as `021**` as prefixes, and the bounds rest on that.

    Returns:
        The release, held in memory.

    Raises:
        InputError: The file cannot be read, is no Parquet release, or has a newer format version.
        AuditError: A part or a column of the release is missing.

    Examples:
        >>> import ldiv_polars
        >>> patients = ldiv_polars.demo.patients(60)
        >>> _ = ldiv_polars.publish(patients, "r.parquet", ["age", "sex"], "diagnosis", 3)
        >>> release = ldiv_polars.read_release("r.parquet")
        >>> release.crosstab(["sex", "diagnosis"]).columns
        ['sex', 'diagnosis', 'low', 'estimate', 'high']
    """
    source = make_source(path)
    if not isinstance(source, tuple) or len(source) > 1:
        raise InputError("read_release takes the path of one Parquet release, or of its folder of parts.")
    with reading_errors(source):
        if (footer := footer_of_file(source[0])) is None:
            raise InputError(
                f"{source[0]} does not say what its columns mean: only a Parquet file from publish does. "
                "Ask for the release as Parquet."
            )
        stored, frame = read_metadata(list_source(source[0])[0].location), scan_parts(source[0]).collect()
    published_qi(frame.columns, footer)
    # A file without a legend does not say whether spellings were folded, and shows each value in one.
    found = legend.parse_legend(stored[legend.KEY]) if legend.KEY in stored else Legend({}, False)
    return Release(Published(frame, footer, _with_kinds(found, footer, kinds)), _counterfeits(stored))


def _with_kinds(found: Legend, footer: Footer, kinds: Mapping[str, Any] | None) -> Legend:
    given = {name: entry[1] for entry in entries_of(kinds) for name in named_columns(entry)}
    for name in given.keys() - set(footer.qi):
        raise InputError(unknown("quasi-identifier", name, footer.qi))
    columns = dict(found.columns)
    for name, kind in given.items():
        stated, told = found.entry(name), legend.entry_of(name, None, kind)
        if stated.kind is None or (stated.kind == told.kind and (told.order or told.paths)):
            columns[name] = replace(told, dtype=stated.dtype)
    return Legend(columns, found.fold_spellings if found.columns else bool(given))


def _counterfeits(stored: Mapping[str, str]) -> int:
    from ldiv_polars.jobs.history.series_tag import TAG

    try:
        return int(json.loads(stored[TAG])["counterfeits"]) if TAG in stored else 0
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"The file's {TAG!r} footer is damaged. Publish the release again.") from error
