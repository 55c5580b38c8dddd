"""Text cells to typed columns. What can be read in two ways is refused, with the flag that settles it."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files.csv.dates import read_dates, read_serials, warn_of_serials
from ldiv_polars.files.csv.missing import (
    MARKERS,
    MARKERS_AMONG_NUMBERS,
    PLAIN_MARKERS,
    is_coded,
    is_coded_number,
)
from ldiv_polars.files.csv.numbers import is_code, is_spelled_as_code, plain_numbers, spell_plainly
from ldiv_polars.files.reading import SERIAL, Reading
from ldiv_polars.files.request import Request
from ldiv_polars.wording import warn

_FEW_WORDS = 3


class Cells(NamedTuple):
    """One file's columns as trimmed text. `name` is None where the rows are not those of a file."""

    frame: pl.DataFrame
    separator: str
    name: str | None


def type_columns(parts: Sequence[Cells], names: Sequence[str], request: Request) -> pl.DataFrame:
    """The parts as one table. A column has one type, but each file shows its own way of writing it."""
    # Meanwhile a column bears its name in quotes, as messages show it: Polars takes ^a$ for a pattern.
    files = []
    for part in parts:
        absent = pl.Series(dtype=pl.String).clear(part.frame.height)
        columns = {name: part.frame.get_column(name, default=absent).alias(repr(name)) for name in names}
        files.append(_File(part, {name: _unmarked(cells, name, request) for name, cells in columns.items()}))
    for name in names:
        _warn_of_namibia(name, files, request)
    return pl.DataFrame({name: _typed(name, files, request) for name in names})


class _File(NamedTuple):
    cells: Cells
    columns: dict[str, pl.Series]
    """With null for what is marked as missing."""


def _unmarked(column: pl.Series, name: str, request: Request) -> pl.Series:
    usual, plain = (MARKERS, PLAIN_MARKERS) if request.reading.missing.keeps_usual(name) else ((), ())
    cells, codes = pl.lit(column), request.missing_codes(name)
    marked = is_coded(cells, ["", *usual, *codes])
    if name in request.held:
        marked &= cells.is_in(["", *plain, *codes]) | ~_is_held(column, request.held[name])
    return _blank(column, marked)


def _is_held(cells: pl.Series, held: pl.Series | None) -> pl.Expr:
    """Whether each cell, be it text or a number, is one of a history's values."""
    if held is None or not (held.dtype.is_numeric() or held.dtype == pl.String):
        return pl.lit(False)
    if held.dtype == pl.String:
        return pl.lit(cells).cast(pl.String).is_in(held.implode())
    numbers = pl.lit(cells).cast(pl.String).str.replace(",", ".").cast(pl.Float64, strict=False)
    return numbers.is_in(held.cast(pl.Float64).implode()).fill_null(False)


def _blank(column: pl.Series, where: pl.Expr) -> pl.Series:
    found = pl.select(where.fill_null(False)).to_series()
    return column.set(found, None) if found.any() else column


def _warn_of_namibia(name: str, files: Sequence[_File], request: Request) -> None:
    written = (file.cells.frame.get_column(name).alias("") for file in files if name in file.cells.frame)
    if request.reading.missing.keeps_usual(name) and any((cells == "NA").any() for cells in written):
        text = pl.concat(file.columns[name] for file in files).drop_nulls()
        if len(text) and text.str.contains("^[A-Z]{2}$").all():
            warn(
                f"NA in column {name!r} was read as missing. If it is a code like the column's other "
                "values, list the markers of missing values yourself: missing='' for empty cells only."
            )


