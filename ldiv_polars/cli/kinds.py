"""The flags that give quasi-identifiers their kinds. They spell out a policy's `[qi]` table."""

import argparse
from datetime import date, datetime
from pathlib import Path
from typing import Any

from ldiv_polars.cli.flags import Flags, names, pair
from ldiv_polars.errors import InputError
from ldiv_polars.jobs.policy_kinds import make_kinds
from ldiv_polars.wording import unknown


def _value(text: str) -> object:
    for parse in (int, float, date.fromisoformat, datetime.fromisoformat):
        try:
            return parse(text.strip())
        except ValueError:
            continue
    return text.strip() or None


def _values(text: str) -> list[object]:
    return [_value(part) for part in text.split(",")]


# For each flag: the policy's key, how its text is read, and its help.
_FLAGS: dict[str, tuple[str, Any, str, str]] = {
    "kind": ("kind", str, "KIND", "numeric, categorical or ordinal (default: by the column's type)"),
    "weight": ("weight", _value, "NUMBER", "how much the column counts (default: 1)"),
    "bounds": ("bounds", _values, "LOW,HIGH", "the range that a number's gaps are divided by"),
    "scale": ("scale", str, "SCALE", "linear, log or rank: how a number's gaps are measured"),
    "clip": ("clip", _values, "LOW,HIGH", "count a value beyond an end as that end; either may be empty"),
    "order": ("order", names, "A,B,C", "an ordinal column's values, lowest first"),
    "hierarchy": ("file", str, "FILE", "a hierarchy in ARX's format"),
    "prefixes": ("prefixes", _values, "3,1", "a hierarchy of a code's prefixes"),
    "geo": ("longitude", str, "LONGITUDE", "a place: this column holds its latitude"),
}


def add_kinds(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("kinds of quasi-identifier (each flag can be repeated)")
    for flag, (_, _, value, help) in _FLAGS.items():
        group.add_argument(f"--{flag}", type=pair, action="append", metavar=f"COLUMN={value}", help=help)


def with_kinds(flags: Flags) -> Flags:
    """The flags, with those of the kinds folded into `qi`."""
    rest = {flag: value for flag, value in flags.items() if flag not in _FLAGS}
    if len(rest) == len(flags):
        return rest
    if "qi" not in flags:
        raise InputError(
            "The flags for kinds describe the columns of --qi. Give --qi too, or edit the policy."
        )
    described: dict[str, dict[str, object]] = {name: {} for name in flags["qi"]}
    for flag, (key, read, _, _) in _FLAGS.items():
        for name, text in flags.get(flag, ()):
            if name not in described:
                raise InputError(f"--{flag} takes a column of --qi. {unknown('column', name, described)}")
            described[name][key] = read(text)
            if flag == "hierarchy" and "encoding" in flags:
                described[name]["encoding"] = flags["encoding"]
    for _, longitude in flags.get("geo", ()):
        described.pop(longitude, None)
    return rest | {"qi": make_kinds(described, Path())}
