"""How kernels are compiled: once, cached in the user's own folder, and without the GIL."""

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from ldiv_polars.engine.cache import KernelCache
from ldiv_polars.engine.compiler import HelperCompiler, KernelCompiler, RoutineCompiler
from ldiv_polars.progress import print_notice

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True}


as_int = cast(Callable[[Any], int], np.int64)
"""A 64-bit integer. Numba compiles a routine anew for each other width, and for each tuple with a literal."""


as_bool = cast(Callable[[Any], bool], np.bool_)
"""A Boolean that is no literal, for the same reason."""


def kernel(function: Function) -> Function:
    """A compiled function that Python calls."""
    return cast(Function, Kernel(function))


def routine(function: Function) -> Function:
    """A compiled function that only kernels call. It counts no references, so it must not allocate."""
    return cast(Function, _Routine(function, {}, _INTERNAL | {"_nrt": False}, RoutineCompiler))


def helper(function: Function) -> Function:
    """A routine that is short enough to be inlined."""
    return cast(Function, _Routine(function, {}, _INTERNAL | {"_nrt": False}, HelperCompiler))


class _Routine(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, arguments: Any, named: Any) -> Any:
        """A literal counts as any value of its type, and gets no code of its own."""
        return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), named)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Callable[..., object]) -> None:
        self._as_routine = _Routine(function, {}, _INTERNAL | {"_nrt": True}, RoutineCompiler)
        super().__init__(function, {}, _OPTIONS | {"nogil": True}, KernelCompiler)
        self._cache = KernelCache(function)

    @property
    def _numba_type_(self) -> Any:
        """What another kernel calls: code that is not yet optimised."""
        return self._as_routine._numba_type_

    def _compile_for_args(self, *arguments: object) -> Any:
        """Load or compile, but never on the main thread.

        A signal's handler runs there. If that thread is inside one of LLVM's callbacks, what the
        handler raises is dropped, and the run goes on as if nobody had stopped it.
        """
        compile_now = super()._compile_for_args

        def work() -> Any:
            with global_compiler_lock, _settings():
                return compile_now(*arguments)

        if threading.current_thread() is not threading.main_thread():
            return work()
        pool = ThreadPoolExecutor(1, "ldiv-compiler")
        try:
            return pool.submit(work).result()
        finally:
            pool.shutdown(wait=False)


@contextmanager
def _settings() -> Iterator[None]:
    """The process's settings are put back for other libraries."""
    collecting, disabled = gc.isenabled(), numba.config.DISABLE_JIT
    # Kernels rely on integers that wrap and on Numba's widths, so as plain Python they would be wrong.
    numba.config.DISABLE_JIT = False
    # Compiling makes millions of objects, and the collector would walk them again and again.
    # `_Watcher` has it walk each once.
    gc.disable()
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled
        if collecting:
            if not gc.get_freeze_count():  # The new objects join the oldest, without being walked.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


@cache
def _announce() -> None:
    if sys.stderr is not None:
        print_notice("ldiv: compiling kernels for this machine. Each is compiled only once.")


class _Watcher(event.Listener):  # type: ignore[misc]
    """Between the steps of compiling: explains the wait, frees memory, and gives up if Python is exiting."""

    def on_start(self, happening: Any) -> None:
        if str(happening.data["module"]).startswith("ldiv_polars."):
            if threading.current_thread().name.startswith("ldiv") and not threading.main_thread().is_alive():
                raise SystemExit
            _announce()

    def on_end(self, happening: Any) -> None:
        if happening.data["name"].startswith("ldiv_native_lowering"):
            gc.collect(0)


event.register("numba:run_pass", _Watcher())
