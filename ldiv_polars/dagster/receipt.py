"""A release's figures, filed under the digest of its bytes: a file that was changed has none."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from ldiv_polars.errors import AuditError, InputError
from ldiv_polars.files import atomic
from ldiv_polars.files.release_file import sha256_of
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.rules.rule import Rule

VERSION = 2


@dataclass(frozen=True)
class Receipt:
    manifest: Manifest
    source: tuple[str, ...]
    """The files to build it from again."""
    replace: bool
    """Whether it may take a published release's place."""
    under_history: bool
    assessed: Mapping[str, float] = field(default_factory=dict)
    """The figures of risk and cost, where the table was small enough to be assessed."""


def receipt_path(records: Path, release: Path) -> Path:
    return records / f"{sha256_of(release)}.json"


def write_receipt(path: Path, receipt: Receipt) -> None:
    with atomic.replace_private(path) as stream:
        stream.write(json.dumps({"version": VERSION, **asdict(receipt)}, indent=2).encode())


def read_receipt(path: Path) -> Receipt | None:
    if not path.exists():
        return None
    try:
        stored = json.loads(path.read_bytes())
        if (version := stored.pop("version")) in (1, VERSION):
            manifest, source = Manifest(**stored.pop("manifest")), tuple(stored.pop("source"))
            if version == 1 and manifest.shards == 1 and not stored["under_history"]:
                # It does not say whether the table had only two values, so it is held to the wider factor.
                manifest = replace(manifest, factor=Rule.of_paper("", 2).factor(False, manifest.suppressed))
            return Receipt(manifest, source, **stored)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise AuditError(f"The receipt {path} is damaged. Remove it, and stage the release again.") from None
    raise InputError(
        f"The receipt {path} has format version {version}, and this ldiv-polars reads {VERSION}. Upgrade it."
    )