def _typed(name: str, files: Sequence[_File], request: Request) -> pl.Series:
    column, declared = pl.concat(file.columns[name] for file in files), request.type_of(name)
    held = request.held.get(name)
    if declared in ("text", "key") or not column.count():
        return column.cast(pl.Float64) if declared in ("number", "measure") else column
    if declared in (None, "measure") and _fits_date_format(column, request.reading.date_format):
        declared = "date"
    as_numbers = declared is None and held is not None and _holds_as_numbers(column, held)
    if declared in (None, "code") and is_code(column.str.strip_chars_start("0") if as_numbers else column):
        return column
    if declared == "code":
        # pandas writes whole numbers as 12.0 once one is missing.
        integers = column.str.strip_suffix(".0").cast(pl.Int64, strict=False)
        return integers if integers.null_count() == column.null_count() else column
    values = None if declared == "date" else _plain_numbers(column, files, request.reading.decimal)
    if values is None:
        values = _parsed(name, column, files, declared, request)
    if declared is None and held is not None and _loses_held_text(column, values, held):
        if as_numbers:
            raise InputError(
                f"The history holds values of column {column.name} both as they are written and as numbers, "
                "as with 008.45 and 8.45. Say which the file holds: "
                f"types={{{column.name}: 'number'}}, or types={{{column.name}: 'text'}}."
            )
        return column
    if not values.dtype.is_numeric():
        return values
    if codes := request.missing_codes(name):
        coded = is_coded_number(pl.lit(values), values.dtype, codes) & ~_is_held(values, held)
        column, values = _blank(column, coded), _blank(values, coded)
    if declared in (None, "measure") and values.count():
        warn_of_serials(name, values)
    may_be_codes = declared is None and name in request.exact and not as_numbers
    return column if may_be_codes and _are_codes(column, values) else values


def _holds_as_numbers(column: pl.Series, held: pl.Series) -> bool:
    """Whether a history holds numbers, or text that was made of them: "8.45" for the cell 008.45."""
    if held.dtype != pl.String:
        return held.dtype.is_numeric()
    words = column.drop_nulls().unique()
    words = words.filter(~words.str.to_lowercase().is_in(MARKERS_AMONG_NUMBERS))
    if (numbers := plain_numbers(words.str.replace(",", "."))) is None:
        return False
    shown = numbers.cast(pl.String)
    return (shown.is_in(held.implode()) & ~shown.is_in(words.implode())).any()


def _loses_held_text(column: pl.Series, values: pl.Series, held: pl.Series) -> bool:
    """Whether a cell that a history holds as text would change its spelling, as 250.10 does as a number."""
    return (
        held.dtype == pl.String
        and column.filter(column.ne_missing(values.cast(pl.String))).is_in(held.implode()).any()
    )


def _are_codes(column: pl.Series, numbers: pl.Series) -> bool:
    """Whether a release of these numbers would show other values than the file holds."""
    words = column.filter(numbers.is_not_null()).unique()
    if len(words) > numbers.drop_nulls().n_unique():
        warn(
            f"Column {column.name} writes one number in several ways, as in 1.5 and 1.50. It was read as "
            "codes, which count as different values. "
            f"Say which it holds: types={{{column.name}: 'number'}}, or types={{{column.name}: 'text'}}."
        )
        return True
    return is_spelled_as_code(words)


def _fits_date_format(column: pl.Series, pattern: str | None) -> bool:
    """Dates such as 20240131 are numbers too, unless the user gave their pattern."""
    if pattern is None or not column.str.contains("^[0-9]{8}$").all():
        return False
    dates = read_dates(column.drop_nulls().unique(), pattern, column.name)
    return dates is not None and not dates.has_nulls()


def _plain_numbers(column: pl.Series, files: Sequence[_File], decimal: str | None) -> pl.Series | None:
    numbers = plain_numbers(column)
    point_is_sure = decimal == "." or (decimal is None and all(file.cells.separator != ";" for file in files))
    return numbers if numbers is not None and (point_is_sure or numbers.dtype.is_integer()) else None


def _parsed(
    name: str, column: pl.Series, files: Sequence[_File], declared: str | None, request: Request
) -> pl.Series:
    """The column as truth values, dates or numbers; or as it is, if it holds other words."""
    measured, words = name in request.measured, column.drop_nulls().unique()
    if request.reading.missing.keeps_usual(name):
        words = words.filter(~words.str.to_lowercase().is_in(MARKERS_AMONG_NUMBERS))
    if words.is_empty():
        return column.cast(pl.Float64, strict=False) if declared in ("number", "measure") else column
    if declared is None and words.str.to_lowercase().is_in(["true", "false"]).all():
        return column.replace_strict(words, words.str.to_lowercase() == "true", default=None)
    if declared is None and not words.str.contains(r"\d|(?i:^[+-]?inf)").any():
        return column
    pieces = []
    for file in files:
        cells = file.columns[name]
        own = words if len(files) == 1 else (found := cells.unique()).filter(found.is_in(words.implode()))
        where = cells.name if len(files) == 1 else f"{cells.name} of {file.cells.name}"
        read = _values(own, file, where, declared, measured, request.reading)
        pieces.append(cells.replace_strict(own, read, default=None, return_dtype=read.dtype))
    values = _joined(pieces)
    is_stray = values.is_null() & column.is_in(words.implode()).fill_null(False)
    if not is_stray.any():
        return values
    strays = column.filter(is_stray).n_unique()
    if declared is not None or 2 * strays < len(words) or is_stray.sum() <= values.count():
        _report_strays(values, is_stray, files, strays, fatal=measured or declared is not None)
    return column


