"""Help to choose l: for each, whether the table is feasible and how many rows would have to go."""

import argparse
import json
from dataclasses import asdict

import polars as pl

from ldiv_polars.api import feasibility
from ldiv_polars.cli.flags import Flags, add_json, add_privacy, add_reading, keywords
from ldiv_polars.errors import InfeasibleError, InputError
from ldiv_polars.files.sources import reading_errors, scan_source
from ldiv_polars.jobs.job import NO_SENSITIVE, NO_SOURCE, make_source, reading_of, settle
from ldiv_polars.options import make_options
from ldiv_polars.rules.feasibility import Feasibility, too_few_rows
from ldiv_polars.wording import counted

_LEVELS = (2, 3, 4, 5, 6, 7, 8, 9, 10, 15, 20)


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", nargs="?", metavar="SOURCE", help="the table, as for publish")
    roles = add_privacy(parser, "exit with status 2 unless this l can be published")
    roles.add_argument("--outliers", metavar="raise|suppress", help="suppress accepts an l that loses rows")
    # Taken so that a publish command can be checked as it stands; feasibility does not depend on it.
    roles.add_argument("--qi", help=argparse.SUPPRESS)
    add_reading(parser)
    add_json(parser, "the table")


def run(flags: Flags) -> int:
    as_json, policy = flags.pop("json", False), flags.pop("policy", None)
    settings = settle(policy, keywords(flags))
    for key, advice in (("source", NO_SOURCE), ("sensitive", NO_SENSITIVE)):
        if key not in settings:
            raise InputError(advice)
    more = {key: settings[key] for key in ("by", "outliers", "fold_spellings") if key in settings}
    options = make_options(pl.all(), settings["sensitive"], settings.get("l", 2), **more)
    source, asked = make_source(settings["source"]), settings.get("l")
    wanted = [name for name in (*options.by, options.rule.sensitive) if isinstance(name, str)]
    table = scan_source(source, wanted or None, reading_of(settings))

    def at(l: int) -> Feasibility:
        return feasibility(
            table, options.rule.sensitive, l, by=options.by, fold_spellings=options.fold_spellings
        )

    with reading_errors(source):
        rows = table.select(pl.len()).collect().item()
        if rows < 2:
            raise too_few_rows(rows, options.rule.l)
        largest = at(2).max_l
        levels = {l: at(l) for l in sorted({*_LEVELS, max(2, largest), options.rule.l})}
    first_empty = min((l for l, found in levels.items() if not found.clusters), default=None)
    levels = {l: found for l, found in levels.items() if found.clusters or l in (first_empty, asked)}
    if as_json:
        listed = [{"l": l, **asdict(found)} for l, found in levels.items()]
        print(json.dumps({"rows": rows, "max_l": largest, "levels": listed}, indent=2))
    else:
        print(_summary(rows, largest, levels))
    if asked is not None:
        _require(levels[asked], asked, options.outliers == "suppress")
    return 0


def _summary(rows: int, largest: int, levels: dict[int, Feasibility]) -> str:
    verdict = f"The largest l that keeps them all is {largest:,}." if largest > 1 else "No l keeps them all."
    lines = [
        f"{counted(rows, 'row')}. {verdict}",
        f"{'l':>7}  feasible  {'clusters':>11}  {'rows to suppress':>20}",
    ]
    for l, found in levels.items():
        lost = f"{found.outliers:,} ({found.outliers / rows:.1%})" if found.outliers else "0"
        lines.append(f"{l:>7,}  {'yes' if found.feasible else 'no':<8}  {found.clusters:>11,}  {lost:>20}")
    return "\n".join(lines)


def _require(found: Feasibility, l: int, suppress: bool) -> None:
    if not found.clusters:
        raise InfeasibleError(f"At l={l} no cluster can be formed. Lower l.")
    if found.outliers and not suppress:
        raise InfeasibleError(
            f"At l={l}, {counted(found.outliers, 'row')} would have to go. "
            "Lower l, or pass --outliers suppress."
        )
