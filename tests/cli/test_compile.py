"""`ldiv compile`, and the second process that shortens a first run."""

import ast
import subprocess
import sys
from pathlib import Path
from unittest.mock import MagicMock

import pytest

import ldiv_polars
from ldiv_polars.cli import main
from ldiv_polars.engine import cache
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.jobs import second_compiler as second
from ldiv_polars.jobs.warm_up import JOBS

PACKAGE = Path(ldiv_polars.__file__).parent
REACHED = """
from ldiv_polars.cli import main
from ldiv_polars.engine.compiled import Kernel
load, called = Kernel._compile_for_args, set()
Kernel._compile_for_args = lambda self, *given: called.add(self) or load(self, *given)
assert main(["compile"]) == 0
for each in called:
    print(each.__module__, each.__name__)
"""


def kernels_that_python_calls():
    kernels, named = set(), set()
    for file in PACKAGE.rglob("*.py"):
        module = ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        for statement in ast.parse(file.read_text()).body:
            decorators = {ast.unparse(each) for each in getattr(statement, "decorator_list", ())}
            if "kernel" in decorators:
                kernels.add((module, statement.name))
            elif not decorators & {"routine", "helper"}:
                named |= {getattr(node, "id", getattr(node, "attr", None)) for node in ast.walk(statement)}
    return {f"{module} {name}" for module, name in kernels if name in named}


def test_the_command_reaches_every_kernel():
    """A new kernel needs a job in jobs/warm_up.py that calls it."""
    said = subprocess.run(
        [sys.executable, "-c", REACHED], cwd=PACKAGE.parent, stdout=subprocess.PIPE, text=True, check=True
    ).stdout.splitlines()
    assert {line for line in said if line.startswith("ldiv_polars.")} == kernels_that_python_calls()
    assert f"The kernels are in {cache.cache_home()}." in said


def test_the_command_fails_without_a_cache(monkeypatch, capsys):
    monkeypatch.setattr(cache, "cache_home", lambda: None)
    assert main(["compile"]) == 2
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def halved(number):
    return number / 2


@pytest.mark.parametrize(("cores", "free", "started"), [(2, 2**40, 1), (1, 2**40, 0), (2, 2**28, 0)])
def test_a_second_compiler_starts_once_if_there_is_room_and_is_ended(
    tmp_path, monkeypatch, cores, free, started
):
    monkeypatch.setattr(cache, "cache_home", lambda: tmp_path)
    monkeypatch.setattr(second, "usable_cores", lambda: cores)
    monkeypatch.setattr(second.memory, "available", lambda: free)
    monkeypatch.setattr(second, "subprocess", processes := MagicMock())
    for _ in ("cold", "warm"):
        with second.second_compiler(*JOBS):
            assert [kernel(halved)(3), kernel(halved)(3.0)] == [1.5, 1.5]
    assert processes.Popen.call_count == processes.Popen.return_value.kill.call_count == started


def test_the_second_compiler_builds_only_what_the_demo_loads():
    code = """
from ldiv_polars.cli import main
from ldiv_polars.engine.compiled import Kernel
from ldiv_polars.jobs.warm_up import warm_up
assert main(["demo"]) == 0
Kernel.compile = lambda self, types: exit(f"The demo has no use for {self.__name__}{types}.")
warm_up("neighbourhoods")
warm_up("bounds")
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent, check=False).returncode == 0
