"""Help to choose the rule: for each l, whether the table is feasible and how many rows would have to go."""

import argparse
import json
from dataclasses import asdict

import polars as pl

from ldiv_polars.api import feasibility
from ldiv_polars.cli.flags import Flags, add_columns, add_json, add_reading
from ldiv_polars.cli.rules import add_people, add_privacy, settings_of
from ldiv_polars.errors import InfeasibleError, InputError
from ldiv_polars.files.reading import Reading
from ldiv_polars.files.sources import Source, reading_errors, scan_source
from ldiv_polars.jobs.job import NO_SENSITIVE, NO_SOURCE, make_source, reading_of
from ldiv_polars.jobs.loading import implied_by_rule
from ldiv_polars.options import Options, make_options, settings_by_column
from ldiv_polars.progress import working
from ldiv_polars.rules.feasibility import Feasibility, too_few_rows
from ldiv_polars.space.infeasibility import FOR_SKEWED_COLUMNS
from ldiv_polars.space.roles import named_columns, require_columns
from ldiv_polars.wording import counted

_LEVELS = (2, 3, 4, 5, 6, 7, 8, 9, 10, 15, 20)


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", nargs="?", metavar="SOURCE", help="the table, as for publish")
    roles = add_privacy(parser, "exit with status 2 unless this l can be published")
    roles.add_argument("--outliers", metavar="raise|suppress", help="suppress accepts an l that loses rows")
    add_columns(roles, "--qi", "only checked to exist, since feasibility does not depend on them")
    add_people(roles)
    add_reading(parser)
    add_json(parser, "the table")


def run(flags: Flags) -> int:
    as_json, settings = flags.pop("json", False), settings_of(flags)
    for key, advice in (("source", NO_SOURCE), ("sensitive", NO_SENSITIVE)):
        if key not in settings:
            raise InputError(advice)
    columns, asked = settings_by_column(settings["sensitive"]), settings.get("l")
    takes_l = not columns or any((each.l, each.distinct, each.t) == (None,) * 3 for each in columns.values())
    more = {key: settings[key] for key in ("k", "by", "id", "repeats", "fold_spellings") if key in settings}
    if not columns:  # Then l and k mean the same, and the table lists each.
        asked = max(filter(None, (asked, more.pop("k", None))), default=None)
    l = 2 if takes_l and asked is None else asked
    options = make_options(
        settings.get("qi") or pl.all(), columns or None, l, outliers=settings.get("outliers", "raise"), **more
    )
    source = make_source(settings["source"])
    table = _scan(source, options, reading_of(settings))

    def at(level: int | None) -> Feasibility:
        return feasibility(table, columns or None, level, **more)

    with working("Counting"), reading_errors(source):
        rows = table.select(pl.len()).collect().item()
        if rows < 2:
            raise too_few_rows(rows, options.rule)
        found = at(l if takes_l else None)
        tried = sorted({*_LEVELS, max(2, found.max_l), l or 2}) if takes_l else []
        levels = {level: at(level) for level in tried}
    first_empty = min((level for level, each in levels.items() if not each.clusters), default=None)
    levels = {level: each for level, each in levels.items() if each.clusters or level in (first_empty, asked)}
    if as_json:
        listed = [{"l": level, **asdict(each)} for level, each in (levels or {options.rule.l: found}).items()]
        print(json.dumps({"rows": rows, "max_l": found.max_l, "levels": listed}, indent=2))
    elif takes_l:
        print(_summary(rows, found.max_l, levels))
    else:
        verdict = "All can be kept" if found.feasible else f"{found.outliers:,} would have to go"
        print(f"{counted(rows, 'row')}. {verdict} at {options.rule.describe()}.")
    if asked is not None or not takes_l:
        _require(found, options)
    return 0


def _scan(source: Source, options: Options, reading: Reading) -> pl.LazyFrame:
    """Quasi-identifiers and keys are read as text, so that no doubt about their type gets in the way."""
    texts = {name: "text" for entry in options.qi for name in named_columns(entry)}
    texts |= {} if options.id is None else {options.id: "key"}
    wanted = [*texts, *map(str, options.by), *options.rule.columns]
    implied = texts | implied_by_rule(options.rule.columns)
    table = scan_source(source, wanted or None, reading, exact=wanted, implied=implied)
    require_columns(table.collect_schema(), wanted)
    return table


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


def _require(found: Feasibility, options: Options) -> None:
    rule = options.rule
    if found.clusters and (not found.outliers or options.outliers == "suppress"):
        return
    cause = (
        f"{counted(found.outliers, 'row')} would have to go" if found.clusters else "no cluster can be formed"
    )
    skewed = any(setting.l is not None and setting.l > found.max_l for setting in rule.columns.values())
    ways = rule.advice("pass --outliers suppress" if found.clusters else "add rows")
    raise InfeasibleError(
        f"At {rule.describe()}, {cause}. {f'One value is too common. {FOR_SKEWED_COLUMNS} ' * skewed}{ways}"
    )
