"""What a builder hands to the protocol: a release that is not written yet, and its figures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl

from ldiv_polars import guards
from ldiv_polars.arrays import Floats, Longs
from ldiv_polars.pipeline import Result
from ldiv_polars.release.forms import cluster_column
from ldiv_polars.space.layout import Layout


@dataclass(frozen=True, eq=False)
class Part:
    """Whole clusters of a release, numbered from `first` on, that one process can hold."""

    first: int
    clusters: int
    rows: int


class Figures(NamedTuple):
    """What a clustering says of itself. `loss` holds the NCP of each quasi-identifier."""

    suppressed: int
    max_radius: float
    lower_bound: float
    factor: int | None
    loss: dict[str, float]
    lost: list[Longs]
    """For each sensitive column: the suppressed rows of each value."""
    singled_out: int = 0

    @classmethod
    def of(cls, result: Result, rows: pl.DataFrame) -> "Figures":
        return cls(
            result.suppressed,
            result.max_radius,
            result.lower_bound,
            result.factor,
            result.loss,
            result.lost,
            result.singled_out(rows),
        )


class Evidence(NamedTuple):
    """What the report and the assessment need of the private table."""

    people: pl.DataFrame
    """The source's rows, with `cluster` as `release` numbers it, and null where a row is suppressed."""
    release: pl.DataFrame
    radii: Floats


@dataclass(frozen=True, eq=False)
class Draft:
    """As private as the source. `make` and `evidence` run on a worker, where there are workers."""

    layout: Layout
    figures: Figures
    parts: list[Part]
    make: Callable[[Any], pl.DataFrame]
    """Gives the rows of one of `parts`."""
    kept: guards.KeptCounts
    evidence: Callable[[], Evidence] | None
    """None for shards without a report, since one process would have to hold them all."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """The fields of the manifest that only this builder knows."""
    metadata: Mapping[str, str] = field(default_factory=dict)
    """For a Parquet file, beside the footer."""
    remarks: tuple[str, ...] = ()
    """For the report."""


def draft_of(rows: pl.DataFrame, release: pl.DataFrame, numbers: Longs, result: Result) -> Draft:
    """The draft of a release that is held in memory."""
    return Draft(
        result.layout,
        Figures.of(result, rows),
        [Part(0, result.clusters, release.height)],
        lambda _: release,
        guards.count_kept(guards.counter_of(rows), result.layout.roles),
        lambda: Evidence(rows.with_columns(cluster_column(result.labels, numbers)), release, result.radii),
    )
