"""Flags that several commands share, and how their text becomes keywords."""

import argparse
import csv
import re
from collections.abc import Sequence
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


def missing_codes(text: str) -> list[object]:
    """The codes of all columns, or of the one before an equals sign. A code with that sign goes in quotes."""
    if found := re.fullmatch(r'([^",=]*[^",=<>!])=(.*)', text, re.DOTALL):
        return [{found[1].strip(): names(found[2])}]
    return [*names(text)] or [""]


def attach_negative_values(arguments: Sequence[str]) -> list[str]:
    """argparse takes -99 for a value, but -99,-98 for a flag unless it follows an equals sign."""
    attached: list[str] = []
    for argument in arguments:
        follows_flag = bool(attached and re.fullmatch("--[a-z-]+", attached[-1]))
        if follows_flag and re.match(r"-([0-9.,]|inf)", argument, re.IGNORECASE):
            attached[-1] += f"={argument}"
        else:
            attached.append(argument)
    return attached


def add_columns(parser: argparse._ActionsContainer, flag: str, help: str) -> None:
    parser.add_argument(flag, type=names, action="extend", metavar="A,B", help=help)


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("how to read the source (needed only where a file leaves it open)")
    group.add_argument("--encoding", metavar="NAME", help="the code page, such as cp1252")
    group.add_argument("--separator", metavar="MARK", help="comma, semicolon, tab, pipe, or the character")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: point or comma")
    group.add_argument("--date-format", metavar="PATTERN", help="such as %%d/%%m/%%Y")
    group.add_argument("--skip-rows", type=int, metavar="N", help="the number of lines above the header")
    group.add_argument(
        "--header-rows", type=int, metavar="N", help="the rows of the header: its names, and any below them"
    )
    group.add_argument(
        "--quotes", metavar="enclosing|literal", help="whether quotes enclose cells, or are text"
    )
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook, by name or by number from 1")
    group.add_argument(
        "--missing",
        type=missing_codes,
        action="extend",
        metavar="[COLUMN=]A,B",
        help="the codes that mean missing: in place of NA, NULL and the like, or besides them in one column",
    )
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
