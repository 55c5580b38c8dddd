"""Write the audited release of a table."""

import argparse
import json
from pathlib import Path

from ldiv_polars.cli.flags import Flags, add_columns, add_json, add_reading
from ldiv_polars.cli.kinds import add_kinds, with_kinds
from ldiv_polars.cli.rules import add_people, add_privacy, settings_of
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.policy import HISTORY_CHOICES, load_distances
from ldiv_polars.jobs.publish import publish
from ldiv_polars.options import CHOICES
from ldiv_polars.wording import counted

_CHOICE_HELP = {
    "form": "how quasi-identifiers are published",
    "outliers": "suppress drops rows until the table is feasible",
    "effort": "more effort lowers the loss; the certificate holds at each",
    "metric": "how the gaps of columns add up to a distance",
    "engine": "networkx is the slow, readable one",
}
_HISTORY_HELP = {
    "gaps": "what a history does where no newcomer can take a leaver's place",
    "changes": "what a history does with a person whose value has left their signature",
}
_HISTORY_COUNTS = "newcomers returned changed separated counterfeits withheld withheld_for_change".split()  # noqa: SIM905


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", nargs="?", metavar="SOURCE", help="a Parquet, Arrow or CSV file, a folder, or a quoted glob"
    )
    parser.add_argument(
        "target", nargs="?", metavar="TARGET", help="the .parquet, .csv or .tsv file to write, or a FOLDER/"
    )
    roles = add_privacy(parser, "no protected value gets more than 1/L of a cluster")
    add_columns(roles, "--qi", "the quasi-identifiers: columns that an outsider may know")
    add_columns(roles, "--keep", "columns to pass into the release; all others are dropped")
    add_people(roles)
    roles.add_argument(
        "--history", metavar="PATH", help="the private store that keeps repeated releases safe"
    )
    for option, help in _HISTORY_HELP.items():
        choices: tuple[str, ...] = HISTORY_CHOICES[option]
        roles.add_argument(f"--{option}", metavar="|".join(choices), help=f"{help} (default: {choices[0]})")
    work = parser.add_argument_group("the release and the work")
    add_choices(work)
    work.add_argument("--distances", metavar="FILE.npy", help="a square matrix, in place of --metric")
    work.add_argument("--report", metavar="FILE.html", help="also write a report for the data's owner")
    work.add_argument("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")
    work.add_argument("--shard-rows", type=int, metavar="N", help="work in pieces of about N rows")
    work.add_argument("--scheduler", metavar="ADDRESS", help="solve the pieces on this Dask cluster")
    work.add_argument(
        "--spill", metavar="FOLDER", help="where the pieces wait (default: the temporary folder)"
    )
    add_kinds(parser)
    add_reading(parser)
    add_json(parser, "the manifest")


def add_choices(work: argparse._ArgumentGroup) -> None:
    for option, help in _CHOICE_HELP.items():
        choices = CHOICES[option]
        work.add_argument(
            f"--{option}", metavar="|".join(choices), help=f"{help} (default: {_default(option)})"
        )
    work.add_argument("--threads", type=int, metavar="N", help="default: all usable cores")


def _default(option: str) -> str:
    return "balanced" if option == "effort" else CHOICES[option][0]


def run(flags: Flags) -> int:
    as_json = flags.pop("json", False)
    if "distances" in flags:
        flags["distances"] = load_distances(Path(flags["distances"]))
    manifest = publish(**settings_of(with_kinds(flags)))
    print(json.dumps(manifest.to_dict(), indent=2) if as_json else summary(manifest))
    return 0


def summary(manifest: Manifest) -> str:
    ratio = "" if manifest.ratio is None else f", so within {manifest.ratio:.2f} times the best possible"
    lines = [
        f"Published {manifest.target}: {counted(manifest.rows, 'row')} in "
        f"{counted(manifest.clusters, 'cluster')}, audited at {manifest.rule or f'l={manifest.l}'}.",
        f"  suppressed   {counted(manifest.suppressed, 'row')}",
        f"  loss (NCP)   {manifest.ncp:.4f}",
        f"  certificate  largest radius {manifest.max_radius:.4g}, "
        f"lower bound {manifest.lower_bound:.4g}{ratio}",
    ]
    cases = {name: count for name in _HISTORY_COUNTS if (count := getattr(manifest, name))}
    if cases:
        told = (f"{name.replace('_', ' ')} {count:,}" for name, count in cases.items())
        lines.append(f"  history      {', '.join(told)}")
    if manifest.shards > 1:
        lines.append(f"  shards       {manifest.shards:,}")
    if manifest.report is not None:
        lines.append(f"  report       {manifest.report}")
    return "\n".join(lines)
