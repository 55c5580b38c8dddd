"""The figures of a report. They are counts and shares: none is a person's row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.verify import published_qi
from ldiv_polars.space.values import Table, column, comparable


@dataclass(frozen=True)
class Risk:
    """What someone learns who knows a person's quasi-identifiers, and that the person is in the table."""

    rows: int
    smallest_group: int
    unique: int
    """Rows that look like no other."""
    bands: tuple[int, int, int, int]
    """Rows by the chance of the best guess: at most 1/l, at most a half, below certainty, and certain."""
    worst_chance: float
    mean_chance: float


@dataclass(frozen=True, eq=False)
class Findings:
    name: str
    footer: Footer
    before: Risk
    after: Risk
    max_radius: float
    lower_bound: float
    loss: Mapping[str, float]
    sizes: Longs
    radii: Floats | None
    suppressed: int
    suppressed_values: Sequence[tuple[str | None, int, int]]
    """Each sensitive value that lost rows, with how many it lost and how many it had; the most first."""
    notices: Sequence[str]


def findings_of(
    source: pl.DataFrame | pl.LazyFrame,
    release: pl.DataFrame | pl.LazyFrame,
    footer: Footer,
    *,
    name: str,
    max_radius: float,
    lower_bound: float,
    loss: Mapping[str, float],
    radii: Floats | None,
    suppressed: pl.DataFrame | pl.LazyFrame,
    notices: Sequence[str] = (),
    fold: bool = True,
) -> Findings:
    """`suppressed` holds the source's rows that were left out. Lazy frames are only aggregated."""
    published, left_out = Table(release), Table(suppressed)
    shown = [*footer.by, *published_qi(published.schema.names(), footer)]
    return Findings(
        name=name,
        footer=footer,
        before=_risk(Table(source), [*footer.by, *footer.qi], footer, fold),
        after=_risk(published, shown, footer, fold),
        max_radius=max_radius,
        lower_bound=lower_bound,
        loss=loss,
        sizes=published.counts("cluster")["count"].cast(pl.Int64).to_numpy(),
        radii=radii,
        suppressed=left_out.summary(rows=pl.len()).item(),
        suppressed_values=_lost_values(Table(source), left_out, footer.rule.column, fold),
        notices=notices,
    )


def _risk(table: Table, names: list[str], footer: Footer, fold: bool) -> Risk:
    keys = {f"key{position}": column(name) for position, name in enumerate(names)}
    if footer.rule.column is None:
        groups = table.frame.select(**keys).group_by(*keys).agg(rows=pl.len()).with_columns(top=1)
    else:
        cells = table.frame.select(**keys, value=column(footer.rule.column)).group_by(*keys, "value").len()
        dtype, weight = table.schema[footer.rule.column], pl.col("len").cast(pl.Float64)
        if isinstance(dtype, pl.List):  # An anatomy's row holds each listed value with an equal share.
            cells = cells.with_columns(weight / pl.col("value").list.len()).explode(
                "value", empty_as_null=True
            )
        else:
            cells = cells.with_columns(weight, comparable(pl.col("value"), dtype, fold).alias("value"))
        counts = cells.group_by(*keys, "value").agg(pl.col("len").sum())
        groups = counts.group_by(*keys).agg(rows=pl.col("len").sum().round(), top=pl.col("len").max())
    rows, chance = pl.col("rows").cast(pl.Int64), pl.col("top") / pl.col("rows")
    band = pl.sum_horizontal(chance > 1 / footer.rule.size + 1e-12, chance > 0.5 + 1e-12, chance >= 1)
    found = table.run(
        groups.select(
            rows.sum(),
            rows.min().alias("smallest"),
            (rows == 1).sum().alias("unique"),
            chance.max().alias("worst"),
            (pl.col("top").sum() / rows.sum()).alias("mean"),
            *(rows.filter(band == position).sum().alias(str(position)) for position in range(4)),
        )
    ).row(0)
    return Risk(found[0], found[1], found[2], found[5:], found[3], found[4])


def _lost_values(
    source: Table, left_out: Table, name: str | None, fold: bool
) -> list[tuple[str | None, int, int]]:
    if name is None:
        return []
    key = comparable(pl.col("value"), source.schema[name], fold).alias("key")
    had = source.counts(name).group_by(key).agg(had=pl.col("count").sum())
    lost = (
        left_out.counts(name)
        .sort("count", "value")
        .group_by(key)
        .agg(pl.col("value").last(), pl.col("count").sum())
    )
    both = lost.join(had, on="key", nulls_equal=True).sort("count", "key", descending=[True, False])
    return [(None if key is None else str(value), count, had) for key, value, count, had in both.iter_rows()]
