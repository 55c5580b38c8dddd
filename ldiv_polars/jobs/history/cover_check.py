"""The part of the check of a release that is about harmless values. It shares no code with the engine.

`people` has a line for each known person in the release's table: `cluster` and `signature` as the file shows
them, or null; `class`, which is null for a harmless value; and `cleared`, which says whether earlier releases
showed the person among harmless values alone, and is null for a newcomer.
"""

import polars as pl

_SHOWN = pl.col("cluster").is_not_null()
_ALL_HARMLESS = pl.col("signature").list.len() == 0


def faults_of_cleared(people: pl.DataFrame, l: int) -> dict[str, int]:
    """Whoever was shown to be harmless hides nobody, and whoever hid someone is not shown to be harmless."""
    mixed = people.filter(_SHOWN, ~_ALL_HARMLESS, pl.col("cleared").any().over("cluster"))
    withheld = people.filter(~_SHOWN, "cleared")
    others_left = people.filter("cleared", _ALL_HARMLESS).height > 0
    return {
        "a person who hid a protected value is shown among harmless ones alone": people.filter(
            _ALL_HARMLESS, ~pl.col("cleared")
        ).height,
        "a person who was known to be harmless shares a protected value with others who were not": (
            mixed.filter(pl.col("cleared").ne_missing(True)).height
        ),
        "too few people share the suspicion of a change": _over(mixed, "cluster", l),
        "a changed person is withheld among too few others": others_left
        and _over(withheld.with_columns(group=0), "group", l),
    }


def faults_of_covers(people: pl.DataFrame, covers: pl.DataFrame, number: int, l: int) -> dict[str, int]:
    """A cover is withheld as one, from the release `first` until before `end`, when all of it is there."""
    members = covers.filter(pl.col("first") <= number).join(people, on="person", how="left")
    lasting = members.filter(pl.col("end").is_null() | (pl.col("end") > number))
    new = lasting.filter(pl.col("first") == number, pl.col("cleared").any().over("cover"))
    exposed = people.filter(~_SHOWN, "cleared", pl.col("class").is_not_null())
    return {
        "a person is published without the others that they were withheld with": (
            lasting.filter(_SHOWN).height + members.filter(pl.col("value").is_null(), end=number).height
        ),
        "a changed person is withheld without enough others like them": (
            exposed.join(lasting, on="person", how="anti").height
            + new.filter(pl.col("cleared").ne_missing(True)).height
            + _over(new, "cover", l)
        ),
    }


def _over(people: pl.DataFrame, group: str, l: int) -> int:
    """How many people hold a protected class that has more than 1/l of their group."""
    too_many = pl.len().over(group, "class") * l > pl.len().over(group)
    return people.filter(pl.col("class").is_not_null(), too_many).height
