"""The typed functions behind `df.ldiv`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar, Unpack

import polars as pl

from ldiv_polars import guards, pipeline
from ldiv_polars.errors import InputError
from ldiv_polars.options import (
    ClusterOptions,
    Columns,
    Options,
    QuasiIdentifiers,
    ReleaseOptions,
    Repeats,
    SensitiveColumns,
    columns_of,
    entries_of,
    make_options,
    settings_by_column,
)
from ldiv_polars.release.audit import Audit, audit_table
from ldiv_polars.release.schema import release_schema
from ldiv_polars.rules.feasibility import Feasibility, together
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.classes import check_setting
from ldiv_polars.space.layout import fit_layout
from ldiv_polars.space.roles import check_dtype, named_columns, require_columns, selected
from ldiv_polars.space.values import Table, column
from ldiv_polars.strata import count_strata, judge_strata

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A clustering and its certificate. `solve` returns it.

    Attributes:
        labels: Each row's cluster, in the input's order; null where the row is suppressed.
        max_radius: The radius of the widest cluster. A cluster's radius is the least, over its members, of
            that member's largest distance to the others.
        lower_bound: No valid clustering that suppresses the fewest rows has a largest radius below this.
        ncp: The information loss, from 0 to 1. A suppressed row counts as 1.
        suppressed: The rows that are in no cluster.
        factor: The proven bound on `max_radius / lower_bound`, or None where none is proven.

    Examples:
        >>> import ldiv_polars
        >>> solution = ldiv_polars.demo.patients(60).ldiv.solve(["age", "sex"], "diagnosis", l=3)
        >>> len(solution.labels), solution.suppressed, solution.factor
        (60, 0, 2)
    """

    labels: pl.Series
    max_radius: float
    lower_bound: float
    ncp: float
    suppressed: int
    factor: int | None = None

    def __repr__(self) -> str:
        return (
            f"Solution(rows={len(self.labels)}, clusters={self.labels.drop_nulls().n_unique()}, "
            f"suppressed={self.suppressed}, max_radius={self.max_radius:.4g}, "
            f"lower_bound={self.lower_bound:.4g}, ncp={self.ncp:.4g})"
        )


def cluster(
    frame: Frame,
    qi: QuasiIdentifiers,
    sensitive: SensitiveColumns,
    l: int | None = None,
    **options: Unpack[ClusterOptions],
) -> Frame:
    """Add each row's cluster to a table. The result is as private as the table, and not fit to publish.

    Args:
        frame: The table, eager or lazy.
        qi: The quasi-identifiers, as for `anonymize`.
        sensitive: What to protect, as for `anonymize`.
        l: The diversity, as for `anonymize`.
        **options: The options of `anonymize`, except `form` and `keep`.

    Returns:
        The input in its order, with a UInt32 column `cluster` that is null where a row is suppressed. A lazy
        frame stays lazy.

    Raises:
        InputError: A column or an option is unusable.
        InfeasibleError: No valid clustering exists.

    Examples:
        >>> import ldiv_polars
        >>> clustered = ldiv_polars.demo.patients(60).ldiv.cluster(["age", "sex"], "diagnosis", l=3)
        >>> clustered.group_by("cluster").len()["len"].min()
        3
    """
    checked, schema = clustering_options(qi, sensitive, l, options), schema_of(frame)
    checked.roles(schema)
    if "cluster" in schema:
        raise InputError("Column 'cluster' clashes with the output column of that name. Rename or drop it.")

    def labelled(rows: pl.DataFrame) -> pl.DataFrame:
        return rows.hstack([pipeline.solve_table(rows, checked).series()])

    return _applied(frame, labelled, {**schema, "cluster": pl.UInt32()})


