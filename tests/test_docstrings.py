"""Every example in a docstring runs, each in an empty folder."""

import doctest
import importlib
import os
from pathlib import Path

import pytest

import ldiv_polars

PACKAGE = Path(ldiv_polars.__file__).parent


def examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        if ">>>" in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            module = importlib.import_module(name.removesuffix(".__init__"))
            # Without the module's globals, an example must import what it uses, as its reader must.
            yield from (found for found in doctest.DocTestFinder().find(module, globs={}) if found.examples)


@pytest.mark.parametrize("example", list(examples()), ids=lambda example: example.name)
def test_the_example_runs(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for key in [key for key in os.environ if key.startswith(("LDIV_", "DAGSTER_"))]:
        monkeypatch.delenv(key)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)
