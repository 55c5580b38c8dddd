"""Suggest a role for each column of a table, and show which rules it could meet. No cell is printed."""

import argparse
import json
import shlex
from pathlib import Path

from ldiv_polars.cli.columns import aligned
from ldiv_polars.cli.flags import Flags, add_json, add_reading, keywords
from ldiv_polars.errors import InputError
from ldiv_polars.files.sources import reading_errors, scan_source
from ldiv_polars.insight.suggestions import as_frame, header_is_a_row, suggestions
from ldiv_polars.jobs import starter_policy
from ldiv_polars.jobs.job import make_source, reading_of
from ldiv_polars.progress import working
from ldiv_polars.wording import collected_warnings, percent, warn


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="the table, as for publish")
    parser.add_argument(
        "--write-policy", metavar="FILE.toml", help="also write a commented policy to start from"
    )
    add_reading(parser)
    add_json(parser, "the table")


def run(flags: Flags) -> int:
    as_json, location, named = flags.pop("json", False), flags.pop("source"), flags.pop("write_policy", None)
    policy, reading = None if named is None else Path(named).expanduser(), keywords(flags)
    if policy is not None:
        starter_policy.check_new(policy)
    # Warnings name columns, so they wait until the header is known to be no person's row.
    source = make_source(location)
    with working("Scanning"), collected_warnings(issue=False) as notices, reading_errors(source):
        found = suggestions(scan_source(source, None, reading_of(reading)))
    if header_is_a_row(found):
        raise InputError(
            "The source seems to have no header row: its columns' names look like a person's values, so they "
            "are not shown. Add a first line that names the columns, or give --skip-rows or --separator."
        )
    for notice in notices:
        warn(notice)
    if policy is not None:
        starter_policy.write_policy(policy, location, reading, found)
    frame = as_frame(found)
    if as_json:
        print(json.dumps(frame.to_dicts(), indent=2))
        return 0
    rows = [["column", "role", "distinct", "missing", "top share", "max l", "reason"]]
    for name, role, reason, distinct, missing, top, most in frame.iter_rows():
        figures = ["-"] * 4 if top is None else [f"{distinct:,}", f"{missing:,}", percent(top), f"{most:,}"]
        rows.append([name, role, *figures, reason])
    print(aligned(rows, left=(0, 1, 6)))
    print("\nThese are suggestions: only you know what is secret, and what an outsider can know.")
    if policy is None:
        print("For a policy to start from, add --write-policy policy.toml.")
    else:
        print(f"Name the sensitive column in {policy}, and then compare some settings:")
        print(f"  ldiv sweep --policy {shlex.quote(str(policy))} -l 2,3,5")
    return 0
