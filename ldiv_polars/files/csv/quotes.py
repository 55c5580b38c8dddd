"""Quotes in CSV text. Two stray ones make one cell of all the rows between them."""

import re
from collections.abc import Sequence

from ldiv_polars.errors import InputError

LITERAL_ADVICE = "If quotes are ordinary characters in this file, pass --quotes literal."


def unpad_quotes(text: str, separator: str) -> str:
    """Drop the spaces between a quoted cell and the end of its field."""
    mark = re.escape(separator)
    if separator == " " or not re.search(rf'" +(?:[{mark}\r\n]|$)', text):
        return text
    return re.sub(rf'(?<![^{mark}\r\n]) *("(?:[^"]|"")*+") *(?![^{mark}\r\n])', r"\1", text)


def field_break(sample: str, separator: str) -> re.Pattern[str]:
    """What parts this file's cells. A comma before a space is prose, unless the file's own rows have it."""
    prose = separator in ",;" and f"{separator} " not in re.sub(r'"[^"]*"', "", sample)
    return re.compile(re.escape(separator) + ("(?! )" if prose else ""))


def refuse_swallowed_rows(row: Sequence[str], breaks: re.Pattern[str], line: int, name: str) -> None:
    """Refuse a cell whose lines would be rows of the table, were its quotes taken as text."""
    full = len(row) - 1
    for position, cell in enumerate(row):
        if len(lines := re.split(r"\r\n?|\n", cell)) < 2:
            continue
        first, *middle, last = (len(breaks.findall(text)) for text in lines)
        middle = [count for count, text in zip(middle, lines[1:], strict=False) if text.strip()]
        ends_fit = first == full - position and last == position
        most_are_rows = 2 * sum(count >= full for count in middle) >= len(middle)
        if most_are_rows and (ends_fit or full in middle):
            raise InputError(
                f"Line {line} of {name} has a quote that makes one cell of {len(lines):,} lines, which "
                f"look like rows of the table. {LITERAL_ADVICE} "
                "If the cell is meant so, pass --quotes enclosing."
            )
