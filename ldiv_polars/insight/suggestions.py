"""A suggested role for each column of a table. No suggestion quotes a cell."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.insight.profiles import Profile, profiles
from ldiv_polars.space import hints
from ldiv_polars.space.bands import band_order

KEY, REPEATING_KEY, POSTCODE, NAMES = "a key", "a key that repeats", "a postcode", "names of people"

_NEARLY_ALL = 0.9
_FEW_ROWS = 10
_SCHEMA = {
    "column": pl.String(),
    "role": pl.String(),
    "reason": pl.String(),
    "distinct": pl.Int64(),
    "missing": pl.Int64(),
    "top_share": pl.Float64(),
    "max_l": pl.Int64(),
}


@dataclass(frozen=True, eq=False)
class Suggestion:
    column: str
    role: Literal["id", "qi", "other"]
    holds: str
    profile: Profile | None
    """None for a nested column."""

    @property
    def is_banded(self) -> bool:
        """Whether the values are text such as `[70-80)`."""
        if self.profile is None or not 1 < len(texts := _texts(self.profile)) == self.profile.distinct:
            return False
        return not texts.str.contains(r"^\d+$").all() and band_order(texts.to_list()) is not None

    @property
    def rules(self) -> str | None:
        """The rules that the column could meet as the sensitive one, with no row suppressed."""
        if (profile := self.profile) is None or self.role == "id" or not profile.commonest[1]:
            return None
        plain, harmless = (profile.rows // count for count in profile.commonest)
        if profile.dtype.is_numeric() and profile.distinct > max(20, min(profile.rows / 2, 2_000)):
            return "l or t, by bands"
        if plain >= 5 or harmless <= plain:
            return f"l up to {plain:,}, or t"
        alone = f"l up to {plain}; " if plain > 1 else ""
        return f"{alone}l up to {harmless:,} if its commonest value is harmless, or t"


def suggestions(frame: pl.DataFrame | pl.LazyFrame) -> list[Suggestion]:
    found = profiles(frame)
    if not frame.collect_schema() or any(not profile.rows for profile in found.values()):
        raise InputError("The table is empty: it has no rows to scan. Check the source and its filters.")
    return [
        Suggestion(name, *_role(found[name]), found[name])
        if name in found
        else Suggestion(name, "other", "nested values", None)
        for name in frame.collect_schema()
    ]


def header_is_a_row(found: list[Suggestion]) -> bool:
    """Whether the columns' names look like one more person, as in a file that has no header."""
    names = pl.Series([each.column.strip() for each in found], dtype=pl.String)
    if any(hints.contact_by_shape(pl.Series([name])) for name in names):
        return True
    numbers = [int(name) for name in names if name.isdecimal()]
    are_numbered = len(numbers) > 1 and all(after == before + 1 for before, after in pairwise(numbers))

    def is_cell(name: str, each: Suggestion) -> bool:
        if each.holds == NAMES and not hints.contact_by_name(name):
            return hints.are_full_names(pl.Series([name]))
        is_value = each.profile is not None and name in _texts(each.profile)
        return is_value or (hints.is_cell_like(name) and not are_numbered)

    return 3 * sum(map(is_cell, names, found)) >= len(found)


def as_frame(found: list[Suggestion]) -> pl.DataFrame:
    rows = []
    for each in found:
        reason = each.holds if each.rules is None else f"{each.holds}; if sensitive: {each.rules}"
        figures: tuple[float | None, ...] = (None,) * 4
        if (profile := each.profile) is not None:
            top = profile.commonest[0]
            figures = (profile.distinct, profile.missing, top / profile.rows, profile.rows // top)
        rows.append((each.column, each.role, reason, *figures))
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def _role(profile: Profile) -> tuple[Literal["id", "qi", "other"], str]:
    name, dtype, texts = profile.name, profile.dtype, _texts(profile)
    present = profile.rows - profile.missing
    if not profile.distinct:
        return "other", "no values"
    if contact := hints.contact_by_shape(texts):
        return "id", contact
    is_varied = profile.distinct > min(_FEW_ROWS, present / 2)
    if is_varied and not dtype.is_temporal() and (contact := hints.contact_by_name(name)):
        return "id", contact
    is_unique = profile.distinct >= max(_NEARLY_ALL * present, min(_FEW_ROWS, profile.rows))
    is_key = is_unique or hints.is_repeating_key(name, dtype, profile.distinct, present)
    key = KEY if profile.distinct == present else REPEATING_KEY
    if is_key and hints.is_named_as_key(name):
        return "id", key
    if dtype in (pl.Date, pl.Datetime):
        return "qi", "a date"
    if known := hints.known_outside(name, texts.clear() if is_unique and _are_digits(texts) else texts):
        return "qi", known
    if is_key and hints.are_full_names(texts):
        return "id", NAMES
    if is_key and _are_codes(profile, is_unique):
        return "id", key
    if is_unique and len(texts):
        return "id", "text that differs in nearly every row"
    return "other", "nearly unique numbers, unsafe to keep" if is_unique else "no sign that others know it"


def _texts(profile: Profile) -> pl.Series:
    return (
        profile.values.str.strip_chars() if profile.values.dtype == pl.String else pl.Series(dtype=pl.String)
    )


def _are_digits(texts: pl.Series) -> bool:
    return bool(texts.str.contains(r"^\d+$").all())


def _are_codes(profile: Profile, is_unique: bool) -> bool:
    """Serial numbers, or codes of one length. Amounts vary in length, and leave gaps."""
    if profile.dtype.is_integer():
        numbers = profile.values.to_list()
        is_serial = max(numbers) - min(numbers) < 1.05 * profile.distinct
        return (is_unique and is_serial) or (
            min(numbers) >= 10**6 and len({len(str(n)) for n in numbers}) == 1
        )
    texts = _texts(profile)
    return len(texts) > 0 and bool(texts.str.contains(r"^[\w-]{3,}\d[\w-]*$").all())
