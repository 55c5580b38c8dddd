"""Quotes in CSV text. Two stray ones make one cell of all the rows between them."""

import re
from collections.abc import Sequence

from ldiv_polars.errors import InputError

LITERAL_ADVICE = "If quotes are ordinary characters in this file, pass quotes='literal'."


def unpad_quotes(text: str, separator: str) -> str:
    """Drop the spaces between a quoted cell and the end of its field."""
    mark = re.escape(separator)
    if separator == " " or not re.search(rf'" +(?:[{mark}\r\n]|$)', text):
        return text
    return re.sub(rf'(?<![^{mark}\r\n]) *("(?:[^"]|"")*+") *(?![^{mark}\r\n])', r"\1", text)


class StrayQuotes:
    """Finds the cells whose lines would be rows of the table, were their quotes taken as text."""

    def __init__(self, sample: str, separator: str, name: str) -> None:
        self._separator, self._name = separator, name
        self._in_prose = separator in ",; "
        # A comma before a space parts no cells, unless the file's own rows have it.
        spaced = not self._in_prose or f"{separator} " in re.sub(r'"[^"]*"', "", sample)
        self._break = re.compile(re.escape(separator) + ("" if spaced else "(?! )"))

    def refuse(self, row: Sequence[str], width: int, line: int) -> None:
        """`width` is the least number of cells that a row of the table has."""
        for position, cell in enumerate(row):
            lines = re.split(r"\r\n?|\n", cell)
            if len(lines) > 1 and self._are_rows(lines, position, len(row) - 1 - position, width):
                raise InputError(
                    f"Line {line} of {self._name} has a quote that makes one cell of {len(lines):,} lines, "
                    f"which look like rows of the table. {LITERAL_ADVICE} "
                    "If the cell is meant so, pass quotes='enclosing'."
                )

    def _are_rows(self, lines: list[str], before: int, after: int, width: int) -> bool:
        """The cell has `before` cells on its first line, and `after` on its last."""
        if not self._in_prose:
            return sum(text.count(self._separator) for text in lines) >= width - 1
        first, last = (len(self._break.findall(text)) + 1 for text in (lines[0], lines[-1]))
        middle = [text for text in lines[1:-1] if text.strip()]
        ends_fit = before + first >= width and last + after >= width
        whole = sum(len(self._break.findall(text)) + 1 >= width for text in middle)
        padded = sum(text.count(self._separator) + 1 == width for text in middle)
        return (2 * whole >= len(middle) and (ends_fit or whole > 0)) or 1 < padded == len(middle)
