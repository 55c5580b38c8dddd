"""Numbers as people write them: decimal points or commas, grouped thousands, a currency sign."""

import polars as pl

_GROUPS = {".": "[, '\u2019]", ",": "[. '\u2019]"}
_UNIT = r"^[$€£¥] ?| ?[$€£¥%]$"


def plain_numbers(text: pl.Series) -> pl.Series | None:
    """The fast way, for a column in which every cell is a number as a program would write it."""
    for dtype in (pl.Int64, pl.Float64):
        if text.drop_nulls().head(20).cast(dtype, strict=False).has_nulls():
            continue
        numbers = text.cast(dtype, strict=False)
        if numbers.null_count() == text.null_count():
            return numbers
    return None


def is_code(text: pl.Series) -> bool:
    """Digits that a number would not keep: leading zeros, or more than 64 bits hold."""
    if text.str.contains(r"^0[0-9]+(?:\.[0-9]+)?$").any():
        return True
    long = text.filter(text.str.len_bytes() > 18)
    return long.filter(long.str.contains(r"^-?[0-9]+$")).cast(pl.Int64, strict=False).has_nulls()


def spell_plainly(text: pl.Series, decimal: str, drop_unit: bool) -> pl.Series:
    """Each cell as a program would write its number, or null where it is none with this decimal mark."""
    text = text.str.normalize("NFKC").str.replace("\u2212", "-", literal=True)
    if drop_unit and text.str.extract(f"({_UNIT})").str.strip_chars().drop_nulls().n_unique() == 1:
        text = text.str.replace(_UNIT, "")
    group, mark = _GROUPS[decimal], f"[{decimal}]"
    integers = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    number = (
        f"^([+-]?(?:(?:{integers}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity)))$"
    )
    return text.str.extract(number).str.replace_all(group, "").str.replace(",", ".", literal=True)


def is_spelled_as_code(words: pl.Series) -> bool:
    """Whether numbers have zeros that no writer of numbers would add: 007, or 250.10 beside 401.9."""
    if words.str.contains(r"^[+-]?0[0-9]").any():
        return True
    decimals = words.str.extract(r"^[0-9]+\.([0-9]+)$").drop_nulls()
    return decimals.str.len_bytes().n_unique() > 1 and decimals.str.contains(".0$").any()
