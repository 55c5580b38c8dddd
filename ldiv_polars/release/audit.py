"""How well any table protects its sensitive column, measured on groups of equal quasi-identifiers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.release.counting import count_values
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.values import Table, column


@dataclass(frozen=True)
class Audit:
    """How well a table protects its sensitive columns, as `audit` measures it.

    Rows with equal quasi-identifiers form a group, and each figure is that of the worst group in the worst
    column. Values in one band or class count as one value. Without a sensitive column each row counts as a
    value of its own, so that only `k` says anything.

    Attributes:
        k: The size of the smallest group.
        l: `1 / worst_share`, rounded down. It is `k` where no row holds a protected value.
        worst_share: The largest share that one protected value has in a group. Harmless values do not count.
        distinct_l: The fewest distinct sensitive values in a group.
        entropy_l: e to the power of the least entropy of a group's values.
        t: The largest earth mover's distance between a group's values and the whole table's. It is measured
            by rank for numbers and times, and by equality otherwise.
        rows: The rows that were counted.
        groups: The groups that they form.
        columns: The audit of each sensitive column by itself.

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
    columns: Mapping[str, "Audit"] = field(default_factory=dict, compare=False, repr=False)


def audit_table(
    frame: pl.DataFrame | pl.LazyFrame,
    qi: Sequence[str],
    sensitive: Mapping[str, Sensitive],
    fold: bool = True,
    weight: str | None = None,
    overall: Mapping[str, pl.DataFrame] | None = None,
) -> Audit:
    """A missing key is a value like any other. A row that lists values holds each with an equal share.

    For some groups of a larger table, the column `weight` says how many rows each row stands for, and
    `overall` has the sums of that table's `value_weights`.
    """
    table, keys = Table(frame), {f"key{position}": column(key) for position, key in enumerate(qi)}
    rows = pl.lit(1) if weight is None else column(weight)

    def measured(name: str | None, setting: Sensitive) -> Audit:
        cells = table.frame.select(**keys, value=pl.lit(0) if name is None else column(name), rows=rows)
        found = table.run(cells.group_by(*keys, "value").agg(pl.col("rows").cast(pl.Int64).sum()))
        return _audit_column(found, name, setting, fold, overall.get(name) if overall and name else None)

    each = {name: measured(name, setting) for name, setting in sensitive.items()}
    return _worst(list(each.values()) or [measured(None, Sensitive())], columns=each)


def joined(audits: Sequence[Audit]) -> Audit:
    """The audit of a table, from those of batches that share no group."""
    each = {name: joined([audit.columns[name] for audit in audits]) for name in audits[0].columns}
    k, share = min(audit.k for audit in audits), max(audit.worst_share for audit in audits)
    l = min((audit.l for audit in each.values()), default=_largest_l(share, k))
    rows, groups = sum(audit.rows for audit in audits), sum(audit.groups for audit in audits)
    return _worst(audits, k=k, l=l, rows=rows, groups=groups, columns=each)


def value_weights(found: pl.DataFrame) -> pl.DataFrame:
    """A `weight` in place of `rows`, which a `value` that is a list shares out among its values."""
    found = found.with_columns(weight=pl.col("rows").cast(pl.Float64)).drop("rows")
    if found["value"].dtype != pl.List:
        return found
    length = pl.col("value").list.len().fill_null(1).clip(lower_bound=1)
    return found.with_columns(pl.col("weight") / length).explode("value", empty_as_null=True)


def _worst(audits: Sequence[Audit], **others: Any) -> Audit:
    worst = {name: max(getattr(audit, name) for audit in audits) for name in ("worst_share", "t")}
    worst |= {
        name: min(getattr(audit, name) for audit in audits) for name in ("l", "distinct_l", "entropy_l")
    }
    return replace(audits[0], **worst | others)


def _largest_l(worst_share: float, k: int) -> int:
    return math.floor(1 / worst_share * (1 + 1e-12)) if worst_share else k


def _audit_column(
    found: pl.DataFrame, name: str | None, setting: Sensitive, fold: bool, overall: pl.DataFrame | None
) -> Audit:
    """From the `rows` of each `value` and keys."""
    keys = found.columns[:-2]
    if found.is_empty():
        raise InputError("The table is empty: it has no rows to audit.")
    found = found.with_row_index().select("value", "rows", group=pl.col("index").min().over(keys))
    sizes = found.group_by("group").agg(pl.col("rows").sum())["rows"].to_numpy()
    k, rows = int(sizes.min()), int(sizes.sum())
    if name is None:
        return Audit(k, k, 1 / k, k, float(k), 0.0, rows, len(sizes))
    counts = count_values(value_weights(found), setting, fold, overall)
    groups, _, weights = counts.by_class()
    shares, worst_share = (
        weights / counts.sizes[groups],
        float((counts.most_protected() / counts.sizes).max()),
    )
    return Audit(
        k=k,
        l=_largest_l(worst_share, k),
        worst_share=worst_share,
        distinct_l=int(np.bincount(groups).min()),
        entropy_l=round(math.exp(np.bincount(groups, -shares * np.log(shares)).min()), 10),
        t=round(max(0.0, float(counts.distances().max())), 12),
        rows=rows,
        groups=len(sizes),
    )
