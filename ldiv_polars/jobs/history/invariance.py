"""The check of a release's file against people's signatures. It shares no code with the engine."""

from pathlib import Path

import polars as pl

from ldiv_polars.errors import AuditError
from ldiv_polars.files.release_file import as_text, reading_back, scan_rows
from ldiv_polars.jobs.draft import Part
from ldiv_polars.jobs.history.state import Record, State
from ldiv_polars.jobs.staging import StagedPart
from ldiv_polars.release.footer import Footer, parse_footer
from ldiv_polars.rules.rule import Rule
from ldiv_polars.space.values import column
from ldiv_polars.wording import counted


def recorded_part(path: Path, record: Record) -> StagedPart:
    return StagedPart.of_file(
        path, record.format, Part(0, record.manifest["clusters"], record.manifest["rows"])
    )


def shown_sets(path: Path, record: Record, state: State, memberships: pl.DataFrame) -> pl.DataFrame:
    """Each published `person` with the `signature` that an audited file shows. Raises unless it is theirs."""
    with reading_back():
        clusters = _clusters(path, record, state)
    members = memberships.join(clusters, on="cluster", how="left")
    if strangers := members.join(state.signatures, on=["person", "signature"], how="anti").height:
        raise AuditError(
            f"The release breaks its history: in {counted(strangers, 'case')} a person's cluster does not "
            "show the set of sensitive values that the history has for them. Do not publish it."
        )
    return members.select("person", "signature")


def check_step(shown: pl.DataFrame, before: State | None, after: State, may_separate: bool) -> None:
    """Raise unless `after` keeps all that was committed, and everyone is shown as they were before."""
    valued = shown.with_columns(value=after.people["value"].gather(shown["person"]))
    if not valued.select(pl.col("signature").list.contains(pl.col("value")).all()).item():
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
    if record.format != "parquet":
        # The values take the same road as the file's cells, so that the two are spelled alike.
        text = as_text(legend.with_columns(pl.concat_list("value")) if listed else legend, record.format)
        plain = Footer(Rule.of_paper("value", 2), "anatomy" if listed else "ranges", ())
        legend = scan_rows(text, record.format, plain).collect()
        legend = legend.explode("value") if listed else legend
    table = scan_rows(path, record.format, footer)
    cells = table.select(pl.col("cluster").cast(pl.Int64), value=column(name)).collect()
    cells = cells.unique("cluster").explode("value") if listed else cells
    codes = legend.select(pl.col("value"), code=pl.col("cluster").cast(pl.Int32))
    coded = cells.cast({"value": codes["value"].dtype}).join(codes, on="value", how="left", nulls_equal=True)
    return coded.group_by("cluster").agg(signature=pl.col("code").fill_null(-1).sort())
