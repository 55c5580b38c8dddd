"""A release's figures, filed under the digest of its bytes: a file that was changed has none."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path

from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files import atomic
from ldiv_polars.jobs.manifest import Manifest

VERSION = 1


@dataclass(frozen=True)
class Receipt:
    manifest: Manifest
    source: tuple[str, ...]
    """The files to build it from again."""
    replace: bool
    """Whether it may take a published release's place."""
    under_history: bool


def receipt_path(records: Path, release: Path) -> Path:
    with release.open("rb") as stream:
        return records / f"{hashlib.file_digest(stream, 'sha256').hexdigest()}.json"


def write_receipt(path: Path, receipt: Receipt) -> None:
    with atomic.writing(path), atomic.staged_beside(path) as staged:
        with atomic.create_private(staged) as stream:
            stream.write(json.dumps({"version": VERSION, **asdict(receipt)}, indent=2).encode())
        atomic.commit(staged, path, private=True)


def read_receipt(path: Path) -> Receipt | None:
    if not path.exists():
        return None
    try:
        stored = json.loads(path.read_bytes())
        if (version := stored.pop("version")) == VERSION:
            manifest, source = Manifest(**stored.pop("manifest")), tuple(stored.pop("source"))
            return Receipt(manifest, source, **stored)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise AuditError(f"The receipt {path} is damaged. Remove it, and stage the release again.") from None
    raise InputError(
        f"The receipt {path} has format version {version}, and this ldiv-polars reads {VERSION}. Upgrade it."
    )
