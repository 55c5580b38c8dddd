"""The policy file: every option of a release, in TOML."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ldiv_polars.errors import InputError
from ldiv_polars.files.listing import is_url
from ldiv_polars.files.reading import Reading, make_reading
from ldiv_polars.jobs.policy_kinds import make_kinds
from ldiv_polars.options import ReleaseOptions, make_options
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.text import detect
from ldiv_polars.wording import collected_warnings, unknown

VERSION = 1

FRAME_KEYS = ("qi", "sensitive", "l", *ReleaseOptions.__annotations__)
READING_KEYS = tuple(field.name for field in fields(Reading))
LOCATION_KEYS = ("source", "target", "report", "history", "spill")
HISTORY_CHOICES = {"gaps": ("counterfeit", "withhold"), "changes": ("withhold", "separate")}
KEYS = (*FRAME_KEYS, *READING_KEYS, *LOCATION_KEYS, *HISTORY_CHOICES, "shard_rows", "scheduler")


@dataclass(frozen=True, eq=False)
class Policy(Mapping[str, Any]):
    r"""The checked options of a policy file, as `read_policy` returns them.

    As a mapping, a policy holds only the options that apply to a frame, so `df.ldiv.anonymize(**policy)`
    works. `cluster` and `solve` make no release, so they refuse a policy that sets `form` or `keep`.

    Attributes:
        path: The file that was read, as an absolute path.
        settings: Every key of the file, as keywords of `publish`.

    Examples:
        >>> from pathlib import Path
        >>> import ldiv_polars
        >>> lines = ['source = "in.csv"', 'qi = ["age"]', 'sensitive = "diagnosis"', "l = 3"]
        >>> _ = Path("policy.toml").write_text("\n".join(lines))
        >>> policy = ldiv_polars.read_policy("policy.toml")
        >>> dict(policy)
        {'qi': ['age'], 'sensitive': 'diagnosis', 'l': 3}
        >>> Path(policy.settings["source"]).name
        'in.csv'
    """

    path: Path
    settings: Mapping[str, Any]

    def __getitem__(self, key: str) -> Any:
        if key not in FRAME_KEYS:
            raise KeyError(key)
        return self.settings[key]

    def __iter__(self) -> Iterator[str]:
        return (key for key in self.settings if key in FRAME_KEYS)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def read_policy(path: str | os.PathLike[str]) -> Policy:
    r"""Read a policy file, and check everything that can be checked without the table.

    Args:
        path: The TOML file. Relative paths inside it start from the file's own folder.

    Returns:
        The policy, for `publish(policy=...)` or `anonymize(**policy)`.

    Raises:
        InputError: The file cannot be read, is not TOML, has a newer format version, or holds an unknown key
            or an unusable value.

    Examples:
        >>> from pathlib import Path
        >>> import ldiv_polars
        >>> _ = Path("policy.toml").write_text('qi = ["age", "sex"]\nsensitive = "diagnosis"\nl = 3')
        >>> policy = ldiv_polars.read_policy("policy.toml")
        >>> ldiv_polars.demo.patients(60).ldiv.anonymize(**policy).height
        60
    """
    file = Path(path).expanduser()
    stored = _parse(file)
    try:
        return Policy(file.absolute(), _settings(stored, file.absolute().parent))
    except InputError as error:
        raise InputError(f"In the policy {file}: {error}") from None


def load_distances(path: Path) -> np.ndarray:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except (OSError, ValueError, EOFError) as error:
        cause = getattr(error, "strerror", None) or "it is not a matrix of numbers"
        raise InputError(
            f"Cannot read the distances in {path}: {cause}. Save them with numpy.save."
        ) from None


def _parse(file: Path) -> dict[str, Any]:
    try:
        data = file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the policy {file}: {error.strerror}.") from None
    # A code page does no harm where it touches only comments.
    stored = _parse_text(data.decode(detect(data), "replace").lstrip("\ufeff"), file)
    if "\ufffd" in repr(stored):
        raise InputError(f"The policy {file} is not UTF-8 text, as TOML requires. Save it as UTF-8.")
    return stored


def _parse_text(text: str, file: Path) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        raise InputError(
            f"The policy {file} is not valid TOML: {error}. {_advice(line, str(error))}"
        ) from None


def _advice(line: str, error: str) -> str:
    if "overwrite" in error or "twice" in error:
        return "A key or a heading is given twice: remove one."
    if re.search("[\u201c\u201d\u2018\u2019\u201e]", line):
        return 'Use straight quotes ("), not curly ones.'
    if "\ufffd" in line or "\0" in line:
        return "Save it as UTF-8 text."
    if "\xa0" in line:
        return "The line holds a no-break space: type it again."
    if line.lstrip().startswith(("```", "~~~")):
        return "Remove the code fence."
    if "\\" in line:
        return "Write a path with / or between single quotes."
    return 'Write each line as key = value, with text in "quotes", and true or false in lower case.'


def _settings(stored: dict[str, Any], folder: Path) -> dict[str, Any]:
    version = stored.pop("version", VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"version must be a whole number such as {VERSION}, not {version!r}.")
    if version > VERSION:
        raise InputError(
            f"it has format version {version}, and this ldiv-polars reads up to {VERSION}. Upgrade it."
        )
    settings: dict[str, Any] = {}
    for written, value in stored.items():
        key = written.replace("-", "_")
        if key not in KEYS:
            raise InputError(unknown("key", written, (*KEYS, "version")))
        if key in settings:
            raise InputError(f"{key} is given twice. Remove one.")
        settings[key] = _value(key, value, folder)
    if not settings:
        raise InputError("it sets nothing. It needs at least qi, sensitive and l.")
    make_reading(**{key: settings[key] for key in READING_KEYS if key in settings})
    # Stand-ins for what the caller may still give let the rest be checked now.
    with collected_warnings(issue=False):
        make_options(**{"qi": "a", "sensitive": "b", "l": 2, "id": "c", **Policy(folder, settings)})
    return settings


def _value(key: str, value: Any, folder: Path) -> Any:
    if key == "qi" and isinstance(value, dict):
        return make_kinds(value, folder)
    if key in ("qi", "keep", "by"):
        names = value if isinstance(value, list) else [value]
        if not all(isinstance(name, str) for name in names):
            raise InputError(f'{key} must list column names in quotes, as in {key} = ["age", "sex"].')
    if key == "sensitive" and isinstance(value, dict):
        return {name: _sensitive(name, settings) for name, settings in value.items()}
    if key == "sensitive" and isinstance(value, bool):
        if value:
            raise InputError("sensitive must be a column's name, or false for k-anonymity.")
        return None
    if key == "source" and isinstance(value, list):
        return [_location(key, location, folder) for location in value]
    if key == "distances":
        return load_distances(Path(_location(key, value, folder)))
    return _location(key, value, folder) if key in LOCATION_KEYS else value


def _sensitive(name: str, settings: object) -> Sensitive:
    known = [field.name for field in fields(Sensitive)]
    if not isinstance(settings, dict):
        raise InputError(
            f"{name} stands under [sensitive], which holds a table for each column. Write a heading such as "
            "[sensitive.diagnosis] above the column's settings, and other keys above the first heading."
        )
    try:
        for key in settings:
            if key not in known:
                above = f" Move {key} above the first heading." if key.replace("-", "_") in KEYS else ""
                raise InputError(unknown("key", key, known) + above)
        return Sensitive(**settings)
    except InputError as error:
        raise InputError(f"Sensitive column {name!r}: {error}") from None


def _location(key: str, value: object, folder: Path) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} must be a path in quotes, not {value!r}.")
    if re.search(r"[\x00-\x1f]", value):
        raise InputError(
            f"The path of {key} holds a backslash escape. Write it with / or between single quotes."
        )
    location = value.strip()
    # A closing slash marks a folder, and Path would drop it.
    return (
        location
        if is_url(location)
        else str(folder / Path(location).expanduser()) + "/" * location.endswith("/")
    )
