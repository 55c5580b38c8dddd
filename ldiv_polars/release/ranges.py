"""A cluster's quasi-identifiers as ranges and sets: typed, or as text."""

import numpy as np
import polars as pl

from ldiv_polars.release.members import Members
from ldiv_polars.release.text import as_text
from ldiv_polars.space.axis import Axis
from ldiv_polars.space.categories import CategoricalAxis, OrdinalAxis
from ldiv_polars.space.geo import GeoAxis
from ldiv_polars.space.hierarchy import HierarchyAxis
from ldiv_polars.space.numbers import NumericAxis

_CELL = pl.col("cell")
_WHOLE = _CELL.null_count() == 0


def ranges(axis: Axis, members: Members) -> list[pl.Series]:
    """The attribute's published columns, with one value for each cluster."""
    if isinstance(axis, HierarchyAxis):
        levels, codes = axis.meeting(members.encoded[axis.name], members.groups)
        return [axis.labels.gather(levels * len(axis.dictionary) + codes)]
    if isinstance(axis, CategoricalAxis):
        return [_sets(axis, members, axis.dictionary.values)]
    return [end for _, *ends in _intervals(axis, members) for end in _opened(axis, ends)]


def labels(axis: Axis, members: Members) -> list[pl.Series]:
    """The same as text. A cluster with one value shows it bare, and one with none shows null."""
    if isinstance(axis, HierarchyAxis):
        return ranges(axis, members)
    if isinstance(axis, CategoricalAxis):
        sets = pl.lit(_sets(axis, members, as_text(axis.dictionary.values)))
        several = "{" + sets.list.eval(pl.element().fill_null("null")).list.join(", ") + "}"
        return [
            pl.select(pl.when(sets.list.len() > 1).then(several).otherwise(sets.list.first())).to_series()
        ]
    found = []
    for cells, *ends in _intervals(axis, members):
        low, high = (pl.lit(as_text(end)) for end in _opened(axis, ends))
        (any_present,) = members.each(cells, _CELL.count() > 0)
        between = ("[" + low).fill_null("(-inf") + ", " + (high + "]").fill_null("inf)")
        label = pl.when(ends[0].is_null()).then(pl.lit("*")).when(low == high).then(low).otherwise(between)
        found.append(pl.select(pl.when(pl.lit(any_present)).then(label)).to_series())
    return found


def _opened(axis: Axis, ends: list[pl.Series]) -> list[pl.Series]:
    """The two ends, each null where it reaches the clip on its side."""
    if not isinstance(axis, NumericAxis) or not axis.is_clipped:
        return ends
    inside = (end.ne_missing(axis.clip[side : side + 1]) for side, end in enumerate(ends))
    return [end.zip_with(shown, end.clear(len(end))) for end, shown in zip(ends, inside, strict=True)]


def _sets(axis: CategoricalAxis, members: Members, values: pl.Series) -> pl.Series:
    clusters, codes = members.groups.distinct(members.encoded[axis.name], len(axis.dictionary))
    pairs = pl.DataFrame({"cluster": pl.Series(clusters).set_sorted(), "cell": values.gather(codes)})
    return pairs.group_by("cluster", maintain_order=True).agg(_CELL).get_column("cell")


def _intervals(axis: Axis, members: Members) -> list[tuple[pl.Series, pl.Series, pl.Series]]:
    """For each column: its cells, and each cluster's two ends, which are null if a member is missing."""
    if isinstance(axis, NumericAxis):
        return [_interval(members, members.cells(axis.name))]
    if isinstance(axis, OrdinalAxis):
        by_rank = np.argsort(axis.ranks, kind="stable")
        values = axis.dictionary.values.gather(by_rank)
        ranks = pl.Series(np.argsort(by_rank, kind="stable")[members.encoded[axis.name]])
        ranks = pl.select(pl.when(pl.lit(ranks) < values.count()).then(pl.lit(ranks))).to_series()
        _, low, high = _interval(members, ranks)
        return [(ranks, values.gather(low), values.gather(high))]
    assert isinstance(axis, GeoAxis)
    cells, west, east = _interval(members, members.cells(axis.longitude))
    plain, across = axis.arcs(members.encoded, members.groups)
    if (crossing := pl.Series(across < plain - 1e-9) & west.is_not_null()).any():
        eastern = _CELL.cast(pl.Float64) >= axis.pivot
        start, end = members.each(cells, _CELL.filter(eastern).min(), _CELL.filter(~eastern).max())
        west, east = start.zip_with(crossing, west), end.zip_with(crossing, east)
    return [_interval(members, members.cells(axis.latitude)), (cells, west, east)]


def _interval(members: Members, cells: pl.Series) -> tuple[pl.Series, pl.Series, pl.Series]:
    low, high = members.each(cells, pl.when(_WHOLE).then(_CELL.min()), pl.when(_WHOLE).then(_CELL.max()))
    return cells, low, high
