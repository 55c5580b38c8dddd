"""Guards against a release that passes its audit and still protects nobody. All work on lazy frames."""

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.space.layout import Layout
from ldiv_polars.space.values import Table, column, comparable
from ldiv_polars.wording import counted, warn

_NEARLY_ALL = 0.9
_FEW_ROWS = 10
_FEW_VALUES = 20
_MANY_VALUES = 2_000
_HIGH_LOSS = 0.5


def check_people(frame: pl.DataFrame | pl.LazyFrame, id: str, fold: bool) -> None:
    """Refuse a table where one person could fill a cluster with their own rows."""
    table = Table(frame)
    people = (
        table.frame.select(person=comparable(column(id), table.schema[id], fold)).group_by("person").len()
    )
    known = pl.col("person").is_not_null()
    repeated, unknown = table.run(
        people.select(
            repeated=(known & (pl.col("len") > 1)).sum(), unknown=pl.col("len").filter(~known).sum()
        )
    ).row(0)
    judge_people(id, repeated, unknown, fold and table.schema[id] == pl.String)


def judge_people(id: str, repeated: int, unknown: int, folded: bool) -> None:
    if unknown:
        raise InputError(
            f"Column {id!r} (id) is missing in {counted(unknown, 'row')}, so they may all be one person's. "
            "Fill in the key, or drop these rows."
        )
    if repeated:
        aside = " (letter case and padding aside)" if folded else ""
        raise InputError(
            f"Column {id!r} (id) has {counted(repeated, 'key')} with several rows{aside}. One person's rows "
            "could fill a cluster, which would then hide nobody. Keep one row for each person first: "
            f"df.unique({id!r}, keep='last', maintain_order=True)."
        )


def warn_of_fine_values(layout: Layout) -> None:
    sensitive = layout.sensitive
    if sensitive is None or not (sensitive.values.dtype.is_numeric() or sensitive.values.dtype.is_temporal()):
        return
    present = int(sensitive.counts[: len(sensitive.present)].sum())
    if len(sensitive) > min(max(_FEW_VALUES, present / 2), _MANY_VALUES):
        warn(
            f"The sensitive column {sensitive.name!r} is numeric and nearly unique, with {len(sensitive):,} "
            "distinct values. A cluster's values can all differ and still be almost equal. "
            "Bin it into bands first, for instance with qcut."
        )


def warn_of_kept_columns(frame: pl.DataFrame | pl.LazyFrame, layout: Layout) -> None:
    table, sensitive = Table(frame), layout.roles.sensitive
    value = pl.lit(0) if sensitive is None else column(sensitive)
    for name in layout.roles.keep:
        pairs = table.frame.select(kept=comparable(column(name), table.schema[name], False), value=value)
        counts = pairs.drop_nulls("kept").group_by("kept", "value").len()
        groups = counts.group_by("kept").agg(rows=pl.col("len").sum(), top=pl.col("len").max())
        distinct, rows, guessed = table.run(groups.select(pl.len(), pl.col("rows", "top").sum())).row(0)
        judge_kept_column(name, sensitive, distinct, rows, guessed)


def judge_kept_column(name: str, sensitive: str | None, distinct: int, rows: int, guessed: int) -> None:
    """`guessed` counts the rows that hold the commonest sensitive value of their kept value."""
    if rows < _FEW_ROWS:
        return
    if distinct >= _NEARLY_ALL * rows:
        warn(
            f"The keep column {name!r} looks like a key: nearly all of its values are unique. Whoever "
            "knows one finds that person's row. Leave it out of keep, or make it a quasi-identifier."
        )
    # One row of each group is guessed right by construction, so it is not counted.
    elif sensitive is not None and guessed - distinct >= _NEARLY_ALL * (rows - distinct) >= _FEW_ROWS / 2:
        warn(
            f"The keep column {name!r} determines the sensitive column {sensitive!r} in nearly every "
            "row, so it gives away what the clusters hide. Leave it out of keep."
        )


def warn_of_high_loss(ncp: float) -> None:
    if ncp > _HIGH_LOSS:
        warn(
            f"The release has lost most of its information: its NCP is {ncp:.3f}, above {_HIGH_LOSS}. "
            "Lower l, or use fewer quasi-identifiers."
        )
