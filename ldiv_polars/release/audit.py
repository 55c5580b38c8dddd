"""How well any table protects its sensitive column, measured on groups of equal quasi-identifiers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ldiv_polars.errors import InputError
from ldiv_polars.space.values import Table, column, comparable

_Numbers = NDArray[np.float64]


@dataclass(frozen=True)
class Audit:
    """How well a table protects its sensitive column, as `audit` measures it.

    Rows with equal quasi-identifiers form a group, and each figure is that of the worst group. Without a
    sensitive column each row counts as a value of its own, so that only `k` says anything.

    Attributes:
        k: The size of the smallest group.
        l: `1 / worst_share`, rounded down.
        worst_share: The largest share that one sensitive value has in a group.
        distinct_l: The fewest distinct sensitive values in a group.
        entropy_l: e to the power of the least entropy of a group's values.
        t: The largest earth mover's distance between a group's values and the whole table's. It is measured
            by rank for numbers and times, and by equality otherwise.
        rows: The rows that were counted.
        groups: The groups that they form.

    Examples:
        >>> import polars as pl
        >>> import ldiv_polars
        >>> table = pl.DataFrame({"age": [30] * 4, "diagnosis": ["flu", "flu", "gout", "asthma"]})
        >>> found = ldiv_polars.audit(table, ["age"], "diagnosis")
        >>> found.k, found.distinct_l, found.worst_share, found.l
        (4, 3, 0.5, 2)
    """

    k: int
    l: int
    worst_share: float
    distinct_l: int
    entropy_l: float
    t: float
    rows: int
    groups: int


def audit_table(
    frame: pl.DataFrame | pl.LazyFrame, qi: Sequence[str], sensitive: str | None, fold: bool = True
) -> Audit:
    """A missing key is a value like any other. A row that lists values holds each with an equal share."""
    table = Table(frame)
    keys = {f"key{position}": column(name) for position, name in enumerate(qi)}
    value = pl.lit(0) if sensitive is None else column(sensitive)
    found = table.run(table.frame.select(**keys, value=value).group_by(*keys, "value").len("rows"))
    if found.is_empty():
        raise InputError("The table is empty: it has no rows to audit.")
    found = found.with_row_index().select("value", "rows", group=pl.col("index").min().over(list(keys)))
    sizes = found.group_by("group").agg(pl.col("rows").cast(pl.Int64).sum())["rows"].to_numpy()
    k, rows = int(sizes.min()), int(sizes.sum())
    if sensitive is None:
        return Audit(k, k, 1 / k, k, float(k), 0.0, rows, len(sizes))
    pairs = _pairs(found, fold)
    groups, values = (pairs[name].to_numpy().astype(np.int64) for name in ("group", "value"))
    weights = pairs["weight"].to_numpy()
    shares = weights / np.bincount(groups, weights)[groups]
    overall = np.bincount(values, weights) / weights.sum()
    dtype = found["value"].dtype
    inner = dtype.inner if isinstance(dtype, pl.List) else dtype
    distance = _ordered_distances if inner.is_numeric() or inner.is_temporal() else _equal_distances
    return Audit(
        k=k,
        l=math.floor(1 / shares.max() * (1 + 1e-12)),
        worst_share=float(shares.max()),
        distinct_l=int(np.bincount(groups).min()),
        entropy_l=round(math.exp(np.bincount(groups, -shares * np.log(shares)).min()), 10),
        t=round(max(0.0, float(distance(groups, values, shares, overall).max())), 12),
        rows=rows,
        groups=len(sizes),
    )


def _pairs(found: pl.DataFrame, fold: bool) -> pl.DataFrame:
    """The weight of each value in each group, both numbered from 0 and sorted. Missing is the last value."""
    found = found.with_columns(weight=pl.col("rows").cast(pl.Float64))
    if found["value"].dtype == pl.List:
        length = pl.col("value").list.len().fill_null(1).clip(lower_bound=1)
        found = found.with_columns(pl.col("weight") / length).explode("value", empty_as_null=True)
    rank = comparable(pl.col("value"), found["value"].dtype, fold).rank("dense").cast(pl.Int64)
    return (
        found.select("weight", group=pl.col("group").rank("dense") - 1, value=rank)
        .with_columns(pl.col("value").fill_null(pl.col("value").max().fill_null(0) + 1) - 1)
        .group_by("group", "value")
        .agg(pl.col("weight").sum())
        .sort("group", "value")
    )


def _equal_distances(
    groups: NDArray[np.int64], values: NDArray[np.int64], shares: _Numbers, overall: _Numbers
) -> _Numbers:
    return np.bincount(groups, np.maximum(shares - overall[values], 0.0)).astype(np.float64)


def _ordered_distances(
    groups: NDArray[np.int64], values: NDArray[np.int64], shares: _Numbers, overall: _Numbers
) -> _Numbers:
    """The area between two cumulative distributions, one step of the group's at a time."""
    curve = np.cumsum(overall)
    area = np.concatenate([[0.0], np.cumsum(curve)])
    first = np.diff(groups, prepend=-1) > 0
    level = pl.DataFrame({"share": shares, "group": groups}).select(pl.col("share").cum_sum().over("group"))
    height = level.to_series().to_numpy()
    ends = np.where(np.roll(first, -1), len(overall), np.roll(values, -1))
    crossing = np.clip(np.searchsorted(curve, height), values, ends)
    below = height * (crossing - values) - (area[crossing] - area[values])
    above = area[ends] - area[crossing] - height * (ends - crossing)
    total: _Numbers = np.bincount(groups, below + above) + area[values[first]]
    return total / max(1, len(overall) - 1)
