"""Flags that several commands share, and how their text becomes keywords."""

import argparse
import csv
from typing import Any, TypeAlias

Flags: TypeAlias = dict[str, Any]


def names(text: str) -> list[str]:
    """A list parted by commas. A name that holds a comma, or ends in a space, goes in double quotes."""
    cells = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
    return [cell if f'"{cell}"' in text else cell.strip() for cell in cells if cell.strip()]


def pair(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign or not name:
        raise argparse.ArgumentTypeError(f"expected COLUMN=VALUE, not {text!r}")
    return name, value


def add_columns(parser: argparse._ActionsContainer, flag: str, help: str) -> None:
    parser.add_argument(flag, type=names, action="extend", metavar="A,B", help=help)


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("CSV and TSV sources (needed only where a file is ambiguous)")
    group.add_argument("--encoding", metavar="NAME", help="the code page, such as cp1252")
    group.add_argument("--separator", metavar="MARK", help="comma, semicolon, tab, pipe, or the character")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: point or comma")
    group.add_argument("--date-format", metavar="PATTERN", help="such as %%d/%%m/%%Y")
    group.add_argument("--skip-rows", type=int, metavar="N", help="the number of lines above the header")
    add_columns(group, "--missing", "the words that mean missing, in place of NA, N/A, NULL and the like")
    group.add_argument(
        "--type", dest="types", type=pair, action="append", metavar="COLUMN=TYPE", help="text, number or date"
    )


def add_json(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--json", action="store_true", help=f"print {what} as JSON")


def keywords(flags: Flags) -> Flags:
    """The shared flags in the shape that `publish` takes."""
    given = dict(flags)
    if "types" in given:
        given["types"] = dict(given["types"])
    return given
