"""The check of a release's file against people's signatures. It shares no code with the engine."""

import io
from dataclasses import replace
from pathlib import Path

import polars as pl

from ldiv_polars.errors import AuditError
from ldiv_polars.files.csv import writing as csv_target
from ldiv_polars.files.formats import verify_staged
from ldiv_polars.jobs.history.state import Record, State
from ldiv_polars.release.footer import parse_footer
from ldiv_polars.space.values import column
from ldiv_polars.wording import counted


def shown_sets(path: Path, record: Record, state: State, memberships: pl.DataFrame) -> pl.DataFrame:
    """Each seated `person` with the `signature` that the file shows for them. Raises unless it is theirs."""
    footer = parse_footer(record.footer)
    verify_staged(
        path, footer, record.manifest["rows"], fold=state.terms.fold_spellings, format=record.format
    )
    try:
        clusters = _clusters(path, record, state)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise AuditError(f"The release cannot be read ({type(error).__name__}), so it fails.") from error
    members = memberships.join(clusters, on="cluster", how="left")
    if strangers := members.join(state.signatures, on=["person", "signature"], how="anti").height:
        raise AuditError(
            f"The release breaks its history: in {counted(strangers, 'case')} a person's cluster does not "
            "show the set of sensitive values that the history has for them. Do not publish it."
        )
    return members.select("person", "signature")


def check_step(shown: pl.DataFrame, before: State | None, after: State, may_separate: bool) -> None:
    """Raise unless `after` keeps all that was committed, and everyone is shown as they were before."""
    truth = shown.with_columns(value=after.people["value"].gather(shown["person"]))
    if not truth.select(pl.col("signature").list.contains(pl.col("value")).all()).item():
        raise AuditError("The release puts a person in a cluster that lacks their value. Do not publish it.")
    if before is None:
        return
    if not (
        after.signatures.head(before.signatures.height).equals(before.signatures)
        and after.people["key"].head(before.people.height).equals(before.people["key"])
        and after.people["key"].is_unique().all()
    ):
        raise AuditError("The staged history forgets what was committed. Stage the release again.")
    moved = shown.join(before.signatures, on=["person", "signature"], how="anti")
    pairs = moved.join(before.signatures, on="person")
    if may_separate:
        pairs = pairs.filter(pl.col("signature").list.set_intersection("signature_right").list.len() > 0)
    if pairs.height:
        raise AuditError(
            f"The release breaks its history: in {counted(pairs['person'].n_unique(), 'case')} a person's "
            "set of sensitive values differs from an earlier release's. Do not publish it."
        )


def _clusters(path: Path, record: Record, state: State) -> pl.DataFrame:
    """Each `cluster` of the file with its `signature`. A value that the history lacks counts as -1."""
    footer, name = parse_footer(record.footer), state.terms.sensitive
    listed = footer.form == "anatomy"
    legend = state.values.to_frame("value").with_row_index("cluster")
    if record.format == "parquet":
        table = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    else:
        # The values take the same road as the file's cells, so that the two are spelled alike.
        separator, stream = "," if record.format == "csv" else "\t", io.BytesIO()
        csv_target.write_csv(
            legend.with_columns(pl.concat_list("value")) if listed else legend, stream, separator
        )
        plain = replace(footer, sensitive="value", form="anatomy" if listed else "ranges")
        legend = csv_target.scan_written(stream.getvalue(), plain, separator).collect()
        legend = legend.explode("value") if listed else legend
        table = csv_target.scan_written(path, footer, separator)
    cells = table.select(pl.col("cluster").cast(pl.Int64), value=column(name)).collect()
    cells = cells.unique("cluster").explode("value") if listed else cells
    codes = legend.select(pl.col("value"), code=pl.col("cluster").cast(pl.Int32))
    coded = cells.cast({"value": codes["value"].dtype}).join(codes, on="value", how="left", nulls_equal=True)
    return coded.group_by("cluster").agg(signature=pl.col("code").fill_null(-1).sort())
