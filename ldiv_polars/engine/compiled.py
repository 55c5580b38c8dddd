"""How kernels are compiled: once, cached in the user's own folder, and without the GIL."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from ldiv_polars.engine.cache import enable_caching

Function = TypeVar("Function", bound=Callable[..., object])

_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


as_int = cast(Callable[[Any], int], np.int64)
"""A 64-bit integer. Numba compiles a routine anew for each other width, and for each literal."""


as_bool = cast(Callable[[Any], bool], np.bool_)
"""A Boolean that is no literal, for the same reason."""


def kernel(function: Function) -> Function:
    """A compiled function that Python calls."""
    compiled = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    enable_caching(compiled)
    return cast(Function, compiled)


def routine(function: Function) -> Function:
    """A compiled function that only kernels call. It counts no references, so it must not allocate."""
    return cast(Function, numba.njit(function, **_INTERNAL))


def helper(function: Function) -> Function:
    """A routine that is short enough to be inlined."""
    return cast(Function, numba.njit(function, forceinline=True, **_INTERNAL))


def inlined(function: Function) -> Function:
    """A wrapper around routines, pasted into its callers. Compiled alone, it would optimise them anew."""
    return cast(Function, numba.njit(function, inline="always", **_INTERNAL))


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
