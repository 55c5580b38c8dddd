"""How well any table protects its sensitive column, measured on groups of equal quasi-identifiers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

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
) -> Audit:
    """A missing key is a value like any other. A row that lists values holds each with an equal share."""
    table = Table(frame)
    each = {name: _audit_column(table, qi, name, setting, fold) for name, setting in sensitive.items()}
    audits = list(each.values()) or [_audit_column(table, qi, None, Sensitive(), fold)]
    worst = {name: max(getattr(audit, name) for audit in audits) for name in ("worst_share", "t")}
    worst |= {
        name: min(getattr(audit, name) for audit in audits) for name in ("l", "distinct_l", "entropy_l")
    }
    return replace(audits[0], **worst, columns=each)


def _audit_column(table: Table, qi: Sequence[str], name: str | None, setting: Sensitive, fold: bool) -> Audit:
    keys = {f"key{position}": column(key) for position, key in enumerate(qi)}
    value = pl.lit(0) if name is None else column(name)
    found = table.run(table.frame.select(**keys, value=value).group_by(*keys, "value").len("rows"))
    if found.is_empty():
        raise InputError("The table is empty: it has no rows to audit.")
    found = found.with_row_index().select("value", "rows", group=pl.col("index").min().over(list(keys)))
    sizes = found.group_by("group").agg(pl.col("rows").cast(pl.Int64).sum())["rows"].to_numpy()
    k, rows = int(sizes.min()), int(sizes.sum())
    if name is None:
        return Audit(k, k, 1 / k, k, float(k), 0.0, rows, len(sizes))
    found = found.with_columns(weight=pl.col("rows").cast(pl.Float64))
    if found["value"].dtype == pl.List:
        length = pl.col("value").list.len().fill_null(1).clip(lower_bound=1)
        found = found.with_columns(pl.col("weight") / length).explode("value", empty_as_null=True)
    counts = count_values(found, setting, fold)
    groups, _, weights = counts.by_class()
    shares, worst_share = (
        weights / counts.sizes[groups],
        float((counts.most_protected() / counts.sizes).max()),
    )
    return Audit(
        k=k,
        l=math.floor(1 / worst_share * (1 + 1e-12)) if worst_share else k,
        worst_share=worst_share,
        distinct_l=int(np.bincount(groups).min()),
        entropy_l=round(math.exp(np.bincount(groups, -shares * np.log(shares)).min()), 10),
        t=round(max(0.0, float(counts.distances().max())), 12),
        rows=rows,
        groups=len(sizes),
    )
