"""The last check of a release, by its published values alone. It shares no code with the engines."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import polars as pl

from ldiv_polars.errors import AuditError
from ldiv_polars.release.counting import Counts, added, count_values
from ldiv_polars.release.footer import Footer
from ldiv_polars.rules.rule import Rule
from ldiv_polars.space.values import Table, column, comparable
from ldiv_polars.wording import counted, listed

_SLACK = 1e-9
"""By how much a distance may exceed t through rounding."""


def verify(
    release: pl.DataFrame | pl.LazyFrame,
    footer: Footer,
    *,
    fold: bool = True,
    overall: Mapping[str, pl.DataFrame] | None = None,
) -> int:
    """Raise AuditError unless the release is what its footer says; return its number of rows.

    The rows of a cluster must look alike, and must meet the rule. Rows that an outsider cannot tell apart are
    then a union of valid clusters. For a part of a release, `overall` adds up `value_counts` over all parts.
    """
    with _failing_closed():
        return _passed(_faults(Table(release), footer, fold, overall or {}), footer.rule)


def verify_batches(batches: Callable[[], Iterable[pl.DataFrame]], footer: Footer, fold: bool) -> int:
    """The same for a release that comes in batches of whole clusters. Under t they are asked for twice."""
    settings, found = footer.rule.columns, Counter[str]()
    overall: dict[str, pl.DataFrame] = {}
    with _failing_closed():
        for batch in batches() if any(setting.t is not None for setting in settings.values()) else ():
            for name, counts in value_counts(batch, footer).items():
                overall[name] = added(overall.get(name), counts, settings[name], fold)
        for batch in batches():
            found.update(_faults(Table(batch), footer, fold, overall))
    return _passed(found, footer.rule)


@contextmanager
def _failing_closed() -> Iterator[None]:
    try:
        yield
    except pl.exceptions.PolarsError as error:
        raise AuditError(
            f"The release could not be checked ({type(error).__name__}), so it fails."
        ) from error


def _faults(table: Table, footer: Footer, fold: bool, overall: Mapping[str, pl.DataFrame]) -> dict[str, int]:
    """The number of `rows`, and of the clusters with each fault."""
    faults = table.run(_faults_of_form(table, footer)).row(0, named=True)
    for name, setting in footer.rule.columns.items() if faults["rows"] else ():
        counts = count_values(_cells(table, name, footer), setting, fold, overall.get(name))
        faults |= _faults_of_values(counts, name, footer.rule)
    return faults


def _passed(faults: dict[str, int], rule: Rule) -> int:
    if not (rows := int(faults.pop("rows", 0))):
        raise AuditError("The release has no rows.")
    _require(faults, rule)
    return rows


def value_counts(release: pl.DataFrame | pl.LazyFrame, footer: Footer) -> dict[str, pl.DataFrame]:
    """The `weight` of each `value`, for the columns that are held to t."""
    names = [name for name, setting in footer.rule.columns.items() if setting.t is not None]
    return {name: _cells(Table(release), name, footer).group_by("value").len("weight") for name in names}


def verify_people(rows: pl.DataFrame, labels: pl.Series, rule: Rule, id: str, fold: bool) -> None:
    """Check on the private rows what a release cannot show, as it has no ids: the rule counted by people."""
    person = comparable(column(id), rows.schema[id], fold).rank("dense")
    members = rows.select(person=person, group=labels)
    split = members.group_by("person").agg(pl.col("group").n_unique() > 1)["group"].sum()
    people = members.drop_nulls("group").unique().group_by("group").len().sort("group")["len"].to_numpy()
    faults = {
        "only some of a person's rows": int(split),
        f"fewer than {rule.size} people": int((people < rule.size).sum()),
    }
    for name, setting in rule.columns.items():
        if setting.l is not None:
            cells = members.with_columns(value=rows.get_column(name)).drop_nulls("group")
            counts = count_values(cells, setting, fold)
            # A person holds a class once, however many of their rows do.
            holding = pl.DataFrame(
                {"person": cells["person"], "class": counts.classes.under_l[counts.values]}
            )
            firsts = holding.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()
            holders = replace(counts, weights=firsts.astype(np.float64)).most_protected()
            faults[f"a value of {name!r} in over 1/{setting.l} of its people"] = int(
                (holders * setting.l > people).sum()
            )
    _require(faults, rule)


def _require(faults: Mapping[str, int], rule: Rule) -> None:
    if failures := [f"{counted(count, 'cluster')} with {fault}" for fault, count in faults.items() if count]:
        raise AuditError(
            f"The release fails its audit at {rule.describe()}: {'; '.join(failures)}. Do not publish it."
        )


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


def _faults_of_form(table: Table, footer: Footer) -> pl.LazyFrame:
    """One row: the number of rows, and the number of clusters with each fault."""
    shown, sensitive = published_qi(table.schema.names(), footer), list(footer.rule.columns)
    alike = [*footer.by, *(sensitive if footer.form == "anatomy" else shown)]
    cells, size = {"cluster": column("cluster")}, pl.len()
    faults = {f"fewer than {footer.rule.size} rows": size < footer.rule.size}
    if footer.form == "centers":
        alike += ["radius", "size"]
        cells["size"] = column("size")
        faults["a wrong size"] = pl.col("size").first().ne_missing(size)
    if footer.form == "anatomy":
        if not sensitive or any(table.schema[name] != pl.List for name in sensitive):
            raise AuditError(
                "In the form 'anatomy', each sensitive column must hold lists, and one does not."
            )
        lengths = {f"listed{position}": column(name).list.len() for position, name in enumerate(sensitive)}
        cells |= lengths
        wrong = (pl.col(length).first().ne_missing(size) for length in lengths)
        faults["a list that is not of its size"] = pl.any_horizontal(wrong)
    cells["look"] = pl.struct([column(name).alias(str(at)) for at, name in enumerate(alike)]).hash()
    faults["rows that can be told apart"] = pl.col("look").min() != pl.col("look").max()
    clusters = table.frame.select(**cells).group_by("cluster").agg(rows=size, **faults)
    return clusters.select(
        pl.col("rows").cast(pl.UInt64).sum(),
        *(column(fault).sum() for fault in faults),
        pl.col("cluster").null_count().alias("no number"),
    )


def _cells(table: Table, name: str, footer: Footer) -> pl.DataFrame:
    """A `group` and a `value` for each value that the release shows in a cluster."""
    cells = table.frame.select(group=column("cluster").fill_null(0), value=column(name))
    if footer.form == "anatomy":
        cells = cells.unique("group").explode("value", empty_as_null=True)
    if cells.collect_schema()["value"].is_nested():
        raise AuditError(
            f"In the form {footer.form!r}, the sensitive column {name!r} must hold plain values."
        )
    return table.run(cells)


def _faults_of_values(counts: Counts, name: str, rule: Rule) -> dict[str, int]:
    setting, faults = rule.columns[name], {}
    if rule.is_papers:
        faults["a repeated sensitive value"] = counts.most_protected() > 1
    elif setting.l is not None:
        over = counts.most_protected() * setting.l > counts.sizes
        faults[f"a value of {name!r} above a 1/{setting.l} share"] = over
    if setting.distinct is not None:
        few = np.bincount(counts.by_class()[0]) < setting.distinct
        faults[f"fewer than {setting.distinct} different values of {name!r}"] = few
    if setting.t is not None:
        # A missing value has no rank, so t must hold with it at either end.
        distances = np.maximum(counts.distances(), counts.distances(missing_first=True))
        faults[f"values of {name!r} further than t={setting.t} from the whole"] = ~(
            distances <= setting.t + _SLACK
        )
    return {fault: int(clusters.sum()) for fault, clusters in faults.items()}
