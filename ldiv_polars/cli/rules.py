"""The flags that state the rule. They spell out a policy's `[sensitive.COLUMN]` tables."""

import argparse
from collections.abc import Callable
from typing import Any

from ldiv_polars.cli.flags import Flags, add_columns, keywords, names, pair
from ldiv_polars.errors import InputError
from ldiv_polars.jobs.job import settle
from ldiv_polars.options import Amendments, amended


def _number(text: str) -> object:
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            continue
    return text


def _bands(text: str) -> object:
    return [_number(part) for part in text.split(",") if part.strip()] if "," in text else _number(text)


def _harmless(text: str) -> list[str | None]:
    """A missing value must be written out as two quotes, so that an empty shell variable exempts nothing."""
    values = [*names(text), *[None] * ('""' in map(str.strip, text.split(",")))]
    if not values:
        raise InputError('--harmless lists no value. Write COLUMN=A,B, with "" for a missing value.')
    return values


# For each flag: the keyword of Sensitive, how its text is read, and its help.
_FLAGS: dict[str, tuple[str, Callable[[str], object], str, str]] = {
    "diversity": ("l", _number, "L", "an l for this column alone"),
    "harmless": ("harmless", _harmless, "A,B", "values on which l sets no limit"),
    "distinct": ("distinct", _number, "N", "at least N different values in a cluster"),
    "closeness": ("t", _number, "T", "a cluster's values lie within T of the whole table's"),
    "bands": ("bands", _bands, "WIDTH", "count numbers by bands of this width, or between breaks A,B,C"),
    "classes": ("classes", _number, "LENGTH", "count values by their prefix of this length"),
}


def add_privacy(
    parser: argparse.ArgumentParser, l_help: str, level: Callable[[str], object] = int
) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("what to protect")
    group.add_argument("--policy", metavar="FILE.toml", help="take options from this file; flags override it")
    choice = group.add_mutually_exclusive_group()
    choice.add_argument(
        "--sensitive", action="append", metavar="COLUMN", help="a column to protect; can be repeated"
    )
    choice.add_argument(
        "--k-anonymity",
        dest="sensitive",
        action="store_const",
        const=None,
        help="protect no column: clusters of at least k people",
    )
    group.add_argument("-l", "--l", type=level, metavar="L", help=l_help)
    group.add_argument("-k", "--k", type=level, metavar="K", help="at least K people in a cluster")
    add_columns(group, "--by", "columns that no cluster may cross; published unchanged")
    group.add_argument(
        "--fold-spellings",
        action=argparse.BooleanOptionalAction,
        help="count values that differ only in case, padding or Unicode form as one (default: yes)",
    )
    columns = parser.add_argument_group("the rule of one sensitive column (each flag can be repeated)")
    for flag, (_, _, value, help) in _FLAGS.items():
        columns.add_argument(f"--{flag}", type=pair, action="append", metavar=f"COLUMN={value}", help=help)
    return group


def add_people(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--id", metavar="COLUMN", help="the person's key; never published")
    group.add_argument(
        "--repeats", metavar="refuse|together", help="together keeps all rows of a key in one cluster"
    )


def take_amendments(flags: Flags) -> Amendments:
    """Remove these flags, and give what they set for each column."""
    found: dict[str, dict[str, Any]] = {}
    for flag, (key, read, _, _) in _FLAGS.items():
        for name, text in flags.pop(flag, ()):
            settings, value = found.setdefault(name, {}), read(text)
            if key in settings and key != "harmless" and settings[key] != value:
                raise InputError(f"--{flag} is given twice for column {name!r}. Remove one.")
            settings[key] = settings.get(key, []) + value if key == "harmless" else value
    return found


def settings_of(flags: Flags) -> Flags:
    """The keywords of `publish` that the flags and their policy give."""
    amendments, policy = take_amendments(flags), flags.pop("policy", None)
    return amended(settle(policy, keywords(flags)), amendments)
