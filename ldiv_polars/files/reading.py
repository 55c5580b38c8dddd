"""The options that settle what a source file leaves open."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from numbers import Number

from ldiv_polars.errors import InputError
from ldiv_polars.space.text import codec_name

TYPES = ("text", "number", "date")
SERIAL = "serial"
"""The date format of spreadsheets' day numbers."""
QUOTES = ("enclosing", "literal")
_NAMED_MARKS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "point": "."}


@dataclass(frozen=True)
class Missing:
    """The codes that mean missing: in every column, and in single columns besides.

    Where `everywhere` is None, the usual markers of the format apply. A column that is listed without any
    code has none at all.
    """

    everywhere: tuple[str, ...] | None = None
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def codes(self, column: str) -> tuple[str, ...]:
        """The codes that the user gave for this column."""
        own = self.columns.get(column)
        return () if own == () else (*(self.everywhere or ()), *(own or ()))

    def keeps_usual(self, column: str) -> bool:
        return self.everywhere is None and self.columns.get(column) != ()


@dataclass(frozen=True)
class Reading:
    """How to read a source. None leaves a matter to be recognised from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    skip_rows: int | None = None
    header_rows: int | None = None
    quotes: str | None = None
    sheet: str | None = None
    missing: Missing = field(default_factory=Missing)
    types: Mapping[str, str] = field(default_factory=dict)


def make_reading(
    encoding: object = None,
    separator: object = None,
    decimal: object = None,
    date_format: object = None,
    skip_rows: object = None,
    header_rows: object = None,
    quotes: object = None,
    sheet: object = None,
    missing: object = None,
    types: object = None,
) -> Reading:
    if skip_rows is not None and (type(skip_rows) is not int or skip_rows < 0):
        raise InputError(f"skip_rows must be a whole number of lines, 0 or more, not {skip_rows!r}.")
    if header_rows is not None and (type(header_rows) is not int or header_rows < 1):
        raise InputError(f"header_rows must be a whole number of rows, 1 or more, not {header_rows!r}.")
    if quotes is not None and str(quotes).strip().lower() not in QUOTES:
        raise InputError(f"quotes must be {' or '.join(QUOTES)}, not {quotes!r}.")
    if sheet is not None and type(sheet) not in (str, int):
        raise InputError(f"sheet must be the name of a sheet, or its number from 1; not {sheet!r}.")
    if date_format is not None and (
        not isinstance(date_format, str) or ("%" not in date_format and date_format != SERIAL)
    ):
        raise InputError(f"date_format must be a pattern such as %d/%m/%Y, or {SERIAL}; not {date_format!r}.")
    return Reading(
        encoding=None if encoding is None else codec_name(str(encoding).strip()),
        separator=_mark("separator", separator, ",;\t|: ^~\x01\x1f"),
        decimal=_mark("decimal", decimal, ".,"),
        date_format=date_format,
        skip_rows=skip_rows,
        header_rows=header_rows,
        quotes=None if quotes is None else str(quotes).strip().lower(),
        sheet=None if sheet is None else str(sheet),
        missing=_missing(missing),
        types=_types(types),
    )


def _mark(option: str, value: object, allowed: str) -> str | None:
    if value is None:
        return None
    mark = _NAMED_MARKS.get(str(value).lower(), str(value))
    if len(mark) != 1 or mark not in allowed:
        choices = ", ".join(repr(choice) for choice in allowed)
        raise InputError(f"{option} must be one of the characters {choices}; not {value!r}.")
    return mark


def _missing(given: object) -> Missing:
    """From a code, a mapping from columns to their codes, or a list of either."""
    if given is None:
        return Missing()
    entries = _several(given)
    tables = [entry for entry in entries if isinstance(entry, Mapping)]
    general = _codes([entry for entry in entries if not isinstance(entry, Mapping)])
    columns: dict[str, tuple[str, ...]] = {}
    for name, codes in (pair for table in tables for pair in table.items()):
        columns[str(name)] = (*columns.get(str(name), ()), *filter(None, _codes(_several(codes))))
    return Missing(general if general or not tables else None, columns)


def _several(given: object) -> list[object]:
    return list(given) if isinstance(given, list | tuple | set | frozenset | range) else [given]


def _codes(codes: list[object]) -> tuple[str, ...]:
    for code in codes:
        if not isinstance(code, str | Number | date | None):
            raise InputError(
                f"missing must list words, numbers or dates, or map columns to such lists; not {code!r}."
            )
    return tuple(str(code).strip() for code in codes)


def _types(types: object) -> dict[str, str]:
    if types is None:
        return {}
    if not isinstance(types, Mapping):
        raise InputError(f"types must map each column's name to one of {', '.join(TYPES)}.")
    checked = {str(name): str(kind).strip().lower() for name, kind in types.items()}
    for name, kind in checked.items():
        if kind not in TYPES:
            raise InputError(f"Column {name!r} has the unknown type {kind!r}. Use {', '.join(TYPES)}.")
    return checked
