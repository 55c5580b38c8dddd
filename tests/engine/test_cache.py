"""A kernel is compiled again when any source that it depends on has changed, or its file is damaged."""

import numpy as np
import pytest

from ldiv_polars.engine import cache
from ldiv_polars.engine.cache import fingerprint
from ldiv_polars.engine.compiled import kernel

IMPORTS = [
    "from ldiv_polars.engine.geometry.metric import distance",
    "from ldiv_polars.engine.geometry.metric import (\n    gap,\n    distance,\n)",
    "from ldiv_polars.engine.geometry import other, metric",
    "from ldiv_polars.engine.geometry import (\n    other,\n    metric as m,\n)",
    "import ldiv_polars.engine.geometry.metric as metric",
    "from ldiv_polars.engine.between import distance",
]


def fingerprint_of(root, statement, metric="ONE = 1", unused="TWO = 2"):
    sources = {
        "search/split.py": statement,
        "between.py": f"{IMPORTS[0]}\nfrom ldiv_polars.engine.search import split",
        "geometry/metric.py": metric,
        "geometry/unused.py": unused,
    }
    for name, text in sources.items():
        path = root / "ldiv_polars" / "engine" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return fingerprint("ldiv_polars.engine.search.split", root)


@pytest.mark.parametrize("statement", IMPORTS)
def test_the_fingerprint_follows_imports_into_subpackages(tmp_path, statement):
    first = fingerprint_of(tmp_path / "first", statement)
    assert fingerprint_of(tmp_path / "changed", statement, metric="ONE = 2") != first
    assert fingerprint_of(tmp_path / "moved", statement, unused="TWO = 3") == first


def doubled(number):
    return 2 * number


def compilations(argument=21):
    """Of one call, as a new process would make it."""
    fresh = kernel(doubled)
    assert fresh(argument) == 42
    return fresh.stats.cache_misses.total()


DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "one bit": lambda data: data[:1000] + bytes([data[1000] ^ 1]) + data[1001:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_kernel_is_compiled_again_and_stored(tmp_path, monkeypatch, damage):
    monkeypatch.setattr(cache, "cache_home", lambda: tmp_path)
    assert [compilations(), compilations()] == [1, 0]
    [file] = tmp_path.glob("*/*")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_the_code_of_another_signature_is_not_run(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_home", lambda: tmp_path)
    assert [compilations(21), compilations(np.float32(21))] == [1, 1]
    one, other = tmp_path.glob("*/*")
    one.write_bytes(other.read_bytes())
    assert compilations(21) + compilations(np.float32(21)) == 1


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "cache_home", lambda: tmp_path / "file")
    assert [compilations(), compilations()] == [1, 1]
