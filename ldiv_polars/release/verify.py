"""The last check of a release, by its published values alone. It shares no code with the engines."""

import polars as pl

from ldiv_polars.errors import AuditError
from ldiv_polars.release.footer import Footer
from ldiv_polars.space.values import Table, column, comparable, is_text
from ldiv_polars.wording import counted, listed


def verify(release: pl.DataFrame | pl.LazyFrame, footer: Footer, *, fold: bool = True) -> int:
    """Raise AuditError unless the release is what its footer says; return its number of rows.

    Each cluster must have l rows or more, that an outsider cannot tell apart, with all different sensitive
    values. Rows that look alike are then a union of clusters, where no value has more than a 1/l share.
    """
    try:
        table = Table(release)
        faults = _faults(table, footer, fold)
        found = table.run(faults).row(0, named=True)
    except pl.exceptions.PolarsError as error:
        raise AuditError(
            f"The release could not be checked ({type(error).__name__}), so it fails."
        ) from error
    rows = int(found.pop("rows"))
    if not rows:
        raise AuditError("The release has no rows.")
    if failures := [f"{counted(count, 'cluster')} with {fault}" for fault, count in found.items() if count]:
        raise AuditError(
            f"The release fails its audit at l={footer.rule.l}: {'; '.join(failures)}. Do not publish it."
        )
    return rows


def published_qi(names: list[str], footer: Footer) -> list[str]:
    """Which of a release's columns show the quasi-identifiers. Raises if one is absent or has no role."""
    fixed = ["cluster", *footer.by, *footer.keep, *(("radius", "size") if footer.form == "centers" else ())]
    fixed += footer.rule.columns
    free, shown = set(names) - set(fixed), []
    for name in sorted(footer.qi, key=len):  # `a` claims `a_min` before a column of that name can.
        parts = [name] if name in free or footer.form != "ranges" else [f"{name}_min", f"{name}_max"]
        shown += parts
        free -= set(parts)
    if absent := [name for name in (*fixed, *shown) if name not in names]:
        raise AuditError(f"The release lacks the columns {listed(absent)}, which its footer promises.")
    if free:
        raise AuditError(
            f"The release holds columns without a role: {listed(sorted(free))}. Do not publish it."
        )
    if not shown:
        raise AuditError("The release has no quasi-identifier.")
    return [name for name in names if name in shown]


def _faults(table: Table, footer: Footer, fold: bool) -> pl.LazyFrame:
    """One row: the number of rows, and the number of clusters with each fault."""
    shown = published_qi(table.schema.names(), footer)
    alike = [*footer.by, *shown]
    cells = {"cluster": column("cluster")}
    size, value = pl.len(), pl.col("value")
    faults = {f"fewer than {footer.rule.l} rows": size < footer.rule.l}
    if footer.form == "centers":
        alike += ["radius", "size"]
        cells["size"] = column("size")
        faults["a wrong size"] = pl.col("size").first().ne_missing(size)
    if footer.form == "anatomy":
        if footer.rule.sensitive is None or table.schema[footer.rule.sensitive] != pl.List:
            raise AuditError("In the form 'anatomy', the sensitive column must hold lists, and it does not.")
        alike, values = [*footer.by, footer.rule.sensitive], column(footer.rule.sensitive)
        cells["listed"] = values.list.len()
        cells["value"] = values.list.eval(
            _sameness(table, footer.rule.sensitive, pl.element(), fold)
        ).list.n_unique()
        faults["a repeated sensitive value"] = value.first().ne_missing(pl.col("listed").first())
        faults["a list that is not of its size"] = pl.col("listed").first().ne_missing(size)
    elif footer.rule.sensitive is not None:
        if table.schema[footer.rule.sensitive].is_nested():
            raise AuditError(f"In the form {footer.form!r}, the sensitive column must hold one value a row.")
        cells["value"] = _sameness(table, footer.rule.sensitive, column(footer.rule.sensitive), fold)
        faults["a repeated sensitive value"] = value.n_unique() < size
    cells["look"] = pl.struct(
        [column(name).alias(str(position)) for position, name in enumerate(alike)]
    ).hash()
    faults["rows that can be told apart"] = pl.col("look").min() != pl.col("look").max()
    clusters = table.frame.select(**cells).group_by("cluster").agg(rows=size, **faults)
    return clusters.select(
        pl.col("rows").cast(pl.UInt64).sum(),
        *(column(fault).sum() for fault in faults),
        pl.col("cluster").null_count().alias("no number"),
    )


def _sameness(table: Table, name: str, cells: pl.Expr, fold: bool) -> pl.Expr:
    """Sensitive cells, equal where they count as one value. Text is folded once for each spelling."""
    every, dtype = table.frame.select(value=column(name)), table.schema[name]
    if isinstance(dtype, pl.List):
        every = every.explode("value")
        dtype = every.collect_schema()["value"]
    if dtype.is_nested():
        raise AuditError(f"The sensitive column {name!r} holds nested values, which cannot be checked.")
    if not is_text(dtype):
        return comparable(cells, dtype, fold)
    spellings = table.run(every.cast(pl.String).unique())
    keys = spellings.select(comparable(pl.col("value"), pl.String(), fold).rank("dense").fill_null(0))
    return cells.cast(pl.String).replace_strict(spellings["value"], keys["value"], return_dtype=pl.UInt32)
