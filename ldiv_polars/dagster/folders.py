"""The data folder: `releases/` is for others, and `private/` for its owner alone."""

import os
from pathlib import Path
from urllib.parse import quote

from ldiv_polars.errors import InputError
from ldiv_polars.files.atomic import require_private, writing
from ldiv_polars.files.listing import is_url

VARIABLE = "LDIV_DATA_DIR"
RELEASES, PRIVATE = "releases", "private"


def data_folder(given: str | None = None) -> Path:
    """The folder given, or else $LDIV_DATA_DIR, or else `ldiv_data` in the working folder."""
    location = given or os.environ.get(VARIABLE) or "ldiv_data"
    if is_url(location):
        raise InputError("The data folder must be a path on this machine, not a URL.")
    return Path(location).expanduser().absolute()


def private_folder(root: Path, *names: str) -> Path:
    """A folder at or below `private/`, made if absent, that only its owner can enter."""
    folder = root
    for name in (PRIVATE, *names):
        folder /= name
        with writing(folder):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_mode & 0o077:
                folder.chmod(0o700)
    require_private(root / PRIVATE, "private files")
    return folder


def file_name(key: str) -> str:
    """A key as one path component. Different keys get different names, and a date stays as it is."""
    name = quote(key, safe="")
    return "%2E" + name[1:] if name.startswith(".") else name
