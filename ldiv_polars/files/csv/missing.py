"""Which cells mean missing: by the usual markers of text files, or by the user's codes."""

import re
from collections.abc import Sequence
from decimal import Decimal

import polars as pl

PLAIN_MARKERS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "NaN", "nan", "\\N")
"""These mean missing even where a history holds them as values. A spreadsheet's other errors do not."""
MARKERS = (*PLAIN_MARKERS, "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!")
MARKERS_AMONG_NUMBERS = (
    "na",
    "n/a",
    "n.a.",
    "nan",
    "nat",
    "null",
    "none",
    "?",
    "-",
    "--",
    ".",
    "\u2013",
    "\u2014",
)
"""These can be real categories, so they mean missing only among numbers and dates. In lower case."""

# A code with a leading zero, such as 097, is a word.
_NUMBER = re.compile(
    r"[+-]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:e[+-]?[0-9]{1,3})?|inf|infinity)", re.IGNORECASE
)
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))(?:\.0+)?")


def is_coded(text: pl.Expr, codes: Sequence[str]) -> pl.Expr:
    """Whether a cell of text is one of the codes. A program may have written the code 97 as 97.0."""
    whole = [found[1] for code in codes if (found := _WHOLE.fullmatch(code))]
    return text.is_in([*codes, *(number + end for number in whole for end in ("", ".0", ".00", ",0", ",00"))])


def is_coded_number(cells: pl.Expr, dtype: pl.DataType, codes: Sequence[str]) -> pl.Expr:
    """Whether a number equals one of the codes. Those that the dtype cannot hold match nothing."""
    numbers = [Decimal(code) for code in codes if _NUMBER.fullmatch(code)]
    if dtype.is_float():
        held = pl.Series([float(number) for number in numbers], dtype=pl.Float64).cast(dtype)
    else:
        scale = dtype.scale if isinstance(dtype, pl.Decimal) else 0
        exact = [
            n for n in numbers if n.is_finite() and n.scaleb(scale) == n.scaleb(scale).to_integral_value()
        ]
        held = pl.Series([f"{number:.{scale}f}" for number in exact], dtype=pl.String).cast(
            dtype, strict=False
        )
    return cells.is_in(held.drop_nulls().implode())