def _values(
    words: pl.Series, file: _File, where: str, declared: str | None, measured: bool, reading: Reading
) -> pl.Series:
    """What each distinct cell of one file stands for, or null."""
    dates = (
        None if declared == "number" or words.is_empty() else read_dates(words, reading.date_format, where)
    )
    if dates is not None and dates.count():
        return dates
    if declared == "date" and reading.date_format == SERIAL:
        return read_serials(words)
    if declared == "date":
        return pl.Series(dtype=pl.Date).clear(len(words))
    if reading.decimal is not None:
        plain = spell_plainly(words, reading.decimal, measured)
    else:
        point, comma = (spell_plainly(words, mark, measured) for mark in ".,")
        plain = max(point, comma, key=pl.Series.count)
        if point.count() == comma.count() == len(words) and not point.equals(comma):
            plain = point if _decimal_mark(words, file, where) == "." else comma
    numbers = plain_numbers(plain)
    return plain.cast(pl.Float64, strict=False) if numbers is None else numbers


def _decimal_mark(words: pl.Series, file: _File, where: str) -> str:
    """For a column of numbers like 1,234: the mark that the same file's other columns use."""
    if file.cells.separator != ";" and not words.str.contains(",", literal=True).any():
        return "."
    marks = set()
    for column in file.columns.values():
        others = column.drop_nulls().unique()
        fitting = [mark for mark in ".," if not spell_plainly(others, mark, False).has_nulls()]
        if len(fitting) == 1:
            marks.add(fitting[0])
    if len(marks) != 1:
        raise InputError(
            f"Column {where} has numbers like 1,234 or 1.234, whose mark may set off decimals or "
            "thousands. Name the decimal mark: decimal='point' or decimal='comma'."
        )
    return marks.pop()


def _joined(pieces: list[pl.Series]) -> pl.Series:
    """The files' values in the kind that most of them have. Those of another kind become null."""

    def kind(dtype: pl.DataType) -> tuple[object, ...]:
        return dtype.is_numeric(), dtype == pl.Time, getattr(dtype, "time_zone", None)

    counts: dict[tuple[object, ...], int] = {}
    for piece in pieces:
        counts[kind(piece.dtype)] = counts.get(kind(piece.dtype), 0) + piece.count()
    chosen = max(counts, key=counts.__getitem__)
    empty = pl.Series(pieces[0].name, dtype=pl.Null)
    alike = (piece if kind(piece.dtype) == chosen else empty.clear(len(piece)) for piece in pieces)
    return pl.concat((piece.to_frame() for piece in alike), how="vertical_relaxed").to_series()


def _report_strays(
    values: pl.Series, is_stray: pl.Series, files: Sequence[_File], words: int, fatal: bool
) -> None:
    """A column that is mostly numbers or dates never becomes text in silence."""
    rows = is_stray.arg_true()
    kind = "number" if values.dtype.is_numeric() else "date"
    cells = f"1 cell is not a {kind}" if len(rows) == 1 else f"{len(rows):,} cells are not {kind}s"
    if files[0].cells.name is None:
        cells = f"some cells are not {kind}s"
    cause = f"Column {values.name} holds {kind}s, but {cells}{_place(rows[0], files)}."
    remedy = "Correct or empty such cells, or name the words that mean missing with missing="
    if kind == "date":
        remedy += ", or give the pattern with date_format="
    if fatal:
        raise InputError(
            f"{cause} {remedy}. If the column holds codes, pass types={{{values.name}: 'text'}}."
        )
    if words <= _FEW_WORDS:
        warn(f"{cause} It was read as text. {remedy}.")


def _place(row: int, files: Sequence[_File]) -> str:
    for frame, _, name in (file.cells for file in files):
        if name is not None and row < frame.height:
            return f" (first in data row {row + 1:,}{f' of {name}' if len(files) > 1 else ''})"
        row -= frame.height
    return ""
