"""Values as the text of the form "labels", and that text as values again."""

import json
import re

import polars as pl

_AMBIGUOUS = r'[,{}\[\]"\p{Cc}]|^\s|\s$|^(\*|null)$'
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)(?:\.(\d+))?S)?")
_DIGITS = {"ms": 3, "us": 6, "ns": 9}
_GUESSES: tuple[pl.DataType, ...] = (
    *(pl.Int64(), pl.Int128(), pl.Float64(), pl.Boolean(), pl.Date(), pl.Time()),
    *(pl.Datetime(unit) for unit in ("us", "ms", "ns")),
    *(pl.Duration(unit) for unit in ("us", "ns")),
)


def as_text(values: pl.Series) -> pl.Series:
    """Text that reads back as exactly the value. A label that could be taken for syntax is a JSON string."""
    if values.dtype.is_temporal():
        return values.dt.to_string("iso")
    if values.dtype == pl.Float16:
        # Polars would write the digits of a Float32.
        return pl.Series(values.to_numpy().astype(str)).set(values.is_null(), None)
    if values.dtype == pl.Binary:
        return "0x" + values.bin.encode("hex")
    if values.dtype != pl.String:
        return values.cast(pl.String)
    risky = values.filter(values.str.contains(_AMBIGUOUS)).unique().to_list()
    return (
        values.replace(risky, [json.dumps(text, ensure_ascii=False) for text in risky]) if risky else values
    )


def from_text(text: pl.Series, dtype: pl.DataType) -> pl.Series:
    """The values of unquoted text, or null where it is no value of this dtype."""
    if isinstance(dtype, pl.Datetime):
        pattern = "%Y-%m-%d %H:%M:%S%.f" + ("" if dtype.time_zone is None else "%:z")
        return text.str.replace("T", " ").str.strptime(dtype, pattern, strict=False)
    if dtype == pl.Date:
        return text.str.to_date("%Y-%m-%d", strict=False)
    if dtype == pl.Time:
        return text.str.to_time("%H:%M:%S%.f", strict=False)
    if isinstance(dtype, pl.Duration):
        ticks = [_ticks(cell or "", _DIGITS[dtype.time_unit]) for cell in text]
        return pl.Series(text.name, ticks, pl.Int64, strict=False).cast(dtype)
    if dtype == pl.Boolean:
        truths = {"true": True, "false": False}
        return text.str.to_lowercase().replace_strict(truths, default=None, return_dtype=pl.Boolean)
    if dtype == pl.Binary:
        return text.str.strip_prefix("0x").str.decode("hex", strict=False)
    return (text.cast(pl.Float64, strict=False) if dtype == pl.Float16 else text).cast(dtype, strict=False)


def guessed_dtype(text: pl.Series) -> pl.DataType:
    """For a file without a legend: the first dtype whose values would be written as exactly this text."""
    text = text.drop_nulls().unique()
    if text.is_empty():
        return pl.String()
    if text.str.contains(r"^[\d-]+ [\d:.]+[+-]\d\d:\d\d$").all():
        return pl.Datetime("ns" if text.str.contains(r"\.\d{9}").any() else "us", "UTC")
    decimal = pl.Decimal(38, min(38, len(text[0].partition(".")[2])))
    guesses = (dtype for dtype in (*_GUESSES, decimal) if as_text(from_text(text, dtype)).equals(text))
    return next(guesses, pl.String())


def _ticks(text: str, digits: int) -> int | None:
    if (found := _DURATION.fullmatch(text)) is None:
        return None
    sign, *whole, fraction = found.groups("")
    seconds = sum(int(part or 0) * size for part, size in zip(whole, (86_400, 3_600, 60, 1), strict=True))
    return int(f"{sign}{seconds}{fraction.ljust(digits, '0')[:digits]}")
