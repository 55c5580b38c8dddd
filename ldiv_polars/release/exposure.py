"""Whose row can be picked out of a release by someone who knows what it shows of them."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from ldiv_polars.release.footer import Footer
from ldiv_polars.release.verify import published_qi
from ldiv_polars.space.values import Table, column


class Exposure(NamedTuple):
    singled_out: float
    prosecutor: float
    marketer: float


def singled_out(people: pl.DataFrame, keep: Sequence[str], id: str | None) -> int:
    """The rows whose person is alone in their cluster with their `keep` values."""
    if not keep:
        return 0
    looks = _looks(people.drop_nulls("cluster"), keep, id)
    return round(_chances(looks, "cluster")[0] * looks.height)


def exposure(release: pl.DataFrame, footer: Footer, people: pl.DataFrame, id: str | None) -> Exposure:
    """`people` holds the source's rows and their `cluster`. Give `id` where people have several rows."""
    shown = [*footer.by, *published_qi(release.columns, footer)]
    rows = release if id is None else people.drop_nulls("cluster")
    looks = _looks(rows, footer.keep, id)
    if id is None or footer.form == "anatomy":
        looks = looks.with_columns(rows.select(shown=look(shown)))
    else:
        looks = looks.join(release.select("cluster", shown=look(shown)).unique("cluster"), on="cluster")
    alone = singled_out(people, footer.keep, id) / people["cluster"].count()
    return Exposure(alone, *_chances(looks, "shown")[1:])


def _looks(rows: pl.DataFrame, keep: Sequence[str], id: str | None) -> pl.DataFrame:
    return rows.select(
        "cluster", kept=look(keep), person=pl.int_range(pl.len()) if id is None else column(id)
    )


def look(names: Sequence[str]) -> pl.Expr:
    """Equal for rows that agree in these columns."""
    cells = [column(name).alias(str(place)) for place, name in enumerate(names)]
    return pl.struct(cells).hash() if cells else pl.lit(0)


def _chances(looks: pl.DataFrame, among: str) -> tuple[float, float, float]:
    """Of drawing a row of the right person: the share of rows where it is certain, the largest, the mean."""
    own, rows, top = pl.col("len").cast(pl.Float64), pl.col("rows"), pl.col("top")
    owners = looks.lazy().group_by(among, "kept", "person").len()
    groups = owners.group_by(among, "kept").agg(rows=own.sum(), top=own.max(), squares=(own**2).sum())
    figures = groups.select(
        certain=rows.filter(top == rows).sum() / rows.sum(),
        largest=(top / rows).max(),
        mean=(pl.col("squares") / rows).sum() / rows.sum(),
    )
    certain, largest, mean = Table(looks).run(figures).row(0)
    return certain, largest, round(mean, 12)
