"""Where compiled kernels are kept, and how stale ones are told from current ones."""

import hashlib
import os
import re
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import UserProvidedCacheLocator

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^(?:from (ldiv_polars[\w.]*) import (\([^)]*\)|.*)|import (ldiv_polars[\w.]*))", re.M)


class SourceLocator(UserProvidedCacheLocator):  # type: ignore[misc]
    """Files a kernel under the fingerprint of its source, wherever the package is installed."""

    def __init__(self, py_func: Any, py_file: str) -> None:
        super().__init__(py_func, py_file)
        self._cache_path = str(Path(numba.config.CACHE_DIR) / fingerprint(py_func.__module__))


def enable_caching(kernel: Any) -> None:
    """Keep this kernel's machine code on disk. Numba's settings are put back for other libraries."""
    if (home := _cache_home()) is None:
        return
    config = numba.config
    previous = config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES
    config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = str(home), f"{__name__}.SourceLocator"
    try:
        kernel.enable_caching()
    finally:
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = previous


@cache
def fingerprint(module: str, root: Path = _ROOT) -> str:
    """A hash of a module and of all that it imports from this package: Numba itself watches only one file."""
    digests, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in digests:
            digests[name], imported = _read(name, root)
            waiting += imported
    return hashlib.sha256(repr((module, sorted(digests.items()))).encode()).hexdigest()[:16]


@cache
def _read(module: str, root: Path) -> tuple[str, list[str]]:
    """The hash of a module's text, and the names that it imports. A name that is no module has neither."""
    path = root.joinpath(*module.split("."))
    for file in (path / "__init__.py", path.with_suffix(".py")):
        if file.is_file():
            text, imported = file.read_text("utf-8"), []
            for parent, names, plain in _IMPORT.findall(text):
                imported += [parent or plain, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
            return hashlib.sha256(text.encode()).hexdigest(), imported
    return "", []


@cache
def _cache_home() -> Path | None:
    """The first folder that we can write. The cache holds code, so a shared folder must be ours alone."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    owned = [
        Path(numba.config.CACHE_DIR or user_cache) / "ldiv_polars",
        Path(__file__).with_name("__pycache__"),
    ]
    for folder in owned:
        if (folder.is_absolute() or numba.config.CACHE_DIR) and _writable(folder):
            return folder
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"ldiv_polars-{os.getuid()}"
        if _writable(folder) and folder.lstat().st_uid == os.getuid() and not folder.lstat().st_mode & 0o077:
            return folder
    return None


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
