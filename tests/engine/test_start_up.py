"""What a run does around its work: imports, the kernel cache, progress and Ctrl-C."""

import io
import os
import subprocess
import sys
import threading

import pytest

from ldiv_polars.engine import runner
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
    first, second = (python(ONE_KERNEL, XDG_CACHE_HOME=str(tmp_path)) for _ in range(2))
    assert first.stdout == second.stdout == "[1, 0, 2]\n"
    assert "compiling" in first.stderr
    assert second.stderr == ""
    assert list((tmp_path / "ldiv_polars").rglob("*.nbc"))


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [(Terminal, None, True), (Terminal, False, False), (io.StringIO, None, False), (io.StringIO, True, True)],
)
def test_progress_shows_on_a_terminal_or_on_request(monkeypatch, stream, progress, shown):
    monkeypatch.setattr(runner, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    with Runner(1, progress) as running:
        running.report("Working", 0.5)
    assert bool(sys.stderr.getvalue()) == shown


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
