"""Where compiled kernels are kept, and how stale ones are told from current ones."""

import hashlib
import os
import pickle
import re
import secrets
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

_CHECKSUM_BYTES = 32
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^(?:from (ldiv_polars[\w.]*) import (\([^)]*\)|.*)|import (ldiv_polars[\w.]*))", re.M)


class KernelCache(NullCache):  # type: ignore[misc]
    """One file for each signature of a kernel, which opens with a checksum of the rest.

    Numba's own cache runs damaged machine code, and its index can name the wrong code after two processes
    have written it at once. Here a file that is damaged or cannot be written only costs a compilation.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self._function, self._source = function, fingerprint(function.__module__)

    def load_overload(self, signature: object, context: Any) -> Any:
        context.refresh()
        if (file := self._file(signature, context)) is None:
            return None
        try:
            content = file.read_bytes()
        except OSError:
            return None
        checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(file, code):
            return None
        return CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: object, compiled: Any) -> None:
        file = self._file(signature, compiled.target_context)
        # Code that holds an address of this process is of no use to another.
        if file is None or compiled.library.has_dynamic_globals:
            return
        code, partial = serialize.dumps(compiled._reduce()), file.with_suffix(f".{secrets.token_hex(4)}")
        with suppress(OSError):
            try:
                file.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(_checksum(file, code) + code)
                partial.replace(file)
            finally:
                partial.unlink(missing_ok=True)

    def _file(self, signature: object, context: Any) -> Path | None:
        if (home := cache_home()) is None:
            return None
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        settings = int(numba.config.OPT), numba.config.BOUNDSCHECK
        key = repr((self._function.__code__.co_firstlineno, signature, versions, settings))
        digest = hashlib.sha256((key + repr(context.codegen().magic_tuple())).encode()).hexdigest()[:16]
        return home / self._source / f"{self._function.__name__}-{digest}.nbc"


def _checksum(file: Path, code: bytes) -> bytes:
    return hashlib.sha256(f"{file.parent.name}/{file.name}".encode() + code).digest()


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
def cache_home() -> Path | None:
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
