"""How kernels are compiled: once, cached in the user's own folder, and without the GIL."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., object])

_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


whole = cast(Callable[[Any], int], np.int64)
"""A 64-bit integer. Numba compiles a routine anew for each other width, and for each literal."""


truth = cast(Callable[[Any], bool], np.bool_)
"""A Boolean that is no literal, for the same reason."""


def kernel(function: Function) -> Function:
    """A compiled function that Python calls."""
    compiled = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    home = _cache_home()
    if home is not None:
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(home / _fingerprint(Path(function.__code__.co_filename)))
        try:
            compiled.enable_caching()
        finally:
            numba.config.CACHE_DIR = previous
    return cast(Function, compiled)


def routine(function: Function) -> Function:
    """A compiled function that only kernels call. It counts no references, so it must not allocate."""
    return cast(Function, numba.njit(function, **_INTERNAL))


def helper(function: Function) -> Function:
    """A routine that is short enough to be inlined."""
    return cast(Function, numba.njit(function, forceinline=True, **_INTERNAL))


def shorthand(function: Function) -> Function:
    """A wrapper around routines, pasted into its callers. Compiled alone, it would optimise them anew."""
    return cast(Function, numba.njit(function, inline="always", **_INTERNAL))


@cache
def _fingerprint(source: Path) -> str:
    """A hash of a module and of all that it imports from the engine: Numba itself watches only one file."""
    text = source.read_bytes()
    names = re.findall(rb"^from ldiv_polars\.engine\.(\w+) import", text, re.MULTILINE)
    imported = "".join(_fingerprint(source.with_stem(name.decode())) for name in names)
    return hashlib.sha256(text + imported.encode()).hexdigest()[:16]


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


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the wait when the first of our kernels is not in the cache."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and happening.data["dispatcher"].py_func.__module__.startswith("ldiv_polars."):
            self.said = True
            if sys.stderr is not None:
                print(
                    "ldiv: compiling kernels for this machine. Each is compiled only once.", file=sys.stderr
                )

    def on_end(self, happening: Any) -> None:
        """Nothing more to say."""


event.register("numba:compile", _Announcer())