def anonymize(
    frame: Frame,
    qi: QuasiIdentifiers,
    sensitive: SensitiveColumns,
    l: int | None = None,
    **options: Unpack[ReleaseOptions],
) -> Frame:
    """Make a release that is fit to publish: cluster the rows, and show only each cluster's outline.

    The release is checked by its published values before it is returned. Columns without a role are dropped.

    Args:
        frame: The table, eager or lazy.
        qi: The quasi-identifiers, which are the columns that an outsider may know. Give names, a Polars
            selector, or a mapping from either to a kind such as `Numeric` or `Hierarchy`. A selector passes
            over columns that have another role.
        sensitive: What to protect: a column's name, a list of names, or a mapping from each name to its
            `Sensitive`. None protects no column, and asks for k-anonymity alone.
        l: The rule of each sensitive column that sets none of its own: no value has more than a 1/l share of
            a cluster. With one column and no further rule, a cluster's values are all different. With no
            sensitive column, it means the same as `k`.
        **options: The keywords below.

    Keyword Args:
        k: Each cluster has at least this many people. It always has at least each column's l.
        form: How the quasi-identifiers are published: "ranges" (the default), "labels", "centers" or
            "anatomy".
        keep: Columns to pass into the release unchanged.
        by: Columns that no cluster may cross. They are published unchanged.
        id: The column of the person's key. It is never published, and a missing key is refused.
        repeats: "refuse" (the default) raises if a key of `id` repeats. "together" keeps all rows of a person
            or household in one cluster. Then `k` counts keys, and each share holds by rows and by keys.
        outliers: "raise" (the default), or "suppress" to drop rows until the table is feasible. In the
            paper's problem those are the fewest possible; under other rules they are few. A stratum of `by`
            that cannot fill one cluster is dropped whole.
        metric: How the gaps of the columns add up to a distance: "gower" (the default), "euclidean" or
            "chebyshev".
        distances: A square matrix of distances between the rows, in place of `metric`.
        effort: "fast", "balanced" (the default) or "best". More effort lowers the information loss.
            The certificate holds at each.
        engine: "numba" (the default), or "networkx" for the paper's algorithm on a small table.
        fold_spellings: Whether text that differs only in case, padding or Unicode form counts as one
            value. The default is True.
        threads: The default is all usable cores. It does not change the result.
        progress: Whether to show a progress bar. By default, long work shows one on a terminal.

    Returns:
        The release, with a column `cluster`, in an order that tells nothing of the input's. A lazy frame
        stays lazy, and a later filter does not change which rows are clustered.

    Raises:
        InputError: A column or an option is unusable.
        InfeasibleError: No valid clustering exists.
        AuditError: The release failed its check, so it is not returned.

    Examples:
        >>> import ldiv_polars
        >>> release = ldiv_polars.demo.patients(60).ldiv.anonymize(["age", "sex"], "diagnosis", l=3)
        >>> release.columns
        ['cluster', 'age_min', 'age_max', 'sex', 'diagnosis']
    """
    checked, schema = make_options(qi, sensitive, l, **options), schema_of(frame)
    roles = checked.roles(schema)
    needed = frame.select(column(name) for name in schema if name in roles.columns)
    published = release_schema(schema, roles, checked.form)
    checked = checked.pinned(roles)
    return _applied(needed, lambda rows: pipeline.release_frame(rows, checked)[0], published)


def solve(
    frame: pl.DataFrame | pl.LazyFrame,
    qi: QuasiIdentifiers,
    sensitive: SensitiveColumns,
    l: int | None = None,
    **options: Unpack[ClusterOptions],
) -> Solution:
    """Cluster a table, and give the labels with their certificate and their information loss.

    Args:
        frame: The table, eager or lazy.
        qi: The quasi-identifiers, as for `anonymize`.
        sensitive: What to protect, as for `anonymize`.
        l: The diversity, as for `anonymize`.
        **options: The options of `anonymize`, except `form` and `keep`.

    Returns:
        The solution. A lazy frame is collected for it.

    Raises:
        InputError: A column or an option is unusable.
        InfeasibleError: No valid clustering exists.

    Examples:
        >>> import ldiv_polars
        >>> solution = ldiv_polars.demo.patients(60).ldiv.solve(["age", "sex"], "diagnosis", l=3)
        >>> solution.max_radius <= 2 * solution.lower_bound
        True
    """
    checked = clustering_options(qi, sensitive, l, options)
    roles = checked.roles(schema_of(frame))
    if isinstance(frame, pl.LazyFrame):
        frame = (frame.select(map(column, roles.columns)) if roles.columns else frame).collect()
    result = pipeline.solve_table(frame, checked.pinned(roles))
    return Solution(
        result.series(), result.max_radius, result.lower_bound, result.ncp, result.suppressed, result.factor
    )


