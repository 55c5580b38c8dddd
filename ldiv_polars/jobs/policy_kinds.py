"""Quasi-identifiers as a policy file or the command line describes them: a table of settings for each."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ldiv_polars.errors import InputError
from ldiv_polars.space.kinds import KINDS, ByDtype, Hierarchy, Kind
from ldiv_polars.wording import unknown

_SETTINGS = {
    "numeric": ("bounds", "scale", "clip"),
    "categorical": (),
    "ordinal": ("order",),
    "geo": ("latitude", "longitude"),
    "hierarchy": ("file", "tree", "prefixes", "encoding"),
}
_KIND_OF_SETTING = {setting: kind for kind, settings in _SETTINGS.items() for setting in settings}


def make_kinds(described: Mapping[str, Any], folder: Path) -> dict[str, Kind | None]:
    """Each name's kind. Hierarchy files are looked for from `folder`."""
    kinds = {}
    for name, settings in described.items():
        try:
            kinds[name] = _kind({"kind": settings} if isinstance(settings, str) else settings, folder)
        except InputError as error:
            raise InputError(f"Quasi-identifier {name!r}: {error}") from None
    return kinds


def _kind(given: object, folder: Path) -> Kind | None:
    if not isinstance(given, Mapping):
        raise InputError(
            'write the name of a kind, such as "numeric", or a table like { kind = "numeric", weight = 2 }. '
            "If this is an option and not a column, move its line above the first [qi] heading."
        )
    settings = dict(given)
    known = ["kind", "weight", *_KIND_OF_SETTING]
    for key in settings:
        if key not in known:
            raise InputError(unknown("key", key, known))
    implied = next((_KIND_OF_SETTING[key] for key in settings if key in _KIND_OF_SETTING), "auto")
    kind = str(settings.pop("kind", implied)).strip().lower()
    if kind not in (*KINDS, "auto"):
        raise InputError(unknown("kind", kind, [*KINDS, "auto"]))
    for key in settings:
        if _KIND_OF_SETTING.get(key, kind) != kind:
            raise InputError(f"{key} belongs to the kind {_KIND_OF_SETTING[key]}, not {kind}. Remove one.")
    if kind == "auto":
        return ByDtype(**settings) if settings else None
    return _hierarchy(settings, folder) if kind == "hierarchy" else KINDS[kind](**settings)


def _hierarchy(settings: dict[str, Any], folder: Path) -> Hierarchy:
    weight = settings.get("weight", 1.0)
    if sum(key in settings for key in ("file", "tree", "prefixes")) != 1:
        raise InputError("a hierarchy needs exactly one of file, tree and prefixes.")
    if "prefixes" in settings:
        return Hierarchy.from_prefixes(settings["prefixes"], weight=weight)
    if "tree" in settings:
        if not isinstance(settings["tree"], dict | list):
            raise InputError("tree must be a table from each label to its children. For a path, use file.")
        return Hierarchy(settings["tree"], weight)
    path = folder / Path(str(settings["file"]).strip()).expanduser()
    return Hierarchy.from_arx(path, weight, encoding=settings.get("encoding"))
