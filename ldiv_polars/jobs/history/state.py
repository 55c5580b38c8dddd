"""What a history knows, and how it is stored: a zip archive, whose checksums show damage."""

import io
import json
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import polars as pl

from ldiv_polars.errors import InputError, LdivError
from ldiv_polars.files import atomic
from ldiv_polars.files.release_file import TargetFormat
from ldiv_polars.jobs.history.terms import Terms, parse_terms

VERSION = 2

SIGNATURE = pl.List(pl.Int32)
"""The sensitive values of a cluster with their repeats, as ascending places in `State.values`. It is empty
for a cluster of harmless values alone. Someone who has no other signature is cleared.
"""

SEATS = pl.Schema({"person": pl.Int64, "value": pl.Int32, "seat": pl.Int32})
COVERS = pl.Schema({"cover": pl.Int64, "person": pl.Int64, "first": pl.Int32, "end": pl.Int32})

RESTORE = (
    "Restore the history from a backup that is as new as the last release. A new history cannot protect "
    "people who were published under the old one."
)


@dataclass(frozen=True)
class Record:
    """One release. `target` starts from the history's folder, so that the two can move together."""

    target: str
    format: TargetFormat
    footer: str
    sha256: str
    size: int
    digest: str
    """Of the input and the options: equal digests get the same clusters."""
    manifest: dict[str, Any]


@dataclass(frozen=True, eq=False)
class State:
    """Nothing is ever removed. A person's number is their row in `people`."""

    terms: Terms
    secret: str
    """The key under which ids are hashed."""
    id_dtype: str
    values: pl.Series
    """Each sensitive value, in the spelling that it was first seen in."""
    people: pl.DataFrame
    """`key`, and the `value` last seen."""
    signatures: pl.DataFrame
    """`person` and `signature`. Where a person has several, they share no value, band or class."""
    seats: pl.DataFrame
    """Which copy of a `value` a `person` holds, where their signature repeats it."""
    covers: pl.DataFrame
    """The people who are withheld as one, from the release `first` until before `end`, which may be null."""
    releases: tuple[Record, ...]


def empty_state(terms: Terms) -> State:
    people = pl.DataFrame(schema={"key": pl.Binary, "value": pl.Int32})
    signatures = pl.DataFrame(schema={"person": pl.Int64, "signature": SIGNATURE})
    tables = people, signatures, SEATS.to_frame(), COVERS.to_frame()
    return State(terms, secrets.token_hex(32), "", pl.Series("value"), *tables, ())


def state_parts(state: State) -> dict[str, bytes]:
    head = {
        "terms": state.terms.stored(),
        "secret": state.secret,
        "id_dtype": state.id_dtype,
        "releases": [asdict(record) for record in state.releases],
    }
    return {
        "state.json": json.dumps(head).encode(),
        "values.parquet": packed(state.values.to_frame("value")),
        "people.parquet": packed(state.people),
        "signatures.parquet": packed(state.signatures),
        "held_seats.parquet": packed(state.seats),
        "covers.parquet": packed(state.covers),
    }


def state_from(parts: Mapping[str, bytes]) -> State:
    head, first_version = json.loads(parts["state.json"]), int(parts["version"]) == 1
    return State(
        terms=parse_terms(head["terms"]),
        secret=head["secret"],
        id_dtype=head["id_dtype"],
        values=pl.read_parquet(parts["values.parquet"])["value"],
        people=pl.read_parquet(parts["people.parquet"]),
        signatures=pl.read_parquet(parts["signatures.parquet"]),
        seats=SEATS.to_frame() if first_version else pl.read_parquet(parts["held_seats.parquet"]),
        covers=COVERS.to_frame() if first_version else pl.read_parquet(parts["covers.parquet"]),
        releases=tuple(Record(**record) for record in head["releases"]),
    )


def packed(table: pl.DataFrame) -> bytes:
    stream = io.BytesIO()
    table.write_parquet(stream)
    return stream.getvalue()


def write_archive(path: Path, parts: Mapping[str, bytes]) -> None:
    """Whole or not at all, and for its owner alone."""
    with atomic.replace_private(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, content in {"version": str(VERSION).encode(), **parts}.items():
            archive.writestr(name, content)


@contextmanager
def reading_archive(path: Path) -> Iterator[dict[str, bytes]]:
    """An archive's parts. Whatever goes wrong with them in the block counts as damage."""
    try:
        with zipfile.ZipFile(path) as archive:
            if (version := int(archive.read("version"))) > VERSION:
                raise InputError(
                    f"The history's file {path} has format version {version}, but this one reads "
                    f"{VERSION}. Upgrade ldiv-polars."
                )
            yield {name: archive.read(name) for name in archive.namelist()}
    except LdivError:
        raise
    except PermissionError as error:
        raise InputError(f"The history's file {path} may not be read. Run as its owner.") from error
    except Exception as error:
        raise InputError(f"The history is damaged: {path} is missing or unreadable. {RESTORE}") from error
