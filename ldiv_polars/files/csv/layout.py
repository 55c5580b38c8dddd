"""Where the table stands in a CSV file: its separator, its header, and the columns asked for."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from ldiv_polars.errors import InputError
from ldiv_polars.files.reading import Reading
from ldiv_polars.wording import unknown, unknown_in_doubtful_header

PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\0\x1a"
_SEPARATORS = ",;\t|"
_SAMPLE_ROWS = 200
_JSON = re.compile(r'\s*\[?\s*\{\s*"[^"]*"\s*:')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE)


class CsvLayout(NamedTuple):
    """`lines` counts the lines before the first row of data; `positions` maps a name to its field.

    `named_width` is `width` without the empty fields that trailing separators make.
    """

    separator: str
    lines: int
    width: int
    named_width: int
    positions: dict[str, int]
    header: list[str]


class _Header(NamedTuple):
    separator: str
    lines: int
    names: list[str]
    matches: int
    agreement: float


def find_layout(sample: str, name: str, wanted: Sequence[str] | None, reading: Reading) -> CsvLayout:
    """The header is the row that holds most of the `wanted` names, or else the first full row."""
    lines = list(io.StringIO(sample, newline=""))
    if reading.skip_rows is None and _JSON.match(sample):
        raise InputError(f"{name} holds JSON. Save the table as CSV or Parquet.")
    hint = _EXCEL_HINT.match(lines[0]) if lines else None
    start = reading.skip_rows if reading.skip_rows is not None else int(hint is not None)
    separators = reading.separator or (hint[1] if hint else _SEPARATORS)
    keys = {_fold(column) for column in wanted or ()}
    headers = [
        header
        for separator in separators
        if (header := _best_header(lines, start, separator, keys, reading.skip_rows is not None))
    ]
    if not headers and reading.skip_rows and sample.strip(PADDING):
        raise InputError(
            f"{name} has no header row after {start:,} lines. Lower --skip-rows, or leave it out."
        )
    if not headers:
        raise InputError(f"{name} is empty: it has no header row. Export the table again.")
    header = max(headers, key=lambda h: (h.matches, len(h.names) > 1, h.agreement, len(h.names)))
    columns = (
        [column for column in header.names if column] if wanted is None else _with_ranges(wanted, header)
    )
    positions = {column: _position(column, header, name, columns) for column in columns}
    owners: dict[int, str] = {}
    for column, position in positions.items():
        if (owner := owners.setdefault(position, column)) != column:
            raise InputError(
                f"In {name}, {owner!r} and {column!r} are one column, and a column has one role."
            )
    named_width = max(position for position, found in enumerate(header.names) if found) + 1
    return CsvLayout(
        header.separator, header.lines, len(header.names), named_width, positions, header.names[:named_width]
    )


def _best_header(lines: list[str], start: int, separator: str, keys: set[str], fixed: bool) -> _Header | None:
    rows = list(islice(_rows(lines, start, separator), _SAMPLE_ROWS))
    if not rows:
        return None
    width, agreeing = Counter(len(cells) for _, cells in rows).most_common(1)[0]
    most_filled = max((sum(map(bool, cells)) for _, cells in rows if len(cells) == width), default=0)

    def rank(row: tuple[int, list[str]]) -> tuple[int, bool]:
        cells = row[1]
        return len(keys & set(map(_fold, cells))), len(cells) >= width and 2 * sum(
            map(bool, cells)
        ) > most_filled

    end, names = rows[0] if fixed else max(rows, key=rank)
    below = next((row for row in rows if row[0] > end), None)
    # Database shells and rows of units underline the header with dashes.
    ruled = below[0] if below and len(names) > 1 and not "".join(below[1]).strip("-=") else end
    return _Header(separator, ruled, names, rank((end, names))[0], agreeing / len(rows))


def _rows(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the number of lines up to its end."""
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip(PADDING) for cell in row]
            if any(cells):
                yield start + reader.line_num, cells
    except csv.Error:
        return


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _with_ranges(wanted: Sequence[str], header: _Header) -> list[str]:
    """In a release of the form "ranges", `age` stands for `age_min` and `age_max`."""
    columns = []
    for column in wanted:
        ends = [f"{column}_min", f"{column}_max"]
        columns += ends if column not in header.names and set(ends) <= set(header.names) else [column]
    return columns


def _position(column: str, header: _Header, name: str, wanted: Sequence[str]) -> int:
    positions = [position for position, found in enumerate(header.names) if found == column] or [
        position for position, found in enumerate(header.names) if _fold(found) == _fold(column)
    ]
    if len(positions) > 1:
        raise InputError(f"{name} has {len(positions)} columns called {column!r}. Rename all but one.")
    if positions:
        return positions[0]
    if header.matches:
        free = [found for found in header.names if found and found not in wanted]
        if not free:
            raise InputError(
                f"In {name}: Unknown column {column!r}. Every column of the file has another role."
            )
        raise InputError(f"In {name}: {unknown('column', column, free)}")
    raise InputError(f"In {name}: {unknown_in_doubtful_header(column, header.names)}")
