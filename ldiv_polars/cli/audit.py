"""Check a release by its published values, or measure any table."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from ldiv_polars.cli.flags import Flags, add_columns, add_json, add_reading, keywords
from ldiv_polars.cli.rules import add_privacy, take_amendments
from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.jobs.audit_file import Verdict, audit_file
from ldiv_polars.jobs.job import settle
from ldiv_polars.progress import working
from ldiv_polars.wording import counted


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a Parquet release needs no flag: its footer names the columns"
    )
    roles = add_privacy(parser, "fail unless the table reaches this l")
    add_columns(roles, "--qi", "the columns that an outsider may know")
    roles.add_argument(
        "--form", metavar="FORM", help="anatomy, for a CSV release whose sensitive cells are lists"
    )
    roles.add_argument(
        "--history", metavar="PATH", help="check a release, or a folder of them, against this history"
    )
    add_reading(parser)
    add_json(parser, "the figures")


def run(flags: Flags) -> int:
    as_json, file, policy = flags.pop("json", False), flags.pop("file"), flags.pop("policy", None)
    if "history" in flags:
        history = Path(flags.pop("history")).expanduser()
        if flags or policy is not None:
            raise InputError("A history states its own l and columns. Give --history with no other option.")
        return _run_on_series(file, history, as_json)
    amendments = take_amendments(flags)
    # A policy's way of reading describes its source, and not the release.
    roles = {key: value for key, value in settle(policy, {}).items() if key in _ROLE_KEYS}
    with working("Auditing"):
        verdict = audit_file(file, roles | keywords(flags), amendments)
    if as_json:
        rule = verdict.rule
        outcome: dict[str, object] = {
            "passed": verdict.passed,
            "required_l": rule and rule.l,
            "failure": verdict.failure,
        }
        outcome["rule"] = rule and rule.describe()
        print(json.dumps(outcome | (asdict(verdict.audit) if verdict.audit else {}), indent=2))
    else:
        print(_summary(file, verdict))
    if verdict.failure is not None:
        raise AuditError(verdict.failure)
    return 0


def _run_on_series(location: str, history: Path, as_json: bool) -> int:
    from ldiv_polars.jobs.history.series import audit_series

    try:
        with working("Auditing the series"):
            found = audit_series(location, history)
    except AuditError as error:
        failure = json.dumps({"passed": False, "failure": str(error)}, indent=2)
        print(failure if as_json else f"{location} FAILS against its history.")
        raise
    lines = [
        f"{location} passes against its history at {found.rule}.",
        f"  releases       {found.releases:>11,}  of {found.recorded:,} in the history",
        f"  people         {found.people:>11,}  {found.separated:,} with a further set after a change",
        f"  fewest values  {found.fewest_values:>11,}  left for a person by intersecting their sets",
        f"  worst share    {found.worst_share:>11.1%}  of one protected value in such an intersection",
        f"  fewest people  {found.fewest_people:>11,}  in a cluster, without its counterfeits",
    ]
    figures = {"passed": True, "failure": None, **asdict(found)}
    print(json.dumps(figures, indent=2) if as_json else "\n".join(lines))
    return 0


_ROLE_KEYS = ("qi", "sensitive", "l", "k", "by", "form", "fold_spellings")


def _summary(file: str, verdict: Verdict) -> str:
    if (rule := verdict.rule) is None:
        lines = [f"{file} was measured; give -l to pass or fail it."]
    else:
        goal = rule.describe() if rule.columns or rule.together else f"k={rule.size}"
        lines = [f"{file} {'passes' if verdict.passed else 'FAILS'} at {goal}."]
    if (audit := verdict.audit) is None:
        return lines[0]
    figures = [
        ("rows", f"{audit.rows:,}", f"in {counted(audit.groups, 'group')}"),
        ("k", f"{audit.k:,}", "rows in the smallest group"),
    ]
    for name, found in audit.columns.items():
        figures += [
            ("l", f"{found.l:,}", f"one value of {name!r} has at most {found.worst_share:.1%} of a group"),
            ("distinct l", f"{found.distinct_l:,}", "the fewest values in a group"),
            ("entropy l", f"{found.entropy_l:.2f}", "e to the power of the least entropy"),
            ("t", f"{found.t:.3f}", "the furthest that a group's values lie from the table's"),
        ]
    lines += [f"  {name:<11}{figure:>11}  {meaning}" for name, figure, meaning in figures]
    if rule is not None and rule.together:
        lines.append("A release holds no ids, so this counts rows. People were counted when it was made.")
    return "\n".join(lines)
