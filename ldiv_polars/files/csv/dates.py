"""Dates and times as people write them. The order of day and month is never guessed."""

import re
import warnings
from typing import Literal

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.files.reading import SERIAL
from ldiv_polars.wording import warn

_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CLOCK = r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?: ?(?i:am|pm))?"
_END = rf"(?:[T ]{_CLOCK}(?: ?(?:Z|UTC|[+-][0-9:]{{2,5}}))?)?$"
_YEAR_FIRST = rf"^[0-9]{{4}}[-/.][0-9]{{1,2}}[-/.][0-9]{{1,2}}{_END}"
_DAY_AND_MONTH = (
    rf"(?:[0-9]{{1,2}}(?:[-/. ](?:[0-9]{{1,2}}|{_MONTH})[-/. ]|{_MONTH})|{_MONTH} [0-9]{{1,2}},? )"
)
_YEAR_LAST = rf"^{_DAY_AND_MONTH}[0-9]{{4}}{_END}"
_SHORT_YEAR = (
    rf"^(?:[0-9]{{1,2}}/[0-9]{{1,2}}/|[0-3][0-9]\.[01][0-9]\.|[0-9]{{1,2}}-{_MONTH}-)[0-9]{{2}}{_END}"
)

_DATE_NAME = re.compile(r"date\b|datum\b|\b(date|dob|born|birthday|fecha)\b", re.IGNORECASE)
_UNAMBIGUOUS = ("%d.%m.%Y", "%d %B %Y", "%d-%B-%Y", "%d/%B/%Y", "%d%B%Y", "%B %d, %Y", "%B %d %Y")
_CLOCKS = ("%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p")


def read_dates(text: pl.Series, date_format: str | None, where: str) -> pl.Series | None:
    """Distinct cells as dates or times, null where one is neither; None if the column holds none.

    `where` names the column for messages, and its file if there are several.
    """
    if date_format is not None and date_format != SERIAL:
        # %Y would take the 24 of 01/02/24 for the year 24.
        dates = _parse(_only(text, "(?s)^.*[0-9]{4}.*$") if "%Y" in date_format else text, (date_format,))
        if dates.count():
            return dates
    if text.str.contains(_YEAR_FIRST).any():
        return _parse(_only(text, _YEAR_FIRST), ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d"))
    if text.str.contains(_YEAR_LAST).any():
        return _read_year_last(_only(text, _YEAR_LAST), where)
    if text.str.contains(_SHORT_YEAR).all():
        raise InputError(
            f"Column {where} has dates with two-digit years, which leave the century open. "
            "Export them with four digits; or give their pattern, such as date_format='%d/%m/%y', which "
            f"reads 00 to 69 as 2000 to 2069; or keep them as text with types={{{text.name}: 'text'}}."
        )
    if text.str.contains(f"^{_CLOCK}$").all():
        clocks = pl.select(pl.coalesce(text.str.to_time(clock, strict=False) for clock in _CLOCKS))
        return None if clocks.to_series().has_nulls() else clocks.to_series()
    return None


def read_serials(text: pl.Series) -> pl.Series:
    """A spreadsheet's day numbers as dates or times; null before March 1900, where its calendar is wrong."""
    days = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    seconds = pl.select(pl.when(days.is_between(61, 2_958_466)).then((days - 25_569) * 86_400)).to_series()
    stamps = (seconds.round().cast(pl.Int64) * 1_000_000).cast(pl.Datetime("us"))
    return stamps.dt.date() if (seconds % 86_400 == 0).all() else stamps


def warn_of_serials(name: str, numbers: pl.Series) -> None:
    """Only a column's name can tell a date that lost its format from a number."""
    words = re.sub("(?<=[a-z])(?=[A-Z])|_", " ", name)
    if _DATE_NAME.search(words) and numbers.is_between(3_000, 60_000).all():
        warn(
            f"Column {name!r} was read as numbers, which look like a spreadsheet's serial dates. "
            f"If they are, pass types={{{name!r}: 'date'}} with date_format={SERIAL!r}; "
            f"if not, types={{{name!r}: 'number'}}."
        )


def _only(text: pl.Series, pattern: str) -> pl.Series:
    return text.str.extract(pattern, 0)


def _read_year_last(text: pl.Series, where: str) -> pl.Series:
    day_first = _parse(text, ("%d/%m/%Y", "%d-%m-%Y", *_UNAMBIGUOUS))
    month_first = _parse(text, ("%m/%d/%Y", "%m-%d-%Y", *_UNAMBIGUOUS))
    if day_first.count() == month_first.count() and not day_first.equals(month_first):
        raise InputError(
            f"The dates in column {where} can be read with the day or the month first. "
            "Say which with date_format='%d/%m/%Y' or date_format='%m/%d/%Y'."
        )
    return max(day_first, month_first, key=pl.Series.count)


def _parse(text: pl.Series, days: tuple[str, ...]) -> pl.Series:
    """Dates where no cell has a time of day; UTC where cells have offsets."""
    text = text.str.replace(r"([0-9])T([0-9])", "$1 $2")
    days = tuple(day.replace("%dT%", "%d %") for day in days)
    if any(code in day for day in days for code in ("%H", "%I", "%T", "%R")):
        return _first_fit(text, days)
    if not text.str.contains(":", literal=True).any():
        return _first_fit(text, days).dt.date()
    timed = tuple(f"{day} {clock}" for day in days for clock in _CLOCKS)
    zoned = text.str.replace(r" ?(?:Z|UTC)$", "+00:00").str.replace(r" ([+-][0-9:]+)$", "$1")
    if zoned.str.contains(r":[0-9.]+[+-][0-9:]+$").any():
        return _first_fit(zoned, tuple(f"{pattern}%#z" for pattern in timed))
    return _first_fit(text, timed + days)


def _first_fit(text: pl.Series, patterns: tuple[str, ...]) -> pl.Series:
    stamps = _first_fit_in("us", text, patterns)
    # Nanoseconds reach only from 1677 to 2262, and SQL Server writes 9999-12-31 with seven decimals.
    fine = text.str.contains(r":[0-9]{2}\.[0-9]{7}").any() and stamps.dt.year().is_between(1678, 2261).all()
    return _first_fit_in("ns", text, patterns) if fine else stamps


def _first_fit_in(unit: Literal["us", "ns"], text: pl.Series, patterns: tuple[str, ...]) -> pl.Series:
    def attempt(pattern: str) -> pl.Series:
        try:
            with warnings.catch_warnings(action="ignore", category=pl.exceptions.ChronoFormatWarning):
                return text.str.to_datetime(pattern, time_unit=unit, strict=False, cache=False)
        except pl.exceptions.PolarsError:
            raise InputError(f"date_format {pattern!r} is not a pattern such as %d/%m/%Y.") from None

    stamps = attempt(patterns[0])
    for pattern in patterns[1:]:
        if stamps.null_count() > text.null_count():
            stamps = stamps.zip_with(stamps.is_not_null(), attempt(pattern))
    return stamps
