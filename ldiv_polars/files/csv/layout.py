"""Where the table stands in a CSV file: its separator, its header, and the columns asked for."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from ldiv_polars.errors import InputError
from ldiv_polars.files.csv.header import MOST_LABEL_ROWS, count_import_rows, has_row_names, is_label_row
from ldiv_polars.files.csv.quotes import StrayQuotes
from ldiv_polars.files.reading import Reading
from ldiv_polars.wording import counted, unknown, unknown_in_doubtful_header, warn

PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\0\x1a"
_SEPARATORS = ",;\t|"
SAMPLE_ROWS = 200
_JSON = re.compile(r'\s*\[?\s*\{\s*"[^"]*"\s*:')
_SPACED_NAMES = re.compile(r'"[^",;\t|]*"( "[^"]*")+\s*$')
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
    headings: list[list[str]]
    """The header and the rows that go with it. Joined exports repeat them."""
    quoted: bool


class _Header(NamedTuple):
    separator: str
    lines: int
    names: list[str]
    matches: int
    agreement: float
    below: list[tuple[int, list[str]]]


def find_layout(
    sample: str, name: str, wanted: Sequence[str] | None, reading: Reading, optional: Collection[str] = ()
) -> CsvLayout:
    """The header is the row that holds most of the `wanted` names, or else the first full row.

    The file need not have those of them that are `optional`.
    """
    lines = list(io.StringIO(sample, newline=""))
    if reading.skip_rows is None and _JSON.match(sample):
        raise InputError(f"{name} holds JSON. Save the table as CSV or Parquet.")
    hint = _EXCEL_HINT.match(lines[0]) if lines else None
    start = reading.skip_rows if reading.skip_rows is not None else int(hint is not None)
    spaced = bool(lines[start:] and _SPACED_NAMES.match(lines[start]))
    separators = reading.separator or (hint[1] if hint else " " if spaced else _SEPARATORS)
    keys = {fold(column) for column in wanted or ()}
    headers = [
        header for separator in separators if (header := _best_header(lines, start, separator, keys, reading))
    ]
    if not headers and reading.skip_rows and sample.strip(PADDING):
        raise InputError(
            f"{name} has no header row after {start:,} lines. Lower skip_rows=, or leave it out."
        )
    if not headers:
        raise InputError(f"{name} is empty: it has no header row. Export the table again.")
    header = max(headers, key=lambda h: (h.matches, sum(map(bool, h.names)) > 1, h.agreement, len(h.names)))
    if reading.quotes is None:
        StrayQuotes(sample, header.separator, name).refuse(header.names, len(header.names), start + 1)
    if wanted is None:
        columns = [column for column in header.names if column]
    else:
        own = [column for column in wanted if column not in optional or column in header.names]
        columns = _with_ranges(own, header)
    positions = {column: _position(column, header, name, columns) for column in columns}
    owners: dict[int, str] = {}
    for column, position in positions.items():
        if (owner := owners.setdefault(position, column)) != column:
            raise InputError(
                f"In {name}, {owner!r} and {column!r} are one column, and a column has one role."
            )
    named_width = max(position for position, found in enumerate(header.names) if found) + 1
    labels = header.below[: _count_label_rows(header, name, reading)]
    headings = [header.names, *(cells for _, cells in labels)]
    return CsvLayout(
        header.separator,
        labels[-1][0] if labels else header.lines,
        len(header.names),
        named_width,
        positions,
        [cells[:named_width] for cells in headings],
        reading.quotes != "literal",
    )


def _count_label_rows(header: _Header, name: str, reading: Reading) -> int:
    """How many rows below the header belong to it."""
    rows = [cells for _, cells in header.below]
    if reading.header_rows is not None:
        return reading.header_rows - 1
    if count := count_import_rows(rows):
        return count
    codes = [code for column in header.names for code in reading.missing.codes(column)]
    for count in range(MOST_LABEL_ROWS, 0, -1):
        labels = rows[:count]
        others = [cells for cells in rows[count:] if cells not in (header.names, *labels)]
        if others and all(
            row != header.names and is_label_row(header.names, row, others, codes) for row in labels
        ):
            warn(
                f"Left out {counted(count, 'row')} of questions, labels or units below the header of {name}. "
                f"To keep every row, pass header_rows=1; to confirm, header_rows={count + 1}."
            )
            return count
    return 0


def _best_header(
    lines: list[str], start: int, separator: str, keys: set[str], reading: Reading
) -> _Header | None:
    rows = list(islice(_rows(lines, start, separator, reading.quotes != "literal"), SAMPLE_ROWS))
    if not rows:
        return None
    body = [cells for _, cells in rows[1:]]
    if has_row_names(rows[0][1], body, _is_quoted_by_r(lines[rows[0][0] - 1 : rows[0][0] + 1], separator)):
        rows[0] = rows[0][0], ["", *rows[0][1]]
    width, agreeing = Counter(len(cells) for _, cells in rows).most_common(1)[0]
    most_filled = max((sum(map(bool, cells)) for _, cells in rows if len(cells) == width), default=0)

    def rank(row: tuple[int, list[str]]) -> tuple[int, bool]:
        cells = row[1]
        is_full = len(cells) >= width and 2 * sum(map(bool, cells)) > most_filled
        return len(keys & set(map(fold, cells))), is_full

    end, names = rows[0] if reading.skip_rows is not None else max(rows, key=rank)
    below = [row for row in rows if row[0] > end]
    # Database shells underline the header with dashes.
    if below and len(names) > 1 and not "".join(below[0][1]).strip("-="):
        end = below.pop(0)[0]
    return _Header(separator, end, names, rank((end, names))[0], agreeing / len(rows), below)


def _is_quoted_by_r(lines: list[str], separator: str) -> bool:
    """R quotes column names, row names and words, but not numbers, as a writer that quotes all would."""
    all_quoted = re.compile(f'"[^"]*"({re.escape(separator)}"[^"]*")*[\r\n]*').fullmatch
    return len(lines) > 1 and bool(all_quoted(lines[0])) and lines[1][0] == '"' and not all_quoted(lines[1])


def _rows(lines: list[str], start: int, separator: str, quoted: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the number of lines up to its end."""
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True, quoting=quoting)
    try:
        for row in reader:
            cells = [cell.strip(PADDING) for cell in row]
            if any(cells):
                yield start + reader.line_num, cells
    except csv.Error:
        return


def fold(name: str) -> str:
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
        position for position, found in enumerate(header.names) if fold(found) == fold(column)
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
