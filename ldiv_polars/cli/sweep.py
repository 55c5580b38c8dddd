"""Compare risk and loss over several values of l and k. Nothing is published."""

import argparse
import json
from pathlib import Path

from ldiv_polars import advice
from ldiv_polars.cli.columns import aligned
from ldiv_polars.cli.flags import Flags, add_columns, add_json, add_reading
from ldiv_polars.cli.kinds import add_kinds, with_kinds
from ldiv_polars.cli.publish import add_choices
from ldiv_polars.cli.rules import add_people, add_privacy, settings_of
from ldiv_polars.files.sources import reading_errors
from ldiv_polars.insight.sweeps import MEANINGS, as_cells
from ldiv_polars.jobs import loading, reporting
from ldiv_polars.jobs.job import make_job
from ldiv_polars.jobs.policy import FRAME_KEYS
from ldiv_polars.wording import collected_warnings, without_values


def _numbers(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected whole numbers such as 2,3,5, not {text!r}") from None


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", nargs="?", metavar="SOURCE", help="the table, as for publish")
    roles = add_privacy(parser, "the values of l to try, such as 2,3,5; -k takes a list too", _numbers)
    add_columns(roles, "--qi", "the quasi-identifiers, as for publish")
    add_columns(roles, "--keep", "columns that the release would pass through")
    add_people(roles)
    work = parser.add_argument_group("the releases and the work")
    add_choices(work)
    work.add_argument("--report", metavar="FILE.html", help="also plot risk against loss in a web page")
    add_kinds(parser)
    add_reading(parser)
    add_json(parser, "the table")


def run(flags: Flags) -> int:
    as_json, report = flags.pop("json", False), flags.pop("report", None)
    reporting.check_ready(page := None if report is None else Path(report).expanduser())
    settings = settings_of(with_kinds(flags))
    first = {key: settings[key][0] for key in "lk" if isinstance(settings.get(key), list)}
    with collected_warnings(issue=True) as notices:
        job, table = loading.scan(make_job(**settings | first | {"target": "unused"}))
        with reading_errors(job.source):
            found = advice.sweep(table, **{key: settings[key] for key in FRAME_KEYS if key in settings})
    if page is not None:
        from ldiv_polars.insight.report import render_sweep

        reporting.write_page(page, render_sweep(found, [*map(without_values, notices)]))
    if as_json:
        print(json.dumps(found.to_dicts(), indent=2))
    else:
        cells = as_cells(found)
        meanings = [[name, MEANINGS[name]] for name in cells[0] if name in MEANINGS]
        print(f"{aligned(cells)}\n\n{aligned(meanings, left=(0, 1))}")
    return 0
