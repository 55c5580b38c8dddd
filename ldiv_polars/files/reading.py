"""The options that settle what a source file leaves open."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ldiv_polars.errors import InputError
from ldiv_polars.space.text import codec_name

TYPES = ("text", "number", "date")
_NAMED_MARKS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "point": "."}


@dataclass(frozen=True)
class Reading:
    """How to read a CSV or TSV file. None leaves a matter to be recognised from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    skip_rows: int | None = None
    missing: tuple[str, ...] | None = None
    types: Mapping[str, str] = field(default_factory=dict)


def make_reading(
    encoding: object = None,
    separator: object = None,
    decimal: object = None,
    date_format: object = None,
    skip_rows: object = None,
    missing: object = None,
    types: object = None,
) -> Reading:
    if skip_rows is not None and (type(skip_rows) is not int or skip_rows < 0):
        raise InputError(f"skip_rows must be a whole number of lines, 0 or more, not {skip_rows!r}.")
    if date_format is not None and (not isinstance(date_format, str) or "%" not in date_format):
        raise InputError(f"date_format must be a pattern such as %d/%m/%Y, not {date_format!r}.")
    return Reading(
        encoding=None if encoding is None else codec_name(str(encoding).strip()),
        separator=_mark("separator", separator, ",;\t|: ^~\x01\x1f"),
        decimal=_mark("decimal", decimal, ".,"),
        date_format=date_format,
        skip_rows=skip_rows,
        missing=_markers(missing),
        types=_types(types),
    )


def _mark(option: str, value: object, allowed: str) -> str | None:
    if value is None:
        return None
    mark = _NAMED_MARKS.get(str(value).lower(), str(value))
    if len(mark) != 1 or mark not in allowed:
        choices = ", ".join(repr(choice) for choice in allowed[:4])
        raise InputError(f"{option} must be one character, such as {choices}; not {value!r}.")
    return mark


def _markers(missing: object) -> tuple[str, ...] | None:
    if missing is None:
        return None
    markers = missing if isinstance(missing, list | tuple | set) else [missing]
    return tuple(str(marker).strip() for marker in markers)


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
