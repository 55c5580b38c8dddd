"""What a reader needs beyond the columns' roles: each one's dtype, order, tree and clip.

A legend is made from the owner's options and the source's schema. It must go through `cut_to_shown`
before it is published.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.release.footer import Form
from ldiv_polars.release.text import as_text
from ldiv_polars.space.ends import clip_ends
from ldiv_polars.space.kinds import KINDS, Geo, Hierarchy, Kind, Numeric, Ordinal
from ldiv_polars.space.roles import Roles

KEY = "ldiv.legend"
VERSION = 1


@dataclass(frozen=True)
class Entry:
    """One column. A field is None where it does not apply, or is not known."""

    dtype: list[Any] | None = None
    """The name of the source's dtype, and its parameters. An Enum's categories are left out."""
    kind: str | None = None
    order: list[str] | None = None
    paths: list[list[str]] | None = None
    """For each leaf of a hierarchy, its labels up to the root. None for a hierarchy of prefixes."""
    branches: list[list[str]] | None = None
    """The same for the labels above leaves, where `paths` holds only some of the leaves."""
    clip: list[str | None] | None = None
    place: list[str | None] | None = None
    """The latitude and the longitude of a Geo."""

    @property
    def is_plain(self) -> bool:
        has_dictionary = self.dtype in (["Enum"], ["Categorical"], ["Null"])
        return self.kind in (None, "numeric", "categorical") and self.clip is None and not has_dictionary

    @property
    def source_dtype(self) -> pl.DataType | None:
        if self.dtype is None:
            return None
        name, *parameters = self.dtype
        dtype = getattr(pl, name)(*([self.order or []] if name == "Enum" else parameters))
        assert isinstance(dtype, pl.DataType)
        return dtype


@dataclass(frozen=True)
class Legend:
    columns: Mapping[str, Entry]
    fold_spellings: bool = True

    def entry(self, name: str) -> Entry:
        return self.columns.get(name, Entry())

    @property
    def has_labels(self) -> bool:
        return any(entry.order is not None or entry.paths is not None for entry in self.columns.values())

    def metadata(self, form: Form) -> dict[str, str]:
        """The key and value for a Parquet file's footer, or nothing if the release's own dtypes say all."""
        if form != "labels" and all(entry.is_plain for entry in self.columns.values()):
            return {}
        columns = {
            name: {key: value for key, value in asdict(entry).items() if value is not None}
            for name, entry in self.columns.items()
        }
        stored = {"version": VERSION, "fold_spellings": self.fold_spellings, "columns": columns}
        return {KEY: json.dumps(stored)}


def legend_of(schema: Mapping[str, pl.DataType], roles: Roles, fold: bool) -> Legend:
    kinds = {name: attribute.kind for attribute in roles.attributes for name in attribute.columns}
    shown = [name for name in roles.columns if name != roles.id]
    return Legend({name: entry_of(name, schema[name], kinds.get(name)) for name in shown}, fold)


def entry_of(name: str, dtype: pl.DataType | None, kind: Kind | None) -> Entry:
    fields: dict[str, Any] = {}
    if isinstance(kind, Ordinal):
        order = dtype.categories if kind.order is None and isinstance(dtype, pl.Enum) else kind.order
        fields["order"] = None if order is None else [str(value) for value in order]
    elif isinstance(kind, Hierarchy) and kind.paths is not None:
        fields["paths"] = [list(path) for path in kind.paths]
    elif isinstance(kind, Numeric) and kind.clip is not None and dtype is not None:
        fields["clip"] = as_text(clip_ends(name, kind.clip, dtype)).to_list()
    elif isinstance(kind, Geo):
        fields["place"] = [kind.latitude, kind.longitude]
    return Entry(_described(dtype), None if kind is None else type(kind).__name__.lower(), **fields)


def parse_legend(text: str | bytes) -> Legend:
    """The legend stored under `KEY`."""
    try:
        stored = json.loads(text)
        if stored["version"] <= VERSION:
            columns = {name: Entry(**fields) for name, fields in stored["columns"].items()}
            for entry in columns.values():
                _check(entry)
            return Legend(columns, bool(stored["fold_spellings"]))
    except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise InputError(f"The file's {KEY!r} footer is damaged. Publish the release again.") from error
    raise InputError(
        f"The release's legend has format version {stored['version']}, but this one reads {VERSION}. "
        "Upgrade ldiv-polars."
    )


def _check(entry: Entry) -> None:
    # The name comes from a file, so it must be known as a dtype before it is called.
    if entry.dtype is not None and not issubclass(getattr(pl, entry.dtype[0]), pl.DataType):
        raise TypeError(entry.dtype)
    if entry.kind not in (None, *KINDS) or (entry.clip is not None and entry.source_dtype is None):
        raise ValueError(entry.kind)


def _described(dtype: pl.DataType | None) -> list[Any] | None:
    if dtype is None or dtype.is_nested():
        return None
    parameters = (key for key in ("time_unit", "time_zone", "precision", "scale") if hasattr(dtype, key))
    return [dtype.base_type().__name__, *(getattr(dtype, key) for key in parameters)]
