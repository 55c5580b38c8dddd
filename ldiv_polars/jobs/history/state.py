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
from ldiv_polars.options import Options

VERSION = 1

SIGNATURE = pl.List(pl.Int32)
"""A set of sensitive values, as their ascending places in `State.values`."""

RESTORE = (
    "Restore the history from a backup that is as new as the last release. A new history cannot protect "
    "people who were published under the old one."
)


@dataclass(frozen=True)
class Terms:
    """The options that a history cannot outlive."""

    l: int
    sensitive: str
    id: str
    fold_spellings: bool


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
    """`person` and `signature`. Where a person has several, they are disjoint."""
    releases: tuple[Record, ...]


def terms_of(options: Options) -> Terms:
    if options.id is None:
        raise InputError("A history follows people by their key. Name its column: id= or --id.")
    if options.rule.column is None:
        raise InputError(
            "A history keeps each person's set of sensitive values, so it cannot serve k-anonymity. "
            "Name a sensitive column, or leave history out."
        )
    if not options.rule.is_plain:
        raise InputError(f"A history cannot keep the rule {options.rule.describe()}.")
    return Terms(options.rule.size, options.rule.column, options.id, options.fold_spellings)


def empty_state(terms: Terms) -> State:
    people = pl.DataFrame(schema={"key": pl.Binary, "value": pl.Int32})
    signatures = pl.DataFrame(schema={"person": pl.Int64, "signature": SIGNATURE})
    return State(terms, secrets.token_hex(32), "", pl.Series("value"), people, signatures, ())


def state_parts(state: State) -> dict[str, bytes]:
    head = {
        "terms": asdict(state.terms),
        "secret": state.secret,
        "id_dtype": state.id_dtype,
        "releases": [asdict(record) for record in state.releases],
    }
    return {
        "state.json": json.dumps(head).encode(),
        "values.parquet": packed(state.values.to_frame("value")),
        "people.parquet": packed(state.people),
        "signatures.parquet": packed(state.signatures),
    }


def state_from(parts: Mapping[str, bytes]) -> State:
    head = json.loads(parts["state.json"])
    return State(
        terms=Terms(**head["terms"]),
        secret=head["secret"],
        id_dtype=head["id_dtype"],
        values=pl.read_parquet(parts["values.parquet"])["value"],
        people=pl.read_parquet(parts["people.parquet"]),
        signatures=pl.read_parquet(parts["signatures.parquet"]),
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