def feasibility(
    frame: pl.DataFrame | pl.LazyFrame,
    sensitive: SensitiveColumns,
    l: int | None = None,
    *,
    k: int | None = None,
    by: Columns | None = None,
    id: str | None = None,
    repeats: Repeats = "refuse",
    fold_spellings: bool = True,
) -> Feasibility:
    """Find out from the counts of the sensitive values whether a table can be clustered, without doing it.

    Args:
        frame: The table. A lazy frame is streamed, so it need not fit in memory.
        sensitive: What to protect, as for `anonymize`.
        l: The diversity, as for `anonymize`.
        k: As for `anonymize`.
        by: Columns that no cluster may cross.
        id: The column of the person's key, for `repeats`.
        repeats: As for `anonymize`.
        fold_spellings: As for `anonymize`.

    Returns:
        Whether every row can be kept, the largest l that keeps them all, and how many rows would have to go.

    Raises:
        InputError: A column or an option is unusable.

    Examples:
        >>> import ldiv_polars
        >>> ldiv_polars.demo.patients().ldiv.feasibility("diagnosis", l=5).feasible
        True
    """
    options = make_options(
        pl.all(), sensitive, l, k=k, by=by, id=id, repeats=repeats, fold_spellings=fold_spellings
    )
    schema = schema_of(frame)
    roles = replace(options, qi=()).roles(schema)
    guards.check_people(guards.counter_of(frame), schema, options)
    layout, table = fit_layout(frame, roles, options.rule, fold=options.fold_spellings), Table(frame)
    names = [name for name in roles.columns if name != roles.id or options.rule.together]
    keys = {str(position): column(name) for position, name in enumerate(names)}
    *cells, weights = (
        table.run(table.frame.select(**keys).group_by(*keys).len()) if keys else [pl.Series([layout.rows])]
    )
    encoded = layout.encode(pl.DataFrame(dict(zip(names, cells, strict=True))))
    return together(judge_strata(layout, [count_strata(layout, encoded, weights.to_numpy())]).parts)


def audit(
    frame: pl.DataFrame | pl.LazyFrame,
    qi: QuasiIdentifiers,
    sensitive: SensitiveColumns,
    *,
    by: Columns | None = None,
    fold_spellings: bool = True,
) -> Audit:
    """Measure how well any table protects its sensitive columns from someone who knows the quasi-identifiers.

    Rows with equal quasi-identifiers form a group, and each figure is that of the worst group. A null is a
    value like any other. A row that lists sensitive values, as in the form "anatomy", holds each with an
    equal share.

    Args:
        frame: A release in any form, or a table that was never anonymised. A lazy frame is streamed.
        qi: The columns that an outsider may know. In the form "ranges", `age` stands for `age_min` and
            `age_max`.
        sensitive: The columns to measure, as for `anonymize`. Of a `Sensitive`, only the harmless values,
            bands and classes matter here. With None, only `k` says anything.
        by: Further columns that an outsider may know.
        fold_spellings: As for `anonymize`.

    Returns:
        The figures of the worst group.

    Raises:
        InputError: A column is unusable, or the table is empty.

    Examples:
        >>> import ldiv_polars
        >>> release = ldiv_polars.demo.patients(60).ldiv.anonymize(["age", "sex"], "diagnosis", l=3)
        >>> release.ldiv.audit(["age", "sex"], "diagnosis").l
        3
    """
    settings = settings_by_column(sensitive)
    keys = audit_keys(schema_of(frame), [*columns_of("by", by), qi], settings)
    return audit_table(frame, keys, settings, fold_spellings)


def audit_keys(schema: pl.Schema, qi: Any, settings: Mapping[str, Sensitive]) -> list[str]:
    """The columns whose cells form an audit's groups. Raises if a column cannot have its role."""
    keys: list[str] = []
    for entry in entries_of(qi):
        if isinstance(entry[0], pl.Expr):
            keys += [name for name in selected(schema, entry[0]) if name not in settings]
        for name in named_columns(entry):
            ends = [f"{name}_min", f"{name}_max"]
            keys += ends if name not in schema and all(end in schema for end in ends) else [name]
    require_columns(schema, [*keys, *settings])
    if not keys:
        raise InputError("qi is empty. Name at least one column that an outsider may know.")
    for name in keys:
        if name in settings:
            raise InputError(f"Column {name!r} is given as both sensitive and qi. A column has one role.")
        check_dtype(name, schema[name], "qi", nested=True)
    for name, setting in settings.items():
        dtype = schema[name]
        dtype = pl.Series(dtype=dtype.inner).dtype if isinstance(dtype, pl.List) else dtype
        check_dtype(name, dtype, "sensitive", nested=False)
        check_setting(name, dtype, setting)
    return list(dict.fromkeys(keys))


def clustering_options(
    qi: QuasiIdentifiers, sensitive: SensitiveColumns, l: int | None, options: Mapping[str, Any]
) -> Options:
    """The options of a call that makes no release."""
    for name in ("form", "keep"):
        if name in options:
            raise InputError(f"{name}= shapes a release, and this call makes none. Use anonymize.")
    return make_options(qi, sensitive, l, **options)


def schema_of(frame: object) -> pl.Schema:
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
