"""How kernels are compiled: once, cached on disk, and without the GIL."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """A compiled function that Python calls."""
    return cast(Function, numba.njit(function, cache=True, nogil=True, error_model="numpy"))


def helper(function: Function) -> Function:
    """A compiled function that only kernels call. It is inlined, and must not allocate."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True, "_nrt": False}
    return cast(Function, numba.njit(function, error_model="numpy", **options))
