"""The typed functions behind `df.ldiv`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar, Unpack

import numpy as np
import polars as pl

from ldiv_polars import pipeline
from ldiv_polars.errors import InputError
from ldiv_polars.options import (
    ClusterOptions,
    Columns,
    Options,
    QuasiIdentifiers,
    ReleaseOptions,
    checked_l,
    checked_sensitive,
    columns_of,
    entries_of,
    make_options,
)
from ldiv_polars.release.audit import Audit, audit_table
from ldiv_polars.release.schema import release_schema
from ldiv_polars.rules.feasibility import Feasibility, feasibility_of, together
from ldiv_polars.space.dictionary import fit_dictionary
from ldiv_polars.space.roles import check_dtype, named_columns, require_columns, resolve, selected
from ldiv_polars.space.values import Table, column, comparable

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A clustering and its certificate: no valid clustering has a largest radius below `lower_bound`."""

    labels: pl.Series
    """Each row's cluster, in the input's order; null where the row is suppressed."""
    max_radius: float
    lower_bound: float
    ncp: float
    """The information loss, from 0 to 1."""
    suppressed: int

    def __repr__(self) -> str:
        return (
            f"Solution(rows={len(self.labels)}, clusters={self.labels.drop_nulls().n_unique()}, "
            f"suppressed={self.suppressed}, max_radius={self.max_radius:.4g}, "
            f"lower_bound={self.lower_bound:.4g}, ncp={self.ncp:.4g})"
        )


def cluster(
    frame: Frame, qi: QuasiIdentifiers, sensitive: str | None, l: int, **options: Unpack[ClusterOptions]
) -> Frame:
    """The input in its order, plus `cluster` (null = suppressed). A working frame, not fit to publish."""
    checked, schema = clustering_options(qi, sensitive, l, options), _schema(frame)
    checked.roles(schema)
    if "cluster" in schema:
        raise InputError("Column 'cluster' clashes with the output column of that name. Rename or drop it.")

    def labelled(rows: pl.DataFrame) -> pl.DataFrame:
        return rows.hstack([pipeline.solve_frame(rows, checked).series()])

    return _applied(frame, labelled, {**schema, "cluster": pl.UInt32()})


def anonymize(
    frame: Frame, qi: QuasiIdentifiers, sensitive: str | None, l: int, **options: Unpack[ReleaseOptions]
) -> Frame:
    """A release that is fit to publish, checked by its published values. Other columns are dropped."""
    checked, schema = make_options(qi, sensitive, l, **options), _schema(frame)
    roles = checked.roles(schema)
    needed = frame.select(column(name) for name in schema if name in roles.columns)
    published = release_schema(schema, roles, checked.form)
    checked = checked.pinned(roles)
    return _applied(needed, lambda rows: pipeline.release_frame(rows, checked)[0], published)


def solve(
    frame: pl.DataFrame | pl.LazyFrame,
    qi: QuasiIdentifiers,
    sensitive: str | None,
    l: int,
    **options: Unpack[ClusterOptions],
) -> Solution:
    """The labels, with the largest radius, a lower bound on the best possible one, and the loss."""
    checked = clustering_options(qi, sensitive, l, options)
    roles = checked.roles(_schema(frame))
    if isinstance(frame, pl.LazyFrame):
        frame = (frame.select(map(column, roles.columns)) if roles.columns else frame).collect()
    result = pipeline.solve_frame(frame, checked.pinned(roles))
    return Solution(result.series(), result.max_radius, result.lower_bound, result.ncp, result.suppressed)


def feasibility(
    frame: pl.DataFrame | pl.LazyFrame,
    sensitive: str | None,
    l: int,
    *,
    by: Columns | None = None,
    fold_spellings: bool = True,
) -> Feasibility:
    """Whether all rows can be placed at this l, the largest l that works, and how many would have to go."""
    l = checked_l(l)
    roles = resolve(_schema(frame), (), checked_sensitive(sensitive), (), columns_of("by", by), None)
    table = Table(frame)
    if not roles.by:
        if roles.sensitive is None:
            return feasibility_of(int(table.summary(rows=pl.len()).item()), l)
        return feasibility_of(fit_dictionary(table, roles.sensitive, fold_spellings).counts, l)
    keys = {f"key{position}": name for position, name in enumerate(roles.columns)}
    cells = table.frame.select(**{key: column(name) for key, name in keys.items()}).group_by(*keys).len()
    same = {key: comparable(pl.col(key), table.schema[name], fold_spellings) for key, name in keys.items()}
    counts = table.run(cells.with_columns(**same).group_by(*keys).agg(pl.col("len").sum()))
    strata = counts.group_by(list(keys)[: len(roles.by)]).agg("len")["len"].to_list()
    return together(
        [feasibility_of(sum(part) if sensitive is None else np.array(part), l) for part in strata]
    )


def audit(
    frame: pl.DataFrame | pl.LazyFrame,
    qi: QuasiIdentifiers,
    sensitive: str | None,
    *,
    by: Columns | None = None,
    fold_spellings: bool = True,
) -> Audit:
    """How well any table protects `sensitive` from someone who knows `qi`.

    In a release of the form "ranges", `age` stands for `age_min` and `age_max`.
    """
    schema, sensitive = _schema(frame), checked_sensitive(sensitive)
    keys: list[str] = []
    for entry in entries_of([*columns_of("by", by), qi]):
        if isinstance(entry[0], pl.Expr):
            keys += [name for name in selected(schema, entry[0]) if name != sensitive]
        for name in named_columns(entry):
            ends = [f"{name}_min", f"{name}_max"]
            keys += ends if name not in schema and all(end in schema for end in ends) else [name]
    require_columns(schema, keys if sensitive is None else [*keys, sensitive])
    if not keys:
        raise InputError("qi is empty. Name at least one column that an outsider may know.")
    if sensitive in keys:
        raise InputError(f"Column {sensitive!r} is given as both sensitive and qi. A column has one role.")
    for name in keys:
        check_dtype(name, schema[name], "qi", nested=True)
    if sensitive is not None:
        dtype = schema[sensitive]
        listed = isinstance(dtype, pl.List) and not dtype.inner.is_nested()
        check_dtype(sensitive, dtype, "sensitive", nested=listed)
    return audit_table(frame, list(dict.fromkeys(keys)), sensitive, fold_spellings)


def clustering_options(
    qi: QuasiIdentifiers, sensitive: str | None, l: int, options: Mapping[str, Any]
) -> Options:
    """The options of a call that makes no release."""
    for name in ("form", "keep"):
        if name in options:
            raise InputError(f"{name}= shapes a release, and this call makes none. Use anonymize.")
    return make_options(qi, sensitive, l, **options)


def _schema(frame: object) -> pl.Schema:
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise InputError(
            f"The table must be a Polars DataFrame or LazyFrame, not {type(frame).__module__}."
            f"{type(frame).__name__}. Convert it with pl.DataFrame(...), or use publish for a file."
        )
    return frame.collect_schema()


def _applied(
    frame: Frame, work: Callable[[pl.DataFrame], pl.DataFrame], schema: dict[str, pl.DataType]
) -> Frame:
    if isinstance(frame, pl.DataFrame):
        return work(frame)
    # Any pushdown would let a later filter, select or head change which rows are clustered.
    return frame.map_batches(
        work,
        schema=schema,
        predicate_pushdown=False,
        projection_pushdown=False,
        slice_pushdown=False,
        streamable=False,
    )
