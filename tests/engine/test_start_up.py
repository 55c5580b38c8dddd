"""What a run does around its work: imports, the kernel cache and Ctrl-C."""

import gc
import os
import signal
import subprocess
import sys
import threading
import weakref
from typing import NamedTuple

import numpy as np
import pytest

from ldiv_polars.engine import cache
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.runner import Runner

ONE_KERNEL = """
import numpy as np
from ldiv_polars.engine.primitives import group
print(group(np.array([1, 0, 1], np.int32))[0].tolist())
"""


def python(code, **environment):
    kept = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return subprocess.run(
        [sys.executable, "-c", code], env=kept | environment, capture_output=True, text=True, check=True
    )


def test_importing_the_package_imports_nothing_heavy():
    loaded = python("import sys, ldiv_polars; print(*sys.modules)").stdout.split()
    assert "ldiv_polars.namespace" in loaded
    assert not {"numba", "networkx", "dagster", "distributed", "matplotlib"} & set(loaded)


def test_compiling_is_announced_and_happens_once_outside_the_package(tmp_path):
    """NUMBA_DISABLE_JIT is for the user's own functions, and changes nothing here."""
    first = python(ONE_KERNEL, XDG_CACHE_HOME=str(tmp_path), NUMBA_DISABLE_JIT="1")
    second = python(ONE_KERNEL, XDG_CACHE_HOME=str(tmp_path))
    assert first.stdout == second.stdout == "[1, 0, 2]\n"
    assert "compiling" in first.stderr
    assert second.stderr == ""
    assert list((tmp_path / "ldiv_polars").rglob("*.nbc"))


def longer(one, other):
    return one if len(one) > len(other) else other


def test_a_kernel_that_returns_its_argument_neither_frees_nor_keeps_it(monkeypatch):
    monkeypatch.setattr(cache, "cache_home", lambda: None)
    compiled, arrays = kernel(longer), [np.arange(3), np.arange(2)]
    compiled(np.arange(1), np.arange(1))
    alive, result = [weakref.ref(array) for array in arrays], compiled(*arrays)
    del arrays
    assert [array() is not None for array in alive] == [True, False]
    assert result.tolist() == [0, 1, 2]
    del result
    assert alive[0]() is None
    assert gc.isenabled()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_inside_a_callback_of_llvm_stops_the_run(monkeypatch, number):
    monkeypatch.setattr(cache, "cache_home", lambda: None)
    compiled, handled = kernel(longer), threading.Event()
    engine = compiled.targetctx.codegen()._engine._ee
    notify = engine._object_cache_notify

    def signal_and_notify(*arguments):
        if not handled.is_set():
            signal.pthread_kill(threading.main_thread().ident, number)
            handled.wait(60)
        notify(*arguments)

    def stop(*_):
        handled.set()
        raise KeyboardInterrupt

    monkeypatch.setattr(engine, "_object_cache_notify", signal_and_notify)
    before = signal.signal(number, stop)
    try:
        with pytest.raises(KeyboardInterrupt):
            compiled(np.arange(1), np.arange(2))
    finally:
        signal.signal(number, before)
    assert compiled(np.arange(1), np.arange(2)).tolist() == [0, 1]


class Halves(NamedTuple):
    first: np.ndarray
    second: np.ndarray


class Counted(NamedTuple):
    count: int
    halves: Halves


def halved(numbers):
    return Counted(len(numbers), Halves(numbers[:1].copy(), numbers[1:].copy())), numbers[::-1]


def test_a_kernel_returns_without_python_code_in_which_a_signal_could_raise(monkeypatch):
    monkeypatch.setattr(cache, "cache_home", lambda: None)
    compiled, numbers, called = kernel(halved), np.arange(3), []
    compiled(numbers)
    sys.setprofile(lambda frame, event, _: event == "call" and called.append(frame.f_code.co_name))
    try:
        counted, backwards = compiled(numbers)
    finally:
        sys.setprofile(None)
    assert called == ["halved"]  # Numba reports the kernel itself to a profiler.
    assert (counted.count, counted.halves.second.tolist(), backwards.tolist()) == (3, [1, 2], [2, 1, 0])
    alive = weakref.ref(counted.halves.first)
    del counted
    assert alive() is None


def test_an_interrupt_drops_the_tasks_that_have_not_begun():
    begun, release = [], threading.Event()

    def work(task):
        if task == 0:
            raise KeyboardInterrupt
        begun.append(task)
        release.wait()

    with pytest.raises(KeyboardInterrupt), Runner(2, progress=False) as running:
        running.map(work, range(100))
    release.set()
    assert len(begun) <= 2
