"""A second process, which compiles the kernels that a command will need later and leaves them in the cache.

Numba compiles one function at a time in a process. Nothing depends on the second one: whatever it has not
finished, the command compiles itself.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from numba.core import event

from ldiv_polars.engine.cache import cache_home
from ldiv_polars.engine.runner import usable_cores
from ldiv_polars.files import memory

_LEAST_FREE_BYTES = 2 << 30


class _Starter(event.Listener):  # type: ignore[misc]
    def __init__(self, jobs: tuple[str, ...], cleanup: ExitStack) -> None:
        self._jobs, self._cleanup = jobs, cleanup

    def on_start(self, happening: Any) -> None:
        jobs, self._jobs = self._jobs, ()
        if not jobs or usable_cores() < 2 or cache_home() is None or memory.available() < _LEAST_FREE_BYTES:
            return
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "ldiv_polars.jobs.warm_up", *jobs],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            self._cleanup.enter_context(process)
            self._cleanup.callback(process.kill)

    def on_end(self, happening: Any) -> None:
        pass


@contextmanager
def second_compiler(*jobs: str) -> Iterator[None]:
    """If the block has to compile, run these of `warm_up.JOBS` beside it, for no longer than it lasts."""
    with ExitStack() as cleanup, event.install_listener("numba:compile", _Starter(jobs, cleanup)):
        yield
