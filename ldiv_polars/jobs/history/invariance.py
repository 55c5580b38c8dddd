"""The check of a release's file against people's signatures. It shares no code with the engine."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl

from ldiv_polars.errors import AuditError
from ldiv_polars.files.release_file import reading_back, scan_rows, with_values_restored
from ldiv_polars.jobs.draft import Part
from ldiv_polars.jobs.history.cover_check import faults_of_cleared, faults_of_covers
from ldiv_polars.jobs.history.state import SIGNATURE, Record, State
from ldiv_polars.jobs.staging import StagedPart
from ldiv_polars.release.footer import parse_footer
from ldiv_polars.space.values import column
from ldiv_polars.wording import counted


def recorded_part(path: Path, record: Record) -> StagedPart:
    return StagedPart.of_file(
        path, record.format, Part(0, record.manifest["clusters"], record.manifest["rows"])
    )


def shown_sets(path: Path, number: int, state: State, memberships: pl.DataFrame) -> pl.DataFrame:
    """Each published `person` with the `signature` that an audited file shows. Raises unless it is theirs."""
    classes = classes_of(state)
    with reading_back():
        clusters = _clusters(path, state.releases[number], state, classes)
    people = memberships.join(clusters, on="cluster", how="left")
    shown = people.drop_nulls("cluster")
    strangers = shown.join(state.signatures, on=["person", "signature"], how="anti").height
    _require({"a person's cluster does not show the set of values that the history has for them": strangers})
    if not state.terms.rule.is_plain:
        people, l = people.with_columns(classes.gather(people["value"])), state.terms.l
        faults = _faults_of_seats(people, state.seats) | faults_of_cleared(people, l)
        _require(faults | faults_of_covers(people, state.covers, number, l))
    return shown.select("person", "signature")


def check_step(
    shown: pl.DataFrame, memberships: pl.DataFrame, before: State | None, after: State, may_separate: bool
) -> None:
    """Raise unless `after` keeps all that was committed, and everyone is shown as they were before."""
    classes, signature = classes_of(after), pl.col("signature")
    valued = shown.with_columns(value=after.people["value"].gather(shown["person"]))
    harmless = (signature.list.len() == 0) & classes.gather(valued["value"]).is_null()
    if not valued.select((signature.list.contains(pl.col("value")) | harmless).all()).item():
        raise AuditError("The release puts a person in a cluster that lacks their value. Do not publish it.")
    if before is None:
        return
    if not _keeps(after, before) or not (after.terms.rule.is_plain or _agrees(memberships, after, before)):
        raise AuditError("The staged history forgets what was committed. Stage the release again.")
    moved = shown.join(before.signatures, on=["person", "signature"], how="anti").select("person")
    broken = moved.join(before.signatures, on="person")["person"]
    if may_separate:
        broken = overlapping(after.signatures.join(moved, on="person", how="semi"), classes)
    _require({"a person's set of sensitive values differs from an earlier release's": broken.n_unique()})


def classes_of(state: State) -> pl.Series:
    """By value: its band or class, or null if it is harmless."""
    return pl.Series("class", state.terms.counted_as(state.values)).replace(-1, None)


def overlapping(signatures: pl.DataFrame, classes: pl.Series) -> pl.Series:
    """The people with two signatures that share a class, or that both have a harmless value."""
    cells = signatures.with_row_index().explode("signature").drop_nulls()
    cells = cells.with_columns(classes.gather(cells["signature"]))
    return cells.filter(pl.col("index").n_unique().over("person", "class") > 1)["person"].unique()


def _require(faults: Mapping[str, int]) -> None:
    if found := [f"in {counted(count, 'case')} {fault}" for fault, count in faults.items() if count]:
        raise AuditError(f"The release breaks its history: {'; '.join(found)}. Do not publish it.")


def _faults_of_seats(people: pl.DataFrame, seats: pl.DataFrame) -> dict[str, int]:
    """Each person has the one seat that the history holds for their value, and has it to themselves."""
    seated = people.filter(pl.col("signature").list.len() > 0).join(seats, on=["person", "value"], how="left")
    cells = seated.unique("cluster").select("cluster", value="signature").explode("value")
    seated = seated.join(cells.group_by(pl.all()).len("copies"), on=["cluster", "value"], how="left")
    copies = pl.col("copies")
    seated = seated.with_columns(pl.coalesce("seat", pl.when(copies == 1).then(0)))
    shared = pl.struct("cluster", "value", "seat").is_duplicated() | pl.col("person").is_duplicated()
    wrong = seated.filter((pl.col("seat") < copies).ne_missing(True) | shared)
    return {"a person has no seat of their own in their cluster": wrong.height}


def _keeps(after: State, before: State) -> bool:
    ends = pl.when(pl.col("end") < len(before.releases)).then("end")
    return (
        after.signatures.head(before.signatures.height).equals(before.signatures)
        and after.seats.head(before.seats.height).equals(before.seats)
        and after.covers.head(before.covers.height).with_columns(ends).equals(before.covers)
        and after.people["key"].head(before.people.height).equals(before.people["key"])
        and after.people["key"].is_unique().all()
    )


def _agrees(memberships: pl.DataFrame, after: State, before: State) -> bool:
    """Whether the memberships hold everyone whose value has changed, with their true value and past."""
    past = before.signatures.group_by("person").agg(was=pl.col("signature").list.len().max() == 0)
    people = memberships.join(past, on="person", how="left")
    changed = (after.people["value"].head(before.people.height) != before.people["value"]).arg_true()
    return (
        people["cleared"].equals(people["was"])
        and people["value"].equals(after.people["value"].gather(people["person"]))
        and changed.cast(pl.Int64).is_in(people["person"].implode()).all()
    )


def _clusters(path: Path, record: Record, state: State, classes: pl.Series) -> pl.DataFrame:
    """Each `cluster` of the file with its `signature`. A value that the history lacks counts as -1."""
    footer, name = parse_footer(record.footer), state.terms.sensitive
    table = with_values_restored(scan_rows(path, record.format, footer), record.format, footer, values(state))
    cells = table.select(pl.col("cluster").cast(pl.Int64), value=column(name)).collect()
    cells = cells.unique("cluster").explode("value") if footer.form == "anatomy" else cells
    legend = pl.DataFrame({"value": state.values, "harmless": classes.is_null()}).with_row_index("code")
    coded = cells.cast({"value": state.values.dtype}).join(legend, on="value", how="left", nulls_equal=True)
    codes = pl.col("code").cast(pl.Int32).fill_null(-1).sort()
    clusters = coded.group_by("cluster").agg(pl.col("harmless").fill_null(False).all(), signature=codes)
    shown = pl.when("harmless").then(pl.lit([], SIGNATURE)).otherwise("signature")
    return clusters.select("cluster", signature=shown)


def values(state: State) -> dict[str, pl.Series]:
    """What the sensitive cells of a text file stand for."""
    return {state.terms.sensitive: state.values}
