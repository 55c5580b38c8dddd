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
    releases: int
    """The files checked."""
    recorded: int
    """The releases in the history, replaced ones included."""
    people: int
    fewest_values: int
    """The fewest values that remain for a person, when their sets from all the files are intersected."""
    separated: int
    """People with disjoint sets, each of which counts for itself in `fewest_values`."""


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
        shown = store.state.signatures.clear()
        for path in files:
            shown = pl.concat([shown, _shown(path, store, store.state)]).unique()
    repeats = shown.explode("signature").group_by("person", "signature").len().filter(pl.col("len") > 1)
    if repeats.height:
        raise AuditError(
            f"The series shows sets that overlap in {counted(repeats['person'].n_unique(), 'case')}."
        )
    return SeriesAudit(
        required_l=store.state.terms.l,
        releases=len(files),
        recorded=len(store.releases),
        people=shown["person"].n_unique(),
        fewest_values=shown.select(pl.col("signature").list.len().min()).item(),
        separated=shown.filter(pl.col("person").is_duplicated())["person"].n_unique(),
    )


def _shown(path: Path, store: History, state: State) -> pl.DataFrame:
    try:
        number = store.number_of(sha256_of(path), path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if number is None:
        raise AuditError(f"The history does not know {path}: it was changed, or published without it.")
    try:
        record = store.releases[number]
        audit_part(
            parse_footer(record.footer), state.terms.fold_spellings, invariance.recorded_part(path, record)
        )
        return invariance.shown_sets(path, record, state, store.memberships(number))
    except AuditError as error:
        raise AuditError(f"{path}: {error}") from error
