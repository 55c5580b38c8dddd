"""Text cells to typed columns. What can be read in two ways is refused, with the flag that settles it."""

from collections.abc import Collection

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files.csv.dates import read_dates
from ldiv_polars.files.csv.numbers import is_code, plain_numbers, spell_plainly
from ldiv_polars.files.reading import Reading
from ldiv_polars.wording import warn

MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "NaN", "nan", "\\N")
# These can be real categories, so they mean "missing" only among numbers and dates.
_ALSO_MISSING = ("na", "n/a", "n.a.", "nan", "nat", "null", "none", "?", "-", "--", ".", "\u2013", "\u2014")
_FEW_WORDS = 3


def type_columns(
    cells: pl.DataFrame, separator: str, reading: Reading, measured: Collection[str]
) -> pl.DataFrame:
    """`measured` names the quasi-identifiers, in which a stray word is an error and not a notice.

    Besides the user's types, `reading.types` may hold two that follow from a column's kind: "measure" for
    numbers or dates, and "code" for whole numbers or else text.
    """
    # Meanwhile a column bears its name in quotes, as messages show it: Polars takes ^a$ for a pattern.
    columns = [_without_markers(column.alias(repr(column.name)), reading) for column in cells]
    parser = _ColumnParser(columns, separator, reading)
    named = zip(cells.columns, columns, strict=True)
    return pl.DataFrame(
        {name: parser.read(column, reading.types.get(name), name in measured) for name, column in named}
    )


def _without_markers(column: pl.Series, reading: Reading) -> pl.Series:
    text = _blank(column, column.is_in(["", *(MISSING if reading.missing is None else reading.missing)]))
    if reading.missing is None and (column == "NA").any() and text.count():
        codes = text.drop_nulls().str.contains("^[A-Z]{2}$").all()
        if codes:
            warn(
                f"NA in column {column.name} was read as missing. If it is a code like the column's other "
                "values, list the markers of missing values yourself: --missing '' for empty cells only."
            )
    return text


def _blank(column: pl.Series, where: pl.Series) -> pl.Series:
    return column.set(where.fill_null(False), None) if where.any() else column


class _ColumnParser:
    def __init__(self, columns: list[pl.Series], separator: str, reading: Reading) -> None:
        self.columns = columns
        self.separator = separator
        self.reading = reading

    def read(self, column: pl.Series, declared: str | None, measured: bool) -> pl.Series:
        if declared == "text" or not column.count():
            return column.cast(pl.Float64) if declared in ("number", "measure") else column
        if declared in (None, "measure") and self._fits_date_format(column):
            declared = "date"
        if declared in (None, "code") and is_code(column):
            return column
        if declared == "code":
            # pandas writes whole numbers as 12.0 once one is missing.
            integers = column.str.strip_suffix(".0").cast(pl.Int64, strict=False)
            return integers if integers.null_count() == column.null_count() else column
        if declared != "date" and (numbers := self._plain_numbers(column)) is not None:
            return numbers
        words = column.drop_nulls().unique()
        if self.reading.missing is None:
            words = words.filter(~words.str.to_lowercase().is_in(_ALSO_MISSING))
        if words.is_empty():
            return column.cast(pl.Float64, strict=False) if declared in ("number", "measure") else column
        values = self._values(words, declared, measured)
        strays = words.filter(values.is_null())
        if strays.is_empty():
            return column.replace_strict(words, values, default=None, return_dtype=values.dtype)
        if declared is not None or 2 * len(strays) < len(words) or _is_minority(strays, words, column):
            _report_strays(column, strays, values.dtype, fatal=measured or declared is not None)
        return column

    def _plain_numbers(self, column: pl.Series) -> pl.Series | None:
        numbers, decimal = plain_numbers(column), self.reading.decimal
        point_is_sure = decimal == "." or (decimal is None and self.separator != ";")
        return numbers if numbers is not None and (point_is_sure or numbers.dtype.is_integer()) else None

    def _values(self, words: pl.Series, declared: str | None, measured: bool) -> pl.Series:
        """What each distinct cell stands for, or null."""
        if declared is None and words.str.to_lowercase().is_in(["true", "false"]).all():
            return words.str.to_lowercase() == "true"
        dates = None if declared == "number" else read_dates(words, self.reading.date_format)
        if dates is not None and dates.count():
            return dates
        return (
            pl.Series(dtype=pl.Date).clear(len(words))
            if declared == "date"
            else self._numbers(words, measured)
        )

    def _fits_date_format(self, column: pl.Series) -> bool:
        """Dates such as 20240131 are numbers too, unless the user gave their pattern."""
        pattern = self.reading.date_format
        if pattern is None or not column.str.contains("^[0-9]{8}$").all():
            return False
        dates = read_dates(column.drop_nulls().unique(), pattern)
        return dates is not None and not dates.has_nulls()

    def _numbers(self, words: pl.Series, measured: bool) -> pl.Series:
        if self.reading.decimal is not None:
            plain = spell_plainly(words, self.reading.decimal, measured)
        else:
            point, comma = (spell_plainly(words, mark, measured) for mark in ".,")
            plain = max(point, comma, key=pl.Series.count)
            if point.count() == comma.count() == len(words) and not point.equals(comma):
                plain = point if self._decimal_mark(words) == "." else comma
        numbers = plain_numbers(plain)
        return plain.cast(pl.Float64, strict=False) if numbers is None else numbers

    def _decimal_mark(self, words: pl.Series) -> str:
        """For a column of numbers like 1,234: the mark that the table's other columns use."""
        if self.separator != ";" and not words.str.contains(",", literal=True).any():
            return "."
        marks = set()
        for column in self.columns:
            others = column.drop_nulls().unique()
            fitting = [mark for mark in ".," if not spell_plainly(others, mark, False).has_nulls()]
            if len(fitting) == 1:
                marks.add(fitting[0])
        if len(marks) != 1:
            raise InputError(
                f"Column {words.name} has numbers like 1,234 or 1.234, whose mark may set off decimals or "
                "thousands. Name the decimal mark: --decimal point or --decimal comma."
            )
        return marks.pop()


def _is_minority(strays: pl.Series, words: pl.Series, column: pl.Series) -> bool:
    return bool(2 * column.is_in(strays.implode()).sum() <= column.is_in(words.implode()).sum())


def _report_strays(column: pl.Series, strays: pl.Series, dtype: pl.DataType, fatal: bool) -> None:
    """A column that is mostly numbers or dates never becomes text in silence."""
    rows = column.is_in(strays.implode()).arg_true()
    kind = "number" if dtype.is_numeric() else "date"
    cells = f"1 cell is not a {kind}" if len(rows) == 1 else f"{len(rows):,} cells are not {kind}s"
    cause = f"Column {column.name} holds {kind}s, but {cells} (first in data row {rows[0] + 1:,})."
    remedy = "Correct or empty such cells, or name the words that mean missing with --missing"
    if kind == "date":
        remedy += ", or give the pattern with --date-format"
    if fatal:
        raise InputError(f"{cause} {remedy}. If the column holds codes, pass --type {column.name}=text.")
    if len(strays) <= _FEW_WORDS:
        warn(f"{cause} It was read as text. {remedy}.")
