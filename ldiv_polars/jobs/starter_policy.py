"""A first policy, from the suggestions of a scan. It cannot run until the sensitive column is named."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ldiv_polars.errors import InputError
from ldiv_polars.files import atomic
from ldiv_polars.files.listing import is_url
from ldiv_polars.insight.suggestions import KEY, POSTCODE, REPEATING_KEY, Suggestion
from ldiv_polars.jobs.policy import VERSION
from ldiv_polars.space.values import is_text


def check_new(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists already, and a scan replaces no policy. Name a new file.")
    atomic.check_writable(path)


def write_policy(path: Path, source: str, reading: Mapping[str, Any], found: Sequence[Suggestion]) -> None:
    """`reading` holds the options by which the source was read."""
    location = source if is_url(source) else os.path.relpath(Path(source).resolve(), path.resolve().parent)
    others = [each for each in found if each.role == "other"]
    lines = [
        "# A first policy, from ldiv scan. Its roles are guesses from names and values: check every one.",
        f"version = {VERSION}",
        f"source = {_toml(location)}",
        'target = "release.parquet"',
        *(f"{key} = {_toml(value)}" for key, value in reading.items()),
        "",
        "# Name the column to protect. Until you do, this policy does not run. These could meet a rule:",
        *(f"#   {_toml(each.column)}: {each.rules}" for each in others if each.rules),
        '# sensitive = "..."',
        "l = 3",
        "",
        *_identity(found),
        "# Other columns are dropped. A kept one is published as it is, and can single people out.",
        "# keep = []",
        "",
        "# The columns that an outsider may know. Add any that are missing, and remove the sensitive one.",
        "[qi]",
        *(f"{_toml(each.column)} = {_kind(each)}  # {each.holds}" for each in found if each.role == "qi"),
    ]
    with atomic.writing(path), atomic.create_private(path) as stream:
        stream.write("\n".join([*lines, ""]).encode(errors="replace"))


def _identity(found: Sequence[Suggestion]) -> list[str]:
    """A key that repeats is likelier to be the person's than one that numbers the rows."""
    lines = [
        f"# {_toml(each.column)} is dropped: it looks like {each.holds}."
        for each in found
        if each.role == "id"
    ]
    for holds, more in ((REPEATING_KEY, ['repeats = "together"']), (KEY, [])):
        if keys := [
            each.column for each in found if each.holds == holds and each.profile and not each.profile.missing
        ]:
            return [
                *lines,
                "# The person's key, which is never published.",
                f"id = {_toml(keys[0])}",
                *more,
                "",
            ]
    return [*lines, ""] if lines else []


def _kind(suggestion: Suggestion) -> str:
    profile = suggestion.profile
    if suggestion.holds == POSTCODE and profile and (is_text(profile.dtype) or profile.dtype.is_integer()):
        return '{ kind = "hierarchy", prefixes = [] }'
    return '"ordinal"' if suggestion.is_banded else '"auto"'


def _toml(value: object) -> str:
    """JSON's strings, numbers and lists are TOML's too, but for one control character."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
