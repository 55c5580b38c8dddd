"""The audit of a series of releases against its history."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files.listing import source_files
from ldiv_polars.files.release_file import FORMATS, sha256_of
from ldiv_polars.jobs.history import invariance
from ldiv_polars.jobs.history.folder import History, opened
from ldiv_polars.jobs.history.state import RESTORE, State
from ldiv_polars.jobs.staging import audit_part
from ldiv_polars.release.footer import parse_footer
from ldiv_polars.wording import counted


@dataclass(frozen=True)
class SeriesAudit:
    required_l: int
    rule: str
    releases: int
    """The files checked."""
    recorded: int
    """The releases in the history, replaced ones included."""
    people: int
    fewest_values: int
    """The fewest values that remain for a person, repeats counted, when their sets from all the files are
    intersected. Sets of harmless values alone do not count, and it is 0 if there are no others.
    """
    worst_share: float
    """The largest share of one protected value, band or class in such an intersection."""
    fewest_people: int
    """The fewest real people in a cluster."""
    separated: int
    """People who got a further set after a change. Each of their sets counts for itself."""


def audit_series(location: str, history: Path) -> SeriesAudit:
    """Raise AuditError unless every table in a file, folder or glob is a release that keeps the history."""
    if not history.is_dir():
        raise InputError(f"The history {history} does not exist. Check the path. {RESTORE}")
    with opened(history) as store:
        if store.state is None:
            raise InputError(f"The history {history} holds no release. Check the path. {RESTORE}")
        files = [path for path in source_files(location) if path.suffix.lower() in FORMATS]
        if not files:
            raise InputError(f"{location} holds no release. Check the path.")
        state, shown, fewest_people = store.state, store.state.signatures.clear(), store.state.people.height
        for path in files:
            sets, size = _shown(path, store, state)
            shown, fewest_people = pl.concat([shown, sets]).unique(), min(fewest_people, size)
    classes = invariance.classes_of(state)
    if repeats := len(invariance.overlapping(shown, classes)):
        raise AuditError(f"The series shows sets that overlap in {counted(repeats, 'case')}.")
    cells = shown.select("signature").unique().with_row_index().explode("signature").drop_nulls()
    cells = cells.with_columns(classes.gather(cells["signature"]), size=pl.len().over("index"))
    shares = cells.drop_nulls().select(pl.len().over("index", "class") / pl.col("size"))
    return SeriesAudit(
        required_l=state.terms.l,
        rule=state.terms.rule.describe(),
        releases=len(files),
        recorded=len(state.releases),
        people=shown["person"].n_unique(),
        fewest_values=cells.select(pl.col("size").min()).item() or 0,
        worst_share=shares.max().item() or 0.0,
        fewest_people=fewest_people,
        separated=shown.filter(pl.col("person").is_duplicated())["person"].n_unique(),
    )


def _shown(path: Path, store: History, state: State) -> tuple[pl.DataFrame, int]:
    """Each person's set in a file, and the people in its smallest cluster."""
    try:
        number = store.number_of(sha256_of(path), path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if number is None:
        raise AuditError(f"The history does not know {path}: it was changed, or published without it.")
    record, memberships = store.releases[number], store.memberships(number)
    try:
        part, footer = invariance.recorded_part(path, record), parse_footer(record.footer)
        audit_part(footer, state.terms.fold_spellings, part, invariance.values(state))
        sets = invariance.shown_sets(path, number, state, memberships)
    except AuditError as error:
        raise AuditError(f"{path}: {error}") from error
    return sets, memberships.drop_nulls("cluster").group_by("cluster").len().select("len").min().item()
